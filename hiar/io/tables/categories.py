"""Columns that name things, such as labels, subjects and sensors, as small numbers."""

import math
import re

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from hiar.io.file_contents import Growing
from hiar.io.numbers import is_missing, looks_numeric, parse_number
from hiar.io.settings import Settings
from hiar.io.sources import Source
from hiar.io.text import clean, decode, decode_names

Codes = NDArray[np.uint32]
SHORTEST_RUN_ROWS = 8  # A name holds for at least this many rows on average, unless several take turns.
_NOT_A_NUMBER = ("nan", "NaN", "NaT")  # as programs spell it; Nan and Nat are people


class Categories:
    """Gives each different cell of a column a code, with 0 for an empty cell.

    A column of more than `limit` different cells is an error, unless it is `optional`: then it is given up.
    """

    def __init__(
        self, name: str, source: Source, settings: Settings, limit: int, optional: bool = False
    ) -> None:
        self._name, self._source, self._settings = name, source, settings
        self._limit, self._optional = limit, optional
        self._codes = {"": 0}
        self._rows = Growing(np.uint32)
        self.given_up = False

    def add(self, cells: pa.Array) -> Codes:
        """Take the next rows, and give their codes."""
        if self.given_up:
            return np.zeros(len(cells), np.uint32)
        encoded = cells.cast(pa.binary()).fill_null(b"").dictionary_encode()
        if len(encoded.dictionary) <= self._limit:
            found = [self._code(cell) for cell in encoded.dictionary.to_pylist()]
        if max(len(encoded.dictionary), len(self._codes)) > self._limit:
            if not self._optional:
                raise self._source.error(
                    f"column {self._name!r} has more than the limit of {self._limit} different values. "
                    "If it holds measurements, name it in `inputs`."
                )
            self.given_up = True
            return np.zeros(len(cells), np.uint32)
        indices = encoded.indices
        codes = np.array(found, np.uint32)[np.frombuffer(indices.buffers()[1] or b"", np.int32, len(indices))]
        self._rows.extend(len(cells))[:] = codes
        return codes

    def _code(self, cell: bytes) -> int:
        # A column that may never be used must not stop a file for its encoding.
        encoding = self._settings.encoding
        text = clean(decode(cell, encoding) if self._optional else decode_names(cell, self._source, encoding))
        return self._codes.setdefault(as_name(text, self._settings), len(self._codes))

    def settle_na(self, is_subject: bool, is_label: bool) -> None:
        """NA is a name if it lasts as the other names do. Among codes or single notes, it is empty."""
        names = self.names
        like_na = np.array([is_missing(x) and x.lower() not in ("", "none", "null") for x in names])
        if self.given_up or not like_na.any():
            return
        rows, others = (
            like_na[self.codes],
            [x for x, na in zip(names[1:], like_na[1:], strict=True) if not na],
        )
        lasts = 2 * np.count_nonzero(rows) >= SHORTEST_RUN_ROWS * len(changes(rows))
        are_notes = others and np.count_nonzero(self.codes[~rows]) <= len(changes(self.codes))
        if (
            lasts
            and not are_notes
            and (is_subject or (not all(map(looks_numeric, others)) if others else is_label))
        ):
            return
        self._codes = {name: code for code, name in enumerate(["", *others])}
        self.codes[:] = np.array([self._codes.get(name, 0) for name in names], np.uint32)[self.codes]

    def add_numbers(self, values: NDArray[np.float32]) -> None:
        """Take rows that were read as numbers."""
        distinct, index = np.unique(values, return_inverse=True)
        found = [self._code(np.format_float_positional(value, trim="-").encode()) for value in distinct]
        self._rows.extend(len(values))[:] = np.array(found, np.uint32)[index]

    @property
    def names(self) -> list[str]:
        """The names, in the order of their codes."""
        return list(self._codes)

    @property
    def codes(self) -> Codes:
        """Each row's code."""
        return self._rows.done()

    def as_numbers(self, codes: Codes) -> NDArray[np.float64]:
        return np.array([_number(name) for name in self._codes])[codes]


def as_name(cell: str, settings: Settings) -> str:
    """A cell as it stands, unless it means that there is no name, or is a code that pandas wrote as 1.0."""
    if cell in (*_NOT_A_NUMBER, *(settings.missing or ())) or (is_missing(cell) and not cell.isalpha()):
        return ""
    return cell[:-2] if re.fullmatch(r"-?\d+\.0", cell) else cell


def _number(name: str) -> float:
    try:
        return parse_number(name)
    except ValueError:
        return math.nan


def changes(column: NDArray[np.generic]) -> NDArray[np.intp]:
    """The rows that differ from the row before."""
    return 1 + np.flatnonzero(column[1:] != column[:-1])


def filled_down(codes: Codes) -> Codes:
    """Empty cells take the code above them, as where a spreadsheet names a subject in the first row only."""
    if codes.all() or not codes.any():
        return codes
    filled = np.flatnonzero(codes)
    return np.repeat(codes[filled], np.diff(np.r_[0, filled[1:], len(codes)]))
