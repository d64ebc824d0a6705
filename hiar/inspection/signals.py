"""The facts of one signal, and what looks wrong with it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hiar.data.resample import gap_s
from hiar.io.clocks.stamps import blocks, jumps
from hiar.io.signal import SI_UNITS, Signal
from hiar.io.units import G

_WINDOW_S = 5.0
# An accelerometer's standard deviation in m/s², and for how long it must stay below that to look unworn. The
# first is a sensor on a table; the second allows for a noisy one, and so must outlast a person at rest.
_UNWORN = ((0.025, 60.0), (0.013 * G, 1800.0))
_FLAT_S = 10.0


@dataclass(frozen=True)
class Facts:
    """What `inspect` keeps of a signal.

    Attributes:
        duration_s: From the first sample to the last.
        missing: The share of values that are missing.
        down: The mean of an accelerometer that has gravity.
    """

    name: str
    kind: str
    unit: str
    rate_hz: float
    samples: int
    duration_s: float
    first: tuple[float | None, ...]
    channels: int
    gravity: bool | None
    start_s: float
    gaps: int
    gaps_s: float
    missing: float
    down: tuple[float, ...] | None


def describe(signal: Signal) -> tuple[Facts, list[str]]:
    times, values = signal.time_s, signal.values
    after = jumps(times, gap_s(signal.rate_hz), np.inf)
    lengths = times[after] - times[after - 1]
    missing = sum(np.count_nonzero(np.isnan(values[block])) for block in blocks(len(values))) / values.size
    some = values[:: len(values) // 500_000 + 1]
    some = some[np.isfinite(some).all(1)]
    rate_hz, samples, duration_s = signal.rate_hz, len(times), float(times[-1] - times[0])
    first = [float(str(x)) for x in values[0]]
    if audio := signal.audio:
        rate_hz, samples, first = audio.rate_hz, audio.samples, list(audio.first)
        duration_s = (samples - 1) / rate_hz
    facts = Facts(
        signal.name, signal.kind, "full scale" if audio else signal.unit, rate_hz, samples, duration_s,
        tuple(x if np.isfinite(x) else None for x in first), len(first), signal.gravity, float(times[0]),
        len(after), float(lengths.sum()), missing,
        tuple(some.mean(0, dtype=np.float64).tolist()) if signal.gravity and len(some) else None,
    )  # fmt: skip
    notes = []
    if len(after):
        at = times[after[lengths.argmax()] - 1]
        count = "a gap of" if len(after) == 1 else f"{len(after)} gaps; the longest is"
        notes.append(f"has {count} {clock_text(lengths.max())} at {at:.1f} s. Gaps are masked, not filled.")
    if missing:
        notes.append(
            f"has missing values ({100 * missing:.2g} %)." if missing < 1 else "has only missing values."
        )
    if audio and audio.clipped > 1e-3:
        notes.append(f"shows clipping: {100 * audio.clipped:.2g} % of its samples are at full scale.")
    if len(some) >= 20:
        notes += _flat(signal, some) + (_clipping(signal, some) if signal.kind != "other" else [])
    return facts, notes


def clock_text(seconds: float) -> str:
    unit, size = next(x for x in (("days", 86400), ("h", 3600), ("min", 60), ("s", 0)) if seconds >= 2 * x[1])
    return f"{seconds / (size or 1):.1f} {unit}"


def _clipping(signal: Signal, some: NDArray[np.float32]) -> list[str]:
    """A range's end shows as an extreme value that is far commoner than those next to it."""
    moving = some[1:][(some[1:] != some[:-1]).any(1)]
    found = []
    for axis, column in zip(signal.channels, moving.T, strict=True):
        distinct, counts = np.unique(column, return_counts=True)
        for end, beside in ((0, slice(1, 4)), (-1, slice(-4, -1))) if len(distinct) > 30 else ():
            if counts[end] >= max(8, len(column) / 1000, 4 * counts[beside].max()):
                found.append((counts[end] / len(column), axis, distinct[end]))
    if not found:
        return []
    share, axis, value = max(found)
    return [
        f"shows clipping: {100 * share:.2g} % of {axis} is at {value:.4g} {SI_UNITS[signal.kind]}. "
        "Record with a wider range."
    ]


def _flat(signal: Signal, some: NDArray[np.float32]) -> list[str]:
    steady = [name for name, spread in zip(signal.channels, np.ptp(some, axis=0), strict=True) if not spread]
    if len(steady) == len(signal.channels):
        return ["is flat: its values never change. The sensor may be off or broken."]
    if signal.kind == "other":
        return []
    notes = [f"is flat in {' and '.join(steady)}, which may be broken."] if steady else []
    width = max(round(_WINDOW_S * signal.rate_hz), 4)
    windows = signal.values[: len(signal.values) // width * width].reshape(-1, width, len(signal.channels))
    if not len(windows):
        return notes
    parts = (windows[first : first + 512].transpose(0, 2, 1).copy() for first in range(0, len(windows), 512))
    spread = np.concatenate([(part - part[:, :, :1]).std(2).max(1) for part in parts])
    window_s = width / signal.rate_hz
    for limit, shortest_s in ((0.0, _FLAT_S), *(_UNWORN if signal.kind == "accelerometer" else ())):
        edges = np.flatnonzero(np.diff(np.r_[False, spread <= limit, False])).reshape(-1, 2)
        start, stop = max(edges.tolist(), key=lambda run: run[1] - run[0], default=(0, 0))
        throughout = stop - start == len(windows) >= 4 and shortest_s <= 60
        if throughout or (stop - start) * window_s >= shortest_s:
            state = "lies still, as if unworn," if limit else "is flat, as if off or asleep,"
            length = clock_text((stop - start) * window_s)
            return [*notes, f"{state} for {length} from {signal.time_s[start * width]:.0f} s."]
    return notes
