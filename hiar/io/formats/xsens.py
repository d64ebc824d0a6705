"""The text exports of Xsens MT Manager, for MTi and MTw sensors, and of Xsens DOT."""

import re
from dataclasses import replace

import numpy as np

from hiar.io.clocks.stamps import Device
from hiar.io.formats.registry import Contents, Request, by_header, stated_rate
from hiar.io.signal import SI_UNITS
from hiar.io.tables.table import Table

# The magnetic field is given relative to that at calibration, in arbitrary units.
_MT = Device(units=SI_UNITS | {"magnetometer": "a.u."})
_DOT = Device(units=_MT.units | {"gyroscope": "deg/s"}, time_unit="us")
_MT_TICKS_PER_S = 10_000
_SHORTEST_DOT_STEP_US = 4000  # A DOT samples at 120 Hz at most, and an MTi's steps are shorter in its ticks.
_MT_HEADER = r"\A\s*//[\s\S]*counter,.{0,200}"


def _read(table: Table, request: Request) -> Contents:
    """SampleTimeFine is the clock. An MTw leaves it empty, but a station's sensors count packets alike."""
    settings, keys = request.settings, [name.lower() for name in table.names]
    stamps = table.numbers(keys.index("sampletimefine")) if "sampletimefine" in keys else []
    like_a_dot = len(stamps) > 1 and np.median(np.diff(stamps)) > _SHORTEST_DOT_STEP_US
    is_dot = re.search("devicetag|outputrate", table.preamble, re.I) or (
        like_a_dot and "//" not in table.preamble
    )
    # Free acceleration is given along the earth's axes, in one of three frames.
    frame = "ned" if "freeacc_d" in keys else "nwu" if "freeacc_w" in keys else "enu"
    axes = {f"freeacc_{own}": f"FreeAcc_{axis}" for own, axis in zip(frame, "XYZ", strict=True)}
    names = [axes.get(name.lower(), name) for name in table.names]
    device, rate_hz = _DOT if is_dot else _MT, stated_rate(table.preamble) or settings.rate_hz
    counter = next((i for i, key in enumerate(keys) if key in ("packetcounter", "counter")), None)
    if not settings.time_column and not settings.columns and (stamps or (rate_hz and counter is not None)):
        names = ["-" if re.match("utc_|sampletimecoarse", x, re.I) else x for x in names]
        if stamps:
            device = replace(device, ticks_per_s=_MT_TICKS_PER_S, clock_wraps_at=2**32)
        else:
            names = ["time" if i == counter else x for i, x in enumerate(names)]
            device = replace(device, ticks_per_s=rate_hz, clock_wraps_at=2**16)
    return request.samples(replace(table, names=names), device)


FORMATS = [
    by_header(_read, rf"{_MT_HEADER}(acc_[xen]|gyr_x)|sampletimefine", since=3),
    # Up to version 2, the reader took every table with SampleTimeFine for a DOT's.
    by_header(_MT, f"{_MT_HEADER}acc_x"),
    by_header(_DOT, "sampletimefine"),
]
