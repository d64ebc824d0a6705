"""The benchmark protocols: which data, which folds, and how a prediction is scored."""

import math
import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.tables import read_csv
from hiar.data.splits import natural
from hiar.data.track import Track
from hiar.datasets.prepare import prepare
from hiar.errors import HiarError
from hiar.inference.measures import f1
from hiar.io.signal import Label

if TYPE_CHECKING:
    from hiar.training.datamodule import DataModule

TICK_S = 0.1
UNLABELLED = -1
# Class to how many ticks or clips are truly of it, are predicted as it, and both.
Counts = Mapping[str, Sequence[int]]


@dataclass(frozen=True)
class Protocol:
    """A data set, its folds, and the level that is scored.

    Attributes:
        source: The data set's name in `hiar prepare`.
        level: The level that is scored. hiar trains on all the levels that the data set has.
        clips: Whether a recording is a clip that gets one decision. Otherwise each tick gets one.
        folds: How many there are.
        column: Its values in `recordings.csv` are the folds. Without it, fold k tests the subjects whose
            place in sorted order is k modulo `folds`.
        development_fold: The fold on which hiar's defaults were developed.
        subject: The only subject who is used, if not all are.
        options: For `hiar prepare`.
        suffix: Tells this prepared folder from others of the same source.
        about: What is recognised, in a few words.
    """

    source: str
    level: str
    clips: bool = False
    folds: int = 3
    column: str | None = None
    development_fold: int = 2
    subject: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    suffix: str = ""
    about: str = ""

    @property
    def folder(self) -> str:
        """Protocols with the same folder have the same folds, so one trained model serves them all."""
        return self.source + self.suffix

    def prepared(self, parent: Path) -> Path:
        """The data set folder, which is made from `HIAR_DATA` if `parent` does not hold it yet."""
        if not (root := Path(parent) / self.folder).exists():
            if "HIAR_DATA" not in os.environ:
                raise HiarError(f"Set HIAR_DATA to the folder that holds the unpacked `{self.source}`.")
            prepare(self.source, Path(os.environ["HIAR_DATA"]) / self.source, root, **self.options)
        return root

    def recordings(self, parent: Path) -> list[dict[str, str]]:
        """The rows of `recordings.csv` that the protocol uses."""
        rows = read_csv(self.prepared(parent) / "recordings.csv")
        return [row for row in rows if self.subject in (None, row["subject"])]

    def classes(self, parent: Path) -> list[str]:
        """Every class of the scored level, sorted."""
        rows = read_csv(self.prepared(parent) / "labels.csv")
        return sorted({row["label"] for row in rows if row["level"] == self.level})

    def test_folds(self, parent: Path) -> dict[str, int]:
        """Recording name to the fold that tests it."""
        rows, column = self.recordings(parent), self.column or "subject"
        values = sorted({row[column] for row in rows}, key=natural)
        return {row["recording"]: values.index(row[column]) % self.folds for row in rows}

    def data_settings(self, parent: Path, fold: int) -> dict[str, Any]:
        """The `data` section of a config that holds a fold out."""
        folds, column = self.test_folds(parent), self.column or "subject"
        tested = {row[column] for row in self.recordings(parent) if folds[row["recording"]] == fold}
        return {
            "split": f"column:{column}={','.join(sorted(tested))}",
            "where": {"subject": self.subject} if self.subject else {},
            "allow_unseen_classes": True,
        }

    def data(self, parent: Path, fold: int, **settings: Any) -> "DataModule":
        """A fold's DataModule, set up."""
        from hiar.training.datamodule import DataModule

        data = DataModule(self.prepared(parent), **self.data_settings(parent, fold), **settings)
        data.setup("fit")
        return data

    def score(self, classes: Sequence[str], scores: Sequence[NDArray], tracks: Sequence[Track]) -> dict:
        """`accuracy` and `macro_f1` of each track's `(frame, class)` scores, at whatever hop."""
        return metrics(*self.count(classes, scores, tracks).values())

    def count(
        self, classes: Sequence[str], scores: Sequence[NDArray], tracks: Sequence[Track]
    ) -> dict[str, Counts]:
        """Each subject's counts. The greatest of a frame's scores is its decision."""
        seen = {x.name for track in tracks for x in track.labels if x.level == self.level}
        names = [*classes, *sorted(seen - set(classes))]
        totals: dict[str, NDArray] = defaultdict(lambda: np.zeros((3, len(names)), int))
        for each, track in zip(scores, tracks, strict=True):
            true, frames = self._ticks(track, names)
            if not len(true):
                continue
            rows = np.broadcast_to(each, (track.frames, len(classes)))
            if self.clips:
                true, found = true[:1], rows[frames].mean(0, keepdims=True).argmax(1)
            else:
                found = rows.argmax(1)[frames]
            totals[track.subject] += tally(true, found, len(names))
        return {subject: dict(zip(names, x.T.tolist(), strict=True)) for subject, x in totals.items()}

    def _ticks(self, track: Track, names: Sequence[str]) -> tuple[NDArray, NDArray]:
        """The true class of each labelled tick of a track, and the frame that the tick is in."""
        start_s, end_s = track.first * track.hop_s, (track.first + track.frames) * track.hop_s
        time_s = (
            np.arange(math.ceil(start_s / TICK_S - 0.5), math.ceil(end_s / TICK_S - 0.5)) + 0.5
        ) * TICK_S
        true = classes_at(time_s, track.labels, self.level, names)
        frames = np.clip((time_s / track.hop_s + 1e-9).astype(int) - track.first, 0, track.frames - 1)
        return true[true != UNLABELLED], frames[true != UNLABELLED]


