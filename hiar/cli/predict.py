"""`hiar predict`."""

import argparse
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from hiar.cli import reader_options, timeline_options
from hiar.cli.device_option import DEVICE_HELP, take_device
from hiar.errors import HiarError

if TYPE_CHECKING:
    import pandas as pd

    from hiar.data.spec import Spec
    from hiar.model import Model
    from hiar.recordings.recording import Recording
    from hiar.timelines.timeline import Timeline

_FORMATS = ("csv", "elan", "audacity", "labelstudio")
_STANDARD_OUTPUT = Path("-")


def main(argv: list[str]) -> None:
    args = _parse(argv)

    from rich.console import Console

    from hiar.model import load
    from hiar.timelines.timeline import to_frame

    _check_outputs(args)
    model = load(args.model, device=take_device(args))
    with Console(stderr=True).status("Predicting"):
        timelines = _predict(args, model)
    if args.format == "csv" and (args.out or not args.summary):
        _write_table(to_frame(timelines, clock=args.clock), args.out or _STANDARD_OUTPUT)
    if args.out:
        segments = _counted(sum(len(x.segments) for x in timelines), "segment")
        _say(args, f"Wrote {segments} of {_counted(len(timelines), 'recording')} to {args.out}.")
    if args.summary:
        _write_summary(args, timelines, model.spec)
    if args.plot:
        from hiar.timelines.plot import plot
        from hiar.timelines.summary_plot import plot_days

        (plot_days if args.summary else plot)(timelines, model.spec, args.plot)
        _say(args, f"Drew {args.plot}.")


def _predict(args: argparse.Namespace, model: "Model") -> list["Timeline"]:
    """Each recording's timeline. A labelling tool's file is written while the samples are at hand."""
    from hiar.inference.segments import Rules
    from hiar.studies.folder import as_dataset
    from hiar.timelines.label_files import label_paths, write_timeline

    rules = Rules(**timeline_options.options(args))
    draws_labels = bool(args.plot and not args.summary)
    source = as_dataset(args.path, "if sound" if draws_labels else False, **reader_options.options(args))
    paths = label_paths(source.names, args.out, args.format) if args.format != "csv" else {}

    def write(timeline: "Timeline", recording: "Recording") -> None:
        write_timeline(timeline, recording, model.spec, paths[recording.name], args.format)

    def say(subject: str, note: str) -> None:
        print(f"{subject}: {note}.", file=sys.stderr)

    return model.timelines(
        source, rules, args.not_worn_after, say if args.adapt else None, write if paths else None
    )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "hiar predict",
        description="Write the timeline of what a model recognises, or a summary of each day.",
        epilog=DEVICE_HELP,
    )
    add = parser.add_argument
    add("model", metavar="MODEL", type=Path, help="a checkpoint or an export")
    add("path", metavar="PATH", type=Path, help="a file, a recording folder or a data set folder")
    add("--out", metavar="FILE", type=Path, help="where to write the timeline (default: standard output)")
    add(
        "--format",
        choices=_FORMATS,
        help="write the timeline for a labelling tool; for several recordings, --out names a folder "
        "(default: csv, or elan for a name that ends in .eaf)",
    )
    add(
        "--adapt",
        action="store_true",
        help="first adapt the model to each subject, from all their recordings and none of their labels",
    )
    add(
        "--clock", action="store_true", help="add the columns start_time and end_time: dates and times of day"
    )
    add(
        "--plot",
        metavar="FILE",
        type=Path,
        help="draw the timeline beside any true labels or, with --summary, the days: .png, .svg or .pdf",
    )
    add = parser.add_argument_group("a summary of each day").add_argument
    add(
        "--summary",
        metavar="FILE",
        type=Path,
        nargs="?",
        const=_STANDARD_OUTPUT,
        help="write each class's time and bouts to this CSV, and draw the days beside it; with no FILE, "
        "print the table in place of the timeline",
    )
    add(
        "--not-worn-after",
        metavar="S",
        type=float,
        help="seconds for which the accelerometers must lie still to count as not worn; inf for never "
        "(default: 3600)",
    )
    timeline_options.add_arguments(parser)
    reader_options.add_arguments(parser)
    return parser


