"""Label Studio's tasks: its JSON, JSON-MIN and CSV exports."""

import io
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import unquote

from hiar.io import limits
from hiar.io.file_contents import Clock, RawLabel
from hiar.io.labels.entries import UNCONFIRMED, Entry, labels_of
from hiar.io.settings import Options, Settings
from hiar.io.sources import Source
from hiar.io.text import clean
from hiar.io.units import TIME_UNITS

_Task = Mapping[str, Any]
SERIES = "hiar_series"  # the key of the signals in a task that hiar wrote
SERIES_LABELS, _SOUND_LABELS = "timeserieslabels", "labels"
_UPLOAD_PREFIX = re.compile(r"^[0-9a-f]{8}-")


def are_tasks(document: Any) -> bool:
    first = document[0] if isinstance(document, list) and document else document
    if not isinstance(first, dict):
        return False
    whole = "data" in first and ("annotations" in first or "predictions" in first)
    return whole or {"annotation_id", "annotator"} <= first.keys()


def is_csv(text: str) -> bool:
    return {"annotation_id", "annotator"} <= set(re.findall(r"\w+", text[:2000].partition("\n")[0].lower()))


def read_csv(text: str, source: Source, settings: Settings, options: Options) -> list[RawLabel]:
    """The CSV and TSV exports have the rows of JSON-MIN, with each list of regions as JSON in one cell."""
    import pandas as pd

    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    with source.parsing("a Label Studio export"):
        rows = pd.read_csv(io.StringIO(text), sep=delimiter, dtype=str, na_filter=False).to_dict("records")
        tasks = [
            {key: json.loads(x) if re.match(r"\s*\[\s*\{", x) else x for key, x in row.items()}
            for row in rows
        ]
    return read_tasks(tasks, source, settings, options)


def read_tasks(document: Any, source: Source, settings: Settings, options: Options) -> list[RawLabel]:
    """The labelled regions of time series and of sound. The name of a labelling control is a tier."""
    entries, own_stamps = [], False
    with source.parsing("a Label Studio export"):
        for data, regions in _regions_by_task(document if isinstance(document, list) else [document], source):
            for control, region in regions:
                names = region.get(SERIES_LABELS, region.get(_SOUND_LABELS))
                if names is None or "start" not in region:
                    source.warn(f"{control!r} has results that are no spans of time. They are left out.")
                    continue
                if region.get("instant"):
                    source.warn(f"{control!r} has instants, which have no duration. They are left out.")
                    continue
                # A series is labelled in the values of its time column, and sound in seconds.
                stamped = SERIES_LABELS in region and SERIES not in data
                own_stamps |= stamped
                start, end = (
                    _cell(region[x], settings.time_unit if stamped else None) for x in ("start", "end")
                )
                entry = Entry(0, _recording(data), control, "", start, end, unit="" if stamped else "s")
                entries += [entry._replace(label=clean(str(name))) for name in names]
                if len(entries) > limits.LABELS:
                    raise source.error(f"has more than the limit of {limits.LABELS} labels. Split it.")
    if not entries:
        source.warn("is an export of Label Studio, but has no labelled spans of time.")
    labels = labels_of(entries, source, replace(settings, decimal="."), options)
    clock: Clock = "stamps" if settings.time_unit else "ticks"
    return [replace(x, clock=clock) if own_stamps and x.clock == "number" else x for x in labels]


def _regions_by_task(tasks: list[_Task], source: Source) -> Iterator[tuple[_Task, list[tuple[str, _Task]]]]:
    """Each task's data, and the regions of its latest annotation with the names of their controls."""
    versions: dict[Any, list[_Task]] = {}
    for index, task in enumerate(tasks):
        if not isinstance(task.get("data"), dict):  # JSON-MIN has a row for each annotation.
            versions.setdefault(task.get("id", index), []).append(task)
            continue
        submitted = [x for x in task.get("annotations") or () if isinstance(x, dict)]
        done = [x for x in submitted if not x.get("was_cancelled")]
        # An export has only the ids of predictions, and a task that was skipped has no labels.
        if (
            not submitted
            and (done := [x for x in task.get("predictions") or () if isinstance(x, dict)])
            and f'"{UNCONFIRMED}' not in json.dumps(done)
        ):
            source.warn(
                "has a task that nobody has submitted, so a model's predictions are read as its labels."
            )
        results = _latest(done, source).get("result") or [] if done else []
        yield task["data"], [(str(x.get("from_name", "")), x["value"]) for x in results if "value" in x]
    for rows in versions.values():
        row = _latest(rows, source)
        lists = {control: cell for control, cell in row.items() if isinstance(cell, list)}
        yield row, [(control, x) for control, cell in lists.items() for x in cell if isinstance(x, dict)]


def _latest(annotations: Sequence[_Task], source: Source) -> _Task:
    if len(annotations) > 1:
        source.warn("has a task with several annotations. Only the latest is read.")
    return max(reversed(annotations), key=lambda annotation: str(annotation.get("updated_at", "")))


def _recording(data: _Task) -> str:
    """The task's `recording`, or else the stem of the file that it shows."""
    if "recording" in data:
        return clean(str(data["recording"]))
    paths = (x for x in data.values() if isinstance(x, str) and re.search(r"\.[A-Za-z]\w{1,4}$", x))
    return _UPLOAD_PREFIX.sub("", PurePosixPath(unquote(next(paths, ""))).stem)


def _cell(time: Any, unit: str | None) -> str:
    return str(time if isinstance(time, str) else float(time) / TIME_UNITS[unit or "s"])
