"""A data set whose recordings are read from their files when they are asked for."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from hiar.errors import Code, HiarError
from hiar.io.file_contents import RawLabel, SampleBlock
from hiar.io.levels import level_of
from hiar.io.settings import Options
from hiar.io.sources import Reporter, Source
from hiar.io.tables.recording_keys import RecordingKey
from hiar.recordings.assemble import assemble
from hiar.recordings.contents import RecordingFiles, read_files
from hiar.recordings.gather import Gathered, gather
from hiar.recordings.listing import Lookup
from hiar.recordings.recording import UNKNOWN_SUBJECT, Recording
from hiar.recordings.scaling import Key, Verdict, evidence, judge
from hiar.studies.checks import Outline, failures
from hiar.studies.dataset import DataSet, distinct
from hiar.studies.layouts import Bundle, Layout, name_of
from hiar.studies.progress import tracked
from hiar.studies.study_labels import StudyLabels

_SURVEY_RECORDINGS = 40
_SURVEY_BYTES = 100 << 20
_QUICK_LABEL_BYTES = 100_000
_LEVEL_SAMPLES = 200
_GOLDEN_RATIO = 0.618034


@dataclass(frozen=True)
class _Member:
    """A recording: a bundle's index, and which part of its tables if they were parted."""

    row: dict[str, str]
    bundle: int
    key: RecordingKey | None = None


