"""Checks of a whole study, which a wrong layout fails. They serve a guess, and the result of reading."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from hiar.io.names import words_of
from hiar.io.vocabulary import ACTIVITY

_USUAL_UNITS = {"g", "m/s2"}  # A study with several phones may well have both.
_LEVEL_RATIO = 25  # Degrees are 57 radians, and people who do the same things differ far less.


@dataclass(frozen=True)
class Outline:
    """What the checks need of a recording. Before it is read, its files' names stand for its sensors.

    Attributes:
        path_class: The class that its path gives it, if any.
        guessed_units: By sensor, the unit that only gravity showed.
        levels: By motion sensor, the mean size of its values.
    """

    subject: str
    sensors: frozenset[str]
    classes: frozenset[str]
    path_class: str = ""
    guessed_units: Mapping[str, str] = field(default_factory=dict)
    levels: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Failure:
    """`misleads` says that a model would learn something false, and not only have less to learn from."""

    reason: str
    misleads: bool = True


def failures(study: Sequence[Outline]) -> Iterator[Failure]:
    for check in (_sensors, _path_classes, _scales):
        yield from check([x for x in study if x.sensors])


def _sensors(study: Sequence[Outline]) -> Iterator[Failure]:
    classes: dict[frozenset[str], set[str]] = defaultdict(set)
    for recording in study:
        classes[recording.sensors] |= recording.classes
    counts = Counter(name for recording in study for name in recording.sensors)
    remedy = "If those are one sensor, name the files alike, or set `names` or `paths`."
    if (
        len(classes) > 1
        and all(classes.values())
        and sum(map(len, classes.values())) == len(set().union(*classes.values()))
    ):
        first, second = sorted(classes, key=len, reverse=True)[:2]
        yield Failure(
            f"its sensors follow its classes: {min(classes[first])!r} has the sensor "
            f"{min(first - second)!r}, and {min(classes[second])!r} has not. A model could tell the class "
            f"from that alone. {remedy}"
        )
    elif len(counts) > 1 and max(counts.values()) <= len(study) / 2:
        reason = (
            f"its recordings have different sensors, such as {min(counts)!r} and {max(counts)!r}. {remedy}"
        )
        yield Failure(reason, misleads=False)


def _path_classes(study: Sequence[Outline]) -> Iterator[Failure]:
    subjects = defaultdict(list)
    for recording in (x for x in study if x.path_class):
        subjects[recording.path_class].append(recording.subject)
    activities = {next(filter(ACTIVITY.fullmatch, words_of(name)), name) for name in subjects}
    remedy = "If the names hold more than the class, give each part a field in `paths`."
    if len(subjects) == len(study) > 3 and len(activities) <= len(subjects) / 2:
        yield Failure(f"each recording has a class of its own, such as {min(subjects)!r}. {remedy}")
    elif (
        len(subjects) > 2
        and len({x.subject for x in study}) > 1
        and all(len(set(x)) == 1 for x in subjects.values())
    ):
        yield Failure(f"each class has only one subject, as {min(subjects)!r} has. {remedy}")


def _scales(study: Sequence[Outline]) -> Iterator[Failure]:
    units, repertoires = defaultdict(set), defaultdict[str, set[str]](set)
    for recording in study:
        repertoires[recording.subject] |= recording.classes
        for sensor, unit in recording.guessed_units.items():
            units[sensor].add(unit)
    for sensor, own in units.items():
        if len(own - _USUAL_UNITS) > 1:
            yield Failure(
                f"{sensor!r} seems to be in several units ({', '.join(sorted(own))}), so gravity does not "
                "show its scale. Set `unit` to the size of a count, and any `zero_level`."
            )
    # Only subjects who did the same activities are compared, each by their liveliest recording.
    peaks: dict[tuple[str, frozenset[str]], dict[str, float]] = defaultdict(dict)
    for recording in study:
        for sensor, level in recording.levels.items():
            if level and len(repertoire := frozenset(repertoires[recording.subject])) > 1:
                by_subject = peaks[sensor, repertoire]
                by_subject[recording.subject] = max(level, by_subject.get(recording.subject, 0))
    for (sensor, _), by_subject in peaks.items():
        (low, lowest), (high, highest) = (pick((v, k) for k, v in by_subject.items()) for pick in (min, max))
        if high > _LEVEL_RATIO * low:
            yield Failure(
                f"{sensor!r} has values {high / low:.0f} times as large for {highest!r} as for {lowest!r}, "
                "so their files seem to be in different units. Set `unit` for the files of each."
            )
