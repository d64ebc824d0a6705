"""What looks wrong across recordings, and among labels."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hiar.inspection.signals import Facts
from hiar.recordings.overlap import Overlap
from hiar.recordings.recording import Summary

_TURNED_DEG = 100  # Lying down turns a sensor by 90.
_DUPLICATES_SHOWN = 5
_POSTURE_S = 30  # A shorter recording shows one posture, not how the sensor is worn.


@dataclass(frozen=True)
class Seen(Summary):
    """A recording's summary, and the facts of its signals."""

    sensors: tuple[Facts, ...] = ()


def some_of(names: Iterable[str], count: int = 3) -> str:
    listed = list(names)
    return ", ".join(map(repr, listed[:count])) + (f" and {len(listed) - count} more" * (len(listed) > count))


def by_sensor(recordings: Sequence[Seen]) -> dict[str, list[tuple[Seen, Facts]]]:
    found = defaultdict(list)
    for recording in recordings:
        for facts in recording.sensors:
            found[facts.name].append((recording, facts))
    return found


def check(recordings: Sequence[Seen], overlaps: Sequence[Overlap]) -> Iterator[str]:
    yield from _labels(recordings)
    yield from _duplicates(overlaps)
    for name, own in by_sensor(recordings).items():
        having = {recording.name for recording, _ in own}
        if absent := [x.name for x in recordings if x.name not in having]:
            yield (
                f"The sensor {name!r} is missing from {some_of(absent)}. If it has another name there, set "
                "`names`."
            )
        yield from _differences(name, own)
        yield from _turned(name, own)


def _alike(names: Iterable[str], what: str) -> Iterator[str]:
    spellings = defaultdict(list)
    for name in dict.fromkeys(names):
        spellings[re.sub(r"[\s_]|(?<=.)-|\.$", "", unicodedata.normalize("NFKC", name).casefold())].append(
            name
        )
    for own in spellings.values():
        if len(own) > 1:
            yield (
                f"The {what} {some_of(own, 5)} differ only in case or spacing, and count as different. Spell "
                "them alike."
            )


def _labels(recordings: Sequence[Seen]) -> Iterator[str]:
    owners: dict[str, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for recording in recordings:
        for label in recording.labels:
            owners[label.level][label.name].add(recording.subject)
    yield from _alike((x.subject for x in recordings), "subjects")
    several = len({x.subject for x in recordings}) > 1
    for level, classes in owners.items():
        yield from _alike(sorted(classes), f"{level} labels")
        alone = defaultdict(list)
        for name, subjects in sorted(classes.items()):
            if several and len(subjects) == 1:
                alone[min(subjects)].append(name)
        for subject, names in alone.items():
            yield (
                f"Only one subject, {subject!r}, has the {level} class {some_of(names, 10)}. A model cannot "
                "both learn it and be tested on it with an unseen person."
            )
    if owners and (bare := [x.name for x in recordings if not x.labels]):
        yield f"There are no labels for {some_of(bare)}."


def _duplicates(overlaps: Sequence[Overlap]) -> Iterator[str]:
    messages: dict[tuple[str, ...], str] = {}
    for found in overlaps:
        if len(names := tuple(dict.fromkeys(found.recordings))) == 1:
            messages[found.sensors] = (
                f"The sensors {some_of(found.sensors)} of {names[0]!r} look like duplicates."
            )
        elif names not in messages:
            starts = " and ".join(f"{start_s:.0f} s" for start_s in found.starts_s[:3])
            messages[names] = (
                f"The recordings {some_of(names)} look like duplicates, or overlap: {found.sensors[0]!r} has "
                f"the same samples in each, from about {starts}. A copy in the test data inflates scores."
            )
    yield from list(messages.values())[:_DUPLICATES_SHOWN]
    if len(messages) > _DUPLICATES_SHOWN:
        yield f"There are {len(messages) - _DUPLICATES_SHOWN} more sets of duplicates."


def _differences(name: str, own: list[tuple[Seen, Facts]]) -> Iterator[str]:
    for what in ("kind", "unit", "channels", "gravity"):
        values = [
            (recording.name, getattr(facts, what))
            for recording, facts in own
            if getattr(facts, what) is not None
        ]
        if len(counts := Counter(value for _, value in values)) > 1:
            usual, other = (value for value, _ in counts.most_common(2))
            odd = some_of(recording for recording, value in values if value == other)
            yield f"The sensor {name!r} differs in {what}: {other} in {odd}, and {usual} in the rest."
    usual_hz = float(np.median([facts.rate_hz for _, facts in own]))
    if unlike := [(x.name, facts.rate_hz) for x, facts in own if not 0.75 < facts.rate_hz / usual_hz < 1.33]:
        yield (
            f"The sensor {name!r} differs in rate: {unlike[0][1]:.4g} Hz in {some_of(x for x, _ in unlike)}, "
            f"and {usual_hz:.4g} Hz as a rule."
        )


def _turned(name: str, own: list[tuple[Seen, Facts]]) -> Iterator[str]:
    """Compare gravity's mean direction in each recording, and in all the clips of each subject."""
    downs = {x.name: np.array(facts.down) for x, facts in own if facts.down}
    clips = {
        x.name: x
        for x, facts in own
        if facts.down and (facts.duration_s < _POSTURE_S or len({label.name for label in x.labels}) == 1)
    }
    angles = _angles(downs)
    # A clip shows one posture, so it counts only if it is upside down where nearly all others agree.
    agreed = bool(angles) and np.quantile(list(angles.values()), 0.8, method="lower") < 45
    limits = {
        key: _TURNED_DEG if key not in clips else 140 if agreed or len(angles) < 6 else 180 for key in angles
    }
    turned = {key: angle for key, angle in angles.items() if angle > limits[key]}
    pooled: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(3))
    for key, clip in clips.items():
        pooled[f"the clips of {clip.subject}"] += downs[key] * clip.duration_s
    turned = turned or {key: angle for key, angle in _angles(pooled).items() if angle > _TURNED_DEG}
    if turned:
        yield (
            f"The sensor {name!r} seems worn another way up in {some_of(turned)} than in the other "
            f"recordings: its orientation to gravity differs by up to {max(turned.values()):.0f}°."
        )


def _angles(downs: dict[str, np.ndarray]) -> dict[str, float]:
    """Degrees between each vector and the most typical one."""
    directions = {key: x / np.linalg.norm(x) for key, x in downs.items() if np.linalg.norm(x) > 0}
    if not directions:
        return {}
    stacked = np.array(list(directions.values()))
    usual = stacked[(stacked @ stacked.sum(0)).argmax()]
    return dict(zip(directions, np.degrees(np.arccos(np.clip(stacked @ usual, -1, 1))).tolist(), strict=True))
