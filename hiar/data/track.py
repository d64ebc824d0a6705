"""Stretches of recordings on a model's grid of frames, and their targets."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hiar.data.resample import resample
from hiar.data.spec import Spec
from hiar.io.signal import Label
from hiar.recordings.recording import Recording

Signals = dict[str, NDArray[np.float32]]
UNKNOWN = -1


@dataclass(frozen=True)
class Track:
    """Frames `first` to `first + frames` of a recording, resampled for a model.

    Attributes:
        labels: On the recording's clock.
        layout: Name, channels and samples in a frame, for each sensor.
        rows: `(frame, width)`, every sensor's samples side by side; or a file of such rows, and the
            index of the first. The file is mapped only while it is read, so it holds no memory.
    """

    recording: str
    subject: str
    first: int
    frames: int
    hop_s: float
    labels: tuple[Label, ...]
    layout: tuple[tuple[str, int, int], ...]
    rows: NDArray[np.float32] | tuple[Path, int]

    @property
    def width(self) -> int:
        return sum(channels * samples for _, channels, samples in self.layout)

    def read_rows(self, start: int, stop: int) -> NDArray[np.float32]:
        """Rows `start` to `stop`, counted from the track's first; NaN beyond its ends."""
        out = np.full((stop - start, self.width), np.nan, np.float32)
        low, high = max(start, 0), min(stop, self.frames)
        if high > low:
            if isinstance(self.rows, tuple):
                path, row = self.rows
                shape = (high - low, self.width)
                out[low - start : high - start] = np.memmap(
                    path, "f4", "r", (row + low) * self.width * 4, shape
                )
            else:
                out[low - start : high - start] = self.rows[low:high]
        return out

    def signals(self, start: int = 0, stop: int | None = None) -> Signals:
        """Sensor name to `(channel, time)` in SI, NaN where missing."""
        return unpack(self.read_rows(start, self.frames if stop is None else stop), self.layout)

    def cut(self, start: int, stop: int) -> "Track":
        """Frames `start` to `stop` of this track. Nothing outside them can be read from the result."""
        start, stop = max(start, 0), min(stop, self.frames)
        rows = (self.rows[0], self.rows[1] + start) if isinstance(self.rows, tuple) else self.rows[start:stop]
        low_s, high_s = (self.first + start) * self.hop_s, (self.first + stop) * self.hop_s
        labels = tuple(x for x in self.labels if x.end_s > low_s and x.start_s < high_s)
        return replace(self, first=self.first + start, frames=max(stop - start, 0), labels=labels, rows=rows)

    def span(self, label: Label) -> slice:
        """The frames whose centre a label covers. A label too short for any gets the frame that it is in."""
        start, stop = (math.ceil(t / self.hop_s - 0.5) for t in (label.start_s, label.end_s))
        if stop <= start:
            start = int((label.start_s + label.end_s) / 2 / self.hop_s)
            stop = start + 1
        return slice(*(min(max(i - self.first, 0), self.frames) for i in (start, stop)))

    def composite(self, classes: Sequence[str]) -> NDArray[np.int64]:
        """`(frame,)` class indices: `UNKNOWN` where unlabelled, `len(classes)` for any other class."""
        index = {name: i for i, name in enumerate(classes)}
        out = np.full(self.frames, UNKNOWN)
        for label in self.labels:
            if label.level == "composite" and not label.weak:
                out[self.span(label)] = index.get(label.name, len(classes))
        return out

    def atomic(self, classes: Sequence[str]) -> NDArray[np.float32]:
        """`(frame, class)` of 0 and 1, with NaN where unknown.

        Where any atomic label is, the classes that no label names are 0. A weak label leaves its own
        class unknown. A frame that has only classes outside `classes` is all 0.
        """
        index = {name: i for i, name in enumerate(classes)}
        out = np.full((self.frames, len(classes)), np.nan, np.float32)
        labels = [x for x in self.labels if x.level == "atomic"]
        for label in labels:
            out[self.span(label)] = 0
        for label in sorted(labels, key=lambda x: not x.weak):
            if label.name in index:
                out[self.span(label), index[label.name]] = np.nan if label.weak else 1
        return out

    def weak(self, level: str, classes: Sequence[str]) -> NDArray[np.bool_]:
        """`(frame, class)`: the spans of a level's weak labels."""
        out = np.zeros((self.frames, len(classes)), bool)
        for label in self.labels:
            if label.level == level and label.weak and label.name in classes:
                out[self.span(label), classes.index(label.name)] = True
        return out


def layout_of(spec: Spec) -> tuple[tuple[str, int, int], ...]:
    return tuple((s.name, s.channels, spec.frame_samples(s)) for s in spec.sensors)


def unpack(rows: NDArray[np.float32], layout: Sequence[tuple[str, int, int]]) -> Signals:
    """`(..., frame, width)` to sensor name to `(..., channel, time)`."""
    out, offset = {}, 0
    for name, channels, samples in layout:
        block = rows[..., offset : offset + channels * samples].reshape(*rows.shape[:-1], channels, samples)
        out[name] = np.swapaxes(block, -3, -2).reshape(*rows.shape[:-2], channels, -1)
        offset += channels * samples
    return out


def frame_signals(recording: Recording, spec: Spec, start: int, stop: int) -> Signals:
    """A model's input for frames `start` to `stop`: sensor name to `(channel, time)`, NaN if absent."""
    out = {}
    for sensor in spec.sensors:
        samples = spec.frame_samples(sensor)
        signal = recording.signals.get(sensor.name)
        if signal is None or not len(signal.time_s):
            out[sensor.name] = np.full((sensor.channels, (stop - start) * samples), np.nan, np.float32)
        else:
            first, count = start * samples, (stop - start) * samples
            out[sensor.name] = resample(signal, sensor.rate_hz, first, count, sensor.envelope)
    return out


def stretches(recording: Recording, spec: Spec, gap_s: float) -> list[tuple[int, int]]:
    """Ranges of frames that hold the samples of the model's sensors, split at gaps longer than `gap_s`."""
    spans = []
    for sensor in spec.sensors:
        signal = recording.signals.get(sensor.name)
        if signal is None or not len(times := signal.time_s):
            continue
        step = 1 << 20  # in blocks, so that a week of stamps needs no second copy
        blocks = range(0, len(times), step)
        breaks = np.concatenate(
            [i + np.flatnonzero(np.diff(times[i : i + step + 1]) > gap_s) for i in blocks]
        )
        spans += list(zip(times[np.r_[0, breaks + 1]], times[np.r_[breaks, -1]], strict=True))
    merged: list[list[float]] = []
    for start_s, end_s in sorted(spans):
        if merged and start_s - merged[-1][1] <= gap_s:
            merged[-1][1] = max(merged[-1][1], end_s)
        else:
            merged.append([start_s, end_s])
    return [(int(a / spec.hop_s), int(b / spec.hop_s) + 1) for a, b in merged]
