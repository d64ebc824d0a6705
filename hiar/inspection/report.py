"""Reads a path, and gathers what there is to say of it."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median
from typing import Any

from hiar.errors import HiarError, collecting_warnings
from hiar.inspection import study
from hiar.inspection.signals import Facts, describe
from hiar.inspection.study import Seen
from hiar.inspection.suggestion import Suggestion, suggest
from hiar.io.signal import Label
from hiar.io.sources import Reporter
from hiar.recordings.overlap import OverlapFinder
from hiar.recordings.recording import Recording
from hiar.studies.folder import DataSet, OnlyLabels, read
from hiar.studies.progress import tracked

_KEYS = ("name", "kind", "unit", "rate_hz", "samples", "duration_s", "first")


@dataclass
class Report:
    """What a path holds.

    Attributes:
        errors: Of those recordings of a data set that cannot be read.
        example: The first recording, if it was asked for.
    """

    is_dataset: bool = False
    recordings: list[Seen] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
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
        if self.is_dataset:
            out["recordings"] = [
                {"name": x.name, "subject": x.subject, "duration_s": round(x.duration_s, 6)}
                for x in self.recordings
            ]
        if self.is_dataset or not sensors:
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
    report, say, finder = Report(), Reporter(repeats=5), OverlapFinder()

    def add(recording: Recording) -> None:
        sensors = []
        finder.add(recording)
        for signal in recording.signals.values():
            facts, notes = describe(signal)
            sensors.append(facts)
            for note in notes:
                say(recording.name, f"{signal.name!r} {note}")
        report.recordings.append(
            Seen(recording.name, recording.subject, recording.duration_s, tuple(sensors), recording.labels)
        )
        if keep_example and report.example is None and sensors:
            report.example = recording

    dataset = None
    with collecting_warnings() as messages:
        try:
            source = read(path, **settings)
        except OnlyLabels as error:
            labels = tuple(Label(x.level, x.name, x.start[0], x.end[0], x.weak) for x in error.marks)
            report.recordings.append(Seen(path.stem, "", 0.0, (), labels))
        except HiarError as error:
            if not path.is_dir():
                raise
            report.errors.append(str(error))  # A pattern may be the remedy.
        else:
            if isinstance(source, DataSet):
                report.is_dataset, dataset = True, source
                for name in tracked(source.names, "Reading"):
                    try:
                        add(source.load(name))
                    except HiarError as error:
                        report.errors.append(str(error))
            else:
                add(source)
    report.warnings = [*messages, *study.check(report.recordings, finder.overlaps())]
    report.suggestion = suggest(path, settings, dataset, report.recordings, [*report.errors, *messages])
    return report
