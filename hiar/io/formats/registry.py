"""What a format is, and how the one that fits is found.

A file is read in stages. A format takes the content of one stage, and either gives samples and labels, or
hands on the content of a later stage:

    Source (a file) -> Text, Json or Hdf5 -> Table -> Contents

At each stage the first registered format that recognises the content reads it.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

from hiar.errors import HiarError
from hiar.io import sources
from hiar.io.clocks.stamps import Device
from hiar.io.file_contents import RawLabel, SampleBlock
from hiar.io.names import SHORT, kind_of, words_of
from hiar.io.settings import Options, Settings, matches
from hiar.io.sources import NoSamples, Source
from hiar.io.tables.sensors import read_samples
from hiar.io.tables.table import Table
from hiar.io.text import decode

_START_BYTES = 6000
_NUMBER = r"(\d+(?:[.,]\d+)?)"
_RATE = re.compile(
    r"(?:(?:sampl\w{0,5}|output|update|measurement|data|^[^\w\n]{0,9})[ _]?(?:rate|freq\w*)|\bfs|\bodr)"
    r"(?:[ _(\[]*hz)?[^\w\n]+"
    rf"{_NUMBER} ?(k?)(?:hz|sps|[^\w\n]*$)|\bat {_NUMBER} ?(k?)hz",
    re.I | re.M,
)


@dataclass(frozen=True)
class Text:
    """Text that has been through `text.narrow`: its first chunk, and the others, which can be read once."""

    source: Source
    head: bytes
    rest: Iterator[bytes]
    encoding: str | None = None

    @cached_property
    def start(self) -> str:
        """Enough of the text to recognise it by."""
        return decode(self.head[:_START_BYTES], self.encoding)

    def chunks(self) -> Iterator[bytes]:
        yield self.head
        yield from self.rest


@dataclass(frozen=True)
class Json:
    """A parsed JSON file."""

    document: Any


@dataclass(frozen=True)
class Hdf5:
    """An open `h5py.File`."""

    file: Any


@dataclass
class Contents:
    """What a file holds. `parts` names its sheets or groups, those that were left out too."""

    blocks: list[SampleBlock] = field(default_factory=list)
    labels: list[RawLabel] = field(default_factory=list)
    parts: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Request:
    """A file to read, and what the user has said of it.

    Attributes:
        motion: Whether its name, or a setting, is that of a motion sensor.
        alone: Whether no other file is read with it.
    """

    source: Source
    settings: Settings
    options: Options
    motion: bool
    alone: bool

    def read(self, content: Source | Text | Json | Hdf5 | Table) -> Contents:
        """Read `content` with the first format that recognises it."""
        version = self.options.reader_version
        fitting = (x for x in _FORMATS[type(content)] if x.since <= version and x.recognises(content))
        contents = (found := next(fitting)).read(content, self)
        for block in contents.blocks if found.since > 2 else ():  # `compat` knows what version 2 changed.
            block.since = found.since
        return contents

    def samples(self, table: Table, device: Device | None = None) -> Contents:
        """The last stage: a table's rows as sensors. `device` is what the format knows beyond the header."""
        device = device or table.device
        if table.preamble and not device.rate_hz:
            device = replace(device, rate_hz=stated_rate(table.preamble))
        table = table if device is table.device else replace(table, device=device)
        return Contents(read_samples(table, self.settings, self.options, self.motion))

    def part(self, name: str) -> "Request":
        """The request for one sheet or group of the file. Settings may name it as they name a file."""
        if not name:
            return self
        own = self.options.named(name)
        stated = {x.name: value for x in fields(own) if (value := getattr(own, x.name)) is not None}
        return replace(
            self,
            source=replace(self.source, part=name),
            settings=replace(self.settings, **stated),
            motion=self.motion or kind_of(words_of(name)) in SHORT,
        )

    def read_parts(self, parts: Mapping[str, Callable[["Request"], Contents]]) -> Contents:
        """Read the sheets or groups of a file. One that fails is left out with a warning, unless all fail."""
        found, errors = Contents(parts=list(parts)), []
        for name, read in parts.items():
            if (part := self.part(name)).settings.ignore:
                continue
            try:
                contents = read(part)
            except HiarError as error:
                errors.append(error)
                continue
            found.blocks += contents.blocks
            found.labels += contents.labels
        if not found.blocks and not found.labels:
            serious = [error for error in errors if not isinstance(error, NoSamples)]
            raise [*serious, *errors, self.source.no_samples()][0]
        for skipped in errors:
            self.source.report.left_out(skipped)
        return found


