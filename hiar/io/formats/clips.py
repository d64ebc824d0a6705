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
from hiar.io.settings import Options, Settings
from hiar.io.sources import Source
from hiar.io.tables.categories import Categories
from hiar.io.tables.delimited import text_table
from hiar.io.tables.roles import role_by_name
from hiar.io.tables.table import Table, check_size, check_width, memory_table
from hiar.io.tables.text_rows import BLOCK_BYTES
from hiar.io.text import narrow, source_text

_SHORTEST_ROW = 16  # A table with fewer numbered columns has a sample in each row.
_NUMBERED = re.compile(r"(?P<before>.*?)[-_ .(\[]*\d+[)\]]?|[a-z]?\d+[-_ .](?P<after>\D+)")
_PROBE_SAMPLES = 200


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
    are_alike = all(list(map(len, own)) == sizes.tolist() for own in channels)
    if not are_alike or any(len(values) != len(sizes) for values in facts.values()):
        raise source.error("its channels, labels and subjects do not have the same clips. Export it again.")
    if not (settings.rate_hz or clips.rate_hz or any(parse_column(name).is_time for name in names)):
        message = f"holds {len(sizes)} clips, and states no rate. Set `rate_hz`, as for hiar.ClipClassifier."
        raise source.error(message, Code.NO_RATE, about=source.name, setting={"rate_hz": None})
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
    some = np.nan_to_num(np.moveaxis(values, axis, 0)[:_PROBE_SAMPLES].astype(np.float64))
    near, far = (np.abs(some[lag:] - some[:-lag]).mean() if len(some) > 3 else 0 for lag in (1, 3))
    return float(near) if far > 1.4 * near else np.inf


# A clip in each row.


def _row_channels(table: Table) -> dict[str, list[int]]:
    """The long runs of numbered or unnamed columns, by channel, such as x for x_0 to x_127."""
    numeric = [i for i, found in enumerate(table.types) if found in ("number", "empty")]
    channels: dict[str, list[int]] = {}
    if any(table.names):
        for i, numbered in ((i, _NUMBERED.fullmatch(table.names[i])) for i in numeric):
            if numbered:
                channels.setdefault(numbered["before"] or numbered["after"] or "", []).append(i)
    else:
        # Whole numbers before or after the samples are the clip's label or subject.
        fractional = [i for i in numeric if any(x % 1 for x in table.numbers(i))] or numeric
        channels[""] = [i for i in numeric if fractional[0] <= i <= fractional[-1]]
    return {name: columns for name, columns in channels.items() if len(columns) >= _SHORTEST_ROW}


def _looks_like_clips(table: Table, channels: dict[str, list[int]]) -> bool:
    """Whether time runs along the rows, by the values or, where those do not show it, by the names."""
    columns = [table.numbers(i) for i in max(channels.values(), key=len)[:_PROBE_SAMPLES]]
    values = np.array([own for own in columns if len(own) == max(map(len, columns))]).T
    has_axes = all(parse_column(name or table.source.stem).axis for name in channels)
    is_timed = any(parse_column(x).is_time for x in table.names) or "stamp" in table.types
    if len(values) < 2 or (is_timed and not has_axes):
        return False
    steps = np.diff(values[:, 0])
    if np.ptp(steps) < 0.1 * steps.mean():
        return False  # The first column is a clock.
    labels = [i for i, name in enumerate(table.names) if role_by_name(name) == "label"]
    changes_class = any(len({row[i] for row in table.head}) > 2 for i in labels)
    down, across = time_step(values, 0), time_step(values, 1)
    return across < down or ((has_axes or changes_class) and (across < np.inf or down == np.inf))


def _fact_columns(table: Table, others: list[int], settings: Settings) -> dict[str, int]:
    """Which of the columns `others` have each clip's label and subject."""
    titles = {table.names[i] or str(i + 1): i for i in others}
    found = {"label" if x.lower() == "y" else str(role_by_name(x)): i for x, i in reversed(titles.items())}
    if len(others) == 1 and not any(table.names):
        found = {"label": others[0]}
    for role, stated in (
        ("subject", settings.subject_column),
        ("label", "".join(settings.label_column or ())),
    ):
        if stated:
            found[role] = titles.get(stated, -1)
    rest = [title for title, i in titles.items() if i != found.get("subject")]
    if "label" not in found and rest:
        table.source.warn(
            f"column {rest[-1]!r} is left out. If it has the clips' labels, set `label_column`."
        )
    return {role: found[role] for role in ("label", "subject") if found.get(role, -1) >= 0}


