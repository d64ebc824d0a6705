"""Features on the grid of frames, and the windows cut from them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiar.data.track import Signals, Track, unpack

Array = NDArray[Any]
# A position is `track * TRACK_STRIDE + frame`, so that no window reaches from one track into the next.
TRACK_STRIDE = 1 << 32
LARGEST = 1e15  # larger values count as missing: their squares would not fit in float32
BRIDGED_FRAMES = 4  # a frame with no data is classified by its window if some data is this near
_BATCH_FRAMES = 512
_BATCH_VALUES = 1 << 22  # 16 MB of float32


@dataclass(frozen=True)
class FrameFeatures:
    """`values` is `(row, step, feature)`, with a row for each frame that has data; `positions` ascend."""

    values: Array
    positions: Array

    def find(self, positions: Array) -> tuple[Array, Array]:
        """Each position's row in `values`, and whether the position has a row at all."""
        rows = np.searchsorted(self.positions, positions).clip(max=len(self.positions) - 1)
        return rows, self.positions[rows] == positions

    def windows(self, centres: Array, offsets: Array) -> Array:
        """`(window, time, feature)`: the steps of the frames at `offsets` from each centre, or NaN."""
        rows, found = self.find(centres[:, None] + offsets)
        values = self.values[rows]
        values[~found] = np.nan
        return values.reshape(len(centres), len(offsets) * values.shape[2], values.shape[3])

    def batch_size(self, offsets: Array) -> int:
        """How many windows fit in a few megabytes."""
        return int(np.clip(_BATCH_VALUES // (len(offsets) * self.values[0].size), 1, _BATCH_FRAMES))

    def batches(self, centres: Array, offsets: Array) -> Iterator[Array]:
        size = self.batch_size(offsets)
        for start in range(0, len(centres), size):
            yield self.windows(centres[start : start + size], offsets)

    def with_vectors(self, vectors: Array) -> "FrameFeatures":
        """The same frames, with `(row, feature)` values in the place of their own."""
        return replace(self, values=vectors[:, None].astype(np.float32))


def offsets(frames: int) -> Array:
    """The offsets of a centred window of that many frames, or of one more if the number is even."""
    return np.arange(-(frames // 2), frames // 2 + 1)


def concatenated_batches(tracks: Sequence[Track], reach: int) -> Iterator[tuple[Signals, Array, Array]]:
    """Concatenate pieces of the tracks into batches. Each piece has `reach` more frames on either side.

    A batch is its signals, the indices of its frames that have data, and those frames' positions. Thousands
    of clips then cost a few array operations, and a long recording a bounded amount of memory.
    """
    blocks, frames, positions, length = [], [], [], 0
    for number, track in enumerate(tracks):
        for start in range(0, track.frames, _BATCH_FRAMES):
            size = min(_BATCH_FRAMES, track.frames - start)
            rows = track.read_rows(start - reach, start + size + reach)
            rows[np.abs(rows) > LARGEST] = np.nan
            present = np.flatnonzero(~np.isnan(rows[reach : reach + size]).all(1))
            if len(present):
                blocks.append(rows)
                frames.append(length + reach + present)
                positions.append(number * TRACK_STRIDE + start + present)
                length += len(rows)
            if length >= _BATCH_FRAMES:
                yield unpack(np.vstack(blocks), track.layout), np.hstack(frames), np.hstack(positions)
                blocks, frames, positions, length = [], [], [], 0
    if blocks:
        yield unpack(np.vstack(blocks), tracks[0].layout), np.hstack(frames), np.hstack(positions)


def cell_starts(frame_samples: int, steps: int, width: int) -> Array:
    """Where each of a frame's cells begins, in samples from the frame's start."""
    return np.floor((np.arange(steps) + 0.5) * frame_samples / steps - width / 2).astype(int)


def cells(signal: Array, at: Array, frame_samples: int, steps: int, width: int, least: float = 0.5) -> Array:
    """Cut `(channel, time)` into `(frame, step, channel, width)`, centred on even steps through each frame.

    A cell that has the share `least` of its samples is filled up with their mean. Any other is NaN.
    """
    starts = cell_starts(frame_samples, steps, width)
    view = np.lib.stride_tricks.sliding_window_view(signal, width, axis=1).transpose(1, 0, 2)
    out = view[at[:, None] * frame_samples + starts]
    holed = np.isnan(out.sum(-1))
    part = out[holed]
    missing = np.isnan(part)
    mean = np.where(missing.mean(-1) <= 1 - least, nanmean(part, -1), np.nan)
    out[holed] = np.where(missing | np.isnan(mean)[:, None], mean[:, None], part)
    return out


def nanmean(x: Array, axis: int) -> Array:
    """`np.nanmean`, without its warning where all values are missing."""
    present = ~np.isnan(x)
    with np.errstate(invalid="ignore"):
        return np.where(present, x, 0).sum(axis) / present.sum(axis, dtype=x.dtype)


def pack_left(windows: Array) -> tuple[Array, Array]:
    """The windows with their missing steps moved to the end, and how many steps of each have data."""
    absent = np.isnan(windows).all(-1)
    order = np.argsort(absent, axis=1, kind="stable")
    return windows[np.arange(len(windows))[:, None], order], (~absent).sum(1)


def evenly_spaced(items: Array, count: int) -> Array:
    """At most `count` items, evenly spaced."""
    if len(items) <= count:
        return items
    return items[((np.arange(count) + 0.5) * len(items) / count).astype(int)]
