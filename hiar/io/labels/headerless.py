"""Label files with no header: ELAN's text export, Audacity's labels, and what their values explain."""

import re
from collections.abc import Sequence

import numpy as np

from hiar.io.labels.entries import Entry
from hiar.io.names import parse_column
from hiar.io.sources import Source
from hiar.io.tables.roles import role_by_name
from hiar.io.tables.small_tables import HEADER_LINES, Header, cells
from hiar.io.tables.table import cell_type, column_type
from hiar.io.tables.text_rows import FOOTER, split

_PROBE_ROWS = 20
_SPELLINGS = (r"\d+:\d\d:\d\d[.,]\d+", r"\d+[.,]\d+", r"\d+")


def bare_delimiter(text: str, named: bool) -> str | None:
    """The delimiter with which `text` starts like such an export. `named`: its file's name does too."""
    lines = [
        x for x in text.split("\n", HEADER_LINES)[:HEADER_LINES] if re.search(r"\d", x) and "\\" not in x[:2]
    ]
    lines = lines[:-1][:12] if len(lines) > 3 else lines
    for delimiter in (d for d in "\t;," if d in text[:2000]):
        rows = [split(line[:5000], delimiter) for line in lines]
        found = list(filter(None, (_entry(_trimmed(row), 0, named) for row in rows)))
        # Samples with a label beside each look much the same.
        like_samples = len(found) > 10 and len({x.label for x in found}) == 1 and not found[0].tier
        if len(found) > 0.6 * len(rows) and (
            named
            or (found[0].tier and delimiter == "\t")
            or len(_trimmed(rows[-1])) > 4
            or (delimiter == "\t" and not like_samples)
        ):
            return delimiter
    return None


def guessed_header(text: str, named: bool, columns: tuple[str, ...] | None = None) -> Header | None:
    """Names for a label beside spans that follow each other or, in a file `named` like labels, beside a time.

    The lines above the first numbers are titles, or a header in unknown words. `columns` are the user's.
    """
    head = text.split("\n", HEADER_LINES)[:HEADER_LINES]
    top = next(
        (i for i, x in enumerate(head) if re.search(r"\d[,;\t ]+\S|[,;\t]\W*\d", x) and ":" not in x), None
    )
    if top is None:
        lines = [x.strip() for x in head if x.strip()]
        is_list = named and len(lines) > 2 * len(set(lines)) and not re.search("[,;\t]", "".join(lines))
        return Header(int(role_by_name(lines[0]) == "label"), ",", ["label"]) if is_list else None
    lines = [x for x in head[top : top + _PROBE_ROWS] if re.search(r"\d", x) and not FOOTER.match(x)]
    delimiter = next((d for d in "\t;, " if all(d in line for line in lines)), ",")
    if columns:
        return Header(top, delimiter, list(columns))
    rows = [_trimmed(split(line[:5000], delimiter)) for line in lines]
    cells_of = list(zip(*rows, strict=True)) if {*map(len, rows)} in ({2}, {3}) else []
    types, are_codes = [column_type(x) for x in cells_of], [all(map(str.isdigit, x)) for x in cells_of]
    if named and len(types) == 2 and types[0] != "text" and (types[1] == "text" or are_codes[1]):
        # Codes that each have another name are a key to the classes.
        is_key = are_codes[0] and int(rows[-1][0]) <= len(rows) == len({*cells_of[1]})
        clock = split(head[top - 1], delimiter)[0] if top else ""
        return (
            None
            if is_key
            else Header(top, delimiter, [clock if parse_column(clock).is_time else "time", "label"])
        )
    for label, names in (
        ((2, ["start", "end", "label"]), (0, ["label", "start", "end"])) if len(types) == 3 else ()
    ):
        is_name = types[label] == "text" or (are_codes[label] and len(rows) > 3)
        is_audacitys = label and not top and bare_delimiter(text, named)
        if is_name and not is_audacitys and _are_spans(*cells_of[not label :][:2]):
            names[label] = "file" if all(re.search(r"/|\.[a-z]{3}$", x) for x in cells_of[label]) else "label"
            return Header(top, delimiter, names)
    return None


def _are_spans(*columns: Sequence[str]) -> bool:
    """Whether starts and ends make spans that follow each other. Two clocks side by side barely differ."""
    try:
        starts, ends = (np.array([cell.replace(",", ".") for cell in own], float) for own in columns)
    except ValueError:
        return False
    lasts = np.median(ends - starts) >= 0.3 and starts[0] >= 0
    return bool(lasts and (starts < ends).all() and (starts[1:] >= ends[:-1] - 0.01).all())


def bare_entries(text: str, delimiter: str, source: Source) -> list[Entry]:
    rows = [(line, row) for line, row in cells(text, delimiter, source) if row[0] != "\\"]
    width = max(len(_trimmed(row)) for _, row in rows) if rows else 0
    found: list[Entry] = []
    for line, row in rows:
        if entry := _entry(
            (row + [""] * 3)[: max(width, 3)] if len(_trimmed(row)) in (2, width - 1) else _trimmed(row),
            line,
            True,
        ):
            found.append(entry)
        elif sum(map(bool, row)) > 1 and row[0][:1] != "#" and not FOOTER.match(row[0]):
            raise source.error(
                f"line {line} is no label: it needs a start, an end and a text. Correct it, or start the "
                "file with the header recording,level,label,start_s,end_s."
            )
    # Only if every time is whole are they ELAN's milliseconds.
    whole = all(entry.unit == "ms" for entry in found)
    return found if whole else [entry._replace(unit="s") for entry in found]


def _trimmed(row: list[str]) -> list[str]:
    return row[: max((i + 1 for i, cell in enumerate(row) if cell), default=0)]


def _entry(row: list[str], line: int, lenient: bool) -> Entry | None:
    """A row of Audacity (start, end, text) or of ELAN (tier, participant, times in any spellings, text)."""
    if len(row) < 3 or len(row) > 16 or (not lenient and cell_type(row[-1]) == "number"):
        return None
    types = [cell_type(cell) for cell in row[:-1]]
    if types == ["number", "number"]:
        return Entry(line, "", "", row[2], row[0], row[1]) if lenient or _is_span(row[:2]) else None
    times = [cell for cell, found in zip(row, types, strict=False) if found in ("number", "stamp")]
    if types[0] != "text" or len(times) < 2:
        return None
    if len(times) > 3:
        alike = ([cell for cell in times if re.fullmatch(spelling, cell)] for spelling in _SPELLINGS)
        times = next((own for own in alike if len(own) in (2, 3)), [])
    if not times or not _is_span(times):
        return None
    return Entry(
        line, "", row[0], row[-1], times[0], times[1], unit="ms" if "".join(times).isdigit() else "s"
    )


def _is_span(times: list[str]) -> bool:
    """Whether cells are a start, an end and perhaps the duration."""
    try:
        start, end, *duration = (float(cell.replace(",", ".")) for cell in times)
    except ValueError:
        return all(":" in cell for cell in times)
    return start <= end and all(abs(end - start - x) <= 0.011 for x in duration)
