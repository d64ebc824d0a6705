"""The Cooking Activity Recognition Challenge (arXiv:2006.10681): clips with a recipe and its actions."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from hiar.datasets.common import find, reading, signal, throughout, whole
from hiar.errors import warn
from hiar.recordings.recording import Recording

_DEVICES = ("left_hip", "left_wrist", "right_arm", "right_wrist")


def convert(src: Path) -> Iterator[Recording]:
    """One recording a clip. The recipe is composite; the actions have no times, so they are weak labels."""
    index = find(src, "LabelTable.csv")[0]
    with reading(index):
        rows = pd.read_csv(index, dtype=str, keep_default_na=False)[["fileID", "macro", "micro"]]
        if (
            not rows["fileID"].str.fullmatch(r"subject\d+_file_\d+").all()
            or rows["fileID"].duplicated().any()
        ):
            raise ValueError("each fileID must be subjectS_file_N, and stand once")
    for name, recipe, actions in sorted(rows.itertuples(index=False, name=None)):
        signals = {}
        for device in _DEVICES:
            if (path := index.parent / device / f"{name}.csv").exists():
                with reading(path):
                    table = pd.read_csv(path)
                    if len(table) > 1:
                        sensor = f"{device}_acc"
                        signals[sensor] = signal(
                            sensor, table["timestamp"] / 1000, table[["X", "Y", "Z"]], linear=True
                        )
        if not signals:
            warn(f"{index}: {name} has no samples, and is left out.")
            continue
        weak = [throughout("atomic", action, weak=True) for action in actions.split(",") if action]
        yield whole(Recording(name, signals, name.split("_")[0], (throughout("composite", recipe), *weak)))
