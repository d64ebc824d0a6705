"""A table's rows as sensors on a clock."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from hiar.errors import Code
from hiar.io import limits
from hiar.io.clocks.dates import Dates
from hiar.io.clocks.stamps import Times
from hiar.io.earlier_readings import EarlierReading
from hiar.io.file_contents import FileSensor, Growing, Roles, SampleBlock
from hiar.io.levels import level_of
from hiar.io.names import SHORT, kind_of, words_of
from hiar.io.numbers import DAMAGE
from hiar.io.settings import Options, Settings
from hiar.io.sources import Source
from hiar.io.tables.categories import Categories, Codes
from hiar.io.tables.checks import check_clock, check_roles
from hiar.io.tables.clock_columns import find_counter, own_clocks, sensor_clock_s, warn_of_lost_rows
from hiar.io.tables.groups import Group, group_columns
from hiar.io.tables.long_tables import by_sensor, row_sensors
from hiar.io.tables.recording_keys import RecordingKey, find_recordings
from hiar.io.tables.roles import Plan, plan
from hiar.io.tables.rows import RECORDING, SENSOR, Rows
from hiar.io.tables.table import Batch, Table, check_size
from hiar.io.units import G

Clock = tuple[int, ...]
_ONE_RECORDING = [RecordingKey()]
_NO_ROLES = Roles()
_AXES = ("x", "y", "z")


@dataclass
class _Columns:
    """All the rows of a table."""

    stamps: dict[Clock, Times]
    dates: dict[Clock, Dates]
    values: dict[Group, NDArray[np.float32]]
    texts: dict[int, Categories]


def read_samples(table: Table, settings: Settings, options: Options, motion: bool) -> list[SampleBlock]:
    """A block of samples for each clock of each recording in a table.

    `motion` says that the file's name, or a setting, is that of a motion sensor.
    """
    source, device = table.source, table.device
    layout = plan(table, settings, options, motion)
    groups = _groups(table, layout, layout["input"], settings, options)
    motion = motion or any(group.kind in SHORT or group.channels == _AXES for group in groups)
    if not layout.clocks and not (settings.rate_hz or device.rate_hz):
        raise source.error(
            "has no time column that hiar knows, and states no rate. Set `rate_hz`, or `time_column` to the "
            "name or number of its clock.",
            Code.NO_RATE,
            about=source.name if motion else "",
            setting={"rate_hz": None},
        )
    timed_by = _clock_of_each(table, layout, groups)
    used = list(dict.fromkeys(timed_by[group.columns[0]] for group in groups))
    read = _read(table, layout, groups, used, settings, motion)
    dropped = _without_false_inputs(table, layout, read, settings, options)
    for clock, stamps in read.stamps.items():
        if clock not in read.dates:
            check_clock(table, layout, clock[0], stamps, settings)
    keys, recording_of_row = _recordings(table, layout, read.texts, options)
    labels = _label_columns(layout, read.texts, source, settings, options)
    roles = _roles(layout, labels, dropped) if read.texts or dropped or layout["ignored"] else _NO_ROLES
    codes = {i: read.texts[i].codes[:, None] for i in labels}
    units = read.texts[layout["unit"][-1]] if layout["unit"] else None
    named, sensor_of_row = row_sensors(
        [read.texts[i] for i in layout["sensor"]], units, recording_of_row, source
    )
    if sensor_of_row is not None:
        codes[SENSOR] = sensor_of_row[:, None]
    sensors = _sensors(table, read.values)
    since = max(layout.since, *(group.since for group in groups))
    blocks: list[SampleBlock] = []
    for clock in used:
        if not (own := [x for group, x in sensors.items() if timed_by[group.columns[0]] == clock]):
            continue
        rows = Rows(source, settings, own, {} if blocks else codes)
        if recording_of_row is not None:
            rows.codes[RECORDING] = recording_of_row.copy()[:, None]
        if clock:
            rows.times = read.stamps.pop(clock)
            rows.set_clock(read.dates.get(clock), layout.columns[clock[0]].time_unit, device, motion)
        else:
            rows.count_samples(device)
        for index, recording in rows.by_recording():
            if len(keys) > 1 and len(recording.times) < 2:
                source.warn(f"has only one row of {_said(keys[index])}. It is left out.")
                continue
            is_long = SENSOR in recording.codes
            for piece in (
                by_sensor(recording, named, options.reader_version > 1) if is_long else recording.by_rate()
            ):
                block = piece.sample_block(labels, options.reader_version)
                block.since = max(block.since, since)
                block.whose, block.repeat, block.roles = keys[index].whose, keys[index].repeat, roles
                blocks.append(block)
    if len(blocks) == 1 and blocks[0].origin.absolute:
        blocks[0].sensor_clock_s = sensor_clock_s(table, layout.columns, layout.clocks, blocks[0].rate_hz)
    return blocks


def _groups(
    table: Table, layout: Plan, values: list[int], settings: Settings, options: Options
) -> list[Group]:
    """`group_columns`, worked out once for all the files that have the same header."""
    names = tuple(column.name for column in layout.columns)
    key = (Group, names, *table.types, *values, settings.kind, kind_of(words_of(table.source.name)))
    if (groups := options.memo.get(key)) is None:
        groups = group_columns(table, layout.columns, values, settings, options.reader_version)
        options.memo[key] = groups
    return groups


def _clock_of_each(table: Table, layout: Plan, groups: list[Group]) -> dict[int, Clock]:
    """Each input column's clock: the best one or, where each sensor has its own, the one before it."""
    best = layout.clocks[0] if layout.clocks else ()
    if len(layout.clocks) < 2:
        return dict.fromkeys(layout["input"], best)
    own = own_clocks(table, layout.clocks, groups)
    return {i: max((clock for clock in own if clock[0] < i), default=best) for i in layout["input"]}


