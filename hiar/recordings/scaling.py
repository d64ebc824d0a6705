"""An accelerometer's unit and whether it has gravity, where nothing states them; and values in SI."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any

import numpy as np

from hiar.errors import Code
from hiar.io.signal import SI_UNITS, Signal
from hiar.io.units import G, levels, parse_unit, shows_gravity, unit_from_gravity, zero_level
from hiar.recordings.gather import Named

ENOUGH_S = 30  # A shorter recording is judged with the rest of its data set.
_FASTEST_RAD_S = 35
# The level, in g, of a sensor with gravity that moves too much to show it clearly. No wearer keeps up more.
_MOVING_IN_G = (0.6, 1.9)
_FEWEST_COUNTS = 64  # to a g, for a sensor that nothing else calls an accelerometer
Key = tuple[str, str]


@dataclass(frozen=True)
class GravitySigns:
    """What one recording shows of a sensor that may be an accelerometer.

    Attributes:
        levels: See `units.levels`.
        zero: About where all three axes lie, if they look like counts that have a zero level.
    """

    levels: list[float]
    zero: float | None


@dataclass(frozen=True)
class Verdict:
    """What the recordings of a data set show of one sensor.

    Attributes:
        unit: That in which they most often show gravity. None if most show none.
        level: The median of their levels.
        zero: About where the counts' zero level is, if every recording seems to have one.
    """

    unit: str | None
    level: float
    zero: float | None


# Takes a message about the sensor, its code, and the sensor's settings to suggest.
Warn = Callable[..., None]
Survey = Callable[[Key], Verdict | None]


def evidence(named: Named) -> GravitySigns | None:
    """None for a sensor that needs no judging. It takes the sensor's zero level off its values."""
    sensor = named.sensor
    stated_zero = sensor.zero != 0.0
    if stated_zero:
        # Rows of zeros stay so, since they are no counts.
        counted = sensor.values.any(1, keepdims=True) if sensor.kind in (None, "accelerometer") else True
        np.subtract(sensor.values, np.array(sensor.zero, np.float32), out=sensor.values, where=counted)
        sensor.zero = (0.0,)
    known = sensor.gravity is not None and parse_unit(sensor.unit, sensor.kind)
    if known or sensor.kind not in (None, "accelerometer"):
        return None
    return GravitySigns(
        levels(sensor.values, named.block.rate_hz), None if stated_zero else zero_level(sensor.values)
    )


def judge(found: Sequence[GravitySigns], strictly: bool = False) -> Verdict:
    each = [own.levels for own in found if len(own.levels)]
    votes = Counter(filter(None, (unit_from_gravity(own, strictly) for own in each)))
    level = median(map(median, each)) if each else 0.0
    zero = found[0].zero if all(own.zero for own in found) else None
    return Verdict(votes.most_common(1)[0][0] if votes.total() > len(each) / 2 else None, level, zero)


