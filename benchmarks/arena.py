"""hiar under the protocol of WHAR Arena (arXiv:2606.13194), beside that paper's best published scores.

HIAR_DATA=... python -m benchmarks.arena [--data utd_mhad] [--configs hierarchical,best]
"""

import argparse
import os
import sys
import warnings
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from sklearn.metrics import f1_score

import hiar
from benchmarks.tables import markdown, store
from hiar.datasets import usc_had, utd_mhad

_WINDOW_S = 3.0
_FOLDS = 10
_SENSORS = {"imu_acc": 3, "imu_gyro": 3}
# Each data set's converter, and the best of the 17 models in the published table, with its macro-F1.
_DATA_SETS = {
    "usc_had": (usc_had.convert, "MLP-Mixer", 0.788),
    "utd_mhad": (utd_mhad.convert, "CNN-HAR", 0.682),
}


def windows_of(name: str) -> tuple[NDArray, NDArray, NDArray, float]:
    """`(window, channel, time)` that overlap by half; their labels; their subjects; and the sampling rate."""
    windows, labels, subjects = [], [], []
    for recording in _DATA_SETS[name][0](Path(os.environ["HIAR_DATA"]) / name):
        accelerometer, gyroscope = recording.signals.values()
        values, length = (
            np.hstack([accelerometer.values, gyroscope.values]),
            round(_WINDOW_S * accelerometer.rate_hz),
        )
        if len(values) > length:
            cut = sliding_window_view(values[:-1], length, 0)[:: length // 2]
            windows += list(cut)
            labels += [recording.labels[0].name] * len(cut)
            subjects += [recording.subject] * len(cut)
    return np.array(windows), np.array(labels), np.array(subjects), accelerometer.rate_hz


def measure(name: str, config: str) -> dict[str, object]:
    windows, labels, subjects, rate_hz = windows_of(name)
    folds, scores = np.unique(subjects, return_inverse=True)[1] % _FOLDS, []
    for fold in np.unique(folds):
        tested = folds == fold
        classifier = hiar.ClipClassifier(rate_hz, _SENSORS, config=config)
        classifier.fit(windows[~tested], labels[~tested], subjects[~tested])
        scores.append(f1_score(labels[tested], classifier.predict(windows[tested]), average="macro"))
        print(f"{name}, {config}, fold {fold}: {scores[-1]:.3f}", flush=True)
    _, best_model, best_score = _DATA_SETS[name]
    return {
        "Data set": name,
        "Config": config,
        "Windows": len(windows),
        "Folds": len(scores),
        "Macro-F1": f"{np.mean(scores):.3f}",
        "Spread over folds": f"{np.std(scores, ddof=1):.3f}",
        "Best published": f"{best_score} ({best_model})",
    }


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.arena", description=__doc__.splitlines()[0])
    parser.add_argument("--data", choices=list(_DATA_SETS), help="default: both")
    parser.add_argument(
        "--configs", default="hierarchical", help="with commas between (default: %(default)s)"
    )
    args = parser.parse_args()
    if "HIAR_DATA" not in os.environ:
        sys.exit("Set HIAR_DATA to the folder that holds the unpacked `usc_had` and `utd_mhad`.")
    warnings.simplefilter("ignore", hiar.HiarWarning)
    for name in [args.data] if args.data else _DATA_SETS:
        for config in args.configs.split(","):
            row = measure(name, config)
            store("arena", [row], ["Data set", "Config"], sort=True)
            print(markdown([row]))


if __name__ == "__main__":
    main()
