"""The second step of adapting: a readout of the wearer's own, fitted on the network's predictions.

One wearer does an activity in much the same way each time, so their frames form tighter groups than the
training wearers' did together. A discriminant finds those groups, and the network's majority names them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hiar.adaptation.offset import ramp
from hiar.adaptation.reference import Reference, information
from hiar.nn.readout import Readout

# Each pair is where a kind of evidence starts to count, and where it is enough.
_FRAMES_PER_CLASS = (10, 25)
_CLARITIES = (0.1, 0.3)  # the share of the classes' entropy that single frames resolve, in training
_VARIETIES = (0.55, 0.8)
_VARIETIES_WITH_USUAL_SHARES = (0.2, 0.5)
_SHARE_GAPS = (0.04, 0.02)
_DISAGREEMENTS = (2.5, 1.5)  # of the readout with its own labels, over the errors that the network expects

_ROUNDS = 6
_SHARPENING = 3.0  # multiplies the logits that serve as labels
_PULL = 0.95  # towards the training data's shares; 1 would enforce them
_PULL_ROUNDS = 20
_FREE_NATS = 0.05  # the logarithm of a class's share may be off by this much before it is pulled
_PENALTY = 0.03  # times the features' mean variance
_LEAST_SPREAD = 0.1
_MARGIN_NATS = 5.0  # a typical frame's class leads the next by this much in the wearer's readout
_FEWEST_ERRORS = 0.01
_TINY = 1e-4


@dataclass(frozen=True)
class SelfTrainingGate:
    """What speaks for self-training a level.

    Attributes:
        trust: How far to go, from 0 to 1.
        doubt: What speaks most against it.
        usualness: From 0 to 1: how far the wearer is seen to do what the training wearers did. Pulling the
            classes towards their usual shares mends one that the network overlooks. But it also invents one
            that the wearer never does, so it goes only this far.
    """

    trust: float
    doubt: str
    usualness: float


def self_training_gate(p: Tensor, reference: Reference, level: str) -> SelfTrainingGate:
    """From the network's `(frame, class)` probabilities for a wearer."""
    shares, usual_information = reference.shares[level], reference.information[level]
    entropy = float(torch.special.entr(shares).sum()) + _TINY
    overlap = float((p.mean(0) * shares).sqrt().sum())  # Bhattacharyya's coefficient
    usualness, variety = ramp((1 - overlap) / entropy, *_SHARE_GAPS), information(p) / usual_information
    conditions = {
        "single frames do not tell the classes apart": ramp(usual_information / entropy, *_CLARITIES),
        "there is too little data": ramp(len(p) / len(shares), *_FRAMES_PER_CLASS),
        # Where the shares are usual, little variety comes of an unsure network, and not of few activities.
        "too few activities can be told apart": max(
            ramp(variety, *_VARIETIES), usualness * ramp(variety, *_VARIETIES_WITH_USUAL_SHARES)
        ),
    }
    return SelfTrainingGate(
        math.prod(conditions.values()), min(conditions, key=conditions.__getitem__), usualness
    )


class Discriminant:
    """Linear discriminant analysis of fixed `(example, feature)` rows, for labels that change."""

    def __init__(self, x: Tensor) -> None:
        self.mean, self.gain = x.mean(0), 1 / (x.std(0) + _LEAST_SPREAD)
        self.x = (x - self.mean) * self.gain
        total = self.x.T @ self.x
        total.diagonal().add_(_PENALTY * total.diagonal().mean() + _TINY * len(x))
        self._factor = torch.linalg.cholesky(total)

    def fit(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        """The `(feature, class)` weights and the biases, for `(example, class)` probabilities."""
        counts = labels.sum(0)
        centres = self.x.T @ labels / (counts + 1)
        # The scatter within classes is the total less that of the centres, so Woodbury's identity applies.
        solved = torch.cholesky_solve(centres, self._factor)
        rest = torch.eye(len(counts), device=labels.device) - counts[:, None] * (centres.T @ solved)
        weight = torch.linalg.solve(rest, solved, left=False)
        bias = -0.5 * (centres * weight).sum(0)
        weight = weight * self.gain[:, None]
        return weight, bias - self.mean @ weight


def _fitted(discriminants: Sequence[Discriminant], examples: Tensor, labels: Tensor) -> tuple[Tensor, ...]:
    """A readout's weights and biases, and the logits that they give the examples."""
    weights, biases = zip(*(each.fit(labels) for each in discriminants), strict=True)
    weight, bias = torch.stack(weights), torch.stack(biases).sum(0)
    return weight, bias, examples.flatten(1) @ weight.flatten(0, 1) + bias


def after_trial(
    grounds: SelfTrainingGate, examples: Tensor, discriminants: Sequence[Discriminant], logits: Tensor
) -> SelfTrainingGate:
    """A readout that cannot even repeat the network's answers is the weaker model, and gets less trust."""
    *_, own = _fitted(discriminants, examples, (_SHARPENING * logits).softmax(1))
    disagreement = float((own.argmax(1) != logits.argmax(1)).float().mean())
    errors = 1 - float(logits.softmax(1).amax(1).mean()) + _FEWEST_ERRORS
    if (fitness := ramp(disagreement / errors, *_DISAGREEMENTS)) == 1:
        return grounds
    return replace(grounds, trust=grounds.trust * fitness, doubt="the classes form no clear groups")


@torch.no_grad()
def self_train(
    readout: Readout,
    examples: Tensor,
    discriminants: Sequence[Discriminant],
    logits: Tensor,
    targets: Tensor,
    shares: Tensor,
    grounds: SelfTrainingGate,
    steady: Callable[[Tensor], Tensor],
) -> Tensor:
    """Add to the weights of a wearer's readout, and give the examples' new logits.

    Args:
        examples: From `Readout.examples`. `discriminants` has one for each of their three parts.
        logits: `(example, class)`, of the network as it is.
        targets: The same shape, with 1 for a true label. A frame that has one keeps it.
        shares: Of the classes in training.
        steady: Averages the examples' logits over a short time, so that a flicker becomes no label.
    """
    adapted = logits
    for _ in range(_ROUNDS):
        pulled = _pulled(steady(adapted), shares, _PULL * grounds.trust * grounds.usualness)
        labels = torch.where(targets.any(1, keepdim=True), targets, (_SHARPENING * pulled).softmax(1))
        weight, bias, own = _fitted(discriminants, examples, labels)
        first, second = own.topk(2).values.unbind(1)
        if not (margin := float((first - second).median())) > 0:
            return logits
        scale = grounds.trust * _MARGIN_NATS / margin
        # A discriminant would give a class that the wearer never does a few frames of its own.
        rarity = grounds.trust * ((labels.mean(0) + _TINY) / (shares + _TINY)).log().clamp(max=0)
        adapted = logits + scale * own + rarity
    readout.weight += scale * weight
    readout.bias += scale * bias + rarity
    return adapted


def _pulled(logits: Tensor, shares: Tensor, pull: float) -> Tensor:
    """The logits with a bias for each class that brings the mean probabilities near to `shares`."""
    bias = torch.zeros_like(shares)
    for _ in range(_PULL_ROUNDS if pull else 0):
        found = (logits + bias).softmax(1).mean(0)
        wanted = bias + ((shares + _TINY) / (found + _TINY)).log()
        bias = pull * torch.nn.functional.softshrink(wanted, _FREE_NATS)
    return logits + bias
