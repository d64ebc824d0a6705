"""Keeps a fault of the sender's clock from costing more than the samples that it stamped wrongly.

A stream never goes back to time that it has decided, so it must not believe a jump of the stamps at once.
The samples after a jump are held until later ones show what it was:

- The stamps return to where they were. The held samples were stamped wrongly, and are dropped.
- The stamps go on after a jump ahead. It was a gap in the recording.
- The stamps go on after a jump back. Unless the samples are late or repeated, the clock was set back, and an
  offset is added to this and all later stamps, so that the timeline continues.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from hiar.streaming.buffer import Buffer, rises

Times = NDArray[np.float64]  # `(sample,)`
Values = NDArray[np.float64]  # `(sample, channel)`

_JUMP_AHEAD_S = 2.0  # a shorter step ahead is believed at once
_JUMP_BACK_S = 1.0  # a shorter step back is taken for samples that are out of order
_JUMP_PERIODS = 3  # for a slow sensor, a jump is also at least this many sampling periods
_CONFIRMING_S = 1.5  # a jump is believed when later pushes have gone on from it for this long
_CONFIRMING_IN_GAP_S = 30.0  # samples for an earlier gap may be a backlog, so they must go on for longer
_LONG_PUSH_S = 20.0  # a push of this length confirms its own jump
_MOST_HELD_RUNS = 3  # when each push jumps further ahead, the sender's samples are just sparse
_MOST_HELD_SAMPLES = 1 << 18
_FEWEST_TO_JUDGE = 8  # fewer samples than this do not show whether they are late
_MOST_STEPS_BACK = 2  # a push whose stamps fall more often than this is shuffled, and is sorted first
_SENSOR_LAG_S = 10.0  # how far one sensor's samples may trail another's on a shared clock


@dataclass
class _Run:
    """Samples that follow each other after a jump. The stamps include the sensor's offset."""

    start_s: float
    end_s: float
    confirming_from_s: float
    pieces: list[tuple[Times, Values]] = field(default_factory=list)
    count: int = 0

    def extend(self, times: Times, values: Values) -> None:
        self.pieces.append((times.copy(), values.copy()))  # the caller may reuse its arrays
        self.start_s, self.end_s = min(self.start_s, times.item(0)), max(self.end_s, times.item(-1))
        self.count += len(times)

    def samples(self) -> tuple[Times, Values]:
        """All its samples, in order."""
        times, values = zip(*self.pieces, strict=True)
        self.pieces = [_sorted(np.concatenate(times), np.concatenate(values))]
        return self.pieces[0]

    def has_lasted(self, seconds: float) -> bool:
        return self.end_s - self.confirming_from_s >= seconds or self.count > _MOST_HELD_SAMPLES


@dataclass
class _Sensor:
    """What is known of one sensor's clock.

    Attributes:
        offset_s: What is added to its stamps.
        previous_s: The stamp of the last sample that went to its buffer.
        ahead: The runs that are held after jumps ahead, earliest first.
        behind: The run that is held after a jump back.
    """

    buffer: Buffer
    jump_ahead_s: float
    offset_s: float = 0.0
    previous_s: float = -math.inf
    ahead: list[_Run] = field(default_factory=list)
    behind: _Run | None = None


