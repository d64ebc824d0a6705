"""JSON lines from any number of wearers, each to a stream of its own."""

import time
from collections import Counter, deque
from collections.abc import Callable, Mapping
from typing import Any

from hiar.errors import HiarError
from hiar.streaming.messages import (
    MAX_LINE_BYTES,
    check_name,
    decode_line,
    parse_json,
    printable,
    recording_of,
)
from hiar.streaming.stream import Row, Steps, Stream, StreamFailed, guarded

MAX_RECORDINGS = 1000
_ALWAYS_REPORTED = 100  # a recording's skipped lines are reported one by one up to here ...
_THEN_ONE_IN = 1000  # ... and then one in this many


class Gateway:
    """Routes messages to streams. A fault in one recording's samples or stream reaches no other.

    Args:
        open_stream: Makes the stream for a recording's name.
        emit: Takes rows as they come.
        report: Takes a message about a line that was skipped, or a stream that failed.
        names: What the senders call a sensor, to the model's name for it.
        partial: After each decision, also emit the segments that are still going on, with `"open": true`.
    """

    def __init__(
        self,
        open_stream: Callable[[str], Stream],
        emit: Callable[[list[Row]], None],
        report: Callable[[str], None],
        names: Mapping[str, str] | None = None,
        partial: bool = False,
    ) -> None:
        self._open_stream, self._emit, self._report = open_stream, emit, report
        self._names, self._partial = dict(names or {}), partial
        self._streams: dict[str, Stream] = {}
        self._heard: dict[str, float] = {}
        self._skips: Counter[str | None] = Counter()  # by recording, and None for all other lines
        self._ended: deque[str] = deque(maxlen=MAX_RECORDINGS)
        self.lines = self.accepted = self.skipped = self.failed = 0

    def feed(self, lines: bytes) -> None:
        """Take one or more whole lines. A bad one is reported and skipped."""
        for line in lines.splitlines():
            self.lines += 1
            recording = None
            try:
                if (message := decode_line(line)) is None:
                    continue
                recording = str(message.recording)
                if message.sensor is not None:
                    self.push(recording, message.sensor, message.time_s, message.values)
            except HiarError as error:
                self._skip(recording or _recording_in(line), error)
                continue
            if message.end:
                self.end(recording)
            self.accepted += 1

    def push(self, recording: str, sensor: str, time_s: Any, values: Any) -> None:
        """Give samples to a recording's stream. Bad ones raise `HiarError`, and open no recording."""
        stream = self._streams.get(recording) or self._new_stream(recording)
        steps = stream.push_in_steps(self._names.get(sensor, sensor), time_s, values)
        if recording not in self._streams and recording in self._ended:
            self._ended.remove(recording)
            stream.on_warning("It sends again after its end, so a second timeline begins under its name.")
        self._streams[recording], self._heard[recording] = stream, time.monotonic()
        if steps:
            before_s = stream.decided_s
            if not self._run(stream, steps):
                self._forget(recording)
            elif self._partial and stream.decided_s > before_s:
                self._emit([row | {"open": True} for row in stream.current()])

    def end(self, recording: str) -> None:
        """Emit a recording's last rows. Later samples under its name start afresh."""
        if (stream := self._streams.get(recording)) is not None:
            self._forget(recording)
            self._run(stream, stream.close_in_steps())

    def expire(self, idle_s: float) -> None:
        """End the recordings that have sent nothing for `idle_s` of the wall clock."""
        now = time.monotonic()
        for recording in [name for name, heard in self._heard.items() if now - heard > idle_s]:
            self.end(recording)

    def close(self) -> None:
        for recording in list(self._streams):
            self.end(recording)

    def _new_stream(self, recording: str) -> Stream:
        check_name(recording)
        if len(self._streams) >= MAX_RECORDINGS:
            raise HiarError(f'{MAX_RECORDINGS} recordings are open. End some with "end": true.')
        return self._open_stream(recording)

    def _forget(self, recording: str) -> None:
        del self._streams[recording], self._heard[recording], self._skips[recording]
        self._ended.append(recording)

    def _run(self, stream: Stream, steps: Steps) -> bool:
        """Emit the rows of `steps`, and say whether the stream came through them."""
        try:
            for rows in guarded(stream, steps):
                if rows:
                    self._emit(rows)
        except StreamFailed as error:
            self.failed += 1
            self._report(str(error))
            return False
        return True

    def _skip(self, recording: str | None, error: HiarError) -> None:
        self.skipped += 1
        name = recording and printable(recording)
        has_own_count = name in self._streams or name in self._skips or len(self._skips) < MAX_RECORDINGS
        key = name if has_own_count else None
        self._skips[key] += 1
        count = self._skips[key]
        if count <= _ALWAYS_REPORTED or count % _THEN_ONE_IN == 0:
            more = (
                f" From here on, one in {_THEN_ONE_IN} such is reported." if count == _ALWAYS_REPORTED else ""
            )
            whose = "" if name is None else f" of recording {name!r}"
            self._report(f"line {self.lines}{whose} is skipped. {error}{more}")


def _recording_in(line: bytes) -> str | None:
    """The recording that a malformed line names, if it is JSON at all."""
    try:
        return recording_of(parse_json(line)) if len(line) <= MAX_LINE_BYTES else None
    except HiarError:
        return None
