"""One HTTP push of the app Sensor Logger.

A push is `{"messageId", "sessionId", "deviceId", "payload": [{"name", "time", "values"}, ...]}`, with time in
Unix nanoseconds.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from hiar.errors import HiarError

MAX_SENSORS = 64
MAX_FIELDS = 64


class _Reading(msgspec.Struct, gc=False):
    name: str
    time: float | None = None
    values: Any = None
    accuracy: Any = None


class _Body(msgspec.Struct, rename="camel"):
    payload: list[_Reading]
    message_id: int | None = None
    session_id: str | int | None = None
    device_id: str | int | None = None


@dataclass(frozen=True)
class Readings:
    """One sensor's part of a push: `(sample,)` Unix seconds, and each numeric field as the app wrote it."""

    time_s: NDArray[np.float64]
    columns: dict[str, NDArray[np.float64]]


@dataclass(frozen=True)
class Push:
    """One message of the app.

    Attributes:
        recording: The phone's and the session's identifiers, with a slash between them.
        number: Counts the pushes of a session.
        sensors: By the app's name for each.
        has_accuracy: Whether a reading states its accuracy, which the app does on Android only.
        is_test: Whether it only tries the address.
    """

    recording: str
    number: int | None
    sensors: dict[str, Readings]
    has_accuracy: bool
    is_test: bool


def phone_of(parsed: dict[str, Any]) -> str:
    """The name of a push's recording, even if the rest of the push is malformed."""
    parts = (parsed.get("deviceId"), parsed.get("sessionId"))
    return "/".join(str(part) for part in parts if isinstance(part, str | int) and part != "") or "phone"


def to_push(parsed: Any) -> Push:
    try:
        body = msgspec.convert(parsed, _Body, strict=False)
    except (msgspec.ValidationError, OverflowError) as error:
        raise HiarError(f"This is not a push of Sensor Logger: {error}.") from error
    by_sensor = defaultdict(list)
    for reading in body.payload:
        if isinstance(reading.values, dict):
            by_sensor[reading.name].append(reading)
    is_test = all(reading.name == "test" for reading in body.payload)
    if not (by_sensor or is_test):
        raise HiarError('No reading of the push has "values" such as {"x": 0.1, "y": 0.2, "z": 9.8}.')
    if len(by_sensor) > MAX_SENSORS:
        raise HiarError(f"The push has over {MAX_SENSORS} sensors. Turn some off in the app.")
    return Push(
        phone_of(parsed),
        body.message_id,
        {name: _in_columns(name, readings) for name, readings in by_sensor.items()},
        any(reading.accuracy is not None for reading in body.payload),
        is_test,
    )


def _in_columns(name: str, readings: list[_Reading]) -> Readings:
    fields = dict.fromkeys(field for reading in readings for field in reading.values)
    if len(fields) > MAX_FIELDS:
        raise HiarError(f"The readings of {name[:80]!r} have over {MAX_FIELDS} fields. Send fewer.")
    columns = {}
    for field in fields:
        cells = [reading.values.get(field) for reading in readings]
        numbers = np.array([_number(cell) for cell in cells])
        if not (isinstance(cells[0], str) and np.isnan(numbers).all()):  # else it is a field of text
            columns[field] = numbers
    return Readings(np.array([reading.time for reading in readings], np.float64) / 1e9, columns)


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return math.nan
