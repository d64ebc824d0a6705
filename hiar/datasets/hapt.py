"""HAPT (Reyes-Ortiz et al. 2015): 30 subjects, 6 activities and 6 transitions, a phone on the waist."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hiar.datasets import common
from hiar.datasets.common import G, find, reading, signal, whole
from hiar.io.signal import Label
from hiar.recordings.recording import Recording

_RATE_HZ = 50
_CLIP_S = 128 / _RATE_HZ


def convert(src: Path, clips: bool = False) -> Iterator[Recording]:
    """One recording an experiment or, with `clips`, one for each 128 samples. `fold` is (user - 1) mod 5."""
    paths = find(src, "acc_exp*_user*.txt")
    raw = paths[0].parent
    with reading(path := raw.parent / "activity_labels.txt"):
        rows = (line.split() for line in path.read_text("utf-8-sig").splitlines() if line.strip())
        names = {int(number): name.lower().replace("_", " ") for number, name in rows}
    labels: dict[int, list[Label]] = {}
    with reading(path := raw / "labels.txt"):
        for experiment, _, activity, first, last in np.loadtxt(
            path, int, ndmin=2, encoding="utf-8-sig"
        ).tolist():
            # Samples count from 1, and the last is included.
            label = Label("atomic", names[activity], (first - 1) / _RATE_HZ, last / _RATE_HZ)
            labels.setdefault(experiment, []).append(label)
    for found in paths:
        name, signals = found.stem.removeprefix("acc_"), {}
        for kind, scale in (("acc", G), ("gyro", 1.0)):
            with reading(path := found.with_name(f"{kind}_{name}.txt")):
                experiment, user = map(int, name.removeprefix("exp").split("_user"))
                values = np.loadtxt(path, encoding="utf-8-sig") * scale
                signals[f"waist_{kind}"] = signal(f"waist_{kind}", np.arange(len(values)) / _RATE_HZ, values)
        columns = {"fold": str((user - 1) % 5)}
        recording = whole(
            Recording(name, signals, f"user{user:02}", tuple(labels.get(experiment, ())), columns)
        )
        yield from common.clips(recording, _CLIP_S) if clips else [recording]
