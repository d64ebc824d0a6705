"""Each recording with the model that suits its wearer. torch is imported only for a checkpoint's network."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING

from hiar.adaptation.sample import Sample
from hiar.data.runner import Runner
from hiar.data.spec import Spec
from hiar.errors import warn
from hiar.inference.matching import match
from hiar.recordings.recording import UNKNOWN_SUBJECT, Recording
from hiar.timelines.timeline import Recordings, Timeline, matched

if TYPE_CHECKING:
    from hiar.adaptation.watching import WatchingRunner

_MOST_NAMED = 5
# Is told a subject, and the line that says what adapting did for them.
Say = Callable[[str, str], None]


def predict_all(
    runner: Runner,
    recordings: Recordings,
    predict: Callable[[Runner, Recording], Timeline],
    adapting: Say | None = None,
) -> list[Timeline]:
    """Each recording's timeline. With no `adapting`, a warning names the wearers who are far off."""
    pairs = _adapted(runner, recordings, adapting) if adapting else _watched(runner, recordings)
    timelines = []
    for own, recording in pairs:
        timelines.append(predict(own, recording))
        del recording  # so that two long recordings are never in memory together
    if adapting:  # they came subject by subject
        places = {name: place for place, name in enumerate(recordings.names)}
        timelines.sort(key=lambda timeline: places[timeline.recording])
    return timelines


def by_subject(recordings: Recordings) -> dict[str, list[str]]:
    """Each subject's recordings. A lone recording that names no subject stands for one itself."""
    groups = defaultdict(list)
    for name, subject in recordings.subjects.items():
        is_lone = len(recordings.names) == 1 and subject in ("", UNKNOWN_SUBJECT)
        groups[name if is_lone else subject].append(name)
    return groups


def sample_of(recordings: Iterable[Recording], spec: Spec) -> Sample:
    """Of matched recordings."""
    sample = Sample(spec)
    for recording in recordings:
        sample.add_recording(recording)
        del recording
    return sample


def _adapted(runner: Runner, recordings: Recordings, say: Say) -> Iterator[tuple[Runner, Recording]]:
    from hiar.adaptation.wearer import adapt_to, adaptable

    network, spec, groups = adaptable(runner), runner.spec, by_subject(recordings)
    in_order = matched(recordings, spec, [name for names in groups.values() for name in names])
    for subject, names in groups.items():
        adapted = adapt_to(network, sample_of((match(recordings.load(x), spec)[0] for x in names), spec))
        say(subject, adapted.note)
        for recording in islice(in_order, len(names)):
            yield adapted.runner, recording
            del recording
    next(in_order, None)  # at its end it gives its warnings


def _watched(runner: Runner, recordings: Recordings) -> Iterator[tuple[Runner, Recording]]:
    watchers = _watchers(runner, [*by_subject(recordings)]) if getattr(runner, "reference", None) else {}
    subjects = {name: subject for subject, names in by_subject(recordings).items() for name in names}
    names = iter(recordings.names)
    for recording in matched(recordings, runner.spec):
        yield watchers.get(subjects[next(names)], runner), recording
        del recording
    far = {subject: times for subject, watcher in watchers.items() if (times := watcher.remoteness())}
    if far:
        more = f" and {len(far) - _MOST_NAMED} more" * (len(far) > _MOST_NAMED)
        warn(
            f"{', '.join([*far][:_MOST_NAMED])}{more}: the signals are {min(far.values()):.0f} times as far "
            f"from the training data as a training wearer's{', or more' * (len(far) > 1)}, so expect "
            "mistakes and too much confidence. Try --adapt, which needs no labels."
        )


def _watchers(runner: Runner, subjects: Sequence[str]) -> dict[str, "WatchingRunner"]:
    from hiar.adaptation.offset import can_remove
    from hiar.adaptation.reference import Reference
    from hiar.adaptation.watching import WatchingRunner
    from hiar.adaptation.wearer import adaptable

    network = adaptable(runner)
    if not can_remove(network.network):  # a distance means nothing in features that are not standardised
        return {}
    reference = Reference.of(network)
    return {subject: WatchingRunner(network, reference) for subject in subjects}
