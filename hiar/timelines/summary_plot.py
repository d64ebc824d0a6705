"""A picture of the days: what happened when, and how much of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiar.data.spec import Spec
from hiar.timelines.clock import DAY_S, Clock, Day
from hiar.timelines.plot import colours, drawing, legend_shape
from hiar.timelines.summary import MISSING, NO_CLASS, NOT_RECORDED, NOT_WORN, bouts_of
from hiar.timelines.timeline import Spans, Timeline

MAX_DAYS = 42
_HOUR_S = 3600.0
_CELLS = 720  # across a strip: two minutes each, if it shows a whole day
_CELL_PIXELS = 24  # a cell's height, which its classes share in proportion to their time
_OTHER_COLOURS = {NO_CLASS: "#ffffff", NOT_WORN: "#3d434d", NOT_RECORDED: "#eceef1"}
_EDGE_COLOUR = "#b8bdc6"
_HALF_HEIGHT = 0.4  # of a strip, where neighbouring strips are 1 apart
_ROW_INCHES, _LEGEND_ROW_INCHES, _MARGIN_INCHES = 0.42, 0.22, 1.2


@dataclass(frozen=True)
class _Row:
    """One day of one recording. `bouts` has the whole recording's, by label."""

    title: str
    clock: Clock
    day: Day
    recorded: Spans
    bouts: dict[str, Spans]

    def seconds_of_day(self, time_s: NDArray[np.float64]) -> NDArray[np.float64]:
        """What the clock shows, in seconds from midnight."""
        if self.day.date is None:
            return time_s - self.day.start_s
        shown = self.clock.times(time_s).tz_localize(None).to_numpy()
        return np.asarray((shown - np.datetime64(self.day.date)) / np.timedelta64(1, "s"))


def plot_days(timelines: Sequence[Timeline], spec: Spec, path: str | Path) -> None:
    """Draw the highest level for the first `MAX_DAYS` days that have samples. The suffix gives the format."""
    from matplotlib.patches import Patch

    level = "composite" if "composite" in spec.classes else "atomic"
    rows = [row for timeline in timelines for row in _rows(timeline, spec, level, len(timelines) > 1)]
    shown = rows[:MAX_DAYS]
    palette = colours(spec, level) | _OTHER_COLOURS
    palette = {name: colour for name, colour in palette.items() if any(name in x.bouts for x in shown)}
    legend_rows, columns = legend_shape(palette)
    height = _MARGIN_INCHES + _ROW_INCHES * len(shown) + _LEGEND_ROW_INCHES * legend_rows
    with drawing(path, height) as figure:
        if not shown:
            figure.suptitle("Nothing was recorded")
            return
        strips, totals = figure.subplots(1, 2, sharey=True, width_ratios=[4, 1])
        _draw_strips(strips, shown, palette)
        _draw_totals(totals, shown, palette)
        strips.set_yticks(range(len(shown)), [row.title for row in shown])
        strips.set_ylim(len(shown) - 0.5, -0.5)
        for axes in (strips, totals):
            axes.tick_params(axis="y", length=0)
            axes.spines[["top", "left", "right"]].set_visible(False)
        handles = [Patch(facecolor=x, edgecolor=_EDGE_COLOUR, linewidth=0.5) for x in palette.values()]
        figure.legend(handles, list(palette), loc="outside lower center", ncols=columns, frameon=False)
        if len(rows) > len(shown):
            figure.suptitle(f"The first {len(shown)} of {len(rows)} days")


def _rows(timeline: Timeline, spec: Spec, level: str, named: bool) -> list[_Row]:
    days = list(timeline.clock.days(timeline.duration_s))
    bouts = {
        label: spans
        for (own_level, label), spans in bouts_of(timeline, spec, days).items()
        if own_level in (level, MISSING) and spans is not None
    }
    rows = []
    for day in days:
        recorded = timeline.recorded.clip(day.start_s, day.end_s)
        if len(recorded := recorded[recorded[:, 1] > recorded[:, 0]]):
            title = f"{day.date:%a %Y-%m-%d}" if day.date else f"day {day.number}"
            if day.date and day.end_s - day.start_s != DAY_S:
                hours = round((day.end_s - day.start_s) / _HOUR_S, 1)
                title += f" ({hours:g} h)" if hours != 24 else ""
            title = f"{timeline.recording}, {title}" if named else title
            rows.append(_Row(title, timeline.clock, day, recorded, bouts))
    return rows


def _time_before(spans: Spans, time_s: NDArray[np.float64]) -> NDArray[np.float64]:
    """How much of `spans` has passed at each of some times."""
    if not len(spans):
        return np.zeros(len(time_s))
    passed = np.r_[0, np.diff(spans).cumsum()].repeat(2)[1:-1]
    return np.asarray(np.interp(time_s, spans.ravel(), passed))


