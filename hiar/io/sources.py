"""Files, compressed files and members of archives, all as streams of bytes."""

import bz2
import gzip
import io
import lzma
import os
import re
import stat
import tempfile
import unicodedata
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import IO, Any

from hiar.errors import Code, HiarError, warn
from hiar.io import limits

TEXT = (".csv", ".tsv", ".txt", ".tab", ".dat")
# The suffixes of the files that a folder or an archive is searched for. Registering a format adds its own.
KNOWN_SUFFIXES = {*TEXT, ".zip"}
_COMPRESSED: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
# What apps put beside their samples.
_ASIDE = re.compile(
    r"(^|/)(\.|~\$|__macosx/|meta/)|(^|/)(\w*metadata|info|tags|ibi|network|readme|license|notes?)\.[^/]*$",
    re.I,
)


_TRACKERS: ContextVar[tuple[set[Path], ...]] = ContextVar("trackers", default=())


@contextmanager
def tracking_files() -> Iterator[set[Path]]:
    """Collect every file that this thread's reading opens or looks for, whether or not it exists."""
    paths: set[Path] = set()
    token = _TRACKERS.set((*_TRACKERS.get(), paths))
    try:
        yield paths
    finally:
        _TRACKERS.reset(token)


def track(path: Path) -> Path:
    """Note for `tracking_files` that the result depends on this file, or on its absence."""
    for paths in _TRACKERS.get():
        paths.add(path)
    return path


class NoSamples(HiarError):
    """A file has no samples at all. A recording that has other files can do without it."""


class Reporter:
    """Warns of each sort of problem `repeats` times at most, so that 20,000 files give no 20,000 warnings."""

    def __init__(self, repeats: int = 3) -> None:
        self._repeats = repeats
        self._sorts: Counter[str] = Counter()
        self._said: set[tuple[str, str]] = set()

    def __call__(self, place: str, message: str, code: Code | None = None, **fields: Any) -> None:
        """`code` and `fields` are the attributes of a `Diagnostic`."""
        sort = re.sub(r"'[^']*'|[-+\d.,]+", "", message)
        if self._sorts[sort] >= self._repeats or (place, message) in self._said:
            return
        self._sorts[sort] += 1
        self._said.add((place, message))
        if self._sorts[sort] == self._repeats:
            message += " Further warnings like this one are not shown."
        warn(printable(message), place=printable(place), code=code, **fields)

    def left_out(self, error: HiarError) -> None:
        """Warn that reading goes on without the file or sheet that gave `error`."""
        self(error.place, f"{error.reason} It is left out.", error.code, setting=error.setting)


