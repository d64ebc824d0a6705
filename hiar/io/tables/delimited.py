"""Tables in text: finds the delimiter, the header and the first sample."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np

from hiar.io import limits
from hiar.io.names import kind_of, parse_column, words_of
from hiar.io.numbers import decimal_mark
from hiar.io.settings import Settings
from hiar.io.sources import Source
from hiar.io.tables.events import find_event_log
from hiar.io.tables.table import HEAD_ROWS, Batch, Table, Type, cell_type, check_width, column_type
from hiar.io.tables.text_rows import COMMENT, FOOTER, Body, filled, split
from hiar.io.text import decode
from hiar.io.units import parse_time_unit, parse_unit

DELIMITERS = "\t;,|"
_PROBE_LINES = 8
_PREAMBLE_CHARS = 20_000
_UNIT = re.compile(
    r"[(\[].*[)\]]|-|%|°.*|deg.*|no.?units?|a\.?u\.?|n/?a|[mk]?(v|pa|ohms?|hz)|lux|bpm|(un)?cal|raw", re.I
)


def _probe(lines: list[str], settings: Settings) -> tuple[str, list[list[str]]]:
    """The delimiter that makes the most numbers of some lines, and those of them that it makes a table of."""
    best: tuple[float, str, list[list[str]]] = (-np.inf, ",", [])
    text = "".join(lines)
    present = [d for d in f"{DELIMITERS} " if d in text and (d != settings.decimal or '"' in text)]
    # Whole numbers need no quotes, even where the comma is the decimal mark too.
    for delimiter in present or ["," if all(line.count(",") > 1 for line in lines) else "\t"]:
        if delimiter == " " and best[1] != "," and best[0] >= 2 * len(best[2]):
            break  # The spaces are inside cells, as between a date and a time.
        if delimiter == " " and best[2] and text.count(", ") == text.count(",") >= 2 * len(lines):
            break  # A comma before a space is no decimal mark.
        scores: dict[int, float] = {}
        rows = []
        for row in (split(line, delimiter) for line in lines):
            types = [cell_type(cell) for cell in row[: limits.COLUMNS]]
            if hits := types.count("number") + types.count("stamp"):
                scores[len(row)] = scores.get(len(row), 0) + hits + 0.1 * hits / (hits + types.count("text"))
                rows.append(row)
        if scores and max(scores.values()) > best[0]:
            width = max(scores, key=lambda width: scores[width])
            best = scores[width], delimiter, [row for row in rows if len(row) == width]
    return best[1:]


def _is_units(row: list[str]) -> bool:
    cells = [cell for cell in row if cell]
    units = [cell for cell in cells if parse_unit(cell) or parse_time_unit(cell) or _UNIT.fullmatch(cell)]
    return len(units) >= len(cells) / 2 and not any(
        parse_column(cell).axis for cell in cells if cell not in units
    )


class _Layout:
    """Tells a head's samples from its header and preamble, by the columns that have numbers."""

    def __init__(self, lines: list[str], delimiter: str, probe: list[list[str]]) -> None:
        self._lines, self._delimiter = lines, delimiter
        types = [column_type(cells) for cells in zip(*probe, strict=True)]
        self._numeric = [i for i, found in enumerate(types) if found in ("number", "stamp")]

    def rows(self, indices: range) -> Iterator[tuple[int, list[str]]]:
        for index in indices:
            if any(row := split(self._lines[index], self._delimiter)):
                yield index, row

    def _count(self, row: list[str]) -> tuple[int, int]:
        types = [cell_type(row[i]) for i in self._numeric if i < len(row)]
        return types.count("number") + types.count("stamp"), types.count("text")

    def _is_header(self, row: list[str]) -> bool:
        numbers, texts = self._count(row)
        telling = [c for c in map(parse_column, row) if c.is_time or c.axis] if texts else []
        if numbers:  # Channels may be named 0, 1, 2.
            return bool(telling) and [c for c in row if cell_type(c) == "number"][:2] in (
                ["0", "1"],
                ["1", "2"],
            )
        return texts >= max(len(self._numeric) - 1, min(len(self._numeric), 2), 1) or len(telling) > 1

    def first_sample(self) -> int | None:
        for index, row in self.rows(range(len(self._lines))):
            numbers, texts = self._count(row)
            if numbers <= texts or COMMENT.match(self._lines[index]) or self._is_header(row):
                continue
            following = islice(self.rows(range(index + 1, len(self._lines))), 2)
            if numbers < len(self._numeric) and any(self._is_header(row) for _, row in following):
                continue
            above = list(islice(self.rows(range(index - 1, -1, -1)), 2))
            # A damaged first sample lies between the header and the first sound one.
            if len(above) == 2 and self._count(above[0][1])[0] and self._is_header(above[1][1]):
                return index if self._is_header(above[0][1]) else above[0][0]
            return index
        return None

    def header(self, first_sample: int) -> tuple[int, list[str]]:
        """The header's line and its names, with units and groups from the rows beside it."""
        above = list(islice(self.rows(range(first_sample - 1, -1, -1)), 4))
        for position, (index, row) in enumerate(above):
            higher = [row for _, row in above[position + 1 :]]
            ruled = not re.search(r"\w", "".join(row)) or (COMMENT.match(row[0]) and not self._is_header(row))
            if (ruled or _is_units(row)) and any(map(self._is_header, higher)):
                continue
            if not self._is_header(row):
                break
            if self._delimiter == " " and row[0] in ("#", "%", "//"):
                row = row[1:]
            names = [row[0].lstrip("#%/ "), *row[1:]]
            if higher and len(set(filter(None, names))) < len(list(filter(None, names))):
                group = ""
                for i, cell in enumerate((higher[0] + [""] * len(names))[: len(names)]):
                    group = cell or group
                    names[i] = f"{group} {names[i]}".strip() if names[i] else ""
            if position and _is_units(units := above[0][1]):
                for i, unit in enumerate(units[: len(names)]):
                    if (
                        (unit := re.sub(r"^[(\[](.*)[)\]]$", r"\1", unit))
                        and unit != "-"
                        and not parse_column(names[i]).unit
                    ):
                        names[i] = f"{names[i]} ({unit})"
            return index, names
        return first_sample, []


