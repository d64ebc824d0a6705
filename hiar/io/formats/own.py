"""A user's own file format."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from hiar.errors import HiarError
from hiar.io.formats.registry import Contents, Format, Request, register
from hiar.io.sources import Source
from hiar.io.tables.table import memory_table


def register_format(suffix: str, read: Callable[[Path], Any], starts_with: bytes = b"") -> None:
    """Teach hiar a file format, for the rest of this Python process. It comes before hiar's own formats.

    Args:
        suffix: The end of its files' names, such as `.mlg`.
        read: Given a file's path, returns a DataFrame whose columns are named as in a CSV file, such as
            `time_ms` and `acc_x (g)`. For sensors with different clocks, it returns a dict of DataFrames by
            sensor name. A `ValueError` from it reaches the user as a `HiarError` that names the file.
        starts_with: The first bytes of its files, where other formats have the same suffix.
    """
    suffix = suffix.lower()
    if not re.fullmatch(r"\.\w+", suffix) or suffix in (".zip", ".gz", ".bz2", ".xz"):
        raise HiarError(f"register_format: {suffix!r} cannot be a format's suffix. Give one such as '.mlg'.")

    def recognises(source: Source) -> bool:
        return source.suffix == suffix and source.first_bytes(len(starts_with)) == starts_with

    def read_file(source: Source, request: Request) -> Contents:
        with source.on_disk() as path:
            try:
                data = read(path)
            except ValueError as error:
                raise source.error(str(error)) from error
        frames = data if isinstance(data, Mapping) else {"": data}
        found = Contents(parts=list(map(str, frames)))
        for name, frame in frames.items():
            part = request.part(str(name))
            contents = part.read(memory_table(frame, part.source, part.settings))
            found.blocks += contents.blocks
            found.labels += contents.labels
        return found

    register(Format(Source, recognises, read_file, (suffix,)), first=True)