class ClockGuard:
    """Passes one wearer's samples to their buffers, with stamps that can be trusted.

    Args:
        late_s: How far out of order samples may be at the stream's delay. A shorter jump does no harm.
        decided: Gives the stretch of the sender's clock that the stream has decided, or None before it has.
        warn: Takes the kind of a fault, and a message about it.
    """

    def __init__(
        self,
        buffers: Mapping[str, Buffer],
        late_s: float,
        decided: Callable[[], tuple[float, float] | None],
        warn: Callable[[str, str], None],
    ) -> None:
        self._decided, self._warn = decided, warn
        self._sensors = {
            name: _Sensor(buffer, max(_JUMP_AHEAD_S, late_s, _JUMP_PERIODS / buffer.held.rate_hz))
            for name, buffer in buffers.items()
        }

    @property
    def latest_s(self) -> float:
        """The latest stamp that is believed, of any sensor."""
        return max(sensor.buffer.latest_s for sensor in self._sensors.values())

    def add(self, name: str, time_s: Any, values: Any) -> None:
        """Take one push. Bad samples raise `HiarError`, and change nothing."""
        sensor = self._sensors[name]
        buffer = sensor.buffer
        earliest_s, latest_s = sensor.previous_s - _JUMP_BACK_S, buffer.latest_s + sensor.jump_ahead_s
        is_steady = not sensor.ahead and sensor.behind is None
        if is_steady and type(time_s) is float:
            stamp_s = time_s + sensor.offset_s
            if earliest_s <= stamp_s <= latest_s and buffer.append_one(stamp_s, values):
                sensor.previous_s = stamp_s
                return
        times, table, in_order = buffer.checked(time_s, values)
        if not len(times):
            return
        if is_steady and in_order:
            first_s, last_s = times.item(0) + sensor.offset_s, times.item(-1) + sensor.offset_s
            if earliest_s <= first_s <= latest_s and last_s - first_s <= sensor.jump_ahead_s:
                self._accept(sensor, times + sensor.offset_s if sensor.offset_s else times, table)
                return
        for number, piece in enumerate(_between_jumps(times, table, sensor.jump_ahead_s)):
            self._take(sensor, *piece, begins_push=number == 0)
        self.release_confirmed()

    def release_confirmed(self) -> None:
        """Release the held samples whose jump another sensor's clock has made too."""
        for sensor in self._sensors.values():
            while sensor.ahead and sensor.ahead[0].start_s <= self.latest_s + sensor.jump_ahead_s:
                self._accept(sensor, *sensor.ahead.pop(0).samples())
            run = sensor.behind
            if run and run.count >= _FEWEST_TO_JUDGE and self._shared_shift_s(sensor, run.start_s):
                self._step_back(sensor, run)

    def close(self) -> None:
        """Settle what is held, as no later sample will. A jump ahead is then taken for a gap."""
        for sensor in self._sensors.values():
            while sensor.ahead:
                self._accept(sensor, *sensor.ahead.pop(0).samples())
            run = sensor.behind
            if run and run.end_s - run.start_s >= _CONFIRMING_S and self._judge(sensor, run) == "clash":
                self._step_back(sensor, run)
            self._drop_behind(sensor)

    def _accept(self, sensor: _Sensor, times: Times, values: Values) -> None:
        sensor.buffer.append(times, values)
        sensor.previous_s = times.item(-1)

    def _take(self, sensor: _Sensor, times: Times, values: Values, begins_push: bool) -> None:
        """Accept or hold samples that are in order, and have no jump among them."""
        own_latest_s, start_s = sensor.buffer.latest_s, times.item(0) + sensor.offset_s
        if start_s > own_latest_s + sensor.jump_ahead_s and abs(start_s - self.latest_s) > _SENSOR_LAG_S:
            # The clock may have been set back while this sensor was silent.
            shift_s = self._shared_shift_s(sensor, start_s)
            if abs(start_s + shift_s - self.latest_s) <= _SENSOR_LAG_S:
                sensor.offset_s += shift_s
        times = times + sensor.offset_s
        start_s, end_s = times.item(0), times.item(-1)
        # One push with a wrong stamp must not confirm itself, unless the jump lies within it.
        confirms_itself = not begins_push or end_s - start_s >= _LONG_PUSH_S
        new_run = _Run(start_s, end_s, start_s if confirms_itself else end_s)
        if run := sensor.behind:
            step_s = abs(start_s - run.end_s)
            if step_s > sensor.jump_ahead_s or step_s >= abs(start_s - own_latest_s) or end_s < run.start_s:
                self._drop_behind(sensor)
        if sensor.behind or start_s < sensor.previous_s - _JUMP_BACK_S:
            sensor.behind = sensor.behind or new_run
            sensor.behind.extend(times, values)
            self._settle_behind(sensor, sensor.behind)
            return
        if end_s > own_latest_s:
            while sensor.ahead and sensor.ahead[-1].start_s > end_s + sensor.jump_ahead_s:
                self._report_dropped(sensor, sensor.ahead.pop())
        if not -math.inf < self.latest_s < start_s - sensor.jump_ahead_s:
            self._accept(sensor, times, values)
            return
        if not sensor.ahead or start_s > sensor.ahead[-1].end_s + sensor.jump_ahead_s:
            sensor.ahead.append(new_run)
        sensor.ahead[-1].extend(times, values)
        kept = 0 if sensor.ahead[-1].has_lasted(_CONFIRMING_S) else _MOST_HELD_RUNS
        while len(sensor.ahead) > kept:
            self._accept(sensor, *sensor.ahead.pop(0).samples())

    def _settle_behind(self, sensor: _Sensor, run: _Run) -> None:
        """Release the run after a jump back, if it now shows what it is."""
        if run.count < _FEWEST_TO_JUDGE:
            return
        verdict = self._judge(sensor, run)
        if verdict in ("repeated", "late"):
            sensor.behind = None
            self._accept(sensor, *run.samples())
        elif run.has_lasted(_CONFIRMING_S if verdict == "clash" else _CONFIRMING_IN_GAP_S):
            self._step_back(sensor, run)

    def _judge(self, sensor: _Sensor, run: _Run) -> Literal["repeated", "late", "first", "in a gap", "clash"]:
        """Compare a run with what the sensor has already sent for that time.

        Returns:
            `repeated` if it has sent these samples, and `clash` if it has sent others. Otherwise the run
            fills a gap in time to be used (`late`) or too late for that (`in a gap`), or it may be the
            sensor's `first` samples, which others overtook.
        """
        buffer, decided = sensor.buffer, self._decided()
        overlap = buffer.overlap(*run.samples())
        if overlap != "none":
            return overlap
        if run.start_s < buffer.first_s:
            return "clash" if run.start_s < buffer.latest_s - sensor.jump_ahead_s else "first"
        is_undecided = decided is None or run.end_s > decided[1]
        return "late" if is_undecided and run.end_s > buffer.latest_s - _CONFIRMING_IN_GAP_S else "in a gap"

    def _step_back(self, sensor: _Sensor, run: _Run) -> None:
        """Go on with a run whose clock is behind the sensor's earlier samples."""
        buffer, decided, name = sensor.buffer, self._decided(), sensor.buffer.sensor.name
        times, values = run.samples()
        sensor.behind, step_s = None, buffer.latest_s - run.start_s
        while sensor.ahead:
            self._report_dropped(sensor, sensor.ahead.pop())
        has_just_begun = buffer.latest_s - buffer.first_s <= _JUMP_AHEAD_S
        if has_just_begun and (decided is None or run.start_s >= decided[0]):
            self._warn(
                f"{name} stamps",
                f"The first samples of {name} were stamped {step_s:,.1f} s ahead of the rest, and are "
                "left out. Check the sender's clock.",
            )
            buffer.clear()
            for other in self._sensors.values():
                other.buffer.due_s = -math.inf  # it was counted from the wrong first stamp
        else:
            shift_s = self._shared_shift_s(sensor, run.start_s) or step_s + 1 / buffer.held.rate_hz
            sensor.offset_s += shift_s
            times = times + shift_s
            self._warn(
                f"{name} clock",
                f"The clock of {name} stepped back by {shift_s:,.1f} s. Its samples are kept, and their "
                "times go on from before the step.",
            )
        self._accept(sensor, times, values)

    def _shared_shift_s(self, sensor: _Sensor, start_s: float) -> float:
        """The change of offset that puts a stamp on another sensor's corrected clock, or 0 if none fits.

        Sensors that share a clock must get the same offset, or they would no longer line up.
        """
        for other in self._sensors.values():
            shift_s = other.offset_s - sensor.offset_s
            earliest_s = max(sensor.buffer.latest_s - _JUMP_BACK_S, other.buffer.first_s)
            if shift_s > 0 and earliest_s <= start_s + shift_s <= other.buffer.latest_s + _SENSOR_LAG_S:
                return shift_s
        return 0.0

    def _drop_behind(self, sensor: _Sensor) -> None:
        """The stamps have left the run that is held after a jump back, so it was no step of the clock."""
        run, sensor.behind = sensor.behind, None
        # A few stray samples are most likely late.
        if run and (run.count < _FEWEST_TO_JUDGE or self._judge(sensor, run) == "first"):
            sensor.buffer.append(*run.samples())
        elif run:
            self._report_dropped(sensor, run)

    def _report_dropped(self, sensor: _Sensor, run: _Run) -> None:
        name, jump_s = sensor.buffer.sensor.name, run.start_s - sensor.buffer.latest_s
        where, remedy = (
            ("ahead of", "") if jump_s > 0 else ("behind", ", or raise the delay if they were late")
        )
        self._warn(
            f"{name} stamps",
            f"{name} sent samples stamped {abs(jump_s):,.1f} s {where} the rest. They are left out "
            f"({run.count:,} in all). Check the sender's clock{remedy}.",
        )


def _between_jumps(times: Times, values: Values, jump_ahead_s: float) -> list[tuple[Times, Values]]:
    """Cut a push where its stamps jump, and sort each piece."""
    if np.count_nonzero(np.diff(times) < -_JUMP_BACK_S) > _MOST_STEPS_BACK:
        times, values = _sorted(times, values)
    steps = np.diff(times)
    cuts = np.flatnonzero((steps > jump_ahead_s) | (steps < -_JUMP_BACK_S)) + 1
    return [_sorted(times[a:b], values[a:b]) for a, b in pairwise([0, *cuts.tolist(), len(times)])]


def _sorted(times: Times, values: Values) -> tuple[Times, Values]:
    if rises(times):
        return times, values
    order = np.argsort(times, kind="stable")
    return times[order], values[order]
