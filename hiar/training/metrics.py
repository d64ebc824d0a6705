"""The metrics that `fit`, `validate` and `test` log for every model."""

import torch
from torch import Tensor
from torch.nn import functional as F
from torchmetrics import Metric

from hiar.inference.measures import macro_f1

_LEAST_PROBABILITY = 1e-6  # keeps the loss of a confident mistake finite


class LevelMetrics(Metric):
    """One level's metrics over labelled frames. Classes that the model lacks count together as one more."""

    counts: Tensor
    confusion: Tensor
    loss: Tensor

    def __init__(self, classes: int, exclusive: bool, overlap: bool) -> None:
        """`exclusive`: the probabilities sum to 1. `overlap`: several classes can be true at once."""
        super().__init__()
        self.exclusive, self.overlap = exclusive, overlap
        size = classes + 1
        # For each class: the frames that are rightly given it, that have it, and that are given it.
        self.add_state("counts", torch.zeros(3, size, dtype=torch.int64), dist_reduce_fx="sum")
        self.add_state("confusion", torch.zeros(size * size, dtype=torch.int64), dist_reduce_fx="sum")
        self.add_state("loss", torch.zeros(()), dist_reduce_fx="sum")

    def update(self, scores: Tensor, targets: Tensor) -> None:
        """`(batch, frame, class)` probabilities, and targets with NaN where unknown.

        Unlabelled frames are masked and not cut out, since that would make a GPU wait for the CPU.
        """
        p, targets = scores.flatten(0, 1).float(), targets.flatten(0, 1)
        true = torch.cat([targets == 1, (targets == 0).all(1, keepdim=True)], 1)
        labelled = true.any(1, keepdim=True)
        best = p.argmax(1, keepdim=True)
        found = F.pad((p > 0.5) & ~targets.isnan() & self.overlap, [0, 1]).scatter(1, best, True) & labelled
        self.counts += torch.stack([found & true, true, found]).sum(1)
        true_class = torch.where(true.gather(1, best), best, true.long().argmax(1, True))
        self.confusion.scatter_add_(0, (true_class * true.shape[1] + best)[:, 0], labelled[:, 0].long())
        right = torch.where(targets == 1, p, torch.where((targets == 0) & (not self.exclusive), 1 - p, 1))
        self.loss -= torch.where(labelled, right.clamp(min=_LEAST_PROBABILITY).log(), 0).sum()

    def compute(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.counts, self.confusion, self.loss

    def finish(self) -> tuple[dict[str, float], Tensor]:
        """The metrics, or none if no frame had a label, and the confusion matrix."""
        states = self.compute() if self.update_called else (self.counts, self.confusion, self.loss)
        counts, confusion, loss = (x.cpu() for x in states)
        matrix = confusion.view(counts.shape[1], -1)
        if not (frames := int(matrix.sum())):
            return {}, matrix
        return {
            "accuracy": int(matrix.trace()) / frames,
            "macro_f1": macro_f1(*counts.numpy()),
            "loss": float(loss) / frames,
        }, matrix
