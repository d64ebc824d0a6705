"""Meals with a fork or a spoon (Arizona State University course data): an armband's IMU, and timed bites."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hiar.datasets.common import DEGREE, G, find, reading, rest_of, signal, throughout, whole
from hiar.errors import warn
from hiar.io.signal import Label
from hiar.recordings.recording import Recording

_LARGEST_MISMATCH_S = 5.0  # between the video's length and the signal's
_ACC_COLUMNS, _GYRO_COLUMNS = slice(5, 8), slice(8, 11)


def convert(src: Path) -> Iterator[Recording]:
    """One recording a meal. Bites are atomic, and the utensil is composite."""
    # The two folders pad the users' numbers differently, so a meal's labels are found by its number.
    bite_files = {path.stem: path for path in find(src, "groundTruth/*/*/*.txt")}
    for found in find(src, "MyoData/*/*/*_IMU.txt"):
        meal, utensil, subject = found.stem.removesuffix("_IMU"), found.parent.name, found.parents[1].name
        with reading(found):
            rows = np.loadtxt(found, delimiter=",", encoding="utf-8-sig")
            time_s = (rows[:, 0] - rows[0, 0]) / 1000
            signals = {
                "forearm_acc": signal("forearm_acc", time_s, rows[:, _ACC_COLUMNS] * G),
                "forearm_gyro": signal("forearm_gyro", time_s, rows[:, _GYRO_COLUMNS] * DEGREE),
            }
        with reading(path := found.with_name(f"{meal}_video_info.csv")):
            video_rate_hz, video_frames = np.loadtxt(path, delimiter=",", encoding="utf-8-sig")
        if abs(video_frames / video_rate_hz - time_s[-1]) > _LARGEST_MISMATCH_S:
            warn(f"{found}: is not as long as its video, so its bites cannot be placed. It is left out.")
            continue
        with reading(path := bite_files.get(meal, src / "groundTruth" / subject / utensil / f"{meal}.txt")):
            bites = np.loadtxt(path, delimiter=",", usecols=(0, 1), ndmin=2, encoding="utf-8-sig")
        labels = (throughout("composite", utensil), *_bites((bites / video_rate_hz).tolist()))
        yield whole(Recording(f"{subject}-{utensil}", signals, subject, labels))


def _bites(spans_s: list[list[float]]) -> list[Label]:
    """A bite that runs backwards, or into the next, is a slip: its time stays unlabelled."""
    next_starts_s = [*(start_s for start_s, _ in spans_s[1:]), math.inf]
    bites = [
        Label("atomic", "bite", start_s, end_s)
        for (start_s, end_s), next_s in zip(spans_s, next_starts_s, strict=True)
        if start_s < end_s <= next_s
    ]
    return [*bites, *rest_of("atomic", [(min(span), max(span)) for span in spans_s])]
