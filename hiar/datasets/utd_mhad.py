"""UTD-MHAD (Chen, Jafari and Kehtarnavaz 2015): 8 subjects, 27 actions, clips of about 3 s from one IMU."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from hiar.datasets.common import DEGREE, G, find, reading, signal, throughout, whole
from hiar.recordings.recording import Recording

_RATE_HZ = 50
_ACTIONS = (
    "swipe left", "swipe right", "wave", "clap", "throw", "cross arms", "basketball shot", "draw x",
    "draw circle clockwise", "draw circle anticlockwise", "draw triangle", "bowling", "boxing",
    "baseball swing", "tennis swing", "arm curl", "tennis serve", "push", "knock", "catch",
    "pick up and throw", "jog", "walk", "sit to stand", "stand to sit", "lunge", "squat",
)  # fmt: skip


def convert(src: Path) -> Iterator[Recording]:
    """One recording a clip. The IMU has one name on wrist and thigh, so that it tells no class."""
    for path in find(src, "a*_s*_t*_inertial.mat"):
        with reading(path):
            action, subject, trial = (int(part[1:]) for part in path.stem.split("_")[:3])
            values = loadmat(path, variable_names=["d_iner"])["d_iner"]
            time_s = np.arange(len(values)) / _RATE_HZ
            signals = {
                "imu_acc": signal("imu_acc", time_s, values[:, :3] * G),
                "imu_gyro": signal("imu_gyro", time_s, values[:, 3:] * DEGREE),
            }
            labels = (throughout("atomic", _ACTIONS[action - 1]),)
        name = f"s{subject}-a{action:02}-t{trial}"
        yield whole(Recording(name, signals, f"s{subject}", labels, {"trial": str(trial)}))
