"""What the converters share."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from hiar.errors import HiarError
from hiar.io.signal import NO_ACTIVITY, Kind, Label, Signal
from hiar.recordings.recording import Recording

G = 9.80665
DEGREE = math.pi / 180
_KINDS: dict[str, Kind] = {
    "acc": "accelerometer",
    "gravity": "accelerometer",
    "gyro": "gyroscope",
    "mag": "magnetometer",
}


def find(src: Path, pattern: str) -> list[Path]:
    """The files that match `pattern` at any depth, so that `src` may be a folder above the data set."""
    found = sorted(p for p in src.rglob(pattern) if not p.name.startswith("._"))
    if not found:
        raise HiarError(f"{src}: holds no {pattern}. Give the folder that the authors' archive unpacks to.")
    return found


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file, whatever a third party's parser makes of damage to it."""
    try:
        yield
    except HiarError:
        raise
    except Exception as error:
        raise HiarError(
            f"{path}: is missing or not as its authors ship it ({type(error).__name__}: {error}). "
            "Unpack it again from their archive."
        ) from error


def signal(name: str, time_s: ArrayLike, values: ArrayLike, device: str = "", linear: bool = False) -> Signal:
    """A signal from `(sample, channel)` values in SI, sorted by time and without repeated stamps.

    The end of `name` gives the kind, and the rest of it the device unless that is given. An
    accelerometer includes gravity, unless it is `linear` or its name says so.
    """
    times, data = np.asarray(time_s, np.float64), np.asarray(values, np.float32)
    stem, _, suffix = name.rpartition("_")
    kind = _KINDS.get(suffix, "other")
    if data.ndim != 2 or len(data) != len(times) or (kind != "other" and data.shape[1] != 3):
        raise ValueError(f"{name} has values of shape {data.shape}")
    if not np.isfinite(times).all():
        raise ValueError(f"{name} has a sample with no time")
    times, first = np.unique(times, return_index=True)
    rate_hz = 1 / float(np.median(np.diff(times))) if len(times) > 1 else 1.0
    if kind == "other":
        return Signal(name, times, data[first], tuple(f"c{i + 1}" for i in range(data.shape[1])), rate_hz)
    gravity = not (linear or "linear" in name) if kind == "accelerometer" else None
    return Signal(
        name, times, data[first], tuple("xyz"), rate_hz, kind, device=device or stem, gravity=gravity
    )


def cut(
    recording: Recording, name: str, start_s: float, end_s: float, columns: Mapping[str, str] | None = None
) -> Recording:
    """A block as a recording of its own: time 0 is its first sample, and labels are clipped."""
    spans = {
        k: slice(*np.searchsorted(s.time_s, [start_s - 1e-9, end_s - 1e-9]))
        for k, s in recording.signals.items()
    }
    kept = {k: s for k, s in recording.signals.items() if spans[k].stop > spans[k].start}
    zero_s = min((float(s.time_s[spans[k].start]) for k, s in kept.items()), default=0.0)
    signals = {
        k: replace(s, time_s=np.round(s.time_s[spans[k]] - zero_s, 6), values=s.values[spans[k]])
        for k, s in kept.items()
    }
    block = Recording(name, signals, recording.subject, columns={**recording.columns, **(columns or {})})
    last_s = min(block.duration_s, end_s - zero_s)
    labels = (
        replace(x, start_s=max(x.start_s - zero_s, 0.0), end_s=min(x.end_s - zero_s, last_s))
        for x in recording.labels
    )
    return replace(block, labels=tuple(x for x in labels if x.end_s - x.start_s > 1e-3))


def whole(recording: Recording) -> Recording:
    """The recording with time 0 at its first sample, and labels clipped to its signals."""
    return cut(recording, recording.name, -math.inf, math.inf)


def throughout(level: str, name: str, weak: bool = False) -> Label:
    """A label that `whole` clips to all of its recording."""
    return Label(level, name, -math.inf, math.inf, weak)


def clips(recording: Recording, length_s: float) -> Iterator[Recording]:
    """Clips that lie within one label and do not overlap. What is left at a label's end is dropped."""
    starts = [
        label.start_s + i * length_s
        for label in recording.labels
        for i in range(int((label.end_s - label.start_s) / length_s + 1e-6))
    ]
    for number, start_s in enumerate(starts, 1):
        yield cut(recording, f"{recording.name}-{number:03}", start_s, start_s + length_s)


def rest_of(level: str, spans_s: Iterable[tuple[float, float]]) -> list[Label]:
    """Labels of the class `NO_ACTIVITY` for all the time outside some spans, for `whole` to clip."""
    labels, free_s = [], -math.inf
    for start_s, end_s in sorted(spans_s):
        if start_s > free_s:
            labels.append(Label(level, NO_ACTIVITY, free_s, start_s))
        free_s = max(free_s, end_s)
    return [*labels, Label(level, NO_ACTIVITY, free_s, math.inf)]
