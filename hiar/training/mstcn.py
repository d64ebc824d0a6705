"""MS-TCN as a LightningModule."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from lightning import Callback, Trainer
from torch import Tensor

from hiar.baselines.strong.runner import BaselineRunner, restore, untrained
from hiar.data.spec import Spec
from hiar.errors import HiarError
from hiar.fitting.augment import Augmentation
from hiar.fitting.batches import Batch
from hiar.fitting.calibrating import calibrate
from hiar.fitting.feature_cache import evaluating
from hiar.fitting.losses import exclusive_loss, one_vs_all_loss
from hiar.fitting.pipelines import briefest_label_s, sample_signals
from hiar.inference.decoding import overlaps
from hiar.nn.runner import keep_freed_memory
from hiar.training.baseline import BaselineTask
from hiar.training.loaders import BatchLoader, Sampling
from hiar.training.optimiser import Muon
from hiar.training.schedule import Schedule

_EPOCHS, _HELD_OUT_EPOCHS = 3, 2  # the validation data joins the training data for the last third
_LAYERS, _LAYERS_FOR_LONG_LABELS = 5, 3
_WINDOW_PER_REACH = 1.5  # a training window is this many times as long as a stage reaches to one side
_LARGEST_CHANGE = 4.0  # the paper's tau: a greater change of a log-probability costs no more than this
_WEIGHT_DECAY = 0.05
_SAMPLE_FRAMES = 8
_AUGMENTATION = Augmentation(rotation_deg=10, tempo=0.15, strength=0.15, missing=0.3)


class MSTCN(BaselineTask):
    """The multi-stage temporal convolutional network of Abu Farha and Gall, on a learned front end.

    Args:
        steps: How many batches it trains on.
        learning_rate: The highest that the schedule reaches.
        batch_frames: About how many frames a batch holds, over all processes.
        stages: Each refines the probabilities of the one before. The paper has 4.
        layers: In a stage, with dilations of 1, 2, 4 and so on. By default 5, or 3 where labels are so long
            that a training window shows one class. The paper has 10.
        width: Of the front end and the first stage. The other stages have half of it.
        dropout: The share of a layer's units that are left out in training.
        smoothing_weight: Of the loss on changes of the log-probabilities from frame to frame.
        balance: How far rare classes are drawn and weighted up: 0 not at all, and 1 to equal the others.
        augmentation: Random changes to the training windows. `pace` is not used.
        finish_on_validation: After two thirds of the steps, calibrates on the validation data and then
            trains on that too.
    """

    kind = "mstcn"
    epochs = _EPOCHS

    def __init__(
        self,
        steps: int = 450,
        learning_rate: float = 0.008,
        batch_frames: int = 768,
        stages: int = 2,
        layers: int | None = None,
        width: int = 64,
        dropout: float = 0.25,
        smoothing_weight: float = 0.15,
        balance: float = 0.5,
        augmentation: Augmentation = _AUGMENTATION,
        finish_on_validation: bool = True,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(logger=False)
        self.check_settings()
        self.model: Any = None
        self.seed = 0
        self._runner: BaselineRunner | None = None
        self._schedule = Schedule(steps, two_stage=False)

    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        keep_freed_memory()
        if self._runner is None:
            spec, tracks = self.data.spec, self.data.train
            label_frames = min(briefest_label_s(spec, level, tracks) for level in spec.classes) / spec.hop_s
            usual_layers = _LAYERS_FOR_LONG_LABELS if label_frames > _window_frames(_LAYERS) else _LAYERS
            sizes = {name: self.hparams[name] for name in ("stages", "width", "dropout")}
            self._adopt(
                untrained(self.kind, spec, sizes | {"layers": self.hparams["layers"] or usual_layers})
            )
            self.model.channels.initialise(sample_signals(spec, tracks, _SAMPLE_FRAMES))
            self.seed = torch.initial_seed()

    def _adopt(self, runner: BaselineRunner) -> None:
        self._runner, self.spec, self.model = runner, runner.spec, runner.model

    @property
    def sampling(self) -> Sampling:
        """The training windows that it asks the DataModule for."""
        return Sampling(
            _window_frames(self.runner().architecture["layers"]),
            self.hparams["batch_frames"],
            self.hparams["balance"],
            self.hparams["augmentation"],
            math.ceil(self.hparams["steps"] / self.epochs),
            self.seed,
        )

    def phases(self) -> list[Callback]:
        return [_CalibrateAndFinish()]

    def configure_optimizers(self) -> Any:
        matrices = self.model.hidden_matrices()
        rest = [x for x in self.model.parameters() if all(x is not matrix for matrix in matrices)]
        groups = [{"params": matrices, "matrices": True, "weight_decay": _WEIGHT_DECAY}, {"params": rest}]
        optimiser = Muon(groups, self.hparams["learning_rate"])
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: self._schedule.rate("", step))
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def on_fit_start(self) -> None:
        super().on_fit_start()
        self.model.train()

    def on_train_start(self) -> None:
        super().on_train_start()
        if 0 < (steps := self.trainer.estimated_stepping_batches) < math.inf:
            self._schedule = replace(self._schedule, steps=int(steps))

    def on_train_epoch_start(self) -> None:
        """Seed each epoch by itself, so that a resumed run draws the same dropout."""
        torch.manual_seed(hash((self.seed, self.current_epoch, self.global_rank)))

    def forward(self, signals: dict[str, Tensor]) -> dict[str, Tensor]:
        probabilities: dict[str, Tensor] = self.runner().model(signals)
        return probabilities

    def training_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        """The sum of every stage's loss at every level."""
        stages = self.model.stage_logits(batch["signals"])
        losses = [self._loss(level, logits, batch) for stage in stages for level, logits in stage.items()]
        loss = torch.stack(losses).sum()
        if (self.global_step + 1) % max(self.trainer.log_every_n_steps, 1) == 0:
            self.log("train/loss", loss, batch_size=1)
        return loss

    def _loss(self, level: str, logits: Tensor, batch: Batch) -> Tensor:
        """Cross-entropy, and the paper's truncated squared change of the log-probabilities."""
        targets, weak = batch["targets"][level], batch["weak"].get(level)
        if overlaps(self.spec, level):
            loss, log_p = one_vs_all_loss(logits, targets, weak), torch.nn.functional.logsigmoid(logits)
        else:
            loss, log_p = (
                exclusive_loss(logits, targets, weak, self.hparams["balance"]),
                logits.log_softmax(2),
            )
        changes = (log_p[:, 1:] - log_p[:, :-1].detach()).square().clamp(max=_LARGEST_CHANGE**2)
        total: Tensor = loss + self.hparams["smoothing_weight"] * changes.sum() / max(changes.numel(), 1)
        return total

    def calibrate(self) -> None:
        """Calibrate, and choose the decoding, while the validation data is held out."""
        with evaluating(self.model), torch.no_grad():
            self.choose_decoding(calibrate(self.runner(), self.data.val, self.hparams["balance"]))

    def runner(self) -> BaselineRunner:
        if self._runner is None:
            raise HiarError(
                "This model is not trained. Run `hiar fit`, and give its model.ckpt as --ckpt_path."
            )
        return replace(self._runner, spec=self.spec)

    def dump(self) -> dict[str, Any]:
        return super().dump() | {"seed": self.seed}

    def restore(self, spec: Spec, model: Mapping[str, Any]) -> None:
        super().restore(spec, model)
        self._adopt(restore(self.kind, spec, model))
        self.seed = model.get("seed", 0)


