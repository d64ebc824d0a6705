"""Stamps that repeat, restart or are out of order, to seconds that only go forward."""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiar.io import limits
from hiar.io.clocks.dates import DAY_S
from hiar.io.clocks.stamps import (
    BLOCK,
    ROUNDED,
    Times,
    blocks,
    jumps,
    keep_rows,
    period,
    rough_period,
    steady_period,
    steps_of,
)
from hiar.io.settings import Settings
from hiar.io.sources import Source

_LONGEST_BURST_STEP_S = 0.0035  # Samples that arrive together are stamped closer than this.
SHORTEST_GAP_S = 0.25  # Resampling bridges shorter steps.
_BLOCK_ROWS = 8  # Fewer rows that stand out of order are strays, and no block.
_MANY_JUMPS = 1000
_PROBE_ROWS = 20_000
BURST_STEP = 0.25  # Within a burst, stamps lie closer than this share of the sampling period.
LONGEST_BURST_S = 2.0  # Bursts that lie further apart are a sensor that sleeps between them.
PINNED_EVERY_S = 2.0
_CLOCK_CORRECTION_S = 2.0  # A clock that shows the date may be set back by this much as it runs.


def repair(
    times: Times, arrays: list[NDArray[Any]], absolute: bool, source: Source, settings: Settings
) -> tuple[Times, list[NDArray[Any]], float]:
    """Make `times` strictly increasing, with the rows of `arrays` to match, and give the rate."""
    steady = steady_period(times)
    least = steady or min((steps.min() for _, steps in steps_of(times)), default=1.0)
    if least < 0:
        _join_restarts(times, arrays, absolute, source, settings)
        if count := sum(np.count_nonzero(steps < 0) for _, steps in steps_of(times)):
            source.warn(
                f"its time stamps are out of order in {count} places. The samples are sorted by time."
            )
            _sort(times, arrays)
    if least <= 0:
        times, arrays = _part_repeats(times, arrays, source)
    if times[-1] - times[0] > limits.SPAN_DAYS * DAY_S:
        raise source.error(
            f"its time stamps span {(times[-1] - times[0]) / DAY_S:.4g} days, over the limit of "
            f"{limits.SPAN_DAYS}. Correct the stray stamps, set `time_unit`, or split the file."
        )
    if len(times) < 2:
        if not settings.rate_hz:
            raise source.no_samples("has only one sample.")
        return times, arrays, settings.rate_hz
    rate_hz = 1 / (steady or period(times, _LONGEST_BURST_STEP_S, SHORTEST_GAP_S))
    if rate_hz > limits.RATE_HZ:
        raise source.error(
            f"its time stamps give {rate_hz:.4g} Hz, over the limit of {limits.RATE_HZ} Hz. "
            "If their unit is mistaken, set `time_unit` to s, ms, us or ns."
        )
    return times, arrays, _rounded(rate_hz, len(times))


def _rounded(rate_hz: float, count: int) -> float:
    # The ends of the stamps are uncertain by the millisecond that they may be rounded to.
    whole = abs(rate_hz - round(rate_hz)) < rate_hz * min(1e-3 * rate_hz / count + 1e-5, 2e-3)
    return float(round(rate_hz) if whole else f"{rate_hz:.7g}")


