"""A trained classical model as one torch module, for an export. Each part repeats its NumPy original.

The parts that have such a form are the `cells` encoder with statistical or broad features, the `mean` and
`context` poolings, and forests, linear models, `rbf_svm` and `prior` as classifiers.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from hiar.baselines import classifiers, encoders, poolings
from hiar.baselines.forest import Forest
from hiar.baselines.frames import BRIDGED_FRAMES, LARGEST
from hiar.baselines.heads import Head
from hiar.baselines.tensor_encoders import SensorCells, nan_mean
from hiar.data.spec import Spec
from hiar.errors import HiarError

_RULED_OUT = -1e30  # the logit of a class that the classifier never saw


def _refusal(part: str) -> HiarError:
    return HiarError(
        f"This classical model cannot be exported, because {part} has no form as tensor operations. Ship the "
        "checkpoint, which `hiar predict` and `hiar stream` take as it is, or train `--config boosted_trees`."
    )


def _floats(x: Any) -> Tensor:
    return torch.tensor(np.asarray(x), dtype=torch.float32)


class ForestEvidence(nn.Module):
    """A `Forest`. Every example takes as many steps as the deepest tree has, and a leaf leads to itself.

    Attributes:
        has_steps: Its output jumps where a feature crosses a threshold, so rounding changes a few frames.
    """

    roots: Tensor
    onward: Tensor
    columns: Tensor
    thresholds: Tensor
    leaf_rows: Tensor
    shares: Tensor

    def __init__(self, forest: Forest) -> None:
        super().__init__()
        self.has_steps, self.least_probability = True, classifiers.LEAST_PROBABILITY
        nodes, is_leaf = np.arange(len(forest.left)), forest.left < 0
        self.depth, level = 0, forest.roots
        while len(level := level[~is_leaf[level]]):
            self.depth, level = self.depth + 1, np.r_[forest.left[level], forest.right[level]]
        # Most leaves hold one class, so few of their rows of shares differ.
        rows = {b"": 0}
        shares: list[Any] = [np.zeros(forest.classes)]
        leaf_rows = np.zeros(len(nodes), np.int32)
        for leaf in np.flatnonzero(is_leaf):
            own = slice(forest.starts[leaf], forest.starts[leaf + 1])
            leaf_rows[leaf] = rows.setdefault(
                forest.labels[own].tobytes() + forest.shares[own].tobytes(), len(rows)
            )
            if len(rows) > len(shares):
                shares.append(np.bincount(forest.labels[own], forest.shares[own], forest.classes))
        onward = np.where(is_leaf, nodes, [forest.left, forest.right]).T.ravel()
        self.register_buffer("roots", torch.tensor(forest.roots, dtype=torch.int64))
        self.register_buffer("onward", torch.tensor(onward, dtype=torch.int32))
        self.register_buffer("columns", torch.tensor(np.where(is_leaf, 0, forest.feature), dtype=torch.int32))
        self.register_buffer("thresholds", _floats(forest.threshold))
        self.register_buffer("leaf_rows", torch.from_numpy(leaf_rows))
        self.register_buffer("shares", _floats(shares))

    def forward(self, x: Tensor) -> Tensor:
        nodes = self.roots.unsqueeze(0).expand(x.shape[0], -1)
        for _ in range(self.depth):
            goes_right = x.gather(1, self.columns[nodes].long()) > self.thresholds[nodes]
            nodes = self.onward[2 * nodes + goes_right.long()].long()
        return (self.shares[self.leaf_rows[nodes].long()].mean(1) + self.least_probability).log()


class LinearEvidence(nn.Module):
    """`x @ weights + bias`."""

    weights: Tensor
    bias: Tensor

    def __init__(self, weights: Any, bias: Any) -> None:
        super().__init__()
        self.register_buffer("weights", _floats(weights))
        self.register_buffer("bias", _floats(bias))

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.weights + self.bias


class RbfKernel(nn.Module):
    """The kernel between the examples and the support vectors of an `RbfSvm`."""

    support: Tensor

    def __init__(self, svm: classifiers.RbfSvm) -> None:
        super().__init__()
        self.gamma = float(svm.fitted_gamma)
        self.register_buffer("support", _floats(svm.support))

    def forward(self, x: Tensor) -> Tensor:
        distances = x.square().sum(1, keepdim=True) + self.support.square().sum(1) - 2 * x @ self.support.t()
        return (-self.gamma * distances.clamp(min=0.0)).exp()


def _evidence(classifier: classifiers.Classifier, features: int) -> nn.Module:
    """A module from `(example, feature)` to what the classifier gives."""
    if isinstance(classifier, classifiers.Prior):
        return LinearEvidence(np.zeros((features, len(classifier.shares))), np.log(classifier.shares))
    if isinstance(classifier, classifiers.RbfSvm):
        return nn.Sequential(RbfKernel(classifier), LinearEvidence(classifier.weights, classifier.bias))
    if not isinstance(classifier, classifiers.Sklearn):
        raise _refusal(f"its classifier {type(classifier).__name__}")
    if len(classifier.fitted) > 1:
        return _one_for_each_class(classifier, features)
    (fitted,) = classifier.fitted
    if isinstance(fitted, Forest):
        return ForestEvidence(fitted)
    if isinstance(fitted, classifiers.Linear):
        sides = np.array([[-0.5, 0.5]]) if len(fitted.weights) == 1 else np.eye(len(fitted.weights))
        return LinearEvidence(fitted.weights.T @ sides, fitted.bias @ sides)
    raise _refusal(f"its classifier {type(fitted).__name__}")


def _one_for_each_class(classifier: classifiers.Sklearn, features: int) -> LinearEvidence:
    """Linear models side by side. A class that every example had has no model, and a margin of 1."""
    weights, bias = np.zeros((features, len(classifier.fitted))), np.ones(len(classifier.fitted))
    for number, fitted in enumerate(classifier.fitted):
        if isinstance(fitted, classifiers.Linear):
            weights[:, number], bias[number] = fitted.weights[0], fitted.bias[0]
        elif fitted is not None:
            raise _refusal(f"its classifier {type(fitted).__name__}")
    return LinearEvidence(weights, bias)


class TensorHead(nn.Module):
    """A `Head`, from `(batch, frame, step, feature)` to `(batch, frame, class)` probabilities."""

    offsets: Tensor
    mean: Tensor
    scale: Tensor
    placing: Tensor
    bias: Tensor

    def __init__(self, head: Head, steps: int) -> None:
        super().__init__()
        window, calibration, seen = head.window, head.calibration, head.trained.seen
        if type(window.pooling) not in (poolings.Mean, poolings.Context):
            raise _refusal(f"its pooling {type(window.pooling).__name__}")
        self.with_context, self.exclusive = isinstance(window.pooling, poolings.Context), head.exclusive
        self.reach, self.length = head.reach, len(window.offsets) * steps
        self.standardises = window.scaler.scale is not None
        self.default_probability = 1 / len(seen) if head.exclusive else 0.0  # far from any data
        self.evidence = _evidence(head.trained.classifier, len(window.scaler.mean))
        self.register_buffer("offsets", torch.tensor(window.offsets + self.reach, dtype=torch.int64))
        self.register_buffer("mean", _floats(window.scaler.mean))
        self.register_buffer("scale", _floats(window.scaler.scale if self.standardises else 1))
        self.register_buffer("placing", _floats(calibration.slope * np.eye(len(seen))[seen]))
        self.register_buffer("bias", _floats(np.where(seen, calibration.offset, _RULED_OUT)))

    def forward(self, features: Tensor, is_near_data: Tensor) -> Tensor:
        batch, frames = features.shape[0], features.shape[1]
        padded = F.pad(features, [0, 0, 0, 0, self.reach, self.reach], value=float("nan"))
        windows = padded.index_select(1, (torch.arange(frames).unsqueeze(1) + self.offsets).flatten())
        x = self._pooled(windows.reshape(batch * frames, self.length, -1))
        x = torch.where(x.isnan() | x.isinf(), self.mean, x)
        if self.standardises:
            x = ((x - self.mean) / self.scale).clamp(-10.0, 10.0)
        logits = self.evidence(x) @ self.placing + self.bias
        p = logits.softmax(1) if self.exclusive else logits.sigmoid()
        return p.reshape(batch, frames, -1).masked_fill(~is_near_data.unsqueeze(2), self.default_probability)

    def _pooled(self, windows: Tensor) -> Tensor:
        mean, middle = nan_mean(windows, 1), self.length // 2
        if not self.with_context:
            return mean
        deviation = nan_mean((windows - mean.unsqueeze(1)).square(), 1).sqrt()
        parts = [windows[:, middle], nan_mean(windows[:, : middle + 1], 1), nan_mean(windows[:, middle:], 1)]
        filled = [torch.where(part.isnan(), mean, part) for part in parts]
        return torch.cat([mean, deviation, torch.cat(filled, 1)], 1)


class ClassicalModule(nn.Module):
    """Sensor name to `(batch, channel, time)`, to level to `(batch, frame, class)` probabilities."""

    def __init__(self, spec: Spec, encoder: Any, scorer: Any, heads: Mapping[str, Any]) -> None:
        super().__init__()
        if not isinstance(encoder, encoders.Cells):
            raise _refusal(f"its encoder {type(encoder).__name__}")
        if encoder.features == "physical":
            raise _refusal("its encoder's set of physical features")
        if not encoder.rounding:
            raise HiarError(
                "This classical model cannot be exported, because it is from an earlier release, whose "
                "features depend on rounding wherever there is a gap. Train it again."
            )
        if scorer is not None:
            raise _refusal("its atomic stage")
        if not all(isinstance(head, Head) for head in heads.values()):
            raise _refusal("its vote")
        self.names = [sensor.name for sensor in spec.sensors]
        self.samples = [spec.frame_samples(sensor) for sensor in spec.sensors]
        self.largest, self.bridged = LARGEST, BRIDGED_FRAMES
        self.sensors = nn.ModuleList(SensorCells(encoder, sensor) for sensor in spec.sensors)
        self.heads = nn.ModuleDict({level: TensorHead(heads[level], encoder.steps) for level in spec.classes})

    def forward(self, signals: dict[str, Tensor]) -> dict[str, Tensor]:
        frames = max([(signals[x].shape[2] - 1) // self.samples[i] + 1 for i, x in enumerate(self.names)])
        each: list[Tensor] = []
        sampled: list[Tensor] = []
        for number, sensor in enumerate(self.sensors):
            x, samples = signals[self.names[number]].float(), self.samples[number]
            x = self._limited(F.pad(x, [0, frames * samples - x.shape[2]], value=float("nan")))
            sampled.append((~x.isnan()).float().amax(1).reshape(x.shape[0], -1, samples).amax(2))
            each.append(sensor(x, frames))
        has_data = torch.stack(sampled, 1).amax(1, keepdim=True)
        features = self._limited(torch.cat(each, 3))
        features = features.masked_fill((has_data[:, 0] == 0).unsqueeze(2).unsqueeze(3), float("nan"))
        is_near_data = F.max_pool1d(has_data, [2 * self.bridged + 1], [1], [self.bridged])[:, 0] > 0
        out: dict[str, Tensor] = {}
        for level, head in self.heads.items():
            out[level] = head(features, is_near_data)
        return out

    def _limited(self, x: Tensor) -> Tensor:
        return x.masked_fill(x.abs() > self.largest, float("nan"))
