"""`hiar audit`: the labels that are probably wrong, and the recordings whose labels are shifted in time."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax

from hiar.data.corpus import Corpus
from hiar.data.durations import activity_lengths_of, labels_for_hop
from hiar.data.hop import default_hop_s
from hiar.data.track import Track
from hiar.errors import HiarError, warn
from hiar.io.signal import Label
from hiar.labelling.cross_validation import FEWEST_RECORDINGS, held_out_logits, labelled_recordings
from hiar.labelling.frame_features import FrameFeatures
from hiar.labelling.shifts import Evidence, find_shift_s
from hiar.labelling.study import MOST_RATE_HZ, classes_by_level, encode_study
from hiar.platt import fit_platt

if TYPE_CHECKING:
    import pandas as pd

_PAUSE = "\0pause"  # the class of the time between labels. No class of the user's can have this name
_SHORTEST_PAUSE_S = 0.5
_CALIBRATION_PRIOR = 10  # leaving the logits as they are counts for this many labels
_SHARED = 0.5  # a class that is labelled in this share of a label's frames too is no rival of it


class Verdict(NamedTuple):
    """A row of the audit. `doubt` is NaN for a label that could not be judged."""

    recording: str
    level: str
    label: str
    start_s: float
    end_s: float
    likelier: str
    doubt: float


def audit(
    source: Any, *, sensors: Sequence[str] | None = None, seed: int = 0, progress: bool = True
) -> "pd.DataFrame":
    """Every timed label, the most doubtful first: `recording, level, label, start_s, end_s, likelier, doubt`.

    `doubt` is the probability of another class, from a classifier that did not train on the label. It is NaN
    where no such classifier knows the class. `likelier` is empty unless it beats the label's own class.

    The table's `attrs["label_offsets_s"]` has each recording whose labels are shifted in time, with
    the value of that setting in `dataset.yaml` which corrects them. Such labels are judged as corrected.

    Args:
        source: The study: whatever `hiar.read` gives or takes, or a list of those. No file of it is changed.
        sensors: The sensors to use. By default those that every recording has.
        seed: The same seed gives the same table.
        progress: Shows progress bars.
    """
    import pandas as pd

    corpus = Corpus(source, progress)
    classes = _auditable_classes(corpus)
    _, features = encode_study(corpus, audit_hop_s(corpus), sensors, seed)
    if len(labelled_recordings(features.tracks)) < FEWEST_RECORDINGS:
        warn(f"{corpus.root}: has under {FEWEST_RECORDINGS} labelled recordings, so no shift can be found.")
    shifts_s = find_shifts_s(features, classes)
    table = pd.DataFrame(judge_labels(features, classes, shifts_s), columns=list(Verdict._fields))
    table.attrs["label_offsets_s"] = {
        name: round(corpus.label_offsets_s.get(name, 0.0) + shift_s, 3) for name, shift_s in shifts_s.items()
    }
    return table


def audit_hop_s(corpus: Corpus) -> float:
    """The hop that the network would have, so that frames are short beside the labels."""
    rate_hz = max((s.rate_hz for own in corpus.sensors.values() for s in own), default=MOST_RATE_HZ)
    labels = labels_for_hop([(summary.labels, summary.duration_s) for summary in corpus.summaries])
    return default_hop_s(labels, min(rate_hz, MOST_RATE_HZ))


def _auditable_classes(corpus: Corpus) -> dict[str, list[str]]:
    if not (classes := classes_by_level(corpus)):
        raise HiarError(
            f"{corpus.root}: has no timed labels to audit. `hiar suggest` says what to label first."
        )
    auditable = {level: names for level, names in classes.items() if len(names) > 1}
    for level in classes.keys() - auditable.keys():
        problem = (
            f"{corpus.root}: its {level} labels have one class, {classes[level][0]!r}, and an audit needs two"
        )
        if not auditable:
            raise HiarError(f"{problem}. Label another class.")
        warn(f"{problem}. They are left out.")
    return auditable


def find_shifts_s(features: FrameFeatures, classes: Mapping[str, Sequence[str]]) -> dict[str, float]:
    """Each recording whose labels are shifted, with the seconds to add to them."""
    if len(labelled_recordings(features.tracks)) < FEWEST_RECORDINGS:
        return {}
    in_pieces = {level for level, _ in activity_lengths_of(features.tracks)}
    evidence = defaultdict(list)
    for level, names in classes.items():
        # Where only the events are labelled, the pauses between them are what shows a shift.
        tracks = features.tracks if level in in_pieces else [_with_pauses(x, level) for x in features.tracks]
        index = {name: i for i, name in enumerate([*names, _PAUSE])}
        logits = held_out_logits(replace(features, tracks=tracks), level, list(index), brief=True)
        judged = np.isfinite(logits).any(1)
        p = np.zeros_like(logits)
        p[judged] = softmax(logits[judged], 1)
        for number, track in enumerate(tracks):
            if labels := _timed(track, level):
                edges_s = (track.first + np.arange(track.frames + 1)) * track.hop_s
                spans_s = np.array([(x.start_s, x.end_s) for x in labels])
                own = Evidence(
                    edges_s, p[features.rows(number)], spans_s, np.array([index[x.name] for x in labels])
                )
                evidence[track.recording].append(own)
    return {name: shift_s for name, own in evidence.items() if (shift_s := find_shift_s(own))}


def _timed(track: Track, level: str) -> list[Label]:
    return [x for x in track.labels if x.level == level and not x.weak]


def _with_pauses(track: Track, level: str) -> Track:
    labels = sorted((x for x in track.labels if x.level == level), key=lambda x: x.start_s)
    ends_s = np.maximum.accumulate([x.end_s for x in labels]).tolist()
    gaps = ((end_s, second.start_s) for end_s, (_, second) in zip(ends_s, pairwise(labels), strict=False))
    pauses = [
        Label(level, _PAUSE, start_s, end_s)
        for start_s, end_s in gaps
        if end_s - start_s >= _SHORTEST_PAUSE_S
    ]
    return replace(track, labels=(*labels, *pauses))


def judge_labels(
    features: FrameFeatures, classes: Mapping[str, Sequence[str]], shifts_s: Mapping[str, float]
) -> list[Verdict]:
    """The most doubtful first. Labels are moved by `shifts_s` to be judged, and listed where they were."""
    moved = replace(features, tracks=[_moved(x, shifts_s.get(x.recording, 0.0)) for x in features.tracks])
    ranked = [
        x for level, names in classes.items() for x in _judge_level(features.tracks, moved, level, names)
    ]
    return [verdict for _, verdict in sorted(ranked, key=lambda pair: -pair[0])]


def _moved(track: Track, shift_s: float) -> Track:
    labels = (replace(x, start_s=x.start_s + shift_s, end_s=x.end_s + shift_s) for x in track.labels)
    return replace(track, labels=tuple(labels)) if shift_s else track


def _judge_level(
    given: Sequence[Track], features: FrameFeatures, level: str, classes: Sequence[str]
) -> Iterator[tuple[float, Verdict]]:
    """Each label's verdict, after the log-odds that it is wrong, which still differ where `doubt` is 1."""
    frame_logits, targets = held_out_logits(features, level, classes), features.targets(level, classes)
    rows_of: dict[tuple[str, Label], list[NDArray[np.int64]]] = defaultdict(list)  # a gap may part a label
    for number, (track, moved) in enumerate(zip(given, features.tracks, strict=True)):
        for label, place in zip(_timed(track, level), _timed(moved, level), strict=True):
            span = moved.span(place)
            rows = features.starts[number] + np.arange(span.start, span.stop)
            rows_of[track.recording, label].append(rows[features.present[rows]])
    own = np.array([classes.index(label.name) for _, label in rows_of], np.int64)
    is_own = np.arange(len(classes)) == own[:, None]
    logits = np.full(is_own.shape, -np.inf)
    for i, rows in enumerate(map(np.concatenate, rows_of.values())):
        if len(rows):
            is_rival_or_own = (targets[rows].mean(0) <= _SHARED) | is_own[i]
            logits[i, is_rival_or_own] = frame_logits[rows].mean(0)[is_rival_or_own]
    if (judged := np.isfinite(logits[is_own])).any():
        slopes, _ = fit_platt(logits[judged, :, None], is_own[judged], softmax=True, prior=_CALIBRATION_PRIOR)
        logits *= slopes[0]
    for i, (recording, label) in enumerate(rows_of):
        verdict = Verdict(recording, level, label.name, label.start_s, label.end_s, "", np.nan)
        if not judged[i]:
            yield -np.inf, verdict
            continue
        log_odds = float(np.nan_to_num(logsumexp(logits[i, ~is_own[i]]) - logits[i, own[i]]))
        likelier = "" if (best := logits[i].argmax()) == own[i] else classes[best]
        yield (
            log_odds,
            verdict._replace(likelier=likelier, doubt=round(1 - float(softmax(logits[i])[own[i]]), 4)),
        )
