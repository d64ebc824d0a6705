"""Archives of short clips, each with one label. They are read as a table that has a recording for each clip.

Here are the `.ts` and `.arff` files of the time series archives, and tables that have a clip in each row.
`variables` finds clips in arrays, and `json_files` in nested documents.
"""

import csv
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiar.errors import Code
from hiar.io import limits
from hiar.io.clocks.stamps import Device
from hiar.io.formats.plain import read_text_file
from hiar.io.formats.registry import Contents, Format, Request, container
from hiar.io.names import parse_column
from hiar.io.settings import Options
from hiar.io.sources import Source
from hiar.io.tables.categories import Categories
from hiar.io.tables.delimited import text_table
from hiar.io.tables.roles import role_by_name
from hiar.io.tables.table import Table, check_size, check_width, memory_table
from hiar.io.tables.text_rows import BLOCK_BYTES
from hiar.io.text import narrow, source_text

_SHORTEST_ROW = 16  # A table with fewer numbered columns has a sample in each row.
_NUMBERED = re.compile(r"(.*?)[-_ .(\[]*(\d+)[)\]]?|[a-z]?(\d+)[-_ .](\D+)")


@dataclass(frozen=True)
class Clips:
    """Clips, with a label and a subject for each if those are known.

    Attributes:
        channels: A name such as a table's column has, to that channel's samples in each clip. The clips may
            differ in length. Names that are empty or only a number say nothing.
    """

    channels: Mapping[str, Sequence[Any] | NDArray[Any]]
    labels: Sequence[Any] = ()
    subjects: Sequence[Any] = ()
    rate_hz: float | None = None


def read_clips(clips: Clips, request: Request) -> Contents:
    import pandas as pd

    source, settings = request.source, request.settings
    names, channels = list(settings.columns or clips.channels), list(clips.channels.values())
    check_width(len(channels), source)
    if len(names) != len(channels):
        raise source.error(f"its clips have {len(channels)} channels, but `columns` names {len(names)}.")
    if len(names) == 3 and all(name.isdigit() for name in names):
        names = ["x", "y", "z"]
    elif len(names) > 3 and all(name.isdigit() for name in names) and settings.kind != "other":
        source.warn(
            f"its clips' {len(names)} channels have no names, so they are plain channels. If they are motion "
            "sensors, set `columns`, as in acc_x,acc_y,acc_z,gyro_x,gyro_y,gyro_z."
        )
    sizes = np.array([len(clip) for clip in channels[0]], np.intp)
    facts = {"subject": clips.subjects, "clip": range(1, len(sizes) + 1), "label": clips.labels}
    facts = {name: values for name, values in facts.items() if len(values)}
    if any([len(x) for x in own] != list(sizes) for own in channels) or {*map(len, facts.values())} != {
        len(sizes)
    }:
        raise source.error("its channels, labels and subjects do not have the same clips. Export it again.")
    if not (settings.rate_hz or clips.rate_hz or any(parse_column(name).is_time for name in names)):
        message = f"holds {len(sizes)} clips, and states no rate. Set `rate_hz`, as for hiar.ClipClassifier."
        raise source.error(message, Code.NO_RATE, setting={"rate_hz": None})
    check_size(int(sizes.sum()) * len(channels), source)
    frame = pd.DataFrame({i: np.concatenate(list(own)) for i, own in enumerate(channels)}, dtype=float)
    frame.columns = names
    # Clips that were padded to one length end in rows of missing values.
    is_sample = frame.notna().any(axis=1)
    for name, values in facts.items():
        frame[name] = pd.Categorical([str(x) for x in values]).repeat(sizes)
    subject = "subject" if "subject" in facts else None
    settings = replace(settings, subject_column=subject, session_column=("clip",), label_column=None)
    settings = replace(settings, columns=None, inputs=("*",), sensor_column=())
    table = memory_table(frame[is_sample], source, settings)
    return replace(request, settings=settings).samples(table, Device(rate_hz=clips.rate_hz))


