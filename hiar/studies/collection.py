"""Whatever `hiar.read` gives or takes, or a list of those, as one set of named recordings."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Number
from pathlib import Path
from typing import Any

from hiar.errors import HiarError
from hiar.recordings.recording import UNKNOWN_SUBJECT, Recording
from hiar.studies.dataset import DataSet
from hiar.studies.folder import open_dataset, read
from hiar.studies.layouts import distinct
from hiar.studies.progress import tracked


class RecordingsInMemory:
    """Recordings in memory, with the `names` and `load` of a data set. Equal names are numbered."""

    def __init__(self, recordings: Sequence[Recording]) -> None:
        self.names = distinct([recording.name for recording in recordings])
        self._by_name = {
            name: replace(recording, name=name, subject=recording.subject or UNKNOWN_SUBJECT)
            for name, recording in zip(self.names, recordings, strict=True)
        }

    def load(self, name: str) -> Recording:
        return self._by_name[name]


def collect(source: Any, progress: bool) -> DataSet | RecordingsInMemory:
    """Read a source. A data set that is given by its path is only opened, and its samples are read later."""
    if isinstance(source, str | os.PathLike):
        found = open_dataset(source) if Path(source).is_file() else read(source)
        return RecordingsInMemory([found]) if isinstance(found, Recording) else found
    recordings = []
    for found in map(read, _items(source)):
        if isinstance(found, Recording):
            recordings.append(found)
        else:
            recordings += map(found.load, tracked(found.names, "Reading") if progress else found.names)
    return RecordingsInMemory(recordings)


def _items(source: Any) -> Sequence[Any]:
    if isinstance(source, Iterator):
        source = list(source)
    if not isinstance(source, list | tuple):
        return [source]
    if not source:
        raise HiarError("The list of recordings is empty. Give at least one.")
    is_one_array = isinstance(source[0], list | tuple | Number)
    return [source] if is_one_array else source