def _ends_in_header(lines: list[str]) -> bool:
    """Whether the only header is the last line, so that any numbers above it are a preamble's."""
    last = next((line for line in reversed(lines) if line.strip()), "")
    axes = [name for name in re.split(f"[{DELIMITERS}]", last)[:100] if parse_column(name).axis]
    return len(axes) > 2 and lines.count(last) == 1


def _is_closed(line: str) -> bool:
    """Whether a row ends in a semicolon that is no delimiter: after commas or tabs, or inside quotes."""
    has_other_delimiter = max(map(line.count, ",\t")) > 1 and re.fullmatch(r'[^;]*;+"?,*', line)
    return bool(has_other_delimiter or re.search(r'\d;"$', line))


def text_table(
    source: Source, head: bytes, rest: Iterator[bytes], settings: Settings, evened: bool = False
) -> Table:
    """The table that begins in `head` and goes on in `rest`. Both have been through `text.narrow`.

    `evened` says that they are an event log which has been made a table already.
    """
    following = next(rest, b"")
    raw = (head if following else head.rstrip(b"\0\x1a")).splitlines(keepends=True)
    if len(head) > limits.LINE_BYTES and max(map(len, raw), default=0) > limits.LINE_BYTES:
        raise source.error(
            f"has a line over the limit of {limits.LINE_BYTES >> 10} kB (or of {limits.COLUMNS} columns). "
            "Give a table with one sample a line."
        )
    whole = raw[: min(len(raw) - bool(following), 2000)]
    lines = re.split(r"\r\n|\r|\n", decode(b"".join(whole), settings.encoding).replace("\0", ""))
    if len(re.findall(rb"[\x01-\x08\x0e-\x1a]", head[:2000])) > 20:
        remedy = "Export it as CSV." if source.suffix else "Give it the suffix of its format, such as .mat."
        raise source.error(f"is not a text table, nor another format that hiar reads. {remedy}")
    numbered = (line for line in reversed(lines) if re.search(r"\d", line) and not COMMENT.match(line))
    last = list(islice(numbered, _PROBE_LINES))
    if closed := bool(last) and all(map(_is_closed, last[1:] or last)):
        lines, last = ([re.sub(r';+(?="?,*$)', "", line) for line in own] for own in (lines, last))
    if not evened and (log := find_event_log(lines, source)):
        chunks = log.as_table(chain([head], filter(None, [following]), rest))
        return text_table(source, next(chunks), chunks, settings, evened=True)
    delimiter, probe = _probe(last, settings)
    layout = _Layout(lines, delimiter, probe)
    if not probe or (not following and _ends_in_header(lines)) or (first := layout.first_sample()) is None:
        worded = sum(bool(re.search(r"\d", line)) for line in lines) > 20 and kind_of(words_of(source.stem))
        if worded:
            raise source.error("has no rows of plain numbers. Export it as CSV.")
        raise source.no_samples(
            "has no samples: it is empty, or no rows of numbers start in its first 2000 lines."
        )
    width = len(probe[0])
    check_width(width, source)
    top, names = layout.header(first)
    rows = [row for _, row in islice(layout.rows(range(first, len(lines))), HEAD_ROWS)]
    rows = [(row + [""] * width)[: max(width, len(names))] for row in rows if not FOOTER.match(row[0])]
    used = max(map(filled, probe))
    if names and len(names) == used - 1 and [row[0] for row in rows[:2]] == ["1", "2"]:
        names = ["", *names]  # R gives its row numbers no name.
    if (extra := filled(names) - width) > 0 and parse_column(names[filled(names) - 1]).axis:
        if not re.match(r"\s*(;|#|%|//)", lines[top]):
            raise source.error(
                f"line {top + 1} names {filled(names)} columns, but the rows have {width}. Correct the "
                "header."
            )
        names = names[extra:]  # The first words say that the comment is a header.
    if names and len(names) < used:
        raise source.error(
            f"line {top + 1} names {len(names)} columns, but the rows have {used}. If commas are both the "
            "decimal mark and the delimiter, export it again with semicolons or decimal points."
        )
    width = max(width, filled(names))
    names, rows = (names + [""] * width)[:width], [(row + [""] * width)[:width] for row in rows]
    seen = rows[:6] + [(row + [""] * width)[:width] for row in probe if first + _PROBE_LINES < len(lines) - 2]
    types: list[Type] = [column_type(cells) for cells in zip(*seen, strict=True)] or ["empty"] * width
    cells = [cell for row in rows + seen for cell, found in zip(row, types, strict=True) if found == "number"]
    marks_seen = bool(settings.decimal) or any("." in cell or "," in cell for cell in cells)
    decimal = settings.decimal or decimal_mark(cells, delimiter)
    above = frozenset(line.strip() for line in lines[:first])
    body = Body(source, settings, names, delimiter, decimal, len(probe[0]), above, closed, marks_seen)

    def batches(numeric: Sequence[int], text: Sequence[int], skip: int) -> Iterator[Batch]:
        start = next(islice(layout.rows(range(first, len(lines))), skip, None), (len(raw),))[0]
        return body.read(
            head[sum(map(len, raw[:start])) :],
            chain(filter(None, [following]), rest),
            start + 1,
            numeric,
            text,
        )

    size = 0 if source.packed or not following else source.path.stat().st_size
    expected = int(size / max(len(head) - sum(map(len, raw[:first])), 1) * (len(raw) - first) * 1.1)
    preamble = "\n".join(lines[:top])[:_PREAMBLE_CHARS]
    return Table(source, names, types, rows, batches, preamble, decimal, expected, body=body)