def time_step(values: NDArray[Any], axis: int) -> float:
    """The mean step along an axis that runs like time, where neighbours are most alike. Else infinity."""
    some = np.nan_to_num(np.moveaxis(values, axis, 0)[:200].astype(np.float64))
    near, far = (np.abs(some[lag:] - some[:-lag]).mean() if len(some) > 3 else 0 for lag in (1, 3))
    return float(near) if far > 1.4 * near else np.inf


# A clip in each row.


def _row_channels(table: Table) -> tuple[dict[str, list[int]], list[str]]:
    """The numbered columns by channel, such as x for x_0 to x_127; and the names of all columns."""
    names = table.names
    if not any(names) and ",0,1,2,3," in f",{','.join(table.head[0])},":  # pandas' own numbers are a header.
        names = table.head[0]
    found: dict[str, list[int]] = {}
    for i, name in enumerate(names):
        numbered = _NUMBERED.fullmatch(name)
        if table.types[i] in ("number", "empty") and (numbered or not any(names)):
            found.setdefault(numbered[1] or numbered[4] or "" if numbered else "", []).append(i)
    if (
        not any(names)
        and (own := found.get("", []))
        and any(x % 1 for x in table.numbers(own[len(own) // 2]))
    ):
        # Whole numbers before or after the samples are the clip's label or subject.
        for end in (0, -1):
            while own and table.numbers(own[end]) and not any(x % 1 for x in table.numbers(own[end])):
                own.pop(end)
    return {name: own for name, own in found.items() if len(own) >= _SHORTEST_ROW}, names


def _has_clips(table: Table, request: Request) -> bool:
    channels, names = _row_channels(table)
    if not channels or request.settings.clips is not None or request.settings.columns:
        return bool(channels and request.settings.clips)
    if request.settings.time_column not in (None, "none") or request.options.reader_version < 3:
        return False
    first = max(channels.values(), key=len)
    columns = [table.numbers(i)[names is not table.names :] for i in first[:200]]
    values = np.array([own for own in columns if len(own) == max(map(len, columns))]).T
    has_axes = all(parse_column(name or table.source.stem).axis for name in channels)
    is_timed = any(parse_column(x).is_time for x in names) or "stamp" in table.types
    if (
        len(values) < 2
        or (is_timed and not has_axes)
        or np.ptp(steps := np.diff(values[:, 0])) < 0.1 * steps.mean()
    ):
        return False
    labels = [len({row[i] for row in table.head}) for i, x in enumerate(names) if role_by_name(x) == "label"]
    down, across = time_step(values, 0), time_step(values, 1)
    return across < down or ((has_axes or max(labels, default=0) > 2) and (across < np.inf or down == np.inf))


def _read_table(table: Table, request: Request) -> Contents:
    if not _has_clips(table, request):
        return request.samples(table)
    source, settings, (channels, names) = table.source, request.settings, _row_channels(table)
    if settings.clips is None:
        source.warn(
            f"each of its rows is taken as a clip of {min(map(len, channels.values()))} samples. Set `clips` "
            "to true to confirm that, or to false if each row is one sample."
        )
    numeric = [i for own in channels.values() for i in own]
    others = {
        names[i] or str(i + 1): i
        for i in sorted({*range(len(names))} - {*numeric})
        if table.types[i] != "empty"
    }
    stated = {"subject": settings.subject_column, "label": (settings.label_column or [None])[0]}
    by_name = {"label" if x.lower() == "y" else role_by_name(x): i for x, i in reversed(others.items())}
    if len(others) == 1 and not any(names):
        by_name = dict.fromkeys(["label"], *others.values())
    chosen = {role: others.get(name) if name else by_name.get(role) for role, name in stated.items()}
    if (
        chosen["label"] is None
        and not stated["label"]
        and (rest := [x for x, i in others.items() if i != chosen["subject"]])
    ):
        source.warn(f"column {rest[-1]!r} is left out. If it has the clips' labels, set `label_column`.")
    texts = {
        i: Categories(names[i], source, settings, limits.CLASSES) for i in chosen.values() if i is not None
    }
    blocks = []
    for batch in table.batches(numeric, list(texts), names is not table.names):
        blocks.append({i: batch[i] for i in numeric})
        check_size(len(blocks) * len(batch[numeric[0]]) * len(numeric), source)
        for i, categories in texts.items():
            categories.add(batch[i])
    values = {
        name if parse_column(name).axis or len(channels) > 1 else "1": np.concatenate(
            [np.column_stack([x[i] for i in own]) for x in blocks]
        )
        for name, own in channels.items()
    }
    facts = {
        role: [] if i is None else np.array(texts[i].names)[texts[i].codes].tolist()
        for role, i in chosen.items()
    }
    return read_clips(Clips(values, facts["label"], facts["subject"], table.device.rate_hz), request)


def read_rows(source: Source, options: Options) -> NDArray[np.float64]:
    """The `(clip, time)` numbers of a text file that has nothing else."""
    chunks = narrow(source.chunks(BLOCK_BYTES))
    table = text_table(source, next(chunks), chunks, options.of(source.filename))
    numeric = [i for i, found in enumerate(table.types) if found != "empty"]
    return np.concatenate([np.column_stack([x[i] for i in numeric]) for x in table.batches(numeric, [], 0)])


# The files of the time series archives.


def _read_archive(source: Source, request: Request) -> Contents:
    """In a `.ts` file, colons part a clip's channels. In an `.arff` file, they are the lines of one cell."""
    text = source_text(source, limits.TEXT_BYTES, request.settings.encoding)
    header, *body = re.split(r"(?im)^[ \t]*@data[ \t]*$", text, maxsplit=1)
    if not body:
        raise source.no_samples("has no line @data, so it is no archive of time series.")
    first_line = header.count("\n") + 1
    lines = {n: x.strip() for n, x in enumerate(body[0].split("\n"), first_line) if x.strip()[:1] not in "#%"}
    is_arff, is_nested = (
        re.search(r"(?im)^\s*@attribute", header),
        re.search(r"(?im)^\s*@attribute.*relational", header),
    )
    if is_arff and not is_nested:
        names = [x.strip("'\"") for x in re.findall(r"""(?im)^\s*@attribute\s+('.*?'|".*?"|\S+)""", header)]
        table = "\n" * (first_line - 1) + '"' + '","'.join(names) + '"' + body[0].replace("'", '"')
        return read_text_file(replace(source, content=table.encode()), request)
    if re.search(r"(?im)^\s*@timestamps\s+true", header):
        raise source.error("has a time stamp with each value. Save it with no stamps, or as a table.")
    is_labelled = is_arff or re.search(r"(?im)^\s*@(class|target)label\s+true", header)
    clips, labels = [], []
    for number, line in lines.items():
        with source.parsing(f"a clip, in line {number}", "Correct the line."):
            if is_arff:
                cells = next(csv.reader([line], quotechar=line[0], skipinitialspace=True))
                series, label = cells[0].split("\\n"), cells[-1] if len(cells) > 1 else ""
            else:
                series = line.split(":")
                label = series.pop() if is_labelled else ""
            clips.append([np.array(x.replace("?", "nan").split(","), np.float64) for x in series])
            if len(clips[-1]) != len(clips[0]) or not series:
                raise ValueError(f"it has {len(series)} channels, and the first has {len(clips[0])}")
        labels.append(label.strip("'\" "))
    if not clips:
        raise source.no_samples()
    return read_clips(
        Clips({str(i + 1): own for i, own in enumerate(zip(*clips, strict=True))}, labels), request
    )


FORMATS = [
    container(_read_archive, ".ts", ".arff"),
    Format(Table, lambda table: len(table.names) >= _SHORTEST_ROW and bool(table.head), _read_table),
]
