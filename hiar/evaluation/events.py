"""Event metrics: how well a timeline finds whole activities, and the time between them."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hiar.data.spec import Spec
from hiar.data.track import Track
from hiar.evaluation.metrics import frames_at_centres, truth
from hiar.inference.decoding import frame_targets
from hiar.inference.measures import f1, macro_f1
from hiar.inference.scores import likelihood_key
from hiar.inference.segments import Rules, Segment, runs, segment

MATCH_IOU = 0.5
_SPOTTING = Rules(spot=True, smooth=True)


@dataclass(frozen=True)
class _Activity:
    """`(frame, class)` true and found activity, and `(frame,)` whether the truth is known."""

    true: NDArray[np.bool_]
    found: NDArray[np.bool_]
    known: NDArray[np.bool_]


def event_metrics(
    spec: Spec,
    level: str,
    scores: Sequence[Mapping[str, NDArray[np.float32]]],
    tracks: Sequence[Track],
    rules: Rules = _SPOTTING,
    unlabelled_is_empty: bool = False,
    firsts: Sequence[int] | None = None,
    unseen_is_empty: bool = True,
) -> dict[str, float]:
    """Spot events in each track's scores, and measure them against its labels, pooled over the tracks.

    Time is truly Empty where its label is the background. Unlabelled time is left out, unless
    `unlabelled_is_empty`. A class that the model lacks is Empty if `unseen_is_empty`, which tests whether the
    model rejects unknown activities; otherwise its events count as missed. A metric that has nothing to
    measure is left out.

    The model's hop may differ from the tracks'. `firsts` then has the first frame of each track's scores on
    the model's own grid, and its events are read at the centres of the track's frames.

    Returns:
        event_f1, event_precision, event_recall: An event is found by one of its class whose intersection
            over union with it is at least 0.5.
        anomaly_f1, empty_f1: F1 over frames of "any activity", and of Empty.
        substitutions: The share of true events whose most found class is another.
        activity_true_detector: The mean share of a true event that has its class.
        event_top2: The share of true events whose class is one of the two most found in them.
        overall_f1: F1 over frames, averaged over Empty and the classes that are true or found.
    """
    classes = tuple(spec.classes[level])
    if not unseen_is_empty:
        classes += tuple(sorted({x.name for t in tracks for x in t.labels if x.level == level} - {*classes}))
    each = []
    for own, track, first in zip(scores, tracks, firsts or [track.first for track in tracks], strict=True):
        segments = segment(spec, level, own[level], rules, first, own.get(likelihood_key(level)))
        each.append(_activity(spec, level, classes, segments, track, unlabelled_is_empty))
    if not any(frames.known.any() for frames in each):
        return {}
    count: Counter[str] = Counter()
    shares = []
    for frames in each:
        shares += _count_events(frames, count)
    true = np.concatenate([x.true[x.known] for x in each])
    found = np.concatenate([x.found[x.known] for x in each])
    true, found = (np.c_[x, ~x.any(1)] for x in (true, found))
    hits, true_count, found_count = (true & found).sum(0), true.sum(0), found.sum(0)
    truly_active, found_active = ~true[:, -1], ~found[:, -1]
    metrics = {
        "event_f1": f1(count["hits"], count["true"], count["found"]),
        "event_precision": _ratio(count["hits"], count["found"]),
        "event_recall": _ratio(count["hits"], count["true"]),
        "anomaly_f1": f1((truly_active & found_active).sum(), truly_active.sum(), found_active.sum()),
        "empty_f1": f1(hits[-1], true_count[-1], found_count[-1]) if true_count[-1] else math.nan,
        "substitutions": _ratio(count["substituted"], count["true"]),
        "activity_true_detector": _ratio(sum(shares), len(shares)),
        "event_top2": _ratio(count["top2"], count["true"]),
        "overall_f1": macro_f1(hits, true_count, found_count),
    }
    values = {name: float(np.asarray(value)) for name, value in metrics.items()}
    return {name: value for name, value in values.items() if not math.isnan(value)}


def _ratio(part: float, whole: float) -> float:
    return part / whole if whole else math.nan


def _activity(
    spec: Spec, level: str, classes: tuple[str, ...], segments: list[Segment], track: Track, all_known: bool
) -> _Activity:
    """`classes` are those whose events count: the model's, and perhaps others after them."""
    true = truth(track, level, classes)[1][:, : len(classes)]
    found = np.zeros_like(true)
    model_frames = frames_at_centres(track, spec.hop_s)
    for x in segments:
        start, stop = np.searchsorted(model_frames, x.frames(spec.hop_s))
        found[start:stop, classes.index(x.label)] = True
    if spec.background in classes:
        background = classes.index(spec.background)
        true[:, background] = found[:, background] = False
    known = ~np.isnan(frame_targets(spec, level, track)).any(1)
    if all_known or spec.background in spec.classes[level]:
        known = ~track.weak(level, classes).any(1)
    return _Activity(true, found, np.asarray(known))


def _count_events(frames: _Activity, count: Counter[str]) -> list[float]:
    """Add a track's events to `count`, and give the share of each true event that has its class."""
    shares = []
    counted, others = frames.found[frames.known], ~frames.true[frames.known]
    for k in range(frames.true.shape[1]):
        true, found = (_events(x[:, k], frames.known) for x in (frames.true, frames.found))
        count.update(true=len(true), found=len(found))
        (starts, stops), free = found.T.copy(), np.ones(len(found), bool)
        for start, stop in true:
            near = slice(np.searchsorted(stops, start, "right"), np.searchsorted(starts, stop))
            shared = np.minimum(stops[near], stop) - np.maximum(starts[near], start)
            union = np.maximum(stops[near], stop) - np.minimum(starts[near], start)
            for i in np.flatnonzero(free[near] & (shared >= MATCH_IOU * union))[:1]:
                free[near][i] = False
                count["hits"] += 1
            own = int(counted[start:stop, k].sum())
            # Atomic classes may overlap. Finding another class that is also true is no substitution.
            ahead = int(((counted[start:stop] & others[start:stop]).sum(0) > own).sum())
            count.update(substituted=int(ahead > 0), top2=int(own > 0 and ahead < 2))
            shares.append(own / (stop - start))
    return shares


def _events(on: NDArray[np.bool_], known: NDArray[np.bool_]) -> NDArray[np.int64]:
    """`(event, 2)` starts and stops, counted in known frames. An event in unknown time alone is left out."""
    position = np.r_[0, np.cumsum(known)]
    spans = [(position[start], position[stop]) for start, stop in runs(on) if on[start]]
    return np.array([(a, b) for a, b in spans if b > a], np.int64).reshape(-1, 2)