def _read_wide_table(table: Table, request: Request) -> Contents:
    source, settings, original = table.source, request.settings, table
    # pandas numbers the columns from 0, which looks like a first row of samples.
    skip = int(not any(table.names) and ",0,1,2,3," in f",{','.join(table.head[0])},")
    table = replace(table, names=table.head[0], head=table.head[1:]) if skip else table
    channels = _row_channels(table)
    may_guess = settings.clips is None and not (settings.columns or settings.time_column)
    if not channels or not (settings.clips or (may_guess and _looks_like_clips(table, channels))):
        return request.samples(original)
    if may_guess:
        source.warn(
            f"each of its rows is taken as a clip of {min(map(len, channels.values()))} samples. Set `clips` "
            "to true to confirm that, or to false if each row is one sample."
        )
    numeric = [i for columns in channels.values() for i in columns]
    others = sorted({i for i, found in enumerate(table.types) if found != "empty"} - set(numeric))
    columns = _fact_columns(table, others, settings)
    texts = {i: Categories(table.names[i], source, settings, limits.CLASSES) for i in columns.values()}
    values = _all_rows(table, numeric, texts, skip)
    facts = {role: np.array(texts[i].names)[texts[i].codes].tolist() for role, i in columns.items()}
    pieces = np.split(values, np.cumsum(list(map(len, channels.values())))[:-1], axis=1)
    by_name = dict(zip(channels if len(channels) > 1 else ["1"], pieces, strict=True))
    clips = Clips(by_name, facts.get("label", ()), facts.get("subject", ()), table.device.rate_hz)
    return read_clips(clips, request)


def _all_rows(
    table: Table, numeric: list[int], texts: dict[int, Categories], skip: int
) -> NDArray[np.float64]:
    """The `(row, column)` numbers. The columns of `texts` are added to those."""
    blocks = []
    for batch in table.batches(numeric, list(texts), skip):
        blocks.append(np.column_stack([batch[i] for i in numeric]))
        check_size(len(blocks) * blocks[-1].size, table.source)
        for i, categories in texts.items():
            categories.add(batch[i])
    return np.concatenate(blocks)


def read_rows(source: Source, options: Options) -> NDArray[np.float64]:
    """The `(clip, time)` numbers of a text file that has nothing else."""
    chunks = narrow(source.chunks(BLOCK_BYTES))
    table = text_table(source, next(chunks), chunks, options.of(source.filename))
    return _all_rows(table, [i for i, found in enumerate(table.types) if found != "empty"], {}, 0)


# The files of the time series archives.


def _read_archive(source: Source, request: Request) -> Contents:
    """In a `.ts` file, colons part a clip's channels. In an `.arff` file, they are the lines of one cell."""
    text = source_text(source, limits.TEXT_BYTES, request.settings.encoding)
    header, *body = re.split(r"(?im)^[ \t]*@data[ \t]*$", text, maxsplit=1)
    if not body:
        raise source.no_samples("has no line @data, so it is no archive of time series.")
    if body[0].count("\n") > limits.RECORDINGS:
        raise source.error(f"has more than the limit of {limits.RECORDINGS} clips. Split it.")
    first_line = header.count("\n") + 1
    lines = {n: x.strip() for n, x in enumerate(body[0].split("\n"), first_line) if x.strip()[:1] not in "#%"}
    is_arff = re.search(r"(?im)^\s*@attribute", header)
    if is_arff and not re.search(r"(?im)^\s*@attribute.*relational", header):  # A plain table.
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
            check_width(len(series), source)
            clips.append([np.array(x.replace("?", "nan").split(","), np.float64) for x in series])
            if len(clips[-1]) != len(clips[0]) or not series:
                raise ValueError(f"it has {len(series)} channels, and the first has {len(clips[0])}")
        labels.append(label.strip("'\" "))
    if not clips:
        raise source.no_samples()
    if re.search(r"(?im)^\s*@targetlabel\s+true", header):
        source.warn("has a number to predict for each clip, which is no class. The clips get no labels.")
        labels = []
    channels = {str(i + 1): own for i, own in enumerate(zip(*clips, strict=True))}
    return read_clips(Clips(channels, labels), request)


FORMATS = [
    container(_read_archive, ".ts", ".arff"),
    Format(Table, lambda table: len(table.names) >= _SHORTEST_ROW and len(table.head) > 1, _read_wide_table),
]