def _window_frames(layers: int) -> int:
    return round(_WINDOW_PER_REACH * 2**layers)


class _CalibrateAndFinish(Callback):
    """Calibrates on the validation data, and then trains on that too for the last third of the steps."""

    def on_train_start(self, trainer: Trainer, task: Any) -> None:
        if task.has_seen_validation:  # the run resumes after that point
            self._add_validation(trainer, task)

    def on_train_epoch_end(self, trainer: Trainer, task: Any) -> None:
        steps = trainer.estimated_stepping_batches
        is_time = _HELD_OUT_EPOCHS * steps <= _EPOCHS * trainer.global_step < _EPOCHS * steps
        is_wanted = task.hparams["finish_on_validation"] and task.data.val and not trainer.should_stop
        # A callback that follows a validation metric, such as early stopping, needs the data held out.
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        is_monitored = any(getattr(callback, "monitor", None) for callback in callbacks)
        if is_time and is_wanted and not is_monitored and not task.has_seen_validation:
            task.calibrate()
            task.has_seen_validation = True
            self._add_validation(trainer, task)

    def on_validation_start(self, trainer: Trainer, task: Any) -> None:
        """Scores on data that is trained on would flatter the model, so the loader gives no more batches."""
        if task.has_seen_validation and isinstance(trainer.val_dataloaders, BatchLoader):
            trainer.val_dataloaders.cache = lambda numbers: ()

    def on_train_end(self, trainer: Trainer, task: Any) -> None:
        if not task.has_seen_validation:
            task.calibrate()
        task.model.eval()
        task.finished = True

    def _add_validation(self, trainer: Trainer, task: Any) -> None:
        loader: Any = trainer.train_dataloader
        loader.dataset.windows = loader.dataset.windows.on([*task.data.train, *task.data.val])
