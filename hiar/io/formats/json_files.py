"""JSON and JSON Lines. An app's own layout has its own module; rows and columns of numbers are read here."""

import csv
import io
import json
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from hiar.io import limits
from hiar.io.formats.clips import Clips, read_clips
from hiar.io.formats.plain import read_text_file
from hiar.io.formats.registry import Contents, Format, Json, Request, Text, container
from hiar.io.formats.variables import FEWEST_SAMPLES, Variable, read_variables
from hiar.io.labels.files import is_label_header
from hiar.io.names import kind_of, parse_column, words_of
from hiar.io.sources import Source
from hiar.io.tables.roles import role_by_name
from hiar.io.text import source_text
from hiar.io.vocabulary import ACTIVITY, OTHER_SENSOR, PLACE, token_meaning

_Row = dict[str, Any]
_NO_CLASS = (PLACE, OTHER_SENSOR)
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
    with source.parsing("JSON in a layout that hiar knows", "Save its samples as CSV."):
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
    clips = (
        []
        if request.settings.clips is False or request.settings.parts
        else list(_clips(content.document, {}, 0))
    )
    labels = [facts.get("label", "") for _, facts in clips]
    if len(clips) < 2 or not (all(labels) or request.settings.clips) or len({(*x,) for x, _ in clips}) > 1:
        return read_variables(_variables(content.document, ()), request)
    subjects = [facts.get("subject", "") for _, facts in clips]
    channels = {name: [np.array(own[name], np.float64) for own, _ in clips] for name in clips[0][0]}
    return read_clips(Clips(channels, labels, subjects if any(subjects) else ()), request)


def _clips(value: Any, facts: dict[str, str], depth: int) -> Iterator[tuple[_Row, dict[str, str]]]:
    """Each series of samples, by channel, with the label and subject that the objects around it name."""
    if depth > limits.NESTING or not isinstance(value, list | dict):
        return
    if isinstance(value, dict):
        names = {x: str(item) for x, item in value.items() if isinstance(item, str | int)}
        said = {"label": names["name"]} if "name" in names and _may_be_a_class(names["name"]) else {}
        facts = said | facts | {role: names[x] for x in names if (role := role_by_name(x))}
        series = {key: item for key, item in value.items() if _is_series(item, int | float)}
        if series and len(set(map(len, series.values()))) == 1:
            yield series, facts
            return
        for key, item in value.items():
            is_class = isinstance(item, list) and any(map(ACTIVITY.fullmatch, words_of(key)))
            role = getattr(token_meaning(key), "role", "label" if is_class else "")
            yield from _clips(item, {role: key} | facts, depth + 1)
    elif (
        _is_series(value, list)
        and len(value[0]) < len(value)
        and all(isinstance(x, int | float) for x in value[0])
    ):
        yield {str(i + 1): own for i, own in enumerate(zip(*value, strict=False))}, facts
    elif _is_series(value, dict) and not any(isinstance(x, list) for x in _flat(value[0]).values()):
        rows = [_flat(row) for row in value if isinstance(row, dict)] if "label" in facts else [{}]
        yield {x: [row.get(x) for row in rows] for x in rows[0] if isinstance(rows[0][x], int | float)}, facts
    else:
        for item in value:
            yield from _clips(item, facts, depth + 1)


def _is_series(value: Any, of: Any) -> bool:
    return isinstance(value, list) and len(value) >= FEWEST_SAMPLES and isinstance(value[0], of)


def _may_be_a_class(name: str) -> bool:
    words = words_of(name)
    return not (
        kind_of(words) or token_meaning(name) or any(x.fullmatch(word) for word in words for x in _NO_CLASS)
    )


def _variables(value: Any, path: tuple[str, ...]) -> list[Variable]:
    """The numbers and the lists in a document. Rows give a column for each of their keys."""
    if len(path) > limits.NESTING:
        raise ValueError(f"it is nested past the limit of {limits.NESTING} levels")
    if rows := [_flat(row) for row in _rows(value)]:
        keys = list(dict.fromkeys(key for row in rows for key in row))
        _check_cells(len(keys) * len(rows))
        return [x for key in keys for x in Variable.of_list((*path, key), [row.get(key) for row in rows])]
    if isinstance(value, dict):
        return [found for key, item in value.items() for found in _variables(item, (*path, key))]
    if isinstance(value, list) and value and _holds_objects(value[0]):
        numbered = ((str(i + 1), item) for i, item in enumerate(value))
        return [found for key, item in numbered for found in _variables(item, (*path, key))]
    return Variable.of_list(path, value) if isinstance(value, list | int | float) else []


def _holds_objects(item: Any) -> bool:
    """Whether it is an object, or lists that have one at their core or nest deeper than clips do."""
    depth = 0
    while isinstance(item, list) and item:
        item, depth = item[0], depth + 1
    return isinstance(item, dict) or depth > 3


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
