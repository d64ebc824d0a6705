"""What the server keeps of one recording."""

import math
import time
from array import array
from collections import deque
from collections.abc import Callable

from hiar.data.spec import Spec
from hiar.errors import HiarError
from hiar.io import limits
from hiar.io.signal import Signal
from hiar.streaming.stream import Row, Stream

MAX_KEPT_ROWS = 20_000
SAMPLES_PER_S = limits.RATE_HZ  # of the wall clock, over all of a wearer's sensors ...
BURST_SAMPLES = 1_000_000  # ... after this many, which let a sender catch up or replay a recording
REQUEST_SAMPLES = 100  # a request counts as no fewer than this
STALLED_S = 10.0  # a wearer is stalled when it has sent for this long with no new samples
_MAX_NOTES = 5
_NUMBERS_IN_ROW = 4  # the class, the start, the end and the confidence
_STALLED = (
    "Its messages bring no new samples of the model's sensors. Check that those sensors are on, and that "
    "the sender's clock runs."
)


class Busy(HiarError):
    """A limit is reached, and the same request may succeed later."""


class Wearer:
    """A recording's stream, its latest finished rows, its notes, and its rate limit.

    Attributes:
        name: What its rows are called.
        stream: None once the recording has ended.
        heard: When it last sent something, by `time.monotonic`.
        advanced: When its stream's clock last moved on.
        is_stalled: Whether it keeps sending, though nothing new.
        samples: How many samples its stream has taken.
    """

    def __init__(self, stream: Stream, spec: Spec, report: Callable[[str], None]) -> None:
        self.name, self._report = stream.recording, report
        self.stream: Stream | None = stream
        stream.on_warning = self._warn
        self._lasting_notes: deque[str] = deque(maxlen=_MAX_NOTES)
        self.heard = self.advanced = time.monotonic()
        self._latest_s = -math.inf
        self._unproductive_since: float | None = None  # when the first request came that brought nothing new
        self.is_stalled = False
        self.samples = 0
        self._allowance = float(BURST_SAMPLES)
        self._classes = [(level, label) for level, labels in spec.classes.items() for label in labels]
        self._finished = array("d")  # as dictionaries, the rows would take ten times the memory
        self._last_signals: dict[str, Signal] = {}

    @property
    def notes(self) -> list[str]:
        """The warnings about it whose cause has not gone."""
        passing = self.stream.notes if self.stream else []
        return [*self._lasting_notes, *passing, *([_STALLED] if self.is_stalled and self.stream else [])]

    def note(self, text: str) -> None:
        """Warn of something that holds until it is withdrawn."""
        if text not in self._lasting_notes:
            self._lasting_notes.append(text)
            self._warn(text)

    def withdraw(self, text: str) -> None:
        if text in self._lasting_notes:
            self._lasting_notes.remove(text)

    def _warn(self, text: str) -> None:
        self._report(f"{self.name}: {text}")

    def check_progress(self, was_refused: bool) -> None:
        """After a request, note whether the stream's clock has moved on."""
        if self.stream is not None and self.stream.latest_s > self._latest_s:
            self._latest_s, self.advanced = self.stream.latest_s, time.monotonic()
            self._unproductive_since, self.is_stalled = None, False
        elif was_refused:  # which has a reason of its own
            self._unproductive_since, self.is_stalled = None, False
        elif self._unproductive_since is None:
            self._unproductive_since = self.heard
        elif self.heard - self._unproductive_since > STALLED_S and not self.is_stalled:
            self.is_stalled = True
            self._warn(_STALLED)

    def charge(self, samples: int) -> None:
        """Count a request against the limit on the rate, or raise `Busy`."""
        now = time.monotonic()
        self._allowance = min(self._allowance + (now - self.heard) * SAMPLES_PER_S, BURST_SAMPLES)
        self.heard = now
        if self._allowance <= 0:
            raise Busy(f"It sends over {SAMPLES_PER_S:,} samples a second. Send more slowly.")
        self._allowance -= max(samples, REQUEST_SAMPLES)

    def keep(self, rows: list[Row]) -> None:
        for row in rows:
            index = self._classes.index((row["level"], row["label"]))
            self._finished.extend((index, row["start_s"], row["end_s"], row["confidence"]))
        del self._finished[: -MAX_KEPT_ROWS * _NUMBERS_IN_ROW]

    def finished_rows(self, most: int = MAX_KEPT_ROWS) -> list[Row]:
        """The latest rows that have ended, in the order in which they did."""
        numbers, rows = self._finished[-most * _NUMBERS_IN_ROW :], []
        for first in range(0, len(numbers), _NUMBERS_IN_ROW):
            index, start_s, end_s, confidence = numbers[first : first + _NUMBERS_IN_ROW]
            level, label = self._classes[int(index)]
            names = {"recording": self.name, "level": level, "label": label}
            rows.append(names | {"start_s": start_s, "end_s": end_s, "confidence": confidence})
        return rows

    def open_rows(self) -> list[Row]:
        return [row | {"open": True} for row in self.stream.current()] if self.stream else []

    def signals(self) -> dict[str, Signal]:
        """The last seconds of each sensor."""
        return (self.stream.recent() if self.stream else None) or self._last_signals

    def freeze_signals(self) -> None:
        """Keep the present signals, to be shown when the stream is gone."""
        self._last_signals = self.signals()

    def drop_signals(self) -> None:
        self._last_signals = {}
