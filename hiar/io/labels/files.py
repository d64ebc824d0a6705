"""Label files: hiar's own and any table like it, and the choice among the labelling tools' readers."""

import re
from functools import lru_cache

from hiar.io import limits
from hiar.io.file_contents import RawLabel
from hiar.io.labels import audacity, boris, elan, label_studio
from hiar.io.labels.entries import UNCONFIRMED, Entry, marks_of
from hiar.io.labels.headerless import bare_delimiter, bare_entries
from hiar.io.names import parse_column, words_of
from hiar.io.settings import Options, Settings
from hiar.io.signal import LEVELS
from hiar.io.sources import Source
from hiar.io.tables.small_tables import below, find_header
from hiar.io.tables.table import cell_type
from hiar.io.tables.writing import unescape
from hiar.io.text import source_text

_TIME = r"( ?(time|timestamp|date|datetime|at|utc|s|ms|sec|seconds|msec))*( (hh|ss|mm|msec|ms|pal|ntsc))*"
# Where several columns fit a role, the earlier spelling wins.
_ROLES = {
    "recording": ("recording( (id|name))?", "observation id"),
    "level": ("level",),
    "tier": ("tier( (id|name))?", "behaviou?ral category"),
    "label": (
        "label( name)?",
        "behaviou?r|activity|class|action|gesture",
        "annotation( value)?|event|name|text",
    ),
    "start": (rf"(time |t )?(start|begin|onset|from){_TIME}",),
    "end": (rf"(time |t )?(end|stop|offset|to|finish){_TIME}",),
    "duration": (rf"duration{_TIME}",),
    "weak": ("weak",),
    "reason": ("reason",),
    "time": ("time",),
    "status": ("status", "behaviou?r type"),
    "subject": ("subject",),
}
_NAMED_LIKE_LABELS = re.compile(r"label(?!l?ed)|annot(?!ated)|elan|boris|audacity", re.I)
_YES, _NO = (
    "1|1[.,]0+|true|t|yes|y|x|weak|wahr|vrai|verdadero|ja",
    "|0|0[.,]0+|false|f|no|n|falsch|faux|falso|nein|nan?",
)


@lru_cache(maxsize=4096)
def _role(name: str) -> tuple[str, int] | None:
    text = " ".join(words_of(name))
    fitting = (
        (role, i) for role, spelt in _ROLES.items() for i, x in enumerate(spelt) if re.fullmatch(x, text)
    )
    return next(fitting, None)


def _roles(names: list[str]) -> dict[str, list[int]]:
    found: dict[str, list[int]] = {}
    for _, i, role in sorted((r[1], i, r[0]) for i, r in enumerate(map(_role, names)) if r):
        found.setdefault(role, []).append(i)
    # An offset is an end only beside an onset, or for want of another. BORIS's is the video's delay.
    delays = [i for i in found.get("end", ()) if "offset" in words_of(names[i])]
    if "onset" not in " ".join(names).lower() and (
        len(delays) < len(found.get("end", ())) or "status" in found
    ):
        ends = [i for i in found.pop("end", ()) if i not in delays]
        found |= {"end": ends} if ends else {}
    return found


def _has_spans(roles: dict[str, list[int]]) -> bool:
    return "start" in roles and ("end" in roles or "duration" in roles)


def _score(names: list[str]) -> int:
    roles = _roles(names)
    return len(roles) * (len(roles) > 1 and ("label" in roles or _has_spans(roles)))


def is_label_header(names: list[str]) -> bool:
    """Whether columns of these names hold labels that each have a span."""
    roles = _roles(names)
    return "label" in roles and _has_spans(roles) and not any(parse_column(name).axis for name in names)


def is_label_file(source: Source, head: str) -> bool:
    """Whether text that starts with `head` holds labels rather than samples."""
    head = head.replace("\r\n", "\n").replace("\r", "\n")
    if label_studio.is_csv(head) or audacity.has_levels(head):
        return True
    if re.search(r"start|begin|onset|from|behavio|level", head, re.I) and (
        header := find_header(head, _score)
    ):
        roles = _roles(header.names)
        # A long name may seem to have an axis, as the "by" of BORIS's "duration by subject" does.
        axes = [column for column in map(parse_column, header.names) if column.axis and len(column.words) < 4]
        if not axes:
            events = "time" in roles and "status" in roles and "behavio" in head.lower()
            if events or _has_spans(roles) or ("level" in roles and "time" not in roles):
                return True
    named = bool(_NAMED_LIKE_LABELS.search(source.name))
    # A label has text, which the lines of a table of numbers do not.
    worded = named or re.search(r"[^\W\deE]", head.partition("\n")[2].strip()[-500:] or head)
    return bool(worded and bare_delimiter(head, named))


