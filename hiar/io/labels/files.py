"""Label files: hiar's own and any table like it, and the choice among the labelling tools' readers."""

import re
from functools import lru_cache

from hiar.io import limits, vocabulary
from hiar.io.file_contents import RawLabel
from hiar.io.labels import audacity, elan, events, label_studio
from hiar.io.labels.entries import UNCONFIRMED, Entry, in_seconds, labels_of, labels_of_log
from hiar.io.labels.headerless import bare_delimiter, bare_entries, guessed_header
from hiar.io.names import parse_column, spelling, words_of
from hiar.io.settings import Options, Settings, matches
from hiar.io.signal import LEVELS
from hiar.io.sources import Source
from hiar.io.tables.roles import role_by_name
from hiar.io.tables.small_tables import Header, below, find_header
from hiar.io.tables.table import cell_type
from hiar.io.tables.writing import unescape
from hiar.io.text import source_text

_TIME = r"( ?(time|timestamp|date|datetime|at|utc|s|ms|sec|seconds|msec))*( (hh|ss|mm|msec|ms|pal|ntsc))*"
_COUNTED = "(sample|row|index|idx|frame)s?"
# Where several columns fit a role, the earlier spelling wins.
_ROLES = {
    "recording": (
        "recording( (id|name))?",
        "observation id",
        "(file|video)( ?(id|name|path))?|path",
        "(series|window|clip) ?id",
    ),
    "level": ("level",),
    "tier": ("tier( (id|name))?", "behaviou?ral category"),
    "label": (
        "label( name)?",
        "behaviou?r|activity|class|action|gesture",
        "annotation( value)?|event|name|text",
    ),
    "start": (
        rf"(time |t )?(start|begin|onset|from){_TIME}",
        rf"(\w+ )?(start|begin+|onset)\w*( \w+)?|t 0|first {_COUNTED}",
    ),
    "end": (
        rf"(time |t )?(end|stop|offset|to|finish){_TIME}",
        rf"(\w+ )?(end|stop)(e|ed|time|ts)?( \w+)?|t 1|last {_COUNTED}",
    ),
    "duration": (rf"(duration|dur|length){_TIME}",),
    "weak": ("weak",),
    "reason": ("reason",),
    "time": ("time",),
    "status": ("status", "behaviou?r type"),
    "subject": ("subject", "(subject|participant|user|person)( (id|name))?"),
}
_WORTH_A_LOOK = r"start|begin|onset|from|first|\bt0|behavio|level|label|activit|class|action|gesture|annot"
_OF_A_LIST = re.compile(rf"{vocabulary.OF_LABELS.pattern}|times?|timestamps|list|intervals|segments|\d+")
_Rows = list[tuple[int, list[str]]]
_YES, _NO = (
    "1|1[.,]0+|true|t|yes|y|x|weak|wahr|vrai|verdadero|ja",
    "|0|0[.,]0+|false|f|no|n|falsch|faux|falso|nein|nan?",
)


@lru_cache(maxsize=4096)
def _role(name: str) -> tuple[int, str] | None:
    """How far down the spellings the name fits, and its role."""
    text = spelling(name)
    fitting = [
        (i, role) for role, spelt in _ROLES.items() for i, x in enumerate(spelt) if re.fullmatch(x, text)
    ]
    if not fitting and vocabulary.column_role(text) == "label" and text != "annotation id":
        fitting = [(3, "label")]
    return fitting[0] if fitting else (1, "time") if parse_column(name).is_time else None


def _roles(names: list[str]) -> dict[str, list[int]]:
    found: dict[str, list[int]] = {}
    for _, i, role in sorted((r[0], i, r[1]) for i, r in enumerate(map(_role, names)) if r):
        found.setdefault(role, []).append(i)
    # An offset is an end only beside an onset, or for want of another. BORIS's is the video's delay.
    delays = [i for i in found.get("end", ()) if "offset" in words_of(names[i])]
    if "onset" not in " ".join(names).lower() and (
        len(delays) < len(found.get("end", ())) or "status" in found
    ):
        ends = [i for i in found.pop("end", ()) if i not in delays]
        found |= {"end": ends} if ends else {}
    if _is_elans(names):
        found.pop("recording", None)  # Its column `File` names the .eaf.
    return found


def _is_elans(names: list[str]) -> bool:
    return any(name.startswith("Begin Time") for name in names)


def _has_spans(roles: dict[str, list[int]]) -> bool:
    return "start" in roles and ("end" in roles or "duration" in roles)


def _score(names: list[str]) -> int:
    roles = _roles(names)
    is_a_list = len(names) > 1 and roles.keys() == {"recording"}
    return len(roles) * (is_a_list or (len(roles) > 1 and ("label" in roles or _has_spans(roles))))


