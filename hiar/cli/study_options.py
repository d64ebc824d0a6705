"""The arguments that `hiar suggest` and `hiar audit` share."""

import argparse
from pathlib import Path


def names(text: str) -> list[str]:
    """The names in `a,b` or `[a, b]`."""
    return [name.strip() for name in text.strip("[]").split(",") if name.strip()]


def add_study_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", metavar="DATA", type=Path, help="the study: a folder, one table, or one recording")
    add("--sensors", metavar="A,B", type=names, help="the sensors to use (default: those of every recording)")
    add("--seed", type=int, default=0, help="the same seed gives the same result (default: 0)")
