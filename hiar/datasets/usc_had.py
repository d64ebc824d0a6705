"""USC-HAD (Zhang and Sawchuk 2012): 14 subjects, 12 activities, one IMU on the hip."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from hiar.datasets import common
from hiar.datasets.common import DEGREE, G, find, reading, signal, throughout, whole
from hiar.recordings.recording import Recording

_RATE_HZ = 100
_CLIP_S = 5.0
_ACTIVITIES = (
    *(
        "walking forward",
        "walking left",
        "walking right",
        "walking upstairs",
        "walking downstairs",
        "running",
    ),
    *("jumping", "sitting", "standing", "sleeping", "elevator up", "elevator down"),
)


def convert(src: Path, clips: bool = False) -> Iterator[Recording]:
    """One recording a trial or, with `clips`, one for each 5 s. A `fold` is two consecutive subjects."""
    for path in find(src, "Subject*/a*t*.mat"):
        with reading(path):
            # The name is trusted over the file's own fields, which have slips.
            activity, trial = map(int, path.stem[1:].split("t"))
            number = int(path.parent.name.removeprefix("Subject"))
            values = loadmat(path, variable_names=["sensor_readings"])["sensor_readings"]
            time_s = np.arange(len(values)) / _RATE_HZ
            recording = Recording(
                f"s{number:02}-a{activity:02}-t{trial}",
                {
                    "hip_acc": signal("hip_acc", time_s, values[:, :3] * G),
                    "hip_gyro": signal("hip_gyro", time_s, values[:, 3:] * DEGREE),
                },
                f"s{number:02}",
                (throughout("atomic", _ACTIVITIES[activity - 1]),),
                {"trial": str(trial), "fold": str((number - 1) // 2)},
            )
        yield from common.clips(whole(recording), _CLIP_S) if clips else [whole(recording)]
