"""`hiar inspect`."""

import argparse
import json
import sys
from pathlib import Path

from hiar.cli import reader_options
from hiar.errors import HiarError

_ERRORS_SHOWN = 10


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "hiar inspect",
        description="Say what hiar reads in a file, recording or data set, and what looks wrong.",
    )
    parser.add_argument(
        "path", metavar="PATH", type=Path, help="a file or a folder: one recording, or a whole study"
    )
    parser.add_argument("--json", action="store_true", help="print JSON in place of text")
    parser.add_argument(
        "--plot",
        metavar="FILE",
        type=Path,
        help="also draw the signals and labels (of a data set's first recording): .png, .svg or .pdf",
    )
    reader_options.add_arguments(parser)
    args = parser.parse_args(argv)
    if args.plot and args.plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        parser.error("--plot needs a name that ends in .png, .svg or .pdf")

    from hiar.inspection.report import inspect
    from hiar.inspection.terminal import lines, suggestion_lines

    report = inspect(args.path, reader_options.options(args), keep_example=bool(args.plot))
    shown = list(lines(report, str(args.path))) if report.recordings else []
    shown += suggestion_lines(report.suggestion) if report.suggestion else []
    if shown:
        text = json.dumps(report.to_json(), indent=2) if args.json else "\n".join(shown)
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding))
    if len(report.errors) > 1:
        by_reason: dict[str, list[HiarError]] = {}
        for error in report.errors:
            by_reason.setdefault(error.reason, []).append(error)
        some = [f"- {x[0]}" + f" ({len(x) - 1} more are like it.)" * (len(x) > 1) for x in by_reason.values()]
        raise HiarError(
            "\n".join([f"{len(report.errors)} recordings cannot be read:", *some[:_ERRORS_SHOWN]])
        )
    if report.errors:
        raise report.errors[0]
    if args.plot:
        from hiar.inspection.picture import draw

        if report.example is None:
            raise HiarError(f"{args.path}: has no samples to draw. Give the recording's folder.")
        draw(report.example, args.plot)
        print(f"Drew {args.plot}.", file=sys.stderr)
