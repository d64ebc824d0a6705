"""Tables, whatever holds them; and those that have types already: Parquet, DataFrames and arrays."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from hiar.io import limits
from hiar.io.clocks.dates import stamp_parts
from hiar.io.clocks.stamps import Device
from hiar.io.numbers import decimal_mark, is_missing, looks_numeric, parse_number
from hiar.io.settings import Settings
from hiar.io.sources import Source

Type = Literal["number", "stamp", "text", "empty"]
Batch = dict[int, Any]
HEAD_ROWS = 24
_NO_DEVICE = Device()
_COMPACT_DATE = re.compile(r"20[0-3]\d(0[1-9]|1[0-2])[0-3]\d[0-2]\d[0-5]\d[0-5]\d([.,]\d+|\d{3})?")


@dataclass(frozen=True)
class Table:
    """A table whose head has been looked at.

    Attributes:
        names: Of the columns, with the units of a row of units in brackets. All empty if there is no header.
        head: The first rows, as text.
        batches: Given the columns wanted as numbers and as text, and how many rows to skip, yields the rows
            block by block: NumPy arrays of numbers, and Arrow arrays of text or time stamps. It runs once.
        preamble: The text above the header.
        expected_rows: A generous guess, or 0.
        body: What reads the rows of a table in text.
        device: What the table's format knows of it.
    """

    source: Source
    names: list[str]
    types: list[Type]
    head: list[list[str]]
    batches: Callable[[Sequence[int], Sequence[int], int], Iterator[Batch]]
    preamble: str = ""
    decimal: str | None = "."
    expected_rows: int = 0
    device: Device = _NO_DEVICE
    body: object = None

    @cached_property
    def heading(self) -> str:
        """The preamble, and below it the names joined by commas."""
        return f"{self.preamble}\n{','.join(self.names)}"

    def numbers(self, column: int) -> list[float]:
        """The numbers in the head of a column."""
        found = []
        for row in self.head:
            try:
                found.append(parse_number(row[column], self.decimal or "."))
            except ValueError:
                continue
        return [number for number in found if np.isfinite(number)]


def cell_type(cell: str) -> Type:
    if looks_numeric(cell) and cell.count(".") != 2 and not _COMPACT_DATE.fullmatch(cell):
        return "number"
    if is_missing(cell):
        return "empty"
    return "stamp" if any(stamp_parts(cell)) else "number" if looks_numeric(cell) else "text"


def column_type(cells: Iterable[str]) -> Type:
    types: list[Type] = [found for found in map(cell_type, cells) if found != "empty"]
    options: tuple[Type, ...] = ("number", "stamp", "text")
    return max(options, key=types.count) if types else "empty"


def as_numpy(doubles: pa.Array) -> NDArray[np.float64]:
    """With NaN for null. Arrow's own `to_numpy` imports pandas, which takes longer than most files do."""
    own = slice(doubles.offset, doubles.offset + len(doubles))
    valid, data = doubles.buffers()
    values = np.frombuffer(data or b"", np.float64, own.stop)[own]
    if not doubles.null_count:
        return values
    return np.where(np.unpackbits(np.frombuffer(valid, np.uint8), bitorder="little")[own], values, np.nan)


def check_width(width: int, source: Source) -> None:
    if width > limits.COLUMNS:
        raise source.error(
            f"has {width} columns, over the limit of {limits.COLUMNS}. "
            "Give each sample a row, and leave out the columns that you do not need."
        )


