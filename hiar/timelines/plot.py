"""A picture of timelines, beside the true labels where there are any."""

import colorsys
import math
import warnings
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hiar.data.spec import Spec
from hiar.files import replacing
from hiar.timelines.timeline import Timeline

MAX_PANELS = 6
PICTURE_SUFFIXES = (".png", ".svg", ".pdf")
_PALETTE = (
    *("#4269d0", "#efb118", "#ff725c", "#3ca951", "#a463f2", "#6cc5b0", "#ff8ab7", "#9c6b4e"),
    *("#97bbf5", "#b5c93a", "#1f7a8c", "#b3325c", "#5b3f94", "#ffc999", "#66702a", "#d9b8f0"),
)
_OTHER = "#c4c8cf"
_WIDTH_INCHES, _DOTS_PER_INCH = 12, 130
_LEGEND_CHARACTERS, _SWATCH_CHARACTERS = 150, 7  # the widths of a legend, and of a colour with its margins
_GOLDEN_TURN = 0.381966  # hues this far apart never come close to repeating
_Span = tuple[str, float, float]


def colours(spec: Spec, level: str) -> dict[str, str]:
    """A colour for each class. The levels share none, for as long as the palette lasts."""
    names = spec.classes[level]
    first = len(spec.classes.get("composite", ())) if level == "atomic" else 0
    out = {}
    for i, name in enumerate(names, first):
        colour = _PALETTE[i % len(_PALETTE)] if len(names) <= len(_PALETTE) else _spread_colour(i)
        out[name] = _OTHER if name == spec.background else colour
    return out


def _spread_colour(index: int) -> str:
    """One of any number of colours, each unlike its neighbours."""
    rgb = colorsys.hls_to_rgb((0.6 + index * _GOLDEN_TURN) % 1, (0.42, 0.55, 0.68)[index % 3], 0.62)
    return "#" + bytes(round(255 * x) for x in rgb).hex()


def legend_shape(names: Collection[str]) -> tuple[int, int]:
    """The fewest rows in which these names fit across a picture, and the columns that fill them evenly."""
    fitting = max(_LEGEND_CHARACTERS // (max(map(len, names), default=0) + _SWATCH_CHARACTERS), 1)
    rows = max(math.ceil(len(names) / fitting), 1)
    return rows, max(math.ceil(len(names) / rows), 1)


@contextmanager
def drawing(path: str | Path, height_inches: float) -> Iterator[Any]:
    """A Matplotlib figure that is saved when the block ends. Names in it are plain text, never formulas."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    style: Any = {"text.parse_math": False, "font.size": 9}
    with rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(_WIDTH_INCHES, height_inches), layout="constrained")
        yield figure
        with replacing(path) as temporary:
            figure.savefig(temporary, dpi=_DOTS_PER_INCH)


def plot(timelines: Sequence[Timeline], spec: Spec, path: str | Path) -> None:
    """Draw a panel for each of the first `MAX_PANELS` timelines. The suffix gives the format."""
    from matplotlib.patches import Patch

    shown = timelines[:MAX_PANELS]
    levels = sorted(spec.classes, reverse=True)
    palettes = {level: colours(spec, level) for level in levels}
    lanes = [_lanes(timeline, levels) for timeline in shown]
    keys = {level: dict(palettes[level]) for level in levels}
    for each in lanes:
        for level, _, spans in each:
            if any(name not in palettes[level] for name, _, _ in spans):
                keys[level]["not in the model"] = _OTHER
    heights = [0.55 + 0.36 * len(each) for each in lanes]
    heights += [0.25 + 0.2 * legend_shape(keys[level])[0] for level in levels]
    with drawing(path, sum(heights) + 0.3) as figure:
        grid = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
        for part, timeline, each in zip(grid, shown, lanes, strict=False):
            _panel(part.subplots(), timeline, each, palettes)
        for part, level in zip(grid[len(shown) :], levels, strict=True):
            handles = [Patch(color=colour) for colour in keys[level].values()]
            _, columns = legend_shape(keys[level])
            legend = part.legend(
                handles, list(keys[level]), loc="center", ncols=columns, frameon=False, title=level
            )
            legend.get_title().set_fontweight("bold")
        if len(timelines) > len(shown):
            figure.suptitle(f"The first {len(shown)} of {len(timelines)} recordings")


def _lanes(timeline: Timeline, levels: list[str]) -> list[tuple[str, str, list[_Span]]]:
    out = []
    for level in levels:
        true = [(x.name, x.start_s, x.end_s) for x in timeline.labels if x.level == level and not x.weak]
        out.append((level, "predicted", [x[1:4] for x in timeline.segments if x.level == level]))
        out += [(level, "true", sorted(true, key=lambda x: x[1]))] if true else []
    return out


def _panel(
    axes: Any,
    timeline: Timeline,
    lanes: list[tuple[str, str, list[_Span]]],
    palettes: dict[str, dict[str, str]],
) -> None:
    import numpy as np
    from matplotlib.ticker import FuncFormatter

    unit, seconds = next(
        (u, s) for u, s in (("h", 3600), ("min", 60), ("s", 1)) if timeline.duration_s >= 3 * s or s == 1
    )
    for lane, (level, _, spans) in enumerate(lanes):
        # Where spans overlap, the lane's height is shared among them.
        edges = np.unique([t for _, *times in spans for t in times])
        depth, placed = np.zeros(len(edges), int), []
        for name, start_s, end_s in spans:
            low, high = np.searchsorted(edges, [start_s, end_s])
            placed += [(name, i, int(depth[i])) for i in range(low, high)]
            depth[low:high] += 1
        bars = defaultdict(list)
        for name, i, row in placed:
            bars[name, row, depth[i]].append((edges[i] / seconds, (edges[i + 1] - edges[i]) / seconds))
        for (name, row, rows), ranges in bars.items():
            band = (lane - 0.42 + 0.84 * row / rows, 0.84 / rows)
            axes.broken_barh(
                ranges, band, color=palettes[level].get(name, _OTHER), linewidth=0, antialiased=False
            )
    axes.set_yticks(range(len(lanes)), [f"{level}, {which}" for level, which, _ in lanes])
    axes.set(xlim=(0, max(timeline.duration_s, 1) / seconds), ylim=(len(lanes) - 0.5, -0.5))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g} {unit}"))
    axes.set_title(timeline.recording, loc="left", fontweight="bold")
    axes.tick_params(axis="y", length=0)
    axes.spines[["top", "left", "right"]].set_visible(False)
