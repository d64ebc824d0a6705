"""Long tables, in which a column says which sensor, or even which axis, each row is of."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from hiar.io import limits
from hiar.io.file_contents import FileSensor
from hiar.io.names import SHORT, kind_of, parse_column, words_of
from hiar.io.sources import Source
from hiar.io.tables.categories import Categories, Codes
from hiar.io.tables.rows import SENSOR, Rows
from hiar.io.vocabulary import PLACE


@dataclass(frozen=True)
class RowSensor:
    """What some rows say of their sensor."""

    name: str
    unit: str


def row_sensors(
    columns: Sequence[Categories], units: Categories | None, recording_of_row: Codes | None, source: Source
) -> tuple[list[RowSensor], Codes | None]:
    """The sensors that `columns` name, and the index of each row's. None if no recording has several.

    A column counts only if it parts the rows of some recording, so a subject's own device names no sensor.
    """
    telling: list[Categories] = []
    for column in (column for column in columns if len(column.names) > 2):
        known = [*([] if recording_of_row is None else [recording_of_row]), *map(_however_spelt, telling)]
        names_kinds = not telling and any(kind_of(words_of(name)) in SHORT for name in column.names)
        if (
            names_kinds
            or not known
            or _combined([*known, _however_spelt(column)]).max() > _combined(known).max()
        ):
            telling.append(column)
    if not telling:
        return [], None
    codes = _combined([_however_spelt(column) for column in telling])
    if codes.max() >= limits.SENSORS:
        raise source.error(
            f"its rows name more than the limit of {limits.SENSORS} sensors. Split it, or set "
            "`sensor_column` to the right column or to none."
        )
    firsts = np.searchsorted(np.maximum.accumulate(codes), np.arange(codes.max() + 1))
    return [
        RowSensor(
            " ".join(column.names[column.codes[row]] for column in telling),
            units.names[units.codes[row]] if units else "",
        )
        for row in firsts
    ], codes


def _however_spelt(column: Categories) -> Codes:
    """Its codes, with one for names that have the same words, such as ACC and acc."""
    first: dict[tuple[str, ...], int] = {}
    codes = [first.setdefault(words_of(name) or (name,), code) for code, name in enumerate(column.names)]
    return np.array(codes, np.uint32)[column.codes]


def _combined(columns: Sequence[Codes]) -> Codes:
    """A code for each combination of values, counted from 0 in the order in which they first appear."""
    codes = np.zeros(len(columns[0]), np.uint32)
    for column in columns:
        pairs = codes.astype(np.uint64) << np.uint64(32) | column
        array = pa.Array.from_buffers(pa.uint64(), len(pairs), [None, pa.py_buffer(pairs)])
        codes = np.frombuffer(array.dictionary_encode().indices.buffers()[1], np.uint32, len(pairs)).copy()
    return codes


def by_sensor(rows: Rows, sensors: Sequence[RowSensor], join_axes: bool) -> list[Rows]:
    """The rows of each sensor. The first has the labels. `join_axes` makes one sensor of x, y and z."""
    pieces: dict[RowSensor, Rows] = {}
    for code, named in enumerate(sensors):
        count = np.count_nonzero(own := rows.codes[SENSOR][:, 0] == code)
        if count == 1:
            rows.source.warn(f"has only one row of the sensor {named.name[:40]!r}. It is left out.")
        elif count:
            piece = rows.some(rows.sensors, own, labelled=not pieces)
            piece.sensors = [sensor for sensor in piece.sensors if np.isfinite(sensor.values).any()]
            if rows.rate_hz:
                # With no clock, each sensor has the stated rate.
                piece.times, piece.rate_hz = np.arange(len(piece.times)) / rows.rate_hz, rows.rate_hz
            if piece.sensors:
                pieces[named] = piece
    if join_axes and [len(sensor.channels) for sensor in rows.sensors] == [1]:
        pieces = _with_joined_axes(pieces)
    for named, piece in pieces.items():
        piece.sensors = [_as_named(sensor, named) for sensor in piece.sensors]
    return list(pieces.values())


def _with_joined_axes(pieces: dict[RowSensor, Rows]) -> dict[RowSensor, Rows]:
    """Pieces of one value a row, with those named like acc_x, acc_y and acc_z as one."""
    alike: dict[tuple[str, ...], list[tuple[str, RowSensor]]] = {}
    for named in pieces:
        column = parse_column(named.name)
        alike.setdefault(column.words if column.axis else ("", named.name), []).append((column.axis, named))
    joined: dict[RowSensor, Rows] = {}
    for words, members in alike.items():
        if sorted(axis for axis, _ in members) != ["x", "y", "z"]:
            joined |= {named: pieces[named] for _, named in members}
            continue
        first = members[0][1]
        lead, by_axis = pieces[first], dict(members)
        values = np.column_stack([_at_times_of(lead, pieces[by_axis[axis]]) for axis in "xyz"])
        lead.sensors = [replace(lead.sensors[0], values=values, channels=("x", "y", "z"))]
        joined[RowSensor(" ".join(words) or "sensor", first.unit or parse_column(first.name).unit)] = lead
    return joined


def _at_times_of(lead: Rows, other: Rows) -> NDArray[np.float32]:
    """The one channel of `other`, row for row with `lead`. It is missing where no row has the same stamp."""
    values = other.sensors[0].values[:, 0]
    if np.array_equal(lead.times, other.times):
        return values
    order = np.argsort(other.times, kind="stable")
    # The axes of one sample may be stamped one after the other, but before the next sample.
    half_step = np.ptp(lead.times) / len(lead.times) / 2
    rows = order[np.minimum(np.searchsorted(other.times[order], lead.times - half_step), len(order) - 1)]
    return np.where(np.abs(other.times[rows] - lead.times) <= half_step, values[rows], np.float32("nan"))


def _as_named(sensor: FileSensor, named: RowSensor) -> FileSensor:
    words = words_of(named.name)
    kind = sensor.kind or (kind_of(words) if len(sensor.channels) == 3 else None)
    own = "_".join(words) or "unnamed"
    worn_on = [word for word in words if PLACE.fullmatch(word)]
    place = "_".join(filter(None, (*worn_on, sensor.place))) if kind_of(words) else own
    tag = "_".join(filter(None, (own, sensor.tag)))
    return replace(sensor, tag=tag, kind=kind, place=place, unit=sensor.unit or named.unit)
