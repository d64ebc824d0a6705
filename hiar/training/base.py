"""What every model shares in the Lightning loop: its data, metrics, logs and checkpoint."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import torch
from lightning import LightningModule
from torch import nn
from torch.utils.data import DataLoader

from hiar.data.runner import Runner
from hiar.data.spec import Spec
from hiar.fitting.batches import Batch, loader
from hiar.inference.decoding import fit_decoding, overlaps
from hiar.inference.scores import Scores, score_tracks
from hiar.training import figures
from hiar.training.datamodule import DataModule
from hiar.training.metrics import LevelMetrics


class Task(LightningModule):
    """A model in the loop. `forward` takes sensor name to signals, and gives level to probabilities.

    Attributes:
        kind: Names the module that rebuilds the model from a checkpoint.
        epochs: How many it trains for, unless the Trainer sets a limit.
        spec: From the data or the checkpoint, once `setup` has run.
        results: The metrics of the last validation or test.
    """

    kind: ClassVar[str]
    epochs: int
    spec: Spec

    def __init__(self) -> None:
        super().__init__()
        self.metrics = nn.ModuleDict()
        self.results: dict[str, float] = {}
        self._confusions: dict[str, torch.Tensor] = {}

    def runner(self) -> Runner:
        raise NotImplementedError

    def dump(self) -> dict[str, Any]:
        """The trained model, as tensors and plain values."""
        raise NotImplementedError

    def restore(self, spec: Spec, model: Mapping[str, Any]) -> None:
        """Undo `dump`."""
        raise NotImplementedError

    def loader(self, data: DataModule) -> DataLoader:
        """The training batches. By default one empty one, for a model that is fitted in a single step."""
        return loader([torch.zeros(1)])

    @property
    def data(self) -> DataModule:
        data: DataModule = self.trainer.datamodule  # type: ignore[attr-defined]
        return data

    def setup(self, stage: str) -> None:
        if not hasattr(self, "spec"):
            self.spec = self.data.spec

    def on_validation_epoch_start(self) -> None:
        self.metrics = nn.ModuleDict(
            {
                level: LevelMetrics(len(names), level == "composite", overlaps(self.spec, level))
                for level, names in self.spec.classes.items()
            }
        ).to(self.device)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        for level, scores in self.probabilities(batch, batch_idx).items():
            self.metrics[level].update(scores, batch["targets"][level])  # type: ignore[operator]

    def probabilities(self, batch: Batch, batch_idx: int) -> dict[str, torch.Tensor]:
        """Of a validation or test batch."""
        scores: dict[str, torch.Tensor] = self(batch["signals"])
        return scores

    def on_validation_epoch_end(self) -> None:
        self._report("val")

    def on_test_epoch_start(self) -> None:
        self.on_validation_epoch_start()

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def on_test_epoch_end(self) -> None:
        self._report("test")

    def _report(self, stage: str) -> None:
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
            self._draw()

    def _draw(self) -> None:
        for board in figures.boards(self.trainer):
            for name, matrix in self._confusions.items():
                picture = figures.confusion_picture(matrix.numpy(), self.spec.classes[name.partition("/")[2]])
                board.add_image(f"{name}_confusion", picture, self.global_step)
        self._confusions = {}

    def on_train_end(self) -> None:
        self._draw()
        self.finish()

    def finish(self) -> None:
        """Fit what is left to fit once training has ended."""
        self.choose_decoding(score_tracks(self.runner(), self.data.val))

    def choose_decoding(self, scores: Sequence[Scores]) -> None:
        """Choose thresholds and smoothing, from the scores of the validation tracks."""
        decoding = fit_decoding(self.spec, scores, self.data.val, self.data.train)
        self.spec = replace(self.spec, decoding=decoding)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Lightning would build whatever classes its own record of the settings names.
        for key in (self.CHECKPOINT_HYPER_PARAMS_KEY, self.CHECKPOINT_HYPER_PARAMS_NAME):
            checkpoint.pop(key, None)
        checkpoint["hiar"] = {
            "kind": self.kind,
            "spec": self.spec.to_dict(),
            "model": self.dump(),
            "data": self.data.settings(),
            "trained_on": self.data.trained_on(),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if not hasattr(self, "spec") or self.trainer.state.fn != "fit":
            entry = checkpoint["hiar"]
            self.restore(Spec.from_dict(entry["spec"], "the checkpoint"), entry["model"])
