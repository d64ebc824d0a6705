"""Movesense's JSON: packets of a few samples, each with the millisecond of its first."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiar.io import limits
from hiar.io.formats.registry import Contents, Format, Json, Request
from hiar.io.tables.table import memory_table

# A packet's arrays, to the name and unit of their columns. Apps differ in the first letters of the keys.
_ARRAYS = {"ArrayAcc": ("acc", "m/s2"), "ArrayGyro": ("gyro", "deg/s"), "Samples": ("ecg", "")}
_ARRAYS |= dict.fromkeys(("ArrayMagn", "ArrayMag"), ("mag", "uT"))
_SPELLINGS = {"timestamp": "Timestamp"} | {f"a{key[1:]}": key for key in _ARRAYS if key.startswith("Array")}
_LOOK_AHEAD = 50  # the items of a list in which the first packet is expected


def _packets(value: Any, items: int | None = None, depth: int = 0) -> Iterator[dict[str, Any]]:
    """The logbook, the Showcase app and live notifications each wrap the packets in their own way."""
    if isinstance(value, dict) and "timestamp" in value and len(value.keys() & _SPELLINGS.keys()) > 1:
        value = {_SPELLINGS.get(key, key): item for key, item in value.items()}
    if isinstance(value, dict) and "Timestamp" in value and value.keys() & _ARRAYS.keys():
        yield value
    elif isinstance(value, dict | list) and depth < limits.NESTING:
        for item in value.values() if isinstance(value, dict) else value[:items]:
            yield from _packets(item, items, depth + 1)


def _read(json: Json, request: Request) -> Contents:
    import pandas as pd

    packets, found = list(_packets(json.document)), Contents()
    for key, (name, unit) in _ARRAYS.items():
        if len(own := [packet for packet in packets if packet.get(key)]) < 2:
            continue
        samples = [sample for packet in own for sample in packet[key]]
        if unit:
            frame = pd.DataFrame(
                {f"{name} {a} ({unit})": [x[a] for x in samples] for a in "xyz"}, dtype=float
            )
        else:
            frame = pd.DataFrame({name: samples}, dtype=float)
        stamps = np.array([packet["Timestamp"] for packet in own], np.float64)
        frame["time (ms)"] = _times(stamps, np.array([len(packet[key]) for packet in own]))
        for block in request.samples(memory_table(frame, request.source, request.settings)).blocks:
            block.sensors[0].tag = name
            found.blocks.append(block)
    if not found.blocks:
        raise request.source.no_samples("has only one packet of samples, which does not tell their rate.")
    return found


def _times(stamps: NDArray[np.float64], counts: NDArray[np.intp]) -> NDArray[np.float64]:
    """Each sample's time. A step between packets that is unlike the usual one is a gap, and is not filled."""
    steps = np.diff(stamps) / counts[:-1]
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    period = steps[np.abs(steps - usual) <= 0.25 * abs(usual)].mean()
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.repeat(stamps, counts) + within * period


FORMATS = [Format(Json, lambda json: any(_packets(json.document, _LOOK_AHEAD)), _read)]
