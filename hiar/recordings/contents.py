"""What the files of one recording hold, before their sensors are named and put on one clock."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from hiar.errors import Code, HiarError
from hiar.io.file_contents import RawLabel, SampleBlock
from hiar.io.names import SHORT, kind_of, undated, words_of
from hiar.io.reader import read_source
from hiar.io.settings import NOTHING_SET, Options, Settings, matches
from hiar.io.sources import NoSamples, Reporter, Source
from hiar.io.tables.recording_keys import RecordingKey
from hiar.io.vocabulary import HOUSEKEEPING, LABEL_FILE


class Input(NamedTuple):
    """A file, or the DataFrame or array `data`. `stem` stands in for the file's own in sensor names."""

    source: Source
    data: Any = None
    stem: str | None = None


@dataclass(frozen=True)
class File:
    """A file's samples.

    Attributes:
        stem: What its sensors are named after.
        aliases: What a setting may call it.
        holder: The name of its folder or archive, which tells it from another file of its name.
        housekeeping: Whether it is about the logger. It then gives no sensor, but its clock still counts.
        has_sensor_parts: Whether its sheets or groups, if any, are sensors. Otherwise they are recordings.
    """

    blocks: list[SampleBlock]
    stem: str
    aliases: list[str]
    holder: str
    housekeeping: bool = False
    has_sensor_parts: bool = True


@dataclass
class RecordingFiles:
    """What some files hold.

    Attributes:
        labels: The labels of its label files.
        seen: Every name that a setting could have used.
        empty: Why the files that gave no samples did not.
        shared_labels: The labels of label files that lie with tables of several recordings.
    """

    files: list[File] = field(default_factory=list)
    labels: list[RawLabel] = field(default_factory=list)
    seen: set[str] = field(default_factory=set)
    empty: list[HiarError] = field(default_factory=list)
    shared_labels: list[RawLabel] = field(default_factory=list)

    @property
    def facts(self) -> dict[str, str]:
        """What its tables' columns say of the recording, such as its subject."""
        return {k: v for file in reversed(self.files) for block in file.blocks[:1] for k, v in block.whose}

    @property
    def has_several_recordings(self) -> bool:
        return any(len({(x.whose, x.repeat) for x in file.blocks}) > 1 for file in self.files)

    def by_recording(self) -> dict[RecordingKey, "RecordingFiles"]:
        """The recordings in its tables. Tables that name the same subject and session make one together."""
        if not self.has_several_recordings:
            return {RecordingKey(): self}
        found: dict[RecordingKey, RecordingFiles] = {}
        for file in self.files:
            own: dict[RecordingKey, list[SampleBlock]] = {}
            for block in file.blocks:
                own.setdefault(RecordingKey(block.whose, block.repeat), []).append(block)
            if RecordingKey() in own:
                own.pop(RecordingKey())[0].source.warn(
                    "names no subject or session, as the tables beside it do, so it is left out. Give it "
                    "their columns."
                )
            sources = [{block.source for block in blocks} for blocks in own.values()]
            shared = len(own) == 1 or sum(map(len, sources)) > len(set().union(*sources))
            for key, blocks in own.items():
                part = found.setdefault(key, RecordingFiles([], [], self.seen, self.empty, self.labels))
                part.files.append(replace(file, blocks=blocks, has_sensor_parts=shared))
        return found

    def copy(self) -> "RecordingFiles":
        """Making a recording changes times and values in place, so kept contents are copied first."""
        files = [replace(file, blocks=[_copied(block) for block in file.blocks]) for file in self.files]
        return RecordingFiles(files, list(self.labels), set(self.seen), self.empty)


def _copied(block: SampleBlock) -> SampleBlock:
    sensors = [replace(sensor, values=sensor.values.copy()) for sensor in block.sensors]
    return replace(block, time_s=block.time_s.copy(), sensors=sensors)


