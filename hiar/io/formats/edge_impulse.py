"""Edge Impulse's data acquisition format, as JSON."""

import numpy as np

from hiar.io.clocks.stamps import Device
from hiar.io.formats.registry import Contents, Format, Json, Request
from hiar.io.formats.wav import sound_blocks
from hiar.io.tables.table import memory_table

_FULL_SCALE = 1 << 15  # of sound


def _recognises(json: Json) -> bool:
    payload = json.document.get("payload") if isinstance(json.document, dict) else None
    return isinstance(payload, dict) and {"interval_ms", "sensors", "values"} <= payload.keys()


def _read(json: Json, request: Request) -> Contents:
    import pandas as pd

    source, payload = request.source, json.document["payload"]
    names = [
        sensor["name"]
        if sensor.get("units") in (None, "", "N/A")
        else f"{sensor['name']} ({sensor['units']})"
        for sensor in payload["sensors"]
    ]
    if not payload["values"]:
        raise source.no_samples()
    if not (interval_ms := float(payload["interval_ms"])) > 0:
        raise source.error(f"its interval_ms is {interval_ms:g}. Correct it.")
    # With one sensor, the values may be a flat list.
    values = np.array(payload["values"], np.float64).reshape(len(payload["values"]), len(names))
    if [sensor.get("units") for sensor in payload["sensors"]] == ["wav"]:
        return Contents(sound_blocks(round(1000 / interval_ms), values / _FULL_SCALE, source))
    table = memory_table(pd.DataFrame(values, columns=names), source, request.settings)
    return request.samples(table, Device(rate_hz=1000 / interval_ms))


FORMATS = [Format(Json, _recognises, _read)]
