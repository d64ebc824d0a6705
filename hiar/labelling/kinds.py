"""The kinds of movement in a study: clusters of its pieces, found with no labels."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray

from hiar.labelling.pieces import Pieces
from hiar.labelling.selection import choose

_MOST_KINDS = 8
_PIECES_PER_KIND = 4  # at least, on average
_INTENSITY_WORDS = {
    -5.0: "still",
    -3.0: "gentle",
    -1.5: "moderate",
    np.inf: "vigorous",
}  # below each intensity


@dataclass(frozen=True)
class Kinds:
    """Kinds are numbered from the quietest to the most vigorous.

    Attributes:
        of_piece: `(piece,)`: each piece's kind.
        names: Such as `kind 3 (gentle)`.
        shares: `(kind,)`: of all the pieces' time.
        typical: `(kind,)`: the piece that each kind gathers round.
    """

    of_piece: NDArray[np.int64]
    names: list[str]
    shares: NDArray[np.float64]
    typical: NDArray[np.int64]


def find_kinds(pieces: Pieces, count: int, seed: int) -> Kinds:
    """Each kind gathers round one of the first pieces of a round of `count`, were nothing labelled.

    So a first round begins with a piece of every kind.
    """
    most = min(max(len(pieces.starts) // _PIECES_PER_KIND, 1), _MOST_KINDS)
    unlabelled = replace(pieces, is_labelled=np.zeros_like(pieces.is_labelled))
    typical = np.array(choose(unlabelled, None, max(count, most), seed)[:most])
    nearest = torch.cdist(pieces.vectors, pieces.vectors[typical]).argmin(1).numpy()
    used, cluster = np.unique(nearest, return_inverse=True)  # identical pieces make fewer kinds
    intensity = np.bincount(cluster, pieces.intensity) / np.bincount(cluster)
    order = np.argsort(intensity)
    of_piece = np.argsort(order)[cluster]
    words = [next(word for below, word in _INTENSITY_WORDS.items() if x < below) for x in intensity[order]]
    names = [f"kind {number} ({word})" for number, word in enumerate(words, 1)]
    time = np.bincount(of_piece, pieces.stops - pieces.starts)
    return Kinds(of_piece, names, time / time.sum(), typical[used[order]])
