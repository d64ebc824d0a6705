"""Units, and what gravity says of an accelerometer's."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from statistics import median

import numpy as np
from numpy.typing import NDArray

from hiar.errors import HiarError
from hiar.io.signal import Kind

G = 9.80665
_DEGREE = math.pi / 180
# Kind, name, its value in SI, and its spellings once `_plain` has been at them.
_UNITS: tuple[tuple[Kind, str, float, str], ...] = (
    ("accelerometer", "m/s2", 1, r"m/?s(ec)?-?2|m/s/s|mps2|mss|met(er|re)s?/s(ec(ond)?)?(2|squared)|м/с2"),
    ("accelerometer", "g", G, r"g|gs|gn|g-?force"),
    ("accelerometer", "mg", G / 1000, r"mg|milli-?g"),
    ("accelerometer", "cm/s2", 0.01, r"cm/s2|gal"),
    ("accelerometer", "mm/s2", 0.001, r"mm/s2"),
    ("accelerometer", "ft/s2", 0.3048, r"ft/s2"),
    ("gyroscope", "rad/s", 1, r"rad(ians?)?/?s(ec(ond)?)?(-1)?|radps|рад/с"),
    ("gyroscope", "deg/s", _DEGREE, r"(deg(rees?)?|°|o|grad)/s(ec(ond)?)?|(deg|°)s(-1)?|dps|degps"),
    ("gyroscope", "mdeg/s", _DEGREE / 1000, r"mdps|m(deg|°)/s"),
    ("gyroscope", "mrad/s", 0.001, r"mrad/s"),
    ("gyroscope", "rpm", math.pi / 30, r"rpm"),
    ("magnetometer", "uT", 1, r"ut|microt(esla)?s?|мктл"),
    ("magnetometer", "nT", 0.001, r"nt"),
    ("magnetometer", "mT", 1000, r"mt"),
    ("magnetometer", "T", 1e6, r"t|tesla"),
    ("magnetometer", "gauss", 100, r"g|ga|gs|gauss"),
    ("magnetometer", "mgauss", 0.1, r"mg|mgauss|milligauss"),
)
TIME_UNITS = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9, "min": 1 / 60, "h": 1 / 3600, "days": 1 / 86400}
_TIME_SPELLINGS = {
    "s": r"s|secs?|seconds?|sek|с",
    "ms": r"ms|msecs?|milli(s|secs?|seconds?)?|мс",
    "us": r"us|usecs?|micro(s|secs?|seconds?)?",
    "ns": r"ns|nsecs?|nano(s|secs?|seconds?)?",
    "min": r"mins?|minutes?",
    "h": r"h|hours?",
    "days": r"days?",
}
_NUMBER = r"\d+(?:\.\d+)?(?:e-?\d+)?"


@dataclass(frozen=True)
class Unit:
    kind: Kind
    name: str
    factor: float


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).casefold().replace("μ", "u").replace("−", "-")
    return re.sub(r"[\s^()\[\]*·_]", "", re.sub(r"[\s_]per[\s_]", "/", text))


@lru_cache(maxsize=1024)
def parse_unit(text: str, kind: str | None = None) -> Unit | None:
    """A unit of `kind`, or of any kind, such as `m/s^2`, `1/64 g`, `0.07 deg/s` or `4096 counts/g`."""
    plain, scale, prefix = _plain(text), 1.0, ""
    if found := re.fullmatch(rf"1/({_NUMBER})(\D.*)|({_NUMBER})(?:counts?|lsb)/(.+)", plain):
        counts, plain = float(found[1] or found[3]), found[2] or found[4]
        scale, prefix = 1 / counts if counts else 0, f"1/{counts:g} "
    elif found := re.fullmatch(rf"({_NUMBER})(\D.*?)(?:/(?:count|lsb))?", plain):
        scale, prefix, plain = float(found[1]), f"{float(found[1]):g} ", found[2]
    for own_kind, name, factor, spellings in _UNITS:
        if kind in (None, own_kind) and re.fullmatch(spellings, plain) and 1e-12 < scale < 1e12:
            return Unit(own_kind, prefix + name, scale * factor)
    return None


@lru_cache(maxsize=1024)
def parse_time_unit(text: str) -> str | None:
    return next((name for name, spelt in _TIME_SPELLINGS.items() if re.fullmatch(spelt, _plain(text))), None)


def to_si(kind: str, unit: str) -> float:
    """The factor that takes a sensor's values from `unit` to SI. Plain channels are never scaled."""
    if kind == "other" or not unit:
        return 1.0
    if parsed := parse_unit(unit, kind):
        return parsed.factor
    names = [name for own_kind, name, _, _ in _UNITS if own_kind == kind]
    raise HiarError(
        f"{unit!r} is no unit for the kind {kind}. Choose from {', '.join(names)}, "
        f"or give the size of a count, such as '1/256 {names[1]}'."
    )


