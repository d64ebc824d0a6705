"""Labels as the text of their cells, and how they get their levels and times."""

import itertools
import math
import re
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

from hiar.errors import Code
from hiar.io import limits
from hiar.io.clocks.dates import moments, stamp_parts
from hiar.io.file_contents import Clock, RawLabel
from hiar.io.levels import level_of
from hiar.io.numbers import decimal_mark, is_missing, looks_numeric, parse_number
from hiar.io.settings import Options, Settings
from hiar.io.sources import Source
from hiar.io.tables.categories import as_name
from hiar.io.tables.table import cell_type
from hiar.io.units import TIME_UNITS

_MOST_CODES = 100  # More different numbers in a log are activity counts or the like.
UNCONFIRMED = "??"  # It stands before a model's guess until a person confirms that.


class Entry(NamedTuple):
    """A label's cells. `unit` is that which the header gives its times."""

    line: int
    recording: str
    tier: str
    label: str
    start: str
    end: str
    level: str = ""
    weak: bool = False
    unit: str = ""
    duration: str = ""


_Time = tuple[Clock | None, tuple[float, ...]]


def labels_of(
    entries: list[Entry], source: Source, settings: Settings, options: Options, delimiter: str = ","
) -> list[RawLabel]:
    """The labels, less those of ignored tiers. `delimiter` is the file's, which hints at its decimal mark."""
    if guesses := sum(entry.label.startswith(UNCONFIRMED) for entry in entries):
        source.warn(
            f"has {guesses} suggested pieces that nobody has confirmed. They are left out. To confirm one, "
            f"delete its `{UNCONFIRMED}` or, in a table, its `reason`."
        )
        entries = [entry for entry in entries if not entry.label.startswith(UNCONFIRMED)]
    if blank := [entry for entry in entries if not entry.label]:
        source.warn(f"line {blank[0].line} has no label ({len(blank)} in all). Such lines are left out.")
    levels = {
        tier: level_of(tier, source, settings, options)
        for tier in dict.fromkeys(e.tier for e in entries if not e.level)
    }
    kept = [e._replace(level=e.level or levels[e.tier] or "") for e in entries if e.label]
    return _timed([entry for entry in kept if entry.level], delimiter, source, settings)


def labels_of_log(
    entries: list[Entry], source: Source, settings: Settings, options: Options, delimiter: str
) -> list[RawLabel]:
    """`labels_of`, for rows that have one time each. A label lasts until the next row that has another."""
    named = [entry._replace(label=as_name(entry.label, settings)) for entry in entries]
    classes = {entry.label for entry in named}
    if len(classes) > _MOST_CODES and all(map(looks_numeric, classes - {""})):
        raise source.no_samples(f"has {len(classes)} numbers as labels. If they are measured, set `inputs`.")
    spans, last_sizes, track = [], {}, attrgetter("recording", "tier", "level")
    for _, own in itertools.groupby(sorted(named, key=track), track):
        runs = [list(run) for _, run in itertools.groupby(own, attrgetter("label"))]
        ends = [*(run[0].start for run in runs[1:]), runs[-1][-1].start if len(runs[-1]) > 1 else ""]
        spans += [run[0]._replace(end=end) for run, end in zip(runs, ends, strict=True) if run[0].label]
        last_sizes[runs[-1][0].line] = len(runs[-1])
    labels = labels_of(spans, source, settings, options, delimiter)
    for i, label in enumerate(labels):
        if (size := last_sizes.get(label.line, 1)) > 1:  # The last of many rows lasts as long as the others.
            later = (
                end + (end - start) / (size - 1) for start, end in zip(label.start, label.end, strict=True)
            )
            labels[i] = replace(label, end=tuple(later))
    return labels


def in_seconds(
    entries: list[Entry], counted: str, source: Source, settings: Settings, options: Options
) -> list[Entry]:
    """Entries whose times count samples or frames. A video's frames seldom have the rate of the sensors."""
    if not (
        rate_hz := (options.named(source.filename, source.stem) if counted == "frame" else settings).rate_hz
    ):
        raise source.error(
            f"its times count {counted}s. Set `rate_hz` for {source.filename!r} to how many make a second.",
            Code.BAD_LABEL_FILE,
        )

    def seconds(cell: str) -> str:
        return f"{float(cell) / rate_hz:.6f}" if re.fullmatch(r"\d+(\.0)?", cell) else cell

    return [
        x._replace(start=seconds(x.start), end=seconds(x.end), duration=seconds(x.duration), unit="s")
        for x in entries
    ]


