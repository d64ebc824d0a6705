"""From recordings to their timelines."""

import math
from collections import defaultdict
from collections.abc import Generator, Iterable, Mapping, Sequence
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


class Recordings:
    """The recordings of a source, read one at a time.

    Args:
        source: What `hiar.read` gives, or anything that it takes.
        settings: For `hiar.read`.
        labels: Whether the labels are wanted. If they cannot be read, a warning says why and the reading goes
            on, unless they are `"required"`.
    """

    def __init__(
        self,
        source: Any,
        settings: Mapping[str, Any] | None = None,
        labels: bool | Literal["required"] = True,
    ) -> None:
        self._source, self._settings, self._labels = source, settings or {}, labels
        try:
            self._opened = self._read(bool(labels))
        except HiarError as error:
            if labels is not True:
                raise
            self._opened = self._read(labels=False)
            self._go_on_without_labels(error)
        opened = self._opened
        self.names: list[str] = [opened.name] if isinstance(opened, Recording) else list(opened.names)

    @property
    def subjects(self) -> Mapping[str, str]:
        """Recording name to subject."""
        opened = self._opened
        return {opened.name: opened.subject} if isinstance(opened, Recording) else opened.subjects

    def by_subject(self) -> dict[str, list[str]]:
        """Each subject's recordings. A lone recording that names no subject stands for one itself."""
        groups = defaultdict(list)
        for name, subject in self.subjects.items():
            is_lone = len(self.names) == 1 and subject in ("", UNKNOWN_SUBJECT)
            groups[name if is_lone else subject].append(name)
        return groups

    def load(self, name: str) -> Recording:
        recording: Recording
        try:
            recording = self._opened if isinstance(self._opened, Recording) else self._opened.load(name)
        except HiarError as error:
            if self._labels is not True:
                raise
            self._opened = self._read(labels=False)
            recording = self._opened.load(name)
            self._go_on_without_labels(error)
        return recording

    def _read(self, labels: bool) -> Any:
        if isinstance(self._source, Recording) and not self._settings:
            return self._source  # without importing the readers, which takes a while
        from hiar.studies.folder import read

        return read(self._source, labels=labels, **self._settings)

    def _go_on_without_labels(self, error: HiarError) -> None:
        self._labels = False
        warn(f"{error} The true labels are left out.")


def matched(source: Any, spec: Spec, only: Sequence[str] = ()) -> Generator[Recording, None, None]:
    """Each recording of a source, with its sensors under the model's names. Each warning is given once."""
    recordings = source if isinstance(source, Recordings) else Recordings(source)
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
