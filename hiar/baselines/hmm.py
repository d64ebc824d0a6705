"""One Gaussian hidden Markov model for each class."""

import logging
import warnings
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from hiar.baselines.classifiers import Classifier
from hiar.baselines.frames import Array, evenly_spaced, pack_left
from hiar.baselines.selection import select_features
from hiar.baselines.vocabulary import kmeans, nearest

_TRAINING_STEPS = 2000  # for each class
_FEWEST_WINDOWS = 20
_STEPS_A_STATE = 10
_MOST_STATES = 8
_OUTLIER_NATS = 10.0


@dataclass
class Chain:
    """One HMM.

    Attributes:
        covariances: `(state, feature)` where diagonal, else `(state, feature, feature)`.
        typical: The median log-likelihood of a step, over the windows that it was trained on.
    """

    start: Array
    transitions: Array
    means: Array
    covariances: Array
    typical: float = 0.0

    def score(self, x: Array, lengths: Array, viterbi: bool, least: Array | float = -np.inf) -> Array:
        """Log-likelihoods of padded `(sequence, time, feature)`: of the best path, or summed over all.

        No step's log-likelihood counts as less than `least`, which is `(sequence, time, 1)`.
        """
        emissions = np.maximum(self.emissions(x), least)
        combine = np.max if viterbi else np.logaddexp.reduce
        transitions = np.log(self.transitions)[:, None]
        paths = np.log(self.start) + emissions[:, 0]
        for t in range(1, lengths.max()):
            longer = combine(paths.T[:, :, None] + transitions, axis=0) + emissions[:, t]
            paths = np.where((t < lengths)[:, None], longer, paths)
        return combine(paths, axis=1)

    def emissions(self, sequences: Array) -> Array:
        """`(sequence, time, state)` log-likelihoods."""
        x = sequences.reshape(-1, sequences.shape[2])
        if self.covariances.ndim == 2:
            precisions = 1 / self.covariances
            distances = x**2 @ precisions.T - 2 * x @ (self.means * precisions).T
            distances += (self.means**2 * precisions).sum(1)
            volumes = np.log(self.covariances).sum(1)
        else:
            whitening = np.linalg.inv(np.linalg.cholesky(self.covariances))
            pairs = zip(self.means, whitening, strict=True)
            distances = np.stack([(((x - mean) @ matrix.T) ** 2).sum(1) for mean, matrix in pairs], 1)
            volumes = np.linalg.slogdet(self.covariances)[1]
        return -(distances + volumes + x.shape[1] * np.log(2 * np.pi)).reshape(*sequences.shape[:2], -1) / 2


