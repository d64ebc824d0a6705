"""The time and memory of `hiar suggest` on many hours of one IMU.

python -m benchmarks.suggest_time [--hours 100]
"""

import argparse
import math
import os
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import hiar
from benchmarks.commands import measure
from benchmarks.imus import worn
from benchmarks.partial_labels import PIECE_S, labels_within
from benchmarks.tables import RESULTS, markdown, store
from hiar.recordings.recording import Recording
from hiar.studies.write import write_dataset

_RATE_HZ = 50
_RECORDINGS = 10
_SHARES_OF_HOURS = (0.1, 0.3, 1.0)
_LABELLED_EVERY_S = 40  # in the first ten minutes of each recording
_PIECES = 60


def simulated(folder: Path, hours: float) -> Iterator[Recording]:
    """Each repeats ten minutes of a simulated subject, with fresh noise and a few labelled pieces."""
    study, random = hiar.read(folder), np.random.default_rng(0)
    time_s = np.arange(round(hours / _RECORDINGS * 3600 * _RATE_HZ)) / _RATE_HZ
    for name in study.names:
        one = worn(study.load(name), ["wrist_acc", "wrist_gyro"], _RATE_HZ)
        signals = {}
        for sensor, signal in one.signals.items():
            values = np.resize(signal.values, (len(time_s), 3))
            values += 0.05 * random.standard_normal(values.shape, np.float32)
            signals[sensor] = replace(signal, time_s=time_s, values=values)
        starts_s = range(0, math.floor(min(one.duration_s, time_s[-1]) - PIECE_S), _LABELLED_EVERY_S)
        labels = labels_within(one.labels, [(start_s, start_s + PIECE_S) for start_s in starts_s])
        yield replace(one, signals=signals, labels=labels)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.suggest_time", description=__doc__.splitlines()[0])
    parser.add_argument("--hours", type=float, default=100, help="of the largest study (default: 100)")
    parser.add_argument("--results", type=Path, default=RESULTS, help="another folder for the table")
    args, rows = parser.parse_args(), []
    for hours in (share * args.hours for share in _SHARES_OF_HOURS):
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            os.environ["HIAR_CACHE"] = str(folder / "cache")
            source = hiar.simulate(folder / "simulated", subjects=_RECORDINGS // 2, minutes=20)
            root = write_dataset(folder / "data", simulated(source, hours))
            seconds, gigabytes = measure("suggest", root, "--pieces", _PIECES, "--out", folder / "pieces.csv")
        rows.append({"Hours": f"{hours:g}", "Time": f"{seconds:.1f} s", "Peak memory": f"{gigabytes:.2f} GB"})
    store("suggest_time", rows, folder=args.results)
    print(markdown(rows))


if __name__ == "__main__":
    main()