def read_files(
    inputs: Sequence[Input],
    options: Options,
    row: Mapping[str, str] | None = None,
    classes: Sequence[str] = (),
) -> RecordingFiles:
    """Read the files of a recording, or of several that share their tables.

    The recording's name and subject, which `row` has, and the `classes` of its path are taken out of the
    sensors' names, so that p01_walk_wrist and p02_sit_wrist are one sensor.
    """
    out = RecordingFiles()
    clockless: list[HiarError] = []
    for source, data, chosen_stem in inputs:
        filename, own_stem = source.filename, source.stem
        stem = _without_private(row or {}, classes, own_stem) if chosen_stem is None else chosen_stem
        inner = source.member.rpartition("/")[0].rpartition("/")[2]
        holder = inner or (source.path.stem if source.member else source.path.parent.name)
        in_folder = "/".join((*source.path.parts[-2:-1], filename))
        aliases = [filename, own_stem, stem, source.member, in_folder, source.path.name]
        given = [name for name, pattern in options.names.items() if is_file(pattern, source, aliases)]
        settings, own = options.of(*given, *aliases), options.named(*given, *aliases)
        out.seen.update(aliases)
        if settings.ignore:
            continue
        if options.listed and source.suffix == ".parquet" and not settings.bursts:
            settings = replace(settings, bursts="keep")  # `hiar prepare` has settled these stamps already.
        if own.kind == "other":
            settings = replace(settings, inputs=settings.inputs or ("*",))
        motion = settings.kind in SHORT or any(kind_of(words_of(name)) in SHORT for name in (stem, *given))
        motion = motion and settings.kind != "other"
        may_be_stray = len(inputs) > 1 and data is None and not (motion or given or own is not NOTHING_SET)
        if may_be_stray and (own_blocks := _housekeeping(source, stem, settings, options)) is not None:
            out.files.append(File(own_blocks, stem, aliases, holder, housekeeping=True))
            source.warn("is about the logger, so it is left out. To use it, set its `ignore` to false.")
            continue
        try:
            found = read_source(source, settings, options, motion, data, len(inputs) == 1)
        except NoSamples as error:
            out.empty.append(error)
            continue
        except HiarError as error:
            if error.code == Code.NO_RATE and may_be_stray and not error.about:
                clockless.append(error)
            elif options.labels or not _holds_labels(source):
                raise
            continue
        blocks, labels = found.blocks, found.labels
        out.seen.update(found.parts)
        if options.labels:
            out.labels += [replace(x, shift_s=own.offset_s or 0.0) for x in labels]
        for name in blocks[0].roles.left_out if blocks else ():
            # A setting may name the column, or the sensor that it would have been.
            out.seen.update((name, "_".join((stem, *words_of(name)[:1]))))
        holder = source.path.stem if blocks and blocks[0].source.part and not inner else holder
        out.files.append(File(blocks, stem, aliases, _without_private({}, classes, holder)))
    if clockless and not any(file.blocks and not file.housekeeping for file in out.files):
        raise clockless[0]
    out.empty += clockless
    return out


def _housekeeping(
    source: Source, stem: str, settings: Settings, options: Options
) -> list[SampleBlock] | None:
    """The samples of a file that is named like a logger's own status. None if it holds more than that."""
    if options.reader_version == 1 or not any(map(HOUSEKEEPING.fullmatch, words_of(stem))):
        return None
    try:
        silent = replace(source, report=Reporter(repeats=0))
        found = read_source(silent, settings, options, False, None, False)
    except HiarError:
        return []
    has_axes = any(sensor.channels == ("x", "y", "z") for block in found.blocks for sensor in block.sensors)
    return None if found.labels or has_axes else [x for x in found.blocks if x.origin.kind != "none"]


def _holds_labels(source: Source) -> bool:
    return source.suffix == ".eaf" or bool(LABEL_FILE.search(source.stem))


def _without_private(row: Mapping[str, str], classes: Sequence[str], stem: str) -> str:
    """A file's stem without what differs from one recording to the next."""
    for name in classes:
        if name in stem and not name.isdigit():
            stem = re.sub(rf"(^|[-_ .]){re.escape(name)}(?![^\W_])", "", stem).lstrip("-_ .")
    own = row.get("recording", "")
    private = (own.rpartition("/")[2].rsplit(".", 1)[0], own, row.get("subject", ""))
    for name in private if len(row) > 1 else ():
        if name and name.casefold() in stem.casefold() and not name.isdigit() and not kind_of(words_of(name)):
            stem = _without(name, stem)
    return undated(stem)


def _without(name: str, stem: str) -> str:
    """`stem` without `name` as its first or last word or words."""
    size, separators = len(name), "-_ ."
    if stem[:size].casefold() == name.casefold() and stem[size : size + 1] in separators:
        stem = stem[size:].lstrip(separators)
    if len(stem) > size and stem[-size:].casefold() == name.casefold() and stem[-size - 1] in separators:
        stem = stem[:-size].rstrip(separators)
    return stem


def is_file(pattern: str, source: Source, aliases: list[str]) -> bool:
    """Whether a pattern of `names` means this file."""
    return matches(pattern, *aliases) or (
        Path(pattern).name == source.filename and Path(pattern).resolve() == source.path.resolve()
    )
