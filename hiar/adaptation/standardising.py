"""The first step of adapting: giving a wearer's features the mean and the spread of the training wearers'.

This is the idea of adaptive batch normalisation (Li et al., arXiv:1603.04779), with two departures. A mean
also shows what the wearer did, so it is compared with the mean of training wearers who do the activities that
were found. And the step is taken only as far as the wearer lies beyond the training wearers.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from hiar.adaptation.encoded import EncodedSample
from hiar.inference.members import members_of
from hiar.inference.reference import Reference, distance, entropy, information
from hiar.nn.runner import zero_filled
from hiar.nn.temporal import window_mean

# Each pair is where a kind of evidence starts to count, and where it is enough.
_VARIETIES = (0.3, 0.7)
_FRAMES_PER_CLASS = (2, 10)
_CLARITIES = (0.1, 0.3)  # the share of the classes' entropy that single frames resolve, in training
_DISTANCES_FROM_EVERY_CLASS = (2.5, 3.5)  # over a training wearer's distance
_SLOW_VARIANCES = (0.5, 0.8)  # over that of the training data

_SLOW_REACH = 4  # frames to each side
_SPREAD_FLOOR = 0.1  # is added to both spreads, so that a feature that hardly varies is not blown up
LEAST_WEIGHT = 0.05  # a step that would be taken less far than this is left out


@dataclass(frozen=True)
class Standardised:
    """A sample after the step, which holds the changed model.

    Attributes:
        is_changed: Whether any member's features were changed.
        presumption: From 0 to 1: how far the wearer is presumed to do what the training wearers did, because
            the model's answers say nothing about that.
    """

    sample: EncodedSample
    is_changed: bool
    presumption: float


@dataclass(frozen=True)
class _Moments:
    """The mean and the standard deviation of a wearer's standardised features: NaN for a missing sensor."""

    reference: Reference
    mean: Tensor
    deviation: Tensor

    @classmethod
    def of(cls, features: Tensor, reference: Reference) -> "_Moments":
        mean = (rows := reference.standardised(features)).nanmean(0)
        return cls(reference, mean, rows.sub_(mean).square_().nanmean(0).sqrt())

    def rescaling(
        self, shares: Mapping[str, Tensor], weight: float, of_spread: float
    ) -> tuple[Tensor, Tensor]:
        """A scale and a shift that remove `weight` of the offset, and `of_spread` of the change in spread."""
        reference = self.reference
        scale = (((1 + _SPREAD_FLOOR) / (self.deviation + _SPREAD_FLOOR)) ** of_spread).nan_to_num(1)
        scale = torch.where(reference.spread > 0, scale, 1)
        shift = (1 - scale) * self.mean - weight * reference.offset(self.mean, shares)
        return scale, (1 - scale) * reference.centre + reference.spread * shift.nan_to_num()


def ramp(value: float, none: float, full: float) -> float:
    """0 up to `none`, and 1 from `full` on. They may come in either order."""
    return min(max((value - none) / (full - none), 0.0), 1.0)


def clarity(reference: Reference, level: str) -> float:
    """From 0 to 1: how far single frames told a level's classes apart in training."""
    return ramp(reference.information[level] / (float(entropy(reference.shares[level])) + 1e-4), *_CLARITIES)


def slow_variance(sample: EncodedSample, name: str, spread: Tensor, weights: Tensor | None = None) -> float:
    """The mean variance of a network's features after a moving average, over the square of their `spread`."""
    slow = sample.rows([window_mean(*zero_filled(x), _SLOW_REACH, None) for x in sample.features[name]])
    weights = slow.new_full((len(slow),), 1 / len(slow)) if weights is None else weights
    variances = weights @ (slow - weights @ slow).square()
    return float(variances.sum() / (spread.square() @ (variances > 0).float()).clamp(min=1e-6))


def standardise(sample: EncodedSample, references: Mapping[str, Reference], main: str) -> Standardised:
    """Standardise the features of each member that has a reference, as far as the network `main` needs it.

    The offset depends on the activities that are found, and they on it. So two starts are tried: no offset,
    and the offset if the wearer did what the training wearers did. The second rescues a wearer so far off
    that nearly all their frames fall to one class. The start that tells more activities apart wins.
    """
    members, reference = members_of(sample.runner), references[main]
    enough_data = ramp(sample.frames / max(map(len, reference.shares.values())), *_FRAMES_PER_CLASS)
    if not enough_data or not getattr(members[main], "has_stock_encoder", True):
        return Standardised(sample, False, 0.0)  # a user's encoder has no place for the change
    moments = {
        name: _Moments.of(sample.rows(sample.features[name]), own)
        for name, own in references.items()
        if getattr(members[name], "has_stock_encoder", True)
    }

    def variety_of(probabilities: Mapping[str, Tensor]) -> float:
        return reference.variety({level: information(p) for level, p in probabilities.items()})

    found, presumption = sample.probabilities, 0.0
    if enough_data == 1:
        centred = sample.rescaled({name: x.rescaling(reference.shares, 1, 0) for name, x in moments.items()})
        found = max(found, centred.probabilities, key=variety_of)
        presumption = _presumption(sample, main, moments[main])
    variety = min(max(variety_of(found), presumption), 1)
    shares = {level: p.mean(0) for level, p in found.items()}
    shares = {level: x.lerp(reference.shares[level], presumption) for level, x in shares.items()}
    # A model has learned to bear its training wearers' offsets. Few activities show a larger one.
    borne = reference.distance / max(variety, _VARIETIES[0])
    size = max(distance(reference.offset(moments[main].mean, shares)), borne)
    if (weight := enough_data * ramp(variety, *_VARIETIES) * (1 - (borne / size) ** 2)) < LEAST_WEIGHT:
        return Standardised(sample, False, presumption)
    # Classes that single frames do not show look like an offset in the other members' long windows.
    others = weight * max(min(clarity(reference, level) for level in shares), presumption)
    weights = dict.fromkeys(moments if others >= LEAST_WEIGHT else (), others) | {main: weight}
    changes = {name: moments[name].rescaling(shares, own, own) for name, own in weights.items()}
    return Standardised(sample.rescaled(changes), True, presumption)


def _presumption(sample: EncodedSample, name: str, moments: _Moments) -> float:
    """A model finds few activities where the wearer does few, and also where the wearer is very far off.

    The second is presumed if the wearer's mean is far from that of every class, so that no one activity
    explains it, and yet their features change over time as much as those of the training data.
    """
    reference = moments.reference
    nearest = min(distance(moments.mean - mean) for means in reference.means.values() for mean in means)
    if not (is_far := ramp(nearest / reference.distance, *_DISTANCES_FROM_EVERY_CLASS)):
        return 0.0
    variance = slow_variance(sample, name, reference.spread)
    return is_far * ramp(variance / max(reference.slow_variance, 1e-6), *_SLOW_VARIANCES)
