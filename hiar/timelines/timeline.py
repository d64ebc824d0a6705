"""From recordings to their timelines."""

import math
from collections import defaultdict
from collections.abc import Generator, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from hiar.data.runner import Runner
from hiar.data.spec import Spec
from hiar.errors import HiarError, warn
from hiar.inference.matching import match, warnings_of
from hiar.inference.scores import Chunk, score_recording
from hiar.inference.segments import Rules, Segment, Segmenter, finished, runs
from hiar.io.signal import Label
from hiar.recordings.recording import UNKNOWN_SUBJECT, Recording
from hiar.recordings.wear import not_worn
from hiar.studies.dataset import DataSet
from hiar.timelines.clock import Clock

if TYPE_CHECKING:
    import pandas as pd

Spans = NDArray[np.float64]  # `(span, 2)` starts and ends in seconds, in order and not overlapping
CLOCK_COLUMNS = {"start_time": "start_s", "end_time": "end_s"}


@dataclass(frozen=True)
class Timeline:
    """What a model found in one recording.

    Attributes:
        labels: The true ones, if the recording was read with them.
        recorded: Where the model's sensors have samples. Brief gaps do not count.
        not_worn: Where the accelerometers lay still. None if there are none, or that was not asked for.
    """

    recording: str
    duration_s: float
    segments: list[Segment]
    labels: tuple[Label, ...]
    clock: Clock = field(default_factory=Clock)
    recorded: Spans = field(default_factory=lambda: np.zeros((0, 2)))
    not_worn: Spans | None = None


def recordings_of(source: Any, labels: bool | Literal["if sound"] = False) -> DataSet:
    """`as_dataset`, but what is read already is taken without importing the readers, which takes a while."""
    if isinstance(source, DataSet | Recording):
        return source if isinstance(source, DataSet) else DataSet([source])
    from hiar.studies.folder import as_dataset

    return as_dataset(source, labels)


def by_subject(recordings: DataSet) -> dict[str, list[str]]:
    """Each subject's recordings. A lone recording that names no subject stands for one itself."""
    groups, subjects = defaultdict(list), recordings.subjects
    for name, subject in subjects.items():
        groups[name if len(subjects) == 1 and subject == UNKNOWN_SUBJECT else subject].append(name)
    return groups


def matched(source: Any, spec: Spec, only: Sequence[str] = ()) -> Generator[Recording, None, None]:
    """Each recording of a source, with its sensors under the model's names. Each warning is given once."""
    recordings = recordings_of(source, "if sound")
    names = recordings.names
    if unknown := sorted({*only} - {*names}):
        raise HiarError(f"There is no recording {unknown[0]!r}. The names begin: {', '.join(names[:8])}.")
    notes = defaultdict(list)
    with suppress(GeneratorExit):  # a caller that stops early gets the warnings too
        for name in dict.fromkeys(only or names):
            recording, found = match(recordings.load(name), spec)
            for note in found:
                notes[note].append(name)
            yield recording
            del recording
    for message in warnings_of(notes):
        warn(message)


def predict_one(
    runner: Runner, recording: Recording, rules: Rules, not_worn_after_s: float = math.inf
) -> Timeline:
    """A matched recording's timeline. A finite `not_worn_after_s` also finds the time not worn."""
    unworn = None if not_worn_after_s == math.inf else not_worn(recording.signals.values(), not_worn_after_s)
    found = timeline(runner.spec, recording, score_recording(runner, recording), rules)
    return replace(found, not_worn=unworn)


def timeline(spec: Spec, recording: Recording, chunks: Iterable[Chunk], rules: Rules) -> Timeline:
    """A matched recording's segments, by level and start."""
    segmenters = {level: Segmenter(spec, level, rules) for level in spec.classes}
    found = []
    recorded: list[list[int]] = []  # frames
    for chunk in chunks:
        for start, stop in runs(chunk.present):
            if chunk.present[start] and recorded and recorded[-1][1] == chunk.first + start:
                recorded[-1][1] = chunk.first + stop
            elif chunk.present[start]:
                recorded.append([chunk.first + start, chunk.first + stop])
        for segmenter in segmenters.values():
            found += segmenter.take(chunk)
    for segmenter in segmenters.values():
        found += segmenter.flush()
    duration_s = recording.duration_s
    kept = filter(None, (finished(segment, duration_s) for segment in found))
    segments = sorted(kept, key=lambda x: (x.level, x.start_s, x.label))
    recorded_s = np.minimum(np.reshape(recorded, (-1, 2)) * spec.hop_s, duration_s)
    return Timeline(recording.name, duration_s, segments, recording.labels, Clock.of(recording), recorded_s)


def to_frame(timelines: Sequence[Timeline], clock: bool = False) -> "pd.DataFrame":
    """The timelines as one table. `clock` adds `CLOCK_COLUMNS`."""
    import pandas as pd

    frame = pd.DataFrame([x for each in timelines for x in each.segments], columns=list(Segment._fields))
    frame.insert(0, "recording", [each.recording for each in timelines for _ in each.segments])
    frame = frame.astype({"start_s": float, "end_s": float, "confidence": float})
    if not clock:
        return frame
    warn_of_clocks(timelines)
    for column, seconds in CLOCK_COLUMNS.items():
        times = [each.clock.times([getattr(x, seconds) for x in each.segments]) for each in timelines]
        # Times of one zone make a column of datetimes. Those of several stay Timestamp objects.
        frame[column] = pd.Series(
            [time for each in times for time in each], dtype=None if len(frame) else "M8[ms]"
        )
    return frame


def warn_of_clocks(timelines: Iterable[Timeline]) -> None:
    """Say what is in doubt about the clock times, once for all the recordings."""
    notes = defaultdict(list)
    for each in timelines:
        for doubt in each.clock.doubts:
            notes[doubt].append(each.recording)
    for message in warnings_of(notes):
        warn(message)
