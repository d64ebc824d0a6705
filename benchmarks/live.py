"""The live model on one core: how many times faster than real time it streams, and its step export's size."""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import tempfile
import time
from pathlib import Path

import hiar
from benchmarks.imus import FOUR_IMUS, trained
from benchmarks.tables import RESULTS, markdown, store
from hiar.recordings.recording import Recording
from hiar.streaming.replay import warm_up

_PUSH_S, _DELAY_S = 0.5, 1.0
_STEP_FILES = {"TorchScript step": "step.pt", "ONNX step": "step.onnx"}


def speed(path: Path, recording: Recording, seconds: float) -> int:
    """Times real time, from the first push to the last row. The recording is repeated to fill the time."""
    model = hiar.load(path)
    warm_up(hiar.Stream(model, _DELAY_S), model.spec)
    pushes, count = [], round(seconds / _PUSH_S)
    for number in range(count):
        for name, signal in recording.signals.items():
            size = round(_PUSH_S * signal.rate_hz)
            first = number % (len(signal.time_s) // size) * size
            pushes.append(
                (name, signal.time_s[:size] + number * _PUSH_S, signal.values[first : first + size])
            )
    began = time.process_time()
    stream = hiar.Stream(model, _DELAY_S)
    rows = [row for push in pushes for row in stream.push(*push)] + stream.close()
    taken_s = time.process_time() - began
    assert max(row["end_s"] for row in rows) > count * _PUSH_S - _DELAY_S
    return round(count * _PUSH_S / taken_s)


def measure(folder: Path, imus: int, rate_hz: int, config: str, seconds: float) -> list[dict[str, object]]:
    checkpoint, recording = trained(folder, FOUR_IMUS[: 2 * imus], rate_hz, config)
    files = {"Checkpoint": checkpoint}
    if config == "live":
        for name, file in _STEP_FILES.items():
            hiar.export(checkpoint, folder / file, step=True)
            files[name] = folder / file
    return [
        {
            "Model": f"`{config}`",
            "IMUs": imus,
            "Rate (Hz)": rate_hz,
            "File": name,
            "Times real time": speed(path, recording, seconds),
            "Size (kB)": round(path.stat().st_size / 1000) if name in _STEP_FILES else "",
        }
        for name, path in files.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.live", description=__doc__)
    add = parser.add_argument
    add("--seconds", type=float, default=900, help="of samples for each live row; the default gets a tenth")
    add("--rate", type=int, default=100, help="of each sensor, in Hz")
    add("--results", type=Path, default=RESULTS, help="the folder of the table")
    args = parser.parse_args()
    rows = []
    for imus, config, share in ((4, "live", 1), (1, "live", 1), (4, "hierarchical", 0.1)):
        with tempfile.TemporaryDirectory() as folder:
            rows += measure(Path(folder), imus, args.rate, config, args.seconds * share)
    store("live", rows, folder=args.results)
    print(markdown(rows))


if __name__ == "__main__":
    main()
