"""Ridge regression on MiniRocket's features, of which there are more than examples."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.linalg import cho_solve, cholesky

from hiar.baselines.strong.minirocket import LinearClassifier
from hiar.fitting.feature_table import Examples

_SHARPNESS = 6.0  # the outputs lie near 0 and 1, and this is a first guess at making logits of them


def fit_ridge(classifier: LinearClassifier, examples: Examples, penalty: float) -> Iterator[None]:
    """Fit the training examples and pause; then fit all examples.

    The problem is solved in its dual form. The training examples come first, so their Cholesky factor is a
    corner of the whole one, and both fits together cost little more than one.

    Args:
        penalty: On the squared weights, for each feature.
    """
    x, weights = np.nan_to_num(examples.features, copy=False), examples.weights
    centre = weights @ x / weights.sum()
    emphasis = classifier.emphasis.numpy()
    x -= centre
    x *= emphasis
    gram = x @ x.T
    gram[np.diag_indices_from(gram)] += penalty * x.shape[1] / weights
    factor = cholesky(gram.T, lower=True, overwrite_a=True, check_finite=False)
    for count in (examples.training, len(x)):
        shares = np.average(examples.targets[:count], 0, weights[:count])
        dual = cho_solve(
            (factor[:count, :count], True), examples.targets[:count] - shares, check_finite=False
        )
        slopes = dual.T @ x[:count] * emphasis
        classifier.weight.copy_(torch.from_numpy(_SHARPNESS * slopes))
        classifier.bias.copy_(torch.from_numpy(_SHARPNESS * (shares - 0.5 - slopes @ centre))[:, None])
        yield
