"""The second step of adapting: a readout of the wearer's own, fitted on the model's answers.

One wearer does an activity in much the same way each time, so their frames form tighter groups than the
training wearers' did together. A linear discriminant finds those groups, and the model's answers name them.

This is self-training with pseudo-labels from class centres, as in SHOT (Liang et al., arXiv:2002.08546).
The labels are sharpened and drawn towards the training shares, as in ReMixMatch (Berthelot et al.,
arXiv:1911.09785). Unlike both, it trains no layer by gradient descent, averages the labels over time, and is
gated by evidence that the wearer does several activities. The constants were chosen on the benchmark's
development folds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hiar.adaptation.standardising import clarity, ramp
from hiar.inference.reference import Reference, entropy, information
from hiar.nn.discriminant import Discriminant

# Each pair is where a kind of evidence starts to count, and where it is enough.
_FRAMES_PER_CLASS = (10, 25)
_VARIETIES = (0.55, 0.8)
_VARIETIES_WITH_USUAL_SHARES = (0.2, 0.5)
_SHARE_GAPS = (0.04, 0.02)  # 1 less the overlap of the wearer's and the training shares, over their entropy
_DISAGREEMENTS = (2.5, 1.5)  # of the readout with its own labels, over the errors that the model expects

_ROUNDS = 4
_SHARPENING, _TRIAL_SHARPENING = 1.5, 3.0  # multiply the logits that serve as labels
_ALIGNMENT = 0.95  # how far the labels' shares are drawn to the training data's; 1 would enforce them
_ALIGNMENT_ROUNDS = 20
# The shares of a few classes differ much between wearers, so they are drawn half as far as those of many.
_FEW_AND_MANY_CLASSES = (4, 10)
_FREE_NATS = 0.05  # the logarithm of a class's share may be off by this much before it is drawn
_PENALTY = 0.03  # times the features' mean variance
_SPREAD_FLOOR = 0.1
_MARGIN_NATS = 3.5  # a typical frame's class leads the next by this much in the wearer's readout
_FEWEST_ERRORS = 0.01
_TEMPERATURES = (1.0, 16.0)
_BISECTIONS = 12
_TINY = 1e-4


@dataclass(frozen=True)
class SelfTrainingGate:
    """How far the evidence allows a level to be self-trained.

    Attributes:
        weight: From 0 to 1.
        skip_reason: What speaks most against it.
        class_share_match: From 0 to 1: how far the wearer is seen to do what the training wearers did.
            Drawing the classes towards their usual shares mends one that the model overlooks. But it also
            invents one that the wearer never does, so it goes only this far.
    """

    weight: float
    skip_reason: str
    class_share_match: float

    @classmethod
    def of(
        cls, p: Tensor, frames: int, reference: Reference, level: str, presumption: float
    ) -> "SelfTrainingGate":
        """From the model's probabilities for some of a wearer's `frames`, and `Standardised.presumption`."""
        shares = reference.shares[level]
        overlap = float((p.mean(0) * shares).sqrt().sum())  # Bhattacharyya's coefficient
        match = ramp((1 - overlap) / (float(entropy(shares)) + _TINY), *_SHARE_GAPS)
        variety = information(p) / reference.information[level]
        conditions = {
            "single frames do not tell the classes apart": clarity(reference, level),
            "there is too little data": ramp(frames / len(shares), *_FRAMES_PER_CLASS),
            # Where the shares are usual, little variety comes of an unsure model, and not of few activities.
            "too few activities can be told apart": max(
                ramp(variety, *_VARIETIES), match * ramp(variety, *_VARIETIES_WITH_USUAL_SHARES), presumption
            ),
        }
        reason = min(conditions, key=conditions.__getitem__)
        match *= (1 + ramp(len(shares), *_FEW_AND_MANY_CLASSES)) / 2
        return cls(math.prod(conditions.values()), reason, max(match, presumption))


@dataclass(frozen=True)
class WearerReadout:
    """A `Readout`'s `(3, feature, class)` weight and its bias, and the logits that they give the examples."""

    weight: Tensor
    bias: Tensor
    logits: Tensor


