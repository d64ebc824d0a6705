"""Stamps as files have them, to seconds from an origin.

A week of stamps is half a gigabyte, so everything here works in place and in blocks.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, tzinfo
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from hiar.errors import Code
from hiar.io import limits
from hiar.io.clocks.dates import DAY_S, Dates, utc_offsets
from hiar.io.settings import Settings
from hiar.io.sources import Source
from hiar.io.units import TIME_UNITS

Times = NDArray[np.float64]
BLOCK = 1 << 20
EPOCH_S = (6e8, 4.2e9)  # 1989 to 2103
_TICKS_TO_1970_S = 62_135_596_800  # .NET counts tenths of a microsecond from the year 1
_SERIAL_TO_1970_DAYS = 25_569  # spreadsheets count days from 1900
_SHORT_ROWS = 20_000
_SLOW_STEPS = 4.5  # A step of more usual steps than this is more than a few lost samples.
ROUNDED = (
    "A spreadsheet may have rounded them (1.67907E+12, 10:05) and so damaged the file. Use the original "
    "export or, if the samples are evenly spaced, set `time_column` to none and give `rate_hz`."
)


@dataclass(frozen=True)
class Origin:
    """What a clock showed at time 0.

    Attributes:
        kind: `utc` and `local` count from 1970, the latter in an unknown zone; `own` counts from anything,
            such as a device's start; `none` is for samples that have only a rate.
        swapped_s: The other reading of `seconds`, where the date's day and month could be swapped.
        utc_offset_s: Of the zone that the stamps named.
        per_second: What the stamps of an `own` clock counted in a second, such as 1000.
        wraps_s: After how long an `own` clock starts again from 0, where the device is known to.
    """

    seconds: float = 0.0
    kind: Literal["utc", "local", "own", "none"] = "none"
    swapped_s: float | None = None
    utc_offset_s: float | None = None
    per_second: float = field(default=1.0, compare=False)
    wraps_s: float = field(default=0.0, compare=False)

    @property
    def absolute(self) -> bool:
        return self.kind in ("utc", "local")

    @property
    def readings(self) -> tuple[float, ...]:
        return (self.seconds,) if self.swapped_s is None else (self.seconds, self.swapped_s)

    def plus(self, seconds: float) -> "Origin":
        swapped_s = None if self.swapped_s is None else self.swapped_s + seconds
        return replace(self, seconds=self.seconds + seconds, swapped_s=swapped_s)

    def in_zone(self, zone: tzinfo | None) -> "Origin":
        if zone is None or self.kind != "local":
            return self
        utc = [datetime.fromtimestamp(s, UTC).replace(tzinfo=zone).timestamp() for s in self.readings]
        return Origin(utc[0], "utc", utc[1] if len(utc) > 1 else None, round(self.seconds - utc[0]))


@dataclass(frozen=True)
class Device:
    """What a format knows of the device that wrote a table. The default knows nothing.

    Attributes:
        columns: Names for an export that has no header.
        units: By kind, for columns that name none.
        ticks_per_s: What its clock counts in a second, where that is no unit of time.
        clock_wraps_at: The count at which its clock starts again from 0.
        skip: Rows at the top that are no samples.
        origin: The time of the first sample, for an export that has no clock.
    """

    columns: tuple[str, ...] = ()
    units: dict[str, str] = field(default_factory=dict)
    time_unit: str | None = None
    date_order: str | None = None
    rate_hz: float | None = None
    ticks_per_s: float | None = None
    clock_wraps_at: int = 0
    skip: int = 0
    origin: Origin = field(default_factory=Origin)


def blocks(count: int) -> Iterator[slice]:
    return (slice(start, min(start + BLOCK, count)) for start in range(0, count, BLOCK))


def steps_of(times: Times) -> Iterator[tuple[int, Times]]:
    for block in blocks(len(times) - 1):
        yield block.start, times[block.start + 1 : block.stop + 1] - times[block]


def jumps(times: Times, low: float, high: float) -> NDArray[np.intp]:
    """The indices of the samples that come between `low` and `high` after the one before."""
    found = [start + 1 + np.flatnonzero((steps > low) & (steps < high)) for start, steps in steps_of(times)]
    return np.concatenate(found) if found else np.zeros(0, np.intp)


def steady_period(times: Times) -> float:
    """`period` of a short clock that runs forward with no gap, and so needs no repair. 0 for any other."""
    if not 1 < len(times) <= _SHORT_ROWS:
        return 0.0
    steps = times[1:] - times[:-1]
    least, most = steps.item(steps.argmin()), steps.item(steps.argmax())
    return (times.item(-1) - times.item(0)) / len(steps) if least > 0 and most <= 4 * least else 0.0


def period(times: Times, steady_from: float = np.inf, shortest_gap: float = 0.0) -> float:
    """The mean step between ordered stamps, gaps set aside; 0 if they never advance.

    A mean, because the median of stamps rounded to milliseconds makes 83 Hz of 80. Long steps that come often
    count as no gaps, since radios deliver samples in bursts. But a steady step of `steady_from` or more is
    too long for a burst's, and many long steps in a row are a slower stretch. Steps up to
    `shortest_gap` count in either case.
    """
    total, count = 0.0, 0
    for _, steps in steps_of(times):
        if (least := steps.min()) > 0 and steps.max() <= 4 * least:
            total, count = total + float(steps.sum()), count + len(steps)
            continue
        some = steps[:: len(steps) // 20_000 * 2 + 1]
        if not len(forward := np.sort(some[some > 0])):
            forward = np.sort(steps[steps > 0])
        if size := len(forward):
            usual = forward[(size - 1) // 2]
            long = forward[max(min(size * 99 // 100, size - 6), (size - 1) // 2)]
            counted = (steps >= 0) & (steps <= min(4 * long, 500 * usual))
            slow = steps > max(_SLOW_STEPS * usual, shortest_gap)
            is_steady = size > 0.9 * len(some) and forward[size * 3 // 4] < 1.3 * forward[size // 4]
            in_a_row = np.count_nonzero(slow[1:] & slow[:-1]) > 0.8 * np.count_nonzero(slow)
            if in_a_row or (is_steady and usual >= steady_from):
                counted &= ~slow
            total, count = total + float(steps[counted].sum()), count + int(np.count_nonzero(counted))
    return total / count if count else 0.0


def rough_period(times: Times) -> float:
    """`period`, from the first stamps, in whatever order they are."""
    some = times[:20_000]
    if np.count_nonzero(some[1:] < some[:-1]) > len(some) / 10:
        some = np.sort(times)
    return period(some) or period(times)


def keep_rows(arrays: Sequence[NDArray[Any]], keep: NDArray[np.bool_]) -> list[NDArray[Any]]:
    """`array[keep]` for each array, in the array's own memory."""
    count = 0
    for block in blocks(len(keep)):
        kept = int(np.count_nonzero(keep[block]))
        for array in arrays:
            array[count : count + kept] = array[block][keep[block]]
        count += kept
    return [array[:count] for array in arrays]


