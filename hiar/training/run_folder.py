"""A run's folder: when its checkpoint is written, and what is left when the run is stopped."""

import math
import signal
import time
from pathlib import Path
from typing import Any

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.utilities.exceptions import SIGTERMException

from hiar.errors import HiarError, warn
from hiar.files import replacing, short_path, write_text
from hiar.inference.checkpoint import FINISHED, is_finished, read_checkpoint
from hiar.training.base import Task

_SAVE_INTERVAL_S = 5.0  # short epochs would otherwise spend much of their time on writing
_TERMINATED = 128 + signal.SIGTERM  # the exit code that shells and schedulers expect


class RunFolder(Checkpoint):
    """Sets the number of epochs, and writes the checkpoint: after the first, then now and again, and last.

    Attributes:
        config: The text of `config.yaml`, which goes beside the checkpoint once that is written.
        written: Whether this run has written a checkpoint.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.config = ""
        self.written = False
        self._finished = False
        self._saved_at_s = -math.inf

    def on_fit_start(self, trainer: Trainer, task: LightningModule) -> None:
        assert isinstance(task, Task)
        unset = trainer.max_epochs == -1 and trainer.max_steps == -1
        if unset or task.kind == "classical":
            trainer.fit_loop.max_epochs = task.epochs

    def on_train_epoch_end(self, trainer: Trainer, task: LightningModule) -> None:
        last = trainer.current_epoch + 1 == trainer.max_epochs or trainer.should_stop
        due = time.monotonic() - self._saved_at_s >= _SAVE_INTERVAL_S
        # Every process takes part in saving, so all go by the first one's clock.
        if not last and trainer.strategy.broadcast(due):
            self._save(trainer)

    def on_fit_end(self, trainer: Trainer, task: LightningModule) -> None:
        self._finished = trainer.current_epoch > 0  # with a limit of 0 epochs or steps, nothing was learned
        if self._finished:
            self._save(trainer)

    def on_save_checkpoint(self, trainer: Trainer, task: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint[FINISHED] = self._finished

    def on_exception(self, trainer: Trainer, task: LightningModule, exception: BaseException) -> None:
        if not isinstance(exception, SIGTERMException):
            return
        exception.code = _TERMINATED  # Lightning's own is 0, which looks like success
        if self.written and trainer.is_global_zero and self.config:
            warn(f"Training was stopped. Resume it with `hiar fit --ckpt_path {short_path(self.path)}`.")

    def teardown(self, trainer: Trainer, task: LightningModule, stage: str) -> None:
        """Lightning drops a SIGTERM that comes after the last batch, and the program would go on."""
        if trainer.received_sigterm:
            raise SystemExit(_TERMINATED)

    def _save(self, trainer: Trainer) -> None:
        if trainer.fast_dev_run:  # type: ignore[attr-defined]
            return
        if not self.written and trainer.ckpt_path is None and trainer.is_global_zero:
            self._keep_previous()
        trainer.save_checkpoint(self.path, weights_only=False)
        if self.config and not self.written and trainer.is_global_zero:
            write_text(self.path.with_name("config.yaml"), self.config)
        self.written, self._saved_at_s = True, time.monotonic()

    def _keep_previous(self) -> None:
        """Copy an earlier run's model aside, unless it is unfinished and would displace another."""
        previous = self.path.with_name("previous.ckpt")
        if self.path.exists() and (not previous.exists() or _holds_finished_model(self.path)):
            with replacing(previous) as temporary:
                temporary.write_bytes(self.path.read_bytes())


def _holds_finished_model(path: Path) -> bool:
    try:
        return is_finished(read_checkpoint(path, expect_finished=False))
    except HiarError:
        return False


def new_run_folder() -> Path:
    stem = Path("checkpoints") / time.strftime("%Y-%m-%d_%H-%M-%S")
    names = (stem, *(Path(f"{stem}_{i}") for i in range(2, 1000)))
    return next(path for path in names if not path.exists())
