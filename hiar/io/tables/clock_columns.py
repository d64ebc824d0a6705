"""Which columns of a table are clocks."""

import re

import numpy as np
from numpy.typing import NDArray

from hiar.io.clocks.dates import stamp_parts
from hiar.io.names import Column, spelling, words_of
from hiar.io.settings import Settings
from hiar.io.tables.groups import Group
from hiar.io.tables.table import Table
from hiar.io.units import TIME_UNITS

_PER_SECOND = (1, 1e3, 1e6, 1e9)
_COUNTER = re.compile(r"^(sample|packet|frame|seq|counter)")
_OF_THE_SENSOR = re.compile(r"sensor|device|hardware|event|(re)?boot|uptime")


def find_clocks(
    table: Table, columns: list[Column], settings: Settings, rate_hz: float | None, motion: bool
) -> list[tuple[int, ...]]:
    """Every clock in the table, the best first."""
    if wanted := (settings.time_column or "").casefold():
        spelt = [(c.name.casefold(), " ".join(c.words), str(i + 1)) for i, c in enumerate(columns)]
        if wanted != "none" and not any(wanted in names for names in spelt):
            have = ", ".join(repr(c.name) if c.name else str(i + 1) for i, c in enumerate(columns[:30]))
            raise table.source.error(
                f"has no column {settings.time_column!r} for `time_column`. Choose from: {have}."
            )
        first = next((i for i, names in enumerate(spelt) if wanted in names), None)
        return [] if first is None else [(first,)]
    found = [
        i
        for i, c in enumerate(columns)
        if c.name != "-"
        and table.types[i] != "empty"
        and (c.is_time or (table.types[i] == "stamp" and not c.axis))
    ]
    if (
        not found
        and not any(c.name for c in columns)
        and len(columns) > 1
        and not (motion and len(columns) == 3)
    ):
        found = [i for i in range(min(len(columns) - 1, 3)) if _ticks(table.numbers(i), rate_hz)]
        # A count of the rows may come before the clock.
        found = found[1:2] if len(found) > 1 and set(np.diff(table.numbers(found[0]))) == {1} else found[:1]
    if len(found) < 2:
        return [(i,) for i in found]
    parts = {i: stamp_parts(next((row[i] for row in table.head if row[i]), "")) for i in found}
    clocks: list[tuple[int, ...]] = [(i,) for i in found]
    dates, times = ([i for i in found if parts[i] == only] for only in ((True, False), (False, True)))
    if dates and times:
        clocks.insert(0, (dates[0], times[0]))
    distinct = {clock: len({row[clock[-1]] for row in table.head}) for clock in clocks}

    def rank(clock: tuple[int, ...]) -> tuple[bool, ...]:
        numbers = table.numbers(clock[0]) if table.types[clock[0]] == "number" else []
        rising = not numbers or _ticks(numbers, None)
        epoch = bool(numbers) and any(1e9 < numbers[0] / scale < 2.5e9 for scale in _PER_SECOND)
        return rising, distinct[clock] > 0.7 * max(distinct.values()), epoch, parts[clock[0]][0]

    return sorted(clocks, key=rank, reverse=True)


def _ticks(numbers: list[float], rate_hz: float | None) -> bool:
    """Whether numbers advance like a clock, and at `rate_hz` if that is known."""
    steps = np.diff(numbers)
    if not len(steps) or np.mean(steps >= 0) < 0.85 or numbers[-1] <= numbers[0]:
        return False
    even = np.ptp(steps) < 0.3 * steps.mean() or numbers[0] > 1e6
    return not rate_hz or (even and any(0.7 < steps.mean() * rate_hz / scale < 1.4 for scale in _PER_SECOND))


def find_counter(table: Table, columns: list[Column]) -> int | None:
    """The column that numbers the samples or packets, by its name and its first rows."""
    named = (
        i for i, c in enumerate(columns) if _COUNTER.search(spelling(c.name)) and table.types[i] == "number"
    )
    return next((i for i in named if np.mean(np.diff([0, *table.numbers(i)]) == 1) > 0.8), None)


def warn_of_lost_rows(table: Table, name: str, counts: NDArray[np.float64]) -> None:
    """A table with no clock is taken as evenly spaced, which is wrong after a gap in its counter."""
    steps = np.diff(counts)
    if lost := (steps[steps > 1] - 1).sum():
        table.source.warn(
            f"its column {name!r} skips {lost:.0f} samples, but the rows are taken to follow each other. "
            f"To keep the gaps, set `time_column` to {name!r}."
        )


def own_clocks(table: Table, clocks: list[tuple[int, ...]], groups: list[Group]) -> list[tuple[int, ...]]:
    """The clocks of a table that sets sensors side by side, each after a time column of its own."""
    starts = {min(group.columns) for group in groups}
    own: list[tuple[int, ...]] = [c for c in clocks if len(c) == 1 and c[0] + 1 in starts]
    alike = len({table.types[c[0]] for c in clocks}) == 1
    return own if alike and len(own) > 1 else []


def sensor_clock_s(
    table: Table, columns: list[Column], clocks: list[tuple[int, ...]], rate_hz: float
) -> float | None:
    """What the sensor's own clock showed in the first row, if the table has one beside the clock in use."""
    for column, *_ in clocks[1:]:
        numbers = table.numbers(column)
        if len(numbers) > 1 and any(map(_OF_THE_SENSOR.fullmatch, words_of(columns[column].name))):
            if unit := columns[column].time_unit:
                return numbers[0] / TIME_UNITS[unit]
            step = (numbers[-1] - numbers[0]) / (len(numbers) - 1)
            return next(
                (numbers[0] / scale for scale in _PER_SECOND if 0.5 < step * rate_hz / scale < 2), None
            )
    return None
