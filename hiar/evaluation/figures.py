"""`figures/`: each level's ranking and its winner's confusion matrix, as PDF and SVG."""

import textwrap
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import font_manager, rc_context
from matplotlib.figure import Figure

from hiar.data.splits import natural
from hiar.errors import warn
from hiar.evaluation.metrics import VISIBLE_SHARE
from hiar.evaluation.ranking import Ranking
from hiar.evaluation.tables import LEVELS
from hiar.evaluation.wording import printable
from hiar.files import replacing

# Each format's metadata leaves out the date, so that the same results give the same files.
_FORMATS: dict[str, dict[str, None]] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}
_STYLE: Any = {
    "font.size": 8,
    # Names are text, and never formulas.
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "pdf.fonttype": 42,  # publishers refuse Matplotlib's default, Type 3
    "svg.fonttype": "none",  # text stays editable, and the viewer finds a font for any script
    "svg.hashsalt": "hiar",
}
_ACCENT, _GREY = "#2457b8", "#5d6877"
_PLOT_INCHES, _ROW_INCHES, _CELL_INCHES, _MARGIN_INCHES = 3.6, 0.32, 0.26, 0.05
_NUMBER_POINTS = 22  # the room for a row's number, between its name and its cells
_LINE_CHARACTERS = 70  # a longer name takes two lines
_LONGEST_COLUMN_NAME = 20  # with longer names, the columns of a matrix are headed by numbers
_MOST_CLASSES_WITH_VALUES = 60
_DARK_FROM = 0.55  # the share from which a cell's text is white


def write_figures(folder: Path, rankings: Sequence[Ranking]) -> None:
    drawings = {"ranking": _ranking, "confusion": _confusion}
    by_level = {ranking.level: ranking for ranking in rankings}
    with rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # `_warn_of_missing_letters` says it once
        for level in LEVELS:
            for name, draw in drawings.items():
                paths = {format: folder / f"{name}-{level}.{format}" for format in _FORMATS}
                if level in by_level:
                    _save(draw(by_level[level]), paths)
                else:  # an earlier run's figure would pass for this one's
                    for path in paths.values():
                        path.unlink(missing_ok=True)
    _warn_of_missing_letters(folder, rankings)


def has_long_names(classes: Sequence[str]) -> bool:
    """Whether a confusion matrix should number its columns, and name only its rows."""
    return max(map(len, classes)) > _LONGEST_COLUMN_NAME


def _save(figure: Figure, paths: dict[str, Path]) -> None:
    """The axes fill the figure, and the file's page grows to hold the labels, however long they are."""
    page = figure.get_tightbbox().padded(_MARGIN_INCHES)
    for format, path in paths.items():
        with replacing(path) as temporary:
            figure.savefig(temporary, bbox_inches=page, metadata=_FORMATS[format])


def _ranking(ranking: Ranking) -> Figure:
    standings = ranking.standings
    figure = Figure(figsize=(_PLOT_INCHES, _ROW_INCHES * (len(standings) + 0.3)))
    axes = figure.add_axes((0, 0, 1, 1))
    for row, x in enumerate(standings):
        if x.score.interval:
            axes.plot(x.score.interval, [row, row], color=_ACCENT, alpha=0.3, lw=5, solid_capstyle="butt")
        dots = list(x.by_unit.values())
        axes.plot(dots, [row + 0.3] * len(dots), "o", color=_GREY, alpha=0.7, markersize=2, markeredgewidth=0)
        axes.plot(x.score.mean, row, "o", color=_ACCENT, markersize=5)
        axes.text(1.04, row, f"{x.score.mean:.3f}", va="center")
    axes.set_yticks(range(len(standings)), [_label(x.model) for x in standings])
    axes.set(xlim=(-0.02, 1.02), ylim=(len(standings) - 0.3, -0.6), axisbelow=True)
    interval = "Bars are 95 % intervals, and small" if standings[0].score.interval else "Small"
    axes.set_xlabel(
        f"Macro-F1 at the {ranking.level} level, over {ranking.sample}.\n{interval} dots are {ranking.unit}s."
    )
    axes.grid(axis="x", color="#e2e6ec")
    axes.tick_params(axis="y", length=0)
    axes.spines[["left", "right", "top"]].set_visible(False)
    return figure


def _confusion(ranking: Ranking) -> Figure:
    winner = ranking.standings[0]
    classes = sorted(winner.tally.class_f1(), key=natural)
    index, count = {name: i for i, name in enumerate(classes)}, len(classes)
    shares = np.zeros((count, count))
    for cell in winner.tally.confusions():
        shares[index[cell.true], index[cell.found]] = cell.share
    figure = Figure(figsize=(_CELL_INCHES * max(count, 6),) * 2)
    axes = figure.add_axes((0, 0, 1, 1))
    edges = np.arange(count + 1) - 0.5
    axes.pcolormesh(edges, edges, shares, cmap="Blues", vmin=0, vmax=1, edgecolor="white", linewidth=0.4)
    for row, column in np.argwhere(shares > VISIBLE_SHARE) if count <= _MOST_CLASSES_WITH_VALUES else ():
        share = shares[row, column]
        style: Any = {"color": "white" if share > _DARK_FROM else "black", "size": 7, "in_layout": False}
        axes.text(column, row, f"{100 * share:.0f}", ha="center", va="center", **style)
    labels = [_label(name) for name in classes]
    if has_long_names(classes):
        numbers = [str(i) for i in range(1, count + 1)]
        axes.set_xticks(range(count), numbers, weight="bold")
        axes.tick_params(axis="y", pad=_NUMBER_POINTS)
        for row, number in enumerate(numbers):
            axes.text(-0.65, row, number, ha="right", va="center", weight="bold", in_layout=False)
    else:
        axes.set_xticks(range(count), labels, rotation=45, ha="right", rotation_mode="anchor")
    axes.set_yticks(range(count), labels, linespacing=0.9, va="center")
    axes.set(ylim=(count - 0.5, -0.5), xlabel="Predicted class", ylabel="True class")
    axes.set_title(f"{_label(winner.model)}, {ranking.level} level\nPer cent of the true class", size=8)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    return figure


def _label(name: str) -> str:
    """A name on one or two lines. One that is longer still loses its middle."""
    text, most = printable(name), 2 * _LINE_CHARACTERS
    if len(text) > most:
        text = f"{text[: most // 2]}…{text[1 - most // 2 :]}"
    lines = textwrap.wrap(text, _LINE_CHARACTERS)
    return "\n".join(lines if len(lines) <= 2 else [text[:_LINE_CHARACTERS], text[_LINE_CHARACTERS:]])


def _warn_of_missing_letters(folder: Path, rankings: Sequence[Ranking]) -> None:
    names = [x.model for ranking in rankings for x in ranking.standings]
    names += [name for ranking in rankings for name in ranking.standings[0].tally.class_f1()]
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    if lacking := [name for name in names if not all(font.get_char_index(ord(c)) for c in printable(name))]:
        warn(
            f"Matplotlib's font lacks letters of names such as {lacking[0]!r}, so the PDF files may show "
            "boxes. Use the SVG files, which leave the font to the viewer.",
            place=folder,
        )