def _arrow_table(
    source: Source, blocks: Iterator[pa.RecordBatch], settings: Settings, named: bool = True
) -> Table:
    first = next(blocks, None)
    if first is None or not first.num_rows or not first.num_columns:
        raise source.no_samples()
    cells = [[""] * min(first.num_rows, HEAD_ROWS) for _ in first.columns]
    types: list[Type] = []
    for index, column in enumerate(first.slice(0, HEAD_ROWS).columns):
        if not pa.types.is_nested(column.type) and not pa.types.is_binary(column.type):
            column = _seconds(column) if pa.types.is_duration(column.type) else column
            cells[index] = [(cell or "").strip() for cell in column.cast(pa.string()).to_pylist()]
        types.append("number" if _is_number(column.type) else column_type(cells[index]))
    names = [
        f"{own.name} time (s)" if pa.types.is_duration(own.type) else own.name.strip() if named else ""
        for own in first.schema
    ]
    texts = [
        cell
        for own, column in zip(cells, first.columns, strict=True)
        if not _is_number(column.type)
        for cell in own
    ]
    decimal = settings.decimal or decimal_mark(texts, "")

    def numbers(block: pa.RecordBatch, index: int) -> Any:
        column = block.column(index)
        column = _seconds(column) if pa.types.is_duration(column.type) else column
        try:
            if _is_number(column.type):
                return as_numpy(
                    column if column.type == pa.float64() else column.cast(pa.float64(), safe=False)
                )
            strings = column.cast(pa.string()).to_pylist()
            return np.array([parse_number(cell or "", decimal, bool(settings.decimal)) for cell in strings])
        except (ValueError, pa.ArrowException) as error:
            raise source.error(f"column {names[index] or index + 1!r}: {error}.") from None

    def batches(numeric: Sequence[int], text: Sequence[int], skip: int) -> Iterator[Batch]:
        block = first.slice(skip)
        while block is not None:
            yield {i: numbers(block, i) for i in numeric} | {
                i: block.column(i).cast(pa.string()) for i in text
            }
            block = next(blocks, None)

    return Table(
        source, names, types, [list(row) for row in zip(*cells, strict=True)], batches, decimal=decimal
    )


def _is_number(arrow_type: pa.DataType) -> bool:
    tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal)
    return any(test(arrow_type) for test in tests)


def _seconds(durations: pa.Array) -> pa.Array:
    return pa.array(durations.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s"))


def parquet_table(source: Source, settings: Settings) -> Table:
    import pyarrow.parquet

    def blocks() -> Iterator[pa.RecordBatch]:
        with source.open() as stream:
            try:
                file = pyarrow.parquet.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False)
                check_width(file.metadata.num_columns, source)
                check_size(file.metadata.num_rows * file.metadata.num_columns, source)
                rows = max(1024, (1 << 20) // max(file.metadata.num_columns, 1))
                yield from file.iter_batches(rows, use_threads=False)
            except (pa.ArrowException, OSError, ValueError) as error:
                raise source.error(
                    f"is not a whole Parquet file ({error!r:.120}). Write it again."
                ) from error

    return _arrow_table(source, blocks(), settings)


def check_size(values: int, source: Source) -> None:
    if values > limits.VALUES:
        raise source.error(f"has more than the limit of {limits.VALUES:,} values. Split it into recordings.")


def memory_table(data: Any, source: Source, settings: Settings) -> Table:
    """A DataFrame, a Series, or an array of `(sample, channel)` or `(sample,)`."""
    import pandas as pd

    try:
        frame = pd.DataFrame(data if isinstance(data, pd.DataFrame | pd.Series) else np.asarray(data))
    except (ValueError, TypeError, RuntimeError):
        raise source.error(
            f"a {type(data).__name__} of this shape cannot be read. Give a path, a DataFrame, an array of "
            "(sample, channel), or a dict of those by sensor name."
        ) from None
    check_width(frame.shape[1], source)
    named = not all(isinstance(name, int) for name in frame.columns)
    if not named and frame.shape[1] > max(len(frame), 16):
        raise source.error(f"has the shape {frame.shape}. Transpose it to (sample, channel).")
    names = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
    columns = [frame.iloc[:, i] for i in range(frame.shape[1])]
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if name is not None or index.dtype.kind in "mMf":
            names, columns = [str(name or "time"), *names], [index.to_series(), *columns]
    # Only a column of mixed objects needs the detour through text.
    arrays = [pa.array(c.astype("string") if c.dtype.kind in "Oc" else c, from_pandas=True) for c in columns]
    blocks = pa.table(arrays, names=names).combine_chunks().to_batches(1 << 18)
    return _arrow_table(source, iter(blocks), settings, named)
