"""`hiar explain`."""

import argparse
from pathlib import Path

from hiar.cli import reader_options, timeline_options
from hiar.cli.predict import check_output


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "hiar explain", description="Write one page with the evidence behind each composite decision."
    )
    add = parser.add_argument
    add("model", metavar="MODEL", type=Path, help="a checkpoint; an export shows only its outputs")
    add("path", metavar="PATH", type=Path, help="a file, a recording folder or a data set folder")
    add("--out", metavar="FILE", type=Path, required=True, help="the HTML page to write")
    add(
        "--recording",
        metavar="NAME",
        action="append",
        default=[],
        help="show this recording of a data set; may be repeated (default: as many as fit)",
    )
    add("--start", metavar="S", type=float, default=0, help="begin this many seconds into each recording")
    timeline_options.add_arguments(parser)
    reader_options.add_arguments(parser)
    args = parser.parse_args(argv)

    from rich.console import Console

    from hiar.explanation.explain import explain
    from hiar.inference.segments import Rules
    from hiar.model import load
    from hiar.studies.folder import as_dataset

    rules = Rules(**timeline_options.options(args))
    check_output(args.out, args.model, args.path)
    runner = load(args.model).runner
    with Console(stderr=True).status("Explaining"):
        source = as_dataset(args.path, "if sound", **reader_options.options(args))
        count = explain(runner, source, args.out, rules, args.recording, args.start)
    print(f"Wrote {args.out}, with {count} segment{'s' * (count != 1)}. Open it in a browser.")