def spread_bursts(times: Times, rate_hz: float, source: Source, settings: Settings) -> float | None:
    """Space out, in place, samples that were stamped when a radio delivered them, and give their rate.

    None if the stamps do not come in bursts. Each stretch between gaps is pinned to its stamps every few
    seconds, so that a drifting clock or a lost packet moves no sample far.
    """
    close_s, some = BURST_STEP / rate_hz, times[len(times) // 2 :][:_BLOCK_ROWS].tolist()
    if settings.bursts == "keep" or all(b - a >= close_s for a, b in itertools.pairwise(some)):
        return None
    if np.mean(np.diff(times[:_PROBE_ROWS]) < close_s) <= 0.45:  # Bursts of two make half of the steps short.
        return None
    starts = np.r_[0, jumps(times, 0.5 / rate_hz, np.inf)]
    stamps, sizes = times[starts], np.diff(starts, append=len(times))
    if (
        len(starts) < _BLOCK_ROWS
        or np.median(sizes) < 2
        or (usual_s := np.median(np.diff(stamps))) > LONGEST_BURST_S
    ):
        return None
    is_gap = np.diff(stamps) > sizes[:-1] / rate_hz + max(SHORTEST_GAP_S, 1.5 * usual_s)
    step = float(np.diff(stamps)[~is_gap].sum() / sizes[:-1][~is_gap].sum())
    is_last = np.r_[is_gap, True]
    pinned = is_last | np.roll(is_last, 1) | (np.diff(stamps // PINNED_EVERY_S, prepend=0) > 0)
    ends = is_last & (sizes > 1)
    rows = np.r_[starts[pinned], (starts + sizes - 1)[ends]]
    pins = np.r_[stamps[pinned], (stamps + (sizes - 1) * step)[ends]]
    order = np.argsort(rows)
    for block in blocks(len(times)):
        times[block] = np.interp(np.arange(block.start, block.stop), rows[order], pins[order])
    if not settings.bursts:
        source.warn(
            f"its time stamps come in bursts of about {np.median(sizes):.0f}, as when a radio delivers the "
            "samples, so they are spaced evenly. Set `bursts` to spread to confirm that, or to keep."
        )
    return _rounded(1 / step, len(times))


def _join_restarts(
    times: Times, arrays: list[NDArray[Any]], absolute: bool, source: Source, settings: Settings
) -> None:
    """Move each block whose clock starts again to the end of the blocks before it."""
    step = rough_period(times)
    back = jumps(times, -np.inf, -7.5 * step)
    if settings.restarts == "sort" or (len(back) > len(times) / _BLOCK_ROWS and not settings.restarts):
        return
    restarts = back.tolist() if settings.restarts else _find_restarts(times, arrays, back, absolute, step)
    restarts = sorted({*restarts, *_between_labels(times, arrays, step, bool(restarts))})
    if restarts and not settings.restarts:
        source.warn(
            f"its clock restarts at sample {restarts[0] + 1} ({len(restarts)} in all). The parts are joined "
            "with no pause, so later labels may be off. Set `restarts` to join to accept that, or to sort "
            "if the rows are only out of order. If a column tells the parts apart, set `session_column`."
        )
    edges = [0, *restarts, len(times)]
    for start, at, stop in zip(edges, edges[1:], edges[2:], strict=False):
        times[at:stop] += times[start:at].max() + step - times[at]


def _find_restarts(
    times: Times, arrays: list[NDArray[Any]], back: NDArray[np.intp], absolute: bool, step: float
) -> list[int]:
    """Those of the rows `back` at which the clock starts again. Other rows are misplaced or resent."""
    # A piece runs forward with no long gap. Sorting must never put two pieces into each other.
    starts = np.union1d(np.r_[0, back], jumps(times, 50 * step, np.inf))
    stops = np.r_[starts[1:], len(times)]
    solid = stops - starts >= _BLOCK_ROWS
    starts, stops = starts[solid], stops[solid]
    firsts, lasts = times[starts], times[stops - 1]
    least_overlap = max((_BLOCK_ROWS - 1.5) * step, _CLOCK_CORRECTION_S * absolute)

    def runs_into(piece: int, since: int, until: int) -> bool:
        earlier = slice(max(since, until - _MANY_JUMPS), until)
        shared = np.minimum(lasts[earlier], lasts[piece]) - np.maximum(firsts[earlier], firsts[piece])
        hits = earlier.start + np.flatnonzero(shared > least_overlap)
        own = slice(starts[piece], stops[piece])
        return any(not _is_resent(times, arrays, slice(starts[i], stops[i]), own) for i in hits[-3:])

    restarts: list[int] = []
    blocks_back: list[int] = []
    edges = [0, *back.tolist(), len(times)]
    for start, at, stop in zip(edges, edges[1:], edges[2:], strict=False):
        since, first, last = np.searchsorted(starts, [restarts[-1] if restarts else 0, at, stop]).tolist()
        if first == last and len(back) > _MANY_JUMPS:
            continue
        if 0 < first < last and times[at] < firsts[first - 1]:
            blocks_back.append(at)
        if any(runs_into(piece, since, first) for piece in range(first, last)):
            restarts.append(at)
        elif not absolute and (end := times[stop - 1]) < times[start:at].min():
            # A block that is merely misplaced ends where some other block begins.
            near = firsts if len(back) > _MANY_JUMPS else times
            if not ((near > end) & (near < end + 50 * step)).any():
                restarts.append(at)
    # Once blocks have been moved, one that is sorted back could fall among them. So all keep their order.
    return sorted({*restarts, *blocks_back}) if restarts else []


def _between_labels(times: Times, arrays: list[NDArray[Any]], step: float, any_restart: bool) -> list[int]:
    """The rows at which a label changes and the clock goes back, if sorting would mix the labels' rows.

    Such blocks may overlap too little to be told from stray rows by their stamps alone.
    """
    changed = [np.flatnonzero(x[1:, 0] != x[:-1, 0]) + 1 for x in arrays if x.dtype.kind == "u"]
    starts = np.unique(np.concatenate([[0], *changed]))
    solid = np.diff(starts, append=len(times)) >= _BLOCK_ROWS
    firsts, lasts = np.minimum.reduceat(times, starts), np.maximum.reduceat(times, starts)
    order = np.flatnonzero(solid)[np.argsort(firsts[solid])]
    shared = np.maximum.accumulate(lasts[order])[:-1] - firsts[order][1:]
    if (
        not any_restart
        and not ((shared > 0) & (shared <= max(_BLOCK_ROWS * step, _CLOCK_CORRECTION_S))).any()
    ):
        return []
    borders = starts[1:][solid[1:] & solid[:-1]]
    return [int(row) for row in borders[times[borders] < times[borders - 1]]]


def _is_resent(times: Times, arrays: list[NDArray[Any]], earlier: slice, later: slice) -> bool:
    """Whether two pieces have the same samples where they begin to overlap."""
    begin = max(times[earlier.start], times[later.start])
    first, second = (piece.start + int(np.searchsorted(times[piece], begin)) for piece in (earlier, later))
    rows = [slice(row, row + _BLOCK_ROWS - 1) for row in (first, second)]
    return all(np.array_equal(array[rows[0]], array[rows[1]], True) for array in arrays)


def _sort(times: Times, arrays: list[NDArray[Any]]) -> None:
    """Rows seldom stray far, so overlapping blocks are sorted first: that needs no copy of the whole."""
    windows = [slice(block.start, block.stop + BLOCK // 8) for block in blocks(len(times))]
    for window in [*windows, slice(None)]:
        if any((steps < 0).any() for _, steps in steps_of(times[window])):
            order = np.argsort(times[window], kind="stable")
            for array in (times, *arrays):
                for column in array[window].reshape(len(order), -1).T:
                    column[:] = column[order]


def _part_repeats(
    times: Times, arrays: list[NDArray[Any]], source: Source
) -> tuple[Times, list[NDArray[Any]]]:
    """Drop rows that were written twice, and spread samples that share a stamp up to the next one."""
    copies, repeats = np.zeros(len(times), bool), 0
    for start, steps in steps_of(times):
        rows = start + 1 + np.flatnonzero(steps == 0)
        repeats += len(rows)
        for array in arrays:
            now, before = array[rows], array[rows - 1]
            rows = rows[((now == before) | ((now != now) & (before != before))).all(1)]
        copies[rows] = True
    if not repeats:
        return times, arrays
    # A still sensor repeats its values too, so copies count as such only where few repeats are anything else.
    if (count := int(np.count_nonzero(copies))) >= repeats / 2 and (
        count == repeats or repeats < len(times) * 0.6
    ):
        source.warn(f"{count} rows are duplicates of the row before, time stamp and all. They are dropped.")
        times, *arrays = keep_rows([times, *arrays], ~copies)
        if not (repeats := repeats - count):
            return times, arrays
    step = period(times)
    sharing = len(times) / (len(times) - repeats)
    if not step or (sharing >= 2 and step * sharing > 1.5):
        raise source.error(
            f"its {len(times)} samples have only {len(times) - repeats} time stamps. {ROUNDED}"
        )
    source.warn(
        f"{repeats} samples have a duplicate time stamp. They are spread evenly up to the next stamp."
    )
    if sharing >= 2:
        # The first and the last stamp have only some of their samples.
        inner = times[np.searchsorted(times, times[0], "right") : np.searchsorted(times, times[-1]) + 1]
        step = period(inner) or step
    start = 0
    while start < len(times):
        stop = int(np.searchsorted(times, times[min(start + BLOCK, len(times)) - 1], "right"))
        stamps, firsts, counts = np.unique(times[start:stop], return_index=True, return_counts=True)
        room = np.diff(stamps, append=times[stop] if stop < len(times) else math.inf)
        spacing = np.where(room > 1.5 * step * counts, step, room / counts)
        if not start and sharing >= 2 and len(stamps) > 1 and room[0] < 1.5:
            spacing[0] = min(step, spacing[0])
            stamps[0] = stamps[1] - spacing[0] * counts[0]
        within = np.arange(stop - start) - np.repeat(firsts, counts)
        times[start:stop] = np.repeat(stamps, counts) + within * np.repeat(spacing, counts)
        start = stop
    return times, arrays
