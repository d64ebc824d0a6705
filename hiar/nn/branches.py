"""The papers' descriptions of a window of atomic scores, as layers for the composite head."""

import torch
from torch import Tensor, nn

from hiar.features.handcrafted import NAMES, handcrafted
from hiar.features.subspace import dominant_subspace
from hiar.nn.temporal import or_everywhere, shifted, window_mean

_VECTORS_TO_EACH_SIDE = 9  # a window has 19 score vectors, about as many as in the papers


class _Branch(nn.Module):
    def __init__(self, features: int, width: int, reach: int, causal: bool) -> None:
        super().__init__()
        self.step = max(1, round(reach / _VECTORS_TO_EACH_SIDE))
        self.span = self.step * _VECTORS_TO_EACH_SIDE
        self.reach = (self.span + self.step // 2) * (2 if causal else 1)
        self.ahead = 0 if causal else None
        self.out = nn.Linear(features, width)

    def windows(self, scores: Tensor, present: Tensor) -> Tensor:
        """The score vectors around each frame, as `(batch, frame, unit, vector in window)`."""
        smooth = window_mean(scores, present, self.step // 2, self.ahead) * present
        return torch.stack(shifted(smooth, self.span, self.step, self.ahead), 3)


class HandcraftedBranch(_Branch):
    """The 18 handcrafted features of each score around each frame, through a linear layer.

    Args:
        units: How many scores a frame has.
        width: Of the output.
        reach: About how many frames to each side the window goes.
        causal: The window lies wholly behind its frame.

    Shape:
        - Input: `(batch, frame, unit)`, from 0 to 1.
        - Output: `(batch, frame, width)`.

    Example:
        >>> HandcraftedBranch(units=5, width=16)(torch.rand(8, 100, 5)).shape
        torch.Size([8, 100, 16])
    """

    def __init__(self, units: int, width: int, reach: int = 16, causal: bool = False) -> None:
        super().__init__(units * len(NAMES), width, reach, causal)
        self.softness = 0.05  # softens the features that count crossings, so that they have gradients

    def forward(self, scores: Tensor, present: Tensor | None = None) -> Tensor:
        present = or_everywhere(present, scores)
        mask = torch.stack(shifted(present, self.span, self.step, self.ahead), 3) > 0
        features = handcrafted(self.windows(scores, present), mask, self.softness)
        return self.out(torch.tanh(features / 2).flatten(2))


class SubspaceBranch(_Branch):
    """The directions in which the scores around each frame vary most, through a linear layer.

    Args:
        units: How many scores a frame has.
        width: Of the output.
        reach: About how many frames to each side the window goes.
        rank: How many directions are kept.
        causal: The window lies wholly behind its frame.

    Shape:
        - Input: `(batch, frame, unit)`, from 0 to 1.
        - Output: `(batch, frame, width)`.

    Example:
        >>> SubspaceBranch(units=5, width=16)(torch.rand(8, 100, 5)).shape
        torch.Size([8, 100, 16])
    """

    def __init__(self, units: int, width: int, reach: int = 16, rank: int = 2, causal: bool = False) -> None:
        super().__init__(units * rank, width, reach, causal)
        self.rank = rank

    def forward(self, scores: Tensor, present: Tensor | None = None) -> Tensor:
        windows = self.windows(scores, or_everywhere(present, scores))
        return self.out(dominant_subspace(windows, self.rank).flatten(2))
