"""The text files of PLUX OpenSignals, from BITalino and biosignalsplux. Their header is a line of JSON."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from hiar.io.clocks.stamps import Device, Origin
from hiar.io.formats.registry import Contents, Request, by_header
from hiar.io.tables.table import Batch, Table

_NOT_ANALOG = re.compile(r"nSeq|DI|[IO]\d")  # the counter, and the digital inputs and outputs


def _read(table: Table, request: Request) -> Contents:
    with table.source.parsing("an OpenSignals file"):
        header = json.loads(table.preamble[table.preamble.index("{") : table.preamble.rindex("}") + 1])
        devices = sorted(header.values(), key=lambda device: device.get("position", 0))
        names = [
            "-" if _NOT_ANALOG.fullmatch(name) else name if len(devices) == 1 else f"device {i + 1} {name}"
            for i, device in enumerate(devices)
            for name in device["column"]
        ]
        first = devices[0]
        rate_hz = float(first["sampling rate"])
        counted = first["column"][0] == "nSeq" and not request.settings.columns
        # A BITalino lists the counter's bits first; a biosignalsplux lists only those of its channels.
        bits = first.get("resolution", [])
        period = 2 ** min(int(bits[0]), 32) if len(bits) == len(first["column"]) else None
        if not rate_hz > 0 or len(names) > len(table.names):
            raise ValueError("its header does not fit its rows")
    table = replace(table, names=(names + ["-"] * len(table.names))[: len(table.names)])
    origin = _start(first)
    if counted:
        table = _with_clock(table, rate_hz, period)
    contents = request.samples(table, Device(rate_hz=rate_hz, origin=origin))
    for block in contents.blocks if origin.absolute else ():
        block.origin = origin.in_zone(request.settings.timezone)
    return contents


def _start(device: dict[str, Any]) -> Origin:
    try:
        day = datetime.strptime(device["date"], "%Y-%m-%d").replace(tzinfo=UTC)
        hours, minutes, seconds = map(float, device["time"].split(":"))
    except (KeyError, ValueError, TypeError, AttributeError):
        return Origin()
    within_s = hours * 3600 + minutes * 60 + seconds
    return Origin(day.timestamp() + within_s, "local") if 0 <= within_s < 86_400 else Origin()


def _with_clock(table: Table, rate_hz: float, period: int | None) -> Table:
    """The counter as seconds, so that lost samples leave a gap. It starts again after `period` samples."""

    def batches(numeric: Sequence[int], text: Sequence[int], skip: int) -> Iterator[Batch]:
        previous, done = np.nan, 0.0
        for batch in table.batches(numeric, text, skip):
            if 0 in numeric and len(counter := batch[0]):
                steps = np.diff(counter, prepend=previous)
                steps = steps % period if period else steps
                samples = done + np.cumsum(np.where(steps >= 1, steps, 1))
                previous, done, batch[0] = counter[-1], samples[-1], (samples - 1) / rate_hz
            yield batch

    head = [[str(row / rate_hz), *cells[1:]] for row, cells in enumerate(table.head)]
    return replace(table, names=["time (s)", *table.names[1:]], head=head, batches=batches)


FORMATS = [by_header(_read, r"^\W*OpenSignals Text File Format", since=2)]
