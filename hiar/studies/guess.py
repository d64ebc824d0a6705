"""The `paths` that would read a folder, from the look of its names."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import filterfalse, islice
from pathlib import Path
from typing import Literal

from hiar.errors import HiarError
from hiar.io.file_contents import SampleBlock
from hiar.io.names import PLACE, SHORT, kind_of, words_of
from hiar.io.settings import Options, code_key
from hiar.io.sources import Reporter, Source
from hiar.recordings.contents import Input, read_files
from hiar.recordings.listing import own_file
from hiar.studies.patterns import LABEL_FILES, Pattern, files_below, first_match

_MOST_FILES = 50_000
_MOST_SENSOR_FILES = 20  # A recording seldom has more.
_PEEK_BYTES = 30 << 20
_NUMBER = r"[-_ .]?\d+[a-z]?"
_SUBJECT = re.compile(
    rf"(subject|subj|sub|participant|user|person|patient|volunteer|proband|vp|p){_NUMBER}", re.I
)
_PERHAPS_SUBJECT = re.compile(rf"(s|u|id){_NUMBER}", re.I)
_SESSION = re.compile(rf"(session|sess|ses|day|visit|week){_NUMBER}|20\d\d-?[01]\d-?[0-3]\d.*", re.I)
_TRIAL = re.compile(
    rf"(trial|rep|repetition|take|attempt|exp|experiment|recording|rec|clip|sample){_NUMBER}", re.I
)
_PERHAPS_TRIAL = re.compile(rf"(t|r|run|set){_NUMBER}", re.I)
_CODED_LABEL = re.compile(rf"(a|act|activity|class|gesture|g|exercise|ex){_NUMBER}", re.I)
_PREFIXED = "subject|subj|sub|participant|user|person|patient|session|ses|trial|rep|take|day|visit"
# A token is a word with its number, such as p03 or sub_1. Names such as a1t2 are tokens with nothing between.
_TOKEN = re.compile(rf"((?:{_PREFIXED})[-_ ]\d+|20\d\d-\d\d-\d\d|[a-z]+\d+(?=[a-z]+\d)|[^\W_]+)", re.I)
_OTHER_SENSOR = re.compile(
    r"e[mce]g|eda|ppg|bvp|hr|heart\w*|temp\w*|baro\w*|light|pressure|audio|labels?|annot\w*"
)
_ACTIVITY = re.compile(
    r"(walk|run|jog|sit|stand|ly|lie|lay|stair|upstair|downstair|cycl|bik|jump|fall|rest|sleep|eat|drink|squat"
    r"|swim|idle|still|wave|punch|lunge|typ|writ|brush|driv|climb|clap|kick)(s|\w?ing)?|wlk|ups|dws|std"
)
_OF_LABELS = re.compile(r"labels?|annot|annotations?|elan|boris|eaf")
_TEXT_SUFFIXES = (".log", ".data", ".asc", ".out")  # These count only where a folder has no other files.
_SPLITS = {"train", "training", "test", "testing", "val", "valid", "validation"}
_WITHIN = ("sensor", "device")


@dataclass(frozen=True)
class Guess:
    """`confidence` is `sure` if the folder makes no sense as it would be read without the pattern."""

    patterns: tuple[str, ...]
    confidence: Literal["sure", "likely", "possible"]

    @property
    def as_setting(self) -> str:
        """As it is written in YAML or in Python."""
        return json.dumps(self.patterns[0] if len(self.patterns) == 1 else self.patterns, ensure_ascii=False)


@dataclass
class _Slot:
    """A place in the paths, with its text in each.

    Attributes:
        depth: How many folders lie above it.
        field: What it seems to be. Empty for fixed text, and for what is not decided yet.
        certain: Whether its text says so, as `subject3` does and `3` does not.
    """

    values: list[str]
    depth: int
    field: str = ""
    certain: bool = False

    @cached_property
    def distinct(self) -> list[str]:
        return list(dict.fromkeys(self.values))

    def all_fit(self, pattern: re.Pattern[str]) -> bool:
        return all(map(pattern.fullmatch, self.distinct))

    def share(self, pattern: re.Pattern[str]) -> float:
        """Of its different texts, the share that have a word which fits."""
        return sum(any(map(pattern.fullmatch, words_of(x))) for x in self.distinct) / len(self.distinct)


def guess_paths(root: Path, options: Options) -> Guess | None:
    """None for a folder that looks like one recording, or like a plain list of them."""
    found = list(islice(files_below(root, root), _MOST_FILES))
    found = found or list(islice(files_below(root, root, _TEXT_SUFFIXES), _MOST_FILES))
    label_files = [path for path in found if any(map(_OF_LABELS.fullmatch, words_of(path)))]
    label_files = label_files if len(label_files) <= len(found) / 2 else []
    found = list(filterfalse(set(label_files).__contains__, found))
    if len(found) < 2:
        return None
    depth = Counter(path.count("/") for path in found).most_common(1)[0][0]
    paths = [path for path in found if path.count("/") == depth]
    loose = [path for path in found if "/" not in path]
    if len(paths) < 2 or (depth and any(kind_of(words_of(name)) in SHORT for name in loose)):
        return None
    guess = _Guesser(root, paths, options, bool(label_files)).guess()
    return guess and replace(
        guess, patterns=(*_for_labels(guess.patterns[0], paths, label_files), *guess.patterns)
    )


def _for_labels(text: str, paths: list[str], label_files: list[str]) -> list[str]:
    """A pattern that puts each label file with its samples, if `text` does not and one is found."""
    pattern = Pattern(text, "")
    known = {frozenset(match.facts): match.facts for match in filter(None, map(pattern.match, paths))}

    def places_all(*patterns: Pattern) -> bool:
        matches = (first_match(patterns, path) for path in label_files)
        return all(match and frozenset(match.facts) in known for match in matches)

    if places_all(pattern):
        return []
    for facts in known.values():
        own = label_files[0]
        for field, value in facts:
            own = re.sub(rf"(?<![^\W_]){re.escape(value)}(?![^\W_])", f"{{{field}}}", own)
        if all(f"{{{field}}}" in own for field, _ in facts) and places_all(Pattern(own, "")):
            return [own]
    return []


class _Guesser:
    def __init__(self, root: Path, paths: list[str], options: Options, has_label_files: bool) -> None:
        self._root, self._paths, self._options = root, paths, options
        self._has_label_files = has_label_files
        self._peeked: dict[str, list[SampleBlock]] = {}
        self._depth = paths[0].count("/")
        sources = [Source(Path(path)) for path in paths]
        levels = [list(own) for own in zip(*(path.split("/")[:-1] for path in paths), strict=True)]
        self._levels = [_slots(names, i) for i, names in enumerate([*levels, [x.stem for x in sources]])]
        endings = {x.filename[len(x.stem) :].lower() for x in sources}
        self._ending = endings.pop() if len(endings) == 1 else ""
        self._varying = [slot for level in self._levels for slot in level if len(slot.distinct) > 1]

    def guess(self) -> Guess | None:
        for slot in self._varying:
            slot.field, slot.certain = _by_its_text(slot)
        if all(slot.field in _WITHIN for slot in self._varying):
            return None
        self._decide_the_rest()
        apart = [slot for slot in self._varying if slot.field not in _WITHIN]
        if not apart:
            return None
        # With no pattern, each top folder is a recording; or the whole folder is, if files lie in it.
        several_folders = self._depth > 0 and any(len(slot.distinct) > 1 for slot in self._levels[0])
        merged = self._siblings([slot for slot in apart if slot.depth >= several_folders])
        named = any(slot.certain for slot in apart if slot.depth >= several_folders)
        patterns = (self._pattern(),)
        if not all(map(Pattern(patterns[0], "").match, self._paths[:_MOST_SENSOR_FILES])):
            return None
        if merged is None:
            # The folders are the recordings either way, and the pattern only says more of them.
            return Guess(patterns, "likely" if any(slot.certain for slot in apart) else "possible")
        together = self._recorded_together(*merged)
        if together:
            return None
        fields = {slot.field for slot in apart}
        # Three fields, or an activity and another, are no names for the sensors of one recording.
        is_classed = any(slot.certain and slot.field == "label" for slot in apart)
        if (
            named
            or together is False
            or is_classed
            or len(fields) > 2
            or (several_folders and self._depth > 1)
        ):
            return Guess(patterns, "sure")
        if len({self._columns(path) for path in merged}) > 1:
            return None  # The recordings of a study have the same sensors.
        is_likely = len(fields) > 1 or len(self._paths) > _MOST_SENSOR_FILES or self._has_labels_in_table
        return Guess(patterns, "likely" if is_likely else "possible")

    def _decide_the_rest(self) -> None:
        """Give the slots whose text says nothing the fields that a study still lacks."""
        for slot in self._varying:
            earlier = next(x for x in self._varying if x.values == slot.values)
            if earlier is not slot or slot.field:
                continue
            taken = {x.field for x in self._varying}
            in_name, numbers = slot.depth == self._depth, all(map(str.isdigit, slot.distinct))
            # Folders such as SA01 and SA02 are more often people than classes.
            numbered = numbers or (
                not in_name and "subject" not in taken and all(x[-1:].isdigit() for x in slot.distinct)
            )
            if in_name and (pair := self._siblings([slot])) and self._recorded_together(*pair):
                slot.field = "device"
            elif not numbered and "label" not in taken and not self._has_labels:
                slot.field = "label"
            elif "subject" not in taken and self._may_be_subject(slot, taken):
                slot.field = "subject"
            else:
                slot.field = "trial"
        seen: dict[str, _Slot] = {}
        for slot in self._varying:
            earlier = next(x for x in self._varying if x.values == slot.values)
            if slot.field == "label" and self._has_labels:
                slot.field = "trial"
            if earlier is not slot:
                slot.field = earlier.field
            elif seen.setdefault(slot.field, slot) is not slot:
                spare = _WITHIN if slot.field in _WITHIN else ("trial", "session")
                slot.field = next((x for x in spare if x not in seen), f"part{len(seen)}")
                seen[slot.field] = slot

    def _pattern(self) -> str:
        texts = [
            "".join(f"{{{x.field}}}" if x.field else x.values[0] for x in level) for level in self._levels
        ]
        own = [slot for slot in self._levels[-1] if slot.field]
        fields_above = {slot.field for level in self._levels[:-1] for slot in level}
        if self._depth and all(x.field in _WITHIN for x in own) and not fields_above & set(_WITHIN):
            return "/".join(texts[:-1])
        if len(own) > 1 and all(x.field in ("trial", "session") or x.field.startswith("part") for x in own):
            texts[-1] = "{recording}"
        return "/".join(texts) + self._ending

    def _siblings(self, slots: Sequence[_Slot]) -> tuple[str, str] | None:
        """Two files whose paths differ in `slots` and nowhere else."""
        others = [x for x in self._varying if not any(x.values == slot.values for slot in slots)]
        groups: dict[tuple[str, ...], list[str]] = defaultdict(list)
        for i, path in enumerate(self._paths):
            group = groups[tuple(slot.values[i] for slot in others)]
            group.append(path)
            if len(group) == 2:
                return group[0], group[1]
        return None

    def _columns(self, relative: str) -> tuple[tuple[str, ...], ...]:
        return tuple((x.tag, *x.channels) for strip in self._peek(relative) for x in strip.sensors)

    def _peek(self, relative: str) -> list[SampleBlock]:
        if relative not in self._peeked:
            self._peeked[relative] = self._read(relative)
        return self._peeked[relative]

    def _read(self, relative: str) -> list[SampleBlock]:
        path = self._root / relative
        try:
            if path.stat().st_size > _PEEK_BYTES or path.suffix.lower() == ".zip":
                return []
            options = replace(self._options, labels=True)
            contents = read_files([Input(Source(path, report=Reporter(repeats=0)))], options)
        except (HiarError, OSError):
            return []
        return [strip for file in contents.files for strip in file.strips]

    @property
    def _first(self) -> list[SampleBlock]:
        return self._peek(self._paths[0])

    @property
    def _has_labels(self) -> bool:
        return self._has_label_files or self._has_labels_in_table or bool(own_file(self._root, *LABEL_FILES))

    @property
    def _has_labels_in_table(self) -> bool:
        return any(strip.marks for strip in self._first)

    def _may_be_subject(self, slot: _Slot, taken: set[str]) -> bool:
        """A table that names its subject settles it. Trials that are taken for people inflate every score."""
        named = [value for strip in self._first for role, value in strip.whose if role == "subject"]
        if named:
            return code_key(named[0]) == code_key(slot.values[0])
        if slot.depth < self._depth:
            return True
        if all(map(str.isdigit, slot.distinct)):
            return "label" not in taken or slot is not self._varying[-1]
        # Words are names if they stand alone, or come again with each class.
        is_alone = len(self._varying) == 1
        return all(map(str.isalpha, slot.distinct)) and (is_alone or len(slot.distinct) < len(slot.values))

    def _recorded_together(self, *pair: str) -> bool | None:
        """Whether two files cover the same time. None if they do not show it."""
        if not all(peeked := [self._peek(path) for path in pair]):
            return None
        first, second = (strips[0] for strips in peeked)
        if first.whose != second.whose and dict(first.whose).keys() == dict(second.whose).keys():
            return False
        if first.origin.absolute and first.origin.kind == second.origin.kind:
            spans = [x.origin.seconds + x.time_s[[0, -1]] for x in (first, second)]
            return bool(spans[0][0] < spans[1][1] and spans[1][0] < spans[0][1])
        if first.marks and second.marks:
            # The sensors of one recording saw the same activities, for as long.
            lengths = [[mark.end[0] - mark.start[0] for mark in x.marks] for x in (first, second)]
            if len(lengths[0]) != len(lengths[1]) or any(
                abs(a - b) > 1 for a, b in zip(*lengths, strict=True)
            ):
                return False
        return None


def _slots(names: list[str], depth: int) -> list[_Slot]:
    """The names of one level, cut into the places where they agree and those where they differ."""
    cut = {name: _TOKEN.split(name) for name in dict.fromkeys(names)}
    if len({tuple(parts[::2]) for parts in cut.values()}) > 1:
        # Where names have different numbers of words, their first and last may still line up.
        cut = _cut_at_the_ends(cut)
    slots = [_Slot([cut[name][i] for name in names], depth) for i in range(len(cut[names[0]]))]
    varying = [slot for slot in slots if len(slot.distinct) > 1]
    if len(varying) > 3 and not any(_by_its_text(slot)[1] for slot in varying):
        return [_Slot(names, depth)]
    return slots


def _cut_at_the_ends(cut: dict[str, list[str]]) -> dict[str, list[str]]:
    def lines_up(mark: int, token: int) -> bool:
        if any(len(parts) < 5 or parts[0] or parts[-1] for parts in cut.values()):
            return False
        texts = _Slot([parts[token] for parts in cut.values()], 0)
        numbered = all(text[-1].isdigit() for text in texts.distinct)
        return numbered and len({parts[mark] for parts in cut.values()}) == 1

    if lines_up(2, 1):
        rest = _cut_at_the_ends({name: ["", *parts[3:]] for name, parts in cut.items()})
        return {name: [*parts[1:3], *rest[name]] for name, parts in cut.items()}
    if lines_up(-3, -2):
        rest = _cut_at_the_ends({name: [*parts[:-3], ""] for name, parts in cut.items()})
        return {name: [*rest[name], *parts[-3:-1]] for name, parts in cut.items()}
    return {name: ["".join(parts)] for name, parts in cut.items()}


def _by_its_text(slot: _Slot) -> tuple[str, bool]:
    """The field that a slot's texts suggest, if any, and whether they leave no doubt."""
    for field, pattern, certain in (
        ("subject", _SUBJECT, True),
        ("session", _SESSION, True),
        ("trial", _TRIAL, True),
        ("subject", _PERHAPS_SUBJECT, False),
        ("trial", _PERHAPS_TRIAL, False),
        ("label", _CODED_LABEL, False),
    ):
        if slot.all_fit(pattern):
            return field, certain
    if {text.lower() for text in slot.distinct} <= _SPLITS:
        return "split", True
    kinds = {kind_of(words_of(text)) for text in slot.distinct}
    if slot.share(_ACTIVITY) >= 0.5 and kinds == {None}:
        return "label", True
    if len(slot.distinct) <= _MOST_SENSOR_FILES * 2:
        if kinds != {None} or slot.share(_OTHER_SENSOR):
            return "sensor", False
        if slot.share(PLACE) >= 0.5:
            return "device", False
    return "", False
