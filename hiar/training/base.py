"""What every model shares in the Lightning loop: its metrics, its number of epochs and its checkpoint."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor, nn

from hiar.data.runner import Runner
from hiar.data.spec import Spec
from hiar.errors import HiarError, warn
from hiar.fitting.batches import Batch
from hiar.inference.checkpoint import FINISHED, is_finished
from hiar.inference.decoding import fit_decoding, overlaps
from hiar.inference.runtimes import require_torchscript
from hiar.inference.scores import Scores
from hiar.training import figures
from hiar.training.callbacks.checkpoints import RefreshLastCheckpoints
from hiar.training.datamodule import DataModule
from hiar.training.metrics import LevelMetrics

# These precisions change the type of the weights, which checkpoints, exports and streams keep as float32.
OTHER_WEIGHT_TYPES = ("16-true", "bf16-true", "64-true", "64")
_NO_LIMIT = -1  # of epochs or steps, in a Trainer
_UNKNOWN_DATA = {"data": {"root": ""}, "trained_on": {"root": "", "subjects": []}}


def scores_as_tensors(scores: Sequence[Scores]) -> list[dict[str, Tensor]]:
    """Each track's scores as tensors, which `torch.load` reads without running code."""
    return [{key: torch.tensor(x) for key, x in each.items()} for each in scores]


def scores_from_tensors(stored: Sequence[Mapping[str, Tensor]]) -> list[Scores]:
    """Undo `scores_as_tensors`."""
    return [{key: x.cpu().numpy() for key, x in each.items()} for each in stored]


