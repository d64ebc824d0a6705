"""CogAge's composite activities, as public loaders describe them. Tested on generated files only."""

import re
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from hiar.datasets.common import reading, signal, throughout, whole
from hiar.errors import HiarError, warn
from hiar.io.signal import Signal
from hiar.recordings.recording import Recording

_FOLDER = re.compile(r"(.+?)_composite_activity_?(.*)", re.IGNORECASE)
_CLOCKS_APART_S = 86400.0
# File, in lower case, to sensor and device. The glasses' columns are undocumented: plain channels.
_SENSORS = {
    "phoneaccelerometer.csv": ("phone_acc", "phone"),
    "phonegravity.csv": ("phone_gravity", "phone"),
    "phonegyroscope.csv": ("phone_gyro", "phone"),
    "phonelinearaccelerometer.csv": ("phone_linear_acc", "phone"),
    "phonemagnetometer.csv": ("phone_mag", "phone"),
    "android.sensor.accelerometer.csv": ("wrist_acc", "wrist"),
    "android.sensor.gyroscope.csv": ("wrist_gyro", "wrist"),
    "jinssensor.csv": ("glasses", ""),
}


def convert(src: Path) -> Iterator[Recording]:
    """One recording an activity folder, with the columns `part` (training or testing) and `hand`."""
    folders = [p for p in sorted(src.resolve().rglob("*")) if _FOLDER.fullmatch(p.name) and p.is_dir()]
    if not folders:
        raise HiarError(
            f"{src}: holds no SubjN/PART/HAND/ACTIVITY_composite_activityDATE folder. "
            "Give the folder that the authors' archive unpacks to."
        )
    for folder in folders:
        place = "/".join(folder.parts[-4:-1]).lower()
        if not (found := re.search(r"(?:^|/)(subj[^/]*)/(training|testing)(?:/([^/]+))?$", place)):
            raise HiarError(f"{folder}: is not in SubjN/training or SubjN/testing. Keep the authors' layout.")
        subject, part, hand = found[1], found[2], (found[3] or "").removesuffix("hand")
        activity, date = (text.lower() for text in _FOLDER.findall(folder.name)[0])
        signals = {s.name: s for path in sorted(folder.iterdir()) if (s := _read(path))}
        if not signals:
            warn(f"{folder}: has no samples, and is left out.")
            continue
        starts = [s.time_s[0] for s in signals.values()]
        if max(starts) - min(starts) > _CLOCKS_APART_S:
            raise HiarError(
                f"{folder}: its sensors start more than a day apart, so they are not on one clock in "
                "milliseconds. Correct the stamps, or move the odd file away."
            )
        name = "-".join(filter(None, (subject, part, hand, activity, date)))
        label = throughout("composite", activity.replace("_", " "))
        yield whole(Recording(name, signals, subject, (label,), {"part": part, "hand": hand}))


def _read(path: Path) -> Signal | None:
    if path.name.lower() not in _SENSORS or not path.stat().st_size:
        return None
    name, device = _SENSORS[path.name.lower()]
    with reading(path):
        # A semicolon may end each row.
        table = pd.read_csv(path, sep=";", index_col=False).dropna(axis=1, how="all")
        if len(table) < 2:
            return None
        values = table.iloc[:, 1:]
        if not device:
            values = values.select_dtypes("number")
        return signal(name, table.iloc[:, 0] / 1000, values.to_numpy(float), device)