@dataclass(frozen=True)
class Source:
    """The file at `path` or, if there is a `member`, that file inside the zip archive at `path`.

    Data `in_memory` has only a name, which `path` holds. `part` is a sheet or a group within the file.
    `content` stands for the file's bytes where a format has rewritten them, as a sheet is rewritten as CSV.
    """

    path: Path
    member: str = ""
    report: Reporter = field(default_factory=Reporter, compare=False)
    in_memory: bool = False
    part: str = ""
    content: bytes | None = field(default=None, compare=False, repr=False)

    def __str__(self) -> str:
        file = f"{self.path}/{self.member}" if self.member else str(self.path)
        return printable(f"{file}, {self.part}" if self.part else file)

    @property
    def name(self) -> str:
        """What the content is called: the name of its sheet or group, or else the file's stem."""
        return self.part or self.stem

    @cached_property
    def filename(self) -> str:
        return unicodedata.normalize("NFC", self.member.rpartition("/")[2] or self.path.name)

    @cached_property
    def stem(self) -> str:
        return str(self.path) if self.in_memory else _split(self.filename)[0]

    @cached_property
    def suffix(self) -> str:
        """In lower case, and of the file inside where it is compressed."""
        return _split(self.filename)[1]

    @property
    def packed(self) -> bool:
        return bool(self.member or _split(self.filename)[2]) or self.content is not None

    def error(self, message: str, code: Code | None = None, **fields: Any) -> HiarError:
        return HiarError(printable(message), place=self, code=code, **fields)

    def no_samples(self, message: str = "has no samples.", code: Code = Code.NO_SAMPLES) -> NoSamples:
        return NoSamples(printable(message), place=self, code=code)

    def warn(self, message: str, code: Code | None = None, **fields: Any) -> None:
        self.report(str(self), message, code, **fields)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The unpacked bytes. A failure to read them, inside the block too, becomes a `HiarError`."""
        if self.content is not None:
            yield io.BytesIO(self.content)
            return
        try:
            with ExitStack() as stack:
                if not track(self.path).is_file():
                    raise self.error("is not a file." if self.path.exists() else "does not exist.")
                if self.path.stat().st_size > limits.FILE_BYTES:
                    raise self.error(f"is over the limit of {limits.FILE_BYTES >> 30} GB. Split it.")
                stream: IO[bytes] = stack.enter_context(self.path.open("rb"))
                if self.member:
                    archive = stack.enter_context(zipfile.ZipFile(stream))
                    stream = stack.enter_context(archive.open(self.member))
                if compression := _split(self.filename)[2]:
                    stream = stack.enter_context(_COMPRESSED[compression](stream))
                yield stream
        except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError) as error:
            raise self.error(f"cannot be unpacked ({error}). Copy or export it again.") from error
        except OSError as error:
            raise self.error(f"cannot be read ({error.strerror or error}). Check the file.") from error

    def chunks(self, size: int) -> Iterator[bytes]:
        """The unpacked bytes, within the limits. The first chunk is small, for a look at the file's head."""
        if (small := self._if_small()) is not None:
            yield from filter(None, [small])
            return
        with self.open() as stream:
            total, chunk = 0, stream.read(limits.HEAD_BYTES)
            while chunk:
                total += len(chunk)
                self.check_expansion(total)
                yield chunk
                chunk = stream.read(size)

    def _if_small(self) -> bytes | None:
        """The bytes of a plain file that fits one chunk, in the fewest steps. `open` explains any failure."""
        try:
            if self.packed or not stat.S_ISREG((found := track(self.path).stat()).st_mode):
                return None
            if found.st_size < limits.HEAD_BYTES:
                with self.path.open("rb", buffering=0) as file:
                    return file.readall()
        except OSError:
            pass
        return None

    @contextmanager
    def on_disk(self) -> Iterator[Path]:
        """A path to the unpacked bytes, for a library that takes no stream."""
        if not self.packed:
            with self.open():
                yield self.path
            return
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, f"unpacked{self.suffix}")
            with path.open("wb") as file:
                file.writelines(self.chunks(1 << 22))
            token = _TRACKERS.set(())  # The copy is gone by the time anyone could check it.
            try:
                yield path
            finally:
                _TRACKERS.reset(token)

    def first_bytes(self, count: int) -> bytes:
        with self.open() as stream:
            return stream.read(count)

    def beside(self, filename: str) -> "Source | None":
        """The file of that name in the same folder or the same place in an archive, if there is one."""
        if self.in_memory:
            return None
        if not self.member:
            path = track(self.path.with_name(filename))
            return Source(path, report=self.report) if path.is_file() else None
        member = str(PurePosixPath(self.member).with_name(filename))
        return Source(self.path, member, self.report) if member in Source(self.path).members() else None

    @contextmanager
    def parsing(self, what: str, remedy: str = "Copy or export it again.") -> Iterator[None]:
        """Turn whatever a parser raises for a damaged file into a message that it is not `what`."""
        try:
            yield
        except HiarError:
            raise
        except MemoryError:
            raise self.error("needs more memory than there is. Split it into recordings.") from None
        except BaseException as error:
            # A panic in a library written in Rust arrives as a BaseException that cannot be imported.
            if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                raise
            reason = str(error) if isinstance(error, ValueError | OSError) else repr(error)
            reason = f"an entry has no {error}" if isinstance(error, KeyError) else reason
            raise self.error(f"cannot be read as {what} ({reason:.120}). {remedy}") from error

    def read(self, limit: int) -> bytes:
        data = bytearray()
        for chunk in self.chunks(1 << 22):
            data += chunk
            if max(len(data), 0 if self.packed else self.path.stat().st_size) > limit:
                raise self.error(f"is over the limit of {limit >> 20} MB for such a file. Split it.")
        return bytes(data)

    def check_expansion(self, unpacked_bytes: int) -> None:
        if unpacked_bytes <= limits.FREE_EXPANSION_BYTES:
            return
        if unpacked_bytes > min(limits.EXPANSION * self.path.stat().st_size, limits.FILE_BYTES):
            raise self.error(
                f"unpacks to more than the limit of {limits.EXPANSION} times its size, or "
                f"{limits.FILE_BYTES >> 30} GB. If you trust it, unpack it yourself."
            )

    def members(self, unpacked: Path | None = None) -> list[str]:
        """The files in a zip archive, once its directory has passed the limits.

        `unpacked` is the path that `on_disk` gave, for an archive that was itself packed.
        """
        with (Source(unpacked) if unpacked and self.packed else self).open() as stream:
            try:
                with zipfile.ZipFile(stream) as archive:
                    entries = [entry for entry in archive.infolist() if not entry.filename.endswith("/")]
            except ValueError as error:
                raise zipfile.BadZipFile(error) from error
        self.check_expansion(sum(entry.file_size for entry in entries))
        if any(entry.flag_bits & 1 for entry in entries):
            raise self.error("is protected by a password. Unpack it first.")
        return sorted({entry.filename for entry in entries})


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that it cannot steer a terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _split(filename: str) -> tuple[str, str, str]:
    """The stem, the suffix and the suffix of the compression."""
    stem, dot, suffix = filename.rpartition(".")
    if not dot:
        return filename, "", ""
    if (suffix := f".{suffix.lower()}") not in _COMPRESSED:
        return stem, suffix, ""
    inner, inner_suffix, _ = _split(stem)
    return (inner, inner_suffix, suffix) if inner_suffix in KNOWN_SUFFIXES else (stem, ".csv", suffix)


