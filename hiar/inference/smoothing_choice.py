"""Choosing a level's smoothing on held-out data.

Held-out data can be a few minutes of one person, so the choice is cautious in two ways. Strengths that could
erase the shortest labelled events are never tried, and a candidate must be clearly better than the first
choice. That is no smoothing or, where all events are long, the strongest.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from hiar.data.durations import activity_lengths_of
from hiar.data.spec import Spec
from hiar.data.track import Track
from hiar.inference.measures import f1
from hiar.inference.smoothing import Evidence, Smoothing, States, apply_each

LONGEST_WAIT_S = 128.0  # no candidate looks further ahead
_SHORT_QUANTILE = 0.1  # a class's short events are this far down its durations
_SHORT_PER_MEAN = 0.5  # where only their mean length is known, they last this share of it
_SHARE_OF_EVENT = 0.5  # smoothing reaches over at most this share of a short event
_BLOCK_PER_REACH = 4  # a block of Viterbi smoothing is this many times as long as the events that it erases
_HIGHEST_COST = 256.0  # nats
_TRUSTED_COST = 8.0  # events that bear this cost are so long that the strongest smoothing is the first choice
_PARTS = 16  # the held-out frames are cut into this many, to see how much a gain varies
_LEAST_GAIN = 0.002  # of macro-F1
_STANDARD_ERRORS = 1.5  # a gain is clear when it is this many standard errors above 0


def short_event_s(spec: Spec, level: str, tracks: Sequence[Track]) -> float:
    """How long the short events of the briefest class last. Labels of a class that touch are one event."""
    if of_pieces_s := [mean_s for (at, _), mean_s in activity_lengths_of(tracks).items() if at == level]:
        return _SHORT_PER_MEAN * min(of_pieces_s)
    durations_s: dict[str, list[float]] = defaultdict(list)
    for track in tracks:
        events: dict[str, list[list[float]]] = defaultdict(list)
        for label in sorted(track.labels, key=lambda x: x.start_s):
            if label.level != level or label.weak or label.name not in spec.classes[level]:
                continue
            spans = events[label.name]
            if spans and label.start_s - spans[-1][1] < spec.hop_s / 2:
                spans[-1][1] = max(spans[-1][1], label.end_s)
            else:
                spans.append([label.start_s, label.end_s])
        for name, spans in events.items():
            durations_s[name] += [end_s - start_s for start_s, end_s in spans]
    # The background includes slivers between labels that were meant to touch, so its median is used.
    shortest = [
        np.quantile(each, 0.5 if name == spec.background else _SHORT_QUANTILE)
        for name, each in durations_s.items()
    ]
    return float(min(shortest, default=0.0))


def candidates(hop_s: float, event_s: float, look_ahead: bool) -> list[Smoothing]:
    """No smoothing, then ever stronger ones that spare an event of `event_s` seconds.

    A window that reaches `n` frames to each side outvotes an event of about `n` frames. So does a switch
    cost of `n` nats, where a frame favours its class by two nats.
    """
    longest_wait = int(LONGEST_WAIT_S / hop_s)
    found, reach = [Smoothing()], 1
    while reach <= min(_SHARE_OF_EVENT * event_s / hop_s, longest_wait):
        found.append(Smoothing(behind_frames=reach, ahead_frames=reach if look_ahead else 0))
        if reach <= _HIGHEST_COST:
            block = min(_BLOCK_PER_REACH * reach, longest_wait // 2) if look_ahead else 0
            found.append(Smoothing(switch_cost=float(reach), block_frames=block))
        reach *= 2
    return found


@dataclass(frozen=True)
class HeldOut:
    """One level of the held-out tracks, end to end.

    Attributes:
        evidence: State 0 of a lane is Empty. State `s` of lane `n` is class `n + s - 1`.
        target: `(frame, class)` of 0 and 1, with NaN where unknown.
        lengths: The number of frames in each track.
    """

    evidence: Evidence
    target: NDArray[np.float32]
    lengths: NDArray[np.int64]

    @property
    def events(self) -> int:
        """How many unbroken runs of a class there are."""
        true = self.target == 1
        before = np.roll(true, 1, 0)
        before[(np.cumsum(self.lengths) - self.lengths)[self.lengths > 0]] = False
        return int((true & ~before).sum())


def choose(held_out: HeldOut, *option_lists: Sequence[Smoothing]) -> list[Smoothing]:
    """The choice from each list. A list begins with its weakest option, and goes on to stronger ones."""
    options = {x for each in option_lists for x in each}
    if len(options) == 1 or (held_out.target == 1).any(1).sum() < _PARTS:
        return [each[0] for each in option_lists]
    scorer = _Scorer(held_out.target)
    scores = {
        x: scorer.macro_f1(states) for x, states in apply_each(options, held_out.evidence, held_out.lengths)
    }

    def better(chosen: Smoothing, other: Smoothing) -> Smoothing:
        gains = scores[other] - scores[chosen]
        standard_error = gains[1:].std() * np.sqrt(_PARTS - 1)  # the jackknife's estimate
        return other if gains[0] > max(_LEAST_GAIN, _STANDARD_ERRORS * standard_error) else chosen

    def choice(options: Sequence[Smoothing]) -> Smoothing:
        strongest = max(options, key=lambda x: x.switch_cost)
        is_trusted = strongest.switch_cost >= _TRUSTED_COST and strongest.wait_frames > 0
        if is_trusted and held_out.events < _PARTS:  # so few long events are right or wrong by luck
            return strongest
        starts_strong = is_trusted and scores[strongest][0] >= scores[options[0]][0]
        return reduce(better, options, strongest if starts_strong else options[0])

    return [choice(each) for each in option_lists]


class _Scorer:
    """Scores states against one target, in `_PARTS` parts that have equally many labelled frames."""

    def __init__(self, target: NDArray[np.float32]) -> None:
        self._known, self._true = ~np.isnan(target), target == 1
        labelled = self._true.any(1)
        self._part = (np.cumsum(labelled) - 1).clip(0) * _PARTS // labelled.sum()
        self._true_counts = self._count(*np.nonzero(self._true))

    def macro_f1(self, states: States) -> NDArray[np.float64]:
        """The mean F1 of the labelled classes: over all frames, and then with each part left out in turn."""
        frames, lanes = np.nonzero(states)
        classes = lanes + states[frames, lanes] - 1
        known, hit = self._known[frames, classes], self._true[frames, classes]
        hits, found = self._count(frames[hit], classes[hit]), self._count(frames[known], classes[known])
        return np.asarray(f1(hits, self._true_counts, found).mean(1, where=self._true_counts > 0))

    def _count(self, frames: NDArray[np.int64], classes: NDArray[np.int64]) -> NDArray[np.int64]:
        """`(1 + part, class)`: how often each class occurs in all frames, and in all but each part."""
        width = self._true.shape[1]
        cells = np.bincount(self._part[frames] * width + classes, minlength=_PARTS * width)
        by_part = cells.reshape(_PARTS, width)
        return np.vstack([by_part.sum(0), by_part.sum(0) - by_part])
