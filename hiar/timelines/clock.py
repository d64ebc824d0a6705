"""A recording's seconds as dates and times of day."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hiar.recordings.recording import Recording

if TYPE_CHECKING:
    import pandas as pd

DAY_S = 86_400.0
_SLIVER_S = 1e-3  # a recording that reaches no further than this past midnight has not begun another day


class Day(NamedTuple):
    """A recording's day, counted from 1. Its bounds are in the recording's seconds, and may be negative."""

    number: int
    date: date | None
    start_s: float
    end_s: float


@dataclass(frozen=True)
class Clock:
    """What the clock showed during a recording.

    Attributes:
        start_s: Seconds from 1970 to the recording's first sample. None if its files have no dates.
        zone: Where it was recorded. None if its files give local time and do not say where.
        doubts: What the user should know before trusting the times, as sentences.
    """

    start_s: float | None = None
    zone: tzinfo | None = None
    doubts: tuple[str, ...] = ("Its files have no dates, so it has no clock times.",)

    @classmethod
    def of(cls, recording: Recording) -> "Clock":
        origin, zone, doubts = recording.origin, recording.timezone, []
        if not origin.absolute:
            return cls()
        origin = origin.in_zone(zone)
        if origin.kind == "utc" and zone is None:
            zone = timezone(timedelta(seconds=origin.utc_offset_s)) if origin.utc_offset_s else UTC
            if zone is UTC:
                doubts.append(
                    "Its times and days are given in UTC. For local ones, set `timezone` to where it was "
                    "recorded, such as Europe/Berlin."
                )
        if origin.swapped_s is not None:
            doubts.append(
                "Its dates can be read with the day first or the month first, so they may be wrong. "
                "Set `date_order` to dmy or mdy."
            )
        return cls(origin.seconds, zone, tuple(doubts))

    def times(self, seconds: ArrayLike) -> "pd.DatetimeIndex":
        """The clock's times, to the millisecond, at some of the recording's seconds. NaT if it has none."""
        import pandas as pd

        start_s = np.nan if self.start_s is None else self.start_s
        since_1970_ms = np.round((start_s + np.asarray(seconds, np.float64)) * 1000)
        times = pd.DatetimeIndex(since_1970_ms.astype("datetime64[ms]"))
        return times if self.zone is None else times.tz_localize(UTC).tz_convert(self.zone)

    def days(self, duration_s: float) -> Iterator[Day]:
        """The calendar days that a recording touches. A change to or from summer time makes one 23 or 25 h.

        Without dates, a day is 24 h from the first sample, and the last one ends with the recording.
        """
        for index in itertools.count():
            if self.start_s is None:
                day = Day(index + 1, None, index * DAY_S, min((index + 1) * DAY_S, duration_s))
            else:
                today = datetime.fromtimestamp(self.start_s, self.zone or UTC).date() + timedelta(index)
                midnights = (datetime.combine(today + timedelta(n), time(), self.zone or UTC) for n in (0, 1))
                day = Day(index + 1, today, *(x.timestamp() - self.start_s for x in midnights))
            if day.start_s >= duration_s - _SLIVER_S:
                return
            yield day


def iso_text(times: Iterable[Any]) -> list[str]:
    """Times in ISO 8601, with the zone's offset where it is known. A missing time is empty."""
    import pandas as pd

    return ["" if pd.isna(x) else x.isoformat(timespec="milliseconds") for x in times]