class ReadoutFitter:
    """Fits readouts to changing labels. Each of the three parts of `Readout.examples` has a discriminant."""

    def __init__(self, examples: Tensor) -> None:
        self._examples, self._mean = examples, examples.mean(0)
        self._gain = 1 / (examples.std(0) + _SPREAD_FLOOR)
        parts = ((examples - self._mean) * self._gain).transpose(0, 1).contiguous()
        self._discriminants = [Discriminant(x, _PENALTY * x.square().mean() + _TINY) for x in parts]

    def fit(self, labels: Tensor) -> WearerReadout:
        """`labels` are `(example, class)` probabilities."""
        weights, biases = zip(*(x.fit(labels, prior_examples=1) for x in self._discriminants), strict=True)
        weight = torch.stack(weights) * self._gain[:, :, None]
        bias = torch.stack(biases).sum(0) - self._mean.flatten() @ weight.flatten(0, 1)
        return WearerReadout(weight, bias, self._examples.flatten(1) @ weight.flatten(0, 1) + bias)


def after_trial(gate: SelfTrainingGate, fitter: ReadoutFitter, logits: Tensor) -> SelfTrainingGate:
    """A readout that cannot even repeat the model's answers is the weaker model, and gets less weight."""
    own = fitter.fit((_TRIAL_SHARPENING * logits).softmax(1)).logits
    disagreement = float((own.argmax(1) != logits.argmax(1)).float().mean())
    errors = 1 - float(logits.softmax(1).amax(1).mean()) + _FEWEST_ERRORS
    if (fitness := ramp(disagreement / errors, *_DISAGREEMENTS)) == 1:
        return gate
    return replace(gate, weight=gate.weight * fitness, skip_reason="the classes form no clear groups")


def self_train(
    fitter: ReadoutFitter,
    logits: Tensor,
    targets: Tensor,
    shares: Tensor,
    gate: SelfTrainingGate,
    smooth: Callable[[Tensor], Tensor],
) -> WearerReadout | None:
    """The readout whose logits are to be added to the model's. None if it finds no groups at all.

    Args:
        logits: `(example, class)`, of the model as it is.
        targets: The same shape, with 1 for a true label. A frame that has one keeps it.
        shares: Of the classes in training.
        smooth: Averages the examples' logits over a short time, so that a flicker becomes no label.
    """
    readout = None
    for _ in range(_ROUNDS):
        adapted = logits if readout is None else logits + readout.logits
        aligned = _aligned(smooth(adapted), shares, _ALIGNMENT * gate.weight * gate.class_share_match)
        labels = torch.where(targets.any(1, keepdim=True), targets, (_SHARPENING * aligned).softmax(1))
        fitted = fitter.fit(labels)
        first, second = fitted.logits.topk(2).values.unbind(1)
        if not (margin := float((first - second).median())) > 0:
            return None
        scale = gate.weight * _MARGIN_NATS / margin
        # A discriminant would give a class that the wearer never does a few frames of its own.
        rarity = gate.weight * ((labels.mean(0) + _TINY) / (shares + _TINY)).log().clamp(max=0)
        readout = WearerReadout(
            scale * fitted.weight, scale * fitted.bias + rarity, scale * fitted.logits + rarity
        )
    return readout


def _aligned(logits: Tensor, shares: Tensor, strength: float) -> Tensor:
    """The logits with a bias for each class that brings the mean probabilities near to `shares`."""
    bias = torch.zeros_like(shares)
    for _ in range(_ALIGNMENT_ROUNDS if strength else 0):
        found = (logits + bias).softmax(1).mean(0)
        wanted = bias + ((shares + _TINY) / (found + _TINY)).log()
        bias = strength * torch.nn.functional.softshrink(wanted, _FREE_NATS)
    return logits + bias


def temperature(before: Tensor, after: Tensor) -> float:
    """What the `(frame, class)` logits after self-training must be divided by, to keep the confidence honest.

    Agreeing with its own labels is no evidence. So the model ends as sure of its answers, on average, as it
    was of those same answers before. The more of them it has changed, the less sure that is.
    """
    wanted = float(before.softmax(1).gather(1, after.argmax(1, keepdim=True)).mean())
    low, high = _TEMPERATURES
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_too_sure = float((after / middle).softmax(1).amax(1).mean()) > wanted
        low, high = (middle, high) if is_too_sure else (low, middle)
    return low
