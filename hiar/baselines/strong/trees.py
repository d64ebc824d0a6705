"""Boosted trees, evaluated as tensor operations."""

import torch
from torch import Tensor, nn


class Trees(nn.Module):
    """For each class, `rounds` complete binary trees whose leaves add up to its logit.

    A split is a ramp and not a step: a feature within `softness / 2` standard deviations of the threshold
    goes partly to each side. So the logits are continuous, and a new wearer who lies just across a threshold
    is not judged quite differently.

    Attributes:
        columns: `(class, node, round)`: the feature that each node tests. A missing feature goes left, but
            goes right if the column is raised by the number of features. Nodes are numbered level by level.
            Of a level with `n` nodes, node `i` leads to nodes `i` (left) and `n + i` (right) of the next.
        thresholds: `(class, node, round, 1)`.
        leaves: `(class, leaf, round, 1)`.

    Shape:
        - Input: `(feature, example)`, standardised, with NaN where missing.
        - Output: `(class, example)` logits.
    """

    columns: Tensor
    thresholds: Tensor
    leaves: Tensor

    def __init__(self, classes: int, rounds: int, depth: int, softness: float) -> None:
        super().__init__()
        self.classes, self.rounds, self.softness = classes, rounds, softness
        self.level_sizes = [2**level for level in reversed(range(depth))]
        self.nodes = 2**depth - 1
        self.far = 1e4  # beyond any threshold
        self.register_buffer("columns", torch.zeros(classes, self.nodes, rounds, dtype=torch.int32))
        self.register_buffer("thresholds", torch.zeros(classes, self.nodes, rounds, 1))
        self.register_buffer("leaves", torch.zeros(classes, 2**depth, rounds, 1))

    def forward(self, x: Tensor) -> Tensor:
        x, far = x / self.softness, self.far / self.softness
        x = torch.cat([torch.nan_to_num(x, -far), torch.nan_to_num(x, far)])
        ramp_starts = self.thresholds / self.softness - 0.5
        logits: list[Tensor] = []
        for number in range(self.classes):  # one class at a time, so that the work stays in the CPU's cache
            tested = x.index_select(0, self.columns[number].flatten()).reshape(self.nodes, self.rounds, -1)
            rightward = tested.sub_(ramp_starts[number]).clamp_(0.0, 1.0)
            values = self.leaves[number]
            for size in self.level_sizes:
                left, right = values[:size], values[size:]
                values = torch.addcmul(left, right - left, rightward[size - 1 : 2 * size - 1])
            logits.append(values.sum(1))
        return torch.cat(logits)
