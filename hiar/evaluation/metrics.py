"""Scores by frame and by segment.

Everything is counted in a `Tally`. Tallies add up, so one function scores a fold, a subject or a study.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import NamedTuple, SupportsFloat

import numpy as np
from numpy.typing import NDArray
from rapidfuzz.distance import Levenshtein

from hiar.data.spec import Spec
from hiar.data.track import Track
from hiar.inference.decoding import Decoding, decide, overlaps
from hiar.inference.measures import f1

OVERLAPS = (10, 25, 50)  # per cent of intersection over union
_CALIBRATION_BINS = 10
VISIBLE_SHARE = 0.005  # a smaller share of a class would be written as 0 %
_ROUNDING_FRAMES = 1e-6  # a centre that falls on the edge between two frames belongs to the later


@dataclass(frozen=True)
class ScoredFrames:
    """One level of a track, as labelled and as predicted.

    Attributes:
        classes: The model's classes, then those of the track that the model lacks.
        true, found: `(frame, class)`. A frame with no true class is unknown, and is not scored.
        best: `(frame, 2)`, the timeline's class and the runner-up.
        confidence: `(frame,)`, the confidence in the timeline's class.
        overall: The class with the highest mean score over the labelled frames.
    """

    classes: tuple[str, ...]
    true: NDArray[np.bool_]
    found: NDArray[np.bool_]
    best: NDArray[np.int64]
    confidence: NDArray[np.float64]
    overall: int


def truth(track: Track, level: str, classes: Sequence[str]) -> tuple[tuple[str, ...], NDArray[np.bool_]]:
    """A track's labels as names and a `(frame, class)` mask. The names are `classes`, then any others."""
    names = (*classes, *sorted({x.name for x in track.labels if x.level == level} - set(classes)))
    if level == "atomic":
        return names, track.atomic(names) == 1
    return names, track.composite(names)[:, None] == np.arange(len(names))


def frames_at_centres(track: Track, hop_s: float) -> NDArray[np.int64]:
    """For each frame of a track, the frame of `hop_s` that holds its centre, counted from time 0."""
    centres_s = (track.first + np.arange(track.frames) + 0.5) * track.hop_s
    return np.floor(centres_s / hop_s + _ROUNDING_FRAMES).astype(np.int64)


def frames_of(
    spec: Spec, level: str, scores: NDArray[np.floating], track: Track, first: int | None = None
) -> ScoredFrames:
    """Set a model's default timeline beside a track's labels, at the centre of each frame of the track.

    Args:
        spec: The model's spec. Its hop may differ from the track's.
        level: The level that `scores` are for.
        scores: The model's `(frame, class)` probabilities.
        track: The frames to score, and their labels.
        first: The first frame of `scores`, on the model's grid. By default it is the track's.
    """
    rows = frames_at_centres(track, spec.hop_s) - (track.first if first is None else first)
    decided, scores = decide(spec, level, scores)[rows], scores[rows]
    classes, true = truth(track, level, spec.classes[level])
    found = np.zeros_like(true)
    found[:, : scores.shape[1]] = decided
    best = np.lexsort((-scores, ~decided))[:, :2]
    if overlaps(spec, level):
        # A further class that is found where a weak label allows it counts as neither right nor wrong.
        found &= true | ~track.weak(level, classes) | (best[:, :1] == np.arange(len(classes)))
    confidence = Decoding.of(spec, level).confidence(np.take_along_axis(scores, best[:, :1], 1)[:, 0])
    return ScoredFrames(classes, true, found, best, confidence, int(scores[true.any(1)].sum(0).argmax()))


class Confusion(NamedTuple):
    """A cell of a confusion matrix. `share` is of the true class's frames."""

    true: str
    found: str
    frames: float
    share: float


