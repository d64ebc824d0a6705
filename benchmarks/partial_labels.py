"""What the labelling benchmarks share: their protocols, and the truth as the person who labels."""

import argparse
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from benchmarks.protocols import PROTOCOLS
from benchmarks.tables import RESULTS
from hiar.errors import HiarWarning
from hiar.io.signal import Label

NAMES = ("swimming", "hapt", "wisdm", "eating-atomic", "openpack")
PIECE_S = 4.0


def labels_within(truth: Sequence[Label], spans: Iterable[tuple[float, float]]) -> tuple[Label, ...]:
    """What a person would mark in some spans of a recording: the true labels, cut off at the spans' ends."""
    return tuple(
        replace(x, start_s=max(x.start_s, start_s), end_s=min(x.end_s, end_s))
        for start_s, end_s in sorted(spans)
        for x in truth
        if x.start_s < end_s and x.end_s > start_s
    )


def arguments(module: str, description: str) -> argparse.Namespace:
    """The command line. `folds` has each protocol's name and the fold to run."""
    parser = argparse.ArgumentParser(
        f"python -m benchmarks.{module}", description=description.splitlines()[0]
    )
    parser.add_argument("--prepared", type=Path, required=True, help="the folder for the prepared data sets")
    parser.add_argument("--protocols", default=",".join(NAMES), help="default: %(default)s")
    parser.add_argument("--develop", action="store_true", help="run the development fold, and not the next")
    parser.add_argument("--results", type=Path, default=RESULTS, help="another folder for the results")
    args = parser.parse_args()
    warnings.simplefilter("ignore", HiarWarning)
    protocols = {name: PROTOCOLS[name] for name in args.protocols.split(",")}
    args.folds = {name: (x.development_fold + (not args.develop)) % x.folds for name, x in protocols.items()}
    return args
