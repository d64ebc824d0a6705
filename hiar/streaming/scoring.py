"""The part of a stream that turns its buffered samples into frame scores.

`Stream` keeps the samples and the clock, and asks a `Scorer` for the frames that are due. Another way of
running a model is another scorer, which `scorer_for` chooses.
"""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from hiar.data.resample import reach_s, resampling_delay_s
from hiar.data.runner import Runner
from hiar.data.spec import Spec
from hiar.data.track import Signals
from hiar.errors import HiarError
from hiar.inference.scores import (
    BRIDGE_S,
    Chunk,
    Scores,
    bridged,
    chunk_frames,
    margin_frames,
    sampled_frames,
    score_frames,
)
from hiar.inference.steps import step_of

# Gives the model's input from one frame up to another. Samples that have not come are NaN.
Read = Callable[[int, int], Signals]

# Each run of the model pays for its context on both sides, so one run decides this much time, or this
# share of the context. A stream then costs at most four times what prediction does.
_USUAL_STEP_S = 10.0
_STEP_SHARE_OF_CONTEXT = 2 / 3
_RUNS_IN_A_SHORT_DELAY = 4
_LATE_S = 1.0  # the default delay leaves this much for samples that are out of order
_LONGEST_DELAY_S = 3600.0


class Scorer(Protocol):
    """Scores one wearer's frames, in order.

    Attributes:
        delay_s: The stream's delay: the one that was asked for, or this scorer's default.
        exact_delay_s: From this delay up, the stream's rows are those of prediction.
        ahead_s: A frame is scored only when the sensors have come this far past its end.
        step_frames: The stream waits until this many frames can be scored.
        final_frames: How many frames past `limit` are read only once, so that their samples must be final.
            None if the scorer reads them again for each chunk.
        behind_frames: How far before `start` a call of `score` may read. Older samples are dropped.
    """

    delay_s: float
    exact_delay_s: float
    ahead_s: float
    step_frames: int
    final_frames: int | None
    behind_frames: int

    def score(self, read: Read, start: int, limit: int) -> tuple[Chunk, int]:
        """Score one or more frames from `start` on, and none from `limit` on. Also give where it stopped.

        `start` is where the last call stopped, or later if every sensor had a long gap. No other wearer is
        served during a call, so a long stretch is left to several calls.
        """

    def use(self, runner: Runner) -> None:
        """Go on with a model that differs from the last in its weights alone."""


def scorer_for(runner: Runner, delay_s: float | None, smoothing_s: float) -> Scorer:
    """A new scorer for one wearer. `smoothing_s` is how long smoothing holds back a frame that is scored."""
    if runner.spec.ahead_s is None:
        return WindowScorer(runner, delay_s, smoothing_s)
    if delay_s is None or _live_delay_s(runner.spec) <= delay_s <= _LONGEST_DELAY_S:
        return StepScorer(runner, delay_s)
    too_soon = WindowScorer(runner, delay_s, smoothing_s)
    too_soon.exact_delay_s = _live_delay_s(runner.spec)
    return too_soon


def _live_delay_s(spec: Spec) -> float:
    """The shortest delay that covers a live model's look-ahead and resampling, in whole frames."""
    return round(
        (1 + spec.ahead_frames + math.ceil(resampling_delay_s(spec) / spec.hop_s - 1e-9)) * spec.hop_s, 9
    )


