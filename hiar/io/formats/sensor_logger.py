"""The Sensor Logger app: its CSV files, its JSON export, and saved messages of its push.

The facts are those of the app's UNITS.md, CROSSPLATFORM.md and PUSHING.md. Acceleration and gravity are
given Android's sign and m/s², as the app itself does when "Standardise Units & Frames" is on.
"""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiar.io import limits
from hiar.io.clocks.stamps import Device
from hiar.io.earlier_readings import OPPOSITE_AXES, SAME_AXES, EarlierReading
from hiar.io.file_contents import FileSensor, RawLabel
from hiar.io.formats.registry import Contents, Format, Json, Request, Text, by_header
from hiar.io.levels import level_of
from hiar.io.names import kind_of, words_of
from hiar.io.numbers import parse_number
from hiar.io.signal import SI_UNITS
from hiar.io.sources import Source, is_wanted
from hiar.io.tables.small_tables import cells, find_header
from hiar.io.tables.table import Table, memory_table
from hiar.io.text import clean, source_text
from hiar.io.units import G

_Row = Mapping[str, Any]
AXES = ("x", "y", "z")
_EXPORT_NAMES = {
    name.lower(): name
    for name in (
        *("Accelerometer", "AccelerometerUncalibrated", "TotalAcceleration", "Gravity"),
        *("Gyroscope", "GyroscopeUncalibrated", "Magnetometer", "MagnetometerUncalibrated"),
        *("WristMotion", "Headphone", "HeartRate"),
    )
}
# A model would learn where an activity was recorded, and not what it is.
_WHEREABOUTS = re.compile(r"latitude|longitude|(ellipsoidal)?altitude\w*|bearing|course", re.I)


@dataclass(frozen=True)
class Correction:
    """What turns one sensor's acceleration or gravity, as the app wrote it, into Android's."""

    opposite: bool = False
    in_g: bool = False

    @property
    def factor(self) -> float:
        return (-1 if self.opposite else 1) * (G if self.in_g else 1)

    @property
    def former(self) -> EarlierReading | None:
        """Release 1 made neither correction."""
        if not self.opposite and not self.in_g:
            return None
        return EarlierReading(
            OPPOSITE_AXES if self.opposite else SAME_AXES, factor=1 / G if self.in_g else 1.0
        )


# The CSV files.


def _read_table(table: Table, request: Request) -> Contents:
    source = request.source
    # A wearable's file has several sensors, with names such as accelerationX. The phone's have x, y and z.
    wearable = any("".join(words_of(name)) == "accelerationx" for name in table.names)
    words = words_of(source.name)
    # An iPhone writes uncalibrated acceleration in g. It includes gravity, which shows the unit.
    units = {k: u for k, u in SI_UNITS.items() if k != "accelerometer" or "uncal" not in source.name.lower()}
    if request.options.reader_version > 1 and "latitude" in table.names and not request.settings.inputs:
        table = replace(table, names=["-" if _WHEREABOUTS.fullmatch(x) else x for x in table.names])
        source.warn(
            "of the location, only the speed is an input. To use other columns, name them in `inputs`."
        )
    contents = request.samples(table, Device(units=units))
    if request.options.reader_version == 1:
        return contents
    sensors = [sensor for block in contents.blocks for sensor in block.sensors if sensor.channels == AXES]
    for sensor in (x for block in contents.blocks for x in block.sensors):
        sensor.former = sensor.former or blank_invalid_speeds(sensor.values, sensor.channels)
    if wearable:
        since = _correct_wearable(sensors, request)
        contents.blocks = [replace(x, since=max(x.since, since)) for x in contents.blocks]
    elif sensors and "total" not in words and _is_acceleration(words, request):
        if (sign := _sign(request)) is None and "gravity" not in words:
            _warn_of_sign(source)
        for sensor in sensors:
            _correct(sensor, Correction(opposite=sign == "ios"))
    return contents


def _is_acceleration(words: tuple[str, ...], request: Request) -> bool:
    """Whether a file of x, y and z holds acceleration or gravity. It may have been renamed."""
    return "gravity" in words or (kind_of(words) or request.settings.kind) == "accelerometer"


def blank_invalid_speeds(values: NDArray[np.float32], channels: Sequence[str]) -> EarlierReading | None:
    """The phone writes -1 where it has no speed. Those become missing values, in place."""
    speeds = [i for i, name in enumerate(channels) if re.fullmatch(r"(location)?speed(\(m/s\))?", name, re.I)]
    for speed in (values[:, i] for i in speeds):
        speed[speed < 0] = np.nan
    return EarlierReading(tuple(range(1, len(channels) + 1)), missing=-1, until=2) if speeds else None


