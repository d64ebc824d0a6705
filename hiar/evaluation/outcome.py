"""One model's results on one fold, and the file that keeps them so that a comparison can resume."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from hiar.evaluation.metrics import Tally
from hiar.files import write_text

FORMAT_VERSION = 3

# A timeline as runs of frames: each run's length, and the classes that it has.
Runs = list[tuple[int, list[str]]]


@dataclass
class Scored:
    """One level of an outcome.

    Attributes:
        tallies: Each subject's counts.
        events: The event metrics after hiar's spotting.
        abreu: The event metrics after the spotting of Abreu et al.
        unseen: Classes of the test part that training lacked.
        samples: For each subject, the true and the predicted timeline of a sample of the test part.
    """

    tallies: dict[str, Tally]
    events: dict[str, float] = field(default_factory=dict)
    abreu: dict[str, float] = field(default_factory=dict)
    unseen: list[str] = field(default_factory=list)
    samples: dict[str, tuple[Runs, Runs]] = field(default_factory=dict)

    @property
    def tally(self) -> Tally:
        """The counts of all the fold's subjects together."""
        return Tally.total(self.tallies.values())

    def metrics(self) -> dict[str, float]:
        abreu = {f"abreu_{name}": value for name, value in self.abreu.items()}
        return {**self.tally.metrics(), **self.events, **abreu}


@dataclass
class Outcome:
    """Scores, or the `error` that prevented them.

    Attributes:
        key: A digest of everything that the outcome depends on.
        costs: `fit_s`, `predict_s` and `size_bytes`.
        timeline: Rows of recording, level, label, start, end and confidence.
        hop_s: The length of the model's own frames.
    """

    key: str
    error: str = ""
    levels: dict[str, Scored] = field(default_factory=dict)
    costs: dict[str, float] = field(default_factory=dict)
    timeline: list[tuple[str, str, str, float, float, float]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    hop_s: float | None = None

    def save(self, path: Path) -> None:
        def plain(value: object) -> object:
            return list(value.counts.items()) if isinstance(value, Tally) else vars(value)

        write_text(path, json.dumps({"format_version": FORMAT_VERSION, **vars(self)}, default=plain))

    @classmethod
    def load(cls, path: Path, key: str) -> "Outcome | None":
        """None if the file is absent, damaged, or from other data or settings: the fold is then run again."""
        try:
            stored = json.loads(path.read_bytes())
            if stored.pop("format_version") != FORMAT_VERSION or stored["key"] != key:
                return None
            for level, scored in stored["levels"].items():
                tallies = {subject: Tally.of(items) for subject, items in scored["tallies"].items()}
                stored["levels"][level] = Scored(**{**scored, "tallies": tallies})
            return cls(**stored)
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return None


# Model to seed to the outcome of each fold.
Outcomes = dict[str, dict[int, list[Outcome]]]


def subject_tallies(outcomes: Iterable[Outcome], level: str) -> dict[str, Tally]:
    """Each subject's counts, summed over the folds that tested them."""
    tallies: dict[str, list[Tally]] = {}
    for outcome in outcomes:
        for subject, tally in outcome.levels[level].tallies.items() if level in outcome.levels else ():
            tallies.setdefault(subject, []).append(tally)
    return {subject: Tally.total(each) for subject, each in tallies.items()}
