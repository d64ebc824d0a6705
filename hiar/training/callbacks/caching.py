"""Encoding the data once, for the epochs in which the encoder is frozen."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from lightning import Callback, Trainer

from hiar.data.track import Track
from hiar.fitting.batches import Batch, Chunks, some_batches
from hiar.fitting.feature_cache import (
    MOST_VALUES,
    FeatureCache,
    as_batch,
    as_signals,
    evaluating,
    features_of,
)
from hiar.fitting.windows import Windows, labelled_frames
from hiar.training.loaders import BatchLoader, TrainingBatches

_SHOWINGS = 3  # of an encoded window to the heads, on average
_FEWEST_FRAMES = 2048
_LATE_WEIGHT = 2  # the validation data joins late, so it gets this many times its share
_OWN_LOADER_FRAMES = 1 << 15  # at most this many are taken from a user's loader to fit the readouts


class CacheFeatures(Callback):
    """While the encoder is frozen, has the DataModule's loaders give its output as their signals.

    What is cached depends only on the seed, the encoder and the batch's number, so a run can be resumed. Each
    process encodes and keeps its own share. Loaders that are not hiar's are left alone.

    Args:
        serve: Whether the loaders give from the cache. If not, it is filled only for the final fitting.
    """

    def __init__(self, serve: bool = True) -> None:
        self.serve = serve
        self._task: Any = None
        self._sources: list[tuple[Windows, float]] = []  # each with its size, relative to the first's
        self._loaders: list[BatchLoader] = []
        self._training: FeatureCache | None = None
        self._round = 0
        self._validation: dict[int, Batch] = {}
        self._chunks: Chunks | None = None

    def on_train_start(self, trainer: Trainer, task: Any) -> None:
        self._task, self._sources, self._loaders = task, [], []
        loader = trainer.train_dataloader
        if isinstance(loader, BatchLoader) and isinstance(loader.dataset, TrainingBatches):
            self._sources, self._loaders = [(loader.dataset.windows, 1.0)], [loader]
        self._chunks = Chunks(task.data.val, task.spec, trainer.world_size) if task.has_data else None
        self._switch_training_loader(trainer)  # a run that resumes within an epoch has no epoch's start

    def on_train_epoch_start(self, trainer: Trainer, task: Any) -> None:
        self._switch_training_loader(trainer)

    def on_train_batch_end(self, trainer: Trainer, task: Any, *_: Any) -> None:
        if "encoder" in task.learning:
            self.clear()

    def on_validation_start(self, trainer: Trainer, task: Any) -> None:
        loader = trainer.val_dataloaders
        serves = self.serve and self._chunks is not None and trainer.state.fn == "fit"
        if serves and isinstance(loader, BatchLoader) and loader.cache is None:
            loader.cache = lambda numbers: map(self.validation_batch, numbers)
            self._loaders.append(loader)

    def teardown(self, trainer: Trainer, task: Any, stage: str) -> None:
        for loader in self._loaders:
            loader.cache = None
        self._task, self._chunks, self._sources, self._loaders = None, None, [], []
        self.clear()

    def clear(self) -> None:
        """Drop the features, because the encoder has changed."""
        self._training = None
        self._validation.clear()

    @property
    def can_add_tracks(self) -> bool:
        """Whether the training windows come from the DataModule's tracks."""
        return bool(self._sources) and self._task.has_data

    def add_tracks(self, tracks: Sequence[Track]) -> None:
        """From now on, draw training windows from these tracks too."""
        if not (frames := labelled_frames(tracks)):
            return
        windows, first_tracks = self._sources[0][0], self._task.sampling.tracks or self._task.data.train
        self._sources.append((windows.on(tracks), _LATE_WEIGHT * frames / labelled_frames(first_tracks)))
        self._task.trainer.train_dataloader.dataset.windows = windows.on([*first_tracks, *tracks])
        if self._training is not None:
            self._fill(self._training, *self._sources[-1])

    def latest_windows(self) -> FeatureCache:
        """This process's encoded training windows, as they were at the last step."""
        task, trainer = self._task, self._task.trainer
        if self._sources:
            return self._cache_for(max(trainer.global_step * trainer.accumulate_grad_batches - 1, 0))
        if self._training is None:
            self._training = FeatureCache(task.network, task.sampling.batch_frames, task.seed)
            with evaluating(task.network.encoder):
                self._training.add(some_batches(trainer.train_dataloader, _OWN_LOADER_FRAMES))
        return self._training

    @property
    def validation_chunks(self) -> Chunks | None:
        """The DataModule's validation data, in the order of `validation_batch`. None with no DataModule."""
        return self._chunks

    @torch.no_grad()
    def validation_batch(self, number: int) -> Batch:
        """One of `validation_chunks`, encoded. Its features are kept in 16 bits while there is room."""
        if (batch := self._validation.get(number)) is None:
            assert self._chunks is not None
            batch = self._chunks[number]
            with evaluating(self._task.network.encoder):
                features, present = features_of(self._task.network, batch["signals"])
            batch["signals"] = as_signals(features.half(), present)
            kept = (x.numel() for each in self._validation.values() for x in each["signals"].values())
            if sum(kept) < MOST_VALUES // 2:
                self._validation[number] = batch
        return batch

    def _switch_training_loader(self, trainer: Trainer) -> None:
        if self._sources and self.serve:
            self._loaders[0].cache = self._training_batches if self._encoder_is_frozen(trainer) else None

    def _encoder_is_frozen(self, trainer: Trainer) -> bool:
        return "encoder" not in self._task.schedule.learning(trainer.global_step, trainer.current_epoch)

    def _training_batches(self, numbers: Iterable[int]) -> Iterator[Batch]:
        trainer = self._task.trainer
        for number in numbers:
            yield as_batch(self._cache_for(number).batch(number, trainer.global_rank, trainer.world_size))

    def _plan(self) -> tuple[int, int]:
        """The frames that are cached at a time over all processes, and how many batches are drawn from them.

        A run that is too long for the memory has several rounds, each with new windows.
        """
        task = self._task
        batches = task.schedule.steps * task.trainer.accumulate_grad_batches
        frames = batches * self._sources[0][0].batch_frames / _SHOWINGS
        rounds = math.ceil(frames * task.network.encoder.features / MOST_VALUES)
        return max(round(frames / rounds), _FEWEST_FRAMES), math.ceil(batches / rounds)

    def _cache_for(self, number: int) -> FeatureCache:
        """The encoded windows from which that batch is drawn."""
        wanted_round = number // self._plan()[1]
        if self._training is None or wanted_round != self._round:
            self._round, self._training = wanted_round, None  # the old features go before the new ones come
            first = self._sources[0][0]
            cache = FeatureCache(self._task.network, first.batch_frames, first.seed)
            for windows, size in self._sources:
                self._fill(cache, windows, size)
            self._training = cache
        return self._training

    def _fill(self, cache: FeatureCache, windows: Windows, size: float) -> None:
        rank, processes = self._task.trainer.global_rank, self._task.trainer.world_size
        with evaluating(cache.network.encoder):
            frames = math.ceil(round(self._plan()[0] * size) / processes)
            cache.add(windows.many(frames, self._round * processes + rank))
