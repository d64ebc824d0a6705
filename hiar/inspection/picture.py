"""A picture of a recording's signals above its labels."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from hiar.data.resample import gap_s
from hiar.files import replacing
from hiar.io.signal import LEVELS, SI_UNITS, Label, Signal
from hiar.io.sources import printable
from hiar.recordings.recording import Recording

MAX_SENSORS = 12
MAX_CLASSES = 40
_BINS = 1500
_COLOURS = ("#4269d0", "#e8a013", "#3ca951", "#ff725c", "#a463f2", "#6cc5b0")


def draw(recording: Recording, path: Path) -> None:
    """The suffix of `path` gives the format."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    signals = list(recording.signals.values())[:MAX_SENSORS]
    classes = {
        level: names[:MAX_CLASSES]
        for level in reversed(LEVELS)
        if (names := list(dict.fromkeys(x.name for x in recording.labels if x.level == level)))
    }
    heights = [1.3] * len(signals) + [0.25 + 0.18 * len(names) for names in classes.values()]
    unit, size = next(x for x in (("h", 3600), ("min", 60), ("s", 0)) if recording.duration_s >= 10 * x[1])
    style: Any = {
        "text.parse_math": False,
        "font.size": 8,
        "axes.spines.top": False,
        "axes.spines.right": False,
    }
    with rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(12, sum(heights) + 0.3 * len(heights) + 0.6), layout="constrained")
        axes = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
        for ax, signal in zip(axes, signals, strict=False):
            _signal(ax, signal, recording.duration_s, size or 1)
        for ax, (level, names) in zip(axes[len(signals) :], classes.items(), strict=True):
            _labels(ax, [x for x in recording.labels if x.level == level], names, size or 1)
            ax.set_title(f"{level} labels", loc="left")
        axes[-1].set(xlabel=f"time ({unit})", xlim=(0, recording.duration_s / (size or 1)))
        figure.suptitle(printable(recording.name)[:100], fontsize=11)
        with replacing(path) as temporary:
            figure.savefig(temporary, dpi=120)


def _signal(ax: Any, signal: Signal, duration_s: float, scale: float) -> None:
    times, values = signal.time_s, signal.values
    if len(times) > 4 * _BINS:
        # Each bin's least and greatest value keep every peak, however long the recording.
        starts = np.unique(np.searchsorted(times, np.linspace(times[0], times[-1], _BINS, endpoint=False)))
        extremes = np.stack([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)], axis=1)
        times, values = np.repeat(times[starts], 2), extremes.reshape(-1, values.shape[1])
    breaks = 1 + np.flatnonzero(np.diff(times) > max(gap_s(signal.rate_hz), 3 * duration_s / _BINS))
    times, values = np.insert(times, breaks, np.nan), np.insert(values, breaks, np.nan, axis=0)
    lines = [
        ax.plot(times / scale, x, lw=0.6, alpha=0.8, color=_COLOURS[i % 6])[0]
        for i, x in enumerate(values.T[:12])
    ]
    if 1 < len(lines) <= len(_COLOURS):
        names = [printable(name)[:24] for name in signal.channels]
        for line in ax.legend(
            lines, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False
        ).get_lines():
            line.set_linewidth(2)
    ax.set_title(
        printable(signal.name)[:80] + (" (energy by frequency band)" if signal.audio else ""), loc="left"
    )
    ax.set_ylabel(printable(SI_UNITS.get(signal.kind, signal.unit))[:16])


def _labels(ax: Any, labels: list[Label], names: list[str], scale: float) -> None:
    for row, name in enumerate(names):
        for weak in (False, True):
            spans = [
                (x.start_s / scale, (x.end_s - x.start_s) / scale)
                for x in labels
                if (x.name, x.weak) == (name, weak)
            ]
            ax.broken_barh(
                spans, (row - 0.4, 0.8), color=_COLOURS[row % 6], alpha=0.3 if weak else 1, linewidth=0
            )
    ax.set_yticks(range(len(names)), [printable(name)[:30] for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
