"""Reads a path, and gathers what there is to say of it."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median
from typing import Any

from hiar.errors import Code, HiarError, HiarWarning, collecting_diagnostics
from hiar.inspection import study
from hiar.inspection.signals import Facts, describe
from hiar.inspection.study import Seen
from hiar.inspection.suggestion import Suggestion, suggest
from hiar.io.signal import Label
from hiar.io.sources import Reporter
from hiar.recordings.overlap import OverlapFinder
from hiar.recordings.recording import Recording, Summary
from hiar.studies.file_dataset import FileDataSet
from hiar.studies.folder import OnlyLabels, read
from hiar.studies.progress import tracked

_KEYS = ("name", "kind", "unit", "rate_hz", "samples", "duration_s", "first")
_TRIAL_RATE_HZ = 50  # A layout can be checked at any rate.


@dataclass
class Report:
    """What a path holds.

    Attributes:
        dataset: None for one recording.
        diagnostics: The reader's warnings.
        warnings: Those, and what else looks wrong.
        errors: Of those recordings of a data set that cannot be read.
        example: The first recording, if it was asked for.
    """

    dataset: FileDataSet | None = None
    diagnostics: list[HiarWarning] = field(default_factory=list)
    recordings: list[Seen] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    errors: list[HiarError] = field(default_factory=list)
    example: Recording | None = None
    suggestion: Suggestion | None = None

    def sensors(self) -> list[tuple[Facts, int]]:
        """Each sensor, summed over the recordings, and how many of them have it."""
        out = []
        for own in study.by_sensor(self.recordings).values():
            each = [facts for _, facts in own]
            usual: dict[str, Any] = {
                k: Counter(getattr(x, k) for x in each).most_common(1)[0][0]
                for k in ("kind", "unit", "gravity")
            }
            sums: dict[str, Any] = {
                k: sum(getattr(x, k) for x in each) for k in ("samples", "duration_s", "gaps", "gaps_s")
            }
            missing = sum(x.missing * x.samples for x in each) / sums["samples"]
            total = replace(
                each[0], rate_hz=median(x.rate_hz for x in each), missing=missing, **usual, **sums
            )
            out.append((total, len(each)))
        return out

    def label_time(self) -> dict[tuple[str, str], dict[str, tuple[int, float]]]:
        """Level and class, to subject, to the number of labels and their seconds."""
        out: dict[tuple[str, str], dict[str, tuple[int, float]]] = defaultdict(dict)
        for recording in self.recordings:
            for label in recording.labels:
                count, seconds = out[label.level, label.name].get(recording.subject, (0, 0.0))
                length_s = label.end_s - label.start_s
                out[label.level, label.name][recording.subject] = (
                    count + 1,
                    seconds + (0 if math.isnan(length_s) else length_s),
                )
        return dict(sorted(out.items()))

    def to_json(self) -> dict[str, Any]:
        sensors = [{key: getattr(facts, key) for key in _KEYS} for facts, _ in self.sensors()]
        out: dict[str, Any] = {"sensors": [x | {"duration_s": round(x["duration_s"], 6)} for x in sensors]}
        if self.dataset:
            out["recordings"] = [
                {"name": x.name, "subject": x.subject, "duration_s": round(x.duration_s, 6)}
                for x in self.recordings
            ]
        if self.dataset or not sensors:
            out["labels"] = [
                {
                    "level": level,
                    "label": name,
                    "subject": subject,
                    "count": count,
                    "duration_s": round(seconds, 6),
                }
                for (level, name), subjects in self.label_time().items()
                for subject, (count, seconds) in subjects.items()
            ]
        if self.suggestion:
            out["dataset_yaml"] = self.suggestion.text
        return out | {"warnings": self.warnings}


def inspect(path: Path, settings: dict[str, Any], keep_example: bool = False) -> Report:
    """Read everything at `path`. A pattern is suggested only once a reading with it has passed the checks."""
    trial = report = _read(path, settings, keep_example)
    changes: dict[str, Any] = {}
    if offered := next((x.setting for x in report.diagnostics if "paths" in x.setting), None):
        is_in_use = report.dataset and report.dataset.options.paths
        trial = report if is_in_use else _read(path, settings | (changes := offered))
    lacking_rate = [error for error in trial.errors if error.code == Code.NO_RATE]
    if lacking_rate:
        trial = _read(path, settings | changes | {"rate_hz": _TRIAL_RATE_HZ})
    if trial.dataset and (trial.recordings or not changes):
        diagnostics = [*trial.diagnostics, *trial.errors, *lacking_rate]
        report.suggestion = suggest(path, settings, trial.dataset, trial.recordings, diagnostics, not changes)
    return report


def _read(path: Path, settings: dict[str, Any], keep_example: bool = False) -> Report:
    report, say, finder = Report(), Reporter(repeats=5), OverlapFinder()

    def add(recording: Recording) -> None:
        sensors = []
        finder.add(recording)
        for signal in recording.signals.values():
            facts, notes = describe(signal)
            sensors.append(facts)
            for note in notes:
                say(recording.name, f"{signal.name!r} {note}")
        report.recordings.append(Seen(**vars(Summary.of(recording)), sensors=tuple(sensors)))
        if keep_example and report.example is None and sensors:
            report.example = recording

    with collecting_diagnostics() as report.diagnostics:
        try:
            if isinstance(source := read(path, **settings), Recording):
                add(source)
            elif isinstance(source, FileDataSet):
                report.dataset = source
                for name in tracked(source.names, "Reading"):
                    try:
                        add(source.load(name))
                    except HiarError as error:
                        if error.code == Code.BAD_LABEL_FILE:
                            raise  # It would be the same for every recording.
                        report.errors.append(error)
        except OnlyLabels as error:
            labels = tuple(Label(x.level, x.name, x.start[0], x.end[0], x.weak) for x in error.labels)
            report.recordings.append(Seen(path.stem, "", 0.0, labels, {}))
        except HiarError as error:
            report.errors.append(error)
    report.warnings = [*map(str, report.diagnostics), *study.check(report.recordings, finder.overlaps())]
    return report