def is_label_header(names: list[str]) -> bool:
    """Whether columns of these names hold labels that each have a span."""
    roles = _roles(names)
    return "label" in roles and _has_spans(roles) and not any(parse_column(name).axis for name in names)


def is_label_file(source: Source, head: str) -> bool:
    """Whether text that starts with `head` holds labels rather than samples."""
    head = head.replace("\r\n", "\n").replace("\r", "\n")
    if label_studio.is_csv(head) or audacity.has_levels(head):
        return True
    if re.search(_WORTH_A_LOOK, head, re.I) and (header := find_header(head, _score)):
        roles = _roles(header.names)
        # A long name may seem to have an axis, as the "by" of BORIS's "duration by subject" does.
        if not any(x.axis and len(x.words) < 4 for x in map(parse_column, header.names)):
            is_boris = "time" in roles and "status" in roles and "behavio" in head.lower()
            has_samples = any(
                x and not _role(x) and role_by_name(x) in (None, "sensor", "label") for x in header.names
            )
            only_labels = not has_samples and roles.keys() & {"time", "recording"} and "label" in roles
            if is_boris or only_labels or _has_spans(roles) or ("level" in roles and "time" not in roles):
                return True
    named = bool(vocabulary.LABEL_FILE.search(source.name))
    # A label has text, which the lines of a table of numbers do not.
    worded = named or re.search(r"[^\W\deE]", head.partition("\n")[2].strip()[-500:] or head)
    return bool((worded and bare_delimiter(head, named)) or guessed_header(head, named))


def read_labels(source: Source, settings: Settings, options: Options) -> list[RawLabel]:
    """The labels in a file of text, or in ELAN's own."""
    if source.suffix == ".eaf":
        return labels_of(elan.eaf_entries(source), source, settings, options)
    text = source_text(source, limits.TEXT_BYTES, settings.encoding)
    if not text.strip():
        return []
    if label_studio.is_csv(text):
        return label_studio.read_csv(text, source, settings, options)
    if audacity.has_levels(text):
        return labels_of(audacity.entries_with_levels(text, source), source, settings, options, "\t")
    own = options.named(source.filename, source.stem)
    header = None if own.columns else find_header(text, _score)
    if header is None and (header := guessed_header(text, True, own.columns)) is None:
        if delimiter := bare_delimiter(text, named=True):
            return labels_of(bare_entries(text, delimiter, source), source, settings, options, delimiter)
        raise source.error(
            "has no header that hiar knows. Start it with recording,level,label,start_s,end_s, or set "
            "`columns` for it to such names."
        )
    return _read_table(text, header, source, settings, options)


def _read_table(
    text: str, header: Header, source: Source, settings: Settings, options: Options
) -> list[RawLabel]:
    """A row is a span, one of BORIS's events, a moment in a log, a sample, or a whole recording."""
    names, roles = header.names, _roles(header.names)
    needed = max(roles.get(role, [0])[0] for role in ("label", "start", "end")) + 1
    rows = below(text, header, source, needed)

    def column(role: str) -> list[str]:
        return [row[roles[role][0]] if role in roles else "" for _, row in rows]

    stated = [i for i, x in enumerate(names) if any(matches(own, x) for own in settings.label_column or ())]
    roles |= {"label": stated} if stated else {}
    if "recording" not in roles and "status" not in roles and len(set(column("subject"))) > 1:
        roles["recording"] = roles["subject"]  # a diary of several people
    timing = roles.keys() & {"start", "end", "duration", "time"}
    is_log = timing == {"time"}
    for i in range(len(names)) if is_log else ():
        if roles.get("label") != [i] and events.are_statuses([row[i] for _, row in rows]):
            roles = {role: rest for role, own in roles.items() if (rest := [x for x in own if x != i])}
            roles["status"] = [i]
    others = [i for i, x in enumerate(names) if x and not any(i in own for own in roles.values())]
    tiers = [] if "label" in roles else _label_columns(names, rows, others, source, options)
    # The spans in fall_times.csv are falls.
    stem = (
        "" if "level" in roles else " ".join(x for x in words_of(source.name) if not _OF_A_LIST.fullmatch(x))
    )
    unexplained = [i for i in others if not role_by_name(names[i]) and "id" not in words_of(names[i])]
    unknown = [row[i] for _, row in rows[:5] for i in unexplained]
    may_have_times = timing or any(cell_type(cell) in ("number", "stamp") for cell in unknown)
    has_labels = "label" in roles or tiers or stem
    if not has_labels or (may_have_times and not is_log and not _has_spans(roles)):
        missing = "label" if not has_labels else "end_s" if "start" in roles else "start_s"
        raise source.error(
            f"line {header.line} has no column {missing!r}, only {', '.join(map(repr, names[:12]))}. "
            "The columns are recording,level,label,start_s,end_s."
        )
    if is_log:
        roles["start"] = roles["time"][:1]
    entries = [_entry(line, row, roles, names, source) for line, row in rows]
    statuses = column("status")
    if tiers:
        statuses = [x for x, (_, row) in zip(statuses, rows, strict=True) for i in tiers if row[i]]
        pairs = zip(entries, rows, strict=True)
        entries = [x._replace(tier=names[i], label=row[i]) for x, (_, row) in pairs for i in tiers if row[i]]
    elif "label" not in roles:
        source.warn(f"has no column of labels, so each span is a {stem!r}. To rename it, set `label_names`.")
        entries = [entry._replace(label=stem) for entry in entries]
    elif "status" in roles:
        events.check_subjects(entries, column("subject"), source)
    if is_log and "behavio" in " ".join(names).lower() and "status" in roles:
        entries = [entry._replace(unit=entry.unit or "s") for entry in entries]  # BORIS counts the video's.
    if "status" in roles:
        entries, is_log = events.lasting(entries, statuses, source), False
    elif is_log and (parted := events.statuses_in_labels(entries)):
        entries, is_log = events.lasting(*parted, source), False
    if names == ["label"]:
        entries = [entry._replace(start=str(entry.line - header.line - 1)) for entry in entries]
        entries, is_log = in_seconds(entries, "sample", source, settings, options), True
    elif "start" in roles and (counted := re.search(rf"\b{_COUNTED}\b", spelling(names[roles["start"][0]]))):
        entries = in_seconds(entries, counted[1], source, settings, options)
    return (labels_of_log if is_log else labels_of)(entries, source, settings, options, header.delimiter)


