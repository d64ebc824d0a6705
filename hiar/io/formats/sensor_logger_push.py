"""What the Sensor Logger app pushes while it records, as the signals that its export would give."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiar.io.formats.sensor_logger import AXES, Correction, blank_invalid_speeds, export_name
from hiar.io.names import SHORT, kind_of, words_of
from hiar.io.signal import SI_UNITS, Kind, Signal
from hiar.io.sources import is_wanted

# A wearable's sensors: the end of each one's name, and its fields.
_WEARABLE_FIELDS = {
    "acc": ("accelerationX", "accelerationY", "accelerationZ"),
    "gyro": ("rotationRateX", "rotationRateY", "rotationRateZ"),
    "gravity": ("gravityX", "gravityY", "gravityZ"),
    "quaternion": ("quaternionW", "quaternionX", "quaternionY", "quaternionZ"),
    "orientation": ("pitch", "roll", "yaw"),
}
_USUAL_RATE_HZ = 100.0


def pushed_signals(
    name: str, time_s: NDArray[np.float64], columns: Mapping[str, NDArray[Any]], sign: str | None = None
) -> list[Signal]:
    """One sensor's readings in a push, with the names, units and signs that its export gives.

    Args:
        name: The push's name for the sensor, such as `wrist motion`.
        columns: Its numeric fields by name.
        sign: A push does not name the phone. Give `ios` for an iPhone that does not standardise, and
            `android` for any other. None leaves the signs alone, as for a file with no Metadata.csv.
    """
    stem = export_name(name)
    if stem == "Annotation" or not columns or not is_wanted(f"{stem}.csv"):
        return []
    span_s = float(time_s[-1] - time_s[0]) if len(time_s) else 0.0
    rate_hz = (len(time_s) - 1) / span_s if span_s > 0 else _USUAL_RATE_HZ

    def signal(full_name: str, fields: Sequence[str], device: str, correction: Correction) -> Signal:
        kind: Kind = kind_of(words_of(full_name)) or "other"
        axes = tuple(field[-1].lower() for field in fields)
        kind = kind if axes == AXES else "other"
        values = (np.stack([columns[field] for field in fields], axis=1) * correction.factor).astype(
            np.float32
        )
        unit = "g" if kind == "accelerometer" and correction.in_g else SI_UNITS.get(kind, "")
        with_gravity = stem in ("TotalAcceleration", "AccelerometerUncalibrated")
        # Release 1 did find the unit of acceleration that includes gravity.
        former = (replace(correction, in_g=False) if with_gravity else correction).former
        return Signal(
            full_name,
            time_s,
            values,
            axes if axes == AXES else tuple(fields),
            rate_hz,
            kind,
            unit,
            device if kind in SHORT else "",
            with_gravity if kind == "accelerometer" else None,
            former=former or blank_invalid_speeds(values, fields),
            file_gain=correction.factor,
        )

    ios, none = sign == "ios", Correction()
    if stem in ("WristMotion", "Headphone"):
        in_g = sign != "android"
        own = {"acc": Correction(ios, in_g), "gravity": Correction(ios, in_g and stem == "WristMotion")}
        return [
            signal(f"{stem}_{tag}", fields, stem, own.get(tag, none))
            for tag, fields in _WEARABLE_FIELDS.items()
            if set(fields) <= columns.keys()
        ]
    if not set(AXES) <= columns.keys():
        return [signal(stem, list(columns), "", none)]
    own = dict.fromkeys(("Accelerometer", "Gravity"), Correction(ios))
    own["AccelerometerUncalibrated"] = Correction(ios, in_g=ios)
    return [signal(stem, AXES, "device", own.get(stem, none))]