def _correct_wearable(sensors: list[FileSensor], request: Request) -> int:
    """Correct a watch's or headphones' sensors, and give the first version of the reader that does so."""
    sign = _sign(request)
    gravity = next((sensor for sensor in sensors if sensor.tag == "gravity"), None)
    # A watch's gravity is in g exactly if its acceleration is. That of headphones is always in m/s².
    gravity_in_g = gravity is not None and np.nanmedian(np.linalg.norm(gravity.values[:100], axis=1)) < G / 2
    shows_standardised = gravity is not None and not gravity_in_g and "wrist" in request.source.name.lower()
    standardised = shows_standardised or (sign in ("android", "standardised") and not gravity_in_g)
    # Older versions of the app standardise the phone's files but not the watch's, which then stay in g.
    is_old_watch = sign == "standardised" and not standardised and request.options.reader_version > 2
    if sign is None and not standardised:
        _warn_of_sign(request.source)
    opposite = is_old_watch or (sign == "ios" and not standardised)
    for sensor in sensors:
        if sensor is gravity:
            _correct(sensor, Correction(opposite, bool(gravity_in_g)))
        elif sensor.kind == "accelerometer":
            sensor.linear = True
            _correct(sensor, Correction(opposite, not standardised))
    return 3 if is_old_watch else 1


def _correct(sensor: FileSensor, correction: Correction) -> None:
    sensor.former = correction.former
    if sensor.kind == "accelerometer" and sensor.former and correction.in_g:
        # The unit is applied later, so that the setting `unit` can overrule it.
        sensor.usual_units = {"accelerometer": "g"}
        sensor.former = replace(sensor.former, unit="m/s2")
        correction = replace(correction, in_g=False)
    if correction.factor != 1:
        sensor.values *= np.float32(correction.factor)
        sensor.gain = correction.factor


def _sign(request: Request) -> str | None:
    """`ios`, `android` or `standardised`, from the setting or the export's other files, if any tells."""
    if request.settings.sign or request.source.part:
        return request.settings.sign
    if metadata := request.source.beside("Metadata.csv"):
        rows = _rows(source_text(metadata, limits.CONFIG_BYTES), metadata, "platform")
        if sign := _sign_in_metadata(rows[0][1] if rows else {}):
            return sign
    return "android" if request.source.beside("TotalAcceleration.csv") else None


def _sign_in_metadata(row: _Row) -> str | None:
    platform = str(row.get("platform", "")).lower()
    if (
        str(row.get("standardisation", "")).lower() in ("true", "1", "wahr", "vrai", "verdadero")
        and platform != "android"
    ):
        return "standardised"
    return platform if platform in ("ios", "android") else None


def _warn_of_sign(source: Source) -> None:
    source.warn(
        "has no Metadata.csv to say which phone wrote it, so its acceleration keeps the sign that it has. "
        "Set `sign` to ios for an iPhone's export that is not standardised, and to android for any other."
    )


def _rows(text: str, source: Source, column: str) -> list[tuple[int, _Row]]:
    """The rows of a small table that has `column`, each with its line."""
    header = find_header(text, lambda names: len(names) * (column in map(str.lower, names)))
    if header is None:
        return []
    names = [name.lower() for name in header.names]
    rows = cells(text, header.delimiter, source, header.line)
    return [(line, dict(zip(names, row, strict=False))) for line, row in rows]


# Annotations.


def _is_annotation_file(text: Text) -> bool:
    header = text.start.partition("\n")[0]
    if not text.start.strip():
        return text.source.name == "Annotation"  # The app writes an empty file if nothing was noted.
    return "seconds_elapsed" in header and "text" in words_of(header) and len(words_of(header)) <= 7


def _read_annotation_file(text: Text, request: Request) -> Contents:
    content = source_text(text.source, limits.TEXT_BYTES, text.encoding)
    return _read_annotations(_rows(content, text.source, "seconds_elapsed"), request)