class Task(LightningModule):
    """A hiar model as a LightningModule. `forward` maps each sensor's signals to each level's probabilities.

    Attributes:
        kind: Names the model's class in a checkpoint. `configs.CLASSES` has a row for each kind.
        default_hop_s: The hop where the DataModule states none. None lets it follow the labels.
        epochs: How many it trains for, unless the Trainer sets a limit.
        spec: From the constructor, the data or the checkpoint, at the latest once `setup` has run.
        results: The metrics of the last validation or test.
        held_out_scores: The scores of each validation track, from before the model was trained on it.
        has_seen_validation: Whether the validation data has joined the training data.
        finished: Whether training has run to its end, calibration included.
    """

    kind: ClassVar[str]
    default_hop_s: ClassVar[float | None] = None
    has_seen_validation = False
    epochs: int
    spec: Spec

    def __init__(self) -> None:
        super().__init__()
        self.metrics = nn.ModuleDict()
        self.results: dict[str, float] = {}
        self.held_out_scores: list[Scores] = []
        self.finished = False
        self._confusions: dict[str, Tensor] = {}
        self._data_record: dict[str, Any] = _UNKNOWN_DATA
        self._trainer_has_no_limit = False

    def runner(self) -> Runner:
        """The trained model, as everything outside training uses it."""
        raise NotImplementedError

    def dump(self) -> dict[str, Any]:
        """The trained model, as tensors and plain values."""
        raise NotImplementedError

    def restore(self, spec: Spec, model: Mapping[str, Any]) -> None:
        """Undo `dump`."""
        raise NotImplementedError

    def phases(self) -> list[Callback]:
        """The callbacks that take this model through training. One of them must set `finished`."""
        raise NotImplementedError

    @property
    def has_data(self) -> bool:
        """Whether the Trainer has hiar's DataModule, and not only loaders."""
        return isinstance(getattr(self._trainer, "datamodule", None), DataModule)

    @property
    def data(self) -> DataModule:
        if not self.has_data:
            raise HiarError(
                f"{type(self).__name__} is fitted on whole recordings, which a DataLoader does not give. "
                "Use `trainer.fit(model, datamodule=hiar.training.DataModule(root))`."
            )
        data: DataModule = self.trainer.datamodule
        return data

    @LightningModule.trainer.setter  # type: ignore[attr-defined]
    def trainer(self, trainer: Trainer | None) -> None:
        """Note that a Trainer has no limit. Before the first hook, Lightning would give it 1,000 epochs."""
        LightningModule.trainer.fset(self, trainer)  # type: ignore[attr-defined]
        if isinstance(trainer, Trainer) and trainer.state.fn == "fit":
            self._trainer_has_no_limit = trainer.max_epochs is None and trainer.max_steps == _NO_LIMIT
            if self._trainer_has_no_limit:
                trainer.fit_loop.max_epochs = _NO_LIMIT

    def configure_callbacks(self) -> list[Callback]:
        return [*self.phases(), RefreshLastCheckpoints()] if self.trainer.state.fn == "fit" else []

    def setup(self, stage: str) -> None:
        if not hasattr(self, "spec") and self.has_data:
            self.spec = self.data.spec

    def on_fit_start(self) -> None:
        trainer = self.trainer
        if self.has_data:
            self._data_record = {"data": self.data.settings(), "trained_on": self.data.trained_on()}
        if trainer.max_epochs == _NO_LIMIT and trainer.max_steps == _NO_LIMIT:
            if not self._trainer_has_no_limit:
                warn(
                    "trainer.max_epochs is -1, but training needs an end, so the model chooses one. "
                    "To train for longer, set max_epochs or max_steps."
                )
            self.limit_training()

    def limit_training(self) -> None:
        """Give a Trainer that has no limit the model's own."""
        self.trainer.fit_loop.max_epochs = self.epochs

    def on_train_start(self) -> None:
        self.finished = False

    def on_train_end(self) -> None:
        self._draw_confusions()

    def choose_decoding(self, scores: Sequence[Scores]) -> None:
        """Choose thresholds and smoothing from the validation tracks' scores, and keep those scores."""
        self.held_out_scores = list(scores)
        decoding = fit_decoding(self.spec, scores, self.data.val, self.data.train)
        self.spec = replace(self.spec, decoding=decoding)

    def predict_step(self, batch: Batch, batch_idx: int = 0) -> dict[str, Tensor]:
        """Level to `(batch, frame, class)` probabilities."""
        probabilities: dict[str, Tensor] = self(batch["signals"])
        return probabilities

    def on_validation_start(self) -> None:
        if self.trainer.state.fn != "fit" and self.has_data and self.has_seen_validation:
            warn(self.seen_validation_warning())

    def on_test_start(self) -> None:
        if self.has_data and self.data.test is self.data.val and self.has_seen_validation:
            warn(self.seen_validation_warning())

    def seen_validation_warning(self) -> str:
        return (
            "The model finished its training on the validation data, so these scores flatter it. "
            "To keep that data apart, train with `--model.finish_on_validation false`."
        )

    def on_validation_epoch_start(self) -> None:
        self.metrics = nn.ModuleDict(
            {
                level: LevelMetrics(len(names), level == "composite", overlaps(self.spec, level))
                for level, names in self.spec.classes.items()
            }
        ).to(self.device)

    def validation_step(self, batch: Batch, batch_idx: int = 0) -> None:
        probabilities = self(batch["signals"])
        for level, metrics in self.metrics.items():
            if level in batch["targets"]:
                metrics.update(probabilities[level], batch["targets"][level])  # type: ignore[operator]

    def on_validation_epoch_end(self) -> None:
        self._log_metrics("val")

    def on_test_epoch_start(self) -> None:
        self.on_validation_epoch_start()

    def test_step(self, batch: Batch, batch_idx: int = 0) -> None:
        self.validation_step(batch, batch_idx)

    def on_test_epoch_end(self) -> None:
        self._log_metrics("test")

    def _log_metrics(self, stage: str) -> None:
        self.results = {}
        for level, metrics in self.metrics.items():
            assert isinstance(metrics, LevelMetrics)
            values, matrix = metrics.finish()
            self.results |= {f"{stage}/{level}_{name}": value for name, value in values.items()}
            if values:
                self._confusions[f"{stage}/{level}"] = matrix
        for name, value in self.results.items():
            self.log(name, value, sync_dist=True)
            if name.endswith("f1") and self.trainer.state.fn == "fit":
                short = name.removeprefix("val/").replace("_macro", "")
                self.log(short, value, prog_bar=True, logger=False, sync_dist=True)
        if self.trainer.state.fn != "fit":
            self._draw_confusions()

    def _draw_confusions(self) -> None:
        for board in figures.boards(self.trainer):
            for name, matrix in self._confusions.items():
                picture = figures.confusion_picture(matrix.numpy(), self.spec.classes[name.partition("/")[2]])
                board.add_image(f"{name}_confusion", picture, self.global_step)
        self._confusions = {}

    def to_torchscript(
        self,
        file_path: str | Path | None = None,
        method: str | None = "script",
        example_inputs: Any = None,
        **options: Any,
    ) -> Any:
        """The model as TorchScript, with the inputs and outputs of `forward`.

        `hiar.export` writes a file that holds the spec too, and that `hiar.load` opens.
        """
        require_torchscript(Path(file_path or "to_torchscript"), "export to ONNX with `hiar.export`")
        if not hasattr(runner := self.runner(), "module"):
            raise HiarError(f"This {self.kind} model is no torch module, so it cannot be exported.")
        if method == "script":
            compiled = torch.jit.script(runner.module(), **options)
        elif method == "trace" and example_inputs is not None:
            compiled = torch.jit.trace(runner.module(), example_inputs, **{"strict": False, **options})
        else:
            raise HiarError("`to_torchscript` takes method='script', or method='trace' and example_inputs.")
        if file_path is not None:
            torch.jit.save(compiled, file_path)
        return compiled

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Lightning would build whatever classes its own record of the settings names.
        for owner in (self, DataModule):
            checkpoint.pop(owner.CHECKPOINT_HYPER_PARAMS_KEY, None)
            checkpoint.pop(owner.CHECKPOINT_HYPER_PARAMS_NAME, None)
        checkpoint["hiar"] = {
            "kind": self.kind,
            "spec": self.spec.to_dict(),
            "model": self.dump(),
            **self._data_record,
        }
        checkpoint[FINISHED] = self.finished
        if not self.finished:  # a resumed run may have trained on the validation data already
            checkpoint["held_out_scores"] = scores_as_tensors(self.held_out_scores)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        entry = checkpoint["hiar"]
        self.restore_entry(entry, "the checkpoint")
        self.finished = is_finished(checkpoint)
        self.held_out_scores = scores_from_tensors(checkpoint.get("held_out_scores", ()))
        if self.has_data and self.trainer.state.fn == "fit":
            self.data.check_unchanged(entry, self.trainer.ckpt_path)

    def restore_entry(self, entry: Mapping[str, Any], source: object) -> None:
        """Become the model in a checkpoint's `hiar` entry. `source` is the file to name in a message."""
        if entry["kind"] != self.kind:
            raise HiarError(
                f"{source}: holds a {entry['kind']} model, but the config is for a {self.kind} one. "
                "Leave out --config."
            )
        self.restore(Spec.from_dict(entry["spec"], source), entry["model"])
        self._data_record = {key: entry.get(key, unknown) for key, unknown in _UNKNOWN_DATA.items()}


def check_ranges(settings: Mapping[str, Any], ranges: Mapping[str, tuple[float, float]]) -> None:
    """Refuse a model's setting that is outside its range. One that is None or absent is let through."""
    for name, (low, high) in ranges.items():
        if (value := settings.get(name)) is not None and not low <= value <= high:
            raise HiarError(f"model.{name} is {value}. Choose a value from {low:g} to {high:g}.")
