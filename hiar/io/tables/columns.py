"""What each column of a table is, by its name and its first rows: clock, measurement, label or subject."""

import itertools
import re
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import cast

from hiar.io.names import SHORT, Column, kind_of, parse_column, spelling, words_of
from hiar.io.settings import Options, Settings, matches
from hiar.io.tables.clock_columns import find_clocks
from hiar.io.tables.table import Table
from hiar.io.units import parse_unit

SUBJECT = "subject"
_NUMBERED = r"( ?(id|name|no|nr|num|number|code))?"
# Release 1 knew these names.
_LABEL = re.compile(
    r"((atomic|composite|activity|class|true) )?"
    r"(labels?|activity|class|action|gesture|annotation|behaviou?r|atomic|composite|operation|target|gt)"
    r"( (id|name|label|code|type|\d))?"
)
_SENSOR = re.compile(
    r"(sensor|device|stream)( ?(type|name|id))?|type|tag|source|placement|(body )?(position|location)"
)
_SUBJECT = re.compile(r"(subject|participant|user|person)( ?(id|name|no|number))?")
_SESSION = re.compile(r"(recording|session|trial)( ?(id|name|no|number))?")
# A model that learned from these would learn the session, not the activity.
_BOOKKEEPING = re.compile(
    r"((logging )?samples?|packet|frame|row|record|seq|sequence)"
    r"( ?(id|no|nr|num|number|count|counter|index))?"
    r"|unnamed \d+|id|idx|index|no|nr|counter"
    r"|(.* )?(status|batt|battery|accuracy|rssi|checksum|button|zone)( .*)?"
)
# It took columns of numbers with these names as inputs.
_MORE_LABELS = re.compile(
    r"act( ?id)?|activities|activityid|classid|ground ?truth|(activity|class) (no|nr|num|number)"
)
_MORE_SUBJECTS = re.compile(
    rf"(subject|subj|sub|sbj|participant|user|person|patient|volunteer|proband|wearer|athlete){_NUMBERED}"
    rf"|(individual|animal|dog|cow|calf|horse|sheep|goat|pig){_NUMBERED}|individual local identifier"
    r"|[psu] ?id|(sujeto?|sujeito|soggetto|participante|teilnehmer|versuchsperson)( id)?"
)
_MORE_SESSIONS = re.compile(
    rf"(recording|session|sess|trial|visit|experiment|clip){_NUMBERED}|(series|exp|file) ?(id|name)"
    r"|(window|segment|instance) ?id"
)
_MORE_SENSORS = re.compile(rf"(sensor|device|imu|node|unit|module|tracker){_NUMBERED}|id|mac|address")
_AMBIGUOUS_SENSOR = ("type", "tag", "source")  # These name labels as often as sensors.
_OF_THE_VALUE = re.compile(r"(axis|channel|variable|signal|measurement|metric|field|key)( (name|id))?")
_APPLES_GUESS = "activity(txt)"  # SensorLog writes what the phone's own classifier makes of the movement.
_IDENTIFIER = re.compile(r"(\w+ )?id")


@dataclass
class Plan:
    """How to read a table. Columns are given by their index.

    Attributes:
        clocks: The columns of each clock (one, or a date and a time), the best clock first.
        values: The columns of measurements.
        splitters: The columns that say which sensor each row is of.
        units: A column that gives each row's unit.
        whose: The columns that name a subject or a session, to their role.
        doubtful: Columns that may be labels or subjects, which only all their rows can show.
        like_labels: Those that turn out to look like labels, and are left out.
        repeated_labels: Label columns that only give the codes of another's names.
        restarts_at: A label column at whose changes the clock starts again.
        ignored: The names of the columns that `ignore` leaves out.
    """

    columns: list[Column]
    clocks: list[tuple[int, ...]] = field(default_factory=list)
    values: list[int] = field(default_factory=list)
    labels: list[int] = field(default_factory=list)
    splitters: list[int] = field(default_factory=list)
    units: int | None = None
    whose: dict[int, str] = field(default_factory=dict)
    doubtful: list[int] = field(default_factory=list)
    like_labels: list[int] = field(default_factory=list)
    repeated_labels: list[int] = field(default_factory=list)
    restarts_at: int | None = None
    ignored: list[str] = field(default_factory=list)

    def title(self, column: int) -> str:
        """What a setting calls a column: its name or, if it has none, its number."""
        return self.columns[column].name or str(column + 1)


def plan(table: Table, settings: Settings, options: Options, motion: bool) -> Plan:
    """`motion` says that the file is named like a motion sensor."""
    names = _names(table, settings)
    key = (Plan, *names, *table.types, settings)
    if known := cast(Plan | None, options.memo.get(key)):
        return replace(known, repeated_labels=[], restarts_at=None) if known.labels else known
    out = _plan(table, Plan([parse_column(name) for name in names]), settings, options, motion)
    # Where names alone told the roles, the next such file has the same plan.
    by_name = all(map(_is_told_by_name, out.columns)) and _are_whole_sensors(out)
    if by_name and len(out.clocks) < 2 and not out.doubtful and not out.splitters:
        options.memo[key] = out
    return out


