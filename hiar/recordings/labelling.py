"""Labels as their files have them, to labels within a recording."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime, tzinfo

from hiar.errors import HiarError
from hiar.io.clocks.dates import DAY_S
from hiar.io.clocks.stamps import Origin
from hiar.io.file_contents import RawLabel
from hiar.io.settings import code_key
from hiar.io.signal import NO_ACTIVITY, Label
from hiar.recordings.recording import Recording

_Spans = list[tuple[float, float]]
_SHORTEST_LABEL_S = 0.1  # A unit that makes every label shorter than this is the wrong one.
_CARELESS_S = 1.0  # Composite labels that overlap by less are trimmed.


class SharedLabel(RawLabel):
    """A label with dates, from a diary of several recordings. It counts for those that it falls in."""


def with_class_names(labels: Sequence[RawLabel], names: Mapping[tuple[str, str], str]) -> Sequence[RawLabel]:
    """The labels with `label_names` in place of their codes. Neighbours that get one name become one."""
    if not names:
        return labels
    named_levels = {level for (level, _), name in names.items() if name != NO_ACTIVITY}
    out: list[RawLabel] = []
    last_code = ""
    for label in labels:
        code = code_key(label.name)
        name = names.get((label.level, code)) or names.get(("", code))
        if name is None and code.lstrip("-").isdigit() and named_levels & {"", label.level}:
            label.source.warn(f"has the label {label.name!r}, which `label_names` does not name.")
        label = replace(label, name=name or label.name)
        follows = out and code != last_code and replace(out[-1], start=label.start, end=label.end) == label
        if follows and out[-1].end == label.start:
            out[-1] = replace(out[-1], end=label.end)
        else:
            out.append(label)
        last_code = code
    return out


def place(
    labels: Sequence[RawLabel], recording: Recording, zone: tzinfo | None, offset_s: float = 0.0
) -> tuple[Label, ...]:
    """A label outside the recording is an error, and one that overhangs it is clipped with a warning.

    `offset_s` moves the labels that have times. What it moves out of the recording is cut off.
    """
    duration_s = recording.duration_s
    if len(labels) == 1 and math.isnan(labels[0].start[0]) and math.isnan(labels[0].end[0]):
        return (Label(labels[0].level, labels[0].name, 0.0, duration_s, labels[0].weak),)
    slack_s = max(min((1 / s.rate_hz for s in recording.signals.values()), default=0), 0.05) + 1e-3
    groups: dict[tuple[int, str], list[RawLabel]] = {}
    for label in labels:
        groups.setdefault((id(label.source), label.clock), []).append(label)
    placed: dict[Label, RawLabel] = {}
    for group in groups.values():
        for label, (start, end) in zip(group, _spans(group, recording, zone), strict=True):
            start = 0.0 if math.isnan(start) else round(start + label.shift_s + offset_s, 6)
            end = duration_s if math.isnan(end) else round(end + label.shift_s + offset_s, 6)
            may_overhang = isinstance(label, SharedLabel) or (
                offset_s and start - offset_s < duration_s and end - offset_s > 0
            )
            said = f"{label.name!r}, from {start:.10g} to {end:.10g} s,"
            if start > duration_s or end < 0 or (start < end and (start == duration_s or end == 0)):
                if may_overhang:
                    continue
                if label.is_note:
                    label.source.report(
                        str(label), f"{label.name!r} lies outside the recording. It is left out."
                    )
                    continue
                zoned = label.clock in ("local", "day", "utc")
                raise HiarError(
                    f"{label}: {said} lies outside the recording {recording.name!r}, which lasts "
                    f"{duration_s:.6g} s. "
                    + (
                        "Correct its times, or set `timezone`."
                        if zoned
                        else "Times are seconds from the first sample."
                    )
                )
            if end < start:
                raise HiarError(f"{label}: {said} ends before it starts. Correct its times.")
            if end == start:
                label.source.report(str(label), f"{label.name!r} has no duration. It is left out.")
                continue
            if not may_overhang and (start < -slack_s or end > duration_s + slack_s):
                overhang = f"overhangs the recording {recording.name!r}, which lasts {duration_s:.6g} s"
                label.source.report(str(label), f"{said} {overhang}. It is clipped.")
            placed.setdefault(
                Label(label.level, label.name, max(start, 0.0), min(end, duration_s), label.weak), label
            )
    return _without_overlap(placed)


def _without_overlap(placed: dict[Label, RawLabel]) -> tuple[Label, ...]:
    trimmed: dict[Label, Label] = {}
    last: Label | None = None
    for label in sorted(
        (x for x in placed if x.level == "composite" and not x.weak), key=lambda x: x.start_s
    ):
        if last and label.name != last.name and (shared_s := last.end_s - label.start_s) > 1e-3:
            shared_s = min(shared_s, label.end_s - label.start_s)
            said = f"the composite {label.name!r} overlaps {last.name!r} by {shared_s:.3g} s"
            if shared_s > _CARELESS_S or label.end_s <= last.end_s or label.start_s == last.start_s:
                raise HiarError(
                    f"{placed[label]}: {said}. Composite labels do not overlap: correct the times, make one "
                    "atomic, or mark them `weak`."
                )
            placed[label].source.report(str(placed[label]), f"{said}. The earlier one is trimmed.")
            trimmed[last] = replace(last, end_s=label.start_s)
        last = label if last is None or label.end_s > last.end_s else last
    return tuple(trimmed.get(label, label) for label in placed)


def _spans(labels: list[RawLabel], recording: Recording, zone: tzinfo | None) -> _Spans:
    """Seconds from the first sample, by the reading that puts most labels inside the recording."""
    clock, raw = labels[0].clock, [(x.start[0], x.end[0]) for x in labels]
    origin, duration_s, as_rows = recording.origin, recording.duration_s, None
    if clock == "elapsed":
        return raw
    if clock in ("local", "utc"):
        options = _dated(labels, origin, zone, duration_s)
    elif clock in ("number", "stamps", "ticks"):
        options = [raw, [(a - origin.seconds, b - origin.seconds) for a, b in raw]]
        if clock != "number" and origin.kind == "own":
            options.reverse()
            unit_s, zero = 1 / origin.per_second, origin.seconds
            if clock == "ticks" and any((b - a) * unit_s > _SHORTEST_LABEL_S for a, b in raw):
                options.insert(0, [(a * unit_s - zero, b * unit_s - zero) for a, b in raw])
        if clock == "ticks" and not any(x % 1 for span in raw for x in span):
            # Label Studio numbers the rows of a file that has no time column.
            row_s = 1 / next(iter(recording.signals.values())).rate_hz
            as_rows = [(a * row_s, b * row_s) for a, b in raw]
            options = [as_rows] if origin.kind == "none" else [*options, as_rows]
    else:
        options = [raw, *([[(a / 60, b / 60) for a, b in raw]] if clock == "minutes" else [])]
        if origin.kind != "none":
            midnight = -((origin.seconds + _offset_s(origin, zone)) % DAY_S)
            # A time of day well before the recording's start is on the next day.
            starts = [
                a + midnight + DAY_S * (a + midnight < -max(DAY_S - duration_s, 0) / 2 - 60) for a, _ in raw
            ]
            spans = [
                (s, s + (b - a) % DAY_S if s == s else (b + midnight) % DAY_S)
                for s, (a, b) in zip(starts, raw, strict=True)
            ]
            options.insert(0, spans)
    inside = [sum(not (a >= duration_s or b <= 0) for a, b in spans) for spans in options]
    best = [spans for spans, count in zip(options, inside, strict=True) if count == max(inside)]
    differ = any(abs(x[0] - y[0]) > 0.01 for spans in best for x, y in zip(spans, best[0], strict=True))
    if (
        clock in ("day", "minutes")
        and max(inside)
        and (differ or (duration_s > DAY_S and origin.kind != "none"))
    ):
        raise HiarError(
            f"{labels[0]}: its times fit the recording in more than one way: as times of day, or as time "
            "from the start. Add the date, or give seconds in columns start_s and end_s."
        )
    if best[0] is as_rows:
        labels[0].source.warn("its times are taken as row numbers. If they are not, set its `time_unit`.")
    return min(best, key=lambda spans: abs(spans[0][0])) if clock in ("local", "utc") else best[0]


def _offset_s(origin: Origin, zone: tzinfo | None) -> float:
    """What to add to the origin to get the time on the wall."""
    if origin.kind != "utc":
        return 0.0
    offset = datetime.fromtimestamp(origin.seconds, zone).utcoffset() if zone else None
    return (origin.utc_offset_s or 0.0) if offset is None else offset.total_seconds()


def _dated(labels: list[RawLabel], origin: Origin, zone: tzinfo | None, duration_s: float) -> list[_Spans]:
    first = labels[0]
    if not origin.absolute:
        raise HiarError(
            f"{first}: has clock times, but the recording's sensors have no dates. Give seconds from the "
            "first sample, in columns start_s and end_s."
        )
    known_s = origin.utc_offset_s if first.clock == "local" else first.utc_offset_s
    if first.clock != origin.kind and zone is None and known_s is None and duration_s > 1800:
        first.source.warn(
            "of its times and the sensors', only one sort names a zone. Both are taken as UTC; if not, set "
            "`timezone`."
        )

    def on_the_clock(seconds: float) -> float:
        if first.clock == origin.kind or math.isnan(seconds):
            return seconds
        if first.clock == "utc":
            return seconds + (known_s or 0)
        return (
            datetime.fromtimestamp(seconds, UTC).replace(tzinfo=zone).timestamp()
            if zone
            else seconds - (known_s or 0)
        )

    return [
        [(on_the_clock(x.start[i]) - zero, on_the_clock(x.end[i]) - zero) for x in labels]
        for i in (0, -1)
        for zero in origin.readings
    ]
