"""The CSV exports of Delsys EMGworks and Trigno Discover.

Each channel has its own rate, so a row is no moment in time, and the slower channels' columns end early.
"""

import io
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hiar.io.clocks.stamps import Origin
from hiar.io.formats.channels import Channel, read_channels
from hiar.io.formats.registry import Contents, Request, Text, by_start
from hiar.io.names import parse_column
from hiar.io.numbers import parse_number
from hiar.io.sources import Source
from hiar.io.tables.table import check_size, check_width
from hiar.io.tables.text_rows import split
from hiar.io.text import decode

_EMGWORKS_CLOCK = r'"?X ?\[s\] *"?'
_DESCRIPTION = re.compile(
    r"Label: (?P<label>.*) Sampling frequency: (?P<rate>[\d.,e+-]+) Number of points: (?P<points>\d+)"
    r".*? Unit: (?P<unit>.*?) Domain"
)
_RATE = re.compile(r"([\d.,]+) ?Hz")
_AFTER_COLON = re.compile(r"\(\w+\)|(?<=\w) \d+\b")  # "(IM)", and the sensor's number said again


@dataclass(frozen=True)
class _Column:
    """A channel as the header describes it. One with no `rate_hz` has the times in column `clock`."""

    index: int
    place: str
    name: str
    unit: str
    rate_hz: float | None
    points: int | None = None
    clock: int = 0


def _read_emgworks(text: Text, request: Request) -> Contents:
    lines = decode(text.head, text.encoding).splitlines()
    with text.source.parsing("a Delsys export"):
        top = next(i for i, line in enumerate(lines) if re.match(_EMGWORKS_CLOCK, line, re.I))
        delimiter = re.sub(_EMGWORKS_CLOCK, "", lines[top], flags=re.I)[0]
        described = {x["label"]: x for x in map(_DESCRIPTION.search, lines[:top]) if x}
        columns, clock = [], 0
        for index, title in enumerate(split(lines[top], delimiter)):
            if re.fullmatch(_EMGWORKS_CLOCK, title, re.I):
                clock = index
            elif title:
                label, _, unit = title.removesuffix("]").partition(" [")
                place, _, name = label.rpartition(":")
                name = _AFTER_COLON.sub("", name).strip() if place else name
                if stated := described.get(label):
                    rate_hz, points = float(stated["rate"].replace(",", ".")), int(stated["points"])
                    columns.append(_Column(index, place, name, stated["unit"], rate_hz, points))
                else:
                    columns.append(_Column(index, place, name, unit, None, clock=clock))
        return _read_columns(text, request, columns, top + 1, delimiter)


def _read_discover(text: Text, request: Request) -> Contents:
    """Its header has rows of sensors, their modes, channels, rates and, in later versions, periods."""
    lines = decode(text.head, text.encoding).splitlines()
    with text.source.parsing("a Delsys export"):
        delimiter = next(x for x in lines if "Discover" in x).partition(":")[2].lstrip('"')[0]
        rows = [split(line, delimiter) for line in lines[:20]]
        top = next(i for i, row in enumerate(rows) if any(map(_RATE.fullmatch, row)))
        sensors = next(rows[i - 1] for i, row in enumerate(rows) if row[0].startswith("sensor mode"))
        columns, place = [], ""
        for index, (title, rate) in enumerate(zip(rows[top - 1], rows[top], strict=False)):
            # The number in brackets is the serial number.
            place = re.sub(r"\(\d+\)", "", "".join(sensors[index : index + 1])) or place
            if stated := _RATE.fullmatch(rate):
                name, rate_hz = title.partition(" (")[0], float(stated[1].replace(",", "."))
                columns.append(_Column(index, place, name, parse_column(title).unit, rate_hz))
        has_periods = any(cell.endswith(" s") for row in rows[top + 1 : top + 2] for cell in row)
        return _read_columns(text, request, columns, top + 1 + has_periods, delimiter)


def _read_columns(
    text: Text, request: Request, columns: list[_Column], skip: int, delimiter: str
) -> Contents:
    import pandas as pd

    source = text.source
    width = max(column.index for column in columns) + 1
    check_width(width, source)
    data = b"".join(text.chunks())
    # Rows that end early are filled up, so a table can be far larger than its file.
    rows = max(data.count(b"\n"), data.count(b"\r"))
    check_size(rows * width, source)
    source.check_expansion(rows * width * np.dtype(np.float64).itemsize)
    if rows <= skip:
        raise source.no_samples()
    decimal = request.settings.decimal or (
        "," if delimiter != "," and re.search(rb"\d,\d", data[-2000:]) else "."
    )
    layout = {"sep": delimiter, "skiprows": skip, "names": range(width), "usecols": range(width)}
    read = partial(pd.read_csv, index_col=False, skipinitialspace=True, encoding="latin-1", **layout)
    try:
        frame = read(io.BytesIO(data), decimal=decimal, dtype=np.float64)
    except ValueError:
        # This is slower, but it reads what a spreadsheet has spelt otherwise, and names the cell that fails.
        cells = read(
            io.BytesIO(data),
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            encoding="utf-8",
            encoding_errors="replace",
        )
        frame = cells.apply(_numbers, args=(skip + 1, decimal, source))
    channels = []
    for column in columns:
        values, rate_hz = frame[column.index].to_numpy(np.float32)[: column.points], column.rate_hz
        count = int(np.flatnonzero(np.isfinite(values)).max(initial=-1)) + 1
        if rate_hz is None and count > 1:
            times = frame[column.clock].to_numpy()[:count]
            count = int(np.nanargmax(times)) + 1  # Some versions fill a short column with zeros.
            rate_hz = float(f"{(count - 1) / float(times[count - 1] - times[0]):.6g}")
        if column.points and count < column.points:
            source.warn(
                f"is cut off: it declares {column.points} samples and has {count}. What it has is read."
            )
        if rate_hz is not None and count > 1:
            channels.append(Channel(column.name, column.unit, rate_hz, values[:count], column.place))
    if not channels:
        raise source.no_samples()
    return read_channels(channels, Origin(0.0, "own"), request)


def _numbers(cells: Iterable[str], first_line: int, decimal: str, source: Source) -> list[float]:
    numbers = []
    for line, cell in enumerate(cells, first_line):
        try:
            numbers.append(parse_number(cell.strip(), decimal))
        except ValueError as error:
            raise source.error(f"line {line}: {error}.") from None
    return numbers


FORMATS = [
    by_start(_read_emgworks, rf'^"?Label: .* Sampling frequency: |^{_EMGWORKS_CLOCK}[,;\t]"?[^,;\t\n]*: '),
    by_start(_read_discover, r'^"?Application:\W+Trigno Discover'),
]
