"""JSON and JSON Lines. An app's own layout has its own module; rows and columns of numbers are read here."""

import csv
import io
import json
import re
from dataclasses import replace
from itertools import islice
from typing import Any

from hiar.io import limits
from hiar.io.formats.plain import read_text_file
from hiar.io.formats.registry import Contents, Format, Json, Request, Text, container
from hiar.io.formats.variables import FEWEST_SAMPLES, Variable, read_variables
from hiar.io.labels.files import is_label_header
from hiar.io.names import parse_column
from hiar.io.sources import Source
from hiar.io.text import source_text

_Row = dict[str, Any]
_LARGEST_ROW_NUMBER = 10**8  # A larger key is a time stamp.


def _read_file(source: Source, request: Request) -> Contents:
    text = source_text(source, limits.JSON_BYTES, request.settings.encoding).strip()
    if not text:
        raise source.no_samples()
    if max(sum(map(text.count, ",[{")), text.count("\n")) > limits.JSON_VALUES:
        raise source.error(f"has more than the limit of {limits.JSON_VALUES:,} values for JSON. Use CSV.")
    with source.parsing("JSON"):
        try:
            document = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            document = _json_lines(text, source)
    del text
    with source.parsing("JSON in a layout that hiar knows"):
        return request.read(Json(document))


def _json_lines(text: str, source: Source) -> list[Any]:
    """One value a line. A logger that was stopped may have left the last unfinished."""
    lines, found = text.split("\n"), []
    for number, line in enumerate(lines, 1):
        try:
            found += [json.loads(line.rstrip(", "))] if line.strip() else []
        except json.JSONDecodeError as error:
            if number < len(lines) or not found:
                raise source.error(f"line {number} is no JSON ({error.msg}). Correct it.") from None
            source.warn("its last line is cut off. It is left out.")
    return found


def _is_json(text: Text) -> bool:
    """Whether a file of another suffix holds JSON, rather than a table with a line of JSON above it."""
    if not re.match(r'\s*(\[\s*)?\{\s*"', text.start):
        return False
    return bool(re.search(rb'["}\]]', b"".join(text.head[-1000:].strip().splitlines()[-2:])))


def _label_rows(document: Any) -> list[_Row]:
    """A list of objects such as `{"label": "walk", "start": 1, "end": 2}`, which may stand under one key."""
    if isinstance(document, dict) and len(document) == 1:
        (document,) = document.values()
    is_table = isinstance(document, list) and document and isinstance(document[0], dict)
    return document if is_table and is_label_header(list(document[0])[: limits.COLUMNS]) else []


def _read_labels(content: Json, request: Request) -> Contents:
    rows, text = _label_rows(content.document), io.StringIO()
    _check_cells(len(rows) * len(rows[0]))
    writer = csv.DictWriter(text, list(rows[0]), extrasaction="ignore")
    writer.writeheader()
    writer.writerows(rows)
    source = replace(request.source, content=text.getvalue().encode())
    return read_text_file(source, replace(request, source=source))


def _read_document(content: Json, request: Request) -> Contents:
    return read_variables(_variables(content.document, ()), request)


def _variables(value: Any, path: tuple[str, ...]) -> list[Variable]:
    """The numbers and the lists in a document. Rows give a column for each of their keys."""
    if len(path) > limits.NESTING:
        return []
    if rows := [_flat(row) for row in _rows(value)]:
        keys = list(dict.fromkeys(key for row in rows for key in row))
        _check_cells(len(keys) * len(rows))
        return [x for key in keys for x in Variable.of_list((*path, key), [row.get(key) for row in rows])]
    if isinstance(value, dict):
        return [found for key, item in value.items() for found in _variables(item, (*path, key))]
    if isinstance(value, list) and value and isinstance(value[0], dict):
        numbered = ((str(i + 1), item) for i, item in enumerate(value))
        return [found for key, item in numbered for found in _variables(item, (*path, key))]
    return Variable.of_list(path, value) if isinstance(value, list | int | float) else []


def _check_cells(count: int) -> None:
    if count > limits.JSON_VALUES:
        raise ValueError(f"its rows make more than the limit of {limits.JSON_VALUES:,} values")


def _rows(value: Any) -> list[_Row]:
    """The rows of a list of objects, or of a table in any of the layouts of pandas' `to_json`."""
    if isinstance(value, list):
        is_table = len(value) >= FEWEST_SAMPLES and isinstance(value[0], dict)
        return [row for row in value if row is not None] if is_table else []
    if not isinstance(value, dict) or not value:
        return []
    if value.keys() == {"columns", "index", "data"}:
        rows = (dict(zip(map(str, value["columns"]), row, strict=True)) for row in value["data"])
        return _with_index(list(map(str, value["index"])), list(rows))
    if _is_indexed(value) and all(isinstance(row, dict) for row in value.values()):
        return _with_index(list(value), list(value.values()))
    if all(map(_is_indexed, value.values())):
        index = list(next(iter(value.values())))
        _check_cells(len(index) * len(value))
        return _with_index(index, [{name: column.get(i) for name, column in value.items()} for i in index])
    return []


def _is_indexed(value: Any) -> bool:
    """Whether an object's keys are the numbers or the times of rows."""
    return (
        isinstance(value, dict)
        and sum(x[:1].isdigit() for x in islice(value, FEWEST_SAMPLES)) == FEWEST_SAMPLES
    )


def _with_index(index: list[str], rows: list[_Row]) -> list[_Row]:
    """An index of times is the clock of rows that have no other."""
    if not rows or any(parse_column(name).is_time for name in rows[0]):
        return rows
    if index[0].isdigit() and int(index[0]) < _LARGEST_ROW_NUMBER:
        return rows
    return [{"time": key} | row for key, row in zip(index, rows, strict=True)]


def _flat(row: _Row, prefix: str = "") -> _Row:
    """A row such as `{"acc": {"x": 1}}` as `{"acc x": 1}`."""
    if not prefix and dict not in map(type, row.values()):
        return row
    flat: _Row = {}
    for key, value in row.items():
        flat |= _flat(value, f"{prefix}{key} ") if isinstance(value, dict) else {prefix + key: value}
    return flat


FORMATS = [
    container(_read_file, ".json", ".jsonl", ".ndjson"),
    Format(Text, _is_json, lambda text, request: _read_file(text.source, request), since=2),
    Format(Json, lambda content: bool(_label_rows(content.document)), _read_labels),
    Format(Json, lambda _: True, _read_document),
]
