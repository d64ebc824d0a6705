"""Scores to segments. Prediction and streaming share this, and the result is the same in any chunking."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hiar.data.spec import Spec
from hiar.errors import HiarError
from hiar.inference.decoding import STRONGEST_NATS, Decoding, evidence_of, logit, overlaps, smoothing_of
from hiar.inference.scores import Chunk, likelihood_key
from hiar.inference.smoothing import Evidence, Smoothing, States

_ABREU_MIN_DURATION_S = 1.0
TIE_NATS = 1e-6  # a score that equals its threshold reaches it


class Segment(NamedTuple):
    level: str
    label: str
    start_s: float
    end_s: float
    confidence: float

    def frames(self, hop_s: float) -> tuple[int, int]:
        """The first frame, and the one after the last."""
        start = round(self.start_s / hop_s)
        return start, max(math.ceil(self.end_s / hop_s - 1e-3), start + 1)


@dataclass(frozen=True)
class Rules:
    """How scores become segments.

    Attributes:
        spot: Leave time Empty where no class reaches its threshold. `"abreu"` follows Abreu et al.
        smooth: False turns smoothing off. None and True use the smoothing that was chosen in training. They
            differ where none was chosen, and for Abreu et al.: then only True smooths.
        min_duration_s: Drop shorter segments. By default none are dropped, unless spotting.
        wait_s: How long the default smoothing may hold a frame back. If it needs longer, the best smoothing
            that needs no wait is used. `smooth=True` waits as long as it needs.
    """

    spot: bool | Literal["abreu"] = False
    smooth: bool | None = None
    min_duration_s: float | None = None
    wait_s: float = math.inf

    def __post_init__(self) -> None:
        if self.spot not in (False, True, "abreu"):
            raise HiarError(f"spot is {self.spot!r}. Choose False, True or 'abreu'.")
        if self.min_duration_s is not None and not 0 <= self.min_duration_s < math.inf:
            raise HiarError(f"The minimum duration is {self.min_duration_s}. Give 0 or more seconds.")

    def smoothing(self, spec: Spec, level: str) -> Smoothing:
        """The smoothing that these rules give a level of a model."""
        smooth = bool(self.smooth) if self.spot == "abreu" else self.smooth
        return smoothing_of(spec, level, smooth, self.wait_s)

    def smoothing_delay_s(self, spec: Spec) -> float:
        """The longest that smoothing holds back a frame of any level."""
        return max(self.smoothing(spec, level).wait_frames for level in spec.classes) * spec.hop_s


@dataclass
class _Run:
    """An open segment. By class: its frames so far, and the sum of their confidence."""

    start: int
    key: int
    frames: NDArray[np.int64]
    confidence: NDArray[np.float64]


class Segmenter:
    """Turns one level's scores, given in order, into segments.

    A lane holds one state at a time, and state 0 is Empty. Classes that exclude each other share a lane;
    classes that may overlap have one each.
    """

    def __init__(self, spec: Spec, level: str, rules: Rules) -> None:
        self._spec, self._level, self._rules = spec, level, rules
        self._decoding = decoding = Decoding.of(spec, level)
        self._classes = spec.classes[level]
        self._overlap = overlaps(spec, level)
        abreu = rules.spot == "abreu"
        self._thresholds = np.array(decoding.abreu_thresholds if abreu else decoding.thresholds)
        self._least_likelihoods = decoding.least_likelihoods(self._classes, abreu)
        self._background = np.array([name == spec.background for name in self._classes])
        shortest = _ABREU_MIN_DURATION_S if abreu else decoding.min_duration_s if rules.spot else 0.0
        if rules.min_duration_s is not None:
            shortest = rules.min_duration_s
        self._min_duration_s = np.broadcast_to(shortest, len(self._classes))
        self._smoothing = rules.smoothing(spec, level)
        self._smoother = self._smoothing.smoother()
        self._undecided = np.zeros((0, len(self._classes)), np.float32)
        self._next = 0  # the first undecided frame
        self._runs: dict[int, _Run] = {}

    def take(self, chunk: Chunk) -> list[Segment]:
        """Take the next chunk of a model's outputs, and give the segments that have ended."""
        likelihoods = chunk.scores.get(likelihood_key(self._level))
        return self.push(chunk.first, chunk.scores[self._level], chunk.present, likelihoods)

    def push(
        self,
        first: int,
        scores: NDArray[np.float32],
        present: NDArray[np.bool_],
        likelihoods: NDArray[np.float32] | None = None,
    ) -> list[Segment]:
        """Take `(frame, class)` scores from frame `first` on, and give the segments that have ended."""
        out = []
        for start, stop in runs(present):
            if not present[start] or first + start != self._next + len(self._undecided):
                out += self.flush()
                self._next = first + start
            if present[start]:
                own = None if likelihoods is None else likelihoods[start:stop]
                evidence = self._evidence(scores[start:stop], own)
                self._undecided = np.concatenate([self._undecided, scores[start:stop]])
                out += self._extend(self._smoother.push(evidence))
        return out

    def flush(self) -> list[Segment]:
        """End every open segment: the samples stop here."""
        out = self._extend(self._smoother.flush()) if len(self._undecided) else []
        self._smoother = self._smoothing.smoother()
        out += self.open()
        self._runs.clear()
        return out

    def open(self) -> list[Segment]:
        """The segments that have not ended, as they stand."""
        return [segment for run in self._runs.values() for segment in self._segment(run)]

    def _evidence(self, scores: NDArray[np.float32], likelihoods: NDArray[np.float32] | None) -> Evidence:
        """`(frame, lane, state)` in nats. In spotting, Empty wins where no class reaches its threshold."""
        evidence = evidence_of(self._spec, self._level, scores)
        if not self._rules.spot:
            return evidence
        if likelihoods is not None and self._least_likelihoods is not None:
            margin = likelihoods - self._least_likelihoods
        else:
            margin = logit(scores) - logit(self._thresholds)
        margin = np.where(self._background, -np.inf, margin + TIE_NATS).clip(-STRONGEST_NATS, STRONGEST_NATS)
        if self._overlap:
            evidence[:, :, 1] = margin
            return evidence
        frames, top = np.arange(len(scores)), scores.argmax(1)
        empty, classes = evidence[:, 0, 0], evidence[:, 0, 1:]
        # Where the model has a background class, that class is Empty.
        background = np.where(self._background, classes, -np.inf).max(1)
        empty[:] = np.where(self._background[top], 0, np.maximum(-margin[frames, top], background))
        classes[:, self._background] = -np.inf
        return evidence

    def _extend(self, states: States) -> list[Segment]:
        """Take the `(frame, lane)` states of the next undecided frames."""
        out: list[Segment] = []
        count = len(states)
        if not count:
            return out
        confidence = self._decoding.confidence(self._undecided[:count])
        for lane in sorted({*np.flatnonzero(states.any(0)).tolist(), *self._runs}):
            state = states[:, lane]
            # For Abreu et al. an event lasts until the next Empty frame, whatever classes it holds.
            keys = np.minimum(state, 1) if self._rules.spot == "abreu" else state
            for start, stop in runs(keys):
                if lane in self._runs and self._runs[lane].key != keys[start]:
                    out += self._segment(self._runs.pop(lane))
                if keys[start]:
                    size = len(self._classes)
                    if (run := self._runs.get(lane)) is None:
                        run = _Run(self._next + start, keys[start], np.zeros(size, np.int64), np.zeros(size))
                        self._runs[lane] = run
                    run.frames += np.bincount(state[start:stop] + (lane - 1), minlength=size)
                    run.confidence += confidence[start:stop].sum(0)
        self._undecided, self._next = self._undecided[count:], self._next + count
        return out

    def _segment(self, run: _Run) -> list[Segment]:
        k, frames, hop_s = run.frames.argmax(), int(run.frames.sum()), self._spec.hop_s
        if frames * hop_s < self._min_duration_s[k] - 1e-9:
            return []
        start_s, end_s = run.start * hop_s, (run.start + frames) * hop_s
        return [Segment(self._level, self._classes[k], start_s, end_s, float(run.confidence[k] / frames))]


