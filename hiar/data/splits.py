"""Folds for cross-validation.

A fold is made of whole recordings or blocks of their time. Windows are cut later, inside those parts, so
none straddles a split.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hiar.errors import HiarError
from hiar.recordings.recording import Part, Summary

SPLITS = "loso, subjects:K, column:NAME, column:NAME=A,B, kfold:K, holdout or holdout:SHARE"
_SHORTEST_BLOCK_S = 10.0


@dataclass(frozen=True)
class Fold:
    """`shares_subjects` says that someone is on both sides, which flatters every model."""

    name: str
    train: tuple[Part, ...]
    test: tuple[Part, ...]
    shares_subjects: bool


def make_folds(split: str, recordings: Sequence[Summary], seed: int = 0) -> list[Fold]:
    """The folds of a split. Recordings without labels are always on the training side.

    - `loso`: each subject in turn is the test.
    - `subjects:K`: K folds of subjects, drawn with `seed`.
    - `column:NAME`: each value of a column of `recordings.csv` in turn.
    - `column:NAME=A,B`: one fold, which tests on those values.
    - `kfold:K`: K folds of recordings, balanced by class and subject; blocks of time where they are too few.
    - `holdout:SHARE`: one fold, which tests on that share of the subjects (half by default). With one
      subject, on about that share of the recordings or of the time.
    """
    labelled = [r for r in recordings if r.labels]
    if not labelled:
        raise HiarError("No recording has a label, so there is nothing to test on. Add rows to labels.csv.")
    kind, _, argument = (text.strip() for text in split.partition(":"))
    rng = np.random.default_rng(seed)
    match kind.lower():
        case "loso" if not argument:
            tests = {s: _whole(labelled, _subject, {s}) for s in _subjects(split, labelled, 2)}
        case "subjects":
            count = _count(split, argument)
            order = rng.permutation(_subjects(split, labelled, count)).tolist()
            tests = {str(i + 1): _whole(labelled, _subject, order[i::count]) for i in range(count)}
        case "column":
            tests = _by_column(split, argument, labelled)
        case "kfold":
            tests = _by_recording(split, _count(split, argument), labelled, rng)
        case "holdout":
            tests = {"holdout": _hold_out(split, argument, labelled, rng)}
        case _:
            raise HiarError(f"{split!r} is not a split. Choose from: {SPLITS}.")
    return [_fold(name, test, recordings) for name, test in tests.items()]


def natural(text: str) -> list[str | int]:
    """A sort key that puts p2 before p10."""
    return [int(piece) if i % 2 else piece for i, piece in enumerate(re.split(r"(\d{1,18})", text))]


def _subject(recording: Summary) -> str:
    return recording.subject


def _whole(
    recordings: Sequence[Summary], key: Callable[[Summary], str], values: Collection[str]
) -> list[Part]:
    return [Part(r.name) for r in recordings if key(r) in values]


def _subjects(split: str, recordings: Sequence[Summary], least: int) -> list[str]:
    subjects = sorted({r.subject for r in recordings}, key=natural)
    if len(subjects) < least:
        remedy = f"subjects:{len(subjects)}" if len(subjects) > 1 else "kfold:5 or column:NAME"
        raise HiarError(
            f"The split {split} needs {least} subjects with labels, and there are {len(subjects)}. "
            f"Use {remedy}."
        )
    return subjects


def _count(split: str, argument: str) -> int:
    if not re.fullmatch("[0-9]{1,9}", argument) or int(argument) < 2:
        kind = split.partition(":")[0]
        raise HiarError(f"The split {split!r} needs a whole number of folds, 2 or more, as in {kind}:5.")
    return int(argument)


def _by_column(split: str, argument: str, recordings: Sequence[Summary]) -> dict[str, list[Part]]:
    column, is_holdout, listed = (text.strip() for text in argument.partition("="))
    rows = {
        r.name: {"recording": r.name, "subject": r.subject, **{k.lower(): v for k, v in r.columns.items()}}
        for r in recordings
    }
    if column.lower() not in (known := rows[recordings[0].name]):
        raise HiarError(f"recordings.csv has no column {column!r} to split on. It has: {', '.join(known)}.")

    def value(recording: Summary) -> str:
        return rows[recording.name].get(column.lower(), "")

    # A recording with an empty cell is never tested.
    values = sorted({value(r) for r in recordings} - {""}, key=natural)
    groups = {v: {v} for v in values}
    if is_holdout:
        chosen = {v.strip() for v in listed.split(",")}
        if unknown := sorted(chosen - set(values)):
            raise HiarError(
                f"recordings.csv: no labelled recording has {unknown[0]!r} in column {column!r}. "
                f"It has: {', '.join(values[:20])}."
            )
        groups = {listed: chosen}
    tests = {name: _whole(recordings, value, group) for name, group in groups.items()}
    if not tests or any(len(test) == len(recordings) for test in tests.values()):
        raise HiarError(
            f"recordings.csv: the split {split} leaves one side empty. Give column {column!r} at least two "
            "values, and keep one for training."
        )
    return tests


def _by_recording(
    split: str, count: int, recordings: Sequence[Summary], rng: np.random.Generator
) -> dict[str, list[Part]]:
    strata = {r.name: _stratum(r) for r in recordings}
    sizes = Counter(strata.values())
    tests: dict[int, list[Part]] = {}
    dealt = []
    for recording in recordings:
        if sizes[strata[recording.name]] < count and (blocks := _blocks(recording, count)):
            for index, block in enumerate(blocks):
                tests.setdefault(index, []).append(block)
        else:
            dealt.append(recording)
    shuffled = [dealt[i] for i in rng.permutation(len(dealt))]
    for index, recording in enumerate(sorted(shuffled, key=lambda r: (strata[r.name], r.subject))):
        tests.setdefault(index % count, []).append(Part(recording.name))
    if len(tests) < count:
        raise HiarError(
            f"The split {split} needs {count} recordings with labels, or one with "
            f"{count * _SHORTEST_BLOCK_S:g} s of them. Use fewer folds, or more data."
        )
    return {str(index + 1): tests[index] for index in range(count)}


def _stratum(recording: Summary) -> tuple[str, str]:
    """What every fold should have its share of: the class of a clip, or else the subject."""
    for level in ("composite", "atomic"):
        if names := {x.name for x in recording.labels if x.level == level}:
            return (level, names.pop()) if len(names) == 1 else ("subject", recording.subject)
    return ("subject", recording.subject)


def _blocks(recording: Summary, count: int) -> list[Part]:
    """Blocks with equal labelled time, cut at a label that starts nearby. None if they are too short."""
    spans = np.array(sorted((x.start_s, min(x.end_s, recording.duration_s)) for x in recording.labels))
    ends = np.maximum.accumulate(spans[:, 1])
    lengths = ends - np.maximum(spans[:, 0], np.r_[0, ends[:-1]])
    block_s = lengths.sum() / count
    if block_s < _SHORTEST_BLOCK_S:
        return []
    targets = np.arange(1, count) * block_s
    inside = np.searchsorted(lengths.cumsum(), targets)
    cuts = ends[inside] - (lengths.cumsum()[inside] - targets)
    starts = np.array([x.start_s for x in recording.labels if x.level == "composite"] or spans[:, 0])
    nearest = starts[np.abs(starts - cuts[:, None]).argmin(1)]
    cuts = np.where(np.abs(nearest - cuts) < block_s / 4, nearest, cuts)
    return [Part(recording.name, a, b) for a, b in pairwise([0.0, *cuts.tolist(), math.inf])]


def _hold_out(
    split: str, argument: str, recordings: Sequence[Summary], rng: np.random.Generator
) -> list[Part]:
    try:
        share = float(argument or 0.5)
    except ValueError:
        share = math.nan
    if not 0.001 <= share <= 0.999:
        raise HiarError(f"The split {split!r} needs a share between 0 and 1 to test on, as in holdout:0.3.")
    subjects = _subjects(split, recordings, 1)
    if len(subjects) > 1:
        size = min(max(round(share * len(subjects)), 1), len(subjects) - 1)
        return _whole(recordings, _subject, rng.permutation(subjects).tolist()[:size])
    count = round(1 / min(share, 1 - share))
    tests = list(_by_recording(split, count, recordings, rng).values())
    return [part for test in tests[-1 if share <= 0.5 else 1 :] for part in test]


def _fold(name: str, test: Sequence[Part], recordings: Sequence[Summary]) -> Fold:
    """Everything that is not tested is for training. Parts come in the order of the recordings."""
    tested: dict[str, list[Part]] = {}
    for part in test:
        tested.setdefault(part.recording, []).append(part)
    train = []
    for recording in recordings:
        edges = [t for part in tested.get(recording.name, ()) for t in (part.start_s, part.end_s)]
        edges = [0.0, *sorted(edges), math.inf]
        train += [Part(recording.name, a, b) for a, b in zip(edges[::2], edges[1::2], strict=True) if a < b]
    subjects = {r.name: r.subject for r in recordings}
    shared = {subjects[p.recording] for p in train} & {subjects[p.recording] for p in test}
    ordered = tuple(part for r in recordings for part in tested.get(r.name, ()))
    return Fold(name, tuple(train), ordered, bool(shared))
