"""Time and memory with ten times the recordings, the labels in a recording, and its duration.

python -m benchmarks.growth [--minutes 30]
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.tables import RESULTS, markdown, store
from benchmarks.timed_fit import timed_fit
from hiar.datasets.common import signal
from hiar.io.signal import Label
from hiar.recordings.recording import Recording
from hiar.studies.write import write_dataset

_RECORDINGS, _LABEL_S, _CLASSES, _RATE_HZ = 4, 5.0, 4, 50
# The steps and the hop are fixed, so that what grows is the work that depends on the data.
_JOB = {"model": {"steps": 20}, "data": {"hop_s": 0.5}, "predict": True}
_FIGURES = {"fit_s": "Reading and training", "predict_s": "Prediction", "extra_mb": "Memory"}
# The factors on the recordings, a recording's labels and its duration.
_CASES = {
    "The base": (1, 1, 1),
    "Ten times the recordings": (10, 1, 1),
    "Ten times the labels": (1, 10, 1),
    "Ten times the duration": (1, 1, 10),
}


def simulated(count: int, labels: int, duration_s: float) -> Iterator[Recording]:
    """Noise whose size tells the class."""
    rng, time_s = np.random.default_rng(0), np.arange(round(duration_s * _RATE_HZ)) / _RATE_HZ
    label_s = duration_s / labels
    spans = tuple(
        Label("atomic", f"class {i % _CLASSES}", i * label_s, (i + 1) * label_s) for i in range(labels)
    )
    for number in range(count):
        values = rng.normal(size=(len(time_s), 3)) * (1 + time_s[:, None] // label_s % _CLASSES) + (0, 0, 9.8)
        yield Recording(f"r{number}", {"wrist_acc": signal("wrist_acc", time_s, values)}, f"s{number}", spans)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.growth", description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=30, help="of a recording of the base (default: 30)")
    parser.add_argument("--results", type=Path, default=RESULTS, help="another folder for the table")
    args = parser.parse_args()
    duration_s, rows, base = 60 * args.minutes, [], {}
    for case, (recordings, labels, duration) in _CASES.items():
        sizes = _RECORDINGS * recordings, round(duration_s / _LABEL_S) * labels, duration_s * duration
        with tempfile.TemporaryDirectory() as scratch:
            root = write_dataset(Path(scratch) / "data", simulated(*sizes))
            found = timed_fit(root, Path(scratch) / "run", **_JOB)
        base = base or found
        row = {"Case": case, "Hours": sizes[0] * sizes[2] / 3600, "Labels": sizes[0] * sizes[1]}
        for key, title in _FIGURES.items():
            amount = f"{found[key]:.0f} MB" if key == "extra_mb" else f"{found[key]:.2f} s"
            row[title] = f"{amount} (×{found[key] / base[key]:.1f})"
        rows.append(row)
    store("growth", rows, folder=args.results)
    print(markdown(rows))


if __name__ == "__main__":
    main()
