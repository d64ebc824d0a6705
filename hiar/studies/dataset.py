"""A data set: named recordings, which are given one at a time."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from hiar.recordings.recording import UNKNOWN_SUBJECT, Recording


class DataSet:
    """Several recordings. `names` lists them, and `load` reads one."""

    def __init__(self, recordings: Sequence[Recording]) -> None:
        """Hold recordings that are in memory. Equal names are numbered."""
        self._recordings = {
            name: replace(recording, name=name, subject=recording.subject or UNKNOWN_SUBJECT)
            for name, recording in zip(distinct(x.name for x in recordings), recordings, strict=True)
        }

    @property
    def names(self) -> list[str]:
        """The recordings' names, in the order of `recordings.csv`, their paths, or the table's rows."""
        return list(self.subjects)

    @property
    def subjects(self) -> dict[str, str]:
        """Recording name to subject."""
        return {name: recording.subject for name, recording in self._recordings.items()}

    def load(self, name: str) -> Recording:
        """Read one recording: its signals in SI and on one clock, and its labels."""
        return self._recordings[name]


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with -2, -3 and so on after those that came before."""
    taken: dict[str, int] = {}
    for name in names:
        chosen = name
        while chosen in taken:
            taken[name] += 1
            chosen = f"{name}-{taken[name]}"
        taken[chosen] = 1
    return list(taken)
