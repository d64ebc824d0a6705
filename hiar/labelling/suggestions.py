"""`hiar suggest`: the pieces that are most worth labelling next."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hiar.data.corpus import Corpus
from hiar.data.hop import USUAL_HOP_S
from hiar.errors import HiarError, warn
from hiar.io.labels.entries import UNCONFIRMED
from hiar.io.signal import LEVELS, Label
from hiar.labelling.kinds import Kinds, find_kinds
from hiar.labelling.kinds_plot import plot_kinds
from hiar.labelling.learning_curve import describe_progress
from hiar.labelling.pieces import NOT_WORN_AFTER_S, Pieces, cut_pieces
from hiar.labelling.selection import Guesses, choose, guess_pieces
from hiar.labelling.study import classes_by_level, encode_study
from hiar.recordings.recording import Recording
from hiar.timelines.clock import Clock
from hiar.timelines.label_files import label_paths
from hiar.timelines.plot import PICTURE_SUFFIXES
from hiar.timelines.timeline import CLOCK_COLUMNS
from hiar.timelines.tool_files import write_labels

if TYPE_CHECKING:
    import pandas as pd

GUESS_NOTICE = "Unconfirmed guess: {}."  # while a row's reason begins so, the readers take its label for none
_MOST_PIECES = 5000
_SECONDS = (0.5, 3600.0)
_RIVAL_PROBABILITY = 0.15  # a second class that is this likely is named


def suggest(
    source: Any,
    pieces: int = 30,
    *,
    seconds: float = 4.0,
    level: str | None = None,
    sensors: Sequence[str] | None = None,
    plot: str | Path | None = None,
    seed: int = 0,
    progress: bool = True,
) -> "pd.DataFrame":
    """The pieces to label next, the most useful first: `recording, start_s, end_s, label, reason, level`.

    `label` is a guess, or is empty while fewer than two classes have labels. Where the recordings have dates,
    `start_time` and `end_time` follow. The table's `attrs["notes"]` say whether more labels still help.

    Args:
        source: The study: whatever `hiar.read` gives or takes, or a list of those. It needs no labels.
        pieces: How many to suggest. About three for each class make a good round.
        seconds: How long each is. A recording that is shorter is one piece.
        level: The level that is being labelled. By default time with any label is passed over, and the
            guesses are composite if there are such labels.
        sensors: The sensors to use. By default those that every recording has.
        plot: Also draw the kinds of movement in this file: `.png`, `.svg` or `.pdf`.
        seed: The same seed gives the same pieces.
        progress: Shows progress bars.
    """
    check_settings(pieces, seconds, level, plot)
    return suggest_in(Corpus(source, progress), pieces, seconds, level, sensors, plot, seed)


def check_settings(count: int, seconds: float, level: str | None, plot: str | Path | None) -> None:
    """Refuse a mistake before the study is read."""
    if not 1 <= count <= _MOST_PIECES or count != int(count):
        raise HiarError(f"{count} pieces were asked for. Give a whole number from 1 to {_MOST_PIECES}.")
    if not _SECONDS[0] <= seconds <= _SECONDS[1]:
        raise HiarError(
            f"A piece cannot last {seconds:g} s. Give from {_SECONDS[0]:g} to {_SECONDS[1]:g} seconds."
        )
    if level not in (None, *LEVELS):
        raise HiarError(f"{level!r} is no level. Choose from: {', '.join(LEVELS)}.")
    if plot is not None and Path(plot).suffix.lower() not in PICTURE_SUFFIXES:
        raise HiarError(f"{plot}: is no name for a picture. End it in .png, .svg or .pdf.")


def suggest_in(
    corpus: Corpus,
    count: int,
    seconds: float,
    level: str | None,
    sensors: Sequence[str] | None,
    plot: str | Path | None,
    seed: int,
) -> "pd.DataFrame":
    """`suggest`, for a study that is open already."""
    import pandas as pd

    spec, features = encode_study(corpus, USUAL_HOP_S, sensors, seed)
    pieces = cut_pieces(features, spec, {level} if level else set(LEVELS), seconds)
    _check_amount(corpus, pieces, count, seconds, level)
    known = classes_by_level(corpus)
    level = level or max(known, key=LEVELS.index, default="atomic")
    classes = known.get(level, [])
    guesses = guess_pieces(features, pieces, level, classes)
    if classes and not guesses:
        warn(
            f"{corpus.root}: its {level} labels have one class, {classes[0]!r}, and guessing needs two. The "
            "pieces are those that differ most from the labelled time."
        )
    chosen, kinds = choose(pieces, guesses, int(count), seed), find_kinds(pieces, int(count), seed)
    durations_s = {summary.name: summary.duration_s for summary in corpus.summaries}
    rows = []
    for piece, number, start_s in zip(chosen, *features.places(pieces.starts[chosen]), strict=True):
        recording = features.tracks[number].recording
        end_s = round(min(start_s + seconds, durations_s[recording]), 3)
        rows.append((recording, start_s, end_s, *_guess_and_reason(piece, kinds, guesses, classes), level))
    table = pd.DataFrame(rows, columns=["recording", "start_s", "end_s", "label", "reason", "level"])
    _add_clock_times(table, corpus)
    notes = [describe_progress(features, pieces, level, classes, seed)] if guesses else []
    if pieces.not_worn_s:
        notes.append(
            f"{pieces.not_worn_s / 60:.0f} min were passed over as not worn, since the accelerometers "
            f"lay still for {NOT_WORN_AFTER_S / 60:g} min or more."
        )
    table.attrs["notes"] = notes
    if plot is not None:
        plot_kinds(features, spec, pieces, kinds, chosen, plot)
    return table


def _check_amount(corpus: Corpus, pieces: Pieces, count: int, seconds: float, level: str | None) -> None:
    if (free := int((~pieces.is_labelled).sum())) >= count:
        return
    time = "unlabelled time in which the sensors were worn"
    if free:
        warn(f"{corpus.root}: its {time} holds only {free} pieces of {seconds:g} s, and not {count}.")
        return
    other_level = ", or name the level that you are labelling with --level" if not level else ""
    raise HiarError(
        f"{corpus.root}: has no {seconds:g} s of {time}, so there is nothing to suggest. Add recordings, or "
        f"ask for shorter pieces with --seconds{other_level}."
    )


def _guess_and_reason(
    piece: int, kinds: Kinds, guesses: Guesses | None, classes: Sequence[str]
) -> tuple[str, str]:
    kind = kinds.of_piece[piece]
    if guesses is None:
        return (
            "",
            f"Typical of movement {kinds.names[kind]}, which fills {kinds.shares[kind]:.0%} of the time.",
        )
    p = guesses.probabilities[piece]
    first, second = np.argsort(-p)[:2]
    if p[second] >= _RIVAL_PROBABILITY:
        why = f"It is {p[first]:.0%} likely, and {classes[second]} {p[second]:.0%}."
    else:
        why = f"Few labelled pieces are like this movement of {kinds.names[kind]}."
    return classes[first], f"{GUESS_NOTICE.format(classes[first])} {why}"


def _add_clock_times(table: "pd.DataFrame", corpus: Corpus) -> None:
    import pandas as pd

    suggested = set(table["recording"])
    clocks = {
        x.name: Clock.of(Recording(x.name, {}, origin=x.origin, timezone=x.timezone))
        for x in corpus.summaries
        if x.name in suggested
    }
    if not (dated := [clock for clock in clocks.values() if clock.start_s is not None]):
        return
    for doubt in dict.fromkeys(doubt for clock in dated for doubt in clock.doubts):
        warn(f"{corpus.root}: {doubt}")
    for column, seconds in CLOCK_COLUMNS.items():
        pairs = zip(table["recording"], table[seconds], strict=True)
        table[column] = pd.Series([clocks[name].times([time_s])[0] for name, time_s in pairs])


def write_for_tool(
    table: "pd.DataFrame", corpus: Corpus, out: Path, tool: str, classes: Sequence[str]
) -> None:
    """Write a file for each recording that has pieces. Every piece is marked as unconfirmed.

    Label Studio offers `classes` beside those that the study has.
    """
    level = table["level"].iloc[0]
    offered = {level: [*classes, *classes_by_level(corpus).get(level, ())]}
    for name, path in label_paths(list(table["recording"].unique()), out, tool).items():
        labels = [
            Label(level, f"{UNCONFIRMED} {row.label}".strip(), row.start_s, row.end_s)
            for row in table[table["recording"] == name].itertuples()
        ]
        signals = corpus.load(name).signals if tool == "labelstudio" else None
        write_labels(labels, path, tool, name, signals, offered)
