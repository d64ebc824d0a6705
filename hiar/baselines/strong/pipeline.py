"""Features, then a classifier: the form of both boosted trees and MiniRocket."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from hiar.baselines.strong.calibration import Calibration
from hiar.baselines.strong.channels import StandardChannels, repeated
from hiar.baselines.strong.minirocket import LinearClassifier, RocketFeatures
from hiar.baselines.strong.statistics import WindowStatistics
from hiar.baselines.strong.trees import Trees
from hiar.data.spec import Spec

_LEAST_SCALE = 0.02  # every feature is of about unit size, so one that varies less is nearly constant


class Standardiser(nn.Module):
    """Gives `(feature, example)` mean 0 and SD 1, and keeps NaN.

    Attributes:
        mean, scale: `(feature, 1)`, of evenly spaced blocks of the training signals, labelled or not.
    """

    mean: Tensor
    scale: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(features, 1))
        self.register_buffer("scale", torch.ones(features, 1))

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.mean).div_(self.scale)

    def fit(self, x: Tensor) -> None:
        """Take the mean and the standard deviation of `(feature, example)`."""
        self.mean.copy_(x.nanmean(1, keepdim=True).nan_to_num())
        deviation = (x - self.mean).square_().nanmean(1, keepdim=True).sqrt()
        self.scale.copy_(deviation.nan_to_num(1.0).clamp(min=_LEAST_SCALE))

    def rescale(self, factor: Tensor, shift: Tensor) -> None:
        """From now on give `factor * x + shift` in place of each standardised feature `x`."""
        self.scale.div_(factor[:, None])
        self.mean.sub_(shift[:, None] * self.scale)


class Head(nn.Module):
    """One level's classifier: `(feature, example)` to `(example, class)` probabilities."""

    def __init__(self, classifier: nn.Module, calibration: Calibration) -> None:
        super().__init__()
        self.classifier, self.calibration = classifier, calibration

    def forward(self, x: Tensor) -> Tensor:
        probabilities: Tensor = self.calibration(self.classifier(x).t())
        return probabilities


class Branch(nn.Module):
    """The features of blocks of `stride` frames, and the heads of the levels that decide once in a block."""

    def __init__(self, stride: int, features: Any, heads: Mapping[str, Head]) -> None:
        super().__init__()
        self.stride, self.features = stride, features
        self.standardiser, self.heads = Standardiser(features.features), nn.ModuleDict(heads)

    def forward(self, x: Tensor, frames: int) -> dict[str, Tensor]:
        """`(batch, channel, time)` to level to `(batch, frame, class)` probabilities."""
        features = self.features(x)
        standardised = self.standardiser(features.flatten(1))
        out: dict[str, Tensor] = {}
        for level, head in self.heads.items():
            by_block = head(standardised).reshape(features.shape[1], features.shape[2], -1).transpose(0, 1)
            out[level] = repeated(by_block, self.stride, frames)
        return out


class FeaturePipeline(nn.Module):
    """Sensor name to `(batch, channel, time)`, to level to `(batch, frame, class)` probabilities.

    Args:
        strides: For each level, the frames in one of its blocks. Levels of one stride share their features.
        features: Makes the features of some channels, for a stride.
        classifier: Makes a level's classifier, for those features.

    Attributes:
        reach_frames: How far to each side a frame's probabilities depend on the input.
        align_frames: Shifting the input by a multiple of this many frames shifts the output alike.
    """

    def __init__(
        self,
        spec: Spec,
        strides: Mapping[str, int],
        features: Callable[[StandardChannels, int], Any],
        classifier: Callable[[str, Any], nn.Module],
    ) -> None:
        super().__init__()
        self.channels = StandardChannels(spec)
        branches = []
        for stride in sorted(set(strides.values())):
            made = features(self.channels, stride)
            levels = [level for level in spec.classes if strides[level] == stride]
            heads = {x: Head(classifier(x, made), Calibration(spec, x)) for x in levels}
            branches.append(Branch(stride, made, heads))
        self.branches = nn.ModuleList(branches)
        self.reach_frames = self.channels.reach_frames + max(
            branch.stride * branch.features.reach_blocks for branch in branches
        )
        self.align_frames = max(branch.stride * branch.features.align_blocks for branch in branches)

    def forward(self, signals: dict[str, Tensor]) -> dict[str, Tensor]:
        x = self.channels(signals)
        out: dict[str, Tensor] = {}
        for branch in self.branches:
            out.update(branch(x, x.shape[2] // self.channels.frame_samples))
        return out

    def frame_features(self, signals: dict[str, Tensor]) -> Tensor:
        """`(batch, frame, feature)`: the standardised features of all branches, side by side."""
        x, each = self.channels(signals), []
        for branch in self._branches():
            features = branch.features(x)
            standardised = branch.standardiser(features.flatten(1)).view_as(features).permute(2, 1, 0)
            each.append(repeated(standardised, branch.stride, x.shape[2] // self.channels.frame_samples))
        return torch.cat(each, 2)

    def classify(self, features: Tensor) -> dict[str, Tensor]:
        """`(..., feature)` of `frame_features`, to level to `(..., class)` probabilities."""
        columns = features.flatten(0, -2).t().contiguous()
        return {
            level: head(own).unflatten(0, features.shape[:-1])
            for branch, own in zip(self._branches(), self._by_branch(columns), strict=True)
            for level, head in branch.heads.items()
        }

    def rescale(self, factor: Tensor, shift: Tensor) -> None:
        """From now on the classifiers read `frame_features * factor + shift`."""
        for branch, *own in zip(
            self._branches(), self._by_branch(factor), self._by_branch(shift), strict=True
        ):
            branch.standardiser.rescale(*own)

    def _branches(self) -> list[Branch]:
        return [branch for branch in self.branches if isinstance(branch, Branch)]

    def _by_branch(self, x: Tensor) -> tuple[Tensor, ...]:
        return torch.split(x, [branch.features.features for branch in self._branches()])


def boosted_trees(
    spec: Spec, strides: Mapping[str, int], rounds: Mapping[str, int], depth: int, softness: float
) -> FeaturePipeline:
    """`WindowStatistics` and `Trees`, not yet fitted."""
    return FeaturePipeline(
        spec,
        strides,
        lambda channels, stride: WindowStatistics(channels, spec.hop_s, stride),
        lambda level, _: Trees(len(spec.classes[level]), rounds[level], depth, softness),
    )


def minirocket(
    spec: Spec, strides: Mapping[str, int], dilations: int, biases: int, block_outputs: int
) -> FeaturePipeline:
    """`RocketFeatures` and a `LinearClassifier`, not yet fitted."""
    return FeaturePipeline(
        spec,
        strides,
        lambda channels, stride: RocketFeatures(channels, stride, dilations, biases, block_outputs),
        lambda level, features: LinearClassifier(features.emphasis(), len(spec.classes[level])),
    )
