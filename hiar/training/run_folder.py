"""A run's folder: when its checkpoint is written, and what is left when the run is stopped."""

import errno
import math
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.utilities.exceptions import SIGTERMException

from hiar.errors import HiarError, warn
from hiar.files import replacing, short_path, write_text
from hiar.inference.checkpoint import is_finished, read_checkpoint
from hiar.training.base import Task

_SAVE_INTERVAL_S = 5.0  # short epochs would otherwise spend much of their time on writing
_LOCK = ".training.lock"
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
_TERMINATED = 128 + signal.SIGTERM  # the exit code that shells and schedulers expect


class RunFolder(Checkpoint):
    """Writes the checkpoint: after the first epoch, after later ones if some seconds have passed, and last.

    Args:
        on_the_way: If false, only the finished model is written.

    Attributes:
        config: The text of `config.yaml`, which goes beside the checkpoint once that is written.
        written: Whether this run has written a checkpoint.
    """

    def __init__(self, path: Path, on_the_way: bool = True) -> None:
        self.path, self.on_the_way = path, on_the_way
        self.config = ""
        self.written = False
        self._saved_at_s = -math.inf

    def on_train_epoch_end(self, trainer: Trainer, task: LightningModule) -> None:
        last = trainer.current_epoch + 1 == trainer.max_epochs or trainer.should_stop
        last = last or trainer.global_step == trainer.max_steps
        due = time.monotonic() - self._saved_at_s >= _SAVE_INTERVAL_S
        # Every process takes part in saving, so all go by the first one's clock.
        if self.on_the_way and not last and trainer.strategy.broadcast(due):
            self._save(trainer)

    def on_fit_end(self, trainer: Trainer, task: LightningModule) -> None:
        assert isinstance(task, Task)
        if task.finished:  # with a limit of 0 epochs or steps it is not
            self._save(trainer)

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
        """Copy an earlier run's model to `previous.ckpt`. An unfinished model never replaces that file."""
        previous = self.path.with_name("previous.ckpt")
        if self.path.exists() and (not previous.exists() or _holds_finished_model(self.path)):
            with replacing(previous) as temporary:
                temporary.write_bytes(self.path.read_bytes())


def _holds_finished_model(path: Path) -> bool:
    try:
        return is_finished(read_checkpoint(path, expect_finished=False))
    except HiarError:
        return False


@contextmanager
def claiming(run: Path) -> Iterator[None]:
    """Keep other runs out of the folder. A folder that the block leaves empty is removed if it was new."""
    is_new, lock = not run.exists(), FileLock(run / _LOCK)
    try:
        run.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except Timeout:
        raise HiarError(
            f"{run}: another run is training into this folder. Wait for it to end, or choose another folder."
        ) from None
    except OSError as error:
        raise HiarError(f"{run}: cannot be written ({error.strerror}). Choose another folder.") from error
    try:
        yield
    except OSError as error:  # a logger's, which names no file
        if error.errno not in _DISK_FULL:
            raise
        raise HiarError(
            f"{error.filename or run}: cannot be written ({error.strerror}). Free some space, or choose "
            "another folder for the run."
        ) from error
    finally:
        with suppress(OSError):  # Windows cannot remove an open file, and the lock then removes its own
            (run / _LOCK).unlink()
        lock.release()
        if is_new and not any(run.iterdir()):
            run.rmdir()


def new_run_folder() -> Path:
    stem = Path("checkpoints") / time.strftime("%Y-%m-%d_%H-%M-%S")
    names = (stem, *(Path(f"{stem}_{i}") for i in range(2, 1000)))
    return next(path for path in names if not path.exists())
