"""Time and memory to read a long accelerometer file, against `pandas.read_csv`.

    python -m benchmarks.reading [--hours 24] [--repeats 3] [--clocks seconds,dates] [--no-pandas]

The file is simulated: three axes at 100 Hz. Each reading runs in a process of its own, after its imports.
pandas only parses, and leaves dates as text; hiar also checks the clock and converts to SI.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from benchmarks.tables import RESULTS, markdown, store

RATE_HZ = 100
READERS = {
    "hiar": "len(hiar.studies.folder.read(path).signals['wrist_acc'].time_s)",
    "pandas": "len(pandas.read_csv(path))",
}
CHILD = """
import json, resource, sys, time
import pandas, hiar.studies.folder
path, wall, cpu = sys.argv[1], time.perf_counter(), time.process_time()
rows = {}
wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(json.dumps([wall, cpu, peak, rows]))
"""


def write(path: Path, rows: int, clock: str) -> None:
    rng = np.random.default_rng(0)
    with path.open("wb") as file:
        file.write(b"time,x,y,z\n")
        for first in range(0, rows, 1 << 18):
            index = np.arange(first, min(first + (1 << 18), rows))
            dates = np.datetime64("2024-01-08", "ms") + index * (1000 // RATE_HZ)
            values = np.round(rng.normal([[0], [0], [1]], 0.2, (3, len(index))), 4)
            table = pa.table([dates if clock == "dates" else index / RATE_HZ, *values], names=list("txyz"))
            pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(include_header=False))


def measure(reader: str, path: Path) -> list[float]:
    command = [sys.executable, "-c", CHILD.format(READERS[reader]), str(path)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--clocks", default="seconds,dates")
    parser.add_argument("--no-pandas", action="store_true", help="for a week, which takes it several GB")
    parser.add_argument("--folder", type=Path, help="where to store the table, for a trial run")
    args = parser.parse_args()
    rows = round(args.hours * 3600 * RATE_HZ)
    readers = ["hiar"] if args.no_pandas else list(READERS)
    table: list[dict[str, object]] = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "wrist_acc.csv")
        for clock in args.clocks.split(","):
            write(path, rows, clock)
            runs = [{reader: measure(reader, path) for reader in readers} for _ in range(args.repeats)]
            best = {reader: min(run[reader] for run in runs) for reader in readers}
            for reader, (wall, cpu, peak, count) in best.items():
                if count != rows:
                    raise SystemExit(f"{reader} read {count} rows of {rows}.")
                table.append(
                    {
                        "Hours": args.hours,
                        "Clock": clock,
                        "Reader": reader,
                        "Time (s)": round(wall, 2),
                        "Processor time (s)": round(cpu, 2),
                        "Peak memory (MB)": round(peak / 1e6),
                        "Time against pandas": round(wall / best["pandas"][0], 2)
                        if "pandas" in best
                        else "-",
                    }
                )
    print(markdown(table))
    store("reading", table, ("Hours", "Clock", "Reader"), args.folder or RESULTS)


if __name__ == "__main__":
    main()