def _label_columns(
    names: list[str], rows: _Rows, others: list[int], source: Source, options: Options
) -> list[int]:
    """The columns that hold the labels, where no name says so. Each is a tier, as ELAN can give them."""
    others = [i for i in others if not names[i].lower().startswith("file")]
    if _is_elans(names):
        return others

    def rank(i: int) -> tuple[bool, ...]:
        cells, text = {row[i] for _, row in rows} - {""}, spelling(names[i])
        is_text = any(cell_type(cell) == "text" for cell in cells)
        is_named = bool(vocabulary.LIKE_A_LABEL.search(text)) or text in ("value", "code", "description")
        is_stated = any(matches(pattern, names[i]) for pattern in options.tiers if pattern != "*")
        is_about_it = re.search(r"\b(id|comment|remark|note|author|coder|rater|annotator)s?\b", text)
        return is_stated, bool(cells) and (is_text or is_named) and not is_about_it, len(cells) > 1, is_named

    ranks = {i: own for i in others if any((own := rank(i))[:2])}
    chosen = [i for i in ranks if ranks[i][0] or ranks[i] == max(ranks.values())]
    if guessed := [names[i] for i in chosen if not ranks[i][0]]:
        source.warn(
            f"its labels are taken from {' and '.join(map(repr, guessed))}. To choose, set `label_column`."
        )
    return chosen


def _entry(line: int, row: list[str], roles: dict[str, list[int]], names: list[str], source: Source) -> Entry:
    def cell(role: str) -> str:
        return row[roles[role][0]] if role in roles else ""

    def time(role: str) -> tuple[str, str]:
        name, text = next(((names[i], row[i]) for i in roles.get(role, ()) if row[i]), ("", ""))
        return text, "s" if "ss." in name.lower() else parse_column(name).time_unit or ""  # as ELAN's ss.msec

    (start, unit), (end, end_unit), (duration, duration_unit) = map(time, ("start", "end", "duration"))
    level, weak = cell("level").lower(), cell("weak").lower()
    if "level" in roles and level not in LEVELS and cell("label"):
        raise source.error(f"line {line}: the level is {cell('level')!r}. Write atomic or composite.")
    if not re.fullmatch(f"{_YES}|{_NO}", weak):
        raise source.error(f"line {line}: `weak` is {cell('weak')!r}. Write true or false.")
    if start and unit and (other := end_unit if end else duration_unit) not in ("", unit):
        raise source.error(f"line {line}: its times are in {unit} and in {other}. Use one unit.")
    recording, label = unescape(cell("recording")), unescape(cell("label"))
    is_weak = bool(re.fullmatch(_YES, weak))
    if cell("reason").startswith(f"Unconfirmed guess: {label}."):
        label = f"{UNCONFIRMED} {label}"
    return Entry(line, recording, cell("tier"), label, start, end, level, is_weak, unit or end_unit, duration)
