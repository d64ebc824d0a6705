"""Empatica E4's CSV files. They have no header: the first row is the start time, and the second the rate."""

import numpy as np

from hiar.io.clocks.stamps import EPOCH_S, Device, Origin
from hiar.io.formats.registry import Contents, Format, Request
from hiar.io.tables.table import Table

_FASTEST_HZ = 1024


def _first_rows(table: Table) -> list[list[float]]:
    """The first two numbers of each column."""
    return [table.numbers(i)[:2] for i, found in enumerate(table.types) if found != "empty"]


def _recognises(table: Table) -> bool:
    if any(table.names):
        return False
    columns = _first_rows(table)
    if len(columns) not in (1, 3) or any(len(column) < 2 for column in columns):
        return False
    start, rate_hz = columns[0]
    return EPOCH_S[0] < start < EPOCH_S[1] and 0 < rate_hz <= _FASTEST_HZ and np.ptp(columns, 0).max() == 0


def _read(table: Table, request: Request) -> Contents:
    columns = _first_rows(table)
    start, rate_hz = columns[0]
    names = ("acc x", "acc y", "acc z") if len(columns) == 3 else ("value",)
    device = Device(names, {"accelerometer": "1/64 g"}, rate_hz=rate_hz, skip=2, origin=Origin(start, "utc"))
    return request.samples(table, device)


FORMATS = [Format(Table, _recognises, _read)]
