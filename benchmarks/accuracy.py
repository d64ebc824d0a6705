"""Accuracy of hiar's models on public data. docs/benchmark.md has the method.

HIAR_DATA=... python -m benchmarks.accuracy --prepared DIR [--protocols openpack] [--models hiar,best]
"""

import os

# Before NumPy loads: every model gets one thread.
os.environ.update(dict.fromkeys((f"{x}_NUM_THREADS" for x in ("OMP", "MKL", "OPENBLAS")), "1"))

import argparse
import multiprocessing
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from benchmarks import tables
from benchmarks.models import ADAPTED, BASELINES, BEST, DEFAULT, PAPERS, VARIANTS, Entrant, entrants
from benchmarks.page import write_page, write_readme_table
from benchmarks.protocols import PROTOCOLS, Counts, metrics
from hiar.errors import HiarError, HiarWarning

TABLE = "accuracy"
_KEY = ("model", "protocol", "seed", "fold")


@dataclass(frozen=True)
class Cell:
    """One training: a model on a fold, scored by each protocol that has this data."""

    model: str
    entrant: Entrant
    protocols: tuple[str, ...]
    fold: int
    seed: int


def run_cell(cell: Cell, args: argparse.Namespace) -> tuple[bool, str]:
    """Store the cell's counts. Give whether that went well, and a line of news."""
    warnings.simplefilter("ignore", HiarWarning)
    started, title = time.process_time(), f"{cell.model}, fold {cell.fold}, seed {cell.seed}"
    try:
        results = _counts(cell, args)
    except Exception:
        return False, f"{title}: {', '.join(cell.protocols)} FAILED\n{traceback.format_exc()}"
    news = []
    for name, subjects in zip(cell.protocols, results, strict=True):
        identity = dict(zip(_KEY, (cell.model, name, cell.seed, cell.fold), strict=True))
        rows = [{**identity, **row} for row in _rows(subjects, PROTOCOLS[name].classes(args.prepared))]
        tables.store(TABLE, rows, _KEY, args.results, sort=True)
        scores = metrics(*subjects.values())
        news.append(f"{name} macro-F1 {scores['macro_f1']:.3f}, accuracy {scores['accuracy']:.3f}")
    return True, f"{title}: {'; '.join(news)} ({time.process_time() - started:.0f} s)"


def _counts(cell: Cell, args: argparse.Namespace) -> list[dict[str, Counts]]:
    from benchmarks.hiar_cell import kept_checkpoint, run_adapted, run_hiar

    protocols = [PROTOCOLS[name] for name in cell.protocols]
    kept = args.keep and partial(
        kept_checkpoint, args.keep, protocol=protocols[0], fold=cell.fold, seed=cell.seed
    )
    if cell.entrant.adapts:
        return run_adapted(protocols, args.prepared, cell.fold, kept(cell.entrant.adapts))
    return run_hiar(cell.model, cell.entrant, protocols, args.prepared, cell.fold, cell.seed, kept)


def _rows(subjects: dict[str, Counts], classes: list[str]) -> Iterator[dict[str, str]]:
    """A row for each subject, whose counts are in the order of the protocol's sorted classes."""
    for subject, counts in sorted(subjects.items()):
        columns = zip(*(counts.get(name, (0, 0, 0)) for name in classes), strict=True)
        texts = (" ".join(map(str, column)) for column in columns)
        yield {"subject": subject, **dict(zip(("true", "predicted", "correct"), texts, strict=True))}


def _cells(args: argparse.Namespace) -> list[Cell]:
    """What is left to run. The first seed of everything comes first, so an interrupted run has a table."""
    known = entrants(args.variants)
    for chosen, choices in ((args.protocols, PROTOCOLS), (args.models, known)):
        if unknown := set(chosen) - set(choices):
            raise HiarError(f"{unknown.pop()!r} is not one of: {', '.join(choices)}.")
    if not args.keep and (adapted := [name for name in args.models if known[name].adapts]):
        raise HiarError(f"{adapted[0]} starts from kept checkpoints. Give their folder with `--keep`.")
    stored = [] if args.fresh else tables.load(TABLE, args.results)
    done = {tuple(row[column] for column in _KEY) for row in stored}
    grouped: dict[tuple[str, str, int, int], list[str]] = {}
    for seed in args.seeds:
        for name in args.protocols:
            protocol = PROTOCOLS[name]
            folds = [protocol.development_fold] if args.development else args.folds or range(protocol.folds)
            for model in (model for model in args.models if name in known[model].protocols):
                for fold in folds:
                    if fold < protocol.folds and (model, name, str(seed), str(fold)) not in done:
                        grouped.setdefault((protocol.folder, model, fold, seed), []).append(name)
    return [Cell(model, known[model], tuple(x), fold, seed) for (_, model, fold, seed), x in grouped.items()]


def _arguments(argv: list[str] | None) -> argparse.Namespace:
    def names(text: str) -> list[str]:
        return text.split(",")

    def numbers(text: str) -> list[int]:
        return [int(x) for x in text.split(",")]

    parser = argparse.ArgumentParser("python -m benchmarks.accuracy", description=__doc__.splitlines()[0])
    add, main_models = parser.add_argument, [DEFAULT, *BASELINES, BEST]
    others = [*ADAPTED.values(), *PAPERS]
    add("--protocols", type=names, default=list(PROTOCOLS), help=f"of {','.join(PROTOCOLS)} (default: all)")
    add(
        "--models",
        type=names,
        default=main_models,
        help=f"{','.join(main_models)} by default; also {', '.join(others)} and hiar-VARIANT",
    )
    add("--seeds", type=numbers, default=[0], help="default: 0")
    add("--folds", type=numbers, help="counted from 0 (default: all)")
    add("--development", action="store_true", help="only each protocol's development fold")
    add("--workers", type=int, default=1, help="processes of one thread each (default: 1)")
    add("--fresh", action="store_true", help="run the chosen cells again, though they are stored")
    add("--keep", type=Path, help="keep the models here, so that blends and adapting start from them")
    add("--variants", type=Path, default=VARIANTS, help="the file that defines the variants")
    add(
        "--results",
        type=Path,
        default=tables.RESULTS,
        help="another folder for the table; no page is written",
    )
    add("--prepared", type=Path, help="keep the prepared data sets here (default: a temporary folder)")
    return parser.parse_args(argv)


def _run(cells: list[Cell], args: argparse.Namespace) -> int:
    """Give the number of cells that failed."""
    for cell in cells:
        PROTOCOLS[cell.protocols[0]].prepared(args.prepared)
    failed, run = 0, partial(run_cell, args=args)
    pool = ProcessPoolExecutor(args.workers, multiprocessing.get_context("spawn"))
    try:
        for number, (well, news) in enumerate((pool.map if args.workers > 1 else map)(run, cells), 1):
            failed += not well
            print(f"[{number}/{len(cells)}] {news}", flush=True)
    finally:
        pool.shutdown(cancel_futures=True)
    return failed


def main(argv: list[str] | None = None) -> None:
    args = _arguments(argv)
    try:
        cells = _cells(args)
        with tempfile.TemporaryDirectory() as scratch:
            args.prepared = args.prepared or Path(scratch)
            failed = _run(cells, args)
    except HiarError as error:
        sys.exit(f"error: {error}")
    if args.results == tables.RESULTS:
        write_page()
        write_readme_table()
    if failed:
        sys.exit(f"{failed} of {len(cells)} cells failed.")


if __name__ == "__main__":
    main()
