"""The kinds of movement in a study: clusters of its pieces, found with no labels."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hiar.labelling.pieces import Pieces
from hiar.labelling.selection import priority_sample

_MOST_KINDS = 8
_PIECES_PER_KIND = 4  # at least, on average
_CLUSTERED_PIECES = 4000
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
        typical: `(kind,)`: the piece that lies nearest to each kind's centre.
    """

    of_piece: NDArray[np.int64]
    names: list[str]
    shares: NDArray[np.float64]
    typical: NDArray[np.int64]


def find_kinds(pieces: Pieces, seed: int) -> Kinds:
    """k-means, on the pieces as they are weighted for choosing."""
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    vectors = pieces.vectors.numpy()
    sample, weights = priority_sample(pieces.weights, _CLUSTERED_PIECES, np.random.default_rng(seed))
    clusters = min(max(len(sample) // _PIECES_PER_KIND, 1), _MOST_KINDS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # identical pieces just make fewer kinds
        kmeans = KMeans(clusters, n_init=3, random_state=0).fit(vectors[sample], sample_weight=weights)
    distances = kmeans.transform(vectors)
    used, cluster = np.unique(distances.argmin(1), return_inverse=True)
    intensity = np.bincount(cluster, pieces.intensity) / np.bincount(cluster)
    order = np.argsort(intensity)
    of_piece = np.argsort(order)[cluster]
    words = [next(word for below, word in _INTENSITY_WORDS.items() if x < below) for x in intensity[order]]
    names = [f"kind {number} ({word})" for number, word in enumerate(words, 1)]
    time = np.bincount(of_piece, pieces.stops - pieces.starts)
    return Kinds(of_piece, names, time / time.sum(), distances[:, used[order]].argmin(0))
