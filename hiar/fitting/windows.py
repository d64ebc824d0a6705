"""The network's training batches: random, augmented windows around labels."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from statistics import median

import numpy as np
import torch
from numpy.typing import NDArray

from hiar.data.spec import Spec
from hiar.data.track import Track
from hiar.fitting.augment import (
    NO_AUGMENTATION,
    Augmentation,
    augment_placement,
    source_frames,
    warp_frames,
    warp_signal,
)
from hiar.fitting.batches import Batch, Collator
from hiar.nn.sensors import sensors_of

FEWEST_WINDOWS = 4
_JOINED = 3  # clips, end to end
_LENGTH_RATIO = 3  # the tracks of a batch differ in length by no more than this
_FRAMES_AT_ONCE = 1024
# A change of tempo moves the frames against the labels, so targets are first worked out on a grid this many
# times as fine. Otherwise the edge of an event could be wrong by half a frame.
_TARGET_PARTS = 5
_GOLDEN = (math.sqrt(5) - 1) / 2
_MILD_SHARE = 0.5  # of the cached windows, in which no device is flipped, slipped or absent


class Windows:
    """Batches that depend on the seed and their number alone, so that a resumed run draws the same ones.

    Each level is drawn equally often, and a class in proportion to its time to the power `1 - balance`.
    A batch has windows of one length, so short clips and long recordings take turns. Beside such
    recordings, clips are joined end to end, since there too one action borders on the next.
    """

    def __init__(
        self,
        tracks: Sequence[Track],
        spec: Spec,
        frames: int,
        batch_frames: int,
        balance: float,
        augmentation: Augmentation,
        seed: int,
        *,
        batch_size: int | None = None,
        weak_levels: Collection[str] | None = None,
    ) -> None:
        """`batch_size` fixes the number of windows in a batch. `weak_levels` is as in `Collator`."""
        self.batch_size, self.weak_levels = batch_size, weak_levels
        self.spec, self.frames, self.batch_frames = spec, frames, batch_frames
        self.balance, self.augmentation, self.seed = balance, augmentation, seed
        self._collate = Collator(spec, weak_levels, _TARGET_PARTS if augmentation.tempo else 1)
        self._sensors = sensors_of(spec)
        spans = [
            (track, x, span)
            for track in tracks
            for x in track.labels
            if x.name in spec.classes.get(x.level, ()) and (span := track.span(x)).stop > span.start
        ]
        totals: Counter[tuple[str, str]] = Counter()
        for _, x, span in spans:
            totals[x.level, x.name] += span.stop - span.start
        levels: defaultdict[str, float] = defaultdict(float)
        for (level, _), total in totals.items():
            levels[level] += total ** (1 - balance)
        usual = median([min(track.frames, frames) for track, _, _ in spans] or [1])
        buckets = defaultdict(list)
        for track, x, span in spans:
            weight = (span.stop - span.start) / totals[x.level, x.name] ** balance / levels[x.level]
            buckets[round(math.log(min(track.frames, frames) / usual, _LENGTH_RATIO))].append(
                (track, span, weight)
            )
        self._buckets = list(buckets.values())
        self._lengths = [min(frames, max(track.frames for track, _, _ in b)) for b in self._buckets]
        self._cumulative = [np.cumsum([weight for _, _, weight in b]) for b in self._buckets]
        self._shares = np.array([c[-1] for c in self._cumulative]) / max(len(levels), 1)

    def on(self, tracks: Sequence[Track]) -> "Windows":
        """The same kind of batches from other tracks."""
        settings = self.spec, self.frames, self.batch_frames, self.balance, self.augmentation, self.seed
        return Windows(tracks, *settings, batch_size=self.batch_size, weak_levels=self.weak_levels)

    def batch(self, number: int, rank: int = 0, processes: int = 1) -> Batch:
        """Several processes each get a share of the batch that one would."""
        random = np.random.default_rng([self.seed, number])
        bucket = random.choice(len(self._shares), p=self._shares / self._shares.sum())
        count = max(FEWEST_WINDOWS, processes, round(self.batch_frames / self._lengths[bucket]))
        if self.batch_size:
            count = max(self.batch_size, processes) * (_JOINED if self._joins_clips(bucket) else 1)
        windows = self._drawn(bucket, self._spread(number * count, count), random)[rank::processes]
        seed = int(random.integers(2**62)) + rank
        return self._made(windows, bucket, self.augmentation, seed, count >= _JOINED * processes)

    def many(self, frames: int, number: int = 0) -> Iterator[Batch]:
        """Large batches with about that many frames in all, and windows of every length in their shares.

        Some are changed only mildly, which suits the readouts. Another `number` gives other windows.
        """
        random = np.random.default_rng([self.seed, number, 2])
        mild = replace(self.augmentation, flip=0, missing=0, slip=0)
        for bucket, (share, length) in enumerate(zip(self._shares, self._lengths, strict=True)):
            count = math.ceil(share * frames / length)
            batches = np.array_split(
                self._spread(number * count, count), math.ceil(count * length / _FRAMES_AT_ONCE)
            )
            for i, draws in enumerate(x for x in batches if len(x)):
                is_mild = int((i + 1) * _MILD_SHARE) > int(i * _MILD_SHARE)
                windows, seed = self._drawn(bucket, draws, random), int(random.integers(2**62))
                yield self._made(
                    windows, bucket, mild if is_mild else self.augmentation, seed, len(draws) >= _JOINED
                )

    def _joins_clips(self, bucket: int) -> bool:
        return self._lengths[bucket] * _JOINED <= max(self._lengths)

    def _spread(self, first: int, count: int) -> NDArray[np.floating]:
        """Draws from 0 to 1 by the golden ratio, which visits the labels more evenly than chance would."""
        return ((self.seed % 1000 + first + np.arange(count)) * _GOLDEN) % 1

    def _drawn(
        self, bucket: int, draws: NDArray[np.floating], random: np.random.Generator
    ) -> list[tuple[Track, int]]:
        """For each draw, a track and the start of a window that has a frame of the drawn label."""
        frames, cumulative, windows = self._lengths[bucket], self._cumulative[bucket], []
        for i in np.searchsorted(cumulative, draws * cumulative[-1]):
            track, span, _ = self._buckets[bucket][i]
            start = int(random.integers(span.start, span.stop) - random.integers(frames))
            windows.append((track, max(0, min(start, track.frames - frames))))
        return windows

    def _made(
        self,
        windows: Sequence[tuple[Track, int]],
        bucket: int,
        augmentation: Augmentation,
        seed: int,
        may_join: bool,
    ) -> Batch:
        frames = self._lengths[bucket]
        batch = self._collate(windows, frames)
        if may_join and self._joins_clips(bucket):
            batch, frames = _joined(batch), frames * _JOINED
        if self.augmentation == NO_AUGMENTATION:
            return batch
        signals = batch["signals"]
        with torch.random.fork_rng(devices=[]), torch.autocast("cpu", enabled=False):
            torch.default_generator.manual_seed(seed)
            if (parts := self._collate.parts) > 1:
                times = source_frames(frames, len(next(iter(signals.values()))), augmentation.tempo)
                signals = {name: warp_signal(x, x.shape[2] // frames, *times) for name, x in signals.items()}
                batch["targets"] = {
                    k: warp_frames(y, *times, math.nan, parts) for k, y in batch["targets"].items()
                }
                batch["weak"] = {k: warp_frames(y, *times, False, parts) for k, y in batch["weak"].items()}
            batch["signals"] = augment_placement(signals, self._sensors, augmentation)
        return batch


def labelled_frames(tracks: Sequence[Track]) -> int:
    """About how many of the tracks' frames have a label."""
    frames = 0
    for track in tracks:
        spans = [track.span(x) for x in track.labels]
        frames += min(track.frames, sum(span.stop - span.start for span in spans))
    return frames


def _joined(batch: Batch) -> Batch:
    def join(tensors: dict[str, torch.Tensor], time: int) -> dict[str, torch.Tensor]:
        return {k: torch.cat(x[: len(x) - len(x) % _JOINED].chunk(_JOINED), time) for k, x in tensors.items()}

    return Batch(
        signals=join(batch["signals"], 2), targets=join(batch["targets"], 1), weak=join(batch["weak"], 1)
    )