class StepScorer:
    """Gives a live model each frame once, and keeps its state."""

    def __init__(self, runner: Runner, delay_s: float | None) -> None:
        self._spec = spec = runner.spec
        self._step, self._most_frames = step_of(runner), chunk_frames(spec)
        self.exact_delay_s = _live_delay_s(spec)
        self.delay_s = self.exact_delay_s if delay_s is None else delay_s
        self.ahead_s = self.delay_s - spec.hop_s
        self.step_frames, self.behind_frames = 1, 0
        self.final_frames: int | None = spec.ahead_frames
        self._state: Any = None
        self._given = 0  # the first frame that the model has not been given
        # A gap is labelled if it is short, so its frames are held back until that is known.
        self._first = 0  # the first frame that is held
        self._held: Scores = {}
        self._sampled = np.zeros(1, bool)  # from the frame before that one, up to `_given`

    def score(self, read: Read, start: int, limit: int) -> tuple[Chunk, int]:
        spec, stop = self._spec, min(start + self._most_frames, limit)
        # Of a long gap, the model needs no more than its context.
        low, high = max(self._given, start - spec.context_frames), stop + spec.ahead_frames
        signals = read(low, high)
        scores, self._state = self._step(signals, self._state)
        scores = {level: p[start - stop :] for level, p in scores.items()}
        sampled = np.concatenate([self._sampled, sampled_frames(spec, signals)])
        if start > self._given - spec.ahead_frames:  # at the beginning, or after a long gap
            self._first, self._held = start, {}
            sampled = np.r_[False, sampled[start - high :]]
        if self._held:
            scores = {level: np.concatenate([self._held[level], p]) for level, p in scores.items()}
        self._given = high
        return self._released(scores, sampled, stop), stop

    def use(self, runner: Runner) -> None:
        self._step = step_of(runner)

    def _released(self, scores: Scores, sampled: NDArray[np.bool_], stop: int) -> Chunk:
        """Hold the frames of a gap that may yet prove short, and give those before them."""
        first, count = self._first, stop - self._first
        if not sampled.all():
            longest = round(BRIDGE_S / self._spec.hop_s)
            sampled = bridged(sampled, longest)
            known = np.flatnonzero(sampled)
            if len(known) and len(sampled) - 1 - known[-1] <= longest:
                count = min(count, int(known[-1]))
        self._first, self._sampled = first + count, sampled[count:]
        self._held = {level: p[count:] for level, p in scores.items() if len(p) > count}
        return Chunk(first, {level: p[:count] for level, p in scores.items()}, sampled[1 : count + 1])


class WindowScorer:
    """Runs the model on the frames that are due and the context around them. It suits every model."""

    def __init__(self, runner: Runner, delay_s: float | None, smoothing_s: float) -> None:
        self._runner, spec = runner, runner.spec
        resampling_s = max(
            reach_s(s.source_rate_hz or s.rate_hz, s.rate_hz, s.envelope) for s in spec.sensors
        )
        needed_s = margin_frames(spec) * spec.hop_s + resampling_s + smoothing_s
        usual_step_s = max(_USUAL_STEP_S, _STEP_SHARE_OF_CONTEXT * spec.context_s, spec.hop_s)
        self.exact_delay_s: float = math.ceil(needed_s + spec.hop_s)
        self.delay_s: float = math.ceil(needed_s + _LATE_S + usual_step_s) if delay_s is None else delay_s
        if not spec.hop_s <= self.delay_s <= max(_LONGEST_DELAY_S, 2 * self.exact_delay_s):
            raise HiarError(
                f"The delay is {delay_s} s. Choose from the hop, {spec.hop_s:g} s, up to an hour."
            )
        self._exact = self.delay_s >= self.exact_delay_s
        step_s = self.delay_s - needed_s - _LATE_S if self._exact else self.delay_s / _RUNS_IN_A_SHORT_DELAY
        self.step_frames = max(int(min(step_s, usual_step_s) / spec.hop_s), 1)
        self.ahead_s = self.delay_s - self.step_frames * spec.hop_s - (smoothing_s if self._exact else 0)
        self.behind_frames = margin_frames(spec) + spec.align_frames
        self.final_frames: int | None = None

    def use(self, runner: Runner) -> None:
        self._runner = runner

    def score(self, read: Read, start: int, limit: int) -> tuple[Chunk, int]:
        spec = self._runner.spec
        if self._exact:
            stop = min(start + chunk_frames(spec), limit)
            return score_frames(self._runner, read, start, stop), stop
        # Look no further ahead than the delay allows, whatever has come, so that chunking changes nothing.
        stop = min(start + self.step_frames, limit)
        horizon = stop + math.ceil(self.ahead_s / spec.hop_s)
        return score_frames(self._runner, lambda low, high: read(low, min(high, horizon)), start, stop), stop
