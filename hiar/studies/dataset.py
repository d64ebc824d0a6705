"""A data set: recordings that are read one at a time."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

from hiar.errors import HiarError
from hiar.io.file_contents import RawLabel, SampleBlock
from hiar.io.levels import level_of
from hiar.io.reader import read_label_file
from hiar.io.settings import Options
from hiar.io.sources import Reporter, Source
from hiar.io.tables.blocks import Block
from hiar.recordings.assemble import assemble
from hiar.recordings.contents import RecordingFiles, read_files
from hiar.recordings.gather import Gathered, gather
from hiar.recordings.listing import Lookup, candidates
from hiar.recordings.recording import UNKNOWN_SUBJECT, Recording
from hiar.recordings.scaling import Key, Verdict, evidence, judge
from hiar.studies.layouts import Bundle, distinct, name_of
from hiar.studies.progress import tracked

_SURVEY_RECORDINGS = 40
_SURVEY_BYTES = 100 << 20
_QUICK_LABEL_BYTES = 100_000
_GOLDEN_RATIO = 0.618034


@dataclass(frozen=True)
class _Member:
    """A recording: a bundle's index, and which part of its tables if they were parted."""

    row: dict[str, str]
    bundle: int
    block: Block | None = None


class DataSet:
    """Several recordings. `names` lists them, and `load` reads one.

    Args:
        root: The folder or the table, or None for data in memory.
        options: Its settings. If they allow it, tables are parted by their subject and session columns.
        own_files: Its `dataset.yaml` and `recordings.csv`.
        label_file: Its `labels.csv`, or the like.
        contents: Of the first bundle, if that has been read already.
        is_part: Whether the label file and the settings cover other recordings too.
    """

    def __init__(
        self,
        root: Path | None,
        bundles: Sequence[Bundle],
        options: Options,
        report: Reporter,
        own_files: Sequence[Path] = (),
        label_file: Path | None = None,
        contents: RecordingFiles | None = None,
        is_part: bool = False,
    ) -> None:
        self.root, self.options = root, options
        self._bundles, self._report, self._label_file = bundles, report, label_file
        self.is_part = is_part
        self._own_files = [*own_files, *filter(None, [label_file])]
        # The last tables that were read, since the next recording is likely in them too.
        self._held = (0, contents.by_block()) if contents else None
        self.seen = {name for path in self._own_files for name in (path.name, path.stem)}
        self.label_files = set(self._own_files)
        self._loaded: set[str] = set()
        self._counts: Counter[str] = Counter()
        if label_file and label_file.stat().st_size < _QUICK_LABEL_BYTES and not options.split:
            _ = self._marks  # A mistake in it is better told now. A large one waits until it is needed.

    def __str__(self) -> str:
        return str(self.root or "The data")

    def __repr__(self) -> str:
        return f"DataSet({str(self)!r}, {len(self.names)} recordings)"

    @cached_property
    def names(self) -> list[str]:
        """The recordings' names, in the order of `recordings.csv`, their paths, or the table's rows."""
        return list(self._members)

    @cached_property
    def subjects(self) -> dict[str, str]:
        """Recording name to subject."""
        return {name: member.row["subject"] for name, member in self._members.items()}

    @property
    def key(self) -> str:
        """Differs between two data sets that read the same files with different settings."""
        return repr(self.options)

    def first_strips(self) -> list[SampleBlock]:
        """What the files of its first recording hold. Nothing if they cannot be read."""
        try:
            with self._looking_ahead():
                contents = next(iter(self._parts(0).values()))
        except HiarError:
            return []
        return [strip for file in contents.files for strip in file.strips]

    def files(self) -> list[Path]:
        """Every file that the data set is read from."""
        return self._own_files + [file for bundle in self._bundles for file, _ in bundle.files()]

    def load(self, name: str) -> Recording:
        """Read one recording: its signals in SI and on one clock, and its labels."""
        if name not in self._members:
            raise HiarError(f"{self}: has no recording {name!r}.{Lookup(self.names).hint(name)}")
        member = self._members[name]
        bundle, marks = self._bundles[member.bundle], self._marks.get(name, [])
        found = self._gather(member)
        self._note(name, found)
        if not found.sensors:
            self._report(
                str(bundle.paths[0][0] if bundle.paths else self), "has no samples, so it is left out."
            )
        marks = [*marks, *self._path_labels(bundle)] if found.sensors else []
        reread = partial(self._load_as_release_1, name)
        return assemble(
            member.row, found, marks, self.options, self._survey_of, str(self), self._report, reread
        )

    def _load_as_release_1(self, name: str) -> Recording:
        return self._as_release_1.load(name)

    @cached_property
    def _as_release_1(self) -> "DataSet":
        options = replace(self.options, reader_version=1, labels=False)
        earlier = DataSet(self.root, self._bundles, options, Reporter(repeats=0))
        earlier._members = self._members
        return earlier

    @cached_property
    def _members(self) -> dict[str, _Member]:
        if not self._is_parted():
            rows = [{"subject": UNKNOWN_SUBJECT} | bundle.row for bundle in self._bundles]
            return {row["recording"]: _Member(row, index) for index, row in enumerate(rows)}
        members, names = [], []
        for index in tracked(range(len(self._bundles)), "Finding recordings"):
            row, parts = self._bundles[index].row, self._parts(index)
            for block, contents in parts.items():
                known = [row["recording"]] if len(self._bundles) > 1 or len(parts) == 1 else []
                said = [value for role, value in block.whose if value != row.get(role)]
                names.append(name_of([*known, *said]) or row["recording"])
                members.append(_Member({"subject": UNKNOWN_SUBJECT} | contents.said | row, index, block))
        return {
            name: replace(member, row=member.row | {"recording": name})
            for name, member in zip(distinct(names), members, strict=True)
        }

    def _is_parted(self) -> bool:
        """Whether every table must be read to learn what recordings there are, or whose they are."""
        if not self.options.split:
            return False
        stated = (
            values.get(key)
            for _, values in self.options.rules
            for key in ("subject_column", "session_column")
        )
        if self._held or any(value not in (None, "none", ("none",)) for value in stated):
            return True
        try:
            parts = self._parts(0)
        except HiarError:
            return False  # It is raised again when that recording is loaded.
        names_subject = any("subject" in contents.said for contents in parts.values())
        return len(parts) > 1 or (names_subject and "subject" not in self._bundles[0].row)

    def _read(self, bundle: Bundle, options: Options) -> RecordingFiles:
        name = bundle.row["recording"]
        private = (name.rpartition("/")[2].rsplit(".", 1)[0], name, bundle.row.get("subject", ""))
        return read_files(
            bundle.inputs(self._report), options, private if bundle.row.keys() - {"recording"} else ()
        )

    def _parts(self, index: int) -> dict[Block, RecordingFiles]:
        if self._held is None or self._held[0] != index:
            self._held = index, self._read(self._bundles[index], self.options).by_block()
        return self._held[1]

    @cached_property
    def _unparted(self) -> Options:
        return replace(self.options, split=False)

    def _gather(self, member: _Member) -> Gathered:
        if member.block is None:
            return gather(self._read(self._bundles[member.bundle], self._unparted), self.options)
        if (contents := self._parts(member.bundle).get(member.block)) is None:
            raise HiarError(f"{self}: has changed since it was opened. Open it again.")
        return gather(contents.copy(), self.options)

    def _note(self, name: str, found: Gathered) -> None:
        """Keep count of names, and once every recording has been read, warn of those that look mistaken."""
        if name in self._loaded:
            return
        self.seen |= found.seen
        self.label_files.update(mark.source.path for mark in found.marks)
        self._counts.update(x.name for x in found.sensors)
        self._loaded.add(name)
        if len(self._loaded) < len(self._members) or self.is_part:
            return
        for pattern in self.options.unused(self.seen):
            self._report(
                str(self), f"has no sensor or file {pattern!r}, so its settings do nothing. Check the name."
            )
        if len(self._counts) > 1 and max(self._counts.values()) <= len(self._members) / 2:
            self._report(
                str(self),
                f"its recordings have different sensors, such as {min(self._counts)!r} and "
                f"{max(self._counts)!r}. If those are one sensor, name the files alike, or set `names`.",
            )

    def _path_labels(self, bundle: Bundle) -> list[RawLabel]:
        """Each covers the whole recording."""
        whole = (math.nan,)
        return [
            RawLabel(self._source, 0, "", level, name, whole, whole)
            for field, name in bundle.labels.items()
            if self.options.labels and (level := self._path_levels[field])
        ]

    @cached_property
    def _source(self) -> Source:
        return Source(self.root or Path(), report=self._report)

    @cached_property
    def _path_levels(self) -> dict[str, str | None]:
        fields = {field for bundle in self._bundles for field in bundle.labels}
        return {field: level_of(field, self._source, self.options.of(), self.options) for field in fields}

    @cached_property
    def _marks(self) -> dict[str, list[RawLabel]]:
        """The labels of `labels.csv`, by recording."""
        if self._label_file is None or not self.options.labels:
            return {}
        source = Source(self._label_file, report=self._report)
        marks, lookup = defaultdict(list), Lookup(self.names)
        on_disk: Lookup | None = None
        for mark in self._read_label_file(source):
            if name := lookup.get(mark.recording or (self.names[0] if len(self.names) == 1 else "")):
                marks[name].append(mark)
                continue
            if not mark.recording:
                raise HiarError(f"{mark}: names no recording. Fill in the column 'recording'.")
            if self.is_part:
                continue
            if self.options.paths:
                remedy = lookup.hint(mark.recording) or f" It gives names such as {self.names[0]!r}."
                self._report(str(mark), f"`paths` gives no recording {mark.recording!r}.{remedy}")
                continue
            on_disk = on_disk or Lookup(candidates(self._label_file.parent))
            if not on_disk.get(mark.recording):
                remedy = lookup.hint(mark.recording) or " Add it there, or remove the label."
                raise HiarError(f"{mark}: recordings.csv has no recording {mark.recording!r}.{remedy}")
        return marks

    def _read_label_file(self, source: Source) -> list[RawLabel]:
        try:
            return read_label_file(source, self.options)
        except HiarError as error:
            if source.suffix == ".csv":
                raise
            # A labels.json may as well be a list of the classes, kept for another program.
            source.warn(f"{str(error).partition(': ')[2]} It is left out.")
            return []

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
        if member.block is not None and self._held and self._held[0] == member.bundle:
            return 0
        return sum(file.stat().st_size for file, _ in self._bundles[member.bundle].files())
