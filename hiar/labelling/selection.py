"""Choosing the pieces that stand for the most of what is still unknown.

Each step takes the piece that most raises the likeness of all pieces to their nearest labelled one: greedy
facility location, with a Gaussian kernel. Once there are labels, a piece counts by how unsure a classifier is
of it, so the choice is both doubtful and varied.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import softmax
from torch import Tensor

from hiar.labelling.classifier import Examples, FrameClassifier
from hiar.labelling.frame_features import FrameFeatures
from hiar.labelling.pieces import Pieces

_FEWEST_CANDIDATES = 3000  # of a larger study, a weighted sample of the pieces is compared
_MOST_LABELLED = 3000
_KERNEL_QUANTILE = 0.3  # the kernel falls to 1/e at this quantile of the distances between pieces
_KERNEL_SAMPLE = 400
_CLASS_BALANCE = 0.5  # a guessed class counts by its time to this power
_SUBJECT_SPREAD = 0.25  # how strongly a subject who has many pieces already is passed over
_REFRESHED_AT_ONCE = 32
_ROUNDING = 1e-5  # gains that differ by less than this share are equal
_TINY = 1e-9


@dataclass(frozen=True)
class Guesses:
    """What a classifier that was fitted on the labels so far makes of each piece.

    Attributes:
        probabilities: `(piece, class)`, averaged over its frames.
        doubt: `(piece,)`, from 0 to 1: how close its frames' two likeliest classes are.
    """

    probabilities: NDArray[np.float64]
    doubt: NDArray[np.float64]


def guess_pieces(
    features: FrameFeatures, pieces: Pieces, level: str, classes: Sequence[str]
) -> Guesses | None:
    """None unless two classes have labelled frames."""
    targets = features.targets(level, classes)
    if targets.any(0).sum() < 2:
        return None
    classifier = FrameClassifier(Examples.of(features, targets))
    columns = np.zeros((len(targets), len(classes) + 2), np.float32)
    p = softmax(classifier.frame_logits(features, features.present), 1)
    second, first = np.sort(p, 1)[:, -2:].T
    columns[features.present] = np.c_[p, 1 - first + second, np.ones(len(p), np.float32)]
    means = pieces.means(columns)
    means = means / means[:, -1:]  # over the frames that have data
    return Guesses(means[:, :-2], means[:, -2])


def choose(pieces: Pieces, guesses: Guesses | None, count: int, seed: int) -> list[int]:
    """Up to `count` unlabelled pieces, the most useful first. There must be at least one."""
    random, weights, subjects = np.random.default_rng(seed), pieces.weights, pieces.subjects
    if guesses:
        guessed = guesses.probabilities.argmax(1)
        weights = (
            weights * (guesses.doubt**2 + _TINY) * np.bincount(guessed, weights)[guessed] ** -_CLASS_BALANCE
        )
    free = np.flatnonzero(~pieces.is_labelled)
    kept, kept_weights = _priority_sample(weights[free], max(_FEWEST_CANDIDATES, count), random)
    candidates = free[kept]
    labelled = random.permutation(np.flatnonzero(pieces.is_labelled))[:_MOST_LABELLED]
    likeness = _likeness(pieces, guesses, np.r_[candidates, labelled], candidates)
    order = _greedy_cover(
        likeness[: len(candidates)],
        torch.from_numpy(kept_weights / kept_weights.sum()).float(),
        torch.cat([likeness[len(candidates) :], torch.zeros(1, len(candidates))]).amax(0),
        torch.from_numpy(subjects[candidates]),
        torch.from_numpy(np.bincount(subjects[labelled], minlength=subjects.max() + 1)),
        min(count, len(candidates)),
    )
    return [int(candidates[i]) for i in order]


def _priority_sample(
    weights: NDArray[np.float64], size: int, random: np.random.Generator
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Up to `size` indices, drawn by weight, and new weights under which they stand for all the others."""
    if len(weights) <= size:
        return np.arange(len(weights)), weights
    priorities = weights / (1 - random.random(len(weights)))
    order = np.argsort(-priorities)
    return order[:size], np.maximum(weights[order[:size]], priorities[order[size]])


def _likeness(
    pieces: Pieces, guesses: Guesses | None, rows: NDArray[np.int64], columns: NDArray[np.int64]
) -> Tensor:
    """`(row, column)` from 0 to 1. Pieces are alike if they move alike, and if their guesses agree too."""
    views = [pieces.vectors, *([torch.from_numpy(guesses.probabilities).float().sqrt()] if guesses else [])]
    scaled = []
    for view in views:
        sample = view[columns[:: 1 + len(columns) // _KERNEL_SAMPLE]]
        distances = torch.pdist(sample)
        distances = distances[distances > _TINY]
        scaled.append(view / (distances.quantile(_KERNEL_QUANTILE) if len(distances) else 1))
    joined = torch.cat(scaled, 1)
    return torch.cdist(joined[rows], joined[columns]).square_().neg_().exp_()


def _greedy_cover(
    likeness: Tensor, weights: Tensor, covered: Tensor, subjects: Tensor, taken: Tensor, count: int
) -> list[int]:
    """Gains only fall as pieces are chosen, so just the highest ones need working out again.

    Args:
        covered: Each candidate's likeness to its nearest labelled piece.
        taken: How many labelled pieces each subject has.
    """
    fair_share = (int(taken.sum()) + count) / len(taken)

    def gains_of(rows: Tensor) -> Tensor:
        discount = (1 + taken[subjects[rows]] / fair_share) ** -_SUBJECT_SPREAD
        return (likeness[rows] - covered).relu_() @ weights * discount

    gains = torch.cat([gains_of(rows) for rows in torch.arange(len(weights)).split(_REFRESHED_AT_ONCE)])
    order: list[int] = []
    while len(order) < count:
        highest = gains.topk(min(_REFRESHED_AT_ONCE, len(gains) - len(order))).indices
        gains[highest] = gains_of(highest)
        best = int(highest[gains[highest].argmax()])
        if not gains[best] < gains.max() * (1 - _ROUNDING):
            order.append(best)
            gains[best], covered = -1, torch.maximum(covered, likeness[best])
            taken[subjects[best]] += 1
    return order
