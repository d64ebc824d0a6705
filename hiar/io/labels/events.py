"""Tables of events that start and stop, such as those of BORIS."""

import re

from hiar.io.labels.entries import Entry
from hiar.io.sources import Source

_STATUSES = dict.fromkeys(("start", "started", "begin", "onset", "on"), "start")
_STATUSES |= dict.fromkeys(("stop", "stopped", "end", "ended", "finish", "offset", "off"), "stop")
_STATUS = "|".join(_STATUSES)
_STATUS_IN_LABEL = re.compile(rf"^({_STATUS})[-_: ]+|[-_: ]+({_STATUS})$", re.I)


def check_subjects(entries: list[Entry], subjects: list[str], source: Source) -> None:
    observed = {(entry.recording, subject) for entry, subject in zip(entries, subjects, strict=True)}
    if len(observed) > len({recording for recording, _ in observed}):
        source.warn("has events of several subjects, and all count as the wearer's. Export one subject only.")


def are_statuses(cells: list[str]) -> bool:
    """Whether each cell says that an event starts or that it stops."""
    return {_STATUSES.get(cell.lower()) for cell in cells} == {"start", "stop"}


def statuses_in_labels(entries: list[Entry]) -> tuple[list[Entry], list[str]] | None:
    """Labels such as `walk_start` and `walk_end`, parted into the class and the status. None for others."""
    found = [_STATUS_IN_LABEL.search(entry.label) for entry in entries]
    statuses = [x[1] or x[2] if x else "" for x in found]
    parted = [entry._replace(label=_STATUS_IN_LABEL.sub("", entry.label, count=1)) for entry in entries]
    pairs = {(x.label, _STATUSES.get(status.lower())) for x, status in zip(parted, statuses, strict=True)}
    # `coat on` and `coat off` are activities of their own.
    are_activities = {"on", "off"} & set(map(str.lower, statuses))
    is_paired = are_statuses(statuses) and len(pairs) > len(dict(pairs)) and not are_activities
    return (parted, statuses) if is_paired else None


def lasting(entries: list[Entry], statuses: list[str], source: Source) -> list[Entry]:
    """The events that have a duration. Where a row has only one time, each start is paired with its stop."""
    statuses = [_STATUSES.get(status.lower(), status.lower()) for status in statuses]
    if points := statuses.count("point"):
        source.warn(f"has point events ({points} in all), which have no duration. They are left out.")
    if any(entry.end or entry.duration or not entry.start for entry in entries):
        return [entry for entry, status in zip(entries, statuses, strict=True) if status != "point"]
    found, running = [], dict[tuple[str, str], Entry]()
    for entry, status in zip(entries, statuses, strict=True):
        key = entry.recording, entry.label
        if status == "start" and key not in running:
            running[key] = entry
        elif status == "stop" and key in running:
            found.append(running.pop(key)._replace(end=entry.start))
        elif status != "point":
            raise source.error(
                f"line {entry.line}: {status!r} of {entry.label!r} has no partner. Pair each START with a "
                "STOP."
            )
    for entry in running.values():
        raise source.error(f"line {entry.line}: {entry.label!r} starts and never stops. Add its STOP.")
    return sorted(found)
