"""Windows `(window, time, feature)` to what a classifier reads. NaN marks what is missing, in and out."""

import warnings
from dataclasses import dataclass, field
from typing import ClassVar, Literal

import numpy as np

from hiar.baselines.frames import Array, evenly_spaced, nanmean, pack_left
from hiar.baselines.vocabulary import kmeans, nearest, squared_distances

_TINY = 1e-12  # keeps a divisor from 0
_FITTING_CELLS, _FITTING_CELLS_PER_PRIMITIVE = 8000, 20  # a vocabulary learns from the larger number
_LEAST_CELLS_PER_PRIMITIVE = 10


class Pooling:
    """Turns windows into a classifier's input.

    Attributes:
        gives: `vectors`, which are `(window, feature)`, or `sequences` or `strings`, which have time too.
    """

    gives: ClassVar[str] = "vectors"

    def fit(self, windows: Array, targets: Array, seed: int) -> None:
        """Learn from a sample of the training windows, and their `(window, class)` targets."""

    def __call__(self, windows: Array) -> Array:
        raise NotImplementedError

    def columns(self) -> Array | None:
        """`(class, feature)`: which features each class's own classifier reads, if each has one."""
        return None


@dataclass
class Unpooled(Pooling):
    """No pooling: the classifier reads the window as a sequence."""

    gives = "sequences"

    def __call__(self, windows: Array) -> Array:
        return windows


@dataclass
class Mean(Pooling):
    """The mean over time. Of a codebook's frames, that is each sensor's L1-normalised histogram."""

    def __call__(self, windows: Array) -> Array:
        return nanmean(windows, 1)


@dataclass
class Context(Pooling):
    """The window's centre, its mean and standard deviation, and the means before and after the centre."""

    def __call__(self, windows: Array) -> Array:
        middle = windows.shape[1] // 2
        mean = nanmean(windows, 1)
        deviation = np.sqrt(nanmean((windows - mean[:, None]) ** 2, 1))
        parts = windows[:, middle], nanmean(windows[:, : middle + 1], 1), nanmean(windows[:, middle:], 1)
        return np.hstack([mean, deviation, *(np.where(np.isnan(part), mean, part) for part in parts)])


@dataclass
class Handcrafted(Pooling):
    """The 18 features of each channel."""

    def __call__(self, windows: Array) -> Array:
        import torch

        from hiar.features.handcrafted import handcrafted

        series = np.ascontiguousarray(windows.transpose(0, 2, 1))
        features = handcrafted(torch.from_numpy(series)).numpy()
        features[np.isnan(series).all(-1)] = np.nan
        return features.reshape(len(windows), -1)


@dataclass
class Subspace(Pooling):
    """The flattened window, projected on the leading axes of the training windows.

    With `centre` that is PCA, and without it an SVD. `select` instead ranks the flattened window's own
    features by their summed absolute loadings on those axes, and keeps the first so many.
    """

    centre: bool = False
    components: int | None = 100
    select: int | None = None
    mean: Array = field(init=False, repr=False)
    axes: Array = field(init=False, repr=False)
    kept: Array = field(init=False, repr=False)

    def fit(self, windows: Array, targets: Array, seed: int) -> None:
        from sklearn.utils.extmath import randomized_svd

        x = _flatten(windows)
        self.mean = np.nan_to_num(nanmean(x, 0))
        x = self._filled(x)
        axes = randomized_svd(x, min(self.components or len(x), *x.shape), n_iter=4, random_state=seed)[2]
        if self.select:
            self.kept = np.argsort(-np.abs(axes).sum(0), kind="stable")[: self.select]
        else:
            self.axes = axes

    def __call__(self, windows: Array) -> Array:
        x = self._filled(_flatten(windows))
        return x[:, self.kept] if self.select else x @ self.axes.T

    def _filled(self, x: Array) -> Array:
        return np.where(np.isnan(x), self.mean, x) - self.mean * self.centre


def _flatten(windows: Array) -> Array:
    """Each window as one vector, with its own mean in the place of missing steps."""
    return np.where(np.isnan(windows), nanmean(windows, 1)[:, None], windows).reshape(len(windows), -1)


@dataclass
class Rank(Pooling):
    """Maximum, mean, and rank pooling forwards and backwards.

    Rank pooling is the direction along which the running mean, at unit length, grows with time.
    """

    ridge: float = 0.1

    def __call__(self, windows: Array) -> Array:
        directions = self._direction(windows), self._direction(windows[:, ::-1])
        return np.hstack([np.fmax.reduce(windows, 1), nanmean(windows, 1), *directions])

    def _direction(self, windows: Array) -> Array:
        windows, lengths = pack_left(windows)
        time, count = np.arange(windows.shape[1]), np.maximum(lengths, 1)[:, None]
        inside = (time < count)[..., None]
        running = np.nancumsum(windows, 1, dtype=np.float64) * inside
        running /= np.linalg.norm(running, axis=2, keepdims=True) + _TINY
        running = (running - running.sum(1, keepdims=True) / count[..., None]) * inside
        ranks = ((time - (count - 1) / 2) / count)[..., None] * inside
        gram = running @ running.swapaxes(1, 2) + self.ridge * np.eye(len(time))
        return (running * np.linalg.solve(gram, ranks)).sum(1).astype(np.float32)