def _timed(entries: list[Entry], delimiter: str, source: Source, settings: Settings) -> list[RawLabel]:
    if len(entries) > limits.LABELS:
        raise source.error(f"has more than the limit of {limits.LABELS} labels. Split the data set.")
    texts = list(
        dict.fromkeys(cell for e in entries for cell in (e.start, e.end, e.duration) if not is_missing(cell))
    )
    decimal = settings.decimal or decimal_mark(texts, delimiter)
    dotted = [cell for cell in texts if "." in cell]
    if (
        not settings.decimal
        and dotted
        and entries[0].unit == "ms"
        and all(re.fullmatch(r"\d{1,3}\.\d{3}", x) for x in dotted)
    ):
        decimal = None  # 4.000 ms may well be four seconds.
    stamps: dict[str, _Time] = {}
    utc_offset_s = None
    parts = {cell: stamp_parts(cell) for cell in texts if cell_type(cell) != "number"}
    for dated in (True, False):
        if own := [cell for cell, found in parts.items() if found == (dated, True)]:
            readings, offset_s = moments(own, source, Settings(date_order=settings.date_order))
            utc_offset_s = offset_s if dated else utc_offset_s
            for i, cell in enumerate(own):
                clock: Clock = "minutes" if re.fullmatch(r"\d+:\d\d", cell) else "day"
                clock = ("local" if offset_s is None else "utc") if dated else clock
                stamps[cell] = clock, tuple(float(reading[i]) for reading in readings)
    if settings.time_format:
        own = [cell for cell, found in parts.items() if not any(found)]
        readings, offset_s = moments(own, source, settings) if own else ([], None)
        stamps |= {
            x: ("local" if offset_s is None else "utc", (float(readings[0][i]),)) for i, x in enumerate(own)
        }

    def time(cell: str, entry: Entry) -> _Time:
        if is_missing(cell):
            return None, (math.nan,)
        if cell in stamps:
            return stamps[cell]
        try:
            value = parse_number(re.sub(r"(?<=\d) ?s$", "", cell), decimal, bool(settings.decimal))
        except ValueError as error:
            raise source.error(f"line {entry.line}: {error}.") from None
        if re.fullmatch(r"\d[.,]\d{1,6}e\+?(0?9|1\d)", cell, re.I) or abs(value) > 1e19:
            raise source.error(
                f"line {entry.line}: the time {cell!r} has lost its digits, as in a spreadsheet. Restore it."
            )
        if scale := next((scale for scale in (1, 1e3, 1e6, 1e9) if 1e9 < value / scale < 2.5e9), None):
            return "utc", (value / scale,)
        return "elapsed" if entry.unit else "number", (value / TIME_UNITS[entry.unit or "s"],)

    labels = []
    for entry in entries:
        (first, start), (second, end) = time(entry.start, entry), time(entry.end, entry)
        if first and not second and not is_missing(entry.duration):
            length = time(entry.duration, entry)[1][0]
            second, end = first, tuple(x + length for x in start)
        if {first, second} == {"minutes", "day"}:
            first = second = "day"
        if first and second and first != second:
            raise source.error(
                f"line {entry.line}: {entry.start!r} and {entry.end!r} are not the same sort of time. Write "
                "them alike."
            )
        if bool(first) != bool(second):
            edge = "end" if first else "start"
            source.warn(f"line {entry.line} has no {edge} time, so the recording's {edge} is taken.")
        clock = first or second or "elapsed"
        if entry.unit and clock == "day":
            clock = "elapsed"
        labels.append(
            RawLabel(
                source,
                entry.line,
                entry.recording,
                entry.level,
                entry.label,
                start,
                end,
                clock,
                entry.weak,
                utc_offset_s,
            )
        )
    return labels
