"""CogAge's atomic activities (Li, Shirahama, Nisar, Huang and Grzegorzek): 5 s clips, three devices."""

import pickle
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hiar.datasets.common import DEGREE, G, find, reading, signal, throughout, whole
from hiar.recordings.recording import Recording

_CLIP_S = 5.0
_NAME = re.compile(r"(subject\d+)_(\w+)_event\d+_session(\d+)")
# Key to sensor, device and factor to SI. The glasses give about 16 counts a g, and their "gyroscope" is
# the head's roll, pitch and yaw in degrees, not a rate of turn.
_SENSORS = {
    "Accelerometer": ("phone_acc", "phone", 1.0),
    "Gyroscope": ("phone_gyro", "phone", 1.0),
    "Magnetometer": ("phone_mag", "phone", 1.0),
    "Gravity": ("phone_gravity", "phone", 1.0),
    "LinearAccelerometer": ("phone_linear_acc", "phone", 1.0),
    "MSAccelerometer": ("wrist_acc", "wrist", G),
    "MSGyroscope": ("wrist_gyro", "wrist", DEGREE),
    "JinsAccelerometer": ("glasses_acc", "glasses", G / 16),
    "JinsGyroscope": ("glasses_angles", "", DEGREE),
    "JinsBlinkSpeed": ("glasses_blink_speed", "", 1.0),
    "JinsBlinkStrength": ("glasses_blink_strength", "", 1.0),
    "JinsEyeMovement": ("glasses_eye_movement", "", 1.0),
}


class _ArraysOnly(pickle.Unpickler):
    """Builds NumPy arrays and plain values, and refuses every other callable."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) in (("numpy", "ndarray"), ("numpy", "dtype")):
            return getattr(np, name)
        if module in ("numpy.core.multiarray", "numpy._core.multiarray") and name == "_reconstruct":
            return np.empty(0).__reduce__()[0]
        raise pickle.UnpicklingError(f"it asks for {module}.{name}, and only NumPy arrays are admitted")


def convert(src: Path) -> Iterator[Recording]:
    """One recording a clip. The files have no stamps, so each sensor's samples are spread over the 5 s."""
    for path in find(src, "subject*_event*_session*.pkl"):
        with reading(path), path.open("rb") as file:
            if not (match := _NAME.fullmatch(path.stem)):
                raise ValueError("its name is not subjectS_Activity_eventN_sessionN")
            subject, activity, session = match.groups()
            clip = _ArraysOnly(file, encoding="latin1").load()
            signals = {
                name: signal(
                    name, np.linspace(0, _CLIP_S, len(clip[key]), endpoint=False), clip[key] * scale, device
                )
                for key, (name, device, scale) in _SENSORS.items()
                if len(clip.get(key, ())) > 1
            }
            if not signals:
                raise ValueError("it holds no samples")
            columns = {"session": session, "hand": "right" if clip["rightHand"] else "left"}
        yield whole(Recording(path.stem, signals, subject, (throughout("atomic", activity),), columns))
