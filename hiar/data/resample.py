"""Resampling a signal with uneven stamps and gaps onto a regular grid.

`hiar.exporting.resampling` does the same in torch, inside an export, with the constants and the filter here.
"""

import math
from functools import lru_cache
from typing import Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from hiar.data.spec import Spec

HALF_WIDTH = 6  # of the anti-alias filter, in output samples
_CUTOFF = 0.85  # of that filter, as a share of the output's Nyquist frequency
_KAISER_BETA = 5.0
_BLOCK = 32  # output samples that one product with the filter's matrix gives
_BLOCK_INPUTS = 4096  # fewer, if they stand for more input samples than this
_SHORTEST_GAP_S = 0.25
_ENVELOPE_SAMPLES = 1  # an envelope is measured over this many output samples to each side
HOLD_SHARE = 1 / 8  # the last sample before a gap is held for this share of `gap_s`
STAMP_TOLERANCE_S = 1e-6  # a sample this soon after a point of the grid counts as being on it
LEAST_WEIGHT = 0.25  # a filtered value is missing if samples fill less than this share of the filter


class Sampled(Protocol):
    """What resampling needs of a `Signal`."""

    @property
    def time_s(self) -> NDArray[np.float64]: ...
    @property
    def values(self) -> NDArray[np.float32]: ...
    @property
    def rate_hz(self) -> float: ...


def gap_s(source_rate_hz: float) -> float:
    """Samples further apart than this have a gap between them.

    About three periods, rounded to a power of two so that two estimates of one rate give one answer.
    """
    return max(_SHORTEST_GAP_S, 2.0 ** math.ceil(math.log2(2.7 / source_rate_hz)))


def reach_s(source_rate_hz: float, rate_hz: float, envelope: bool = False) -> float:
    """A resampled value depends on no source sample further away than this."""
    once = (HALF_WIDTH + 1) / rate_hz + gap_s(source_rate_hz)
    return once + envelope * _ENVELOPE_SAMPLES / rate_hz


def look_ahead_s(source_rate_hz: float, rate_hz: float, envelope: bool = False) -> float:
    """A resampled value is final once a source sample has come this long after it."""
    if envelope:
        return _ENVELOPE_SAMPLES / rate_hz
    return HALF_WIDTH / rate_hz if oversampling(source_rate_hz, rate_hz) > 1 else 0.0


def resampling_delay_s(spec: Spec) -> float:
    """How long after a frame's end its samples are final, if they come at the rates of the training data."""
    return max(
        look_ahead_s(s.source_rate_hz or s.rate_hz, s.rate_hz, s.envelope) + 1 / s.rate_hz
        for s in spec.sensors
    )


def oversampling(source_rate_hz: float, rate_hz: float) -> int:
    """Samples are interpolated onto a fine grid with this multiple of `rate_hz`, and then filtered down."""
    return max(1, math.ceil(source_rate_hz / rate_hz - 0.1))


def low_pass_taps(factor: int) -> NDArray[np.float64]:
    """The anti-alias filter for keeping one sample in `factor`: a Kaiser-windowed sinc that sums to 1."""
    offsets = np.arange(-HALF_WIDTH * factor, HALF_WIDTH * factor + 1)
    taps: NDArray[np.float64] = np.sinc(_CUTOFF * offsets / factor) * np.kaiser(len(offsets), _KAISER_BETA)
    return taps / taps.sum()


@lru_cache(16)
def _low_pass(factor: int) -> NDArray[np.float64]:
    """The anti-alias filter as `(input, output)` weights, for one block of outputs."""
    taps = low_pass_taps(factor)
    block = min(_BLOCK, math.ceil(_BLOCK_INPUTS / factor))
    weights = np.zeros(((block + 2 * HALF_WIDTH) * factor, block))
    for output in range(block):
        weights[output * factor :, output][: len(taps)] = taps
    return weights


def _decimated(x: NDArray[np.floating], factor: int) -> NDArray[np.float64]:
    """Filter `(channel, time)`, which has the filter's margins, and keep one sample in `factor`."""
    weights, count = _low_pass(factor), x.shape[1] // factor - 2 * HALF_WIDTH
    if count <= (block := weights.shape[1]):
        return x @ weights[: x.shape[1], :count]
    whole = count // block * block
    blocks = sliding_window_view(x, len(weights), axis=1)[:, :: block * factor]
    first = (np.ascontiguousarray(blocks, np.float64) @ weights).reshape(len(x), whole)
    return np.concatenate([first, _decimated(x[:, whole * factor :], factor)], 1)


