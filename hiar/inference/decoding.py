"""What is decided for each frame, and the settings of it that are fitted on held-out data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiar.data.spec import Spec
from hiar.data.track import UNKNOWN, Track
from hiar.errors import HiarError
from hiar.inference.scores import likelihood_key
from hiar.inference.smoothing import Evidence, Smoothing
from hiar.inference.smoothing_choice import HeldOut, candidates, choose, short_event_s
from hiar.platt import fit_platt

STRONGEST_NATS = 7.0  # no frame speaks against a class by more than this
LEAST_ACTIVE_NATS = 0.5  # where classes overlap, the top class has this much evidence however low its score
_FIXED_BLOCK_S = 8.0  # the block of Viterbi smoothing, in a model for which no smoothing was chosen
_KEPT = 0.95  # of held-out frames that the model got right, a threshold keeps at most this share
_HIGHEST_THRESHOLD = 0.9  # a new wearer's scores are lower than a few held-out ones suggest
_FEWEST_FRAMES = 10
_ABREU_PERCENTILE = 70
_LONGEST_MINIMUM_S = 5.0
_INDEPENDENT_S = 5.0  # neighbouring frames err together, so this much time counts as one observation


@dataclass(frozen=True)
class Decoding:
    """One level's entry in `Spec.decoding`. Lists have a value for each class.

    Attributes:
        thresholds: In spotting, a class needs this probability.
        abreu_thresholds: The same, for the procedure of Abreu et al.
        min_duration_s: In spotting, shorter events are dropped.
        switch_cost: What a change of class costs, in nats, if smoothing is asked for and none was chosen.
        calibration: Slope and offset that turn a probability's logit into that of being right.
        smoothing: What was best on held-out data. Release 1's models and those that had no held-out data
            have None, and are smoothed only on request.
        instant_smoothing: The best of those that look no frame ahead.
        likelihood_thresholds: For a model with an HMM for each class, by class name: the log-likelihood that
            the class needs in spotting, and in the procedure of Abreu et al. They replace those above.
    """

    thresholds: Sequence[float]
    abreu_thresholds: Sequence[float]
    min_duration_s: Sequence[float]
    switch_cost: float = 4.0
    calibration: Sequence[float] = (1.0, 0.0)
    smoothing: Smoothing | None = None
    instant_smoothing: Smoothing | None = None
    likelihood_thresholds: Mapping[str, Sequence[float]] | None = None

    @classmethod
    def of(cls, spec: Spec, level: str) -> "Decoding":
        """What the model stores, or plain defaults for one that had no held-out data."""
        count = len(spec.classes[level])
        if level not in spec.decoding:
            return cls([0.5] * count, [0.5] * count, [1.0] * count)
        try:
            fields = dict(spec.decoding[level])
            for key in ("smoothing", "instant_smoothing"):
                if fields.get(key) is not None:
                    fields[key] = Smoothing(**fields[key])
            stored = cls(**fields)
            table = np.array([stored.thresholds, stored.abreu_thresholds, stored.min_duration_s], float)
            if table.shape != (3, count) or len(stored.calibration) != 2:
                raise ValueError
            stored.least_likelihoods(spec.classes[level], abreu=True)
        except (AttributeError, IndexError, TypeError, ValueError) as error:
            raise HiarError(
                f"The model's {level} thresholds do not fit its classes. Restore the file, or train again."
            ) from error
        return stored

    def least_likelihoods(self, classes: Sequence[str], abreu: bool) -> NDArray[np.float64] | None:
        """Each class's threshold on its log-likelihood, if the model has such thresholds.

        A class that was added later, or had too little held-out data, gets the median of the others'.
        """
        if not self.likelihood_thresholds:
            return None
        own = {name: float(pair[abreu]) for name, pair in self.likelihood_thresholds.items()}
        return np.array([own.get(name, np.median([*own.values()])) for name in classes])

    def confidence(self, scores: NDArray[np.floating]) -> NDArray[np.float64]:
        """The chance that a class is right, given the model's probability for it."""
        slope, offset = self.calibration
        return 1 / (1 + np.exp(-(slope * logit(scores) + offset)))