def _parse(argv: list[str]) -> argparse.Namespace:
    """The arguments, checked against each other, and with the defaults that depend on others filled in."""
    parser = _parser()
    args = parser.parse_args(argv)

    from hiar.recordings.wear import NOT_WORN_AFTER_S
    from hiar.timelines.plot import PICTURE_SUFFIXES

    args.format = args.format or ("elan" if args.out and args.out.suffix.lower() == ".eaf" else "csv")
    if args.plot and args.plot.suffix.lower() not in PICTURE_SUFFIXES:
        parser.error("--plot needs a name that ends in .png, .svg or .pdf")
    if args.format != "csv" and not args.out:
        parser.error(f"--format {args.format} needs --out, a file or a folder")
    if args.format != "csv" and args.clock:
        parser.error("--clock adds columns to a CSV; labelling tools count seconds from the start")
    if args.not_worn_after is not None and not args.summary:
        parser.error("--not-worn-after changes only the summary, so it needs --summary")
    if args.summary and args.summary.suffix.lower() in PICTURE_SUFFIXES:
        parser.error("--summary names the table, such as days.csv; --plot names the picture")
    if args.summary and args.summary.name and args.summary != _STANDARD_OUTPUT:
        args.plot = args.plot or args.summary.with_suffix(".png")
    if args.not_worn_after is None:
        args.not_worn_after = NOT_WORN_AFTER_S if args.summary else math.inf
    return args


def _check_outputs(args: argparse.Namespace) -> None:
    table = None if args.summary == _STANDARD_OUTPUT else args.summary
    for out in filter(None, (args.out if args.format == "csv" else None, table, args.plot)):
        check_output(out, args.model, args.path)
    names = [out.resolve() for out in (args.out, table, args.plot) if out]
    if twice := [name for name in names if names.count(name) > 1]:
        raise HiarError(f"{twice[0]}: is named for two outputs. Give each its own file.")


def check_output(out: Path, model: Path, source: Path) -> None:
    """Refuse, before the work starts, to write over an input or a folder."""
    inputs = (model, source, source / "labels.csv", source / "recordings.csv")
    if out.is_dir() or out.resolve() in [path.resolve() for path in inputs]:
        raise HiarError(
            f"{out}: is {'a folder' if out.is_dir() else 'one of the inputs'}. Name another file."
        )


def _write_summary(args: argparse.Namespace, timelines: Sequence["Timeline"], spec: "Spec") -> None:
    from hiar.timelines.summary import summarise

    table = summarise(timelines, spec)
    _write_table(table, args.summary)
    if args.summary != _STANDARD_OUTPUT:
        days = len(table[["recording", "day"]].drop_duplicates())
        _say(args, f"Wrote the summary of {_counted(days, 'day')} to {args.summary}.")


def _write_table(table: "pd.DataFrame", out: Path) -> None:
    """Write CSV that is safe to open in a spreadsheet, with clock times in ISO 8601."""
    from hiar.io.tables.writing import escape, write_csv
    from hiar.timelines.clock import iso_text
    from hiar.timelines.timeline import CLOCK_COLUMNS

    table = table.assign(**{name: iso_text(table[name]) for name in CLOCK_COLUMNS if name in table})
    if out == _STANDARD_OUTPUT:
        table = table.assign(recording=table["recording"].map(escape), label=table["label"].map(escape))
        table.to_csv(sys.stdout, index=False, lineterminator="\n")
    else:
        write_csv(table, out)


def _say(args: argparse.Namespace, message: str) -> None:
    """Print a message where it cannot mix with a table."""
    prints_table = (args.summary or args.out or _STANDARD_OUTPUT) == _STANDARD_OUTPUT
    print(message, file=sys.stderr if prints_table else sys.stdout)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
