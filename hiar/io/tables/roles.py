"""The one step that gives each column of a table its role, by the settings, its name and its first rows.

What only all the rows can show stays `doubtful` here. `checks` settles that, and tests the guesses.
"""

import itertools
import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Literal, cast

from hiar.errors import Code
from hiar.io import vocabulary
from hiar.io.earlier_readings import NO_INPUTS_OF_RELEASE_1
from hiar.io.names import SHORT, Column, kind_of, parse_column, spelling, words_of
from hiar.io.settings import Options, Settings, matches
from hiar.io.tables.clock_columns import find_clocks
from hiar.io.tables.table import Table
from hiar.io.units import parse_unit

# A `sensor` column says which sensor each row is of, and a `unit` column gives each row's unit. `like_label`
# looks like labels and is left out, `label_codes` only numbers another column's labels, and `ignored` is left
# out by the setting `ignore`.
Role = Literal[
    "input",
    "label",
    "subject",
    "session",
    "sensor",
    "unit",
    "doubtful",
    "like_label",
    "label_codes",
    "ignored",
    "none",
]
_AMBIGUOUS_SENSOR = ("type", "tag", "source")  # These name labels as often as sensors.
_AMBIGUOUS_LABEL = ("act", "activities", "ground truth")  # With fractions, these are measurements.
_APPLES_GUESS = "activity(txt)"  # SensorLog writes what the phone's own classifier makes of the movement.


@dataclass
class Plan:
    """How to read a table. Columns are given by their index, and `plan[role]` lists those of a role.

    Attributes:
        clocks: The columns of each clock (one, or a date and a time), the best clock first.
        whose: The columns that name a subject or a session, to what a recording's row calls each.
        restarts_at: A label column at whose changes the clock starts again.
        since: The first version of the reader that takes these inputs.
    """

    columns: list[Column]
    clocks: list[tuple[int, ...]] = field(default_factory=list)
    roles: defaultdict[Role, list[int]] = field(default_factory=lambda: defaultdict(list))
    whose: dict[int, str] = field(default_factory=dict)
    restarts_at: int | None = None
    since: int = 1

    def __getitem__(self, role: Role) -> list[int]:
        return self.roles[role]

    def assign(self, column: int, role: Role) -> None:
        if role == "subject" and "subject" not in self.whose.values():
            self.whose[column] = role
        elif role in ("subject", "session"):
            name = self.title(column).lower()
            self.whose[column] = f"{name} {column + 1}" if name in self.whose.values() else name
        self[role].append(column)

    def title(self, column: int) -> str:
        """What a setting calls a column: its name or, if it has none, its number."""
        return self.columns[column].name or str(column + 1)


def plan(table: Table, settings: Settings, options: Options, motion: bool) -> Plan:
    """`motion` says that the file is named like a motion sensor."""
    names = _names(table, settings)
    key = (Plan, *names, *table.types, settings)
    if known := cast(Plan | None, options.memo.get(key)):
        if not known["label"]:
            return known
        return replace(known, roles=defaultdict(list, known.roles | {"label_codes": []}), restarts_at=None)
    out = Plan([parse_column(name) for name in names])
    out.clocks = find_clocks(table, out.columns, settings, settings.rate_hz or table.device.rate_hz, motion)
    stated = _assign_stated(table, out, settings, options)
    out.clocks = [clock for clock in out.clocks if not stated.intersection(clock)]
    timing = {i for clock in out.clocks for i in clock}
    for i, column in enumerate(out.columns):
        is_time = column.is_time and not re.search("rate|zone", spelling(column.name))
        if i in stated or i in timing or column.name == "-" or is_time:
            continue
        role = _role(table, out, i, settings, min(timing, default=0))
        if role == "input" and not column.axis and _is_ignored(column, options):
            out.assign(i, "ignored")
        elif role != "sensor" or settings.sensor_column is None:
            out.assign(i, role)
        if role != "input" and options.reader_version == 1 and _was_an_input(table, column, i):
            out.assign(i, "input")
    out["input"].sort()
    if not out["input"]:
        code = Code.ONLY_LABELS if out["label"] else Code.NO_SAMPLES
        raise table.source.no_samples("has no samples, as no column but the time has numbers.", code)
    if _is_told_by_names(out):
        options.memo[key] = out
    return out


def _is_told_by_names(out: Plan) -> bool:
    """Whether the names alone gave the roles, so that the next file with this header has the same plan."""
    axes = [out.columns[i].axis for i in out["input"]]
    told = {*out["input"], *out["label"], *out.whose}
    return (
        axes.count("x") == axes.count("y") == axes.count("z") == len(axes) / 3
        and len(out.clocks) < 2
        and not out["doubtful"] + out["sensor"]
        # Beside named axes, a column with no name is a row index.
        and all(
            i in told or x.is_time or spelling(x.name) in ("", "index", "unnamed 0")
            for i, x in enumerate(out.columns)
        )
    )