@dataclass
class Participation(Pooling):
    """The mean scores of the atomic activities that make up `threshold` of some class's total score.

    With `one_vs_all`, each class has a classifier that reads its own activities alone.
    """

    threshold: float = field(default=0.9, metadata={"most": 1})
    one_vs_all: bool = False
    chosen: Array = field(init=False, repr=False)

    def fit(self, windows: Array, targets: Array, seed: int) -> None:
        totals = targets.T @ np.abs(np.nan_to_num(nanmean(windows, 1))).astype(np.float64) + _TINY
        order = np.argsort(-totals, axis=1, kind="stable")
        shares = np.take_along_axis(totals / totals.sum(1, keepdims=True), order, 1)
        self.chosen = np.zeros(totals.shape, bool)
        np.put_along_axis(self.chosen, order, shares.cumsum(1) - shares < self.threshold, 1)

    def __call__(self, windows: Array) -> Array:
        return nanmean(windows[..., self.chosen.any(0)], 1)

    def columns(self) -> Array | None:
        return self.chosen[:, self.chosen.any(0)] if self.one_vs_all else None


@dataclass
class _Primitives(Pooling):
    """A vocabulary of motion primitives: clusters of the cells' features.

    Features are compressed by an arcsinh, which is linear below `knee`, and then standardised.
    """

    size: int = 125
    vocabulary: Literal["kmeans", "gmm"] = "kmeans"
    knee: Array = field(init=False, repr=False)
    mean: Array = field(init=False, repr=False)
    scale: Array = field(init=False, repr=False)
    centres: Array = field(init=False, repr=False)
    radii: Array = field(init=False, repr=False)
    precisions: Array = field(init=False, repr=False)
    offsets: Array = field(init=False, repr=False)

    def fit(self, windows: Array, targets: Array, seed: int) -> None:
        x = windows.reshape(-1, windows.shape[2])
        wanted = max(_FITTING_CELLS, _FITTING_CELLS_PER_PRIMITIVE * self.size)
        x = x[evenly_spaced(np.flatnonzero(~np.isnan(x).all(1)), wanted)]
        with warnings.catch_warnings(action="ignore"):  # a sensor that is never there
            self.knee = np.nan_to_num(np.nanmedian(np.abs(x), 0)) + 1e-6
            self.mean = np.nan_to_num(np.nanmean(np.arcsinh(x / self.knee), 0))
            self.scale = np.fmax(np.nanstd(np.arcsinh(x / self.knee), 0), 1e-2)
        x = self._scaled(x)
        self.centres = kmeans(x, self.size, seed, members=_LEAST_CELLS_PER_PRIMITIVE)
        if self.vocabulary == "gmm":
            self._fit_mixture(x, seed)
        members = self._assign(x)
        errors = ((x - self.centres[members]) ** 2).sum(1)
        # One more member, at the average distance, gives a cluster of one a radius.
        totals = np.bincount(members, errors, len(self.centres)) + errors.mean() + 1e-6
        self.radii = np.sqrt(totals / (np.bincount(members, minlength=len(self.centres)) + 1))

    def _fit_mixture(self, x: Array, seed: int) -> None:
        from sklearn.mixture import GaussianMixture

        mixture = GaussianMixture(len(self.centres), covariance_type="diag", reg_covar=1e-3, max_iter=30)
        with warnings.catch_warnings(action="ignore"):  # the cap on iterations is meant
            mixture.set_params(random_state=seed).fit(
                np.resize(x, (max(len(x), 2), x.shape[1])).astype(float)
            )
        self.centres, self.precisions = mixture.means_, mixture.precisions_
        constant = np.log(self.precisions) - self.centres**2 * self.precisions
        self.offsets = np.log(mixture.weights_) + constant.sum(1) / 2

    def _scaled(self, x: Array) -> Array:
        # Energies span orders of magnitude: without the arcsinh, all still postures share one primitive.
        return np.nan_to_num((np.arcsinh(x / self.knee) - self.mean) / self.scale)

    def _assign(self, x: Array) -> Array:
        if self.vocabulary == "kmeans":
            return nearest(x, self.centres)
        log_density = x @ (self.centres * self.precisions).T - x**2 @ self.precisions.T / 2 + self.offsets
        return log_density.argmax(1)

    def _distinct(self, windows: Array) -> tuple[Array, Array, Array]:
        """Overlapping windows share most of their cells, so each distinct one is worked on once.

        Gives those cells, scaled; where the windows have a cell; and the index of each among the distinct.
        """
        present = np.asarray(~np.isnan(windows).all(-1))
        x = windows[present]
        _, first, which = np.unique(
            x.view(f"V{x.shape[1] * x.itemsize}")[:, 0], return_index=True, return_inverse=True
        )
        return self._scaled(x[first]), present, which


@dataclass
class Bag(_Primitives):
    """A weight for each primitive: its share of the cells, whether it occurs, or a Laplacian similarity."""

    weighting: Literal["term", "binary", "soft"] = "soft"

    def __call__(self, windows: Array) -> Array:
        from scipy.sparse import csr_array

        x, present, which = self._distinct(windows)
        if self.weighting == "soft":
            weights = np.exp(-np.sqrt(squared_distances(x, self.centres)) / self.radii)
        else:
            weights = self._assign(x)[:, None] == np.arange(len(self.centres))
        rows = np.nonzero(present)[0]
        averaging = csr_array((1 / present.sum(1)[rows], (rows, which)), (len(windows), len(x)))
        bag = averaging @ weights
        return (bag > 0 if self.weighting == "binary" else bag).astype(np.float32)


@dataclass
class String(_Primitives):
    """The primitive of each cell, in order."""

    gives = "strings"

    def __call__(self, windows: Array) -> Array:
        x, present, which = self._distinct(windows)
        symbols = np.full(present.shape, np.nan, np.float32)
        symbols[present] = self._assign(x)[which]
        return symbols[..., None]
