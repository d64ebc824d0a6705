"""The names of a study's files and folders, cut into the slots that line up from one name to the next."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from hiar.io.names import SHORT, kind_of, words_of
from hiar.io.patterns import DATE, SHAPES
from hiar.io.vocabulary import (
    ACTIVITY,
    CARRIED_IN,
    DIRECTION,
    NUMBERED_WORDS,
    OCCASION,
    OTHER_SENSOR,
    PLACE,
    QUALIFIER,
    token_meaning,
)

MOST_SENSOR_FILES = 20  # A recording seldom has more.
_KNOWN_SHARE = 0.25  # At least this share of a study's classes are activities that the vocabulary has.
_WORD = re.compile(r"[A-Z]+(?=[A-Z][a-z])|[^\W_a-z\d]*[^\W_A-Z\d]+\d*|[^\W_]+")
_NUMBERED = re.compile(
    rf"((?i:{NUMBERED_WORDS}|class|activity|gesture|exercise)[-_ ]|[A-Z]+|[A-Z]?[a-z]+|)\d+"
)
_SIDE = r"(?:left|right|front|back|upper|lower)"
_PLACE = re.compile(
    rf"(?<![^\W_])(?:{_SIDE}[-_ ]?)*(?!{_SIDE})(?:{PLACE.pattern})(?:[-_ ]{_SIDE})?(?![^\W_])", re.I
)
_CROSSED = 0.75  # The share of all pairs of their values that two independent pieces must show.
_LONGEST_CODE = 2  # The letters of SA01 and SE01 belong to the number, and those of walk1 and sit1 do not.
_Spans = Sequence[tuple[int, int] | None]


@dataclass(eq=False)
class Slot:
    """A piece of the paths, with its text in each.

    Attributes:
        depth: How many folders lie above it.
        role: The field that it becomes. Empty for fixed text, and while it is not decided.
        certain: Whether its text says so, as `subject3` does and `3` does not.
    """

    values: Sequence[str]
    depth: int
    role: str = ""
    certain: bool = False

    @cached_property
    def distinct(self) -> list[str]:
        return list(dict.fromkeys(self.values))

    @property
    def is_numbered(self) -> bool:
        return all(text[-1].isdigit() for text in self.distinct)

    @property
    def is_number(self) -> bool:
        return all(map(str.isdigit, self.distinct))

    @cached_property
    def shape(self) -> str:
        """The narrowest of the patterns' shapes that all its texts have."""
        fitting = (name for name, x in SHAPES.items() if all(re.fullmatch(x, text) for text in self.distinct))
        shape = next(fitting)
        return "words" if shape == "word" and any(len(words_of(x)) > 1 for x in self.distinct) else shape

    def share(self, *vocabulary: re.Pattern[str]) -> float:
        """Of its different texts, the share that have a word of the vocabulary."""
        known = (any(x.fullmatch(word) for x in vocabulary for word in words_of(y)) for y in self.distinct)
        return sum(known) / len(self.distinct)

    def determines(self, other: "Slot") -> bool:
        return len(set(zip(self.values, other.values, strict=True))) == len(self.distinct)

    def role_by_text(self) -> tuple[str, bool]:
        """The role that its texts suggest, if any, and whether they leave no doubt."""
        if self.shape == "date":
            return "date", False
        if len(meanings := set(map(token_meaning, self.distinct))) == 1 and (meaning := meanings.pop()):
            return meaning
        if any(DIRECTION.fullmatch(text.lower()) for text in self.distinct):
            return "label", True
        words = {word for text in self.distinct for word in words_of(text) if not QUALIFIER.fullmatch(word)}
        kinds = {kind_of(words_of(text)) for text in self.distinct}
        if len(self.distinct) <= MOST_SENSOR_FILES * 2 and (kinds & {*SHORT} or self.share(ACTIVITY) < 0.5):
            if kinds != {None} or any(map(_is_sensor_word, words)) or words == set("xyz"):
                return "sensor", False
            if self.share(PLACE, CARRIED_IN) >= 0.5:
                return "device", False
        if self.share(ACTIVITY) >= _KNOWN_SHARE:
            return "label", True
        if self.share(OCCASION, QUALIFIER) > 0.5:
            return "session", self.share(OCCASION) > 0.5
        return "", False


