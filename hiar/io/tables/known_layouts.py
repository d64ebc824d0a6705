"""Small files that are laid out like one that was read before.

Finding a table's delimiter, header and types takes several times as long as reading a clip's rows. A study
of thousands of clips has one layout, so it is found once, and each later file is only checked against it.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from hiar.io.settings import Options, Settings
from hiar.io.sources import Source
from hiar.io.tables.delimited import text_table
from hiar.io.tables.table import HEAD_ROWS, Batch, Table, Type
from hiar.io.tables.text_rows import Body
from hiar.io.vocabulary import LABEL_FILE

_SMALL_BYTES = 120_000  # Text this short is a whole file, in any encoding, and has no line over the limit.
_MOST_LAYOUTS = 64
_NO_HEADER = b""
# A number of 14 digits that starts with 20 could be a date.
_NUMBER = rb" ?-?(?!20\d{12})\d+(?:\.\d+)?(?:[eE][-+]?\d+)?"
_WORD = rb" ?(?!(?i:nan?|nat|null|none)\b)[A-Za-z][\w ]*"


@dataclass(frozen=True)
class _Layout:
    """`row` fits a line whose cells have the types `types`."""

    names: list[str]
    types: list[Type]
    row: re.Pattern[bytes]
    body: Body


def learned_table(
    source: Source, head: bytes, rest: Iterator[bytes], settings: Settings, options: Options
) -> Table:
    """`text_table`, which notes the layout for `table_of_known_layout` if it is a plain one."""
    table = text_table(source, head, rest, settings)
    body, layouts = table.body, options.memo.setdefault(_Layout, {})
    if len(head) > _SMALL_BYTES or not isinstance(body, Body) or len(layouts) >= _MOST_LAYOUTS:
        return table
    is_plain = body.decimal == "." and body.delimiter != " " and body.width == len(table.names)
    if is_plain and len(body.above) == any(table.names) and not table.preamble and table.head:
        cells = [_cell_pattern(found, cell) for found, cell in zip(table.types, table.head[0], strict=True)]
        row = re.compile(re.escape(body.delimiter.encode()).join(cells) + b";" * body.closed + rb"\r?")
        header = head.partition(b"\n")[0] if body.above else _NO_HEADER
        layouts[header, settings.decimal, settings.encoding] = _Layout(table.names, table.types, row, body)
    return table


def _cell_pattern(found: Type, example: str) -> bytes:
    if found == "stamp":
        return re.sub(rb"\d+", rb"\\d+", re.escape(example.encode()))
    return {"number": _NUMBER, "text": _WORD, "empty": b""}[found]


def table_of_known_layout(
    source: Source, head: bytes, rest: Iterator[bytes], settings: Settings, options: Options
) -> Table | None:
    """The table in `head`, if its header and its first and last rows are like those of an earlier file."""
    if len(head) > _SMALL_BYTES or not (layouts := options.memo.get(_Layout)):
        return None
    header, _, data = head.partition(b"\n")
    first_line = 2
    if (layout := layouts.get((header, settings.decimal, settings.encoding))) is None:
        layout, data, first_line = layouts.get((_NO_HEADER, settings.decimal, settings.encoding)), head, 1
        if layout is None or LABEL_FILE.search(source.name):
            return None
    lines = data.split(b"\n", HEAD_ROWS)[:-1]
    last = data[data.rfind(b"\n", 0, -1) + 1 :]
    if (
        len(lines) < 2
        or not layout.row.fullmatch(lines[0])
        or not layout.row.fullmatch(last.removesuffix(b"\n"))
    ):
        return None
    text, delimiter = b"\n".join(lines).decode("latin-1"), layout.body.delimiter
    if layout.body.closed or " " in text or "\r" in text:
        rows = [[cell.strip() for cell in line.rstrip(";\r").split(delimiter)] for line in text.split("\n")]
    else:
        rows = [line.split(delimiter) for line in text.split("\n")]
    if set(map(len, rows)) != {len(layout.names)} or '"' in text or not text.isascii():
        return None
    like = layout.body
    body = Body(
        source, settings, like.names, delimiter, ".", like.width, like.above, like.closed, b"." in lines[0]
    )

    def batches(numeric: Sequence[int], worded: Sequence[int], skip: int) -> Iterator[Batch]:
        own = data.split(b"\n", skip)[-1]
        return body.read(own, rest, first_line + skip, numeric, worded, ends_well=last.endswith(b"\n"))

    return Table(source, layout.names, layout.types, rows, batches)
