"""Classifiers of feature vectors. Each gives evidence: an uncalibrated logit for every class."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from hiar.baselines.estimators import is_scikit_learns
from hiar.baselines.forest import Forest
from hiar.baselines.frames import Array
from hiar.baselines.vocabulary import squared_distances
from hiar.errors import HiarError

_KERNEL_EXAMPLES = 20_000  # 3.2 GB of kernel matrix
_DRAFT_TREES = 25
_LARGEST_MARGIN = 1e9
LEAST_PROBABILITY = 0.005  # a class that none of a few hundred trees voted for is still not impossible


class Classifier:
    """Learns to tell the classes apart. `reads` is the kind of input it needs: see `Pooling.gives`."""

    reads: ClassVar[str] = "vectors"

    def fit(self, x: Array, targets: Array, folds: Array, seed: int) -> None:
        """`targets` is `(example, class)` bool: two classes or more, each with an example."""
        raise NotImplementedError

    def __call__(self, x: Array) -> Array:
        """`(example, class)`, on the scale of a logit."""
        raise NotImplementedError

    def draft(self) -> "Classifier":
        """A version that trains more quickly and gives evidence on the same scale, for calibration."""
        return self


@dataclass
class RbfSvm(Classifier):
    """One-vs-all SVMs on one RBF kernel matrix. By default `gamma` is 1 over the mean squared distance."""

    C: float = 2.0
    gamma: float | None = None
    fitted_gamma: float = field(init=False, repr=False)
    support: Array = field(init=False, repr=False)
    weights: Array = field(init=False, repr=False)
    bias: Array = field(init=False, repr=False)

    def fit(self, x: Array, targets: Array, folds: Array, seed: int) -> None:
        import sklearn
        from sklearn.svm import SVC

        if len(x) > _KERNEL_EXAMPLES:
            raise HiarError(f"rbf_svm takes {_KERNEL_EXAMPLES} examples at most. Lower model.max_examples.")
        kernel = squared_distances(x, x)
        self.fitted_gamma = self.gamma or 1 / max(float(kernel.mean()), 1e-9)
        kernel *= -self.fitted_gamma
        np.exp(kernel, out=kernel)
        weights, self.bias = np.zeros(targets.shape), np.ones(targets.shape[1])
        with sklearn.config_context(assume_finite=True):
            for k in np.flatnonzero(~targets.all(0)):
                svm = SVC(C=self.C, kernel="precomputed").fit(kernel, targets[:, k])
                weights[svm.support_, k], self.bias[k] = svm.dual_coef_[0], svm.intercept_[0]
        used = weights.any(1)
        self.support, self.weights = x[used], weights[used].astype(np.float32)

    def __call__(self, x: Array) -> Array:
        return np.exp(-self.fitted_gamma * squared_distances(x, self.support)) @ self.weights + self.bias


@dataclass
class Prior(Classifier):
    """Each class's share of the training frames, whatever the input."""

    shares: Array = field(init=False, repr=False)

    def fit(self, x: Array, targets: Array, folds: Array, seed: int) -> None:
        self.shares = targets.mean(0)

    def __call__(self, x: Array) -> Array:
        return np.tile(np.log(self.shares), (len(x), 1))


@dataclass
class Linear:
    """A trained linear model as plain arrays, which load in any version of scikit-learn."""

    weights: Array
    bias: Array

    @staticmethod
    def holds(estimator: Any) -> bool:
        return is_scikit_learns(estimator) and type(estimator).__name__ in ("LinearSVC", "LogisticRegression")

    def decision_function(self, x: Array) -> Array:
        margin = x @ self.weights.T + self.bias
        return margin[:, 0] if len(self.weights) == 1 else margin


@dataclass
class Sklearn(Classifier):
    """A scikit-learn-compatible classifier.

    Where classes overlap, or each reads its own `columns`, one binary classifier is trained for each class.
    """

    estimator: Any
    columns: Array | None = None
    fitted: list[Any] = field(init=False, repr=False)

    def fit(self, x: Array, targets: Array, folds: Array, seed: int) -> None:
        if self.columns is None and (Forest.holds(self.estimator) or targets.sum(1).max() == 1):
            # A forest takes an example once for each of its classes: its leaves then count them all.
            rows, labels = np.nonzero(targets)
            self.fitted = [
                self._fit(x if len(rows) == len(x) else x[rows], labels, seed, targets.sum(1).max())
            ]
        else:
            self.fitted = [
                None if target.all() else self._fit(self._columns_of(x, k), target.astype(int), seed)
                for k, target in enumerate(targets.T)
            ]

    def __call__(self, x: Array) -> Array:
        if len(self.fitted) == 1:
            return _evidence(self.fitted[0], x)
        margins = [
            np.ones((len(x), 1)) if fitted is None else np.diff(_evidence(fitted, self._columns_of(x, k)))
            for k, fitted in enumerate(self.fitted)
        ]
        return np.hstack(margins)

    def draft(self) -> "Sklearn":
        from sklearn.base import clone

        if not Forest.holds(self.estimator):
            return self
        trees = min(self.estimator.n_estimators, _DRAFT_TREES)
        return replace(self, estimator=clone(self.estimator).set_params(n_estimators=trees))

    def _columns_of(self, x: Array, k: int) -> Array:
        return x if self.columns is None else x[:, self.columns[k]]

    def _fit(self, x: Array, labels: Array, seed: int, copies: int = 1) -> Any:
        from sklearn.base import clone

        estimator = clone(self.estimator)
        settings = estimator.get_params()
        for name, value in settings.items():
            owner = settings.get(name.rpartition("__")[0], estimator)
            if name.endswith("random_state") and value is None:
                estimator.set_params(**{name: seed})
            elif name.endswith("algorithm") and value == "auto" and is_scikit_learns(owner):
                # The search tree of nearest neighbours cannot be stored.
                estimator.set_params(**{name: "brute"})
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The number of unique classes")
                if Forest.holds(estimator):
                    if estimator.min_samples_split == 2:
                        # The copies of one example cannot be split, and trying would take most of the time.
                        estimator.set_params(min_samples_split=int(copies) + 1)
                    return Forest.grow(estimator, x, labels)
                estimator.fit(x, labels)
            _evidence(estimator, x[:1])  # some settings fail only here, such as too many neighbours
        except Exception as error:  # other libraries raise errors of their own
            raise HiarError(
                f"model.classifier: {type(estimator).__name__} could not be trained ({error}). "
                "Change its settings, or choose another."
            ) from error
        return (
            Linear(estimator.coef_, np.asarray(estimator.intercept_))
            if Linear.holds(estimator)
            else estimator
        )


def _evidence(estimator: Any, x: Array) -> Array:
    with np.errstate(all="ignore"):
        if hasattr(estimator, "decision_function"):
            margin = np.nan_to_num(estimator.decision_function(x)).clip(-_LARGEST_MARGIN, _LARGEST_MARGIN)
            return margin if margin.ndim == 2 else np.stack([-margin / 2, margin / 2], 1)
        if hasattr(estimator, "predict_proba"):
            return np.log(np.nan_to_num(estimator.predict_proba(x)) + LEAST_PROBABILITY)
    return (estimator.predict(x)[:, None] == estimator.classes_).astype(float)