def to_signal(named: Named, survey: Survey, place: str, reader_version: int) -> Signal:
    """The sensor in SI, scaled in place. `survey` gives the data set's verdict; warnings name `place`."""
    sensor, block = named.sensor, named.block

    def warn(message: str, code: Code | None = None, **own: Any) -> None:
        setting = {"sensors": {named.name: own}} if own else None
        block.source.report(place, f"{named.name!r} {message}", code, about=named.name, setting=setting)

    level, gain = 0.0, sensor.gain
    zero = sensor.zero if isinstance(sensor.zero, tuple) else (sensor.zero,)
    if (own := evidence(named)) is not None:
        level = _settle(named, own, survey, warn, reader_version)
    kind = sensor.kind or "other"
    unit = sensor.unit
    if kind != "other":
        if parsed := parse_unit(unit, kind):
            unit, gain = parsed.name, gain * parsed.factor
            if parsed.factor != 1:
                with np.errstate(over="ignore"):
                    sensor.values *= np.float32(parsed.factor)
        elif unit:
            warn(
                f"is in {unit!r}, which hiar cannot convert, so its values are used as they are. If you know "
                "its scale, set `unit`."
            )
        else:
            unit = SI_UNITS[kind]
            some = np.abs(sensor.values[:: len(sensor.values) // 5000 + 1])
            if kind == "gyroscope" and np.count_nonzero(some > _FASTEST_RAD_S) > some.size / 200:
                remedy = "Set `unit`, probably to deg/s."
                if not (some % 1 > 0).any():
                    remedy = (
                        "Set `unit` to deg/s or, for raw counts, to the size of one, such as '1/131 deg/s'."
                    )
                warn(f"states no unit and is taken as rad/s, but is too fast for that. {remedy}")
            elif _MOVING_IN_G[0] < level < _MOVING_IN_G[1] and not sensor.linear:
                warn(
                    f"states no unit and is taken as m/s2, but its steady level of {level:.2g} is probably "
                    "gravity. Set `unit`, probably g."
                )
            else:
                warn(
                    f"states no unit, so it is taken as {unit}. Set `unit` to confirm or correct that.",
                    Code.NO_UNIT,
                    unit=unit,
                )
    device = named.device if kind != "other" else ""
    gravity = sensor.gravity if kind == "accelerometer" else None
    return Signal(
        named.name,
        block.time_s,
        sensor.values,
        sensor.channels,
        block.rate_hz,
        kind,
        unit,
        device,
        gravity,
        sensor.audio,
        sensor.former,
        block.since,
        gain,
        zero,
    )


def _settle(named: Named, found: GravitySigns, survey: Survey, warn: Warn, reader_version: int) -> float:
    """Give the sensor the kind, the unit and the gravity that its values show, and return their level."""
    sensor, own = named.sensor, found.levels
    clear = unit_from_gravity(own, strictly=True)
    plain = len(own) >= ENOUGH_S and not found.zero and (clear or (sensor.kind and median(own) < 0.4))
    verdict = (None if plain else survey((named.name, sensor.unit))) or judge(
        [found], strictly=sensor.kind is None
    )
    # A sensor that has gravity cannot feel a tenth of it, or ten times as much, for seconds on end.
    shown = clear if clear and verdict.unit and len(own) >= 3 else verdict.unit
    if sensor.kind is None and not _is_an_accelerometer(named, shown, verdict, warn, reader_version):
        return verdict.level
    if verdict.zero and reader_version > 1:
        _doubt_zero_level(named, verdict.zero, warn)
    _settle_unit(named, verdict, clear, shown, warn)
    return verdict.level


def _is_an_accelerometer(
    named: Named, shown: str | None, verdict: Verdict, warn: Warn, reader_version: int
) -> bool:
    """Decide it for three axes of no stated kind."""
    sensor = named.sensor
    counts = shown not in (None, "g", "m/s2") and verdict.level >= _FEWEST_COUNTS * 0.9 and not verdict.zero
    # Any steady vector has some length, so other values are taken for gravity only if they are whole counts.
    counts = counts and reader_version > 1 and not (sensor.values[:1000] % 1 > 0).any()
    if not sensor.unit and (counts or shown in ("g", "m/s2")):
        sensor.kind, sensor.channels = "accelerometer", ("x", "y", "z")
        warn(
            f"shows gravity in {shown}, so it is taken as an accelerometer. Set `kind` to confirm or correct "
            "that.",
            Code.KIND_GUESSED,
            kind="accelerometer",
        )
        return True
    if not sensor.unit and (sensor.channels == ("x", "y", "z") or not named.block.source.in_memory):
        message = (
            "has three axes, but nothing says what they measure, so they are plain channels. Set `kind` to "
            "accelerometer, gyroscope or magnetometer, with its `unit`; or to other."
        )
        if verdict.zero:
            message += f" Its counts seem to have a zero level near {verdict.zero:g}: set `zero_level` too."
        warn(message)
    return False


def _doubt_zero_level(named: Named, zero: float, warn: Warn) -> None:
    """Counts that all lie far above 0 may show gravity in some unit by chance, so they are never trusted."""
    message = (
        f"has counts that all lie near {zero:g}, so they seem to have a zero level. Set `zero_level` to the "
        "count at 0 g (or to 0), and `unit` to the size of a count, such as '1/256 g'. The sensor's data "
        "sheet has both."
    )
    if not (stated := parse_unit(named.sensor.unit, "accelerometer")):
        raise named.block.source.error(
            f"{named.name} {message}",
            Code.ZERO_LEVEL,
            about=named.name,
            setting={"zero_level": None, "unit": None},
        )
    if stated.name[0].isdigit():
        warn(message)


def _settle_unit(named: Named, verdict: Verdict, clear: str | None, shown: str | None, warn: Warn) -> None:
    """`clear` is the unit that this recording's gravity shows beyond doubt, and `shown` the likeliest."""
    sensor = named.sensor
    stated = parse_unit(sensor.unit, "accelerometer")
    if sensor.linear and sensor.gravity is None and verdict.level * (stated.factor if stated else 1) < G / 2:
        sensor.gravity = False
    elif stated:
        level = verdict.level * stated.factor
        if shows_gravity([level], G):
            sensor.gravity = True
        elif clear and clear == shown:
            warn(
                f"is said to be in {stated.name}, but shows gravity as if it were in {shown}. If so, set "
                "`unit`."
            )
        elif level < G / 2:
            sensor.gravity = False
        else:
            warn(f"is said to be in {stated.name}, which makes its gravity {level:.3g} m/s2. Check `unit`.")
    elif shown and sensor.gravity is not False:
        sensor.unit, sensor.gravity = shown, True
        if shown != verdict.unit:
            named.block.source.warn(
                f"shows gravity in {shown}, unlike most recordings, so it is read as that.",
                Code.OTHER_SCALE,
                about=named.name,
            )
        elif clear and clear != shown:
            named.block.source.warn(
                f"looks as if in {clear}, but is taken as {shown} like the other recordings. If that is "
                "wrong, name the unit in its header.",
                Code.OTHER_SCALE,
                about=named.name,
            )
    elif verdict.level > 3 * G:
        raise named.block.source.error(
            f"{named.name} has a steady level of {verdict.level:.4g}, which is gravity in no usual unit. If "
            f"these are raw counts, set `unit` to the size of one, such as '1/{verdict.level:.0f} g'. "
            "If a spreadsheet has dropped the decimal marks, use the original export."
        )
    elif sensor.gravity is None and verdict.level < G / 2:
        sensor.gravity = False
