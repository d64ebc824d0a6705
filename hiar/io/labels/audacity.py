"""Audacity's label files, as hiar writes them. `headerless` reads those that name no levels.

The format has no tiers, so the level stands before each name, as in `composite: make tea`.
"""

import re

from hiar.io.labels.entries import Entry
from hiar.io.signal import LEVELS
from hiar.io.sources import Source
from hiar.io.text import clean

_LEVEL = rf"({'|'.join(LEVELS)}) ?:"
_LINE = re.compile(rf"(-?[\d.,]+)\t(-?[\d.,]+)(?:\t(?:{_LEVEL})?(.*))?", re.I)
_LINE_WITH_LEVEL = re.compile(rf"^-?[\d.,]+\t-?[\d.,]+\t{_LEVEL}", re.I | re.M)


def has_levels(text: str) -> bool:
    return bool(_LINE.fullmatch(text.partition("\n")[0]) and _LINE_WITH_LEVEL.search(text))


def entries_with_levels(text: str, source: Source) -> list[Entry]:
    """A label that was typed with no level gets that of its name elsewhere, or the file's only one."""
    entries = []
    for line, row in enumerate(text.split("\n"), 1):
        # A line that starts with a backslash has the frequencies of the label above.
        if not row.strip() or row.startswith("\\"):
            continue
        if not (found := _LINE.fullmatch(row)):
            raise source.error(f"line {line} is no label: it needs a start, an end and a text. Correct it.")
        start, end, level, name = found.groups("")
        entries.append(Entry(line, "", level.lower(), clean(name), start, end, unit="s"))
    levels = {entry.label: entry.tier for entry in entries if entry.tier}
    only_level = min(levels.values()) if len(set(levels.values())) == 1 else ""
    return [entry._replace(tier=entry.tier or levels.get(entry.label, only_level)) for entry in entries]