def cut(names: Sequence[str], above: Sequence[Sequence[str]] = ()) -> list[Sequence[str]]:
    """The pieces of the names, each with its text in every name. What lies between words is a piece too.

    `above` are pieces of the folders above, which a name may repeat.
    """
    if len(set(names)) == 1:
        return [names] if names[0] else []
    if all(token_meaning(name) == ("subject", True) for name in names):
        return [names]  # control_1 and patient_1 are two people.
    for spans in _anchors(names, above):
        if not all(spans) or all(span == (0, len(name)) for name, span in zip(names, spans, strict=True)):
            continue
        rows = [_around(name, *span) for name, span in zip(names, filter(None, spans), strict=True)]
        if len({(bool(row[0]), row[1], row[3], bool(row[4])) for row in rows}) == 1:
            before, left, anchor, right, after = zip(*rows, strict=True)
            return [*cut(before, above), *cut(left), anchor, *cut(right), *cut(after, above)]
    return [names]


def _around(name: str, start: int, stop: int) -> tuple[str, str, str, str, str]:
    """What comes before a span, the marks on its left, the span, those on its right, and the rest."""
    before, after = re.sub(r"[\W_]+$", "", name[:start]), re.sub(r"^[\W_]+", "", name[stop:])
    return before, name[len(before) : start], name[start:stop], name[stop : len(name) - len(after)], after


def _anchors(names: Sequence[str], above: Sequence[Sequence[str]]) -> Iterator[_Spans]:
    """Places that may line up in all the names, the most telling first."""
    for piece in above:
        if not piece[0].isdigit() and piece[0].casefold() in names[0].casefold():
            yield [_find_word(text, name) for text, name in zip(piece, names, strict=True)]
    yield _search(re.compile(DATE), names)
    numbered = [list(_NUMBERED.finditer(name)) for name in names]
    for index in (0, -1) if all(numbered) else ():
        letters = {own[index][1].casefold() for own in numbered}
        if len(letters) == 1 or all(0 < len(x) <= _LONGEST_CODE for x in letters):
            if all(own[index].span() == (0, len(name)) for own, name in zip(numbered, names, strict=True)):
                return
            yield [own[index].span() for own in numbered]
    for index in (0, -1) if all(numbered) else ():
        yield [(own[index].end(1), own[index].end()) for own in numbered]
    words = [list(_WORD.finditer(name)) for name in names]
    yield [next((word.span() for word in own if _is_sensor_word(word[0])), None) for own in words]
    if all(places := _search(_PLACE, names)) and _stands_alone(names, list(filter(None, places))):
        yield places
    for count in range(1, min(3, *map(len, words))):
        starts = [(own[0].start(), own[count - 1].end()) for own in words]
        ends = [(own[-count].start(), own[-1].end()) for own in words]
        yield from (spans for spans in (starts, ends) if _stands_alone(names, spans))


def _search(pattern: re.Pattern[str], names: Sequence[str]) -> _Spans:
    return [found.span() if found else None for found in map(pattern.search, names)]


def _find_word(text: str, name: str) -> tuple[int, int] | None:
    start = name.lower().find(text.lower())
    stop = start + len(text)
    is_cut = (
        name[start - 1 : start].isalpha()
        or name[stop : stop + 1].islower()
        or name[stop : stop + 1].isdigit()
    )
    return None if start < 0 or is_cut else (start, stop)


def _is_sensor_word(word: str) -> bool:
    return kind_of(words_of(word)) in SHORT or bool(OTHER_SENSOR.fullmatch(word.lower()))


def _stands_alone(names: Sequence[str], spans: Sequence[tuple[int, int]]) -> bool:
    """Whether the words in `spans` vary apart from the rest, as in `walk_ana`, and not in `sit_down`."""
    pairs = {(name[a:b], name[:a] + name[b:]) for name, (a, b) in zip(names, spans, strict=True)}
    sides = [set(side) for side in zip(*pairs, strict=True)]

    def only(texts: set[str], *vocabulary: re.Pattern[str]) -> bool:
        return all(any(x.fullmatch(word) for x in vocabulary) for text in texts for word in words_of(text))

    if only(set(names), PLACE, QUALIFIER) or any(len(side) > 1 and only(side, QUALIFIER) for side in sides):
        return False
    are_ids = len(sides[0]) < len(sides[1]) < 2 * sum(any(map(str.isdigit, text)) for text in sides[1])
    return are_ids or len(pairs) >= _CROSSED * len(sides[0]) * len(sides[1])
