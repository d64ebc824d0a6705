"""`hiar adapt`."""

import argparse


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "hiar adapt",
        description="Adapt a checkpoint to a new wearer, from their signals and any labels that they have. "
        "If the labels have composite activities that it lacks, add those instead.",
        argument_default=argparse.SUPPRESS,
    )
    parser.add_argument("checkpoint", metavar="CKPT", help="the model.ckpt that `hiar fit` wrote")
    parser.add_argument(
        "--data", dest="root", required=True, metavar="DIR", help="a data set folder, or one recording"
    )
    parser.add_argument("--out", required=True, metavar="FILE", help="the checkpoint to write")
    parser.add_argument(
        "--steps", type=int, metavar="N", help="how many labelled batches to train on (default: 150)"
    )
    parser.add_argument("--seed", type=int, help="the same seed gives the same model (default: 0)")
    args = parser.parse_args(argv)

    from rich.console import Console

    from hiar.training.adapting import write_adapted

    with Console(stderr=True).status("Adapting"):
        note = write_adapted(**vars(args))
    print(f"Wrote {args.out}, {note}.")