def runs(values: NDArray[np.generic]) -> Iterator[tuple[int, int]]:
    """The start and stop of each run of equal values."""
    edges = [0, *((values[1:] != values[:-1]).nonzero()[0] + 1).tolist(), len(values)]
    return pairwise(edges if len(values) else [])


def segment(
    spec: Spec,
    level: str,
    scores: NDArray[np.float32],
    rules: Rules,
    first: int = 0,
    likelihoods: NDArray[np.float32] | None = None,
) -> list[Segment]:
    """The segments of one unbroken stretch of `(frame, class)` scores, by start."""
    segmenter = Segmenter(spec, level, rules)
    found = segmenter.push(first, scores, np.ones(len(scores), bool), likelihoods) + segmenter.flush()
    return sorted(found, key=lambda x: (x.start_s, x.label))


def finished(segment: Segment, duration_s: float) -> Segment | None:
    """A segment as a timeline has it: within the recording, and rounded. None if nothing is left."""
    start_s, end_s = round(segment.start_s, 6), round(min(segment.end_s, duration_s), 3)
    if end_s <= start_s:
        return None
    if segment.end_s <= duration_s:
        end_s = round(segment.end_s, 6)
    return Segment(segment.level, segment.label, start_s, end_s, round(segment.confidence, 4))