def read_labels(source: Source, settings: Settings, options: Options) -> list[RawLabel]:
    """The labels in a file of text, or in ELAN's own."""
    if source.suffix == ".eaf":
        return marks_of(elan.eaf_entries(source), source, settings, options)
    text = source_text(source, limits.TEXT_BYTES, settings.encoding)
    if label_studio.is_csv(text):
        return label_studio.read_csv(text, source, settings, options)
    if audacity.has_levels(text):
        return marks_of(audacity.entries_with_levels(text, source), source, settings, options, "\t")
    entries, delimiter = _table(text, source)
    return marks_of(entries, source, settings, options, delimiter)


def _table(text: str, source: Source) -> tuple[list[Entry], str]:
    if not text.strip():
        return [], ","
    header = find_header(text, _score)
    if header is None:
        if delimiter := bare_delimiter(text, named=True):
            return bare_entries(text, delimiter, source), delimiter
        raise source.error(
            "has no header that hiar knows. Start it with recording,level,label,start_s,end_s."
        )
    roles = _roles(header.names)
    spans = _has_spans(roles)
    events = not spans and "time" in roles and "status" in roles
    known = {i for columns in roles.values() for i in columns}
    unknown = [name for i, name in enumerate(header.names) if name and i not in known]
    rows = below(
        text, header, source, max(roles[role][0] for role in ("label", "start", "end") if role in roles) + 1
    )
    if spans and "label" not in roles and unknown and "time" in header.names[roles["start"][0]].lower():
        # ELAN can give each tier a column.
        columns = [
            (name, header.names.index(name)) for name in unknown if name.lower() not in ("file", "file path")
        ]
        wide = [(_entry(line, row, roles, header.names, source), row) for line, row in rows]
        return [
            e._replace(tier=name, label=row[i]) for e, row in wide for name, i in columns if row[i]
        ], header.delimiter
    timing = {"start", "end", "duration", "time"} & set(roles)
    numbers = any(
        cell_type(cell) in ("number", "stamp")
        for _, row in rows[:5]
        for i, cell in enumerate(row)
        if i not in known
    )
    if "label" not in roles or (not spans and not events and (timing or numbers)):
        missing = "label" if "label" not in roles else "end_s" if "start" in roles else "start_s"
        raise source.error(
            f"line {header.line} has no column {missing!r}, only {', '.join(map(repr, header.names[:12]))}. "
            "The columns are recording,level,label,start_s,end_s."
        )
    entries = [_entry(line, row, roles, header.names, source) for line, row in rows]
    if "status" in roles:

        def column(role: str) -> list[str]:
            return [row[roles[role][0]] if role in roles else "" for _, row in rows]

        boris.check_subjects(entries, column("subject"), source)
        entries = boris.states(entries, column("status"), column("time") if events else None, source)
    return entries, header.delimiter


def _entry(line: int, row: list[str], roles: dict[str, list[int]], names: list[str], source: Source) -> Entry:
    def cell(role: str) -> str:
        return row[roles[role][0]] if role in roles else ""

    def time(role: str) -> tuple[str, str]:
        column = next((i for i in roles.get(role, ()) if row[i]), None)
        if column is None:
            return "", ""
        # ELAN's ss.msec is seconds.
        return row[column], "s" if "ss." in names[column].lower() else parse_column(
            names[column]
        ).time_unit or ""

    (start, unit), (end, end_unit), (duration, duration_unit) = map(time, ("start", "end", "duration"))
    level, weak = cell("level").lower(), cell("weak").lower()
    if "level" in roles and level not in LEVELS and cell("label"):
        raise source.error(f"line {line}: the level is {cell('level')!r}. Write atomic or composite.")
    if not re.fullmatch(f"{_YES}|{_NO}", weak):
        raise source.error(f"line {line}: `weak` is {cell('weak')!r}. Write true or false.")
    if (
        start
        and (end or duration)
        and (other := end_unit if end else duration_unit)
        and unit
        and other != unit
    ):
        raise source.error(f"line {line}: its times are in {unit} and in {other}. Use one unit.")
    recording, label, is_weak = (
        unescape(cell("recording")),
        unescape(cell("label")),
        bool(re.fullmatch(_YES, weak)),
    )
    if cell("reason").startswith(f"Unconfirmed guess: {label}."):
        label = f"{UNCONFIRMED} {label}"
    return Entry(line, recording, cell("tier"), label, start, end, level, is_weak, unit or end_unit, duration)
