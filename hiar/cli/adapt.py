"""`hiar adapt`."""

import argparse

from hiar.cli import reader_options
from hiar.cli.device_option import DEVICE_HELP, take_device


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "hiar adapt",
        description="Adapt a checkpoint to a new wearer, from their signals and any labels that they have. "
        "If the labels have composite activities that it lacks, add those instead.",
        epilog=DEVICE_HELP,
    )
    parser.add_argument("checkpoint", metavar="CKPT", help="the model.ckpt that `hiar fit` wrote")
    parser.add_argument(
        "--data", dest="root", required=True, metavar="DIR", help="a data set folder, or one recording"
    )
    parser.add_argument("--out", required=True, metavar="FILE", help="the checkpoint to write")
    parser.add_argument(
        "--steps",
        type=int,
        default=150,
        metavar="N",
        help="how many labelled batches to train on (default: 150)",
    )
    parser.add_argument("--seed", type=int, default=0, help="the same seed gives the same model (default: 0)")
    reader_options.add_arguments(parser)
    args = parser.parse_args(argv)
    device, settings = take_device(args), reader_options.options(args)

    from rich.console import Console

    from hiar.adaptation.checkpoints import write_adapted

    with Console(stderr=True).status("Adapting"):
        note = write_adapted(
            args.checkpoint,
            args.root,
            args.out,
            steps=args.steps,
            seed=args.seed,
            device=device,
            settings=settings,
        )
    print(f"Wrote {args.out}, {note}.")
