"""The guesses about a table's columns, checked against all its rows.

Only a whole column shows that it is no clock, that it counts the rows, or that it names an activity or a
person. A model that took such a column as an input would read the answer off it, and score far too well.
"""

import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from hiar.errors import Code
from hiar.io import limits, vocabulary
from hiar.io.clocks.stamps import Times
from hiar.io.names import SHORT, kind_of, spelling, words_of
from hiar.io.numbers import looks_numeric
from hiar.io.settings import Options, Settings, matches
from hiar.io.tables.categories import Categories, changes, filled_down
from hiar.io.tables.roles import Plan, Role
from hiar.io.tables.table import Table

Values = NDArray[np.float32]
Rows = NDArray[np.intp]
_FEWEST_ROWS = 10  # Fewer rows show nothing.
_PROBE_ROWS = 50_000
_RUN_ROWS = 10  # A label holds for at least this many rows, on average.
_MOST_CODES = 300
_MOST_PACKET_ROWS = 32  # Longer runs of rising numbers may be the codes of activities.
_COUNTING_SHARE = 0.9  # of a counter's steps are alike; the rest are lost packets and new starts
_MOST_STEPS_BACK = 0.25  # A column that goes back in a greater share of its steps is hardly a clock.
_MOST_TURNS = 8  # devices whose rows take turns
_SENSOR_OR_LABEL = re.compile(r"(body )?(position|location)|placement")


def check_clock(table: Table, plan: Plan, column: int, stamps: Times, settings: Settings) -> None:
    """Stop and ask if the clock often runs backward, unless it has a name and its rows are shuffled."""
    some = stamps[:_PROBE_ROWS]
    steps = some[1:] - some[:-1]
    if (
        (back := np.count_nonzero(steps < 0)) < _FEWEST_ROWS
        or settings.restarts
        or plan["sensor"]
        or plan.whose
    ):
        return
    if not _MOST_STEPS_BACK < (share := back / np.count_nonzero(steps)) < 0.9:  # Some list the newest first.
        return
    said = f"column {plan.title(column)!r} was taken for the clock, but goes back in {share:.0%} of its steps"
    if not plan.columns[column].name and not settings.time_column:
        raise table.source.error(
            f"{said}, so the table seems to have {len(plan['input']) + 1} channels and no clock. "
            "Set `rate_hz`, and `time_column` to none.",
            Code.NO_RATE,
            setting={"time_column": "none", "rate_hz": None},
        )
    strides = (some[k:] - some[:-k] for k in range(2, _MOST_TURNS + 1))
    in_turns = any((x > 0).mean() > 0.98 and -np.median(steps[steps < 0]) > 5 * np.median(x) for x in strides)
    if in_turns or len(np.unique(some)) < len(some) / 2:
        raise table.source.error(
            f"{said}. If several sensors take turns in the rows, set `sensor_column`. If it is no clock, set "
            "`time_column`. If the rows are only out of order, set `restarts` to sort.",
            Code.NOT_A_CLOCK,
        )


