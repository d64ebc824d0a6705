"""Live samples to timeline rows."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from hiar.data.spec import SensorSpec
from hiar.data.track import Signals
from hiar.errors import HiarError, warn
from hiar.inference.matching import differences
from hiar.inference.runtimes import HasRunner, runner_of
from hiar.inference.scores import BRIDGE_S, Chunk, aligned
from hiar.inference.segments import Rules, Segment, Segmenter, finished
from hiar.io import limits
from hiar.io.signal import Signal
from hiar.io.units import to_si
from hiar.streaming.buffer import Buffer, read_briefly
from hiar.streaming.clock import ClockGuard
from hiar.streaming.scoring import scorer_for

Row = dict[str, Any]
# The rows that each run of the model ended. The model runs as this is iterated over.
Steps = Iterable[list[Row]]

RECENT_S = 10.0  # the samples of this much time are kept for the live page
MAX_HELD_SAMPLES = 1 << 20  # of one sensor, waiting to be decided
_HELD_HEADROOM = 4  # a long delay or wait raises that limit to this many times what it needs
_MAX_UNMERGED = 1 << 14
_BRIEF_S = 2.0  # no more input than this is resampled for all sensors together
_FORGOTTEN_S = 2.0  # old samples are dropped this much at a time
_NOTE_S = 30.0  # a warning of a passing fault holds until this much more time is decided
_WARN_AGAIN_S = 300.0  # a fault that comes and goes is reported again after this much decided time
_LIVE_WAIT_S = 10.0  # a watch's samples reach the phone in batches, seconds after the phone's own


class Stream:
    """Recognises one wearer's activities as the samples arrive.

    Work for each hop and memory do not grow with time. Rows are dictionaries with a timeline's columns.

        stream = hiar.Stream("model.ckpt")
        rows = stream.push("wrist_acc", 0.02, [0.1, -0.3, 9.8])
        rows += stream.close()

    Args:
        model: A model, or its file.
        delay_s: A frame is decided when the sensors have come this far past its start. With the default,
            and anything down to `exact_delay_s`, the rows are those of `Model.predict`.
        wait_s: A sensor is taken as missing when another has sent this much more. By default twice the delay,
            and for a live model at least 10 s.
        recording: What the rows are called.
        units: By sensor, the unit of values that are not SI.
        sender_clock: Give times as the samples have them, not from the first sample.
        spot, smooth, min_duration_s: As in `Model.predict`. The default smoothing stays within the delay,
            and `smooth=True` adds its wait to the delay.
        adapt: Adapt to the wearer as the minutes pass. Each time, `on_adapted` is told what was done.
    """

    def __init__(
        self,
        model: HasRunner | str | Path,
        delay_s: float | None = None,
        *,
        wait_s: float | None = None,
        recording: str = "stream",
        units: Mapping[str, str] | None = None,
        sender_clock: bool = False,
        spot: bool | Literal["abreu"] = False,
        smooth: bool | None = None,
        min_duration_s: float | None = None,
        adapt: bool = False,
    ) -> None:
        runner = runner_of(model)
        self._spec = spec = runner.spec
        self.recording, self._sender_clock = recording, sender_clock
        self.on_warning: Callable[[str], None] = lambda note: warn(f"{recording}: {note}")
        self.on_adapted: Callable[[str], None] = lambda note: None
        self.adapts, self._adapter = adapt, None
        if adapt:
            from hiar.adaptation.running import RunningAdapter  # which imports torch

            self._adapter = RunningAdapter(runner)
            runner = self._adapter.first_runner
        rules = Rules(spot, smooth, min_duration_s)
        self._scorer = scorer_for(runner, delay_s, rules.smoothing_delay_s(spec) if smooth is None else 0.0)
        self.delay_s, self.exact_delay_s = self._scorer.delay_s, self._scorer.exact_delay_s
        if self.delay_s < self.exact_delay_s:
            rules = replace(rules, wait_s=0.0)
        self._segmenters = {level: Segmenter(spec, level, rules) for level in spec.classes}
        usual_wait_s = max(2 * self.delay_s, 0.0 if spec.ahead_s is None else _LIVE_WAIT_S)
        self.wait_s = usual_wait_s if wait_s is None else wait_s
        if not self.wait_s > 0:
            raise HiarError(f"The wait is {wait_s} s. Give a time above 0.")
        units = units or {}
        late_s = 0.0 if self._scorer.final_frames is None else self.delay_s - self.exact_delay_s
        self._buffers = {s.name: Buffer(s, _scale(s, units.get(s.name)), late_s) for s in spec.sensors}
        for name in units.keys() - self._buffers.keys():
            raise self._unknown(name)
        self._frame_samples = {s.name: spec.frame_samples(s) for s in spec.sensors}
        self._origin_s: float | None = None
        self._latest_due_s = -math.inf
        self._next = 0  # the first frame that is not scored
        self._notes: dict[str, tuple[str, float]] = {}  # by cause: the text, and the `decided_s` at its end
        self._warned_s: dict[str, float] = {}  # by cause: the `decided_s` at its last warning
        spare_s = self.delay_s - self.exact_delay_s
        self._guard = ClockGuard(self._buffers, spare_s, self._decided_stretch, self._warn)
        self._compared: set[str] = set()  # the sensors that have been compared with the training data
        self._closed = False

    @property
    def decided_s(self) -> float:
        """How much time has been scored, from the first sample."""
        return self._next * self._spec.hop_s

    @property
    def latest_s(self) -> float:
        """The latest stamp that the stream has accepted, of any sensor."""
        return self._guard.latest_s

    @property
    def notes(self) -> list[str]:
        """The warnings whose cause has not gone."""
        back = [
            f"{name} silent" for name, b in self._buffers.items() if self.latest_s - b.latest_s <= self.wait_s
        ]
        return [
            text
            for cause, (text, end_s) in self._notes.items()
            if self.decided_s < end_s and cause not in back
        ]

    def push(self, sensor: str, time_s: ArrayLike, values: ArrayLike) -> list[Row]:
        """Take one sample, or `(sample,)` stamps with `(sample, channel)` values. Give the ended rows.

        Stamps are seconds on a clock that the sensors share. NaN and None are missing values. A bad sample
        raises `HiarError`, and leaves the stream as it was. Samples whose stamps jump are held until later
        ones show whether the clock is at fault, so that a wrong stamp costs no other sample.
        """
        steps = self.push_in_steps(sensor, time_s, values)
        return [row for rows in steps for row in rows] if steps else []

    def push_in_steps(self, sensor: str, time_s: ArrayLike, values: ArrayLike) -> Steps:
        """`push` for a caller that serves other wearers between runs of the model.

        The samples are checked and taken at once. Go through the steps before the next push.
        """
        buffer = self._buffers.get(sensor)
        if buffer is None:
            raise (
                HiarError("The stream is closed. Make a new one.") if self._closed else self._unknown(sensor)
            )
        self._guard.add(sensor, time_s, values)
        if len(buffer.times) > _MAX_UNMERGED or (
            buffer.latest_s >= buffer.due_s and buffer.times and not self._awaits_another(buffer)
        ):
            return self._advance(buffer)
        return ()

    def current(self) -> list[Row]:
        """The segments that are still going on, as far as they are decided."""
        return self._rows([x for segmenter in self._segmenters.values() for x in segmenter.open()])

    def recent(self) -> dict[str, Signal]:
        """Each sensor's samples of the last `RECENT_S`, with times that count up to 0."""
        now_s = self.latest_s
        signals = {name: b.between(now_s - RECENT_S, now_s) for name, b in self._buffers.items()}
        return {name: replace(s, time_s=s.time_s - now_s) for name, s in signals.items()}

    def close(self) -> list[Row]:
        """Decide what is left, and give the last rows."""
        return [row for rows in self.close_in_steps() for row in rows]

    def close_in_steps(self) -> Iterator[list[Row]]:
        """`close`, a run of the model at a time."""
        self._guard.close()
        for buffer in self._buffers.values():
            buffer.merge()
        signals = [b.held for b in self._buffers.values() if len(b.held.time_s)]
        duration_s = math.inf
        if signals:
            duration_s = float(max(s.time_s[-1] + 1 / s.rate_hz for s in signals) - self._origin())
            limit = int(duration_s / self._spec.hop_s) + 1 + aligned(self._spec, BRIDGE_S)
            for segments in self._decide(limit, 1):
                yield self._rows(segments, duration_s)
        for buffer in self._buffers.values():
            buffer.clear()
        self._buffers, self._closed = {}, True
        yield self._rows(self._flush(), duration_s)

    def _unknown(self, sensor: str) -> HiarError:
        names = ", ".join(s.name for s in self._spec.sensors)
        return HiarError(f"The model has no sensor {sensor[:80]!r}. It has {names}.")

    def _origin(self) -> float:
        """The earliest stamp. It is fixed only at the first decision, as that sample may come late."""
        if self._origin_s is not None:
            return self._origin_s
        for buffer in self._buffers.values():
            buffer.merge()
        return min(b.first_from(-math.inf) for b in self._buffers.values())

    def _decided_stretch(self) -> tuple[float, float] | None:
        """The start and end of the decided time on the sender's clock, once there is any."""
        return None if self._origin_s is None else (self._origin_s, self._origin_s + self.decided_s)

    def _clock(self) -> float:
        """The time that every sensor has reached, apart from those that have fallen silent."""
        buffers = self._buffers.values()
        lead = max(buffers, key=lambda b: b.latest_s)
        for buffer in buffers:
            if buffer is lead or not lead.latest_s - buffer.latest_s > self.wait_s:
                buffer.silent = False
            elif not buffer.silent:
                # Counted in samples, as a gap in every sensor moves the clock far and leaves nobody behind.
                lead.merge()
                if (lead.held.time_s > buffer.latest_s).sum() > self.wait_s * lead.held.rate_hz:
                    buffer.silent = True
                    self._warn(
                        f"{buffer.sensor.name} silent",
                        f"{buffer.sensor.name} is silent, so expect more mistakes. "
                        "If it is only slow, raise the wait.",
                        math.inf,
                    )
        return min(b.latest_s for b in buffers if not b.silent)

    def _awaits_another(self, source: Buffer) -> bool:
        """Whether nothing can be decided until another sensor sends more. This is quicker than `_clock`."""
        for other in reversed(self._buffers.values()):
            is_behind = other.latest_s < other.due_s == self._latest_due_s
            if is_behind and not other.silent and source.latest_s - other.latest_s <= self.wait_s:
                return True
        return False

    def _due_s(self) -> float:
        """The time on the sender's clock at which the next step of frames can be scored."""
        step_s = self._scorer.step_frames * self._spec.hop_s
        return self._origin() + self.decided_s + (step_s + self._scorer.ahead_s)

    def _advance(self, source: Buffer) -> Iterator[list[Row]]:
        """Decide the frames that are due, now that `source` has more samples."""
        hop_s = self._spec.hop_s
        self._check_backlog(source)
        self._guard.release_confirmed()
        clock_s = self._clock()
        if len(source.times) > _MAX_UNMERGED:
            source.merge()
            self._check(source)
        if clock_s >= self._due_s():
            limit = int((clock_s - self._origin() - self._scorer.ahead_s) / hop_s + 1e-6)
            if self._scorer.final_frames is not None:
                limit = min(limit, self._final_frames() - self._scorer.final_frames)
            for segments in self._decide(limit, self._scorer.step_frames):
                yield self._rows(segments)
        self._latest_due_s = due_s = self._due_s()
        for buffer in self._buffers.values():
            buffer.due_s = due_s if buffer.latest_s < due_s else buffer.latest_s + hop_s

    def _final_frames(self) -> int:
        """How many frames have samples that no later sample changes."""
        final_s = min(b.final_s() for b in self._buffers.values() if not b.silent)
        return int((final_s - self._origin()) / self._spec.hop_s + 1e-6)

    def _decide(self, limit: int, step: int) -> Iterator[list[Segment]]:
        """Decide frames before `limit`, for as long as there are `step` of them."""
        hop_s, buffers = self._spec.hop_s, self._buffers.values()
        origin_s = self._origin()
        for buffer in buffers:
            buffer.merge()
            self._check(buffer)
        self._origin_s = origin_s
        while self._next + step <= limit:
            since_s = origin_s + self.decided_s - BRIDGE_S
            if all(self._frame_at(b.first_from(since_s), limit) > self._next for b in buffers):
                # Every sensor has a long gap.
                self._next = self._frame_at(min(b.first_from(since_s) for b in buffers), limit)
                yield self._flush()
            else:
                yield self._segments(self._score(limit))
        kept_s = max(self._scorer.behind_frames * hop_s, RECENT_S)
        kept_from_s = origin_s + (self.decided_s - kept_s) // _FORGOTTEN_S * _FORGOTTEN_S
        for buffer in buffers:
            buffer.forget(kept_from_s)

    def _score(self, limit: int) -> Chunk:
        start, adapter = self._next, self._adapter
        limit = min(limit, adapter.limit(start)) if adapter else limit
        chunk, self._next = self._scorer.score(self._read, start, limit)
        if adapter and (adapted := adapter.take(self._read, start, self._next)):
            self._scorer.use(adapted.runner)
            self.on_adapted(adapted.note)
        return chunk

    def _frame_at(self, time_s: float, limit: int) -> int:
        return int(min((time_s - self._origin()) / self._spec.hop_s, limit))

    def _read(self, start: int, stop: int) -> Signals:
        origin_s, hop_s, sizes = self._origin(), self._spec.hop_s, self._frame_samples.items()
        if (stop - start) * hop_s <= _BRIEF_S:
            return read_briefly(self._buffers.values(), origin_s, start * hop_s, stop * hop_s)
        return {name: self._buffers[name].read(origin_s, start * n, stop * n) for name, n in sizes}

    def _segments(self, chunk: Chunk) -> list[Segment]:
        """The segments that a chunk ends. Frames on which the model overflowed are left unlabelled."""
        finite = np.isfinite(np.concatenate([chunk.scores[level] for level in self._segmenters], 1))
        if np.count_nonzero(finite) < finite.size:
            self._warn("overflow", "Some values are too large for the model, and their time is not labelled.")
            chunk = replace(chunk, present=chunk.present & finite.all(1))
        return [segment for segmenter in self._segmenters.values() for segment in segmenter.take(chunk)]

    def _flush(self) -> list[Segment]:
        return [x for segmenter in self._segmenters.values() for x in segmenter.flush()]

    def _check_backlog(self, buffer: Buffer) -> None:
        """Refuse to fill the memory with samples whose time never comes to be decided."""
        sensor = buffer.sensor
        needed_s = self.delay_s + self.wait_s + self._scorer.behind_frames * self._spec.hop_s
        most = max(MAX_HELD_SAMPLES, _HELD_HEADROOM * needed_s * (sensor.source_rate_hz or sensor.rate_hz))
        if len(buffer.held.time_s) > most:
            raise HiarError(
                f"{sensor.name}: over {most:,.0f} samples wait to be decided, as their stamps do not "
                "advance. Check the sender's clock, and start a new stream."
            )

    def _check(self, buffer: Buffer) -> None:
        """Warn of what is odd about the samples that a buffer has merged."""
        name = buffer.sensor.name
        if self._origin_s is not None and buffer.earliest_new_s < self._origin_s + self.decided_s:
            self._warn(
                f"{name} late",
                f"{name} sent samples for time that is already decided. Raise the delay or the wait.",
            )
        buffer.earliest_new_s = math.inf
        if buffer.crowded:
            self._warn(
                f"{name} crowded",
                f"{name} has stamps that are closer than the limit of {limits.RATE_HZ} Hz allows. "
                "Check the sender's clock.",
            )
        if name not in self._compared and len(buffer.held.time_s) > 2:
            self._compared.add(name)
            for note in differences(buffer.signal, buffer.sensor):
                self._warn(note, note, math.inf)

    def _warn(self, cause: str, text: str, lasts_s: float = _NOTE_S) -> None:
        """Keep a note for `lasts_s` of decided time, and warn unless its cause was reported lately."""
        self._notes[cause] = (text, self.decided_s + lasts_s)
        if self.decided_s - self._warned_s.get(cause, -math.inf) >= _WARN_AGAIN_S:
            self._warned_s[cause] = self.decided_s
            self.on_warning(text)

    def _rows(self, segments: list[Segment], duration_s: float = math.inf) -> list[Row]:
        if not segments:
            return []
        offset_s = (self._origin_s or 0.0) if self._sender_clock else 0.0
        kept = filter(None, (finished(segment, duration_s) for segment in segments))
        return [
            {"recording": self.recording, **x._asdict()}
            | {"start_s": round(x.start_s + offset_s, 6), "end_s": round(x.end_s + offset_s, 6)}
            for x in sorted(kept, key=lambda x: (x.end_s, x.level, x.label))
        ]


class StreamFailed(HiarError):
    """A stream cannot go on. Its wearer's later samples need a new one."""


def guarded(stream: Stream, steps: Steps) -> Iterator[list[Row]]:
    """`steps`, unless they fail in any way: then the stream's open rows, and `StreamFailed`.

    Whoever serves several wearers goes through steps in this way, so that one's fault stops no other.
    """
    try:
        yield from steps
    except Exception as error:
        yield stream.current()
        cause = error if isinstance(error, HiarError) else f"The model failed on its samples: {error!r:.200}."
        raise StreamFailed(f"Recording {stream.recording!r} is ended early. {cause}") from error


def _scale(sensor: SensorSpec, unit: str | None) -> float:
    return 1.0 if unit is None else to_si(sensor.kind, unit)
