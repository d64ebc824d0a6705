"""Making a user's `ModelCheckpoint` hold finished models."""

from collections.abc import Iterator
from typing import Any

from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from hiar.errors import warn
from hiar.inference.checkpoint import is_finished


class RefreshLastCheckpoints(Callback):
    """Writes again the files that a `ModelCheckpoint` wrote at the last step, before the final fitting.

    It must come after the callback that finishes the model.
    """

    def on_train_end(self, trainer: Trainer, task: Any) -> None:
        for saver in _savers(trainer):
            for path in sorted({saver.best_model_path, saver.last_model_path, *saver.best_k_models} - {""}):
                stored = _read(trainer, path)
                if (step := stored["global_step"]) == trainer.global_step:
                    trainer.save_checkpoint(path, weights_only=saver.save_weights_only)
                elif path == saver.best_model_path and not is_finished(stored) and trainer.is_global_zero:
                    warn(
                        f"{path}: is from step {step} of {trainer.global_step}, so it lacks the calibration "
                        "that ends a run. `trainer.save_checkpoint` writes the finished model."
                    )


def earlier_best_checkpoints(trainer: Trainer) -> Iterator[tuple[str, dict[str, Any]]]:
    """The path and contents of each file that is best by some metric, and is not from the last step."""
    for saver in _savers(trainer):
        if saver.monitor and saver.best_model_path:
            stored = _read(trainer, saver.best_model_path)
            if stored["global_step"] != trainer.global_step and not is_finished(stored):
                yield saver.best_model_path, stored


def _savers(trainer: Trainer) -> list[ModelCheckpoint]:
    return [saver for saver in trainer.checkpoint_callbacks if isinstance(saver, ModelCheckpoint)]


def _read(trainer: Trainer, path: str) -> dict[str, Any]:
    """The first process wrote the file, and the others may be on machines that lack it."""
    files = trainer.strategy.checkpoint_io
    stored = files.load_checkpoint(path, weights_only=True) if trainer.is_global_zero else {}
    return trainer.strategy.broadcast(stored)
