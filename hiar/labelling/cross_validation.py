"""Each frame's logits, from a classifier that did not train on the labels there."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hiar.data.track import Track
from hiar.labelling.classifier import Examples, FrameClassifier
from hiar.labelling.frame_features import FrameFeatures

FEWEST_RECORDINGS = 3  # with fewer, single labels are held out in the place of recordings
_FOLDS = 5
_NO_FOLD = -1


def labelled_recordings(tracks: Sequence[Track]) -> set[str]:
    return {track.recording for track in tracks if any(not x.weak for x in track.labels)}


def held_out_logits(
    features: FrameFeatures, level: str, classes: Sequence[str], brief: bool = False
) -> NDArray[np.float32]:
    """`(row, class)`. They are minus infinity for a class that the classifier lacked, and in rows not judged.

    With `brief`, the classifier looks only at the nearest frames, so that it places edges exactly.
    """
    targets, folds = features.targets(level, classes), _folds(features, level)
    examples = Examples.of(features, targets, brief=brief)
    out = np.full(targets.shape, -np.inf, np.float32)
    for fold in range(_FOLDS):
        wanted, is_other = (folds == fold) & features.present, folds[examples.rows] != fold
        if wanted.any() and is_other.any():
            out[wanted] = FrameClassifier(examples.where(is_other)).frame_logits(features, wanted)
    return out


def _folds(features: FrameFeatures, level: str) -> NDArray[np.int64]:
    """`(row,)`: each frame's fold. The units are dealt out class by class, so every fold has every class."""
    tracks = [(i, x, [y for y in x.labels if y.level == level]) for i, x in enumerate(features.tracks)]
    folds = np.full(len(features.present), _NO_FOLD)
    seconds: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))  # by recording and class
    for _, track, labels in tracks:
        for label in labels:
            seconds[track.recording][label.name] += label.end_s - label.start_s
    if len(seconds) >= FEWEST_RECORDINGS:
        order = sorted(seconds, key=lambda name: max(seconds[name], key=seconds[name].__getitem__))
        fold_of = {name: place % _FOLDS for place, name in enumerate(order)}
        for number, track, _ in tracks:
            folds[features.rows(number)] = fold_of.get(track.recording, _NO_FOLD)
        return folds
    each = sorted(
        ((x.name, i, track.span(x)) for i, track, labels in tracks for x in labels), key=lambda x: x[0]
    )
    for place, (_, number, span) in enumerate(each):
        folds[features.rows(number)][span] = place % _FOLDS
    return folds