def logit(p: NDArray[np.floating]) -> NDArray[np.float64]:
    clipped = np.minimum(np.maximum(p, 1e-6, dtype=np.float64), 1 - 1e-6)
    return np.log(clipped / (1 - clipped))


def overlaps(spec: Spec, level: str) -> bool:
    return level == "atomic" and spec.atomic_overlap


def active(spec: Spec, level: str, scores: NDArray[np.floating]) -> NDArray[np.bool_]:
    """`(frame, class)` before smoothing: the top class and, where labels overlap, any over 0.5."""
    out = scores > 0.5 if overlaps(spec, level) else np.zeros(scores.shape, bool)
    out[np.arange(len(scores)), scores.argmax(1)] = True
    return out


def evidence_of(spec: Spec, level: str, scores: NDArray[np.floating]) -> Evidence:
    """`(frame, class)` probabilities as `(frame, lane, state)` evidence, in nats.

    Classes that exclude each other share one lane, and classes that may overlap have one each. State 0 of a
    lane is Empty, and state `s` of lane `n` is class `n + s - 1`.
    """
    if overlaps(spec, level):
        odds = logit(scores).clip(-STRONGEST_NATS, STRONGEST_NATS)
        odds = np.where(active(spec, level, scores), np.maximum(odds, LEAST_ACTIVE_NATS), odds)
        return np.stack([np.zeros_like(odds), odds], 2)
    log = np.log(np.maximum(scores, 1e-30, dtype=np.float64))
    evidence = np.full((len(scores), 1, 1 + scores.shape[1]), -np.inf)
    evidence[:, 0, 1:] = np.maximum(log - log.max(1, keepdims=True), -STRONGEST_NATS)
    return evidence


def is_live(spec: Spec) -> bool:
    """Whether the model was made to answer without delay, so that its smoothing must not look ahead."""
    return spec.ahead_s is not None


def smoothing_of(spec: Spec, level: str, smooth: bool | None = None, wait_s: float = math.inf) -> Smoothing:
    """The smoothing that a level gets. `Rules` describes `smooth` and `wait_s`."""
    decoding = Decoding.of(spec, level)
    if smooth is not None and not smooth:
        return Smoothing()
    if decoding.smoothing is None:
        block = 0 if is_live(spec) else math.ceil(_FIXED_BLOCK_S / spec.hop_s)
        return Smoothing(switch_cost=decoding.switch_cost, block_frames=block) if smooth else Smoothing()
    too_slow = not smooth and decoding.smoothing.wait_frames * spec.hop_s > max(wait_s, 0) + 1e-9
    if too_slow or is_live(spec):
        return decoding.instant_smoothing or Smoothing()
    return decoding.smoothing


def decide(
    spec: Spec, level: str, scores: NDArray[np.floating], smooth: bool | None = None
) -> NDArray[np.bool_]:
    """Which classes the timeline has in each frame, `(frame, class)`, for one unbroken stretch of scores."""
    states = smoothing_of(spec, level, smooth).apply(evidence_of(spec, level, scores))
    frames, lanes = np.nonzero(states)
    out = np.zeros(scores.shape, bool)
    out[frames, lanes + states[frames, lanes] - 1] = True
    return out


def frame_targets(spec: Spec, level: str, track: Track) -> NDArray[np.float32]:
    """`(frame, class)` of 0 and 1, with NaN where unknown. A class that the model lacks is all 0."""
    classes = spec.classes[level]
    if level == "atomic":
        return track.atomic(classes)
    target = track.composite(classes)[:, None]
    return np.where(target == UNKNOWN, np.nan, target == np.arange(len(classes))).astype(np.float32)


