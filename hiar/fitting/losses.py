"""Losses on `(batch, frame, class)` logits. Targets are 0 or 1, or NaN where unknown.

`weak` marks the spans of weak labels, and is None for a level that has none.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

_SMOOTHING = 0.05
_FEWEST_FRAMES = 4


def _weighted_mean(loss: Tensor, weight: Tensor) -> Tensor:
    return (loss * weight).sum() / weight.sum().clamp(min=1)


def exclusive_loss(logits: Tensor, targets: Tensor, weak: Tensor | None, balance: float = 0.5) -> Tensor:
    """Cross-entropy where one class is right. A weak label asks for its class in the likeliest frames.

    A frame weighs its class's frames in the batch to the power `-balance`: drawing long windows around a
    rare class cannot make it common.
    """
    log_p = logits.log_softmax(2)
    positive = (targets == 1).float()
    count = positive.sum(2)
    loss = -(1 - _SMOOTHING) * (log_p * positive).sum(2) / count.clamp(min=1) - _SMOOTHING * log_p.mean(2)
    rarity = (positive.sum() / positive.sum((0, 1)).clamp(min=_FEWEST_FRAMES)) ** balance
    timed = _weighted_mean(loss, positive @ rarity)
    return timed if weak is None else timed + weak_label_loss(log_p, weak)


def one_vs_all_loss(logits: Tensor, targets: Tensor, weak: Tensor | None) -> Tensor:
    """Binary cross-entropy, summed over the classes and averaged over the frames that have a target."""
    known = ~targets.isnan()
    loss = F.binary_cross_entropy_with_logits(logits, targets.nan_to_num(), reduction="none")
    timed = _weighted_mean((loss * known).sum(2), known.any(2))
    return timed if weak is None else timed + weak_label_loss(F.logsigmoid(logits), weak)


def weak_label_loss(log_p: Tensor, weak: Tensor) -> Tensor:
    """Each weak label's loss on its best frames: a fifth of its span, so that one frame cannot satisfy it."""
    ranked = log_p.masked_fill(~weak, -1e4).sort(1, descending=True).values
    best = torch.arange(weak.shape[1], device=weak.device)[:, None] < weak.sum(1, keepdim=True) / 5
    return -((ranked * best).sum(1) / best.sum(1).clamp(min=1)).sum() / len(weak)
