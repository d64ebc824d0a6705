"""What the names of columns and files say."""

import itertools
import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property, lru_cache

from hiar.io.signal import Kind
from hiar.io.units import parse_time_unit, parse_unit
from hiar.io.vocabulary import CLOCK, KINDS, LINEAR, NOT_MOTION

SHORT: dict[Kind, str] = {"accelerometer": "acc", "gyroscope": "gyro", "magnetometer": "mag"}
_FILLER = ("axis", "achse", "axe", "eje", "value", "values", "in", "field", "data", "sensor")
_STAMPED = re.compile(
    r"(?<!\d)20\d\d[-_.]?[01]\d[-_.]?[0-3]\d[-_ T]{0,2}"
    r"[0-2]\d[-_.:]?[0-5]\d[-_.:]?[0-5]\d([-_.]\d{3})?Z?(?!\d)"
)
_METAWEAR = re.compile(r"(.*)_20\d\d-\d\d-\d\dT[\d.]+_[\dA-F]{12}_([A-Za-z ]+)(_[\d.]+Hz)?(_[\d.]+)?$")


@dataclass(frozen=True)
class Column:
    """A column's name taken apart: `Wrist Accel X (g)` has the words wrist and accel, an axis and a unit."""

    name: str
    words: tuple[str, ...]
    axis: str
    unit: str

    @cached_property
    def is_time(self) -> bool:
        if self.axis or parse_unit(self.unit) or "zone" in self.words:
            return False
        if self.words in (("t",), ("ts",)):
            return not self.unit or parse_time_unit(self.unit) is not None
        bare = len(self.words) == 1 and parse_time_unit(self.words[0]) in ("s", "ms", "us", "ns")
        return bare or any(CLOCK.fullmatch(word) for word in self.words)

    @cached_property
    def time_unit(self) -> str | None:
        return next(filter(None, map(parse_time_unit, (self.unit, *reversed(self.words)))), None)


@lru_cache(maxsize=4096)
def words_of(text: str) -> tuple[str, ...]:
    text = re.sub(
        r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", unicodedata.normalize("NFKC", text)
    )
    return tuple(re.findall(r"[^\W\d_]+|\d+", text.casefold()))


@lru_cache(maxsize=4096)
def spelling(name: str) -> str:
    """A name as words in lower case, with one space between them."""
    return " ".join(words_of(name))


def _split_unit(name: str) -> tuple[str, str]:
    if found := re.fullmatch(r"(.*?)[(\[](.+)[)\]]\s*", name):
        return (
            (f"{found[1]} {found[2]}", "")
            if found[2].lower() in ("x", "y", "z")
            else (found[1], found[2].strip())
        )
    for gap in re.finditer(r"[_ /.]+", name):
        unit = name[gap.end() :]
        for spelt in (unit, unit.replace("_", "/")):
            # Not a count, nor the t of `accel_t`: those are more often part of the name.
            if not re.fullmatch(r"\d.*|t", spelt, re.I) and (parse_unit(spelt) or parse_time_unit(spelt)):
                return name[: gap.start()], spelt
    return name, ""


@lru_cache(maxsize=4096)
def parse_column(name: str) -> Column:
    title, unit = _split_unit(name[:200])
    words = [word for word in words_of(title) if word not in _FILLER]
    axes = [i for i, word in enumerate(words) if word in ("x", "y", "z")]
    if axes:
        axis = words.pop(axes[-1])
        return Column(name, tuple(words), axis, unit)
    for i, word in reversed(list(enumerate(words))):
        for axis, rest in ((word[-1], word[:-1]), (word[0], word[1:])):
            if axis in "xyz" and (len(rest) == 1 or rest in ("gf", "axis") or kind_of((rest,))):
                words[i : i + 1] = [] if rest == "axis" else [rest]
                return Column(name, tuple(words), axis, unit)
    return Column(name, tuple(words), "", unit)


@lru_cache(maxsize=4096)
def kind_of(words: tuple[str, ...]) -> Kind | None:
    """The one kind that the words name: `other` for such as position, None for none or several."""
    pairs = [a + b for a, b in itertools.pairwise(words)]
    kinds = [kind for kind, spelt in KINDS.items() if any(re.fullmatch(spelt, w) for w in (*words, *pairs))]
    if kinds in (["gyroscope"], ["magnetometer"]) and not {"bias", "drift"} & set(words):
        return kinds[0]
    included = {"including", "with", "without"} & set(words)
    if not included and "gforce" not in pairs and any(NOT_MOTION.fullmatch(w) for w in (*words, *pairs)):
        return "other"
    return kinds[0] if len(kinds) == 1 else None


def without_kind(words: tuple[str, ...]) -> tuple[str, ...]:
    parts = ("rotation", "rate", "angular", "velocity", "vel", "ang", "speed")
    return tuple(w for w in words if w not in parts and not any(re.fullmatch(k, w) for k in KINDS.values()))


def is_linear(words: tuple[str, ...]) -> bool:
    """Whether the words say that gravity has been removed."""
    return any(LINEAR.fullmatch(word) for word in words) or "without" in words


@lru_cache(maxsize=4096)
def split_stem(stem: str) -> tuple[str, Kind | None]:
    """`DEVICE_acc` as its device and kind. Any other stem comes back whole, with no kind."""
    device, _, last = stem.rpartition("_")
    kind = next((kind for kind, short in SHORT.items() if short == last.lower()), None)
    return (device, kind) if kind and device else (stem, None)


def undated(stem: str) -> str:
    """A stem without the date and time that apps add, so that it is the same in every recording."""
    if "20" not in stem:
        return stem
    stem = _METAWEAR.sub(r"\1_\2", stem)
    if not _STAMPED.search(stem):
        return stem
    return re.sub(r"[-_ ]*\0[-_ ]*", "_", _STAMPED.sub("\0", stem)).strip("_") or "sensor"
