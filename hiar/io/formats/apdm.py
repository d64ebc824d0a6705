"""APDM's Opal sensors: their HDF5 files, and the CSV export, whose header has three rows."""

import re
from dataclasses import replace

from hiar.io.clocks.stamps import Device
from hiar.io.formats.hdf5 import stored, text_attribute, variables_in
from hiar.io.formats.registry import Contents, Format, Hdf5, Request, Text, by_start
from hiar.io.formats.variables import read_variables
from hiar.io.names import SHORT, kind_of, words_of
from hiar.io.signal import SI_UNITS
from hiar.io.tables.delimited import text_table
from hiar.io.tables.text_rows import split
from hiar.io.text import decode

_HEADER_ROWS = 3
_UNITS = {"Time": "us", "Accelerometer": "m/s2", "Gyroscope": "rad/s", "Magnetometer": "uT"}


def _is_opal_file(content: Hdf5) -> bool:
    return "FileFormatVersion" in content.file.attrs and "Sensors" in list(content.file)


def _read_hdf5(content: Hdf5, request: Request) -> Contents:
    """Each device is named after its place on the body, since its serial number differs between wearers."""
    source, variables, places = request.source, [], set()
    devices = stored(content.file, "Sensors", source)
    for serial in devices:
        device = stored(devices, serial, source)
        settings = stored(device, "Configuration", source) if "Configuration" in list(device) else device
        place = "_".join(words_of(text_attribute(settings, "Label 0")))
        place = place if place and place not in places else serial
        places.add(place)
        own = (x for x in variables_in(device, (place,), source, set()) if x.name in _UNITS)
        variables += [replace(x, unit=_UNITS[x.name]) for x in own]
    return read_variables(variables, replace(request, settings=replace(request.settings, parts="none")))


def _read_csv(text: Text, request: Request) -> Contents:
    lines = text.head.splitlines(keepends=True)
    with text.source.parsing("an APDM export"):
        top = next(i for i, line in enumerate(lines) if re.match(rb'"?Format=', line, re.I))
        header = [decode(line, text.encoding) for line in lines[top : top + _HEADER_ROWS]]
        delimiter = max(",;\t", key=header[1].count)
        names = _names(*(split(line, delimiter) for line in header))
    # Empty lines keep the line numbers of messages right.
    first = top + _HEADER_ROWS
    head = b"\n" * (first - 1) + delimiter.join(names).encode() + b"\n" + b"".join(lines[first:])
    table = text_table(text.source, head, text.rest, request.settings)
    return request.samples(table, Device(units=SI_UNITS, time_unit="us"))


def _names(devices: list[str], sensors: list[str], axes: list[str]) -> list[str]:
    """A name for each column of motion, and `-` for the barometer and the orientation."""
    width = max(len(sensors), len(axes))
    devices, sensors, axes = ((row + [""] * width)[:width] for row in (devices, sensors, axes))
    # Each device's columns start with the same sensor. Above them stand its number and then its place.
    starts = [i for i, sensor in enumerate(sensors) if sensor == sensors[1]]
    names, sensor = ["Time"], ""
    for start, stop in zip(starts, [*starts[1:], width], strict=True):
        place = re.sub(r"\W+", " ", next(filter(None, reversed(devices[start:stop])), ""))
        for i in range(start, stop):
            sensor = sensors[i] or sensor
            names.append(
                f"{place} {sensor} {axes[i]}" if axes[i] and kind_of(words_of(sensor)) in SHORT else "-"
            )
    return names


FORMATS = [
    by_start(_read_csv, r'^"?Format=\d+.*[\r\n]+"?Time\W.*Accelerometer'),
    Format(Hdf5, _is_opal_file, _read_hdf5),
]