def levels(values: NDArray[np.float32], rate_hz: float, count: int = 128) -> list[float]:
    """The length of the mean vector in up to `count` seconds spread over a signal.

    Movement averages out over a second and gravity does not, so this is gravity in the signal's unit.
    Seconds of exact zeros, which some loggers write while they sleep, are left out.
    """
    width = min(max(round(rate_hz), 1), len(values))
    seconds = values[: len(values) // width * width].reshape(-1, width, values.shape[1])
    seconds = seconds[:: -(-len(seconds) // count)]
    sums = np.ones(width) @ seconds
    if math.isfinite(sums.sum()):
        means = sums / width
    else:
        known = np.isfinite(seconds)
        means = np.where(known, seconds, 0).sum(1, dtype=np.float64) / np.maximum(known.sum(1), 1)
    return [length for mean in means.tolist() if (length := math.hypot(*mean)) > 0]


def shows_gravity(found: Sequence[float], expected: float, strictly: bool = False) -> bool:
    """Whether most `levels` are near `expected`."""
    low, high, share = (0.85, 1.15, 0.8) if strictly else (0.7, 1.4, 0.65)
    return sum([low * expected < level < high * expected for level in found]) > share * len(found)


def unit_from_gravity(found: Sequence[float], strictly: bool = False) -> str | None:
    """The unit in which `levels` are gravity: m/s2, g, mg, or counts with a power of two to a g."""
    for name, expected in (("m/s2", G), ("g", 1.0)):
        if shows_gravity(found, expected, strictly):
            return name
    if not len(found):
        return None
    middle = median(found)
    counts = min([1000, *(2**k for k in range(5, 17))], key=lambda count: abs(math.log(middle / count)))
    if abs(middle / counts - 1) < 0.1 and shows_gravity(found, counts, strictly):
        # Movement and calibration move the level by more than the 2.4 % between mg and 1/1024 g.
        return "mg" if counts in (1000, 1024) else f"1/{counts} g"
    return None


def zero_level(values: NDArray[np.float32]) -> float | None:
    """About where three axes lie, if they look like the unsigned counts of a converter.

    Those are whole and never negative. They lie at a like height on every axis, where gravity favours one or
    two; or, if the converter has so few bits that gravity spans much of it, around the middle of its range.
    """
    if not all(value > 0 and value.is_integer() for value in values[0].tolist()):
        return None
    some = values[:: len(values) // 5000 + 1]
    some = some[np.isfinite(some).all(1)]
    if not len(some) or some.min() < 0 or (some % 1).any():
        return None
    means = some.mean(0, dtype=np.float64)
    if means.min() < max(0.55 * means.max(), 50):
        middle = (2 ** int(some.max()).bit_length() - 1) / 2
        spreads = [np.linalg.norm(some - zero, axis=1).std() for zero in (middle, 0)]
        is_likely = 30 < middle < 128 or spreads[0] < spreads[1] / 2
        return (
            middle
            if is_likely and np.abs(means / middle - 1).max() < 0.75 and spreads[0] < 2 * spreads[1]
            else None
        )
    middle = float(np.median(means))
    half_scale = 2.0 ** round(math.log2(middle))
    return half_scale if abs(middle / half_scale - 1) < 0.1 else round(middle)
