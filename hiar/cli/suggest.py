"""`hiar suggest`."""

import argparse
import csv
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from hiar.cli.study_options import add_study_arguments, names
from hiar.errors import HiarError

if TYPE_CHECKING:
    import pandas as pd

_FORMATS = ("csv", "elan", "audacity", "labelstudio")


def main(argv: list[str]) -> None:
    args = _parse(argv)

    from hiar.data.corpus import Corpus
    from hiar.labelling.study import classes_by_level
    from hiar.labelling.suggestions import check_settings, suggest_in, write_for_tool

    check_settings(args.pieces, args.seconds, args.level, args.plot)
    if args.table:
        _check_replaceable(args.table)
    corpus = Corpus(args.data)
    if args.format == "labelstudio" and not args.classes and not classes_by_level(corpus):
        raise HiarError(
            "Label Studio offers only the classes that it is told. Give them, as in --classes walk,sit."
        )
    table = suggest_in(corpus, args.pieces, args.seconds, args.level, args.sensors, args.plot, args.seed)
    if args.format != "csv":
        write_for_tool(table, corpus, args.out, args.format, args.classes or ())
    if args.table or args.format == "csv":
        _write_csv(table, args.table)
    minutes = (table["end_s"] - table["start_s"]).sum() / 60
    places = " and ".join(map(str, dict.fromkeys(filter(None, (args.out, args.table)))))
    lines = [f"Wrote {len(table)} pieces, {minutes:.1f} min in all, to {places}."] if places else []
    lines += [*table.attrs["notes"], *([f"Drew {args.plot}."] if args.plot else [])]
    for line in lines:
        print(line, file=sys.stdout if places else sys.stderr)


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "hiar suggest",
        description="Name the pieces of a study that are most worth labelling next. It needs no labels.",
    )
    add = parser.add_argument
    add("--pieces", metavar="N", type=int, default=30, help="how many; about 3 for each class (default: 30)")
    add("--seconds", metavar="S", type=float, default=4.0, help="how long each piece is (default: 4)")
    add("--out", metavar="FILE", type=Path, help="where to write them (default: standard output)")
    add("--format", choices=_FORMATS, default="csv", help="write for a labelling tool, into the folder --out")
    add(
        "--table",
        metavar="FILE",
        type=Path,
        help="with --format, also write the CSV of reasons and clock times",
    )
    add("--classes", metavar="A,B", type=names, help="classes for Label Studio to offer, beside the study's")
    add(
        "--level",
        choices=("atomic", "composite"),
        help="the level being labelled (default: composite if there are such labels, and else atomic)",
    )
    add("--plot", metavar="FILE", type=Path, help="draw the kinds of movement: .png, .svg or .pdf")
    add_study_arguments(parser)
    args = parser.parse_args(argv)
    if args.format != "csv" and not args.out:
        parser.error(f"--format {args.format} needs --out, a folder")
    if args.format == "csv" and args.table:
        parser.error("--table goes with --format; without that, --out names the CSV")
    args.table = args.table or (args.out if args.format == "csv" else None)
    return args


def _check_replaceable(path: Path) -> None:
    """Only an earlier table of suggestions, in which nobody has labelled anything, may be written over."""
    from hiar.io.tables.writing import unescape
    from hiar.labelling.suggestions import GUESS_NOTICE

    if path.is_dir():
        raise HiarError(f"{path}: is a folder. Name a file for the CSV.")
    if not path.is_file() or not path.stat().st_size:
        return
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        rows = csv.DictReader(file, restval="")
        try:
            is_untouched = {"label", "reason"} <= {*(rows.fieldnames or ())} and all(
                not row["label"] or row["reason"].startswith(GUESS_NOTICE.format(unescape(row["label"])))
                for row in rows
            )
        except csv.Error:
            is_untouched = False
    if not is_untouched:
        raise HiarError(f"{path}: exists, and may hold labels or data. Delete it, or name another file.")


def _write_csv(table: "pd.DataFrame", path: Path | None) -> None:
    from hiar.io.tables.writing import escape, write_csv
    from hiar.timelines.clock import iso_text
    from hiar.timelines.timeline import CLOCK_COLUMNS

    table = table.assign(**{name: iso_text(table[name]) for name in CLOCK_COLUMNS if name in table})
    if path:
        write_csv(table, path)
    else:
        table.map(lambda x: escape(x) if isinstance(x, str) else x).to_csv(sys.stdout, index=False)