def check_roles(
    table: Table,
    plan: Plan,
    plain: Mapping[int, Values],
    texts: dict[int, Categories],
    stamps: Times | None,
    settings: Settings,
    options: Options,
) -> list[int]:
    """Settle the doubtful columns of `plan`, and give those of `plain` that are no measurements.

    Args:
        plain: The columns of numbers that are no axes.
        texts: The columns that were read as text. It gains those of `plain` that turn out to name things.
        stamps: Of the rows, in any unit.
    """
    source = table.source
    restarts = np.zeros(0, np.intp) if stamps is None else 1 + np.flatnonzero(stamps[1:] < stamps[:-1])
    if stamps is not None and settings.sensor_column is None:
        _doubt_splitters(plan, texts, restarts)
    counters, coded = [], []
    for i, values in plain.items():
        if i in texts or _is_asked_for(table, plan, i, settings, options):
            continue
        is_measured = _is_named_as_measured(plan, i)
        if _is_named_as_label(plan, i) and not is_measured and _holds_codes(plan, i, values):
            coded.append(i)  # The phases of a stride come round as a packet counter does.
        elif not is_measured and (_is_counter(values) or _counts_packets(values)):
            counters.append(i)
        elif (not is_measured and _holds_codes(plan, i, values)) or _follows_labels(plan, texts, values):
            coded.append(i)
        elif options.reader_version > 2 and not plan.columns[i].name and _is_counter(values):
            counters.append(i)  # such as a second sensor's clock
            plan.since = 3
        elif options.reader_version > 2 and _holds_steps(plan, i, texts, values):
            coded.append(i)
            plan.since = 3
    if len(counters) + len(coded) == len(plan["input"]):
        if any(_is_named_as_label(plan, i) for i in coded):
            plan.since = 3
            if options.reader_version > 2:
                raise source.no_samples(
                    f"its column {plan.title(coded[0])!r} looks like labels, and it has no others. Name that "
                    "in `label_column` or, if it is a measurement, in `inputs`.",
                    Code.LIKE_LABELS,
                )
        counters, coded = [], []
    for i in coded:
        texts[i] = Categories(plan.title(i), source, settings, limits.CLASSES)
        texts[i].add_numbers(plain[i])
    doubtful = [i for i in sorted((*plan["doubtful"], *coded)) if not texts[i].given_up]
    doubtful = [i for i in doubtful if not _rule_for(plan, i, options).get("ignore")]
    worded = [i for i in doubtful if table.types[i] == "text"]
    # Text goes first, since a number beside a column of activities is more likely the subject.
    for i in sorted(doubtful, key=lambda i: i not in worded):
        _settle(table, plan, i, texts[i], _unexplained(restarts, plan, texts), i in coded, settings, options)
    if len(left := _unexplained(restarts, plan, texts)):
        candidates = (*plan["label"], *plan["like_label"])
        plan.restarts_at = next((i for i in candidates if np.isin(left, changes(texts[i].codes)).all()), None)
    if len(plan["label"]) > 1 and settings.label_column is None and not options.tiers and not options.listed:
        plan["label_codes"].extend(i for i in plan["label"] if _repeats_names(table, plan, texts, i))
    return [*counters, *coded]


def _unexplained(restarts: Rows, plan: Plan, texts: dict[int, Categories]) -> Rows:
    """The restarts of the clock at which neither the subject, the session nor the sensor changes."""
    for i in (*plan.whose, *plan["sensor"]) if len(restarts) else ():
        codes = filled_down(texts[i].codes)
        restarts = restarts[codes[restarts] == codes[restarts - 1]]
    return restarts


def _doubt_splitters(plan: Plan, texts: dict[int, Categories], restarts: Rows) -> None:
    """A `position` that is first sitting and then standing, on one clock, is no place on the body."""
    for i in [i for i in plan["sensor"] if _SENSOR_OR_LABEL.fullmatch(spelling(plan.columns[i].name))]:
        starts = changes(texts[i].codes)
        in_sequence = (
            0 < len(starts) * _RUN_ROWS <= len(texts[i].codes) and not np.isin(starts, restarts).any()
        )
        if in_sequence and not _are_sensors(texts[i].names[1:]):
            plan["sensor"].remove(i)
            plan["doubtful"].append(i)


def _are_sensors(names: list[str]) -> bool:
    each = map(words_of, names)
    return all(kind_of(words) in SHORT or any(map(vocabulary.PLACE.fullmatch, words)) for words in each)


def _changes_often(values: Values) -> bool:
    return bool(np.count_nonzero(np.diff(values[:_PROBE_ROWS])) * _RUN_ROWS > len(values))


def _follows_labels(plan: Plan, texts: dict[int, Categories], values: Values) -> bool:
    """Whether a column changes, but only where a label does, as a treadmill's set speed would."""
    if not plan["label"] or _changes_often(values):
        return False
    starts = changes(np.nan_to_num(values))
    borders = np.concatenate([changes(texts[i].codes) for i in (*plan["label"], *plan.whose)])
    return len(starts) > 0 and bool(np.isin(starts, borders).all())


def _holds_steps(plan: Plan, i: int, texts: dict[int, Categories], values: Values) -> bool:
    """Whether a column numbers the steps of activities: by its name, or as each value gives the label."""
    is_named = bool(vocabulary.STEP_COLUMN.fullmatch(spelling(plan.columns[i].name)))
    is_named = is_named or (_is_named_as_label(plan, i) and not plan.columns[i].unit)
    # Steps may be numbered 1.1, 1.2 and 2.1.
    if is_named and _holds_codes(plan, i, np.round(values * 10, 3)):
        return True
    if not plan["label"] or _changes_often(values):
        return False
    values = np.nan_to_num(values)
    starts = np.r_[0, changes(values)]
    for codes in (texts[j].codes for j in plan["label"]):
        if (
            len(borders := changes(codes))
            and len(starts) * _RUN_ROWS <= len(values)
            and np.isin(borders, starts).all()
        ):
            pairs = set(zip(values[starts].tolist(), codes[starts].tolist(), strict=True))
            # Steps such as 1, 2 and 3 may also start again in each activity.
            restart = len(set(values[np.r_[0, borders]].tolist())) == 1 and len(borders) > 1
            if len(pairs) <= _MOST_CODES and (len(pairs) == len(dict(pairs)) or restart):
                return True
    return False


