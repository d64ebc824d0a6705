"""How many times faster than real time a stream of four simulated IMUs runs on one core, and its memory."""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import itertools
import json
import tempfile
import time
from pathlib import Path

import psutil

import hiar
from benchmarks.imus import FOUR_IMUS, trained
from benchmarks.tables import RESULTS, store
from hiar.model import Model
from hiar.recordings.recording import Recording
from hiar.streaming.gateway import Gateway


def lines_speed(model: Model, recording: Recording, delay_s: float | None, seconds: int) -> float:
    """With one sample in each JSON line, as `hiar stream` reads them."""
    signals = recording.signals
    times = signals[FOUR_IMUS[0]].time_s
    values = {name: s.values.astype(float).round(3).tolist() for name, s in signals.items()}
    lines = [
        json.dumps({"sensor": name, "time_s": i * times[1], "values": values[name][i % len(times)]}).encode()
        for i in range(round(seconds / times[1]))
        for name in FOUR_IMUS
    ]
    blocks = [b"\n".join(lines[i : i + 500]) for i in range(0, len(lines), 500)]
    gateway = Gateway(lambda _: hiar.Stream(model, delay_s), [].extend, print)
    began = time.process_time()
    for block in blocks:
        gateway.feed(block)
    gateway.close()
    assert gateway.accepted == len(lines)
    return seconds / (time.process_time() - began)


def long_run(model: Model, recording: Recording, hours: float, rate_hz: int) -> list[tuple[float, float]]:
    """Speed, and resident megabytes, in each tenth of a run that pushes a second of each sensor at a time."""
    stream, out, seconds = hiar.Stream(model), [], itertools.count()
    stamps, tenth = recording.signals[FOUR_IMUS[0]].time_s[:rate_hz], round(hours * 360)
    for _ in range(10):
        began = time.process_time()
        for second in itertools.islice(seconds, tenth):
            first = second % int(recording.duration_s) * rate_hz
            for name, signal in recording.signals.items():
                stream.push(name, stamps + second, signal.values[first : first + rate_hz])
        out.append((tenth / (time.process_time() - began), psutil.Process().memory_info().rss / 1e6))
    return out


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=3, help="the length of the long run")
    parser.add_argument("--rate", type=int, default=50, help="of each sensor, in Hz")
    parser.add_argument("--results", type=Path, default=RESULTS, help="the folder of the table")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        checkpoint, recording = trained(Path(folder), FOUR_IMUS, args.rate)
        model = hiar.load(checkpoint)
    stream = hiar.Stream(model)
    rows = []
    for delay_s, seconds in ((stream.delay_s, 900), (stream.exact_delay_s, 60), (10, 120)):
        speed = lines_speed(model, recording, delay_s, seconds)
        rows.append(
            {"Input": "A JSON line for each sample", "Delay (s)": delay_s, "Times real time": round(speed)}
        )
    tenths = long_run(model, recording, args.hours, args.rate)
    for which, (speed, megabytes) in (("second", tenths[1]), ("last", tenths[-1])):
        rows.append(
            {
                "Input": f"`Stream.push`, the {which} tenth of {args.hours:g} h",
                "Delay (s)": stream.delay_s,
                "Times real time": round(speed),
                "Memory (MB)": round(megabytes),
            }
        )
    print(store("streaming", rows, folder=args.results).read_text(encoding="utf-8"))


if __name__ == "__main__":
    main()
