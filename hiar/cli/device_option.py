"""`--device` for the commands that read sensor files, where it also names the device that a sensor is in."""

import argparse
import re

DEVICE_HELP = (
    "--device cuda, cuda:1 or mps runs the network there, and not on the CPU. Any other value is the reading "
    "setting of that name."
)
_PROCESSOR = re.compile(r"(cpu|cuda|mps|gpu|xpu|tpu)(:\d+)?", re.IGNORECASE)


def take_device(args: argparse.Namespace) -> str:
    """Remove the processors from the reader's `--device` values, and give the last of them, or `cpu`."""
    given = args.read_device or []
    args.read_device = [value for value in given if not _PROCESSOR.fullmatch(value)]
    return next((value.lower() for value in reversed(given) if _PROCESSOR.fullmatch(value)), "cpu")
