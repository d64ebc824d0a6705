"""Compiling the C source with this computer's compiler, and running its example on a recording."""

import csv
import io
import os
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hiar.data.spec import Spec
from hiar.exporting.agreement import Decisions, placed
from hiar.exporting.deciding import NO_CLASS
from hiar.exporting.device import Rows

_USUAL_COMPILERS = ("cc", "gcc", "clang")


def find_compiler() -> list[str] | None:
    """The command in `CC`, or else the first usual compiler that is installed."""
    commands = [shlex.split(os.environ["CC"])] if os.environ.get("CC") else [[x] for x in _USUAL_COMPILERS]
    return next((command for command in commands if command and shutil.which(command[0])), None)


def build(compiler: Sequence[str], folder: Path, flags: Sequence[str] = ("-O1",)) -> Path:
    """Compile the example in `folder`. A failure raises `subprocess.CalledProcessError`."""
    command = [*compiler, "-std=c99", *flags, "model.c", "example.c", "-lm", "-o", "example.exe"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return folder / "example.exe"


def sample_lines(rows: Rows) -> bytes:
    """The example's input: all the sensors' rows, in the order in which they would have come."""
    lines = [f"#{i},{','.join(map(repr, row))}\n" for i, x in enumerate(rows.values()) for row in x.tolist()]
    arrivals_s = np.concatenate([np.maximum.accumulate(x[:, 0]) for x in rows.values()])
    return "".join(lines[i] for i in arrivals_s.argsort(kind="stable")).encode()


def decisions_from(example: Path, rows: Rows, spec: Spec) -> Decisions:
    """What the compiled example decides for some rows."""
    printed = subprocess.run([example], input=sample_lines(rows), check=True, capture_output=True).stdout
    table = list(csv.reader(io.StringIO(printed.decode(), newline="")))
    decisions = {}
    for level, names in spec.classes.items():
        own = [
            (float(start_s), names.index(label) if label else NO_CLASS)
            for at, start_s, label in table
            if at == level
        ]
        starts_s, classes = np.reshape(own, (-1, 2)).T
        decisions[level] = placed(classes, starts_s, spec.hop_s, NO_CLASS).astype(np.int64)
    return decisions
