"""The time of an export made with `--like`, over that of `hiar predict` on the same samples, on one core."""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import hiar
from benchmarks.tables import RESULTS, markdown, store
from hiar.exporting.agreement import stepped
from hiar.exporting.device import Device, recording_like
from hiar.exporting.export import write
from hiar.exporting.like_writers import open_like
from hiar.inference.runtimes import STATE_SIZE
from hiar.inference.segments import Rules
from hiar.model import Model
from hiar.recordings.recording import Recording

_PUSH_S = 1.0
_REPEATS = 3


def least_time_s(work: Callable[[], object]) -> float:
    times_s = []
    for _ in range(_REPEATS):
        began = time.process_time()
        work()
        times_s.append(time.process_time() - began)
    return min(times_s)


def streamed(model: Model, recording: Recording) -> None:
    stream = hiar.Stream(model)
    for number in range(int(recording.duration_s / _PUSH_S) + 1):
        for name, signal in recording.signals.items():
            part = slice(*signal.time_s.searchsorted([number * _PUSH_S, (number + 1) * _PUSH_S]))
            stream.push(name, signal.time_s[part], signal.values[part])
    stream.close()


def measure(checkpoint: Path, source: Path, formats: list[str], folder: Path) -> Iterator[dict[str, object]]:
    """A live model is exported as a step, and any other for whole recordings."""
    model = hiar.load(checkpoint)
    spec, recording = model.spec, recording_like(source, model.spec)
    rows, step = Device.of(recording, spec).rows(recording), spec.ahead_s is not None
    predict_s = least_time_s(partial(model.predict, recording))
    stream_s = least_time_s(partial(streamed, model, recording)) if step else None
    for format in formats:
        about = write(model, path := folder / format, format, step, recording, Rules()).about
        run = open_like(path, format)
        own_s = least_time_s(
            partial(stepped, run, about[STATE_SIZE], rows, _PUSH_S) if step else partial(run, rows)
        )
        yield {
            "Recording": source.name,
            "Sensors": len(spec.sensors),
            "Minutes": round(recording.duration_s / 60),
            "Export": f"`{format}`" + " step" * step,
            "Time, over `predict`'s": f"{own_s / predict_s:.2f}",
            "Over `Stream`'s": f"{own_s / stream_s:.2f}" if stream_s else "",
            "Times real time": round(recording.duration_s / own_s),
        }


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.like_speed", description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("recording", type=Path)
    parser.add_argument("--formats", default="torchscript,onnx")
    parser.add_argument("--results", type=Path, default=RESULTS, help="the folder of the table")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        rows = list(measure(args.checkpoint, args.recording, args.formats.split(","), Path(folder)))
    store("like_speed", rows, key=("Export", "Recording"), folder=args.results, sort=True)
    print(markdown(rows))


if __name__ == "__main__":
    main()
