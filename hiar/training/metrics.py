"""The metrics that `fit`, `validate` and `test` log for every model."""

import torch
from torch import Tensor, nn
from torchmetrics import SumMetric
from torchmetrics.classification import MulticlassConfusionMatrix, MultilabelStatScores

from hiar.inference.measures import macro_f1

_LEAST_PROBABILITY = 1e-6  # keeps the loss of a confident mistake finite


class LevelMetrics(nn.Module):
    """One level's metrics over labelled frames. Classes that the model lacks count together as one more."""

    def __init__(self, classes: int, exclusive: bool, overlap: bool) -> None:
        """`exclusive`: the probabilities sum to 1. `overlap`: several classes can be true at once."""
        super().__init__()
        self.exclusive, self.overlap = exclusive, overlap
        self.counts = MultilabelStatScores(classes + 1, average=None, validate_args=False)
        self.confusion = MulticlassConfusionMatrix(classes + 1, validate_args=False)
        self.loss = SumMetric()

    def update(self, scores: Tensor, targets: Tensor) -> None:
        """`(batch, frame, class)` probabilities, and targets with NaN where unknown."""
        labelled = (targets == 1).any(2) | (targets == 0).all(2)
        if not labelled.any():
            return
        p, targets = scores[labelled].float(), targets[labelled]
        true = torch.cat([targets == 1, (targets == 0).all(1, keepdim=True)], 1)
        best = p.argmax(1, keepdim=True)
        found = nn.functional.pad((p > 0.5) & ~targets.isnan() & self.overlap, [0, 1]).scatter(1, best, True)
        self.counts.update(found.long(), true.long())
        self.confusion.update(
            best[:, 0], torch.where(true.gather(1, best), best, true.long().argmax(1, True))[:, 0]
        )
        right = torch.where(targets == 1, p, torch.where((targets == 0) & (not self.exclusive), 1 - p, 1))
        self.loss.update(-right.clamp(min=_LEAST_PROBABILITY).log().sum())

    def finish(self) -> tuple[dict[str, float], Tensor]:
        """The metrics, or none if no frame had a label, and the confusion matrix. Then it starts again."""
        hits, false_alarms, _, misses, _ = self.counts.compute().cpu().numpy().T
        matrix, loss = self.confusion.compute().cpu(), float(self.loss.compute())
        for metric in (self.counts, self.confusion, self.loss):
            metric.reset()
        if not (frames := int(matrix.sum())):
            return {}, matrix
        return {
            "accuracy": int(matrix.trace()) / frames,
            "macro_f1": macro_f1(hits, hits + misses, hits + false_alarms),
            "loss": loss / frames,
        }, matrix
