"""The rows of a table in text.

Arrow's engine reads them block by block, on several threads. Only a block that it refuses is read line by
line, either to make sense of it or to say which line is wrong.
"""

import csv
import io
import os
import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from hiar.io import limits
from hiar.io.numbers import MISSING, decimal_mark, parse_number
from hiar.io.settings import Settings
from hiar.io.sources import Source
from hiar.io.tables.table import Batch, as_numpy, cell_type
from hiar.io.text import decode

BLOCK_BYTES = 2 << 20
_SMALL_BYTES = 128 << 10
_THREADS = min(os.cpu_count() or 1, 4)
COMMENT = re.compile(r"\s*(//|%|```|#(?!#*\s*([,;\t]|$)|[A-Z/0]+[!?]|N/A))")
FOOTER = re.compile(r"\W*(total|totals|sum|summe|gesamt|mean|average|end)\b", re.I)


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|(?:\S| (?=[(\[]))+', line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def filled(row: Sequence[str]) -> int:
    """The length of a row without its empty cells at the end."""
    return next((i for i in range(len(row), 0, -1) if row[i - 1].strip()), 0)


def _count_lines(data: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == data[-1])) if data else 0


@cache
def _to_doubles() -> Callable[[pa.Array], pa.Array]:
    """`Array.cast`, without looking up its function and making its options at each call."""
    from pyarrow import compute

    function, options = compute.get_function("cast"), compute.CastOptions.safe(pa.float64())
    return lambda cells: function.call([cells], options)


def _small_block(
    data: bytes, delimiter: str, width: int, numeric: Sequence[int], text: Sequence[int]
) -> Batch | None:
    """The columns of a block of whole rows with no missing number. None for any other block.

    Starting Arrow's engine takes longer than a small block does, so the cells are cut here.
    """
    data = data.replace(b"\r\n", b"\n") if b"\r" in data else data
    data = data if data.endswith(b"\n") else data + b"\n"
    characters = np.frombuffer(data, np.uint8)
    breaks = characters == ord("\n")
    ends = (breaks | (characters == ord(delimiter))).nonzero()[0]
    rows = np.count_nonzero(breaks)
    if (
        len(ends) != rows * width
        or np.count_nonzero(breaks[ends[width - 1 :: width]]) != rows
        or b"\r" in data
    ):
        return None
    offsets, index = np.zeros(len(ends) + 1, np.int32), np.arange(len(ends), dtype=np.int64)
    offsets[1:] = ends - index
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data.translate(None, f"\n{delimiter}".encode()))]
    cells = pa.Array.from_buffers(pa.binary(), len(ends), buffers)

    def of(columns: Sequence[int]) -> pa.Array:
        chosen = index.reshape(rows, width)[:, columns].ravel()
        return cells.take(pa.Array.from_buffers(pa.int64(), len(chosen), [None, pa.py_buffer(chosen)]))

    order = sorted(set(numeric))
    try:
        numbers = as_numpy(_to_doubles()(cells if len(order) == width else of(order)))
    except pa.ArrowInvalid:
        return None
    return dict(zip(order, numbers.reshape(rows, len(order)).T, strict=True)) | {i: of([i]) for i in text}