def classes_at(time_s: NDArray, labels: Sequence[Label], level: str, names: Sequence[str]) -> NDArray:
    """The class at each of some sorted times, or `UNLABELLED`. Where labels overlap, the later one counts."""
    true = np.full(len(time_s), UNLABELLED)
    for label in sorted(labels, key=lambda x: x.start_s):
        if label.level == level and not label.weak:
            start, stop = np.searchsorted(time_s, [label.start_s - 1e-6, label.end_s - 1e-6])
            true[start:stop] = names.index(label.name)
    return true


def tally(true: NDArray, found: NDArray, classes: int) -> NDArray[np.int64]:
    """`(3, class)`: how many are truly of each class, are predicted as it, and both."""
    return np.stack([np.bincount(x, minlength=classes) for x in (true, found, true[true == found])])


def macro_f1(counts: NDArray) -> NDArray:
    """Of `(..., 3, class)` counts. A class that is neither true nor predicted is left out."""
    true, found, correct = np.moveaxis(counts, -2, 0)
    return np.nanmean(f1(correct, true, found), axis=-1)


def accuracy(counts: NDArray) -> NDArray:
    """Of `(..., 3, class)` counts."""
    true, _, correct = np.moveaxis(counts, -2, 0)
    return correct.sum(-1) / true.sum(-1)


def metrics(*counts: Counts) -> dict[str, float]:
    """`accuracy` and `macro_f1` of some counts together."""
    names = sorted({name for each in counts for name in each})
    total = np.array([np.sum([x[name] for x in counts if name in x], 0) for name in names]).T
    return {"accuracy": float(accuracy(total)), "macro_f1": float(macro_f1(total))}


_CLIPS = {"clips": True, "column": "fold", "options": {"clips": True}, "suffix": "_clips"}
PROTOCOLS = {
    "openpack": Protocol(
        "openpack",
        "composite",
        folds=4,
        column="block",
        development_fold=0,
        subject="U0209",
        options={"boxes": 5},
        suffix="_blocks",
        about="10 packing operations, of a known worker",
    ),
    "openpack-cross": Protocol(
        "openpack", "composite", folds=2, development_fold=0, about="The same, on the other worker"
    ),
    "cogage-atomic": Protocol(
        "cogage_atomic", "atomic", clips=True, folds=4, development_fold=0, about="59 daily actions, in clips"
    ),
    "usc-had": Protocol(
        "usc_had", "atomic", folds=7, development_fold=0, about="12 ways to move or rest, in clips", **_CLIPS
    ),
    "hapt": Protocol(
        "hapt",
        "atomic",
        folds=5,
        development_fold=0,
        about="12 postures, gaits and transitions, in clips",
        **_CLIPS,
    ),
    "cooking": Protocol(
        "cooking2020", "composite", clips=True, development_fold=0, about="3 recipes, in clips with gaps"
    ),
    "wisdm": Protocol("wisdm", "composite", about="18 long activities, from a watch"),
    "gait-atomic": Protocol("gait", "atomic", about="Foot swings"),
    "gait-composite": Protocol("gait", "composite", about="Walks and turns"),
    "eating-atomic": Protocol("eating", "atomic", about="Bites"),
    "eating-composite": Protocol("eating", "composite", about="Fork or spoon"),
    "swimming": Protocol("swimming", "atomic", about="4 strokes and turns"),
    "tug": Protocol("tug", "atomic", about="5 phases of a mobility test"),
    "emg_gestures": Protocol("emg_gestures", "atomic", about="6 gestures, from EMG"),
    "utd_mhad": Protocol("utd_mhad", "atomic", clips=True, about="27 actions, in clips"),
}
