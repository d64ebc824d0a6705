"""Gait (Voisard et al., IPOL 2023): a walk there and back, with IMUs on the lower back and both feet."""

import json
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from hiar.datasets.common import find, reading, rest_of, signal, whole
from hiar.io.signal import Label
from hiar.recordings.recording import Recording

_RATE_HZ = 100
_DEVICES = {"lb": "lower_back", "lf": "left_foot", "rf": "right_foot"}
_SWINGS = {"LeftFootEvents": "left swing", "RightFootEvents": "right swing"}
_COPIED_TRIAL = "9-3"  # its signals are those of trial 9-4


def convert(src: Path) -> Iterator[Recording]:
    """One recording a trial. Most swings in the turn are unmarked, so the turn has no atomic labels."""
    for found in find(src, "*-*_lb.txt"):
        trial = found.stem.removesuffix("_lb")
        if trial == _COPIED_TRIAL:
            continue
        signals = {}
        for code, device in _DEVICES.items():
            with reading(path := found.with_name(f"{trial}_{code}.txt")):
                table = pd.read_csv(path, sep="\t", skiprows=1)
                # Packets were lost, so a row's place in the file does not give its time.
                time_s = table["PacketCounter"] / _RATE_HZ
                for kind, prefix in (("acc", "Acc"), ("gyro", "Gyr")):
                    name = f"{device}_{kind}"
                    signals[name] = signal(name, time_s, table[[f"{prefix}_{axis}" for axis in "XYZ"]])
        with reading(path := found.with_name(f"{trial}.json")):
            subject, number = map(int, trial.split("-"))
            labels = _labels(json.loads(path.read_bytes()))
        yield whole(Recording(f"s{subject:02}-t{number:02}", signals, f"s{subject:02}", labels))


def _labels(events: dict) -> tuple[Label, ...]:
    start_s, end_s = (sample / _RATE_HZ for sample in events["TrialBoundaries"])
    turn_start_s, turn_end_s = (sample / _RATE_HZ for sample in events["UTurnBoundaries"])
    swings = [
        Label("atomic", name, max(first / _RATE_HZ, low_s), min(last / _RATE_HZ, high_s))
        for key, name in _SWINGS.items()
        for first, last in events[key]
        for low_s, high_s in ((0, turn_start_s), (turn_end_s, float("inf")))
        if first / _RATE_HZ < high_s and last / _RATE_HZ > low_s
    ]
    return (
        Label("composite", "walk", start_s, turn_start_s),
        Label("composite", "turn", turn_start_s, turn_end_s),
        Label("composite", "walk", turn_end_s, end_s),
        *rest_of("composite", [(start_s, end_s)]),
        *swings,
        *rest_of("atomic", [(turn_start_s, turn_end_s), *((x.start_s, x.end_s) for x in swings)]),
    )
