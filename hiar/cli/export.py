"""`hiar export`."""

import argparse
from pathlib import Path

from hiar.cli import reader_options
from hiar.errors import HiarError


def main(argv: list[str]) -> None:
    args = _parser().parse_args(argv)

    from hiar.exporting.export import write
    from hiar.inference.segments import Rules
    from hiar.studies.folder import as_dataset

    settings, rules = reader_options.options(args), Rules(args.spot, None, args.min_duration)
    if settings and args.like is None:
        raise HiarError("The settings for reading files apply to the recording that --like names. Give one.")
    like = None if args.like is None else as_dataset(args.like, False, **settings)
    report = write(args.checkpoint, args.out, args.format, args.step, like, rules)
    print(f"Wrote {args.out}.", "\n".join(report.notes))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "hiar export", description="Write a model as a file that runs without hiar, and check its outputs."
    )
    add = parser.add_argument
    add("checkpoint", metavar="CKPT", help="the model.ckpt that `hiar fit` wrote")
    add(
        "--format",
        choices=("torchscript", "pt2", "onnx", "c"),
        help="default: what the suffix of FILE says (.pt, .pt2 or .onnx)",
    )
    add("--out", metavar="FILE", type=Path, required=True, help="the file to write or, for C, the folder")
    add(
        "--step",
        action="store_true",
        help="write a live model for an app: new samples and a state in, results and the next state out",
    )
    add = parser.add_argument_group("the whole recogniser, for one device").add_argument
    add(
        "--like",
        metavar="RECORDING",
        type=Path,
        help="a recording from the device: the export takes its stamped rows, and also gives decisions",
    )
    add("--spot", action="store_true", help="decide on no class in time that is none of the model's classes")
    add(
        "--min-duration",
        type=float,
        metavar="S",
        help="drop shorter segments, for which a step must wait as long (default: 0; fitted, in spotting)",
    )
    reader_options.add_arguments(parser)
    return parser