@dataclass
class Hmms(Classifier):
    """A window's evidence for a class is the mean log-likelihood of its steps under that class's HMM.

    Attributes:
        states: A number, or `hdbscan` for as many as the class has clusters.
        decode: `viterbi` scores the best path, and `forward` all paths.
        selection: How features are chosen, by the `criterion` mean of the classes' accuracies.
        max_features: The most that forward selection takes. Full and tied covariances of more features
            than this are fitted on that many principal components.
        floor: Added to every variance, as a share of the features' mean variance.
    """

    reads = "sequences"
    states: int | Literal["hdbscan"] = 4
    covariance: Literal["full", "diag", "tied"] = "tied"
    decode: Literal["viterbi", "forward"] = "forward"
    selection: Literal["forward", "backward"] | None = None
    criterion: Literal["arithmetic", "geometric"] = "geometric"
    max_features: int = 32
    iterations: int = 10
    floor: float = 0.05
    features: Array = field(init=False, repr=False)
    axes: Array | None = field(init=False, repr=False)
    scale: float = field(init=False, repr=False)
    background: Chain = field(init=False, repr=False)
    chains: list[Chain] = field(init=False, repr=False)

    def fit(self, x: Array, targets: Array, folds: Array, seed: int) -> None:
        self.features, self.axes = np.arange(x.shape[2]), None
        if self.selection:
            most = self.max_features if self.selection == "forward" else None
            self.features = select_features(
                x, targets, folds, most, self.criterion == "geometric", self.floor
            )
        steps = _steps(x[evenly_spaced(np.arange(len(x)), 500)][..., self.features])
        if self.covariance != "diag" and len(self.features) > self.max_features:
            from sklearn.utils.extmath import randomized_svd

            self.axes = randomized_svd(steps - steps.mean(0), self.max_features, random_state=seed)[2].T
            steps = steps @ self.axes
        self.scale = float(np.sqrt(steps.var(0).mean())) + 1e-6
        self.background = self._gaussian(steps / self.scale)
        self.chains = []
        for target in targets.T:
            self.add(x[target], seed)

    def add(self, x: Array, seed: int) -> None:
        """Train one more class's HMM on its windows."""
        x = x[evenly_spaced(np.arange(len(x)), max(_TRAINING_STEPS // x.shape[1], _FEWEST_WINDOWS))]
        # The windows are joined into one sequence, because hmmlearn is slow on many short ones.
        steps = _steps(self._project(x))
        if not len(steps):
            steps = np.zeros((1, steps.shape[1]))
        distinct = np.unique(steps, axis=0)
        states = _clusters(distinct) if self.states == "hdbscan" else self.states
        states = min(states, len(distinct) // _STEPS_A_STATE)
        chain = (self._train(steps, states, seed) if states > 1 else None) or self._gaussian(steps)
        chain.typical = float(np.median(self._log_likelihoods(x, [chain]))) if len(x) else 0.0
        self.chains = [*self.chains, chain]

    def __call__(self, x: Array) -> Array:
        return self._log_likelihoods(x, self.chains)

    def _log_likelihoods(self, x: Array, chains: list[Chain]) -> Array:
        """`(window, chain)`: the mean log-likelihood of a step."""
        x, lengths = pack_left(self._project(x))
        x, lengths = np.nan_to_num(x), np.maximum(lengths, 1)
        # Without a bound, a few steps of a neighbouring activity would outweigh the rest of the window.
        least = self.background.emissions(x) - _OUTLIER_NATS
        scores = [chain.score(x, lengths, self.decode == "viterbi", least) for chain in chains]
        return np.stack(scores, 1) / lengths[:, None]

    def _project(self, x: Array) -> Array:
        x = x[..., self.features].astype(np.float64) / self.scale
        return x if self.axes is None else x @ self.axes

    def _gaussian(self, steps: Array) -> Chain:
        """The HMM of one state, which cannot degenerate."""
        mean = steps.mean(0, keepdims=True)
        covariance = (steps - mean).T @ (steps - mean) / len(steps) + self.floor * np.eye(steps.shape[1])
        covariance = np.diag(covariance) if self.covariance == "diag" else covariance
        return Chain(np.ones(1), np.ones((1, 1)), mean, covariance[None])

    def _train(self, steps: Array, states: int, seed: int) -> Chain | None:
        """Baum-Welch from k-means, or None if it degenerates."""
        from hmmlearn.hmm import GaussianHMM

        means = kmeans(steps, states, seed)
        states = len(means)
        members = nearest(steps, means)
        moves = np.ones((states, states))
        np.add.at(moves, (members[:-1], members[1:]), 1)
        model = GaussianHMM(
            states,
            self.covariance,
            transmat_prior=1.1,  # no row of the transitions can then be all 0
            means_weight=1e-3,
            covars_prior=0.0,
            n_iter=self.iterations,
            params="tmc",
            init_params="",
        )
        model.n_features = steps.shape[1]
        model.startprob_, model.means_ = moves.sum(1) / moves.sum(), means
        model.transmat_ = moves / moves.sum(1, keepdims=True)
        within = self._gaussian(steps - means[members]).covariances
        model.covars_ = within[0] if self.covariance == "tied" else np.repeat(within, states, 0)
        # hmmlearn has no floor on the variances while it trains; noise of that variance is one.
        noisy = steps + np.random.default_rng(seed).normal(0, np.sqrt(self.floor / 2), steps.shape)
        logger = logging.getLogger("hmmlearn.base")
        was_disabled, logger.disabled = logger.disabled, True
        try:
            with warnings.catch_warnings(action="ignore"):
                covariances = model.fit(noisy).covars_ + self.floor / 2 * np.eye(steps.shape[1])
                np.linalg.cholesky(covariances)
        except ValueError:  # which includes LinAlgError
            return None
        finally:
            logger.disabled = was_disabled
        if self.covariance == "diag":
            covariances = np.diagonal(covariances, axis1=1, axis2=2).copy()
        chain = Chain(model.startprob_, model.transmat_, model.means_, covariances)
        is_valid = all(np.isfinite(each).all() for each in vars(chain).values()) and chain.transitions.all()
        return chain if is_valid else None


def _steps(x: Array) -> Array:
    """The windows' steps that have data, one after another."""
    steps = x.reshape(-1, x.shape[2])
    return steps[~np.isnan(steps).any(1)]


def _clusters(steps: Array) -> int:
    from sklearn.cluster import HDBSCAN

    steps = evenly_spaced(steps, 600)
    if len(steps) < 2 * _STEPS_A_STATE:
        return 1
    labels = HDBSCAN(max(len(steps) // 40, 5), 3, copy=True).fit(steps).labels_
    return int(np.clip(labels.max() + 1, 2, _MOST_STATES))
