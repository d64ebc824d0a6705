"""The label files that lie in a study, and the recordings that their labels belong to."""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import filterfalse
from pathlib import Path

from hiar.errors import Code, HiarError
from hiar.io.labels.files import is_label_file
from hiar.io.reader import read_source
from hiar.io.settings import Options
from hiar.io.sources import KNOWN_SUFFIXES, TEXT, Reporter, Source, is_wanted
from hiar.io.text import decode, narrow
from hiar.io.vocabulary import OF_LABELS, SPLIT
from hiar.recordings.listing import LABEL_FOLDER, Lookup

MAIN_FILES = ("labels.csv", "labels.xlsx")  # The first that a data set has counts.
_VIDEOS = ("mp4", "mov", "avi", "mkv")
_HEAD_BYTES = 6000
_FILES_OPENED = 3
_LABEL_STUDIO = re.compile(r'"(annotations|predictions|annotation_id|hiar_series)"\s*:')
_Y_OF_A_SPLIT = re.compile(rf"(^|/)y_({SPLIT.pattern})\.[ct]sv$", re.I)
_Words = tuple[str, ...]


def is_named_for_labels(relative: str) -> bool:
    """Whether a file's name, or that of a folder above it, has a word such as `labels`, or is `y_train`."""
    words = _words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", relative))
    return any(map(OF_LABELS.fullmatch, words)) or bool(_Y_OF_A_SPLIT.search(relative))


def warn_of_labels_in_notes(root: Path, report: Reporter) -> None:
    """Files such as `metadata.csv` and `tags.csv` are skipped as an app's notes, even with labels."""
    for path in root.glob("[!.~]*.[ct]sv"):
        if (
            not is_wanted(path.name)
            and os.access(path, os.R_OK)
            and path.is_file()
            and _starts_like_labels(Source(path))
        ):
            reason = "seems to hold labels, but is named like an app's notes, so it is left out."
            report(str(path), f"{reason} To use it, rename it to {path.stem}_labels{path.suffix}.")


def _starts_like_labels(source: Source) -> bool:
    head = decode(b"".join(narrow(iter([source.first_bytes(_HEAD_BYTES)]))))
    return bool(_LABEL_STUDIO.search(head)) if source.suffix == ".json" else is_label_file(source, head)


def find_label_files(root: Path, relatives: Iterable[str], options: Options) -> list[str]:
    """The files that hold labels and no samples. Of those that differ only in numbers, one is opened."""
    alike = defaultdict(list)
    for relative in relatives:
        alike[re.sub(r"\d+", "0", relative)].append(relative)
    return [x for own in alike.values() if _holds_labels(root, own, options) for x in own]


def _holds_labels(root: Path, alike: Sequence[str], options: Options) -> bool:
    try:
        relative = next((x for x in alike if (root / x).stat().st_size), alike[0])
        source = Source(root / relative, report=Reporter(repeats=0))
        is_in_label_folder = any(map(LABEL_FOLDER.fullmatch, relative.split("/")[:-1]))
        if is_in_label_folder or source.suffix == ".eaf" or relative.lower() in MAIN_FILES:
            return True
        if source.suffix in (*TEXT, ".json") and _starts_like_labels(source):
            return True
        if not is_named_for_labels(relative) or source.suffix == ".zip":
            return False
        return not read_source(source, options.of(source.filename), options, False, None, True).blocks
    except OSError:
        return False  # It is reported when the file is read.
    except HiarError as error:
        return error.code != Code.NO_RATE and is_named_for_labels(relative)


def labels_near(root: Path, label_files: Iterable[str], samples: Iterable[str]) -> list[Path]:
    """Those label files that lie beside or above samples, or that are named for labels.

    Any others may be a model's predictions, which were written to a folder in the study.
    """
    folders = {str(up) for x in {x.rpartition("/")[0] for x in samples} for up in Path(x, "file").parents}
    return [root / x for x in label_files if str(Path(x).parent) in folders or is_named_for_labels(x)]


def _words(text: str) -> _Words:
    """`F01/U01_R01.csv` as f1, u1 and r1."""
    text = unicodedata.normalize("NFC", text).casefold()
    stem, _, suffix = text.removesuffix(".gz").rpartition(".")
    text = stem if stem and (f".{suffix}" in KNOWN_SUFFIXES or suffix in _VIDEOS) else text
    return tuple(re.findall(r"[^\W\d_]*\d+|[^\W\d_]+", re.sub(r"(?<!\d)0+(?=\d)", "", text)))


