"""`hiar simulate`."""

import argparse


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "hiar simulate",
        description="Write a simulated data set: people in a kitchen, with sensors on wrist and hip.",
        argument_default=argparse.SUPPRESS,
    )
    parser.add_argument("dst", metavar="DST", help="the folder to make")
    parser.add_argument("--subjects", type=int, metavar="N", help="how many subjects (default: 6)")
    parser.add_argument("--minutes", type=float, help="recorded time for each subject (default: 4)")
    parser.add_argument("--seed", type=int, help="the same seed gives the same files (default: 0)")
    args = parser.parse_args(argv)

    from hiar.studies.simulate import simulate

    print(f"Wrote simulated data to {simulate(**vars(args))}.")