def fit_decoding(
    spec: Spec,
    scores: Sequence[Mapping[str, NDArray[np.float32]]],
    tracks: Sequence[Track],
    training: Sequence[Track] = (),
) -> dict[str, Any]:
    """`Spec.decoding`, from the scores of tracks that the model was not trained on.

    The labels of the `training` tracks help to tell how short an event can be.
    """
    out: dict[str, Any] = {}
    for level, classes in spec.classes.items() if tracks else ():
        target = np.concatenate([frame_targets(spec, level, track) for track in tracks])
        p = np.concatenate([each[level] for each in scores]).astype(np.float64)
        known = ~np.isnan(target)
        if not known.any():
            continue
        right, chosen = target == 1, active(spec, level, p) & known
        judged = known if overlaps(spec, level) else chosen
        labels = [x for track in tracks for x in track.labels if x.level == level and not x.weak]
        durations = [[x.end_s - x.start_s for x in labels if x.name == name] for name in classes]
        held_out = HeldOut(evidence_of(spec, level, p), target, np.array([x.frames for x in tracks]))
        event_s = short_event_s(spec, level, training or tracks)
        smoothing, instant = choose(
            held_out,
            candidates(spec.hop_s, event_s, look_ahead=not is_live(spec)),
            candidates(spec.hop_s, event_s, look_ahead=False),
        )
        decoding = Decoding(
            thresholds=[
                _threshold(p[rows, k], right[rows, k], int(right[:, k].sum()), overlaps(spec, level))
                for k, rows in enumerate(judged.T)
            ],
            abreu_thresholds=[
                float(np.percentile(p[rows, k], _ABREU_PERCENTILE)) if rows.any() else 0.5
                for k, rows in enumerate(chosen.T)
            ],
            min_duration_s=[
                min(float(np.quantile(each, 0.1)) / 2, _LONGEST_MINIMUM_S) if each else 1.0
                for each in durations
            ],
            calibration=_calibration(p[chosen], right[chosen], spec.hop_s),
            smoothing=smoothing,
            instant_smoothing=instant,
            likelihood_thresholds=_likelihood_thresholds(classes, level, scores, right & chosen),
        )
        out[level] = asdict(decoding)
    return out


def _threshold(p: NDArray[np.float64], right: NDArray[np.bool_], positives: int, overlap: bool) -> float:
    """The threshold with the best F1 for one class.

    Held-out data rarely holds the unknown activities that spotting must reject, and F1 then favours no
    threshold at all. So the threshold is also no lower than the weakest few right answers.
    """
    if right.sum() < _FEWEST_FRAMES:
        return 0.5
    order = np.argsort(-p, kind="stable")
    ranked, hits = p[order], np.cumsum(right[order])
    cuts = np.flatnonzero(np.r_[np.diff(ranked) < 0, True])
    best = cuts[np.argmax(hits[cuts] / (cuts + 1 + positives))]
    threshold = (ranked[best] + ranked[best + 1]) / 2 if best + 1 < len(p) else 0.0
    floor = min(np.quantile(p[right], 1 - _KEPT), 0.5 if overlap else 1.0)
    return float(np.clip(max(threshold, floor), 0.01, _HIGHEST_THRESHOLD))


def _likelihood_thresholds(
    classes: Sequence[str],
    level: str,
    scores: Sequence[Mapping[str, NDArray[np.float32]]],
    hits: NDArray[np.bool_],
) -> dict[str, list[float]] | None:
    """Two percentiles of each HMM's log-likelihood, over the frames that it rightly wins."""
    key = likelihood_key(level)
    if not any(key in each for each in scores):
        return None
    likelihoods = np.concatenate([each[key] for each in scores if len(each[level])])
    return {
        name: np.percentile(likelihoods[rows, k], [100 * (1 - _KEPT), _ABREU_PERCENTILE]).tolist()
        for k, (name, rows) in enumerate(zip(classes, hits.T, strict=True))
        if rows.sum() >= _FEWEST_FRAMES
    }


def _calibration(p: NDArray[np.float64], right: NDArray[np.bool_], hop_s: float) -> list[float]:
    """The slope and offset of Platt scaling, held to no change by as much as one independent observation."""
    (slope,), offset = fit_platt(logit(p)[:, None], right, prior=max(_INDEPENDENT_S / hop_s, 1.0))
    return [float(slope), offset]
