"""The last layer of a level."""

import torch
from torch import Tensor, nn

from hiar.nn.readout import Readout


class Output(nn.Module):
    """Blends a level's logits from the heads with those of its readout, and gives probabilities.

    Attributes:
        exclusive: One class is right, so the probabilities are a softmax. Otherwise each is a sigmoid.
        head_slope, readout_slope, offset: The blend, which is calibrated on held-out data.
        wearer: In a network that is adapted to a wearer, the wearer's own readout. Its logits are added.
    """

    head_slope: Tensor
    readout_slope: Tensor
    offset: Tensor

    def __init__(self, readout: Readout | None, exclusive: bool) -> None:
        super().__init__()
        self.readout, self.exclusive = readout, exclusive
        self.wearer: Readout | None = None
        self.register_buffer("head_slope", torch.ones(()))
        self.register_buffer("readout_slope", torch.zeros(()))
        self.register_buffer("offset", torch.zeros(()))

    def set_blend(self, head_slope: float = 1.0, readout_slope: float = 0.0, offset: float = 0.0) -> None:
        self.head_slope.fill_(head_slope)
        self.readout_slope.fill_(readout_slope)
        self.offset.fill_(offset)

    def soften(self, temperature: float) -> None:
        """Divide the level's logits by the temperature."""
        for x in (self.head_slope, self.readout_slope, self.offset):
            x.div_(temperature)
        for x in self.wearer.buffers() if self.wearer is not None else ():
            x.div_(temperature)

    def logits(self, head_logits: Tensor, features: Tensor, present: Tensor) -> Tensor:
        logits = head_logits * self.head_slope + self.offset
        if self.readout is not None:
            logits = logits + self.readout(features, present) * self.readout_slope
        if self.wearer is not None:
            logits = logits + self.wearer(features, present)
        return logits

    def forward(self, head_logits: Tensor, features: Tensor, present: Tensor) -> Tensor:
        logits = self.logits(head_logits, features, present)
        return logits.softmax(2) if self.exclusive else logits.sigmoid()
