"""One recording's labels, written for a labelling tool so that people can correct them there."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from hiar.errors import HiarError
from hiar.files import write_text
from hiar.io.labels.label_studio import SERIES, SERIES_LABELS
from hiar.io.signal import LEVELS, Label, Signal


@dataclass(frozen=True)
class Tool:
    """A labelling tool. `unwritable` matches the characters that its files cannot hold in a label."""

    title: str
    suffix: str
    unwritable: str


_TIME = "time_s"  # the clock of a Label Studio task's signals
_SCHEMA = {
    "xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance",
    "xsi:noNamespaceSchemaLocation": "http://www.mpi.nl/tools/elan/EAFv3.0.xsd",
}
_DRAWN_RATE_HZ = 20
_DRAWN_POINTS = 100_000
_DRAWN_SENSORS = 6
_NOT_IN_XML = r"\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff"
TOOLS = {
    "elan": Tool("ELAN", ".eaf", f"[{_NOT_IN_XML}]"),
    "audacity": Tool("Audacity", ".txt", r"[\0\t\n\r\ud800-\udfff]"),
    "labelstudio": Tool("Label Studio", ".json", f"[{_NOT_IN_XML}]"),
}


def write_labels(
    labels: Sequence[Label],
    path: str | Path,
    tool: str,
    recording: str = "",
    signals: Mapping[str, Signal] | None = None,
    classes: Mapping[str, Sequence[str]] | None = None,
) -> list[Path]:
    """Write timed labels for one of `TOOLS`, and give the files written. They read back with their levels.

    Label Studio gets two files: a task that draws the recording's `signals`, and beside it, as
    `NAME.interface.xml`, the labelling interface. That offers the `classes` of each level as well as those
    that the labels have.
    """
    if tool not in TOOLS:
        raise HiarError(
            f"{tool!r} is no labelling tool that hiar writes for. Choose from: {', '.join(TOOLS)}."
        )
    path, labels = Path(path), sorted(labels, key=lambda x: (x.start_s, x.end_s))
    names = {
        level: sorted({*(classes or {}).get(level, ()), *(x.name for x in labels if x.level == level)})
        for level in LEVELS
    }
    for name in (name for own in names.values() for name in own if re.search(TOOLS[tool].unwritable, name)):
        raise HiarError(
            f"{path}: {TOOLS[tool].title} cannot hold the control character in the class {name!r}. "
            "Write the timeline as CSV, or rename the class."
        )
    if tool == "labelstudio":
        texts = {
            path: _task_text(labels, recording or path.stem, signals or {}),
            path.with_suffix(".interface.xml"): _interface_text(names, signals or {}),
        }
    elif tool == "elan":
        texts = {path: _eaf_text(labels)}
    else:
        texts = {path: "".join(f"{x.start_s:.6f}\t{x.end_s:.6f}\t{x.level}: {x.name}\n" for x in labels)}
    for file, text in texts.items():
        write_text(file, text)
    return list(texts)


def _eaf_text(labels: Sequence[Label]) -> str:
    """A document with a tier for each level. Labels that overlap go to further tiers, such as `atomic 2`."""
    created = datetime.now(UTC).isoformat(timespec="seconds")
    root = Element("ANNOTATION_DOCUMENT", _SCHEMA, AUTHOR="hiar", DATE=created, FORMAT="3.0", VERSION="3.0")
    header = SubElement(root, "HEADER", MEDIA_FILE="", TIME_UNITS="milliseconds")
    SubElement(header, "PROPERTY", NAME="lastUsedAnnotationId").text = str(len(labels))
    order = SubElement(root, "TIME_ORDER")
    slots: list[tuple[int, str]] = []
    for name, spans in _tiers(labels).items():
        tier = SubElement(root, "TIER", LINGUISTIC_TYPE_REF="activity", TIER_ID=name)
        for start_ms, end_ms, text in spans:
            first, last = f"ts{len(slots) + 1}", f"ts{len(slots) + 2}"
            slots += [(start_ms, first), (end_ms, last)]
            note = SubElement(
                SubElement(tier, "ANNOTATION"),
                "ALIGNABLE_ANNOTATION",
                ANNOTATION_ID=f"a{len(slots) // 2}",
                TIME_SLOT_REF1=first,
                TIME_SLOT_REF2=last,
            )
            SubElement(note, "ANNOTATION_VALUE").text = text
    for time_ms, slot in sorted(slots, key=lambda pair: pair[0]):
        SubElement(order, "TIME_SLOT", TIME_SLOT_ID=slot, TIME_VALUE=str(time_ms))
    SubElement(
        root,
        "LINGUISTIC_TYPE",
        GRAPHIC_REFERENCES="false",
        LINGUISTIC_TYPE_ID="activity",
        TIME_ALIGNABLE="true",
    )
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, "unicode")}\n'


def _tiers(labels: Sequence[Label]) -> dict[str, list[tuple[int, int, str]]]:
    """By tier, each label's start and end in milliseconds, and its name. ELAN allows no overlap in a tier."""
    named: dict[str, list[tuple[int, int, str]]] = {}
    for level in reversed(LEVELS):
        tiers: list[list[tuple[int, int, str]]] = []
        for label in (x for x in labels if x.level == level):
            start_ms = round(label.start_s * 1000)
            free = next((tier for tier in tiers if tier[-1][1] <= start_ms), None)
            if free is None:
                tiers.append(free := [])
            free.append((start_ms, max(round(label.end_s * 1000), start_ms + 1), label.name))
        named |= {f"{level} {i + 1}" if i else level: tier for i, tier in enumerate(tiers)}
    return named