@dataclass
class Tally:
    """Counts, under keys such as `("frames",)`, `("hit", class)` and `("confusion", true, found)`."""

    counts: dict[tuple[str, ...], float] = field(default_factory=dict)

    @classmethod
    def of(cls, items: Iterable[tuple[Sequence[str], float]]) -> "Tally":
        return cls({tuple(key): float(amount) for key, amount in items})

    @classmethod
    def total(cls, tallies: Iterable["Tally"], weight: float = 1.0) -> "Tally":
        out = cls()
        for tally in tallies:
            for key, amount in tally.counts.items():
                out._count(weight * amount, *key)
        return out

    def add(self, frames: ScoredFrames) -> None:
        """Count a track. Unknown frames are cut out first, so they neither split nor make a segment."""
        known = frames.true.any(1)
        if not known.any():
            return
        true, found, best = frames.true[known], frames.found[known], frames.best[known]
        right = np.take_along_axis(true, best, axis=1)
        self._count(len(true), "frames")
        self._count(right[:, 0].sum(), "correct")
        self._count(right.any(1).sum(), "top2")
        for key, on in (("true", true), ("found", found), ("hit", true & found)):
            for k in np.flatnonzero(on.any(0)):
                self._count(on[:, k].sum(), key, frames.classes[k])
        for k in np.flatnonzero(true.any(0)):
            rows = true[:, k]
            for other, count in Counter(np.where(found[rows, k], k, best[rows, 0]).tolist()).items():
                self._count(count, "confusion", frames.classes[k], frames.classes[other])
        confidence = frames.confidence[known]
        bins = np.minimum(confidence * _CALIBRATION_BINS, _CALIBRATION_BINS - 1).astype(int)
        for index, excess in enumerate(np.bincount(bins, confidence - right[:, 0])):
            self._count(excess, "overconfidence", str(index))
        self._add_segments(_segments(true), _segments(found))
        if true.any(0).sum() == 1:
            self._count(1, "clips")
            self._count(true[0, frames.overall], "clips right")

    def _add_segments(self, true: NDArray[np.int64], found: NDArray[np.int64]) -> None:
        self._count(1, "tracks")
        self._count(Levenshtein.normalized_similarity(true[:, 2].tolist(), found[:, 2].tolist()), "edit")
        self._count(len(true), "true segments")
        self._count(len(found), "found segments")
        matched = _best_overlaps(true, found)
        for overlap in OVERLAPS:
            self._count((matched >= overlap / 100).sum(), "matched", str(overlap))

    def _count(self, amount: SupportsFloat, *key: str) -> None:
        self.counts[key] = self.counts.get(key, 0.0) + float(amount)

    def under(self, name: str) -> dict[str, float]:
        """The counts whose key begins with `name`, by the key's second part, which is mostly a class."""
        return {key[1]: value for key, value in self.counts.items() if key[0] == name}

    def class_f1(self) -> dict[str, float]:
        """F1 of each class that is true or predicted somewhere. The others have none."""
        true, found, hit = self.under("true"), self.under("found"), self.under("hit")
        return {k: float(f1(hit.get(k, 0), true.get(k, 0), found.get(k, 0))) for k in sorted({*true, *found})}

    def confusions(self) -> list[Confusion]:
        """The cells of the confusion matrix that are not empty."""
        true = self.under("true")
        cells = ((key[1], key[2], frames) for key, frames in self.counts.items() if key[0] == "confusion")
        return [Confusion(name, found, frames, frames / true[name]) for name, found, frames in cells]

    def mistakes(self) -> list[Confusion]:
        return [cell for cell in self.confusions() if cell.true != cell.found]

    def most_confused(self, count: int) -> list[Confusion]:
        """The mistakes that take the largest share of their true class, and so cost macro-F1 the most."""
        visible = [cell for cell in self.mistakes() if cell.share > VISIBLE_SHARE]
        return sorted(visible, key=lambda cell: (-cell.share, cell.true, cell.found))[:count]

    def metrics(self) -> dict[str, float]:
        """The metrics that docs/compare.md defines. There are none if no frame was scored."""
        n = defaultdict(float, self.counts)
        if not (frames := n["frames",]):
            return {}
        hit, segments = self.under("hit"), (n["true segments",], n["found segments",])
        class_f1 = self.class_f1()
        out = {
            "accuracy": n["correct",] / frames,
            # Counting a class that is only predicted would halve the score of a subject with one activity.
            "macro_f1": fmean(class_f1[name] for name in self.under("true")),
            "balanced_accuracy": fmean(hit.get(k, 0) / count for k, count in self.under("true").items()),
            "top2": n["top2",] / frames,
            "calibration_error": sum(map(abs, self.under("overconfidence").values())) / frames,
            **{f"segmental_f1_{o}": float(f1(n["matched", str(o)], *segments)) for o in OVERLAPS},
            "edit_score": n["edit",] / n["tracks",],
        }
        if n["clips",] == n["tracks",]:
            out["clip_accuracy"] = n["clips right",] / n["clips",]
        return out


def _segments(on: NDArray[np.bool_]) -> NDArray[np.int64]:
    """`(frame, class)` to `(segment, 3)`: start, stop and class of each run, in order of time."""
    classes, edges = np.nonzero(np.diff(on.T, axis=1, prepend=False, append=False))
    table = np.c_[edges[::2], edges[1::2], classes[::2]]
    return table[np.argsort(table[:, 0], kind="stable")]


def _best_overlaps(true: NDArray[np.int64], found: NDArray[np.int64]) -> NDArray[np.float64]:
    """For each true segment, the best intersection over union of the found ones that chose it.

    A found segment chooses the true one of its class that it overlaps best (Lea et al. 2017).
    """
    best = np.zeros(len(true))
    for k in np.unique(true[:, 2]):
        own = np.flatnonzero(true[:, 2] == k)
        starts, stops = true[own, 0], true[own, 1]
        for start, stop, _ in found[found[:, 2] == k]:
            near = slice(np.searchsorted(stops, start, "right"), np.searchsorted(starts, stop))
            shared = np.minimum(stops[near], stop) - np.maximum(starts[near], start)
            if len(shared):
                ratios = shared / (np.maximum(stops[near], stop) - np.minimum(starts[near], start))
                chosen = own[near][ratios.argmax()]
                best[chosen] = max(best[chosen], ratios.max())
    return best