def _said(key: RecordingKey) -> str:
    return ", ".join(f"{role} {value!r}" for role, value in key.whose)


def _read(
    table: Table, layout: Plan, groups: list[Group], clocks: list[Clock], settings: Settings, motion: bool
) -> _Columns:
    source = table.source
    dates = {
        clock: Dates(source, settings, table.device.date_order)
        for clock in clocks
        if clock and (settings.time_format or not _is_numeric(table, clock[0], settings))
    }
    texts = {
        i: Categories(
            layout.title(i),
            source,
            settings,
            limits.RECORDINGS if i in layout.whose else limits.CLASSES,
            optional=i in layout["doubtful"],
        )
        for i in (*layout["label"], *layout.whose, *layout["doubtful"], *layout["sensor"], *layout["unit"])
    }
    rows = min(table.expected_rows, limits.VALUES // 4 // len(table.names))
    stamps = {clock: Growing(np.float64, expected=rows) for clock in clocks if clock}
    values = {group: Growing(np.float32, len(group.columns), expected=rows) for group in groups}
    measured = [i for group in groups for i in group.columns]
    numeric = [i for i in measured if i not in texts] + [clock[0] for clock in stamps if clock not in dates]
    may_skip = not (layout.clocks or layout.whose or settings.time_column)
    counter = find_counter(table, layout.columns) if may_skip else None
    counts = {counter: Growing(np.float64)} if counter is not None and counter not in texts else {}
    numeric += counts.keys() - numeric
    count = 0
    for batch in table.batches(numeric, [*texts, *(i for clock in dates for i in clock)], table.device.skip):
        rows = len(next(iter(batch.values())))
        check_size((count + rows) * len(numeric), source)
        for i, categories in texts.items():
            codes = categories.add(batch[i])
            if i in measured:
                batch[i] = categories.as_numbers(codes)
        for clock, growing in stamps.items():
            growing.extend(rows)[:] = (
                dates[clock].add(_joined(batch, clock)) if clock in dates else batch[clock[0]]
            )
        for group, growing in values.items():
            _fill(growing.extend(rows), batch, group, count, source, motion)
        for i, growing in counts.items():
            growing.extend(rows)[:] = batch[i]
        count += rows
    if not count:
        raise source.no_samples()
    for i, growing in counts.items():
        warn_of_lost_rows(table, layout.title(i), growing.done())
    for i, categories in texts.items():
        categories.settle_na(layout.whose.get(i) == "subject", i in layout["label"])
    return _Columns(
        {clock: growing.done() for clock, growing in stamps.items()},
        dates,
        {group: growing.done() for group, growing in values.items()},
        texts,
    )


def _without_false_inputs(
    table: Table, layout: Plan, read: _Columns, settings: Settings, options: Options
) -> list[int]:
    """Take the columns that turn out to be no measurements out of `read`, and return their indices."""
    if not (layout["doubtful"] or layout["sensor"] or layout["label"]) and all(
        group.kind in SHORT or group.channels == _AXES for group in read.values
    ):
        return []
    columns = {i: array[:, n] for group, array in read.values.items() for n, i in enumerate(group.columns)}
    without_axes = [group for group in read.values if group.kind not in SHORT and group.channels != _AXES]
    plain = {i: columns[i] for group in without_axes for i in group.columns}
    dropped = check_roles(
        table, layout, plain, read.texts, next(iter(read.stamps.values()), None), settings, options
    )
    if dropped and options.reader_version > 1:
        kept = [i for i in layout["input"] if i not in dropped and i in columns]
        read.values = {
            group: read.values[group] if group in read.values else _stacked(columns, group.columns)
            for group in _groups(table, layout, kept, settings, options)
        }
    width = sum(len(group.columns) for group in read.values)
    if width > 3 and settings.kind != "other" and not any(column.name for column in layout.columns):
        table.source.warn(
            f"its {width} columns have no names, so they are plain channels. If they are motion "
            "sensors, set `columns`, as in time,acc_x,acc_y,acc_z,gyro_x,gyro_y,gyro_z."
        )
    return dropped


def _roles(layout: Plan, labels: dict[int, tuple[str, list[str]]], dropped: list[int]) -> Roles:
    others = (*layout["ignored"], *dropped, *layout["doubtful"], *layout["label"], *layout.whose)
    return Roles(
        next((layout.title(i) for i, role in layout.whose.items() if role == "subject"), ""),
        tuple(layout.title(i) for i, role in layout.whose.items() if role != "subject"),
        tuple((layout.title(i), level) for i, (level, _) in labels.items()),
        tuple(map(layout.title, layout["like_label"])),
        tuple(map(layout.title, others)),
        "" if layout.restarts_at is None else layout.title(layout.restarts_at),
    )


def _stacked(columns: dict[int, NDArray[np.float32]], wanted: Sequence[int]) -> NDArray[np.float32]:
    return np.column_stack([columns[i] for i in wanted])


def _recordings(
    table: Table, layout: Plan, texts: dict[int, Categories], options: Options
) -> tuple[list[RecordingKey], Codes | None]:
    if not layout.whose:
        return _ONE_RECORDING, None
    columns = {role: texts[i] for i, role in layout.whose.items()}
    # A long table may list everybody's acceleration first, and then everybody's rotation.
    several_sensors = any(len(texts[i].names) > 2 for i in layout["sensor"])
    keys, recording_of_row = find_recordings(columns, table.source, join_repeats=several_sensors)
    if len(keys) == 1 or options.split:
        return keys, recording_of_row
    table.source.warn(
        f"has rows of {_said(keys[0])} and of {_said(keys[1])}, but is read as one recording. To part "
        "them, set `subject_column` or `session_column`, and `paths` in place of a recordings.csv. To accept "
        "it, set those two to none."
    )
    return _ONE_RECORDING, None


def _label_columns(
    layout: Plan, texts: dict[int, Categories], source: Source, settings: Settings, options: Options
) -> dict[int, tuple[str, list[str]]]:
    """The level of each label column that is in use, and its names by code."""
    found = {}
    for i in layout["label"] if options.labels else ():
        if (
            i not in layout["label_codes"]
            and len(names := texts[i].names) > 1
            and (level := level_of(layout.title(i), source, settings, options))
        ):
            found[i] = level, names
            if "NA" in names:
                source.warn(
                    "has a class called NA. If that means no label, set `missing` to NA.",
                    about=layout.title(i),
                )
    return found


def _sensors(table: Table, values: dict[Group, NDArray[np.float32]]) -> dict[Group, FileSensor]:
    units = table.device.units
    sensors = {
        group: FileSensor(
            group.tag, own, group.channels, group.kind, group.unit, group.linear, group.place, units
        )
        for group, own in values.items()
    }
    values.clear()
    # Apple's Core Motion gives gravity and the rest of the acceleration apart, both in g, and names no unit.
    gravity = next((x for x in sensors.values() if x.tag == "gravity" and len(x.channels) == 3), None)
    if gravity and not units and abs(np.linalg.norm(gravity.values[0]) - 1) < 0.05:
        for sensor in sensors.values():
            if sensor.kind == "accelerometer" and sensor.linear and not sensor.unit:
                sensor.unit, sensor.former = "g", EarlierReading(unit="m/s2", factor=1 / G)
    return sensors


def _is_numeric(table: Table, column: int, settings: Settings) -> bool:
    """20240301120000 is taken as a date, unless `time_unit` says that it is a number."""
    return table.types[column] == "number" or bool(settings.time_unit and table.numbers(column))


def _joined(batch: Batch, columns: tuple[int, ...]) -> pa.Array:
    if len(columns) == 1:
        return batch[columns[0]]
    import pyarrow.compute

    cells = [batch[i].cast(pa.binary()) for i in columns]
    return pyarrow.compute.binary_join_element_wise(*cells, b" ")


def _fill(
    out: NDArray[np.float32], batch: Batch, group: Group, row: int, source: Source, motion: bool
) -> None:
    with np.errstate(over="ignore"):
        for channel, i in enumerate(group.columns):
            out[:, channel] = batch[i]
    if not out.size or (out.item(out.argmin()) > -1000 and out.item(out.argmax()) < 1000):
        return
    out[np.abs(out) > 1e30] = np.nan  # Infinity, and the largest float, stand for a missing value.
    if motion and len(group.columns) == 3 and group.kind != "other":
        # A spreadsheet that expects decimal commas makes 1234 of 1.234, and a date's number of 1.5.
        size = np.abs(out)
        large, fractions = size >= 1000, size[np.mod(size, 1) > 0]
        if large.any() and len(fractions) and fractions.max() * 30 < size[large].min():
            at, channel = np.argwhere(large)[0]
            raise source.error(
                f"sample {row + at + 1} has the value {out[at, channel]:.10g} among values below "
                f"{fractions.max():.3g}, as if it had lost its decimal mark. {DAMAGE}; empty it if it means "
                "missing."
            )
