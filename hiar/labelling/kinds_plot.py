"""A picture of the kinds of movement: what each looks like, and where it occurs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hiar.data.spec import Spec
from hiar.labelling.frame_features import FrameFeatures
from hiar.labelling.kinds import Kinds
from hiar.labelling.pieces import Pieces
from hiar.timelines.plot import colours, drawing

_MOST_SUBJECTS = 40
_COLUMNS = 1500  # of a subject's row. Each shows the commonest kind of its time
_MOST_CHANNELS = 3


def plot_kinds(
    features: FrameFeatures, spec: Spec, pieces: Pieces, kinds: Kinds, chosen: Sequence[int], path: str | Path
) -> None:
    """Above, a typical piece of each kind. Below, each subject's recordings end to end."""
    palette = list(colours(Spec((), {"composite": tuple(kinds.names)}, spec.hop_s), "composite").values())
    subjects = sorted({track.subject for track in features.tracks})
    heights = [1.7, 0.9 + 0.28 * min(len(subjects), _MOST_SUBJECTS)]
    with drawing(path, sum(heights)) as figure:
        top, bottom = figure.subfigures(2, 1, height_ratios=heights)
        _draw_examples(top, features, spec, pieces, kinds, palette)
        _draw_places(bottom.subplots(), features, pieces, kinds, chosen, subjects, palette)


def _draw_examples(
    figure: Any, features: FrameFeatures, spec: Spec, pieces: Pieces, kinds: Kinds, palette: Sequence[str]
) -> None:
    sensor = min(spec.sensors, key=lambda x: (x.kind != "accelerometer", x.kind == "other"))
    row = figure.subplots(1, len(kinds.names), sharey=True, squeeze=False)[0]
    for kind, (axes, piece) in enumerate(zip(row, kinds.typical, strict=True)):
        number = int(features.track_numbers(pieces.starts[piece]))
        start, stop = (int(x[piece] - features.starts[number]) for x in (pieces.starts, pieces.stops))
        signal = features.tracks[number].signals(start, stop)[sensor.name][:_MOST_CHANNELS]
        axes.plot(np.arange(signal.shape[1]) / sensor.rate_hz, signal.T, color=palette[kind], linewidth=0.9)
        axes.set_title(f"{kinds.names[kind]}\n{kinds.shares[kind]:.0%} of the time", fontsize=9)
        axes.set_xlabel("s")
        axes.spines[["top", "right"]].set_visible(False)
    row[0].set_ylabel(f"{sensor.name}\n{sensor.unit}")


def _draw_places(
    axes: Any,
    features: FrameFeatures,
    pieces: Pieces,
    kinds: Kinds,
    chosen: Sequence[int],
    subjects: Sequence[str],
    palette: Sequence[str],
) -> None:
    from matplotlib.colors import ListedColormap

    frames_before, totals = [], dict.fromkeys(subjects, 0)
    for track in features.tracks:
        frames_before.append(totals[track.subject])
        totals[track.subject] += track.frames
    numbers = features.track_numbers(pieces.starts)
    shift = (np.array(frames_before) - features.starts)[numbers]
    starts, stops, longest = pieces.starts + shift, pieces.stops + shift, max(totals.values())
    votes = np.zeros((len(subjects), _COLUMNS, len(palette)), np.int32)
    for subject, start, stop, kind in zip(pieces.subjects, starts, stops, kinds.of_piece, strict=True):
        votes[subject, start * _COLUMNS // longest : -(-stop * _COLUMNS // longest), kind] += 1
    shown, minutes = min(len(subjects), _MOST_SUBJECTS), features.hop_s / 60
    axes.imshow(
        np.ma.masked_array(votes.argmax(2), ~votes.any(2)),
        ListedColormap(palette),
        vmin=-0.5,
        vmax=len(palette) - 0.5,
        aspect="auto",
        interpolation="nearest",
        extent=(0, longest * minutes, len(subjects) - 0.5, -0.5),
    )
    axes.hlines(np.arange(shown) + 0.5, 0, longest * minutes, "white", linewidth=3)
    axes.plot(
        ((starts + stops) / 2 * minutes)[chosen], pieces.subjects[chosen], "kv", markeredgecolor="white"
    )
    axes.set_yticks(range(shown), subjects[:shown])
    axes.set(ylim=(shown - 0.5, -0.5), xlabel="Minutes, with each subject's recordings end to end")
    some = f" The first {shown} of {len(subjects)} subjects." * (shown < len(subjects))
    axes.set_title(
        f"Triangles are the suggested pieces. White time was in no piece.{some}", loc="left", fontsize=9
    )
    axes.spines[["top", "left", "right"]].set_visible(False)