def resample(
    signal: Sampled, rate_hz: float, first: int, count: int, envelope: bool = False
) -> NDArray[np.float32]:
    """The signal at times `(first + i) / rate_hz`, as `(channel, count)`, with NaN in gaps and outside it.

    Samples are interpolated onto a multiple of `rate_hz` no slower than the source, then low-pass filtered
    and decimated. Each value depends on its neighbourhood alone (`reach_s`), so chunks join exactly.
    With `envelope`, each value is instead the signal's standard deviation around that time.
    """
    factor = oversampling(signal.rate_hz, rate_hz)
    if envelope:
        return _envelope(signal, rate_hz, first, count, factor)
    margin = HALF_WIDTH * factor if factor > 1 else 0
    grid = np.arange(first * factor - margin, (first + count) * factor + margin) / (rate_hz * factor)
    fine = _interpolate(signal, grid)
    if factor == 1:
        return fine
    missing = np.isnan(fine)
    if not np.count_nonzero(missing):
        return _decimated(fine, factor).astype(np.float32)
    # Dividing by the weight that is present keeps the level right beside a gap.
    weight = _decimated(~missing, factor)
    out = _decimated(np.where(missing, 0, fine), factor) / np.maximum(weight, 1e-3)
    out[missing[:, margin::factor][:, :count] | (weight < LEAST_WEIGHT)] = np.nan
    return out.astype(np.float32)


def _envelope(signal: Sampled, rate_hz: float, first: int, count: int, factor: int) -> NDArray[np.float32]:
    """The strength of what a low-pass filter would remove, which is where EMG has its information."""
    span = 2 * _ENVELOPE_SAMPLES
    start = (first - _ENVELOPE_SAMPLES) * factor
    grid = np.arange(start, start + (count + span - 1) * factor) / (rate_hz * factor)
    fine = _interpolate(signal, grid)
    if not count:
        return fine[:, :0]
    return sliding_window_view(fine, span * factor, axis=1)[:, ::factor].std(2)


def _interpolate(signal: Sampled, grid: NDArray[np.float64]) -> NDArray[np.float32]:
    """The signal at the times of `grid` by linear interpolation, as `(channel, time)` with NaN in gaps."""
    out = np.empty((signal.values.shape[1], len(grid)), np.float32)
    if not len(grid):
        return out
    limit = gap_s(signal.rate_hz)
    low, high = signal.time_s.searchsorted((grid[0] - limit, grid[-1] + limit))
    times, values = signal.time_s[low:high], signal.values[low:high]
    finite = np.isfinite(values)
    is_covered = high > low and times[0] <= grid[0] and grid[-1] <= times[-1]
    is_whole = np.count_nonzero(finite) == finite.size and not np.count_nonzero(
        times[1:] - times[:-1] > limit
    )
    if is_covered and is_whole:
        for channel in range(len(out)):
            out[channel] = np.interp(grid, times, values[:, channel])
        return out
    out.fill(np.nan)
    for channel in range(len(out)):
        keep = slice(None) if finite[:, channel].all() else finite[:, channel]
        known, channel_values = times[keep], values[keep, channel]
        if not len(known):
            continue
        out[channel] = np.interp(grid, known, channel_values)
        # A gap starts a little after its last sample, so that a lone sample still reaches the grid.
        breaks = np.flatnonzero(np.diff(known) > limit)
        starts = np.searchsorted(grid, np.r_[-np.inf, known[breaks], known[-1]] + limit * HOLD_SHARE, "right")
        stops = np.searchsorted(grid, np.r_[known[0], known[breaks + 1], np.inf] - STAMP_TOLERANCE_S)
        for last, start in zip(breaks, starts[1:], strict=False):
            out[channel, np.searchsorted(grid, known[last]) : start] = channel_values[last]
        for start, stop in zip(starts, stops, strict=True):
            out[channel, start:stop] = np.nan
    return out