def _assign_stated(table: Table, out: Plan, settings: Settings, options: Options) -> set[int]:
    """Give the columns that the settings name their roles, and return them."""
    every = range(len(out.columns))
    stated: dict[Role, tuple[str, ...] | None] = {
        "subject": (settings.subject_column,) if settings.subject_column else None,
        "session": settings.session_column,
        "sensor": settings.sensor_column,
        "label": settings.label_column,
    }
    for role, names in stated.items():
        for name in names or ():
            own = [i for i in every if out.columns[i].name == name]
            own = own or [i for i in every if out.columns[i].name.casefold() == name.casefold()]
            own = own or [i for i in every if str(i + 1) == name]
            # One setting serves all the files of a recording, and only some may have the column.
            if not own and name.lower() != "none":
                have = ", ".join(repr(out.title(i)) for i in every[:30])
                table.source.warn(f"has no column {name!r} for `{role}_column`. Choose from: {have}.")
            elif own and not (role == "session" and own[0] in out.whose):
                out.assign(own[0], role)
    if settings.label_column is None:
        tiers = {name.casefold() for name in options.tiers}
        out["label"].extend(i for i in every if out.title(i).casefold() in tiers)
        # A label column that also begins recordings still gives labels.
        sessions = [i for i in out["session"] if i not in out["label"]]
        out["label"].extend(i for i in sessions if role_by_name(out.columns[i].name) == "label")
    if settings.inputs and settings.inputs != ("*",):
        inputs = [i for i in every if any(matches(x, out.title(i)) for x in settings.inputs)]
        out["input"].extend(i for i in inputs if i not in out.whose and i not in out["label"])
    return {i for columns in out.roles.values() for i in columns}


@lru_cache(maxsize=4096)
def role_by_name(name: str) -> vocabulary.NameRole | None:
    """What a column's name says of it. A label's may end in a unit, as `label(N)` does."""
    if name == _APPLES_GUESS:
        return "bookkeeping"
    if vocabulary.column_role(spelling(re.sub(r"[(\[].*[)\]]\s*$", "", name))) == "label":
        return "label"
    return vocabulary.column_role(spelling(name))


def _role(table: Table, out: Plan, i: int, settings: Settings, first_clock: int) -> Role:
    """The role of a column that is no clock, and that no setting names."""
    column, found = out.columns[i], table.types[i]
    said, text = role_by_name(column.name), spelling(column.name)
    if column.axis and not said:
        return "input"
    cells = [row[i] for row in table.head if row[i]]
    steady, in_turns = _changes(cells) <= max(len(cells) // 6, 1), _takes_turns(cells)
    fractions = found == "number" and any(number % 1 for number in table.numbers(i))
    if said == "label" and not (fractions and (text in _AMBIGUOUS_LABEL or not vocabulary.column_role(text))):
        return "label" if settings.label_column is None else "none"
    if said in ("subject", "session", "trial") and (steady or in_turns or not fractions):
        stated = settings.subject_column if said == "subject" else settings.session_column
        # A pid that changes with every row numbers packets, not participants.
        if stated is not None or not (steady or in_turns or found == "text"):
            return "none"
        return "subject" if said == "subject" else "session"
    if found == "text" and text in ("unit", "units") and any(map(parse_unit, cells)):
        return "unit"
    if _names_sensors(table, out, i, said, cells, fractions):
        return "sensor"
    if said == "sensor" and found == "text":
        return "doubtful"
    named = any(c.name for c in out.columns)
    if said == "bookkeeping":
        return "doubtful" if steady and re.fullmatch(r"(\w+ )?id", text) else "none"
    if found == "empty" and column.name and sum(bool(c.axis) for c in out.columns) >= 3:
        return "doubtful"  # It may have labels further down.
    if found == "number" or (found == "empty" and column.name):
        if not named and i < first_clock:
            return "doubtful" if steady else "none"
        return "none" if (named and not column.name) or column.name == "#" else "input"
    if named and cells and all(re.match(r"[-+]?\d+[.,]\d+ ?[^\d.,]", cell) for cell in cells):
        table.source.warn(f"column {column.name!r} has text such as {cells[0][:20]!r}, so it is left out.")
    elif found == "text" and (steady or column.name):
        return "doubtful"
    elif not named and found != "empty":
        table.source.warn(
            f"column {i + 1} has text and no name, so it is left out. To name it, set `columns`."
        )
    return "none"


def _names_sensors(
    table: Table, out: Plan, i: int, role: str | None, cells: list[str], fractions: bool
) -> bool:
    """Whether a column seems to say which sensor, or which axis, each row is of."""
    text, is_text, in_turns = spelling(out.columns[i].name), table.types[i] == "text", _takes_turns(cells)
    names_kinds = is_text and any(kind_of(words_of(cell)) in SHORT for cell in set(cells))
    if role == "sensor" and (is_text or text.endswith(("id", "type"))):
        return names_kinds or in_turns or text not in _AMBIGUOUS_SENSOR or not is_text
    has_values = any(spelling(c.name) == "value" for c in out.columns)
    if is_text and has_values and vocabulary.CHANNEL_COLUMN.fullmatch(text):
        return True
    if (is_text and role != "bookkeeping") or vocabulary.PERHAPS_SENSOR_COLUMN.fullmatch(text):
        return names_kinds or (in_turns and not fractions and not out["sensor"])
    if out["sensor"] or not out.clocks or not in_turns or fractions or role:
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
    return any(x.get("ignore") and (pattern or "").casefold() == name for pattern, x in options.rules)


def _was_an_input(table: Table, column: Column, i: int) -> bool:
    """Whether release 1 took as an input a column that now has another role."""
    text = spelling(column.name)
    known = NO_INPUTS_OF_RELEASE_1.fullmatch(text) or vocabulary.column_role(text) == "bookkeeping"
    return table.types[i] == "number" and column.name not in ("", "#") and not known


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
