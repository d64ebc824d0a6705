"""What a batch is, and how windows of tracks become one."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NotRequired, TypedDict

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from hiar.data.spec import Spec
from hiar.data.track import UNKNOWN, Track, unpack
from hiar.inference.scores import Cut, batched_cuts

_CHUNK_FRAMES = 2048
_NOT_KNOWN, _WEAK = 2, 4  # bits of a target's code, whose lowest bit is the target


class Batch(TypedDict):
    """Windows of recordings.

    Attributes:
        signals: Sensor name to `(batch, channel, time)`; NaN where missing.
        targets: Level to `(batch, frame, class)` of 0 and 1; NaN where unknown.
        weak: Level to `(batch, frame, class)`: the class occurs somewhere in these frames. A level with
            no weak labels may be left out.
    """

    signals: dict[str, Tensor]
    targets: dict[str, Tensor]
    weak: NotRequired[dict[str, Tensor]]


def targets_of(track: Track, level: str, classes: Sequence[str]) -> np.ndarray:
    """`(frame, class)` targets of either level, in the form of `Track.atomic`."""
    if level == "atomic":
        return track.atomic(classes)
    index = track.composite(classes)[:, None]
    return np.where(index == UNKNOWN, np.nan, index == np.arange(len(classes))).astype(np.float32)


class Collator:
    """Makes batches of windows. A track's targets are worked out once, and kept in a byte each."""

    def __init__(self, spec: Spec, weak_levels: Collection[str] | None = None, parts: int = 1) -> None:
        """`weak_levels` are those that a batch's `weak` has. By default it has all.

        With several `parts`, a frame has that many targets, one for each equal part of it.
        """
        self.spec, self.parts = spec, parts
        self.weak_levels = spec.classes if weak_levels is None else weak_levels
        self._codes: dict[int, tuple[Track, dict[str, np.ndarray]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        """In a worker process the tracks have other ids."""
        return {**vars(self), "_codes": {}}

    def __call__(
        self, windows: Sequence[tuple[Track, int]], frames: int, scored: Sequence[slice] | None = None
    ) -> Batch:
        """`frames` frames from each track and start. With `scored`, only that part of each has targets."""
        rows = np.stack([track.read_rows(start, start + frames) for track, start in windows])
        signals = {name: torch.from_numpy(x) for name, x in unpack(rows, windows[0][0].layout).items()}
        batch = Batch(signals=signals, targets={}, weak={})
        for level, classes in self.spec.classes.items():
            codes: np.ndarray = np.full(
                (len(windows), frames, self.parts, len(classes)), _NOT_KNOWN, np.uint8
            )
            for i, (track, start) in enumerate(windows):
                part = scored[i] if scored else slice(0, frames)
                low, high = max(start + part.start, 0), min(start + part.stop, track.frames)
                if high > low:
                    codes[i, low - start : high - start] = self._codes_of(track)[level][low:high]
            codes = codes.reshape(len(windows), frames * self.parts, len(classes))
            targets = np.where(codes & _NOT_KNOWN, np.float32("nan"), (codes & 1).astype(np.float32))
            batch["targets"][level] = torch.from_numpy(targets)
            if level in self.weak_levels:
                batch["weak"][level] = torch.from_numpy(codes >= _WEAK)
        return batch

    def _codes_of(self, track: Track) -> dict[str, np.ndarray]:
        if id(track) not in self._codes:
            codes, parted = {}, _in_parts(track, self.parts)
            for level, classes in self.spec.classes.items():
                targets = np.nan_to_num(targets_of(parted, level, classes), nan=_NOT_KNOWN).astype(np.uint8)
                targets |= parted.weak(level, classes) * np.uint8(_WEAK)
                codes[level] = targets.reshape(track.frames, self.parts, len(classes))
            self._codes[id(track)] = track, codes  # holding the track keeps its id from being used again
        return self._codes[id(track)][1]


def _in_parts(track: Track, parts: int) -> Track:
    """The track's labels on a grid that is `parts` times as fine. Each is made to last at least a frame."""
    if parts == 1:
        return track
    labels = []
    for label in track.labels:
        lacking_s = max(track.hop_s - (label.end_s - label.start_s), 0)
        labels.append(
            replace(label, start_s=label.start_s - lacking_s / 2, end_s=label.end_s + lacking_s / 2)
        )
    first, frames = track.first * parts, track.frames * parts
    return replace(track, first=first, frames=frames, hop_s=track.hop_s / parts, labels=tuple(labels))


class Chunks(Dataset[Batch]):
    """Every frame of some tracks, once: long tracks in chunks with their context, short ones together."""

    def __init__(self, tracks: Sequence[Track], spec: Spec, multiple_of: int = 1) -> None:
        """Processes need equal numbers of batches, so ones with no targets fill up to a `multiple_of`."""
        self._tracks, self._collate = tracks, Collator(spec, weak_levels=())
        frames = max(1, _CHUNK_FRAMES // spec.align_frames) * spec.align_frames
        self._batches = batched_cuts(spec, tracks, frames)
        self._batches += [[(0, Cut(start=0, stop=0, low=0, high=1))]] * (-len(self._batches) % multiple_of)

    def __len__(self) -> int:
        return len(self._batches)

    def __getitem__(self, number: int) -> Batch:
        cuts = self._batches[number]
        windows = [(self._tracks[index], cut.low) for index, cut in cuts]
        return self._collate(
            windows, max(cut.high - cut.low for _, cut in cuts), [cut.kept for _, cut in cuts]
        )

    def by_track(self, outputs: Mapping[int, Mapping[str, Tensor]]) -> list[dict[str, Tensor]]:
        """Join the `(batch, frame, ...)` outputs of the numbered batches to `(frame, ...)` for each track."""
        pieces: list[dict[str, dict[int, Tensor]]] = [{} for _ in self._tracks]
        for number, cuts in enumerate(self._batches):
            for name, values in outputs[number].items():
                for row, (index, cut) in zip(values, cuts, strict=True):
                    if cut.stop > cut.start:
                        pieces[index].setdefault(name, {})[cut.start] = row[cut.kept]
        return [{name: torch.cat([x[i] for i in sorted(x)]) for name, x in each.items()} for each in pieces]


def some_batches(batches: Iterable[Batch], frames: int) -> Iterator[Batch]:
    """The first batches, until they hold that many frames."""
    for batch in batches:
        yield batch
        frames -= next(iter(batch["targets"].values())).shape[:2].numel()
        if frames <= 0:
            return
