"""Forward selection and backward elimination of features, by held-out accuracy.

Training every class's HMM again for each of hundreds of candidates, at each step, would take days. Candidates
are judged with one-state HMMs instead. Their log-likelihoods add up over the features, so each is computed
once.
"""

import numpy as np

from hiar.baselines.frames import Array, evenly_spaced, nanmean

_TABLE_VALUES = 6_000_000  # in the table of log-likelihoods
_WINDOWS_PER_CLASS = (10, 150)  # at least and at most
_PATIENCE = 5  # steps without a gain
_FEWEST_FEATURES = 8  # fewer may separate today's classes, but not an activity that is added later


def select_features(
    x: Array, targets: Array, folds: Array, most: int | None, geometric: bool, floor: float
) -> Array:
    """The indices of the best features of `(window, time, feature)`.

    Forward selection adds up to `most` features. If `most` is None, backward elimination removes features.
    """
    classes, features = targets.shape[1], x.shape[2]
    each = int(np.clip(_TABLE_VALUES // (classes * classes * features), *_WINDOWS_PER_CLASS))
    rows = np.unique(np.hstack([evenly_spaced(np.flatnonzero(target), each) for target in targets.T]))
    targets = targets[rows]
    table = _log_likelihoods(x[rows], targets, folds[rows], floor)

    def mean_accuracies(totals: Array) -> Array:
        """`(class, candidate, window)` to the mean of the classes' accuracies, for each candidate."""
        best = totals.max(0)
        ties = np.maximum((totals == best).sum(0, dtype=np.int16), 1)
        hits = [((totals[k][:, t] == best[:, t]) / ties[:, t]).sum(1) for k, t in enumerate(targets.T)]
        # Half a hit each, so that one class with none does not make every geometric mean 0.
        accuracies = (np.array(hits) + 0.5) / (targets.sum(0)[:, None] + 1)
        return np.exp(np.log(accuracies).mean(0)) if geometric else accuracies.mean(0)

    forward = most is not None
    chosen = np.full(features, not forward)
    total = (table * chosen[:, None]).sum(1, keepdims=True)
    best, best_accuracy, steps_without_gain = chosen.copy(), -1.0 if forward else mean_accuracies(total)[0], 0
    alone = mean_accuracies(table) if forward else 0  # breaks ties
    table *= 1 if forward else -1
    for step in range(min(most or features - 1, features)):
        accuracy = np.where(chosen != forward, mean_accuracies(total + table), -1)
        feature = (accuracy + 1e-6 * alone).argmax()
        chosen[feature] = forward
        total += table[:, feature, None]
        if accuracy[feature] > best_accuracy or (forward and step < _FEWEST_FEATURES):
            best, best_accuracy, steps_without_gain = chosen.copy(), accuracy[feature], 0
        elif (steps_without_gain := steps_without_gain + 1) >= _PATIENCE:
            break
    return np.flatnonzero(best)


def _log_likelihoods(x: Array, targets: Array, folds: Array, floor: float) -> Array:
    """`(class, feature, window)`, each window under Gaussians fitted on the other folds."""
    mean = nanmean(x, 1)
    variance = np.nan_to_num(nanmean((x - mean[:, None]) ** 2, 1))
    mean = np.nan_to_num(mean)
    least = floor * (mean.var(0) + variance.mean(0)) + 1e-9
    table = np.zeros((targets.shape[1], x.shape[2], len(x)), np.float32)
    for fold in np.unique(folds):
        held = folds == fold
        for k, target in enumerate(targets.T):
            members = target & ~held if (target & ~held).any() else target
            spread = mean[members].var(0) + variance[members].mean(0) + least
            errors = (mean[held] - mean[members].mean(0)) ** 2 + variance[held]
            table[k][:, held] = -(errors / spread + np.log(spread)).T / 2
    return table