def is_wanted(relative: str, more_suffixes: tuple[str, ...] = ()) -> bool:
    suffix = _split(relative.rpartition("/")[2])[1]
    return (suffix in KNOWN_SUFFIXES or suffix in more_suffixes) and not _ASIDE.search(relative)


def list_files(path: Path) -> list[Path]:
    """The file at `path`, or those files of a folder and its subfolders that may hold samples or labels."""
    if not path.is_dir():
        return [path]
    files: list[Path] = []
    for folder, subfolders, names in os.walk(path):
        inside = folder[len(str(path)) :].replace(os.sep, "/")
        subfolders[:] = [name for name in subfolders if inside.count("/") < 2 and not name.startswith(".")]
        files += [Path(folder, name) for name in names if is_wanted(f"{inside}/{name}")]
        if len(files) > limits.FILES:
            raise HiarError(
                f"{path}: has more than the limit of {limits.FILES} files for a recording. "
                "If it is a data set, give it a recordings.csv."
            )
    return sorted(files)


def expand(path: Path, report: Reporter) -> list[Source]:
    """A file as one source, or a zip archive as its members."""
    source = Source(path, report=report)
    if source.suffix != ".zip":
        return [source]
    members = [member for member in source.members() if is_wanted(member)]
    if any(PurePosixPath(member).name.lower() == "recordings.csv" for member in members):
        raise source.error("holds a whole data set. Unpack it, and give the folder.")
    if len(members) > limits.FILES:
        raise source.error(f"has more than the limit of {limits.FILES} files for a recording. Split it.")
    if any(_split(member)[1] == ".zip" for member in members):
        raise source.error("holds another zip archive. Unpack the outer one.")
    return [Source(path, member, report) for member in members]
