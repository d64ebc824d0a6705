"""The base of the models that are fitted by one call, and not by Lightning's loop over batches."""

from collections.abc import Mapping
from typing import Any

import torch
from lightning import Callback, Trainer
from torch import Tensor

from hiar.data.runner import Runner
from hiar.data.spec import Spec
from hiar.errors import HiarError, warn
from hiar.fitting.batches import Batch
from hiar.inference.checkpoint import restore
from hiar.inference.scores import Scores, score_tracks
from hiar.training.base import Task
from hiar.training.datamodule import DataModule
from hiar.training.loaders import Sampling


class OneStepTask(Task):
    """A model whose whole fit is one training step. Validation and the choice of decoding follow it.

    A subclass sets `kind` and writes `fit_runner`. Every argument of its constructor needs a default, because
    `hiar test` builds it with none before it restores the checkpoint.

    Attributes:
        reused_s: What the stages that it took over from earlier models had cost them, in seconds.
    """

    epochs = 1
    sampling = Sampling(window_frames=1, batch_frames=1, epoch_batches=1)  # the batch only sets the step off

    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.reused_s = 0.0
        self._runner: Any = None

    def fit_runner(self, data: DataModule, seed: int) -> Runner:
        """Train on `data.train`. The runner needs `dump()`, and a `spec` that can be set."""
        raise NotImplementedError

    def score_validation(self) -> list[Scores]:
        """The scores of `data.val`. A model that trains on it too must give those from before it did."""
        return score_tracks(self.runner(), self.data.val)

    def phases(self) -> list[Callback]:
        return [_ChooseDecoding()]

    def configure_optimizers(self) -> None:
        return None

    def on_fit_start(self) -> None:
        if (self.trainer.max_epochs or 0) > 1 or self.trainer.max_steps > 1:
            warn(f"A {self.kind} model is fitted in one step, whatever trainer.max_epochs and max_steps are.")
        super().on_fit_start()

    def training_step(self, batch: Batch, batch_idx: int) -> None:
        self._runner = self.fit_runner(self.data, torch.initial_seed() % 2**31)
        self.spec = self._runner.spec
        self.optimizers().step()  # type: ignore[union-attr]  # a dummy's, which `ModelCheckpoint` counts
        self.trainer.should_stop = True

    def validation_step(self, batch: Batch, batch_idx: int = 0) -> None:
        if not self.trainer.sanity_checking:  # which comes before there is a model
            super().validation_step(batch, batch_idx)

    def forward(self, signals: dict[str, Tensor]) -> dict[str, Tensor]:
        scores = self.runner()({name: x.cpu().numpy() for name, x in signals.items()})
        return {level: torch.from_numpy(p).to(self.device) for level, p in scores.items()}

    def runner(self) -> Any:
        if self._runner is None:
            raise HiarError(
                "This model is not trained. Run `hiar fit`, and give its model.ckpt as --ckpt_path."
            )
        self._runner.spec = self.spec  # which has the decoding, once that is chosen
        return self._runner

    def dump(self) -> dict[str, Any]:
        return dict(self.runner().dump())

    def restore(self, spec: Spec, model: Mapping[str, Any]) -> None:
        entry = {"kind": self.kind, "spec": spec.to_dict(), "model": model}
        self.spec, self._runner = spec, restore(entry, "the checkpoint")


class _ChooseDecoding(Callback):
    """Ends the training of a `OneStepTask`, before the epoch's checkpoints are written."""

    def on_train_epoch_end(self, trainer: Trainer, task: Any) -> None:
        task.choose_decoding(task.score_validation())
        task.finished = True
