"""The batches that every model is scored on."""

from collections.abc import Sequence
from typing import Any, TypedDict

import numpy as np
import torch
from lightning import Trainer
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from hiar.data.spec import Spec
from hiar.data.track import UNKNOWN, Track, unpack

_CHUNK_FRAMES = 2048
_NOT_KNOWN, _WEAK = 2, 4  # bits of a target's code, whose lowest bit is the target


class Batch(TypedDict):
    """Windows of recordings.

    Attributes:
        signals: Sensor name to `(batch, channel, time)`; NaN where missing.
        targets: Level to `(batch, frame, class)` of 0 and 1; NaN where unknown.
        weak: Level to `(batch, frame, class)`: the class occurs somewhere in these frames.
    """

    signals: dict[str, Tensor]
    targets: dict[str, Tensor]
    weak: dict[str, Tensor]


def targets_of(track: Track, level: str, classes: Sequence[str]) -> np.ndarray:
    """`(frame, class)` targets of either level, in the form of `Track.atomic`."""
    if level == "atomic":
        return track.atomic(classes)
    index = track.composite(classes)[:, None]
    return np.where(index == UNKNOWN, np.nan, index == np.arange(len(classes))).astype(np.float32)


class Collator:
    """Makes batches of windows. A track's targets are worked out once, and kept in a byte each."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self._codes: dict[int, tuple[Track, dict[str, np.ndarray]]] = {}

    def __call__(self, windows: Sequence[tuple[Track, int]], frames: int, margin: int = 0) -> Batch:
        """`frames` frames from each track and start, with no targets in the `margin` at either end."""
        rows = np.stack([track.read_rows(start, start + frames) for track, start in windows])
        signals = {name: torch.from_numpy(x) for name, x in unpack(rows, windows[0][0].layout).items()}
        batch = Batch(signals=signals, targets={}, weak={})
        for level, classes in self.spec.classes.items():
            codes = np.full((len(windows), frames, len(classes)), _NOT_KNOWN, np.uint8)
            for i, (track, start) in enumerate(windows):
                low, high = max(start + margin, 0), min(start + frames - margin, track.frames)
                if high > low:
                    codes[i, low - start : high - start] = self._codes_of(track)[level][low:high]
            targets = np.where(codes & _NOT_KNOWN, np.float32("nan"), (codes & 1).astype(np.float32))
            batch["targets"][level], batch["weak"][level] = (
                torch.from_numpy(targets),
                torch.from_numpy(codes >= _WEAK),
            )
        return batch

    def _codes_of(self, track: Track) -> dict[str, np.ndarray]:
        if id(track) not in self._codes:
            codes = {}
            for level, classes in self.spec.classes.items():
                targets = np.nan_to_num(targets_of(track, level, classes), nan=_NOT_KNOWN).astype(np.uint8)
                codes[level] = targets | track.weak(level, classes) * np.uint8(_WEAK)
            self._codes[id(track)] = track, codes  # holding the track keeps its id from being used again
        return self._codes[id(track)][1]


class Chunks(Dataset[Batch]):
    """Every frame of some tracks, once: long tracks in chunks with their context, short ones together."""

    def __init__(self, tracks: Sequence[Track], spec: Spec) -> None:
        self._collate = Collator(spec)
        self.items: list[tuple[list[tuple[Track, int]], int, int]] = []
        size = max(1, _CHUNK_FRAMES // spec.align_frames) * spec.align_frames
        margin = spec.context_frames
        short: list[tuple[Track, int]] = []
        for track in sorted(tracks, key=lambda t: t.frames):
            if track.frames > size:
                starts = range(0, track.frames, size)
                self.items += [([(track, start - margin)], size + 2 * margin, margin) for start in starts]
            elif short and track.frames * (len(short) + 1) <= size:
                short.append((track, 0))
                self.items[-1] = (short, track.frames, 0)
            else:
                short = [(track, 0)]
                self.items.append((short, track.frames, 0))

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: int) -> Batch:
        windows, frames, margin = self.items[index]
        return self._collate(windows, frames, margin)


def _as_is(batch: Any) -> Any:
    return batch


def loader(batches: Any, order: Sequence[int] | None = None) -> DataLoader:
    """Load ready-made batches."""
    # A generator of its own keeps the loader from drawing on the random numbers that training uses.
    return DataLoader(batches, batch_size=None, sampler=order, collate_fn=_as_is, generator=torch.Generator())


def scoring_loader(tracks: Sequence[Track], spec: Spec, trainer: Trainer) -> DataLoader:
    """Each process gets a share of the frames, and none is repeated."""
    chunks = Chunks(tracks, spec)
    # Processes need equal numbers of batches, so some get one from beyond a track's end, with no targets.
    for _ in range(-len(chunks) % trainer.world_size):
        chunks.items.append(([(tracks[0], tracks[0].frames)], 1, 0))
    return loader(chunks, range(trainer.global_rank, len(chunks), trainer.world_size))