def _repeats_names(table: Table, plan: Plan, texts: dict[int, Categories], i: int) -> bool:
    """Whether a label column has the numbers of the classes that another one names."""
    return table.types[i] == "number" and any(
        len(texts[j].names) == len(texts[i].names) > 2 and np.array_equal(texts[i].codes, texts[j].codes)
        for j in plan["label"]
        if table.types[j] == "text"
    )


def _rule_for(plan: Plan, i: int, options: Options) -> dict[str, object]:
    """The settings of the column, or of the sensor that it would be, such as `wrist_steps`."""
    column = plan.columns[i]
    endings = (f"_{column.words[0]}",) if column.words else ()
    return {
        key: value
        for pattern, values in options.rules
        if pattern
        and (pattern.casefold() == plan.title(i).casefold() or pattern.casefold().endswith(endings))
        for key, value in values.items()
    }


def _is_asked_for(table: Table, plan: Plan, i: int, settings: Settings, options: Options) -> bool:
    rule = _rule_for(plan, i, options)
    if any(matches(name, plan.title(i)) for name in settings.inputs or ()) or (
        rule and not rule.get("ignore")
    ):
        return True
    # An array holds just what its owner put into it.
    return table.source.in_memory and not plan.columns[i].name


def _is_named_as_label(plan: Plan, i: int) -> bool:
    return bool(vocabulary.LIKE_A_LABEL.search(spelling(plan.columns[i].name)))


def _is_named_as_measured(plan: Plan, i: int) -> bool:
    column = plan.columns[i]
    text = spelling(column.name)
    if (
        vocabulary.PERSONAL_COLUMN.fullmatch(text)
        or vocabulary.LIKE_A_LABEL.search(text)
        or vocabulary.LIKE_A_COUNTER.search(text)
    ):
        return False
    if column.axis and not column.words:
        return sum(bool(c.axis) and not c.words for c in plan.columns) > 1  # A lone y is often the class.
    return bool(
        column.axis
        or vocabulary.LIKE_A_MEASUREMENT.search(text)
        or kind_of(column.words)
        or column.unit
        or _is_a_channel(plan, i)
    )


def _is_counter(values: Values) -> bool:
    """Whether the values rise by one step with nearly every row, as a row index or a packet counter does."""
    some = values[:_PROBE_ROWS]
    if len(some) < _FEWEST_ROWS or np.count_nonzero(some[1:_FEWEST_ROWS] < some[: _FEWEST_ROWS - 1]) > 2:
        return False
    steps = np.diff(some)
    step = np.median(steps[:_FEWEST_ROWS])
    is_whole = step >= 1 and not step % 1
    if is_whole and np.count_nonzero(steps == step) >= 0.7 * len(steps) and not (steps == -step).any():
        return True  # It may wrap round as often as every fourth row.
    if np.count_nonzero(steps >= 0) < _COUNTING_SHARE * len(steps) or not some[-1] > some[0]:
        return False
    line = np.linspace(some[0], some[-1], len(some))
    return bool(np.abs(some - line).max() < 0.005 * (line[-1] - line[0]))


def _counts_packets(values: Values) -> bool:
    """Whether the values are a counter that rises once for each packet of several rows."""
    starts = changes(values[:_PROBE_ROWS])
    if not _FEWEST_ROWS <= len(starts) < 0.9 * min(len(values), _PROBE_ROWS):
        return False
    lengths = np.diff(starts)
    are_alike = np.mean(lengths == np.median(lengths)) >= _COUNTING_SHARE
    return bool(are_alike and lengths.max() <= _MOST_PACKET_ROWS and _is_counter(values[starts]))


def _holds_codes(plan: Plan, i: int, values: Values) -> bool:
    """Whether a column keeps one of a few whole numbers for many rows."""
    personal = vocabulary.PERSONAL_COLUMN.fullmatch(spelling(plan.columns[i].name))
    if len(values) < _FEWEST_ROWS or (not personal and (values[:_PROBE_ROWS] % 1 > 0).any()):
        return False
    known = values[np.isfinite(values)]
    starts = changes(known)
    if not len(known) or len(starts) * _RUN_ROWS > len(known):
        return False
    return len(np.unique(known[starts])) <= _MOST_CODES


