"""JSON and JSON Lines. An app's own layout has its own module; rows and columns of numbers are read here."""

import csv
import io
import json
import re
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
from hiar.io.names import parse_column, words_of
from hiar.io.numbers import looks_numeric
from hiar.io.signal import LEVELS
from hiar.io.sources import Source
from hiar.io.tables.roles import role_by_name
from hiar.io.text import source_text
from hiar.io.vocabulary import ACTIVITY, token_meaning

_Row = dict[str, Any]
_Clip = tuple[_Row, dict[str, str]]  # the samples by channel, and the clip's label and subject by role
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
    """A list of objects such as `{"label": "walk", "start": 1, "end": 2}`, which may stand under one key.

    Several such lists each stand under the name of their recording, or under their level.
    """
    if isinstance(document, dict) and len(document) == 1:
        (document,) = document.values()
    if isinstance(document, dict) and all(
        isinstance(x, list) and (not x or _label_rows(x)) for x in document.values()
    ):
        column = "level" if document.keys() <= set(LEVELS) else "recording"
        return [{column: key} | row for key, rows in document.items() for row in rows]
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
    settings = request.settings
    clips = [] if settings.clips is False or settings.parts else _clips(content.document, {}, 0)
    labels, subjects = ([facts.get(role, "") for _, facts in clips] for role in ("label", "subject"))
    # Objects that each have another name may as well be people or sensors.
    words = words_of(" ".join(labels[:9]))
    are_classes = 1 < len(set(labels)) < len(labels) or any(map(ACTIVITY.fullmatch, words))
    layouts = {(*channels, len(set(map(len, channels.values())))) for channels, _ in clips}
    are_alike = len(layouts) == 1 and layouts.pop()[-1] == 1  # The same channels, which have one length.
    if len(clips) < 2 or not are_alike or not (are_classes or settings.clips):
        return read_variables(_variables(content.document, ()), request)
    if not settings.clips:
        request.source.warn(
            f"is read as {len(clips)} clips. Set `clips` to true to confirm that, or to false."
        )
    channels = {name: [np.array(own[name], np.float64) for own, _ in clips] for name in clips[0][0]}
    return read_clips(Clips(channels, labels, subjects if any(subjects) else ()), request)


def _clips(value: Any, facts: dict[str, str], depth: int) -> list[_Clip]:
    """Each series of samples, by channel, with the label and the subject that the objects around it name."""
    if depth > limits.NESTING or not isinstance(value, list | dict) or not value or _is_indexed(value):
        return []
    if isinstance(value, dict):
        return _clips_of_object(value, facts, depth)
    is_long, first = len(value) >= FEWEST_SAMPLES, value[0]
    if _is_number(first):
        return [({"": value}, facts)] if is_long else []
    if is_long and isinstance(first, list) and 0 < len(first) < FEWEST_SAMPLES and _is_number(first[0]):
        axes = "xyz" if len(first) == 3 else "123456789"
        return [(dict(zip(axes, zip(*value, strict=False), strict=False)), facts)]
    if is_long and isinstance(first, dict) and not any(isinstance(x, list) for x in _flat(first).values()):
        rows = [_flat(row) for row in value if isinstance(row, dict)] if facts.get("label") else [{}]
        return [({x: [row.get(x) for row in rows] for x in rows[0] if _is_number(rows[0][x])}, facts)]
    return [clip for item in value for clip in _clips(item, facts, depth + 1)]


def _clips_of_object(value: _Row, facts: dict[str, str], depth: int) -> list[_Clip]:
    """An object's members are the channels of one clip, unless they hold several or have their own labels."""
    names = {key: str(item) for key, item in value.items() if isinstance(item, str | int)}
    facts = {"label": names.get("name", "")} | {role: name for role, name in facts.items() if name}
    facts |= {role: name for key, name in names.items() if (role := role_by_name(key))}
    nested = {key: item for key, item in value.items() if isinstance(item, list | dict)}
    inside = {key: own for key, x in nested.items() if (own := _clips(x, facts | _said_by(key), depth + 1))}
    found = [clip for own in inside.values() for clip in own]
    if len(found) > len(inside) or not found or any(said != found[0][1] for _, said in found):
        return found
    joined: _Row = {}
    for key, (channels, _) in zip(inside, found, strict=True):
        prefix = key if len(inside) > 1 or "" in channels else ""
        joined |= {f"{prefix} {name}".strip(): series for name, series in channels.items()}
    return [(joined, found[0][1])]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) or (isinstance(value, str) and looks_numeric(value))


def _said_by(key: str) -> dict[str, str]:
    """What a key such as `walking` or `p03` says of the clips under it."""
    if meaning := token_meaning(key):
        return {meaning.role: key}
    return {"label": key} if any(map(ACTIVITY.fullmatch, words_of(key))) else {}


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
