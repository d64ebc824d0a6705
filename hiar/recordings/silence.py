"""Rows of zeros, which some loggers write while they sleep or when a sample is lost."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hiar.io.clocks.stamps import blocks
from hiar.io.signal import Signal
from hiar.recordings.gather import Named


def without_zero_rows(sensors: Sequence[Named], signals: dict[str, Signal]) -> dict[str, Signal]:
    """An accelerometer that has gravity never shows exactly 0, 0, 0, so such rows are no samples.

    The table's other motion sensors lose the same rows, where they are zero too.
    """
    for named in sensors:
        signal = signals[named.name]
        if not signal.gravity or np.count_nonzero(signal.values[:, 0]) == len(signal.values):
            continue
        if not (silent := _zero_rows(signal)).any():
            continue
        times, lost = signal.time_s, int(np.count_nonzero(silent))
        named.block.source.warn(
            f"{named.name!r} has {lost} rows of zeros, the first at {times[silent.argmax()]:.6g} s. They are "
            "taken as time in which nothing was recorded."
        )
        for other in sensors:
            signal = signals[other.name]
            if signal.time_s is times and signal.kind != "other":
                signals[other.name] = _without(signal, silent & _zero_rows(signal))
    return signals


def _zero_rows(signal: Signal) -> NDArray[np.bool_]:
    silent = signal.values[:, 0] == 0
    for block in blocks(len(silent)):
        silent[block] &= (signal.values[block, 1] == 0) & (signal.values[block, 2] == 0)
    return np.asarray(silent)


def _without(signal: Signal, silent: NDArray[np.bool_]) -> Signal:
    """The rows become a gap. At either end they become missing values, so the recording keeps its length."""
    if not silent.any():
        return signal
    signal.values[silent] = np.nan
    keep = ~silent
    first, last = int(keep.argmax()), len(keep) - int(keep[::-1].argmax())
    keep[:first] = keep[last:] = True
    return signal if keep.all() else replace(signal, time_s=signal.time_s[keep], values=signal.values[keep])