def _is_a_channel(plan: Plan, i: int) -> bool:
    """Whether the column is one of a series such as s1, s2 and s3, of which one may be dead."""
    words = plan.columns[i].words
    if not words:
        # With no names to go by, a label is among the first or the last columns.
        return i not in (*plan["input"][:2], *plan["input"][-2:]) or len(plan["input"]) <= 3
    family = [j for j in plan["input"] if plan.columns[j].words[:-1] == words[:-1]]
    return words[-1].isdigit() and sum("".join(plan.columns[j].words[-1:]).isdigit() for j in family) > 1


def _settle(
    table: Table,
    plan: Plan,
    i: int,
    column: Categories,
    restarts: Rows,
    was_a_value: bool,
    settings: Settings,
    options: Options,
) -> None:
    """Give a doubtful column its role, or none, and say so."""
    title, text, warn = plan.title(i), spelling(plan.columns[i].name), table.source.warn
    names, said = column.names[1:], repr(title) if plan.columns[i].name else title
    starts = changes(filled_down(column.codes))
    is_text = table.types[i] != "number" and not all(map(looks_numeric, names))
    label_like = _is_named_as_label(plan, i)
    if vocabulary.PERSONAL_COLUMN.fullmatch(text):
        if was_a_value:
            warn(f"column {said} describes the person, so it is no input. To keep it, name it in `inputs`.")
        return
    if not names or (table.types[i] == "empty" and not is_text):
        return
    are_people = all(getattr(vocabulary.token_meaning(x), "role", "") == "subject" for x in names)
    filled = np.count_nonzero(column.codes)
    is_sparse = filled <= np.count_nonzero(column.codes[1:] > column.codes[:-1]) + len(starts) + 1
    if len(starts) * _RUN_ROWS > len(column.codes) or (is_sparse and not are_people):
        if is_text and len(names) <= _MOST_CODES:
            warn(
                f"column {said} has text such as {names[0][:20]!r}, but never for long, so it is left out. "
                f"If it holds labels, set `tiers` for {title!r} to atomic; and else `ignore`."
            )
        return
    at_restarts = len(starts) > 0 and np.isin(starts, restarts).mean() > 0.4
    like_people = are_people or (text == "id" and len(names) > 1)
    like_people |= text in ("name", "first name") and len(names) > 1 and bool(plan["label"])
    leads = not text and not is_text and i == 0 and bool(plan["label"])
    may_split = not options.listed and not label_like
    may_be_subject = may_split and not settings.subject_column and "subject" not in plan.whose.values()
    may_be_session = may_split and not settings.session_column and bool(text)
    may_be_labels = not options.listed and is_text and not plan["label"] and settings.label_column is None
    role: Role
    if is_text and at_restarts and settings.sensor_column is None and _are_sensors(names):
        role, why = (
            "sensor",
            f"is taken to name each row's sensor. Set `sensor_column` to {title} or to none.",
        )
    elif may_be_subject and (like_people or leads):
        plan.whose = {i: "", **plan.whose}  # The subject comes first in a recording's name.
        role, why = "subject", f"is taken to name the subject. Set `subject_column` to {title} or to none."
    elif may_be_labels and (label_like or 1 < len(names) <= _MOST_CODES):
        role = "label"
        why = (
            f"has text such as {names[0][:20]!r}, so it is taken as labels. Set `tiers` for {title!r} to "
            "atomic, composite or ignore. If it names people, set `subject_column`."
        )
    elif may_be_session and at_restarts:
        role = "session"
        why = (
            "changes where the clock starts again, so each change begins a recording. Set `subject_column` "
            f"to {title} if it names people, `tiers` if it holds labels, and else `session_column`."
        )
    elif was_a_value or label_like or not text or len(names) > 1:
        role = "like_label"
        why = (
            f"looks like a label ({', '.join(name[:20] for name in names[:3])}), so it is left out. If it is "
            f"one, set `tiers` for {title!r} to atomic or composite. Otherwise set `ignore` for {title!r}, "
            "name it in `subject_column` if it names people, or in `inputs` if it is a measurement."
        )
    else:
        return
    plan.assign(i, role)
    warn(f"column {said} {why}", Code.LIKE_LABELS if role == "like_label" else Code.ROLE_GUESSED, about=title)