def _is_told_by_name(column: Column) -> bool:
    """Beside named axes, a column with no name is a row index."""
    text = spelling(column.name)
    known = any(pattern.fullmatch(text) for pattern in (_LABEL, _SUBJECT, _SESSION))
    return bool(column.axis) or column.is_time or known or text in ("", "index", "unnamed 0")


def _are_whole_sensors(out: Plan) -> bool:
    axes = [out.columns[i].axis for i in out.values]
    return axes.count("x") == axes.count("y") == axes.count("z") == len(axes) / 3


def _plan(table: Table, out: Plan, settings: Settings, options: Options, motion: bool) -> Plan:
    out.clocks = find_clocks(table, out.columns, settings, settings.rate_hz or table.device.rate_hz, motion)
    stated = _stated_roles(table, out, settings, options)
    out.clocks = [clock for clock in out.clocks if not any(i in stated for i in clock)]
    timing = {i for clock in out.clocks for i in clock}
    for i, column in enumerate(out.columns):
        if i in stated or i in timing or column.name == "-":
            continue
        if column.is_time and not re.search("rate|zone", spelling(column.name)):
            continue
        role = _role(table, out, i, settings, min(timing, default=0))
        if role == "splitter":
            out.splitters += [i] if settings.sensor_column is None else []
        elif role == "units":
            out.units = i
        elif role == "label":
            out.labels.append(i)
        elif role in (SUBJECT, "session"):
            _add_whose(out, i, role)
        elif role == "doubtful":
            out.doubtful.append(i)
        elif role == "value" and _is_ignored(column, options):
            out.ignored.append(column.name)
        elif role == "value":
            out.values.append(i)
        if role != "value" and options.reader_version == 1 and _was_an_input(table, column, i):
            out.values.append(i)
    out.values.sort()
    if not out.values:
        raise table.source.no_samples("has no samples, as no column but the time has numbers.")
    return out


def _add_whose(out: Plan, column: int, role: str) -> None:
    if role != SUBJECT or SUBJECT in out.whose.values():
        role = out.title(column).lower()
    out.whose[column] = f"{role} {column + 1}" if role in out.whose.values() else role


def _stated_roles(table: Table, out: Plan, settings: Settings, options: Options) -> set[int]:
    """Give the columns that the settings name their roles, and return them."""

    def find(setting: str, names: tuple[str, ...] | None) -> list[int]:
        found = []
        for name in names or ():
            own = [i for i, c in enumerate(out.columns) if c.name == name]
            own = own or [i for i, c in enumerate(out.columns) if c.name.casefold() == name.casefold()]
            own = own or [i for i in range(len(out.columns)) if str(i + 1) == name]
            # One setting serves all the files of a recording, and only some may have the column.
            if not own and name.lower() != "none":
                have = ", ".join(repr(out.title(i)) for i in range(min(len(out.columns), 30)))
                table.source.warn(f"has no column {name!r} for `{setting}`. Choose from: {have}.")
            found += own[:1]
        return found

    for i in find("subject_column", (settings.subject_column,) if settings.subject_column else ()):
        _add_whose(out, i, SUBJECT)
    sessions = [i for i in find("session_column", settings.session_column) if i not in out.whose]
    for i in sessions:
        _add_whose(out, i, "session")
    out.splitters = find("sensor_column", settings.sensor_column)
    out.labels = find("label_column", settings.label_column)
    if settings.label_column is None:
        tiers = {name.casefold() for name in options.tiers}
        out.labels = [i for i in range(len(out.columns)) if out.title(i).casefold() in tiers]
        # A label column that also begins recordings still gives labels.
        out.labels += [i for i in sessions if i not in out.labels and _is_label(out.columns[i].name)]
    if settings.inputs and settings.inputs != ("*",):
        inputs = [
            i for i in range(len(out.columns)) if any(matches(x, out.title(i)) for x in settings.inputs)
        ]
        out.values = [i for i in inputs if i not in out.whose and i not in out.labels]
    return {*out.whose, *out.labels, *out.splitters, *out.values}


def _is_label(name: str) -> bool:
    text = spelling(re.sub(r"[(\[].*[)\]]\s*$", "", name))
    return bool(_LABEL.fullmatch(text) or _MORE_LABELS.fullmatch(text))


@lru_cache(maxsize=4096)
def _role_by_name(name: str) -> str:
    text = spelling(name)
    if name == _APPLES_GUESS:
        return "none"
    if _is_label(name) or _LABEL.fullmatch(text):
        return "label"
    patterns = {SUBJECT: _MORE_SUBJECTS, "session": _MORE_SESSIONS, "splitter": _SENSOR, "none": _BOOKKEEPING}
    return next((role for role, pattern in patterns.items() if pattern.fullmatch(text)), "")