def _read_annotations(rows: Sequence[tuple[int, _Row]], request: Request) -> Contents:
    """The app notes moments. Each is taken to start an activity that lasts until the next."""
    source, settings = request.source, request.settings
    elapsed = (settings.time_column or "").lower() == "seconds_elapsed"
    notes = []
    for line, row in rows:
        cell = str(row.get("seconds_elapsed" if elapsed else "time", ""))
        try:
            seconds = parse_number(cell) / (1 if elapsed else 1e9)
        except ValueError:
            seconds = math.nan
        if not math.isfinite(seconds) or "e" in cell.lower():
            raise source.error(f"line {line}: the time {cell!r} is damaged. Use the original export.")
        notes.append((seconds, line, clean(str(row.get("text") or ""))))
    if not any(name for _, _, name in notes) or not (
        level := level_of("", source, settings, request.options)
    ):
        return Contents()
    source.warn(
        "each of its notes is taken as a label that lasts until the next note, and the last until the "
        "recording ends. If they are no activities, set `ignore` for Annotation."
    )
    notes.sort()
    ends = [*(seconds for seconds, _, _ in notes[1:]), math.nan]
    labels = [
        RawLabel(
            source, line, "", level, name, (start,), (end,), "number" if elapsed else "utc", is_note=True
        )
        for (start, line, name), end in zip(notes, ends, strict=True)
        if name
    ]
    return Contents(labels=labels)


# The JSON export: one list, with an object for each row of each CSV file.


def _is_export(json: Json) -> bool:
    rows = json.document[:10] if isinstance(json.document, list) else []
    return any(isinstance(row, dict) and {"sensor", "seconds_elapsed"} <= row.keys() for row in rows)


def _read_export(json: Json, request: Request) -> Contents:
    by_sensor: dict[str, list[_Row]] = defaultdict(list)
    for number, row in enumerate(json.document, 1):
        if "sensor" not in row:
            raise request.source.error(f"its entry {number} has no `sensor`. Use the app's original export.")
        by_sensor[str(row.pop("sensor"))].append(row)
    if len(by_sensor) > limits.SENSORS:
        raise request.source.error(f"names more than the limit of {limits.SENSORS} sensors. Split it.")
    sign = request.settings.sign or _sign_in_metadata(by_sensor.get("Metadata", [{}])[0])
    sign = sign or ("android" if "TotalAcceleration" in by_sensor else None)
    request = replace(request, settings=replace(request.settings, sign=sign))
    return request.read_parts(
        {name: partial(_read_rows, rows) for name, rows in by_sensor.items() if is_wanted(f"{name}.csv")}
    )


def export_name(pushed_name: str) -> str:
    """The stem of a sensor's file, such as WristMotion for the push's `wrist motion`."""
    key = pushed_name.replace(" ", "").lower()
    return _EXPORT_NAMES.get(key, key.capitalize())


def _are_messages(json: Json) -> bool:
    first = json.document[0] if isinstance(json.document, list) and json.document else json.document
    return isinstance(first, dict) and {"messageId", "sessionId", "payload"} <= first.keys()


def _read_messages(json: Json, request: Request) -> Contents:
    """Pushed messages that a server has saved, which may have arrived in any order."""
    messages = json.document if isinstance(json.document, list) else [json.document]
    messages = [message for message in messages if message["payload"]]
    if len({(message["sessionId"], message.get("deviceId")) for message in messages}) > 1:
        raise request.source.error("has the messages of several recordings. Give each sessionId a file.")
    readings = sorted((x for message in messages for x in message["payload"]), key=lambda x: x["time"])
    rows = [
        {"sensor": export_name(x.pop("name")), "time": x.pop("time")} | (x.get("values") or x)
        for x in readings
    ]
    return _read_export(Json(rows), request)


def _read_rows(rows: list[_Row], request: Request) -> Contents:
    import pandas as pd

    if request.source.part == "Annotation":
        return _read_annotations([(0, row) for row in rows], request)
    # The export has its numbers as text. The first row's keys are the columns.
    frame = pd.DataFrame(rows, columns=list(rows[0])[: limits.SENSORS])
    for name in frame.columns:
        try:
            frame[name] = frame[name].astype(float)
        except (ValueError, TypeError):
            continue
    return _read_table(memory_table(frame, request.source, request.settings), request)


FORMATS = [
    by_header(_read_table, "^time,seconds_elapsed,"),
    # The same table after pandas or a spreadsheet has added or moved columns.
    by_header(_read_table, r"^(?=(.*,)?time(,|$))(.*,)?seconds.?elapsed(,|$)", since=2),
    Format(Text, _is_annotation_file, _read_annotation_file, since=2),
    Format(Json, _is_export, _read_export),
    Format(Json, _are_messages, _read_messages),
]