def _codes(words: Iterable[str]) -> set[str]:
    """The letters of the words that are like `p1` or `day2`."""
    return {word.rstrip("0123456789") for word in words if word[0].isalpha() and word[-1].isdigit()}


class RecordingFinder:
    """Finds the recordings that a label file means: by their name, their files' paths, or their subject.

    Args:
        paths: Each recording's name, to its files or folders as paths from the study's folder.
        subjects: Each recording's name, to its subject.
    """

    def __init__(self, paths: Mapping[str, Sequence[str]], subjects: Mapping[str, str]) -> None:
        self._paths, self._subjects, self.lookup = paths, subjects, Lookup(paths)
        self.count = len(paths)

    def named(self, text: str, loosely: bool = True) -> list[str]:
        """The recordings that a cell such as `p01_walk`, `walk/p01.csv` or, `loosely`, `p01` means."""
        if name := self.lookup.get(text):
            return [name]
        words = _words(text)
        found = self._spellings.get(words) or (self._having(words) if loosely else set())
        if not found and (path := re.fullmatch(r".*[/\\](.+)|(.+\.[a-z]\w+)", text)):
            found = self._within(words) or self._having(_words(path[1] or path[2]))
        return self._without_conflict(found, words)

    def of_file(self, relative: str) -> list[str]:
        """The recordings that a label file of this path may belong to."""
        folder, _, filename = relative.rpartition("/")
        if (name := self.lookup.get(Source(Path(filename)).stem)) and _words(relative) not in self._spellings:
            return [name]
        stem, above = (tuple(x for x in _words(y) if not OF_LABELS.fullmatch(x)) for y in (filename, folder))
        if not (words := above + stem):
            return list(self._paths)
        found = self._within(words) or self._having(words) or self._having(stem) or self._having(above)
        return self._without_conflict(found, words)

    def _without_conflict(self, names: set[str], words: _Words) -> list[str]:
        """`F02/U01` is not `F01/U01`, however much else they share."""

        def conflicts(name: str) -> bool:
            own = self._words_of(name)
            return bool(_codes(set(words) - own) & _codes(own - set(words)))

        return sorted(filterfalse(conflicts, names))

    def _words_of(self, name: str) -> set[str]:
        return {x for text in (name, self._subjects.get(name, ""), *self._paths[name]) for x in _words(text)}

    @cached_property
    def _spellings(self) -> dict[_Words, set[str]]:
        found = defaultdict(set)
        for name, paths in self._paths.items():
            for text in (name, *paths, *(path.rpartition("/")[2] for path in paths)):
                found[_words(text)].add(name)
        found.pop((), None)
        return dict(found)

    @cached_property
    def _by_word(self) -> dict[str, set[str]]:
        found = defaultdict(set)
        for name in self._paths:
            for word in self._words_of(name):
                found[word].add(name)
        return dict(found)

    def _having(self, words: _Words) -> set[str]:
        """The recordings that have all of `words`."""
        each = sorted((self._by_word.get(word, set()) for word in words), key=len)
        return set.intersection(*each) if each else set()

    def _within(self, words: _Words) -> set[str]:
        """The recording whose name or file is the longest run of `words`, or whose name is among them."""
        runs = (words[i : i + n] for n in range(len(words), 0, -1) for i in range(len(words) - n + 1))
        if found := next((x for run in runs if len(x := self._spellings.get(run, set())) == 1), None):
            return found
        known = tuple(word for word in words if word in self._by_word)
        return {name for name in self._having(known) if set(_words(name)) <= set(known)}


def recordings_named_in(
    root: Path, paths: Sequence[Path], finder: RecordingFinder, options: Options
) -> list[list[str]]:
    """The recordings that fit each label file's name, and each name in the rows of the first few."""
    meant = [finder.of_file(path.relative_to(root).as_posix()) for path in paths]
    for source in (Source(path, report=Reporter(repeats=0)) for path in paths[:_FILES_OPENED]):
        with suppress(HiarError):  # It is reported when the labels are read.
            labels = read_source(
                source, options.of(), replace(options, labels=True), False, None, True
            ).labels
            meant += map(finder.named, {label.recording for label in labels})
    return [names for names in meant if 0 < len(names) < finder.count]
