"""How far each export is from its checkpoint on whole recordings, with its size and its speed on one core."""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

import hiar
from benchmarks.tables import markdown, store
from hiar.inference.scores import score_recording
from hiar.model import Model
from hiar.recordings.recording import Recording
from hiar.timelines.timeline import matched


def scored(model: Model, recordings: list[Recording]) -> tuple[np.ndarray, float]:
    """Every probability, and the CPU seconds that they took."""
    began = time.process_time()
    chunks = [chunk for recording in recordings for chunk in score_recording(model.runner, recording)]
    return np.concatenate([x.ravel() for c in chunks for x in c.scores.values()]), time.process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("data", type=Path, help="a data set folder or a recording")
    args = parser.parse_args()
    model = hiar.load(args.checkpoint)
    recordings = list(matched(args.data, model.spec))
    scored(model, recordings[:1])  # the first run pays for imports
    wanted, seconds = scored(model, recordings)
    print(f"{sum(r.duration_s for r in recordings) / 60:.0f} minutes take the checkpoint {seconds:.1f} s\n")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name in ("torchscript", "pt2", "onnx"):
            hiar.export(model, path := Path(folder, name), name)
            exported = hiar.load(path)
            scored(exported, recordings[:1])
            found, taken = scored(exported, recordings)
            difference, megabytes = np.abs(found - wanted).max(), path.stat().st_size / 1e6
            rows.append(
                {
                    "Format": f"`{name}`",
                    "Largest difference": f"{difference:.0e}",
                    "Size": f"{megabytes:.1f} MB",
                    "Time, over the checkpoint's": f"{taken / seconds:.2f}",
                }
            )
    store("exports", rows)
    print(markdown(rows))


if __name__ == "__main__":
    main()
