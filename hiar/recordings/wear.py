"""When a recording's sensors were not worn."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from hiar.errors import HiarError
from hiar.io.signal import Signal
from hiar.io.units import G

NOT_WORN_AFTER_S = 3600.0  # a sleeper seldom lies still for this long
_SHORTEST_S = 60.0
_STILL_M_S2 = 0.013 * G  # an accelerometer on a table has a lower standard deviation than this on each axis
_WINDOW_S = 10.0
_BLOCK_SAMPLES = 1 << 18


def not_worn(signals: Iterable[Signal], after_s: float = NOT_WORN_AFTER_S) -> NDArray[np.float64] | None:
    """`(span, 2)` starts and ends, in seconds, of where no accelerometer moves for `after_s` or longer.

    A gap in the samples does not end a span, and does not count towards `after_s`. Without an accelerometer
    nothing can be said, and the result is None.
    """
    if not after_s >= _SHORTEST_S:
        raise HiarError(
            f"The sensors cannot count as not worn after {after_s:g} s, since wearers often keep still for "
            f"that long. Give {_SHORTEST_S:g} seconds or more, or inf for never."
        )
    found = [x for signal in signals if signal.kind == "accelerometer" for x in _windows(signal)]
    if not found:
        return None
    indices, moving = map(np.concatenate, zip(*found, strict=True))
    windows = np.unique(indices)
    still = ~np.isin(windows, indices[moving])
    firsts, stops = np.flatnonzero(np.diff(still, prepend=False, append=False)).reshape(-1, 2).T
    long = (stops - firsts) * _WINDOW_S >= after_s
    return np.c_[windows[firsts[long]], windows[stops[long] - 1] + 1] * _WINDOW_S


def _windows(signal: Signal) -> Iterator[tuple[NDArray[np.int64], NDArray[np.bool_]]]:
    """A block at a time: the indices of the windows that have two samples or more, and which of them move."""
    for start in range(0, len(signal.time_s), _BLOCK_SAMPLES):
        block = slice(start, start + _BLOCK_SAMPLES)
        values = np.ascontiguousarray(signal.values[block].T, np.float64)
        indices = (signal.time_s[block] / _WINDOW_S).astype(np.int64)
        if not (whole := np.isfinite(values).all(0)).all():
            values, indices = values[:, whole], indices[whole]
        firsts = np.flatnonzero(np.diff(indices, prepend=indices[:1] - 1))
        counts = np.diff(firsts, append=len(indices))
        if (usable := counts > 1).any():
            means, squares = (np.add.reduceat(x, firsts, 1) / counts for x in (values, values**2))
            yield indices[firsts][usable], (squares - means**2).max(0)[usable] >= _STILL_M_S2**2