class FileDataSet(DataSet):
    """The recordings of a `Layout`. If its options allow, tables are parted by subject and session.

    Attributes:
        seen: Every name that a setting could have used, in the recordings that were loaded.
        label_files: Those that have been found so far.
        forgives_labels: Whether labels that have a mistake are left out with a warning.
    """

    def __init__(self, layout: Layout, report: Reporter, contents: RecordingFiles | None = None) -> None:
        """`contents` are those of the first bundle, if that has been read already."""
        self.layout, self.options, self._report = layout, layout.options, report
        # The last tables that were read, since the next recording is likely in them too.
        self._held = (0, contents.by_recording()) if contents else None
        self.label_files, self.forgives_labels = set(layout.label_files), False
        self.seen = {name for path in layout.label_files for name in (path.name, path.stem)}
        self._outlines: dict[str, Outline] = {}
        self._labels_of_tables: list[RawLabel] = []
        self._variants: dict[tuple[int, bool], FileDataSet] = {}
        if not self.options.split and sum(x.stat().st_size for x in layout.label_files) < _QUICK_LABEL_BYTES:
            # A mistake in them is better told now. Large ones wait until they are needed.
            self._labels.of("")

    def __str__(self) -> str:
        return str(self.layout.root or "The data")

    def __repr__(self) -> str:
        return f"DataSet({str(self)!r}, {len(self.names)} recordings)"

    @property
    def subjects(self) -> dict[str, str]:
        return self._subjects

    @cached_property
    def paths(self) -> dict[str, list[str]]:
        """Recording name to its files or folders, as paths from the study's folder."""
        relative = [[self.layout.relative(path) for path, _ in x.paths] for x in self.layout.bundles]
        return {name: relative[member.bundle] for name, member in self._members.items()}

    def files(self) -> list[Path]:
        """The files of its samples and labels."""
        return [*self.layout.label_files, *(file for x in self.layout.bundles for file, _ in x.files())]

    def first_blocks(self) -> list[SampleBlock]:
        """What the files of its first recording hold. Nothing if they cannot be read."""
        with suppress(HiarError), self._looking_ahead():
            return [block for file in next(iter(self._parts(0).values())).files for block in file.blocks]
        return []

    def load(self, name: str) -> Recording:
        if name not in self._members:
            raise HiarError(f"{self}: has no recording {name!r}.{Lookup(self.names).hint(name)}")
        try:
            return self._load(name)
        except HiarError as error:
            if not self.forgives_labels:
                raise
            recording = self._reread(name, self.options.reader_version, labels=False)
            self._report(error.place, f"{error.reason} The true labels are left out.")
            return recording

    def _load(self, name: str) -> Recording:
        member = self._members[name]
        bundle, labels = self.layout.bundles[member.bundle], self._labels.of(name)
        found = self._gather(member)
        if not found.sensors:
            self._report(
                str(bundle.paths[0][0] if bundle.paths else self), "has no samples, so it is left out."
            )
        whole = (math.nan,)
        from_path = [
            RawLabel(
                Source(self.layout.root or Path(), report=self._report), 0, "", level, text, whole, whole
            )
            for field, text in bundle.labels.items()
            if self.options.labels and (level := self._path_levels[field])
        ]
        unitless = {x.name for x in found.sensors if not x.sensor.unit}
        survey = self._survey_of if len(self._members) > 1 else lambda _: None
        recording = assemble(
            member.row, found, [*labels, *from_path], self.options, survey, str(self), self._report
        )
        self.seen |= found.seen
        self.label_files.update(label.source.path for label in found.labels)
        if name not in self._outlines and not self.layout.is_part:
            self._outlines[name] = _outline(recording, bundle, unitless)
            if len(self._outlines) == len(self._members):
                self._check()
        return replace(recording, reread=partial(self._reread, name))

    def _reread(self, name: str, version: int, labels: bool = True) -> Recording:
        """A recording as that version of the reader gives it, without a second round of warnings."""
        labels = labels and self.options.labels and version > 1
        if (other := self._variants.get((version, labels))) is None:
            options = replace(self.options, reader_version=version, labels=labels)
            other = FileDataSet(replace(self.layout, options=options, is_guessed=False), Reporter(repeats=0))
            other._members, other._labels_of_tables = self._members, self._labels_of_tables
            self._variants[version, labels] = other
        return other._load(name)

    def _check(self) -> None:
        """Once every recording has been read, say what looks mistaken in the study as a whole."""
        for pattern in self.options.unused(self.seen):
            self._report(
                str(self), f"has no sensor or file {pattern!r}, so its settings do nothing. Check the name."
            )
        for failure in failures(list(self._outlines.values())):
            if self.layout.is_guessed and failure.misleads and self.options.labels:
                self._outlines.popitem()  # The same error is raised if that recording is asked for again.
                raise HiarError(failure.reason, place=self, code=Code.LAYOUT)
            self._report(str(self), failure.reason, Code.LAYOUT)

    @cached_property
    def _subjects(self) -> dict[str, str]:
        return {name: member.row["subject"] for name, member in self._members.items()}

    @cached_property
    def _members(self) -> dict[str, _Member]:
        bundles, members, names = self.layout.bundles, [], []
        if not self._is_parted():
            rows = [{"subject": UNKNOWN_SUBJECT} | bundle.row for bundle in bundles]
            return {row["recording"]: _Member(row, index) for index, row in enumerate(rows)}
        for index in tracked(range(len(bundles)), "Finding recordings"):
            row, parts = bundles[index].row, self._parts(index)
            for key, contents in parts.items():
                known = [row["recording"]] if len(bundles) > 1 or len(parts) == 1 else []
                said = [value for role, value in key.whose if value != row.get(role)]
                names.append(name_of([*known, *said]) or row["recording"])
                members.append(_Member({"subject": UNKNOWN_SUBJECT} | contents.facts | row, index, key))
            self._labels_of_tables += next(iter(parts.values())).shared_labels
        return {
            name: replace(member, row=member.row | {"recording": name})
            for name, member in zip(distinct(names), members, strict=True)
        }

    def _is_parted(self) -> bool:
        """Whether every table must be read to learn what recordings there are, or whose they are."""
        if not self.options.split:
            return False
        stated = (x.get(key) for _, x in self.options.rules for key in ("subject_column", "session_column"))
        if self._held or any(value not in (None, "none", ("none",)) for value in stated):
            return True
        try:
            parts = self._parts(0)
        except HiarError:
            return False  # It is raised again when that recording is loaded.
        names_subject = any("subject" in contents.facts for contents in parts.values())
        return len(parts) > 1 or (names_subject and "subject" not in self.layout.bundles[0].row)

    @cached_property
    def _labels(self) -> StudyLabels:
        self.label_files.update(label.source.path for label in self._labels_of_tables)
        return StudyLabels(self.layout, self.paths, self._subjects, self._labels_of_tables, self._report)

    @cached_property
    def _path_levels(self) -> dict[str, str | None]:
        source = Source(self.layout.root or Path(), report=self._report)
        fields = {field for bundle in self.layout.bundles for field in bundle.labels}
        return {field: level_of(field, source, self.options.of(), self.options) for field in fields}

    def _read(self, bundle: Bundle, options: Options) -> RecordingFiles:
        return read_files(
            bundle.inputs(self._report, options), options, bundle.row, [*bundle.labels.values()]
        )

    def _parts(self, index: int) -> dict[RecordingKey, RecordingFiles]:
        if self._held is None or self._held[0] != index:
            self._held = index, self._read(self.layout.bundles[index], self.options).by_recording()
        return self._held[1]

    @cached_property
    def _unparted(self) -> Options:
        return replace(self.options, split=False)

    def _gather(self, member: _Member) -> Gathered:
        if member.key is None:
            return gather(self._read(self.layout.bundles[member.bundle], self._unparted), self.options)
        if (contents := self._parts(member.bundle).get(member.key)) is None:
            raise HiarError(f"{self}: has changed since it was opened. Open it again.")
        if len(self._members) > 1:
            return gather(contents.copy(), self.options)
        self._held = None  # A lone recording may be a week long, so it is not held twice.
        return gather(contents, self.options)

    def _survey_of(self, key: Key) -> Verdict | None:
        return self._survey.get(key)

    @cached_property
    def _survey(self) -> dict[Key, Verdict]:
        """What recordings from all over the data set show of each accelerometer."""
        found, kinds, budget = defaultdict(list), {}, _SURVEY_BYTES
        members = list(self._members.values())
        picks: Sequence[int] = range(len(members))
        if len(members) > _SURVEY_RECORDINGS:
            # An even stride could meet the same activity of every subject.
            picks = [int(i * _GOLDEN_RATIO % 1 * len(members)) for i in range(_SURVEY_RECORDINGS)]
        with self._looking_ahead():
            for member in (members[i] for i in dict.fromkeys(picks)):
                try:
                    size = self._cost_bytes(member)
                    sensors = self._gather(member).sensors if size <= budget else []
                except (HiarError, OSError):
                    continue  # It is raised again when that recording is loaded.
                budget -= size if sensors else 0
                for named in sensors:
                    if (own := evidence(named)) is not None:
                        found[named.name, named.sensor.unit].append(own)
                        kinds[named.name] = named.sensor.kind
        return {key: judge(each, strictly=kinds[key[0]] is None) for key, each in found.items()}

    @contextmanager
    def _looking_ahead(self) -> Iterator[None]:
        """What is read meanwhile is not kept, and gives its warnings only when it is read again."""
        report, held, self._report = self._report, self._held, Reporter(repeats=0)
        try:
            yield
        finally:
            self._report, self._held = report, held

    def _cost_bytes(self, member: _Member) -> int:
        if member.key is not None and self._held and self._held[0] == member.bundle:
            return 0
        return sum(file.stat().st_size for file, _ in self.layout.bundles[member.bundle].files())


def _outline(recording: Recording, bundle: Bundle, unitless: set[str]) -> Outline:
    motion = [x for x in recording.signals.values() if x.kind != "other"]
    some = {x.name: np.abs(x.values[:: len(x.values) // _LEVEL_SAMPLES + 1]) for x in motion}
    return Outline(
        recording.subject,
        frozenset(recording.signals),
        frozenset(label.name for label in recording.labels),
        " ".join(bundle.labels.values()),
        {x.name: x.unit for x in motion if x.gravity and x.name in unitless},
        {name: float(np.fmax(values, 0).sum()) / max(values.size, 1) for name, values in some.items()},
    )
