"""Each benchmark's figures, stored as one table: `benchmarks/results/NAME.csv`."""

import csv
import fcntl
import io
import os
import platform
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from hiar import __version__
from hiar.files import write_text

RESULTS = Path(__file__).parent / "results"
MACHINE = "machine"
_SIGNIFICANT_DIGITS = 4
Row = dict[str, str]


def store(
    name: str,
    rows: Iterable[Mapping[str, object]],
    key: Sequence[str] = (),
    folder: Path = RESULTS,
    sort: bool = False,
) -> Path:
    """Store rows, each with this machine's description unless it has a `machine` already.

    Args:
        name: The table's name. Its section of docs/results.md is `NAME.md`, in the same folder.
        rows: Column name to value. Floats keep four significant digits.
        key: Stored rows that agree with a new row in these columns are replaced, and the others stay.
            With no key, the whole table is replaced.
        folder: Where the tables are. Several processes may store there at once.
        sort: Whether to order the rows by their key, whatever the order of the runs was.
    """
    here = machine()
    new = [{column: _text(value) for column, value in {MACHINE: here, **row}.items()} for row in rows]

    def identity(row: Row) -> tuple[str, ...]:
        return tuple(row.get(column, "") for column in key)

    replaced = set(map(identity, new))
    with _locked(folder):
        table = [row for row in load(name, folder) if identity(row) not in replaced] + new
        if sort:
            table.sort(key=identity)
        columns = [*dict.fromkeys(column for row in table for column in row if column != MACHINE), MACHINE]
        text = io.StringIO()
        writer = csv.DictWriter(text, columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows(table)
        write_text(path := folder / f"{name}.csv", text.getvalue())
    return path


def load(name: str, folder: Path = RESULTS) -> list[Row]:
    """A table's rows, or none if it has not been stored."""
    path = folder / f"{name}.csv"
    return read_csv(path) if path.exists() else []


def read_csv(path: Path) -> list[Row]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def markdown(rows: Sequence[Mapping[str, object]]) -> str:
    """Rows as a Markdown table, headed by their column names."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines = [columns, ["---"] * len(columns), *([row.get(column, "") for column in columns] for row in rows)]
    return "\n".join("| " + " | ".join(_text(x).replace("|", "\\|") for x in line) + " |" for line in lines)


def machine() -> str:
    """The processor's name, its number of cores, and the version of hiar."""
    listing = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*:\s*(.+)", listing.read_text()) if listing.exists() else None
    name = found[1].strip() if found else platform.processor() or platform.machine()
    return f"{name} ({os.cpu_count()} cores), with hiar {__version__}"


def _text(value: object) -> str:
    if isinstance(value, float):
        return f"{float(f'{value:.{_SIGNIFICANT_DIGITS}g}'):.12g}"
    return "" if value is None else str(value)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    handle = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX)
        yield
    finally:
        os.close(handle)
