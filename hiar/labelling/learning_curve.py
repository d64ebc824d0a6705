"""Whether more labels still seem to help: the score from all the labels, beside that from half of them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hiar.inference.measures import macro_f1
from hiar.labelling.classifier import Examples, FrameClassifier
from hiar.labelling.frame_features import FrameFeatures
from hiar.labelling.pieces import Pieces

_FOLDS = 4
_HALVES = 4  # drawn in each fold
_FEWEST_PIECES = 8
_FEWEST_SUBJECTS = 3  # with fewer, pieces are held out in the place of subjects
_MOST_EXAMPLES = 1536
_CLEAR_GAIN = 0.02  # of macro-F1


def describe_progress(
    features: FrameFeatures, pieces: Pieces, level: str, classes: Sequence[str], seed: int
) -> str:
    """A verdict for the user, with the cross-validated scores that it rests on."""
    examples = Examples.of(features, features.targets(level, classes), _MOST_EXAMPLES)
    piece = np.maximum(np.searchsorted(pieces.starts, examples.rows, "right") - 1, 0)
    if len(np.unique(piece)) < _FEWEST_PIECES:
        return "There are too few labels to measure progress yet, so more will help."
    by_subject = len(np.unique(pieces.subjects[piece])) >= _FEWEST_SUBJECTS
    folds = np.unique(pieces.subjects[piece] if by_subject else piece, return_inverse=True)[1] % _FOLDS
    random = np.random.default_rng(seed)
    whole, half = np.zeros((2, 3, len(classes)))
    for fold in np.unique(folds):
        held_out, others = examples.where(folds == fold), np.unique(piece[folds != fold])
        whole += _counts(examples.where(folds != fold), held_out)
        for _ in range(_HALVES):
            kept = random.permutation(others)[: (len(others) + 1) // 2]
            half += _counts(examples.where(np.isin(piece, kept)), held_out)
    score, half_score = macro_f1(*whole), macro_f1(*half)
    verdict = (
        "More labels still seem to help"
        if score - half_score >= _CLEAR_GAIN
        else "More labels seem to help little"
    )
    return (
        f"{verdict}: on held-out {'subjects' if by_subject else 'pieces'}, a quick classifier's macro-F1 is "
        f"{half_score:.2f} with half of the {level} labels, and {score:.2f} with all."
    )


def _counts(training: Examples, held_out: Examples) -> NDArray[np.int64]:
    """`(3, class)`: the hits, the true examples and the predicted ones."""
    true, found = held_out.classes, FrameClassifier(training).example_logits(held_out).argmax(1)
    return np.stack(
        [np.bincount(x, minlength=held_out.class_count) for x in (true[true == found], true, found)]
    )