@dataclass(frozen=True)
class Body:
    """Reads the rows below the header.

    Attributes:
        above: The lines before the rows, which joined exports repeat.
        marks_seen: Whether the head had decimal marks. If not, `decimal` is a guess that a block may correct.
        closed: Whether each row ends in a semicolon that is no delimiter.
    """

    source: Source
    settings: Settings
    names: list[str]
    delimiter: str
    decimal: str | None
    width: int
    above: frozenset[str]
    closed: bool
    marks_seen: bool = True

    def read(
        self,
        data: bytes,
        rest: Iterator[bytes],
        line: int,
        numeric: Sequence[int],
        text: Sequence[int],
        ends_well: bool = False,
    ) -> Iterator[Batch]:
        """The rows of `data`, which starts at `line`, and of the chunks that follow it.

        `ends_well` says that nothing follows, and that the last line is a whole sample.
        """
        blocks = chain([data], rest) if ends_well else self._blocks(data, rest)
        for block, lines, batch in self._parsed(blocks, numeric, text):
            yield batch or self._line_by_line(block, line, numeric, text)
            line += lines

    def _blocks(self, data: bytes, rest: Iterator[bytes]) -> Iterator[bytes]:
        for following in rest:
            # Some lines are held back, so that the end of the file is always seen whole.
            cut = data.rfind(b"\n", 0, -4096)
            cut = cut if cut > 0 else data.rfind(b"\r", 0, -4096)
            for _ in range(8):  # Not inside a quoted line break.
                if cut <= 0 or b'"' not in data or data.count(b'"', 0, cut) % 2 == 0:
                    break
                cut = max(data.rfind(data[cut : cut + 1], 0, cut), 0) or cut
            if cut > 0:
                yield data[: cut + 1]
            # A logger may leave the rest of its file filled with zero bytes.
            data = data[cut + 1 if cut > 0 else 0 :].rstrip(b"\0")
            if len(data) > 10 * limits.LINE_BYTES:
                raise self.source.error(
                    f"has a line over the limit of {limits.LINE_BYTES >> 10} kB. Correct it."
                )
            data += following
        if data := self._without_tail(data.rstrip(b"\0\x1a")):
            yield data

    def _parsed(
        self, blocks: Iterator[bytes], numeric: Sequence[int], text: Sequence[int]
    ) -> Iterator[tuple[bytes, int, Batch | None]]:
        first, second = next(blocks, None), next(blocks, None)
        if first is None or second is None:
            yield from [self._parse(first, numeric, text)] if first else []
            return
        pending: deque[Future[tuple[bytes, int, Batch | None]]] = deque()
        with ThreadPoolExecutor(_THREADS) as pool:
            for block in chain((first, second), blocks):
                pending.append(pool.submit(self._parse, block, numeric, text))
                if len(pending) > _THREADS + 1:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()

    def _parse(
        self, data: bytes, numeric: Sequence[int], text: Sequence[int]
    ) -> tuple[bytes, int, Batch | None]:
        """The block, the number of its lines, and its columns if Arrow can read them."""
        if self.delimiter == " ":
            data = re.sub(rb"(?m)^\t|\t(?=\r?$)", b"", re.sub(rb"[ \t]+", b"\t", data))
        if self.closed:
            data = data.replace(b";\n", b"\n").replace(b";\r", b"\r")
            data = re.sub(rb';+(?="?,*([\r\n]|$))', b"", data) if b";" in data else data
        quoted = b'"' in data
        decimal = self._decimal_of(data)
        if not decimal or (quoted and data.count(b'"') % 2) or max([*numeric, *text]) >= self.width:
            return data, _count_lines(data), None
        is_small = len(data) <= _SMALL_BYTES and decimal == "." and not quoted
        if is_small and (batch := _small_block(data, self._separator, self.width, numeric, text)):
            return data, len(next(iter(batch.values()))), batch
        lines = _count_lines(data)
        types = {str(i): pa.float64() for i in numeric} | {str(i): pa.binary() for i in text}
        names = list(map(str, range(self.width)))
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
                pyarrow.csv.ParseOptions(delimiter=self._separator, newlines_in_values=quoted),
                pyarrow.csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    null_values=MISSING,
                    decimal_point=decimal,
                ),
            )
        except pa.ArrowInvalid:
            return data, lines, None
        numbers = {i: as_numpy(table[str(i)].combine_chunks()) for i in numeric}
        return data, lines, numbers | {i: table[str(i)].combine_chunks() for i in text}

    def _decimal_of(self, data: bytes) -> str | None:
        if self.marks_seen or (self.delimiter == "," and b'"' not in data) or b"," not in data:
            return self.decimal
        with_comma = rb'"(-?[\d.]*,\d+)"' if self.delimiter == "," else rb"(-?\d[\d.]*,\d+)"
        cells = [found[1].decode() for found in islice(re.finditer(with_comma, data), 200)]
        return decimal_mark(cells, self.delimiter) or self.decimal

    @property
    def _separator(self) -> str:
        """Runs of spaces have become tabs by the time a block is parsed."""
        return "\t" if self.delimiter == " " else self.delimiter

    def _without_tail(self, data: bytes) -> bytes:
        """Drop what follows the last whole sample: empty rows, totals, and a line that was cut off."""
        unfinished = not data.endswith((b"\n", b"\r"))
        lines = (
            data[-limits.LINE_BYTES :].splitlines(keepends=True)
            if len(data) > 4096
            else data.splitlines(True)
        )
        end = len(data)
        while lines:
            last = decode(lines[-1]).rstrip("\r\n")
            row = split(last, self.delimiter)
            if any(row) and not COMMENT.match(last):
                if FOOTER.match(last) and not any(FOOTER.match(decode(x)) for x in lines[-9:-4]):
                    self.source.warn(f"its last row, {last[:30]!r}, is no sample. It is left out.")
                elif unfinished and self._is_cut(
                    row, [split(decode(x).strip("\r\n"), self.delimiter) for x in lines[-9:-1]]
                ):
                    self.source.warn("its last line is cut off. It is left out.")
                else:
                    break
            end, unfinished = end - len(lines.pop()), False
        return data[:end]

    def _is_cut(self, row: list[str], before: list[list[str]]) -> bool:
        before = [other for other in before if len(other) == self.width]
        if len(row) != self.width or not before:
            return len(row) < min(map(filled, before), default=0)
        if not all(cell_type(other[-1]) in ("number", "stamp") for other in before):
            return False
        # A number that lost its end is still a number, but it no longer ends like those above it.
        endings = {re.sub(r"\d", "0", re.sub(r"^[-+]?\d*|(?<=[eE]).*", "", r[-1])) for r in before}
        ending = re.sub(r"\d", "0", re.sub(r"^[-+]?\d*|(?<=[eE]).*", "", row[-1]))
        if row[-1][-1:] in ("", "-", "+", ".", ",", "e", "E") or all("e" in e.lower() for e in endings) > (
            "e" in ending.lower()
        ):
            return True
        return len(endings) == 1 and len(before) == 8 and len(ending) < len(endings.pop())

    def _line_by_line(self, data: bytes, line: int, numeric: Sequence[int], text: Sequence[int]) -> Batch:
        delimiter = self._separator
        content = decode(data, self.settings.encoding).replace("\0", "")
        reader = csv.reader(io.StringIO(content, newline=""), delimiter=delimiter, skipinitialspace=True)
        above = {tuple(split(other, self.delimiter)) for other in self.above}
        decimal = self._decimal_of(data)
        width, stated = len(self.names), bool(self.settings.decimal)
        numbers: list[list[float]] = []
        texts: list[list[str]] = []
        ragged: list[int] = []
        here = number = line
        try:
            for row in reader:
                here, number = number, line + reader.line_num
                if number - here > 20 or (number - here > 1 and row[-1].count(delimiter) >= width - 1 > 0):
                    raise csv.Error("a quote is never closed")
                if not filled(row) or COMMENT.match(row[0]) or tuple(map(str.strip, row)) in above:
                    continue
                if filled(row) > width or len(row) < min(self.width, max(numeric, default=0) + 1):
                    ragged.append(here)
                    row = []
                row += [""] * (width - len(row))
                values = []
                for column in numeric:
                    try:
                        values.append(parse_number(row[column], decimal, stated))
                    except ValueError as error:
                        name = self.names[column] or column + 1
                        raise self.source.error(f"line {here}, column {name!r}: {error}.") from None
                numbers.append(values)
                texts.append([row[column] for column in text])
        except csv.Error as error:
            raise self.source.error(f"line {here}: {error}. Correct the line.") from None
        if len(ragged) > max(2, len(numbers) / 20):
            raise self.source.error(
                f"line {ragged[0]} and {len(ragged) - 1} more do not have {width} cells. Correct them."
            )
        if ragged:
            self.source.warn(
                f"line {ragged[0]} does not have {width} cells. Such lines count as missing samples."
            )
        columns = np.array(numbers, np.float64).reshape(len(numbers), len(numeric)).T
        strings = {column: pa.array([row[i] for row in texts], pa.string()) for i, column in enumerate(text)}
        return dict(zip(numeric, columns, strict=True)) | strings
