"""Folders and file names that carry the facts, read by a pattern such as `{label}/{subject}/{trial}.csv`."""

import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from hiar.errors import HiarError
from hiar.io import limits
from hiar.io.names import SHORT, kind_of, words_of
from hiar.io.signal import LEVELS
from hiar.io.sources import Source, is_wanted

LABEL_FIELDS = ("label", *LEVELS)
_SENSOR_FIELDS = ("device", "sensor")
_WITHIN_A_RECORDING = (*_SENSOR_FIELDS, "ignore")
_SYNONYMS = {"activity": "label", "class": "label", "participant": "subject", "user": "subject"}
_TOKEN = re.compile(r"(\{[^{}/]*\}|\*\*/|\*)")
_MOST_FIELDS = 12
_DEEPEST = 12
_NUMBERED_WORD = r"[^\W\d_]*\d+"
# Tables that describe a study, and hold no samples.
_ABOUT_THE_STUDY = re.compile(
    r"(subjects|participants|users|demographics|(\w+[-_ ])?(subjects?|participants?|users?)[-_ ]?(info|list)"
    r"|(activity|label|class)[-_ ]?(key|map|names))\.\w+",
    re.I,
)
LABEL_FILES = ("labels.csv", "labels.xlsx", "labels.json")  # The first that a data set has counts.
OWN_FILES = (*LABEL_FILES, "recordings.csv")


@dataclass(frozen=True)
class Match:
    """What a pattern makes of one file.

    Attributes:
        facts: The fields that tell recordings apart. A `*` is a field with a number for its name.
        stem: What the file's sensors are named after. None leaves that to the file's name.
    """

    facts: tuple[tuple[str, str], ...]
    stem: str | None


class Pattern:
    """One of `paths`. It fits a file, or a folder and then all the files in it."""

    def __init__(self, text: str, place: str) -> None:
        self.text = text = (
            unicodedata.normalize("NFC", text).replace("\\", "/").removeprefix("./").rstrip("/")
        )
        parts = _TOKEN.split(text)
        if text.startswith("/") or ".." in text.split("/") or re.search("[{}]", "".join(parts[::2])):
            raise HiarError(
                f"{place}: `paths` has {text!r}. Write it from the data set's folder down, with each field "
                'in braces, as in "{label}/{subject}/{trial}.csv".'
            )
        if len(parts) // 2 > _MOST_FIELDS:
            raise HiarError(f"{place}: `paths` has more than the limit of {_MOST_FIELDS} fields. Use fewer.")
        self._fields: dict[str, str] = {}
        self._literal = _TOKEN.sub("", text.rpartition("/")[2])
        self._names_the_file = bool(_TOKEN.search(text.rpartition("/")[2]))
        self.suffix = Path(f"name{parts[-1]}").suffix.lower()
        pieces = [
            self._group(part, touches_next=not parts[i + 1] and i + 2 < len(parts))
            if i % 2
            else re.escape(part)
            for i, part in enumerate(parts)
        ]
        ending = r"(?:\.[a-z][a-z0-9]*){0,2}" if "." not in self._literal else r"(?:\.(?:gz|bz2|xz))?"
        self._regex = re.compile(rf"{''.join(pieces)}(?:{ending}|(?P<inside>/.+))", re.I | re.S)

    def _group(self, token: str, touches_next: bool) -> str:
        field = token[1:-1].strip().lower() if token.startswith("{") else ""
        field = _SYNONYMS.get(field, field) or str(sum(map(str.isdigit, self._fields)))
        if field in self._fields and field != "ignore":
            return f"(?P={self._fields[field]})"
        if field == "ignore":
            return "[^/]*?"
        group = self._fields[field] = f"field{len(self._fields)}"
        # Of the ways to part sit_down_p03, an activity takes the longer one.
        text = "[^/]+" if field in LABEL_FIELDS and not self._is_last(token) else "[^/]+?"
        if touches_next:
            text = f"{_NUMBERED_WORD}(?!\\d)|{text}"  # as in S01R02
        return f"(?P<{group}>{ {'**/': '(?:[^/]+/)*', '*': '[^/]*?'}.get(token, text) })"

    def _is_last(self, token: str) -> bool:
        return self.text.endswith(token)

    def match(self, relative: str) -> Match | None:
        if not (found := self._regex.fullmatch(unicodedata.normalize("NFC", relative))):
            return None
        values = {field: found[group] for field, group in self._fields.items()}
        facts = tuple((field, value) for field, value in values.items() if field not in _WITHIN_A_RECORDING)
        named = [values[field] for field in _SENSOR_FIELDS if field in values]
        if found["inside"] or not self._names_the_file:
            return Match(facts, "_".join((*named, Source(Path(relative)).stem)) if named else None)
        # The fixed words of a name such as data_{subject}_accel.txt may say which sensor it holds.
        fixed = self._literal.partition(".")[0]
        if kind_of(words_of(fixed)) in SHORT:
            named.append("_".join(re.findall(r"[^\W_]+", fixed)))
        return Match(facts, "_".join(named))


def files_below(folder: Path, root: Path, suffixes: tuple[str, ...] = ()) -> Iterator[str]:
    """The files under `folder` that may hold samples or labels, in order, as paths from `root`.

    `suffixes` count as well as those of the known formats.
    """
    count = 0
    start = folder.relative_to(root).as_posix()
    if not folder.is_dir():
        yield start
        return
    for parent, subfolders, names in os.walk(folder, followlinks=True):
        inside = f"{start}{parent[len(str(folder)) :]}/".replace(os.sep, "/").removeprefix("./")
        wanted = [name for name in subfolders if not name.startswith((".", "__"))]
        subfolders[:] = sorted(wanted, key=natural) if inside.count("/") < _DEEPEST else []
        for name in sorted(names, key=natural):
            is_data = (inside or name.lower() not in OWN_FILES) and not _ABOUT_THE_STUDY.fullmatch(name)
            if is_data and is_wanted(f"/{inside}{name}", suffixes):
                yield f"{inside}{name}"
        if (count := count + len(names) + len(subfolders)) > limits.RECORDINGS:
            raise HiarError(
                f"{folder}: has more than the limit of {limits.RECORDINGS} files. Give a folder inside it."
            )


def natural(name: str) -> list[str | int]:
    """A key that sorts p2 before p10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]{1,18})", name))]


def first_match(patterns: Sequence[Pattern], relative: str) -> Match | None:
    return next(filter(None, (pattern.match(relative) for pattern in patterns)), None)
