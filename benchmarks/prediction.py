"""The time to predict: the network, the strong baselines and the blend, against release 2's network.

python -m benchmarks.prediction --prepared DIR --release CHECKOUT [--protocols openpack,tug]
"""

import os

# Before NumPy loads: every model gets one thread.
os.environ.update(dict.fromkeys((f"{x}_NUM_THREADS" for x in ("OMP", "MKL", "OPENBLAS")), "1"))

import argparse
import json
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import geometric_mean, median

from benchmarks import timed_scoring
from benchmarks.protocols import PROTOCOLS
from benchmarks.tables import RESULTS, load, markdown, store
from hiar.errors import HiarWarning

_TABLE, _MEAN = "prediction", "Geometric mean"
# These settings shorten training, and leave the sizes of the models, and so their speed, as they are.
_BRIEF = {
    "hierarchical": {"steps": 20},
    "mstcn": {"steps": 3},
    "minirocket": {"max_examples": 200},
    "boosted_trees": {"max_examples": 300},
}
_COLUMNS = {name: f"`{name}`, over that" for name in (*_BRIEF, "best")}


@contextmanager
def release_timer(checkout: Path, root: str, settings: dict[str, object]) -> Iterator[Callable[[], float]]:
    """What times another checkout's network once, in a process that waits between the rounds."""
    job = json.dumps([root, settings, "hierarchical", _BRIEF["hierarchical"]])
    command = [sys.executable, "-P", timed_scoring.__file__, job]  # -P keeps this folder off the path
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "PYTHONPATH": str(checkout.resolve()), "HIAR_CACHE": cache}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, env=environment, text=True, **pipes) as process:

            def seconds() -> float:
                print(file=process.stdin, flush=True)
                return float(process.stdout.readline())

            yield seconds


def measure(name: str, args: argparse.Namespace) -> dict[str, object]:
    """The models take turns, so that a busy moment slows them alike. A first round warms them up."""
    protocol = PROTOCOLS[name]
    root = str(protocol.prepared(args.prepared))
    settings = protocol.data_settings(args.prepared, protocol.development_fold)
    with release_timer(args.release, root, settings) as time_release:
        members = {member: {"model": brief} for member, brief in _BRIEF.items()}
        blend, tracks = timed_scoring.trained(root, settings, "best", {"members": members, "workers": 1})
        runners = {**blend.members, "best": blend}
        rounds = [
            (time_release(), {x: timed_scoring.seconds_per_hour(runners[x], tracks) for x in _COLUMNS})
            for _ in range(args.rounds + 1)
        ][1:]
    return {
        "Protocol": name,
        "Release 2's network, s for an hour": round(median(release_s for release_s, _ in rounds), 2),
        **{
            title: round(median(own_s[model] / release_s for release_s, own_s in rounds), 2)
            for model, title in _COLUMNS.items()
        },
    }


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.prediction", description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--prepared", type=Path, required=True, help="the folder for the prepared data sets")
    add("--release", type=Path, required=True, help="a checkout of release 2")
    add("--protocols", default="openpack,tug,utd_mhad", help="with commas between (default: %(default)s)")
    add("--rounds", type=int, default=5, help="timed runs of each model (default: %(default)s)")
    add("--results", type=Path, default=RESULTS, help="another folder for the table")
    args = parser.parse_args()
    if unknown := set(args.protocols.split(",")) - set(PROTOCOLS):
        parser.error(f"{unknown.pop()!r} is not one of: {', '.join(PROTOCOLS)}.")
    if not (args.release / "hiar").is_dir():
        parser.error(f"{args.release} is no checkout of hiar.")
    warnings.simplefilter("ignore", HiarWarning)
    rows = [measure(name, args) for name in args.protocols.split(",")]
    means = {title: round(geometric_mean(row[title] for row in rows), 2) for title in _COLUMNS.values()}
    store(_TABLE, [*rows, {"Protocol": _MEAN, **means}], folder=args.results)
    print(markdown(load(_TABLE, args.results)))


if __name__ == "__main__":
    main()
