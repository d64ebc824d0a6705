"""ActiLife's CSV export of raw ActiGraph data."""

import re

from hiar.io.clocks.dates import moments
from hiar.io.clocks.stamps import Device, Origin
from hiar.io.formats.registry import Contents, Request, by_header
from hiar.io.settings import Settings
from hiar.io.tables.table import Table

_UNITS = {"accelerometer": "g", "gyroscope": "deg/s"}


def _read(table: Table, request: Request) -> Contents:
    epoch = re.search(r"epoch period \S+\W+(\d+:\d+:\d+)", table.preamble, re.I)
    if epoch and re.search("[1-9]", epoch[1]):
        raise table.source.error(
            "holds counts for each epoch, not samples. Export the raw data, or give the .gt3x."
        )
    spelt = re.search(r"date format ([dmy])", table.preamble, re.I)
    order = {"d": "dmy", "m": "mdy", "y": "ymd"}[spelt[1].lower()] if spelt else None
    device = Device(("acc x", "acc y", "acc z"), _UNITS, date_order=order, origin=_start(table, order))
    return request.samples(table, device)


def _start(table: Table, date_order: str | None) -> Origin:
    date, time = (re.search(rf"start {x} +(\d[-\d/.:]+)", table.preamble, re.I) for x in ("date", "time"))
    if not date or not time:
        return Origin()
    readings, _ = moments([f"{date[1]} {time[1]}"], table.source, Settings(date_order=date_order))
    swapped_s = float(readings[1][0]) if len(readings) > 1 else None
    return Origin(float(readings[0][0]), "local", swapped_s)


FORMATS = [by_header(_read, "created by actigraph")]
