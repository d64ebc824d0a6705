"""recordings.csv: which recordings a data set has, and whose they are."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path, PurePosixPath

from hiar.io import limits
from hiar.io.names import words_of
from hiar.io.sources import Source, is_wanted
from hiar.io.tables.small_tables import below, find_header
from hiar.io.tables.writing import unescape
from hiar.io.text import source_text
from hiar.recordings.recording import UNKNOWN_SUBJECT

LABEL_FOLDER = re.compile(r"labels|annotations?|ground.?truth", re.I)  # Every file in it holds labels.
_COLUMNS = {
    "recording": ("recording", "recording (id|name)|recordings|folder"),
    "subject": ("subject", "(subject|participant|person|user)( (id|name))?"),
}


class Lookup:
    """Finds a name as typed, or as a spreadsheet leaves it: in other case, or without leading zeros."""

    def __init__(self, names: Iterable[str]) -> None:
        self._exact = {name: name for name in names}
        self._loose: dict[str, set[str]] = {}
        for name in self._exact:
            self._loose.setdefault(self._key(name), set()).add(name)

    @staticmethod
    def _key(name: str) -> str:
        name = unicodedata.normalize("NFC", name).casefold().strip().replace("\\", "/").rstrip("/")
        return re.sub(r"^0*(\d+)(\.0+)?$", r"\1", name.removeprefix("./"))

    def get(self, name: str) -> str | None:
        alike = self._loose.get(self._key(name), set()) if name not in self._exact else {name}
        return min(alike) if len(alike) == 1 else None

    def hint(self, name: str) -> str:
        close = difflib.get_close_matches(name, list(self._exact)[:5000], 1)
        return f" Did you mean {close[0]!r}?" if close else ""


def own_file(folder: Path, *names: str) -> Path | None:
    """The first of `names` that is in a folder, in lower case, capitalised or in capitals."""
    for name in names:
        stem, suffix = name.split(".")
        for spelt in (name, name.capitalize(), name.upper(), f"{stem}.{suffix.upper()}"):
            if (folder / spelt).is_file():
                return folder / spelt
    return None


def candidates(root: Path) -> dict[str, Path]:
    """What could be a recording, by name: each folder, and each file by its stem."""
    paths = sorted(path for path in root.iterdir() if not path.name.startswith((".", "__")))
    folders = {path.name: path for path in paths if path.is_dir()}
    files = [path for path in paths if path.name not in folders and is_wanted(path.name)]
    return {Source(path).stem: path for path in files} | {path.name: path for path in files} | folders


def _column(names: list[str], role: str) -> int | None:
    texts = [" ".join(words_of(name)) for name in names]
    return next(
        (i for spelt in _COLUMNS[role] for i, text in enumerate(texts) if re.fullmatch(spelt, text)), None
    )


def _score(names: list[str]) -> int:
    return 0 if _column(names, "recording") is None else 1 + (_column(names, "subject") is not None)


def read_listing(source: Source, encoding: str | None) -> dict[str, tuple[Path, dict[str, str]]]:
    """Each recording's folder or file, and its row."""
    text = source_text(source, limits.TEXT_BYTES, encoding)
    if (header := find_header(text, _score)) is None:
        raise source.error("has no column 'recording'. Start it with the line recording,subject.")
    names = [name.lower() for name in header.names]
    for role in _COLUMNS:
        if (column := _column(header.names, role)) is not None:
            names[column] = role
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise source.error(f"line {header.line} has the column {twice[0]!r} twice. Remove one.")
    if "subject" not in names:
        source.warn(
            "has no column 'subject', so all recordings count as one person's. Add it to test on unseen "
            "people."
        )
    root = source.path.parent
    paths = candidates(root)
    lookup = Lookup(paths)
    found: dict[str, tuple[Path, dict[str, str]]] = {}
    for line, cells in below(text, header, source, max(names.index(x) for x in _COLUMNS if x in names) + 1):
        row = {"subject": UNKNOWN_SUBJECT} | {
            name: unescape(cell) for name, cell in zip(names, cells, strict=False) if name
        }
        for role in _COLUMNS:
            if not row[role]:
                raise source.error(f"line {line} has no {role}. Fill it in.")
        if (name := lookup.get(row["recording"])) is None:
            name = row["recording"].replace("\\", "/").rstrip("/")
            inside = PurePosixPath(name)
            if not inside.parts or inside.is_absolute() or ".." in inside.parts or ":" in name:
                raise source.error(
                    f"line {line}: {name!r} is not inside the data set. Give the name of a folder in it."
                )
            if len(name) > 250 or not (root / name).exists():
                raise source.error(
                    f"line {line}: there is no folder "
                    f"{name[:99]!r}.{lookup.hint(name) or ' Add it, or remove the line.'}"
                )
        if name in found:
            raise source.error(f"line {line} lists {name!r} a second time. Remove one of the lines.")
        found[name] = paths.get(name, root / name), row | {"recording": name}
    if not found:
        raise source.error("lists no recordings. Add a line for each recording's folder.")
    listed = {name.partition("/")[0] for name in found}
    listed.update(filter(LABEL_FOLDER.fullmatch, paths))
    unlisted = [name for name, path in paths.items() if name not in listed and path.is_dir()]
    if unlisted := [name for name in unlisted if any(is_wanted(path.name) for path in paths[name].iterdir())]:
        source.warn(
            f"does not list the folder {unlisted[0]!r} ({len(unlisted)} in all). Such folders are left out."
        )
    return found
