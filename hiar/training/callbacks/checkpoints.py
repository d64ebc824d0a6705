"""Making a user's `ModelCheckpoint` hold the finished model."""

from typing import Any

from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from hiar.errors import warn


class RefreshLastCheckpoints(Callback):
    """Writes again the files that a `ModelCheckpoint` wrote at the last step, before the final fitting.

    It must come after the callback that finishes the model.
    """

    def on_train_end(self, trainer: Trainer, task: Any) -> None:
        for saver in trainer.checkpoint_callbacks:
            if not isinstance(saver, ModelCheckpoint):
                continue
            for path in sorted({saver.best_model_path, saver.last_model_path, *saver.best_k_models} - {""}):
                step = trainer.strategy.broadcast(_step_of(trainer, path) if trainer.is_global_zero else None)
                if step == trainer.global_step:
                    trainer.save_checkpoint(path, weights_only=saver.save_weights_only)
                elif path == saver.best_model_path and trainer.is_global_zero:
                    warn(
                        f"{path}: is from step {step} of {trainer.global_step}, so it lacks the readouts and "
                        "the calibration that end a run. `trainer.save_checkpoint` writes the finished model."
                    )


def _step_of(trainer: Trainer, path: str) -> int:
    return int(trainer.strategy.checkpoint_io.load_checkpoint(path, weights_only=True)["global_step"])