def _draw_strips(axes: Any, rows: Sequence[_Row], palette: dict[str, str]) -> None:
    """Bouts are often narrower than a pixel, so each cell shows its classes' shares of its time."""
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Rectangle

    low_s, high_s, tick_s = _shown_range(rows)
    cell_s = (high_s - low_s) / _CELLS
    rgb = np.array([*map(to_rgb, palette.values()), to_rgb(_OTHER_COLOURS[NOT_RECORDED])])
    heights = (np.arange(_CELL_PIXELS) + 0.5) / _CELL_PIXELS
    for index, row in enumerate(rows):
        # The cells are cut in elapsed time and placed by the clock, so an hour that the clock repeats is
        # drawn over itself, and one that it skips stays blank.
        first_s = max(row.day.start_s + low_s - _HOUR_S, row.day.start_s)
        last_s = min(row.day.start_s + high_s + _HOUR_S, row.day.end_s)
        edges_s = first_s + cell_s * np.arange(max(round((last_s - first_s) / cell_s), 1) + 1)
        cells = np.floor((row.seconds_of_day(edges_s[:-1] + cell_s / 2) - low_s) / cell_s).astype(int)
        inside = (cells >= 0) & (cells < _CELLS)
        seconds = np.zeros((_CELLS, len(palette)))
        for column, name in enumerate(palette):
            passed = _time_before(row.bouts.get(name, np.zeros((0, 2))), edges_s)
            np.add.at(seconds[:, column], cells[inside], np.diff(passed)[inside])
        tops = seconds.cumsum(1) / np.maximum(seconds.sum(1, keepdims=True), cell_s)
        picture = rgb[(tops < heights[:, None, None]).sum(2)]
        extent = (low_s, high_s, index + _HALF_HEIGHT, index - _HALF_HEIGHT)
        axes.imshow(picture[::-1], extent=extent, aspect="auto", interpolation="nearest")
        corner, size = (low_s, index - _HALF_HEIGHT), (high_s - low_s, 2 * _HALF_HEIGHT)
        axes.add_patch(Rectangle(corner, *size, fill=False, edgecolor=_EDGE_COLOUR, linewidth=0.5))
    ticks_s = range(low_s, high_s + 1, tick_s)
    axes.set_xticks(ticks_s, [f"{x // 3600:02}:{x // 60 % 60:02}" for x in ticks_s])
    axes.set(xlim=(low_s, high_s), xlabel=_axis_title(rows))


def _shown_range(rows: Sequence[_Row]) -> tuple[int, int, int]:
    """The part of the day that has samples, widened to whole ticks, and the time between ticks."""
    ends_s = np.array([x.seconds_of_day(np.array([x.recorded[0, 0], x.recorded[-1, 1]])) for x in rows])
    low_s, high_s = ends_s.min(), ends_s.max()
    steps_s = (60, 300, 900, 1800, 3600, 10_800)
    tick_s = next((x for x in steps_s if high_s - low_s <= 10 * x), steps_s[-1])
    first = int(low_s // tick_s)
    return first * tick_s, max(-int(-high_s // tick_s), first + 1) * tick_s, tick_s


def _axis_title(rows: Sequence[_Row]) -> str:
    dated = [row for row in rows if row.day.date]
    if not dated:
        return "Hours and minutes from the start of the recording"
    zones = {str(row.clock.zone or "") for row in dated}
    title = f"Time of day ({min(zones)})" if len(zones) == 1 and min(zones) else "Time of day"
    return title if len(dated) == len(rows) else f"{title}, or time from the start where there is no date"


def _draw_totals(axes: Any, rows: Sequence[_Row], palette: dict[str, str]) -> None:
    names = [name for name in palette if name != NOT_RECORDED]
    seconds = np.array(
        [
            [
                np.diff(x.bouts.get(name, np.zeros((0, 2))).clip(x.day.start_s, x.day.end_s)).sum()
                for x in rows
            ]
            for name in names
        ]
    )
    unit, unit_s = ("Hours", _HOUR_S) if seconds.sum(0).max() >= 2 * _HOUR_S else ("Minutes", 60.0)
    widths = seconds / unit_s
    for name, width, end in zip(names, widths, widths.cumsum(0), strict=True):
        style = {"color": palette[name], "edgecolor": _EDGE_COLOUR, "linewidth": 0.5 * (name == NO_CLASS)}
        axes.barh(range(len(rows)), width, 2 * _HALF_HEIGHT, end - width, **style)
    axes.set(xlim=(0, widths.sum(0).max()), xlabel=f"{unit} in all")