def _role(table: Table, out: Plan, i: int, settings: Settings, first_clock: int) -> str:
    """The role of a column that is no clock, and that no setting names."""
    column, found = out.columns[i], table.types[i]
    role, text = _role_by_name(column.name), spelling(column.name)
    if column.axis and not role:
        return "value"
    cells = [row[i] for row in table.head if row[i]]
    steady, in_turns = _changes(cells) <= max(len(cells) // 6, 1), _takes_turns(cells)
    fractions = found == "number" and any(number % 1 for number in table.numbers(i))
    if role == "label" and (_LABEL.fullmatch(text) or not fractions):
        return role if settings.label_column is None else "none"
    if role in (SUBJECT, "session") and (steady or in_turns or not fractions):
        stated = settings.subject_column if role == SUBJECT else settings.session_column
        # A pid that changes with every row numbers packets, not participants.
        return role if stated is None and (steady or in_turns or found == "text") else "none"
    if found == "text" and text in ("unit", "units") and any(map(parse_unit, cells)):
        return "units"
    if _names_sensors(table, out, i, role, cells, fractions):
        return "splitter"
    if role == "splitter" and found == "text":
        return "doubtful"
    named = any(c.name for c in out.columns)
    if role == "none":
        return "doubtful" if steady and _IDENTIFIER.fullmatch(text) else "none"
    if found == "empty" and column.name and sum(bool(c.axis) for c in out.columns) >= 3:
        return "doubtful"  # It may have labels further down.
    if found == "number" or (found == "empty" and column.name):
        if not named and i < first_clock:
            return "doubtful" if steady else "none"
        return "none" if (named and not column.name) or column.name == "#" else "value"
    if named and cells and all(re.match(r"[-+]?\d+[.,]\d+ ?[^\d.,]", cell) for cell in cells):
        table.source.warn(f"column {column.name!r} has text such as {cells[0][:20]!r}, so it is left out.")
    elif found == "text" and (steady or column.name):
        return "doubtful"
    elif not named and found != "empty":
        table.source.warn(
            f"column {i + 1} has text and no name, so it is left out. To name it, set `columns`."
        )
    return "none"


def _names_sensors(table: Table, out: Plan, i: int, role: str, cells: list[str], fractions: bool) -> bool:
    """Whether a column seems to say which sensor, or which axis, each row is of."""
    text, is_text, in_turns = spelling(out.columns[i].name), table.types[i] == "text", _takes_turns(cells)
    names_kinds = is_text and any(kind_of(words_of(cell)) in SHORT for cell in set(cells))
    if role == "splitter" and (is_text or text.endswith(("id", "type"))):
        return names_kinds or in_turns or text not in _AMBIGUOUS_SENSOR or not is_text
    if is_text and _OF_THE_VALUE.fullmatch(text) and any(spelling(c.name) == "value" for c in out.columns):
        return True
    if (is_text and role != "none") or _MORE_SENSORS.fullmatch(text):
        return names_kinds or (in_turns and not fractions and not out.splitters)
    if out.splitters or not out.clocks or not in_turns or fractions or role:
        return False
    # Numbers under any other name do so if each stamp comes once with each of them.
    stamps = [row[out.clocks[0][-1]] for row in table.head]
    is_grid = len(set(stamps)) <= len(stamps) / len(set(cells)) + 1
    return is_grid and len(cells) == len(stamps) == len(set(zip(stamps, cells, strict=True)))


def _changes(cells: list[str]) -> int:
    return sum(before != after for before, after in itertools.pairwise(cells))


def _takes_turns(cells: list[str]) -> bool:
    """Whether a few values come round again and again."""
    return 2 <= len(set(cells)) <= min(_changes(cells), len(cells)) / 2 and _changes(cells) >= len(cells) / 4


def _is_ignored(column: Column, options: Options) -> bool:
    """Whether `ignore` is set for the column's very name."""
    name = column.name.casefold()
    return not column.axis and any(
        values.get("ignore") and (pattern or "").casefold() == name for pattern, values in options.rules
    )


def _was_an_input(table: Table, column: Column, i: int) -> bool:
    """Whether release 1 took as an input a column that now has another role."""
    text = spelling(column.name)
    known = any(pattern.fullmatch(text) for pattern in (_LABEL, _SUBJECT, _SESSION, _BOOKKEEPING))
    splits = _SENSOR.fullmatch(text) and text.endswith(("id", "type"))
    return table.types[i] == "number" and column.name not in ("", "#") and not known and not splits


def _names(table: Table, settings: Settings) -> list[str]:
    width, device = len(table.names), table.device
    used = max((i + 1 for i in range(width) if table.types[i] != "empty"), default=0)
    if settings.columns:
        if not used <= len(settings.columns) <= width:
            raise table.source.error(
                f"has {used} columns, but `columns` names {len(settings.columns)}. Name each, with - to skip "
                "one."
            )
        return [*settings.columns, *["-"] * width][:width]
    if any(table.names) or not device.columns:
        return table.names
    stamp = ("time",) if table.types[0] == "stamp" and "time" not in device.columns else ()
    return [*stamp, *device.columns, *["-"] * width][:width]
