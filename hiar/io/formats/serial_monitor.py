"""What a microcontroller printed, as copied from a serial monitor.

A line may start with the monitor's stamp, as in `10:00:00.000 -> `, and its numbers may have names, as in
`ax:0.10,ay:-0.20` or `Accel X = 0.10 | Y = -0.20`. The lines of one round of the sketch's loop make a row.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

from hiar.io import limits
from hiar.io.formats.registry import Contents, Format, Request, Text
from hiar.io.names import parse_column
from hiar.io.tables.delimited import text_table
from hiar.io.tables.table import check_width
from hiar.io.tables.text_rows import BLOCK_BYTES
from hiar.io.text import decode
from hiar.io.units import parse_time_unit, parse_unit

# The Arduino IDE ends its stamp with an arrow, PlatformIO with `>`, and terminals put it in brackets.
_STAMP = re.compile(r"[\"\[]?((?:\d{4}-\d\d-\d\d[ T])?\d\d?:\d\d:\d\d[.:]\d{3})(?: ?-?>|\]) ?")
_KEY = re.compile(r">?[A-Za-z][\w()/^]{0,30}( [A-Za-z(][\w()/^]{0,30}){0,2} ?[:=]\s*[-+]?\d")
_NUMBER = r"(?<![\w^/.])[-+]?(?:\d+(?:\.\d*)?(?:[eE][-+]?\d+)?|(?:nan|inf|ovf)\b)"
_WORD = r"(?<==)[A-Za-z][\w-]*+(?=[\s,;|]|$)|(?:(?<=[:=,\t])|(?<=[:=,] ))[A-Za-z][\w-]*+$"  # such as a label
_VALUE = re.compile(f"({_NUMBER}|{_WORD})")
_DECIMAL_COMMA = re.compile(r"(?<![\d.,])(\d+),(\d+)(?![\d.,])")
_PROBE_BYTES, _FEWEST_LINES, _PROBE_LINES = 2000, 8, 2000
_LEAST_SHARE = 0.1  # Lines that are rarer than this, beside the commonest, are messages.
# What the example sketches for the MPU-6050 call acceleration and rotation.
_SENSORS = {"ac": "acc ", "gy": "gyro "}
_BOTH_SENSORS = [f"{sensor} {axis}" for sensor in ("acc", "gyro") for axis in "xyz"]

# The text between a line's values.
_Shape = tuple[str, ...]


def _recognises(text: Text) -> bool:
    lines = [x.strip() for x in decode(text.head[-_PROBE_BYTES:]).splitlines()[1:] if x.strip()]
    if 2 * sum(bool(_STAMP.match(line)) for line in lines) > len(lines):
        return True
    keyed = [line for line in lines if _KEY.match(_STAMP.sub("", line))]
    if len(keyed) < max(_FEWEST_LINES, 0.7 * len(lines)):
        return False
    # A file of settings has such lines too, but each of them once.
    return 3 * len({_parse(line)[1] for line in keyed}) <= len(keyed)


def _parse(line: str) -> tuple[str, _Shape, list[str]]:
    """A line's stamp, shape and values."""
    line = line.replace('"', "")
    if "\t" in line or ";" in line:
        line = _DECIMAL_COMMA.sub(r"\1.\2", line)
    stamp = _STAMP.match(line)
    pieces = _VALUE.split(line[stamp.end() if stamp else 0 :])
    shape = tuple(" ".join(piece.split()) for piece in pieces[::2])
    values = ["nan" if value == "ovf" else value for value in pieces[1::2]]
    return re.sub(r":(?=\d{3}$)", ".", stamp[1]) if stamp else "", shape, values


def _lines(text: Text) -> Iterator[str]:
    unfinished = b""
    for chunk in text.chunks():
        *lines, unfinished = re.split(rb"[\r\n]+", unfinished + chunk)
        if max(map(len, [*lines, unfinished])) > limits.LINE_BYTES:
            raise text.source.error(f"has a line over the limit of {limits.LINE_BYTES >> 10} kB. Correct it.")
        yield from (decode(line, text.encoding).strip() for line in lines)
    yield decode(unfinished, text.encoding).strip()


