"""A head turns the window around each frame into class probabilities: pooling, classifier, calibration."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hiar.baselines.calibration import Calibration
from hiar.baselines.classifiers import Classifier, Prior, Sklearn
from hiar.baselines.examples import Examples
from hiar.baselines.frames import Array, FrameFeatures, evenly_spaced, nanmean
from hiar.baselines.hmm import Hmms
from hiar.baselines.poolings import Pooling

_SAMPLE_WINDOWS = 2000
_SAMPLE_VALUES = 20_000_000
_BATCH_WINDOWS = 512


@dataclass(frozen=True)
class Scaler:
    """Fills a missing feature with its training mean and, given `scale`, standardises."""

    mean: Array
    scale: Array | None

    @classmethod
    def fit(cls, x: Array, standardize: bool) -> "Scaler":
        rows = x.reshape(-1, x.shape[-1])
        rows = rows[evenly_spaced(np.arange(len(rows)), _SAMPLE_VALUES // 4 // rows.shape[1] + 500)].astype(
            float
        )
        mean = np.nan_to_num(nanmean(rows, 0))
        std = np.sqrt(nanmean((rows - mean) ** 2, 0))
        scale = np.where(std > 1e-5 * np.abs(mean) + 1e-9, std, np.inf)  # a constant feature becomes 0
        return cls(mean.astype(np.float32), scale.astype(np.float32) if standardize else None)

    def __call__(self, x: Array) -> Array:
        out = np.where(np.isfinite(x), x, self.mean)
        if self.scale is not None:
            out = ((out - self.mean) / self.scale).clip(-10, 10)
        if x.ndim == 3:  # a sequence keeps its gaps
            out[np.isnan(x).all(-1)] = np.nan
        return out


@dataclass(frozen=True)
class Trained:
    """A trained classifier. `seen` marks the classes that it had examples of."""

    classifier: Classifier
    seen: Array

    @classmethod
    def fit(cls, untrained: Classifier, x: Array, targets: Array, folds: Array, seed: int) -> "Trained":
        seen = np.asarray(targets.any(0))
        classifier = copy.copy(untrained) if seen.sum() > 1 else Prior()
        if isinstance(classifier, Sklearn) and classifier.columns is not None:
            classifier.columns = classifier.columns[seen]
        classifier.fit(x, targets[:, seen], folds, seed)
        return cls(classifier, seen)

    def __call__(self, x: Array) -> Array:
        evidence = np.full((len(x), len(self.seen)), -np.inf)
        for start in range(0, len(x), _BATCH_WINDOWS):
            batch = slice(start, start + _BATCH_WINDOWS)
            evidence[batch, self.seen] = self.classifier(x[batch])
        return evidence


@dataclass(frozen=True)
class Window:
    """Pools and scales the frames at `offsets` around a frame, which gives the classifier's input."""

    offsets: Array
    pooling: Pooling
    scaler: Scaler

    @classmethod
    def fit(
        cls,
        frames: FrameFeatures,
        examples: Examples,
        offsets: Array,
        pooling: Pooling,
        standardize: bool,
        seed: int,
    ) -> tuple["Window", Array]:
        """Fit the pooling and the scaler. Returns the window, and the examples' features."""
        count = min(_SAMPLE_WINDOWS, _SAMPLE_VALUES // (len(offsets) * frames.values[0].size))
        few = [evenly_spaced(np.flatnonzero(target), 3) for target in examples.targets.T]
        rows = np.unique(np.hstack([evenly_spaced(np.arange(len(examples.targets)), count), *few]))
        pooling.fit(frames.windows(examples.positions[rows], offsets), examples.targets[rows], seed)
        x = np.concatenate([pooling(batch) for batch in frames.batches(examples.positions, offsets)])
        scaler = Scaler.fit(x, standardize and pooling.gives != "strings")
        for start in range(0, len(x), _BATCH_WINDOWS):
            batch = slice(start, start + _BATCH_WINDOWS)
            x[batch] = scaler(x[batch])
        return cls(offsets, pooling, scaler), x

    def __call__(self, windows: Array) -> Array:
        return self.scaler(self.pooling(windows))


@dataclass(frozen=True)
class Head:
    """One level's model. `choice` is the index of the candidate that the inner search chose."""

    window: Window
    trained: Trained
    calibration: Calibration
    choice: int = 0

    @property
    def reach(self) -> int:
        return int(np.abs(self.window.offsets).max())

    @property
    def exclusive(self) -> bool:
        return self.calibration.exclusive

    def __call__(self, frames: FrameFeatures, positions: Array) -> Array:
        """`(position, class)` probabilities."""
        return self.calibration(self.evidence(frames, positions))

    def evidence(self, frames: FrameFeatures, positions: Array) -> Array:
        """The classifier's own `(position, class)` outputs: minus infinity for a class that it never saw."""
        batches = frames.batches(positions, self.window.offsets)
        return np.concatenate([self.trained(self.window(batch)) for batch in batches])

    @property
    def typical_likelihoods(self) -> Array | None:
        """Where each class has an HMM, `(class,)`: the log-likelihood that it gave its training windows."""
        if not isinstance(hmms := self.trained.classifier, Hmms):
            return None
        typical = np.zeros(len(self.trained.seen))
        typical[self.trained.seen] = [chain.typical for chain in hmms.chains]
        return typical


@dataclass(frozen=True)
class Histograms:
    """Stands in for the atomic stage where there are no atomic labels: the encoder's mean over a window."""

    offsets: Array

    @property
    def reach(self) -> int:
        return int(np.abs(self.offsets).max())

    def __call__(self, frames: FrameFeatures, positions: Array) -> Array:
        return np.concatenate([nanmean(batch, 1) for batch in frames.batches(positions, self.offsets)])


@dataclass(frozen=True)
class Vote:
    """A majority vote. The members' mean probability breaks ties, and is the result where classes overlap."""

    members: Sequence[Head]

    @property
    def reach(self) -> int:
        return max(member.reach for member in self.members)

    @property
    def exclusive(self) -> bool:
        return self.members[0].exclusive

    def __call__(self, frames: FrameFeatures, positions: Array) -> Array:
        each = np.stack([member(frames, positions) for member in self.members])
        if not self.exclusive:
            return each.mean(0)
        votes = (each.argmax(2)[..., None] == np.arange(each.shape[2])).sum(0)
        return (votes + each.mean(0)) / (len(each) + 1)


def fit_head(
    window: Window,
    x: Array,
    examples: Examples,
    candidates: Sequence[Classifier],
    seed: int,
    every_fold: bool,
) -> tuple[Head, dict[int, Head]]:
    """Train the candidate with the best held-out balanced accuracy, and calibrate it on held-out examples.

    Returns the head, and for each inner fold a head that was trained without that fold. Calibration needs
    only one inner fold. A search, or `every_fold`, uses all of them.
    """
    targets, folds = examples.targets, examples.folds
    # Sequences are trimmed to their own label, or a class's HMM would also learn the neighbouring activities.
    own = x if x.ndim == 2 else examples.trimmed(x, window.offsets)
    usable = [int(fold) for fold in np.unique(folds) if targets[folds != fold].any(0).sum() > 1]
    trials = candidates
    if not every_fold and len(candidates) == 1:
        trials = [candidates[0].draft()]
        # The fold that tests the most classes.
        usable = sorted(
            usable, key=lambda f: -(targets[folds == f].any(0) & targets[folds != f].any(0)).sum()
        )
        usable = usable[:1]
    calibration, choice, best = Calibration(examples.exclusive), 0, -1.0
    inner: dict[int, Trained] = {}
    if usable and not isinstance(candidates[0], Prior):
        truth = np.vstack([targets[folds == fold] for fold in usable])
        for index, candidate in enumerate(trials):
            models = {
                fold: Trained.fit(candidate, own[rest], targets[rest], folds[rest], seed)
                for fold, rest in ((fold, folds != fold) for fold in usable)
            }
            evidence = np.vstack([model(x[folds == fold]) for fold, model in models.items()])
            hits = truth[np.arange(len(truth)), evidence.argmax(1)]
            if (accuracy := np.mean([hits[target].mean() for target in truth.T if target.any()])) > best:
                calibration, choice, best, inner = calibration.fit(evidence, truth), index, accuracy, models
    head = Head(window, Trained.fit(candidates[choice], own, targets, folds, seed), calibration, choice)
    return head, {fold: replace(head, trained=model) for fold, model in inner.items()}