def from_numbers(
    stamps: Times, unit: str | None, device: Device, motion: bool, source: Source, settings: Settings
) -> Origin:
    """Turn numeric stamps into seconds, in place. `unit` is that which the column's name gives."""
    rate_hz, wrap = settings.rate_hz or device.rate_hz, device.clock_wraps_at
    for index in jumps(stamps, -np.inf, -wrap / 2)[:10_000] if wrap else ():
        stamps[index:] += wrap
    first = sorted(stamps[:5].tolist())[min(len(stamps), 5) // 2]
    steady = steady_period(stamps)
    step = steady or rough_period(stamps)
    if not step and len(stamps) > 1:
        raise source.error(f"all its time stamps are {first:g}. {ROUNDED}")
    if unit := settings.time_unit or unit or device.time_unit:
        per_second = TIME_UNITS[unit]
        slow = motion and step / per_second > 1.5 / min(rate_hz or 1, 1)
        fast = motion and 0.999 / limits.RATE_HZ < step / per_second < 1 / 9000
        if not settings.time_unit and (slow or fast or first / per_second > 1e11):
            raise source.error(
                f"its time stamps, such as {first:.15g} with steps of {step:.3g}, cannot be in {unit} as the "
                "column's name says. Set `time_unit` to s, ms, us or ns."
            )
    else:
        per_second = device.ticks_per_s or _judge_unit(first, step, rate_hz, motion, source)
    start = float(stamps[0])
    origin = Origin(start / per_second, "own", per_second=per_second, wraps_s=wrap / per_second)
    if per_second == 1e7:
        origin = Origin(origin.seconds - _TICKS_TO_1970_S, "local")
    elif per_second == TIME_UNITS["days"] and 30_000 < first < 70_000:
        origin = Origin(origin.seconds - _SERIAL_TO_1970_DAYS * DAY_S, "local")
    elif EPOCH_S[0] < first / per_second < EPOCH_S[1]:
        origin = Origin(origin.seconds, "utc")
    for index in () if origin.absolute or steady else jumps(stamps, -np.inf, -60_000)[:1000]:
        jump = stamps[index] - stamps[index - 1]
        stamps[index:] += next((2.0**bits for bits in (16, 24, 32) if 0 < jump + 2**bits < 20 * step), 0)
    if start:
        stamps -= start
    if per_second != 1:
        stamps /= per_second
    if origin.absolute:
        # Large stamps carry rounding errors of a fraction of a microsecond.
        np.round(stamps, 6, out=stamps)
    return origin.in_zone(settings.timezone)


def _judge_unit(first: float, step: float, rate_hz: float | None, motion: bool, source: Source) -> float:
    """Stamps in a second, where nothing names their unit."""
    scales = (1.0, 1e3, 1e6, 1e9)
    if 6.2e17 < first < 6.6e17:
        return 1e7
    if 30_000 < first < 70_000 and 0 < step < 2e-5:
        return TIME_UNITS["days"]
    if rate_hz and step:
        if 1 <= step < 1.1 and first < EPOCH_S[0] and first % 1 == 0:
            return rate_hz  # The stamps count the samples.
        for scale in (*scales, 1e4, 32768.0):
            if 0.7 < scale / step / rate_hz < 1.4:
                return scale
    for scale in scales:
        # Time since a device's start, in a finer unit, can be as large as a date.
        if 1e9 < first / scale < 2.5e9 and step / scale < (1.5 if motion else 900):
            return scale
    if step < 0.9:
        return 1.0
    scale = next((scale for scale in scales if step / scale < 1.1), 1e9)
    name = next(name for name, value in TIME_UNITS.items() if value == scale)
    if not motion or not 4 <= scale / step <= 900:
        doubt = f"its time stamps are {step:.4g} apart and name no unit"
        remedy = "`time_unit` to s, ms, us or ns"
        remedy += "; or, if they count samples, `time_column` to none and `rate_hz`"
        if motion:
            raise source.error(f"{doubt}, so the rate is ambiguous. Set {remedy}.")
        source.warn(
            f"{doubt}. They are taken as {name}, which gives {scale / step:.4g} Hz. If not, set {remedy}.",
            Code.TIME_UNIT_GUESSED,
            setting={"time_unit": name},
        )
    return scale


def from_dates(seconds: Times, dates: Dates, source: Source) -> Origin:
    """Add the days to the seconds of the day that `dates` gave, in place."""
    if not dates.dated:
        for index in jumps(seconds, -DAY_S - 1, -3590)[:1000]:
            # Midnight, or the full hour of a clock that shows only minutes and seconds.
            jump = seconds[index] - seconds[index - 1]
            seconds[index:] += DAY_S if jump < -DAY_S / 2 else 3600 * (seconds[index - 1] % 3600 > 3590)
        return Origin(0.0, "own")
    readings = sorted(dates.readings(), key=lambda days: np.nanmax(days) - np.nanmin(days))
    days, firsts = readings[0], [float(reading[np.isfinite(reading)][0]) for reading in readings]
    spans = [np.nanmax(reading) - np.nanmin(reading) for reading in readings]
    if len(spans) > 1 and spans[0] and spans[1] < spans[0] + 20:
        raise source.error("its dates can be read day first or month first. Set `date_order` to dmy or mdy.")
    row = 0
    for starts, stop in zip(dates.starts, [*(s[0] for s in dates.starts[1:]), len(seconds)], strict=True):
        seconds[starts[0] : stop] += (
            np.repeat(days[row : row + len(starts)] - firsts[0], np.diff(starts, append=stop)) * DAY_S
        )
        row += len(starts)
    swapped_s = firsts[1] * DAY_S if len(firsts) > 1 and not spans[0] else None
    return Origin(
        firsts[0] * DAY_S, "local" if dates.utc_offset_s is None else "utc", swapped_s, dates.utc_offset_s
    )


def localise(times: Times, origin: Origin, source: Source, settings: Settings) -> Origin:
    """Take the changes to and from summer time out of local times, in place."""
    if origin.kind != "local":
        return origin
    slack = max(2.0, 3 * rough_period(times))
    back, forth = jumps(times, -3600 - 1e-3, -3600 + slack), jumps(times, 3600, 3600 + slack)
    if settings.timezone is None:
        for index in [*back[:100], *forth[:100]] if slack < 600 and not settings.restarts else []:
            after = datetime.fromtimestamp(origin.seconds + times[index], UTC)
            if after.hour <= 4 and after.minute * 60 + after.second <= slack:
                raise source.error(
                    f"its clock jumps by an hour to {after:%Y-%m-%d %H:%M}, as at a change to or from summer "
                    "time. Set `timezone` to where it was recorded, such as Europe/Berlin, or to UTC if the "
                    "jump is real."
                )
        return origin
    zoned = origin.in_zone(settings.timezone)
    for block in blocks(len(times)):
        summer = np.arange(block.start, block.stop) < (back[0] if len(back) else len(times))
        offsets = utc_offsets(origin.seconds + times[block], settings.timezone, summer)
        if np.isnan(offsets).any():
            raise source.error(
                f"has times in the hour that {settings.timezone} skips in spring, so its clock ignores "
                "summer time. Set `timezone` to the clock's fixed offset, such as +01:00."
            )
        times[block] -= offsets - (zoned.utc_offset_s or 0)
    return zoned