def _read(text: Text, request: Request) -> Contents:
    source = text.source
    probe = [line.strip() for line in decode(text.head, text.encoding).splitlines()[:_PROBE_LINES]]
    shapes = _usual_shapes(probe)
    if not shapes:
        raise source.no_samples("has no samples: no lines of numbers look alike.")
    width = sum(len(shape) - 1 for shape in shapes)
    check_width(width, source)
    stamped = any(stamp for stamp, shape, _ in map(_parse, probe) if shape in shapes)
    names = [name for shape in shapes for name in _names(shape)] or _printed_header(probe, shapes[0])
    # A sketch's own clock, such as millis(), is steadier than the monitor's.
    clock = ["-" if any(parse_column(name).is_time for name in names) else "time"] * stamped
    table = bytearray(",".join(clock + names).encode() + b"\n" if names else b"")
    for stamp, row in _rounds(text, shapes):
        cells = (cell for shape in shapes for cell in row.get(shape, [""] * (len(shape) - 1)))
        table += ",".join([*[stamp] * stamped, *cells]).encode() + b"\n"
        source.check_expansion(len(table))
    own = replace(source, content=bytes(table))
    chunks, settings = own.chunks(BLOCK_BYTES), replace(request.settings, decimal=".", encoding=None)
    parsed = replace(text_table(own, next(chunks), chunks, settings), source=source)
    return replace(request, settings=settings).samples(parsed)


def _usual_shapes(probe: list[str]) -> list[_Shape]:
    """Those of the lines of samples, in the order of a round. Of bare numbers, only the commonest counts."""
    counts = Counter(shape for _, shape, values in map(_parse, probe) if re.search(r"\d", "".join(values)))
    if not counts:
        return []
    commonest, most = counts.most_common(1)[0]
    usual = [shape for shape, count in counts.items() if count > max(_LEAST_SHARE * most, 1)]
    return [x for x in usual if _names(x)] if _names(commonest) else [x for x in usual if x == commonest]


def _rounds(text: Text, shapes: list[_Shape]) -> Iterator[tuple[str, dict[_Shape, list[str]]]]:
    """Each round's first stamp, and its values by shape. A round ends where a shape comes again."""
    row: dict[_Shape, list[str]] = {}
    first_stamp, stray = "", 0
    for line in _lines(text):
        stamp, shape, values = _parse(line)
        if shape not in shapes:
            stray += bool(row and re.search(r"\d", "".join(values)))
            continue
        if shape in row:
            yield first_stamp, row
            row = {}
        first_stamp = first_stamp if row else stamp
        row[shape] = values
    yield first_stamp, row
    if stray:
        text.source.warn(f"{stray} lines do not look like its samples. They are left out.")


def _printed_header(probe: list[str], shape: _Shape) -> list[str]:
    """A sketch that prints bare numbers often prints their names once, before them."""
    for line in probe:
        if _parse(line)[1] == shape and re.search(r"\d", "".join(_parse(line)[2])):
            break
        message = _STAMP.sub("", line)
        for names in (re.split(r"\s*[,;\t]\s*", message), message.split()):
            if len(names) == len(shape) - 1 and any(parse_column(name).axis for name in names):
                return names
    return []


def _names(shape: _Shape) -> list[str]:
    """The name before each value, with the unit after it. Empty if the values have no names."""
    if shape[0] == "a/g:" and len(shape) - 1 == len(_BOTH_SENSORS):
        return _BOTH_SENSORS
    words = [re.findall(r"[\w()/^°µ²]+", piece) for piece in shape]
    units = []
    for following, piece in zip(words[1:], shape[1:], strict=True):
        # The `g` of "0.1 g, y:" is a unit, but that of "0.1, g:" is a name.
        is_name = len(following) == 1 and piece.endswith((":", "="))
        is_unit = following and not is_name and (parse_unit(following[0]) or parse_time_unit(following[0]))
        units.append(following.pop(0) if is_unit and piece[0] not in ",;|" else "")
    if not any(words[:-1]):
        return []
    sensors, axes, sensor = [], [], ""
    for own in words[:-1]:
        axis = own.pop() if own and own[-1].lower() in ("x", "y", "z") else ""
        sensors.append(sensor := " ".join(own) or sensor)
        axes.append(axis)
    names = []
    for sensor, run in groupby(range(len(sensors)), sensors.__getitem__):
        members = list(run)
        # In "Accel: 1, 2, 3 m/s^2" one name and one unit serve three numbers.
        unit = next(filter(None, (units[i] for i in members)), "")
        for count, i in enumerate(members):
            axis = axes[i] or {1: "", 3: "xyz"[count % 3]}.get(len(members), str(count + 1))
            names.append(f"{_spelt_out(sensor, unit)} {axis}".strip() + (f" ({unit})" if unit else ""))
    return names


def _spelt_out(name: str, unit: str) -> str:
    if name.lower() == "rotation" and parse_unit(unit, "gyroscope"):
        return "gyro"
    return re.sub(r"(?i)^(ac|gy)(?=[xyz]$)", lambda found: _SENSORS[found[1].lower()], name)


FORMATS = [Format(Text, _recognises, _read)]
