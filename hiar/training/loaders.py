"""The DataModule's loaders. Under DDP each gives its process a share of the data by itself."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from hiar.data.spec import Spec
from hiar.data.track import Track
from hiar.fitting.augment import NO_AUGMENTATION, Augmentation
from hiar.fitting.batches import Batch, Chunks, Collator
from hiar.fitting.windows import Windows


@dataclass(frozen=True)
class Sampling:
    """How training windows are drawn. A LightningModule may state its wishes in an attribute `sampling`.

    Attributes:
        window_frames: The length of a window. Recordings that are shorter give shorter windows.
        batch_frames: About how many frames a batch holds, over all processes.
        balance: How much more often rare classes are drawn: 0 not at all, and 1 as often as the others.
        epoch_batches: How many batches make an epoch. By default, one pass over the labelled time.
        seed: By default, torch's.
        tracks: The training tracks with more labels, such as guessed ones. By default, as they are.
    """

    window_frames: int = 64
    batch_frames: int = 640
    balance: float = 0.0
    augmentation: Augmentation = NO_AUGMENTATION
    epoch_batches: int | None = None
    seed: int | None = None
    tracks: Sequence[Track] = ()


@dataclass
class TrainingBatches(Dataset[Batch]):
    """One process's share of each training batch, by the batch's number in the whole run."""

    windows: Windows
    epoch_batches: int
    rank: int
    processes: int

    def __len__(self) -> int:
        return self.epoch_batches

    def __getitem__(self, number: int) -> Batch:
        return self.windows.batch(number, self.rank, self.processes)


class _BatchNumbers(DistributedSampler[int]):
    """The numbers of an epoch's batches. Lightning leaves a `DistributedSampler` in its place."""

    def __init__(self, batches: TrainingBatches) -> None:
        super().__init__(batches, batches.processes, batches.rank, shuffle=False)
        self.num_samples = len(batches)  # every process takes part in every batch

    def __iter__(self) -> Iterator[int]:
        first = self.epoch * self.num_samples
        self.epoch += 1  # for a loop that never calls `set_epoch`
        yield from range(first, first + self.num_samples)


class BatchLoader(DataLoader[Batch]):
    """A DataLoader whose data set gives whole batches.

    Attributes:
        cache: Where a callback has set this, it turns the sampler's numbers into batches, and neither the
            data set nor the workers are used.
    """

    cache: Callable[[Iterable[int]], Iterable[Batch]] | None = None

    def __iter__(self) -> Iterator[Batch]:  # type: ignore[override]
        # As a generator, this chooses at the first batch. Lightning calls `iter` before the epoch's hooks.
        yield from super().__iter__() if self.cache is None else self.cache(self.sampler)


def training_loader(batches: TrainingBatches, **options: Any) -> BatchLoader:
    """`options` are the DataLoader's own, such as `num_workers`."""
    return _loader(batches, _BatchNumbers(batches), options)


def scoring_loader(
    tracks: Sequence[Track], spec: Spec, rank: int, processes: int, **options: Any
) -> BatchLoader:
    """Every frame of the tracks has its target in exactly one batch of one process."""
    chunks = Chunks(tracks, spec, multiple_of=processes)
    return _loader(chunks, DistributedSampler(chunks, processes, rank, shuffle=False), options)


class WholeTracks(Dataset[Batch]):
    """A batch for each track, so that a model's output lines up with the track's frames."""

    def __init__(self, tracks: Sequence[Track], spec: Spec) -> None:
        self._tracks, self._collate = tracks, Collator(spec)

    def __len__(self) -> int:
        return len(self._tracks)

    def __getitem__(self, index: int) -> Batch:
        return self._collate([(self._tracks[index], 0)], self._tracks[index].frames)


def prediction_loader(tracks: Sequence[Track], spec: Spec, **options: Any) -> DataLoader[Batch]:
    """Under DDP, Lightning deals these batches out to the processes."""
    return DataLoader(WholeTracks(tracks, spec), batch_size=1, collate_fn=_only_item, **options)


def _loader(batches: Dataset[Batch], sampler: DistributedSampler[int], options: Any) -> BatchLoader:
    # A generator of its own keeps the loader from drawing on the random numbers that training uses.
    return BatchLoader(
        batches, batch_size=None, sampler=sampler, collate_fn=_as_is, generator=torch.Generator(), **options
    )


def _as_is(batch: Any) -> Any:
    return batch


def _only_item(batches: list[Batch]) -> Batch:
    return batches[0]