def stated_rate(preamble: str) -> float | None:
    """The sampling rate in the text above a table, if it states exactly one."""
    rates = {
        float((found[1] or found[3]).replace(",", ".")) * (1000 if found[2] or found[4] else 1)
        for found in _RATE.finditer(preamble)
    }
    return rates.pop() or None if len(rates) == 1 else None


def is_selected(settings: Settings, *names: str) -> bool:
    """Whether the setting `select` lets through what goes by any of `names`."""
    return not settings.select or any(matches(pattern, *names) for pattern in settings.select)


@dataclass(frozen=True)
class Format:
    """How to recognise and read one device's, app's or container's files.

    Attributes:
        takes: The stage at which it is recognised: `Source`, `Text`, `Json`, `Hdf5` or `Table`.
        suffixes: Those that it adds to the files which are read from a folder.
        since: The first version of the reader that knew it, where earlier ones read its files as plain
            tables. A model that learned from those gets them again.
    """

    takes: type
    recognises: Callable[[Any], bool]
    read: Callable[[Any, Request], Contents]
    suffixes: tuple[str, ...] = ()
    since: int = 1


def by_suffix(read: Callable[[Source, Request], Contents], *suffixes: str) -> Format:
    """A format of the files that have one of `suffixes`."""
    return Format(Source, lambda source: source.suffix in suffixes, read, suffixes)


def container(read: Callable[[Source, Request], Contents], *suffixes: str) -> Format:
    """`by_suffix`, for a kind of file that holds other things as often as samples, as a workbook does.

    Beside other files, one that cannot be read is left out with a warning, and so is a table's copy.
    """

    def read_or_leave_out(source: Source, request: Request) -> Contents:
        if request.alone:
            return read(source, request)
        for suffix in (*sources.TEXT, ".parquet"):
            if (original := source.beside(source.stem + suffix)) and not _is_ignored(original, request):
                raise source.no_samples(f"is taken as a copy of {original.filename}. If not, rename it.")
        try:
            return read(source, request)
        except HiarError as error:
            raise NoSamples(
                error.reason, place=error.place, code=error.code, setting=error.setting
            ) from error

    return by_suffix(read_or_leave_out, *suffixes)


def _is_ignored(source: Source, request: Request) -> bool:
    return bool(request.options.named(source.filename).ignore)


def by_start(read: Callable[[Text, Request], Contents], pattern: str) -> Format:
    """A format of the text that has `pattern` near its start, in any letter case."""
    compiled = re.compile(pattern, re.I | re.M)
    return Format(Text, lambda text: bool(compiled.search(text.start)), read)


def by_header(read: Callable[[Table, Request], Contents] | Device, pattern: str, since: int = 1) -> Format:
    """A format of the tables that have `pattern` in their preamble or header, in any letter case.

    See `Table.heading`. Where a `Device` says all, it may stand for `read`.
    """
    compiled = re.compile(pattern, re.I | re.M)

    def recognises(table: Table) -> bool:
        return bool(compiled.search(table.heading))

    if isinstance(read, Device):
        return Format(Table, recognises, lambda table, request: request.samples(table, read), since=since)
    return Format(Table, recognises, read, since=since)


_FORMATS: dict[type, list[Format]] = {Source: [], Text: [], Json: [], Hdf5: [], Table: []}


def register(*formats: Format, first: bool = False) -> None:
    """Add formats after those that are registered already or, if `first`, before them."""
    for added in formats:
        stage = _FORMATS[added.takes]
        stage.insert(0 if first else len(stage), added)
        sources.KNOWN_SUFFIXES.update(added.suffixes)
