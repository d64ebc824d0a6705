"""The last step of every strong baseline: from a level's logits to its probabilities."""

import torch
from torch import Tensor, nn

from hiar.data.spec import Spec


class Calibration(nn.Module):
    """Scales `(..., class)` logits, adds an offset, and gives probabilities.

    Attributes:
        exclusive: One class is right, so the probabilities are a softmax. Otherwise each is a sigmoid.
    """

    slope: Tensor
    offset: Tensor

    def __init__(self, spec: Spec, level: str) -> None:
        super().__init__()
        self.level = level
        self.exclusive = level == "composite" or not spec.atomic_overlap
        self.register_buffer("slope", torch.ones(()))
        self.register_buffer("offset", torch.zeros(()))

    def forward(self, logits: Tensor) -> Tensor:
        logits = logits * self.slope + self.offset
        return logits.softmax(-1) if self.exclusive else logits.sigmoid()

    def set(self, slope: float, offset: float) -> None:
        self.slope.fill_(slope)
        self.offset.fill_(offset)
