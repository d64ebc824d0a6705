"""The end of the network's training: calibration, and a last stretch on the validation data too."""

import copy
from collections.abc import Iterator
from typing import Any

from lightning import Callback, Trainer

from hiar.errors import warn
from hiar.fitting.batches import some_batches, targets_of
from hiar.fitting.feature_cache import evaluating
from hiar.training import calibration
from hiar.training.callbacks.caching import CacheFeatures
from hiar.training.callbacks.checkpoints import earlier_best_checkpoints
from hiar.training.loaders import BatchLoader

_JOINS_AT = 0.75  # the share of the steps after which the validation data joins the training data
_REMEMBERED_BATCHES = 8
_OWN_LOADER_FRAMES = 1 << 17  # at most this many are taken from a user's validation loader


class Calibrate(Callback):
    """When training ends, fits the readouts, calibrates on the validation data and chooses the decoding.

    It also has the task keep what adapting needs later. The best file of a user's `ModelCheckpoint` is
    finished in the same way, from its own weights.
    """

    def __init__(self, cache: CacheFeatures) -> None:
        self.cache = cache

    def on_train_start(self, trainer: Trainer, task: Any) -> None:
        if trainer.ckpt_path is None:
            task.results_before_joining = None
        if not task.has_seen_validation:  # an earlier calibration does not suit heads that learn on
            for output in task.network.outputs.values():
                output.set_blend()

    def on_train_end(self, trainer: Trainer, task: Any) -> None:
        if trainer.should_stop:  # early stopping may have gone back to an earlier encoder
            self.cache.clear()
        task.network.eval()
        for path, stored in () if task.has_seen_validation else earlier_best_checkpoints(trainer):
            last_weights = copy.deepcopy(task.state_dict())
            self._load(task, stored["state_dict"])
            self._finish(trainer, task)
            stored["state_dict"] = task.state_dict()
            task.on_save_checkpoint(stored)
            trainer.strategy.save_checkpoint(stored, path)
            self._load(task, last_weights)
        self._finish(trainer, task)

    def _load(self, task: Any, weights: dict[str, Any]) -> None:
        task.load_state_dict(weights)
        self.cache.clear()

    def _finish(self, trainer: Trainer, task: Any) -> None:
        readouts = self._fit_readouts(trainer, task)
        if not task.has_seen_validation:
            self._calibrate(trainer, task, readouts)
        windows = self.cache.latest_windows()
        task.keep_for_adapting(map(windows.batch, range(_REMEMBERED_BATCHES)) if windows.by_length else ())
        task.finished = True

    def calibrate_now(self, trainer: Trainer, task: Any) -> None:
        """Calibrate in the middle of a run, while the validation data is still held out."""
        with evaluating(task.network):
            self._calibrate(trainer, task, self._fit_readouts(trainer, task))

    def _fit_readouts(self, trainer: Trainer, task: Any) -> set[str]:
        windows = list(self.cache.latest_windows())
        return calibration.fit_readouts(task.network, windows, task.settings["balance"], trainer.world_size)

    def _calibrate(self, trainer: Trainer, task: Any, readouts: set[str]) -> None:
        network, balance, classes = task.network, task.settings["balance"], task.spec.classes
        if (chunks := self.cache.validation_chunks) is None:
            batches = some_batches(trainer.val_dataloaders or (), _OWN_LOADER_FRAMES)
            logits, targets = calibration.score_batches(network, batches, trainer.world_size)
            calibration.calibrate(network, classes, logits, targets, readouts, balance)
            return
        own_logits = {
            number: calibration.logit_pairs(network, self.cache.validation_batch(number)["signals"])
            for number in range(trainer.global_rank, len(chunks), trainer.world_size)
        }
        shares = calibration.gathered(own_logits, trainer.world_size)
        logits = chunks.by_track({number: x for share in shares for number, x in share.items()})
        targets = [
            {level: targets_of(track, level, names) for level, names in classes.items()}
            for track in task.data.val
        ]
        task.choose_decoding(calibration.calibrate(network, classes, logits, targets, readouts, balance))


class FinishOnValidation(Callback):
    """Late in the run, calibrates, adds the validation data to training, and stops validating.

    In a small study one more wearer is worth much. Nothing happens if a callback or the scheduler follows a
    validation metric, since that needs the data to stay held out.

    Args:
        asked_for: The user turned this on, and so must be told if it cannot be done.
    """

    def __init__(self, calibrate: Calibrate, asked_for: bool) -> None:
        self.calibrate, self.cache, self.asked_for = calibrate, calibrate.cache, asked_for
        self._is_possible = False

    def on_train_start(self, trainer: Trainer, task: Any) -> None:
        self._is_possible = self.cache.can_add_tracks and bool(task.data.val)
        if self._is_possible and task.has_seen_validation:  # the run resumes after that point
            self.cache.add_tracks(task.data.val)
        elif self._is_possible and (monitor := next(_validation_monitors(trainer), None)):
            self._is_possible = False
            if self.asked_for:
                warn(f"model.finish_on_validation is left out, because {monitor}, which needs held-out data.")
        elif self.asked_for and not self.cache.can_add_tracks:
            warn("model.finish_on_validation is left out, because the batches are not the DataModule's.")

    def on_train_epoch_end(self, trainer: Trainer, task: Any) -> None:
        steps = task.schedule.steps
        is_time = _JOINS_AT * steps <= trainer.global_step < steps and not trainer.should_stop
        if is_time and self._is_possible and not task.has_seen_validation:
            self.calibrate.calibrate_now(trainer, task)
            task.results_before_joining = dict(task.results)
            self.cache.add_tracks(task.data.val)

    def on_validation_start(self, trainer: Trainer, task: Any) -> None:
        """Scores on data that is trained on would flatter the model, so the loader gives no more batches."""
        has_joined = trainer.state.fn == "fit" and task.has_seen_validation
        if has_joined and isinstance(trainer.val_dataloaders, BatchLoader):
            trainer.val_dataloaders.cache = lambda numbers: ()


def _validation_monitors(trainer: Trainer) -> Iterator[str]:
    """Says of each callback or scheduler that follows a validation metric which one that is."""
    followers: list[Any] = [*trainer.callbacks, *trainer.lr_scheduler_configs]  # type: ignore[attr-defined]
    for follower in followers:
        metric = getattr(follower, "monitor", None)
        if isinstance(metric, str) and (metric.startswith("val/") or metric.endswith("_f1")):
            yield f"{type(getattr(follower, 'scheduler', follower)).__name__} follows {metric}"
