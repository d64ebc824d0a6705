"""The exports of SensorLog for iOS. In its CSV, names end in a unit or a type, as `label(N)` does."""

import re
from dataclasses import replace

from hiar.io.clocks.stamps import Device
from hiar.io.formats.registry import Contents, Request, by_header
from hiar.io.formats.sensor_logger import blank_invalid_speeds
from hiar.io.signal import SI_UNITS
from hiar.io.tables.table import Table

_DEVICE = Device(units=SI_UNITS | {"accelerometer": "g"})  # Its JSON names no units.
_LABEL = re.compile(r"(label|state)(\(N\))?", re.I)
# The count of rows, the phone's own guess at the activity, where it was and whose it is would each leak the
# answer. The last two never change.
_LEFT_OUT = re.compile(
    r"loggingSample|activity|location(?!Speed\b|Timestamp)|IP_|identifier|deviceID"
    r"|motionAttitudeReferenceFrame|altimeterReset",
    re.I,
)
_NO_LABEL = "0"  # what the app writes unless its user sets a label


def _read(table: Table, request: Request) -> Contents:
    wanted = request.settings.inputs or ()
    kept = ("-" if _LEFT_OUT.match(name) and name not in wanted else name for name in table.names)
    names = ["label" if _LABEL.fullmatch(name) else name for name in kept]
    contents = request.samples(replace(table, names=names), _DEVICE)
    for block in contents.blocks:
        for sensor in block.sensors:
            sensor.former = sensor.former or blank_invalid_speeds(sensor.values, sensor.channels)
        if all(label.name == _NO_LABEL for label in block.labels):
            block.labels = []
    return contents


_HEADER = r"(^|,)(loggingTime\(txt\)|loggingSample\(N\)|accelerometerTimestamp_sinceReboot)"
FORMATS = [by_header(_read, _HEADER, since=2)]
