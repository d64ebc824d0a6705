"""Ways to gather what happens around each frame."""

import math

from torch import Tensor, nn
from torch.nn import functional as F

from hiar.nn.margins import drop_lookahead, pad_lookahead, sides
from hiar.nn.temporal import ResidualConvolution, or_everywhere, window_mean


class OrderPooling(nn.Module):
    """A learned pooling that sees order, because earlier and later frames have weights of their own.

    It is a stack of residual convolutions whose dilations double: 1, 2, 4 and so on.

    Args:
        width: Of the input and the output.
        reach: About how many frames to each side it looks. It becomes one less than a power of two.
        dropout: The share of units left out in training.
        ahead: If given, it looks only this many frames ahead, and the rest of both sides' frames behind.

    Shape:
        - Input: `(batch, frame, width)`.
        - Output: The same, not negative.

    Example:
        >>> pooling = OrderPooling(width=16, reach=30)
        >>> pooling(torch.randn(8, 100, 16)).shape, pooling.reach
        (torch.Size([8, 100, 16]), 31)
    """

    def __init__(self, width: int, reach: int = 31, dropout: float = 0.0, ahead: int | None = None) -> None:
        super().__init__()
        dilations = [2**i for i in range(round(math.log2(max(reach, 2))))]
        causal, self.lead = ahead is not None, ahead or 0
        self.blocks = nn.ModuleList(
            ResidualConvolution(width, dilation, dropout, causal) for dilation in dilations
        )
        self.norm = nn.LayerNorm(width)
        self.reach = max(sides(sum(dilations), ahead))

    def forward(self, x: Tensor, present: Tensor | None = None) -> Tensor:
        present = or_everywhere(present, x)
        if self.lead > 0:
            x, present = pad_lookahead(x * present, self.lead), pad_lookahead(present, self.lead)
        for block in self.blocks:
            x = block(x, present)
        if self.lead > 0:
            x = drop_lookahead(x, self.lead)
        return F.relu(self.norm(x))


class MeanPooling(nn.Module):
    """The normalised mean around each frame, which is blind to order.

    Args:
        width: Of the input and the output.
        reach: How many frames to each side it averages.
        ahead: If given, it looks only this many frames ahead, and the rest of both sides' frames behind.

    Shape:
        - Input: `(batch, frame, width)`.
        - Output: The same, not negative.

    Example:
        >>> MeanPooling(width=16, reach=10)(torch.randn(8, 100, 16)).shape
        torch.Size([8, 100, 16])
    """

    def __init__(self, width: int, reach: int = 16, ahead: int | None = None) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.half_window, self.ahead = reach, ahead
        self.reach = max(sides(reach, ahead))

    def forward(self, x: Tensor, present: Tensor | None = None) -> Tensor:
        return F.relu(self.norm(window_mean(x, or_everywhere(present, x), self.half_window, self.ahead)))