def _task_text(labels: Sequence[Label], recording: str, signals: Mapping[str, Signal]) -> str:
    """One task, with the labels as its prediction. It holds the curves to draw, so it needs no other file."""
    results = [
        {
            "id": f"hiar{index}",
            "from_name": x.level,
            "to_name": "series",
            "type": SERIES_LABELS,
            "value": {"start": x.start_s, "end": x.end_s, "instant": False, SERIES_LABELS: [x.name]},
        }
        for index, x in enumerate(labels)
    ]
    data = {"recording": recording, SERIES: _series(labels, signals)}
    task = {"data": data, "predictions": [{"model_version": "hiar", "result": results}]}
    return json.dumps([task], ensure_ascii=False, allow_nan=False) + "\n"


def _drawn(signals: Mapping[str, Signal]) -> dict[str, Signal]:
    """The signals to draw, by the name of their column."""
    sampled = [signal for signal in signals.values() if len(signal.time_s)]
    motion_first = sorted(sampled, key=lambda signal: signal.kind == "other")
    return {f"sensor{i + 1}": signal for i, signal in enumerate(motion_first[:_DRAWN_SENSORS])}


def _series(labels: Sequence[Label], signals: Mapping[str, Signal]) -> dict[str, list[float]]:
    """The length of each sensor's vector, at evenly spaced times. With no sensors, a flat line."""
    drawn = _drawn(signals)
    end_s = max([1.0, *(x.end_s for x in labels), *(float(s.time_s[-1]) for s in drawn.values())])
    times = np.linspace(0, end_s, min(round(end_s * _DRAWN_RATE_HZ), _DRAWN_POINTS) + 1)
    series = {_TIME: times, "sensor1": np.zeros(len(times))}
    for column, signal in drawn.items():
        rows = np.minimum(np.searchsorted(signal.time_s, times), len(signal.time_s) - 1)
        lengths = np.linalg.norm(signal.values[rows].astype(np.float64), axis=1)
        in_gap = np.abs(signal.time_s[rows] - times) > max(2 / signal.rate_hz, 1.0)
        series[column] = np.where(in_gap | ~np.isfinite(lengths), 0, lengths)
    return {column: np.round(values, 3).tolist() for column, values in series.items()}


def _interface_text(classes: Mapping[str, Sequence[str]], signals: Mapping[str, Signal]) -> str:
    """The labelling interface that a project needs for `_task_text`, with the class names by level."""
    view = Element("View")
    for level in (level for level in reversed(LEVELS) if classes.get(level)):
        SubElement(view, "Header", value=level)
        control = SubElement(view, "TimeSeriesLabels", name=level, toName="series")
        for name in classes[level]:
            SubElement(control, "Label", value=name)
    series = SubElement(
        view, "TimeSeries", name="series", value=f"${SERIES}", valueType="json", timeColumn=_TIME
    )
    legends = {column: signal.name for column, signal in _drawn(signals).items()} or {"sensor1": "time"}
    for column, legend in legends.items():
        SubElement(series, "Channel", column=column, legend=legend)
    ElementTree.indent(view)
    return ElementTree.tostring(view, "unicode") + "\n"
