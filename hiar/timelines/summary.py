"""Timelines summed up by day: the time and the bouts of each class, and the time that has no answer."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hiar.data.spec import Spec
from hiar.timelines.clock import Day
from hiar.timelines.timeline import Spans, Timeline, warn_of_clocks

if TYPE_CHECKING:
    import pandas as pd

MISSING = "missing"  # stands in the column `level`, for the two rows that are no class
NOT_WORN, NOT_RECORDED = "not worn", "not recorded"
NO_CLASS = "(no class)"  # worn and recorded time that spotting or a minimum duration left empty
_FIGURES = ["time_s", "bouts", "mean_bout_s", "median_bout_s", "longest_bout_s"]
_SHORTEST_S = 5e-3  # anything shorter comes of rounding


def summarise(timelines: Sequence[Timeline], spec: Spec) -> "pd.DataFrame":
    """A row for each recording, day, level and class.

    Time is split at midnight. A bout counts once, with its whole length, on the day when it begins.
    """
    import pandas as pd

    warn_of_clocks(timelines)
    rows = []
    for timeline in timelines:
        days = list(timeline.clock.days(timeline.duration_s))
        bouts = bouts_of(timeline, spec, days)
        for day in days:
            date = day.date.isoformat() if day.date else ""
            rows += [
                (timeline.recording, day.number, date, *key, *_figures(x, day)) for key, x in bouts.items()
            ]
    frame = pd.DataFrame(rows, columns=["recording", "day", "date", "level", "label", *_FIGURES])
    return frame.astype({"day": int, **dict.fromkeys(_FIGURES, float), "bouts": "Int64"}).round(3)


def bouts_of(timeline: Timeline, spec: Spec, days: Sequence[Day]) -> dict[tuple[str, str], Spans | None]:
    """By level and label, the spans of time that it has within `days`. None stands for unknown.

    Time when the sensors were not worn is taken out of the classes.
    """
    whole = np.array([[days[0].start_s, days[-1].end_s]] if days else []).reshape(-1, 2)
    not_recorded = without(whole, timeline.recorded)
    not_worn = None if timeline.not_worn is None else without(timeline.not_worn, not_recorded)
    if not_worn is not None:
        not_worn = not_worn.clip(0, timeline.duration_s)
    holes = np.zeros((0, 2)) if not_worn is None else not_worn
    bouts: dict[tuple[str, str], Spans | None] = {}
    for level in sorted(spec.classes, reverse=True):
        by_class: dict[str, list[tuple[float, float]]] = {name: [] for name in spec.classes[level]}
        for segment in timeline.segments:
            if segment.level == level:
                by_class[segment.label].append((segment.start_s, segment.end_s))
        empty = without(timeline.recorded, holes)
        for name, pairs in by_class.items():
            spans = np.array(pairs).reshape(-1, 2)
            bouts[level, name], empty = without(spans, holes), without(empty, spans)
        if len(empty):
            bouts[level, NO_CLASS] = empty
    return {**bouts, (MISSING, NOT_WORN): not_worn, (MISSING, NOT_RECORDED): not_recorded}


def without(spans: Spans, holes: Spans) -> Spans:
    """What is left of `spans` outside `holes`. Each is in order of time, and does not overlap itself."""
    between = np.r_[-np.inf, holes.ravel(), np.inf].reshape(-1, 2)
    firsts = np.searchsorted(between[:, 1], spans[:, 0], "right")
    counts = (np.searchsorted(between[:, 0], spans[:, 1]) - firsts).clip(0)
    # Each span is paired with every stretch between holes that it touches.
    own = spans.repeat(counts, 0)
    free = between[np.arange(counts.sum()) + (firsts - (counts.cumsum() - counts)).repeat(counts)]
    pieces = np.c_[np.maximum(own[:, 0], free[:, 0]), np.minimum(own[:, 1], free[:, 1])]
    return np.asarray(pieces[pieces[:, 1] - pieces[:, 0] >= _SHORTEST_S])


def _figures(bouts: Spans | None, day: Day) -> list[Any]:
    """The values of `_FIGURES`."""
    if bouts is None:
        return [math.nan] * len(_FIGURES)
    time_s = np.diff(bouts.clip(day.start_s, day.end_s)).sum()
    lengths_s = np.diff(bouts[(bouts[:, 0] >= day.start_s) & (bouts[:, 0] < day.end_s)])
    if not len(lengths_s):
        return [time_s, 0, math.nan, math.nan, math.nan]
    return [time_s, len(lengths_s), lengths_s.mean(), np.median(lengths_s), lengths_s.max()]
