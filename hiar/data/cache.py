"""The cache's folders, which several runs may use at once.

    ROOT/data-DIGEST/           one for each data set, named by its path
        source.json             that path
        consulted.json          the files that its last reading opened or looked for, beyond those it lists
        DIGEST/                 an entry: one state of the data set's files
            readers/NAME.lock   locked by a process that uses the entry, until that process ends

An entry is deleted only when it is outdated and no process holds a lock in it. The operating system frees the
locks of a process that was killed.
"""

import functools
import hashlib
import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock

from hiar import __version__
from hiar.errors import HiarError
from hiar.files import write_text

CACHE_VERSION = 4  # Raise it when the same files are read to other values.

# Tracks read an entry's files long after they were made, so a process keeps its claim until it ends.
_claims: dict[tuple[int, Path], BaseFileLock] = {}


def cache_root() -> Path:
    if chosen := os.environ.get("HIAR_CACHE"):
        return Path(chosen).expanduser().absolute()
    root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hiar"
    with suppress(OSError):
        root.mkdir(parents=True, exist_ok=True)
    return root if os.access(root, os.W_OK) else _temporary_root()


@functools.cache
def _temporary_root() -> Path:
    return Path(tempfile.mkdtemp(prefix="hiar-"))


def digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode(errors="replace")).hexdigest()[:16]


def read_json(path: Path) -> Any:
    """A file's contents, or None if it is absent or damaged."""
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None


class FileStates:
    """The state of every file on which the reading of a data set depends.

    Those are the files that it lists, and the others that its last reading opened or looked for in vain. A
    state is a file's size and times. That of a label file also has its content, since some tools and file
    systems keep the times of a file that they edit.
    """

    def __init__(self, root: Path, listed: Iterable[Path]) -> None:
        self._root, self._source = root, root.resolve()
        self._note = _home(self._source) / "consulted.json"
        self._states = {name: _stamps(name) for name in map(self._absolute, listed)}
        self._listed = set(self._states)
        self._consulted: list[str] = []
        self._contents: dict[str, str | None] = {}

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Wait until no other run reads this data set, and take over what the last reading consulted."""
        with _locked(self._note.with_name("reading.lock")):
            if isinstance(noted := read_json(self._note), dict):
                self._depend_on(noted.get("files", ()), noted.get("label_files", ()))
            yield

    def record(self, consulted: Iterable[Path], label_files: Iterable[Path]) -> None:
        """Note what a new reading has opened or looked for."""
        self._depend_on(map(self._absolute, consulted), map(self._absolute, label_files))
        write_text(self._note, json.dumps({"files": self._consulted, "label_files": list(self._contents)}))

    def entry(self) -> "CacheEntry":
        """The cache's folder for the files as they are."""
        states = [(name, self._states[name]) for name in sorted([*self._listed, *self._consulted])]
        return CacheEntry(self._source, digest((states, sorted(self._contents.items()))))

    def _absolute(self, path: Path) -> str:
        """The same name for a file, however the data set's path was spelt. Resolving each is slow."""
        inside = str(path).removeprefix(f"{self._root}{os.sep}")
        return str(path.resolve()) if inside == str(path) else f"{self._source}{os.sep}{inside}"

    def _depend_on(self, files: Iterable[str], label_files: Iterable[str]) -> None:
        # A state that was taken before the reading is kept, so that an edit meanwhile shows in the next run.
        self._consulted = sorted(set(files) - self._listed)
        self._states |= {name: _stamps(name) for name in self._consulted if name not in self._states}
        self._contents = {name: self._contents.get(name) or _content_digest(name) for name in label_files}


def _stamps(name: str) -> tuple[int, int, int] | None:
    """A file's size, time of writing and time of change. None if there is no such file."""
    try:
        found = os.stat(name)  # noqa: PTH116 - a Path for each of 20,000 files is slow
    except OSError:
        return None
    return found.st_size, found.st_mtime_ns, found.st_ctime_ns


def _content_digest(name: str) -> str | None:
    try:
        with Path(name).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def _home(source: Path) -> Path:
    return cache_root() / f"data-{digest(str(source))}"


class CacheEntry:
    """The folder for one state of a data set. No other run deletes it while this process lives."""

    def __init__(self, source: Path, state: str) -> None:
        """`source` is the data set's absolute path, and `state` a digest of its `FileStates`."""
        self._source, self._state, self._home = source, state, _home(source)
        self.folder = self._home / digest((CACHE_VERSION, __version__, state))
        with _locked(_gate()), _naming_the_cache(self.folder):
            self._claim()

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker process makes a claim of its own, in its own machine's cache.
        return type(self), (self._source, self._state)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Wait until no other run writes here. Windows cannot replace a file that another run is reading."""
        with _locked(self.folder / "writing.lock"):
            yield

    def drop_outdated(self) -> None:
        """Delete this data set's other entries, and those of data sets that are gone, unless in use."""
        with _locked(_gate()), suppress(OSError):
            _drop_unused(path for path in self._home.iterdir() if path != self.folder)
            for note in self._home.parent.glob("data-*/source.json"):
                source = read_json(note)
                gone = isinstance(source, str) and not Path(source).exists()
                if gone and _drop_unused(note.parent.iterdir()):
                    shutil.rmtree(note.parent, ignore_errors=True)

    def _claim(self) -> None:
        key, readers = (os.getpid(), self.folder), self.folder / "readers"
        if key in _claims and Path(_claims[key].lock_file).exists():
            return
        readers.mkdir(parents=True, exist_ok=True)
        _is_in_use(self.folder)  # This removes the locks of finished runs, which would pile up.
        _claims[key] = FileLock(readers / f"{uuid.uuid4().hex}.lock", thread_local=False)
        _claims[key].acquire()
        if not (self._home / "source.json").exists():
            write_text(self._home / "source.json", json.dumps(str(self._source)))


def _gate() -> Path:
    """The lock under which entries are claimed and deleted, so that the two never cross."""
    return cache_root() / "entries.lock"


@contextmanager
def _naming_the_cache(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise HiarError(
            f"{folder}: the cache cannot be written ({error.strerror or error}). "
            "Free some space, or set HIAR_CACHE to another folder."
        ) from error


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    lock = FileLock(path)
    with _naming_the_cache(path.parent):
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def _drop_unused(paths: Iterable[Path]) -> bool:
    """Delete the entries among `paths` that no process uses, and say whether that was all of them."""
    entries = [path for path in paths if path.is_dir()]
    unused = [entry for entry in entries if not _is_in_use(entry)]
    for entry in unused:
        shutil.rmtree(entry, ignore_errors=True)
    return len(unused) == len(entries)


def _is_in_use(entry: Path) -> bool:
    """Whether a process holds a claim on an entry. The claims of processes that have ended are removed."""
    in_use = False
    for path in list(entry.glob("readers/*.lock")):
        try:
            with FileLock(path, timeout=0):
                pass
            path.unlink(missing_ok=True)
        except OSError:  # the lock is held, or it is another user's
            in_use = True
    return in_use
