"""Excel workbooks: .xlsx through openpyxl, and .xls through xlrd. Each sheet is read as its CSV would be.

A formula gives the value that was saved with it. Nothing is calculated, and no macro runs.
"""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from functools import partial
from pathlib import Path
from typing import Any

from hiar.io import limits
from hiar.io.formats.parts import read_named_parts
from hiar.io.formats.plain import read_text_file
from hiar.io.formats.registry import Contents, Request, container, is_selected
from hiar.io.sources import Source
from hiar.io.tables.table import check_width

_Sheets = dict[str, Callable[[], Iterable[Sequence[Any]]]]
_XLSX_MAGIC = b"PK"
_XLS_MAGIC = re.compile(rb"\xd0\xcf|\x09[\x00\x02\x04\x08]")  # since Excel 5, and before it
_SHEET_ROWS = 1 << 20  # Excel's own limit
_ROW_BYTES = 16  # What even an empty row counts for.
_ROW_TAGS = 100_000  # Excel's widest row has fewer.
_TAGS_PER_BYTE = 4  # Real workbooks have up to about 2.
_NOT_A_NUMBER = re.compile(rb"<v>-?(?:1\.#\w+|(?i:nan|inf|infinity))</v>")  # openpyxl fails on these.
_ASIDE = re.compile(r"meta ?data\b.*|info|readme|notes?", re.I)


def _read(source: Source, request: Request) -> Contents:
    magic = source.first_bytes(len(_XLSX_MAGIC))
    is_xls = _XLS_MAGIC.match(magic)
    if source.suffix == ".xls" and not is_xls and magic != _XLSX_MAGIC:
        return read_text_file(source, request)  # Some programs give their text exports this suffix.
    with source.on_disk() as path, source.parsing("an Excel workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # It warns of styles that it does not keep.
        with path.open("rb") as file:
            sheets = _xls_sheets(path) if is_xls else _xlsx_sheets(file, path, source)
            texts = _as_csv(_chosen(sheets, request), source)
    return read_named_parts({(name,): partial(_read_sheet, x) for name, x in texts.items() if x}, request)


def _xlsx_sheets(file: Any, path: Path, source: Source) -> _Sheets:
    import openpyxl

    book = openpyxl.load_workbook(
        _checked(path, source) or file, read_only=True, data_only=True, keep_links=False
    )

    def rows(sheet: Any) -> Iterable[Sequence[Any]]:
        sheet.reset_dimensions()  # The size that a sheet declares is often wrong.
        return sheet.iter_rows(values_only=True)

    return {sheet.title: partial(rows, sheet) for sheet in book.worksheets}


def _checked(path: Path, source: Source) -> io.BytesIO | None:
    """Refuse XML that would take far longer than its size suggests. Give a copy if cells need mending."""
    members, tags, needs_mending = source.members(path), 0, False
    with zipfile.ZipFile(path) as archive:
        for member in (x for x in members if x.endswith((".xml", ".rels"))):
            with archive.open(member) as stream:
                while xml := stream.read(1 << 20):
                    tags += (count := xml.count(b"<"))
                    is_one_row = "worksheets/" in member and count > _ROW_TAGS and b"row" not in xml
                    if is_one_row or tags > max(_TAGS_PER_BYTE * path.stat().st_size, 4 * _ROW_TAGS):
                        raise source.error(
                            "has more cells than the limit for a row, or for its size. Save it as CSV."
                        )
                    needs_mending = needs_mending or bool(_NOT_A_NUMBER.search(xml))
        if not needs_mending:
            return None
        with zipfile.ZipFile(copy := io.BytesIO(), "w") as mended:
            for member in members:
                data = archive.read(member)
                mended.writestr(
                    member, _NOT_A_NUMBER.sub(b"<v></v>", data) if "worksheets/" in member else data
                )
    return copy


def _xls_sheets(path: Path) -> _Sheets:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=path.read_bytes(), logfile=io.StringIO(), on_demand=True, ragged_rows=True
    )

    def value(cell: Any) -> Any:
        if cell.ctype != xlrd.XL_CELL_DATE:
            return None if cell.ctype == xlrd.XL_CELL_ERROR else cell.value
        moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
        return moment.time() if cell.value < 1 else moment

    def rows(name: str) -> Iterator[Sequence[Any]]:
        yield from ([value(cell) for cell in row] for row in book.sheet_by_name(name).get_rows())
        book.unload_sheet(name)

    return {name: partial(rows, name) for name in book.sheet_names()}


def _chosen(sheets: _Sheets, request: Request) -> _Sheets:
    source, settings = request.source, request.settings
    if len(sheets) > limits.PARTS:
        raise source.error(f"has more than the limit of {limits.PARTS} sheets. Split it.")
    if not settings.select:
        return {name: rows for name, rows in sheets.items() if not _ASIDE.fullmatch(name)}
    if chosen := {name: rows for name, rows in sheets.items() if is_selected(settings, name)}:
        return chosen
    raise source.error(f"has no sheet that `select` names. Choose from: {', '.join(list(sheets)[:30])}.")


def _as_csv(sheets: _Sheets, source: Source) -> dict[str, bytes]:
    """Each sheet's text, with a line for each row so that a message's line is the sheet's row."""
    texts, size = {}, 0
    for name, rows in sheets.items():
        lines: list[tuple[str, int]] = []
        for row in rows():
            if len(lines) >= _SHEET_ROWS:
                raise source.error(f"sheet {name!r} has more rows than Excel's limit of {_SHEET_ROWS}.")
            cells = list(map(_cell, row))
            # A few bytes in a workbook can stand for a long text, or for thousands of empty cells.
            source.check_expansion(size := size + len(cells) + sum(map(len, cells)) + _ROW_BYTES)
            while cells and not cells[-1]:
                cells.pop()
            check_width(len(cells), source)
            lines.append((_line(cells) if cells else "", len(cells)))
        width = max((count for _, count in lines), default=0)
        source.check_expansion(size := size + sum(width - count for _, count in lines if count))
        padded = (line + "," * (width - count) if count else "" for line, count in lines)
        texts[name] = "".join(f"{line}\n" for line in padded).encode() if width else b""
    return texts


def _line(cells: list[str]) -> str:
    if len(cells) == 1 and len(re.findall(r"[,;\t]", cells[0])) > 1:
        return cells[0]  # Excel puts each line of a CSV file into one cell if it expects another delimiter.
    text = io.StringIO()
    csv.writer(text, lineterminator="").writerow(cells)
    return text.getvalue()


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else repr(value)
    if isinstance(value, datetime | time):
        return value.isoformat(timespec="milliseconds")
    if isinstance(value, timedelta):
        return repr(value.total_seconds())
    if isinstance(value, date):
        return value.isoformat()
    return "" if value is None else " ".join(str(value).splitlines())


def _read_sheet(text: bytes, request: Request) -> Contents:
    source = replace(request.source, content=text)
    # Every number was written with a point, and the text as UTF-8, whatever is set for other files.
    settings = replace(request.settings, decimal=None, encoding=None)
    return read_text_file(source, replace(request, source=source, settings=settings))


FORMATS = [container(_read, ".xlsx", ".xlsm", ".xls")]
