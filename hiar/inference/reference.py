"""What a checkpoint keeps of its training wearers, so that a new wearer can be compared with them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from hiar.compat.adaptation import upgraded_reference
from hiar.errors import HiarError
from hiar.inference.members import FeatureModel

LEAST_INFORMATION = 0.01
_LEAST_DISTANCE = 0.08  # for a model that was trained on one wearer, and has seen no differences
_LARGEST_SD = 8.0  # standardised features are clipped here, so that a few outliers cannot move a mean


@dataclass(frozen=True)
class Reference:
    """A model's own view of its training data. A frame's class is the one that the model predicts.

    Attributes:
        centre, spread: `(feature,)`: the mean and the standard deviation. The rest is in these units.
        shares: Level to `(class,)`: the mean probabilities.
        means: Level to `(class, feature)`.
        information: Level to the `information` of the probabilities.
        distance: The `distance` of a typical training wearer's offset.
        slow_variance: The features' mean variance, after averaging over a few frames. It is small in a
            recording of one steady activity. Infinite where it was not recorded.
        brief_frames: Level to the median length of the labels of its briefest class.
    """

    centre: Tensor
    spread: Tensor
    shares: Mapping[str, Tensor]
    means: Mapping[str, Tensor]
    information: Mapping[str, float]
    distance: float
    slow_variance: float
    brief_frames: Mapping[str, float]

    @classmethod
    def of(cls, model: FeatureModel, device: torch.device | None = None) -> Self:
        """The one that a model stores. It must have one."""
        assert model.reference is not None
        classes = model.spec.classes
        try:
            stored = upgraded_reference(model.reference)
            features = len(stored["centre"])
            return cls(
                stored["centre"].to(device),
                stored["spread"].to(device).view(features),
                {k: stored["shares"][k].to(device).view(len(x)) for k, x in classes.items()},
                {k: stored["means"][k].to(device).float().view(len(x), features) for k, x in classes.items()},
                {k: max(float(stored["information"][k]), LEAST_INFORMATION) for k in classes},
                max(float(stored["distance"]), _LEAST_DISTANCE),
                float(stored["slow_variance"]),
                {k: float(stored["brief_frames"].get(k, 0)) for k in classes},
            )
        except (AttributeError, KeyError, RuntimeError, StopIteration, TypeError, ValueError) as error:
            raise HiarError(
                "What the model keeps of its training wearers is damaged. Restore the file, or train again."
            ) from error

    def stored(self) -> dict[str, Any]:
        """Tensors on the CPU and plain values, for a checkpoint."""
        return vars(self) | {
            "centre": self.centre.cpu(),
            "spread": self.spread.cpu(),
            "shares": {level: x.cpu() for level, x in self.shares.items()},
            "means": {level: x.cpu().half() for level, x in self.means.items()},
        }

    def standardised(self, features: Tensor) -> Tensor:
        """`(..., feature)` in the units of the training data."""
        return standardised(features, self.centre, self.spread)

    def offset(self, mean: Tensor, shares: Mapping[str, Tensor]) -> Tensor:
        """A wearer's standardised mean, less that of training wearers whose classes have the same shares.

        It is NaN for a missing sensor. Each level counts by its information, since a level that single frames
        hardly show explains little.
        """
        each = [self.information[level] * p @ self.means[level] for level, p in shares.items()]
        return mean - torch.stack(each).sum(0) / sum(self.information.values())

    def variety(self, found: Mapping[str, float]) -> float:
        """How many activities the model tells apart in a wearer: 0 for one, and about 1 for all.

        `found` is each level's `information` in the wearer. The less varied level counts, since one action is
        one way to move, whichever activities it is part of.
        """
        return min(nats / self.information[level] for level, nats in found.items())

    def with_classes(self, level: str, means: Tensor) -> Self:
        """With added classes, which are taken to be as common as the average old one."""
        old = self.shares[level]
        shares = torch.cat([old, old.mean().expand(len(means))])
        return replace(
            self,
            shares={**self.shares, level: shares / shares.sum()},
            means={**self.means, level: torch.cat([self.means[level], means])},
        )


def standardised(features: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
    """NaN stays NaN, and a feature with no spread becomes 0."""
    return ((features - centre) * torch.where(spread > 0, 1 / spread, 0)).clamp_(-_LARGEST_SD, _LARGEST_SD)


def entropy(p: Tensor) -> Tensor:
    """Of `(..., class)` probabilities, in nats."""
    return torch.special.entr(p).sum(-1)


def information(p: Tensor, weights: Tensor | None = None) -> float:
    """The mutual information of frame and class, in nats, for `(frame, class)` probabilities.

    It is high only if the frames are each sure of their class, and are of many classes.
    """
    weights = p.new_full((len(p),), 1 / len(p)) if weights is None else weights
    return float(entropy(weights @ p) - weights @ entropy(p))


def distance(offset: Tensor) -> float:
    """The root mean square of an offset, over the features of the sensors that are there."""
    return float(offset.square().nanmean().nan_to_num().sqrt())
