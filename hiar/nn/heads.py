"""The atomic score head and the composite head."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from hiar.nn.margins import delay_to_match, sides
from hiar.nn.poolings import OrderPooling
from hiar.nn.temporal import Drop, or_everywhere, weighed, window_max, window_mean

_LOCAL_REACH = 3  # of the atomic head's convolutions, in frames


class AtomicHead(nn.Module):
    """A frame's features to a logit for each atomic action, from the few frames around it.

    A linear layer and two convolutions give a hidden layer. The logits are linear in that layer, its mean
    and its maximum.

    Args:
        inputs: How many features a frame has.
        outputs: How many logits it gets.
        width: Of the hidden layer.
        pool_reach: How many frames to each side the mean and the maximum go.
        dropout: The share of hidden units left out in training. The features then get an offset as well, one
            for a whole window, as a wearer's habits would give them.
        ahead: If given, it looks only this many frames ahead, and the rest of both sides' frames behind.

    Shape:
        - Input: `(batch, frame, input)`.
        - Output: The logits, `(batch, frame, output)`, and the hidden layer, `(batch, frame, width)`.

    Example:
        >>> logits, hidden = AtomicHead(inputs=48, outputs=5, width=32)(torch.randn(8, 20, 48))
        >>> logits.shape, hidden.shape
        (torch.Size([8, 20, 5]), torch.Size([8, 20, 32]))
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        width: int = 64,
        pool_reach: int = 8,
        dropout: float = 0.1,
        ahead: int | None = None,
    ) -> None:
        super().__init__()
        self.width, self.pool_reach, self.offset_size = width, pool_reach, dropout
        self.ahead, self.pool_ahead = ahead, pool_reach if ahead is None else 0
        self.stem = nn.Linear(inputs, width)
        self.convolutions = OrderPooling(width, _LOCAL_REACH, dropout, ahead)
        self.drop = Drop(dropout)
        self.out = nn.Linear(3 * width, outputs)
        self.reach = self.convolutions.reach + max(sides(pool_reach, self.pool_ahead))

    def forward(self, features: Tensor, present: Tensor | None = None) -> tuple[Tensor, Tensor]:
        present = or_everywhere(present, features)
        x = weighed(features, self.stem.weight.t()) + self.stem.bias
        if self.training:
            x = x + (self.offset_size * torch.randn_like(features[:, :1])) @ self.stem.weight.t()
        hidden = self.convolutions(x, present)
        return self.logits(hidden, delay_to_match(present, self.ahead)), hidden

    def logits(self, hidden: Tensor, present: Tensor) -> Tensor:
        return self.out(self.drop(self.pooled(hidden, present)))

    def pooled(self, hidden: Tensor, present: Tensor) -> Tensor:
        """The last layer's input: the hidden layer, with its mean and its maximum around each frame."""
        mean, peak = (
            window_mean(hidden, present, self.pool_reach, self.pool_ahead),
            window_max(hidden, present, self.pool_reach, self.pool_ahead),
        )
        return torch.cat([hidden, mean, peak], 2)


class CompositeHead(nn.Module):
    """Atomic scores over time to a logit for each composite activity.

    Args:
        units: How many scores a frame has.
        outputs: How many logits it gets.
        width: Of the hidden layers.
        hidden: The width of the atomic head's hidden layer, if that is read beside the scores.
        pooling: Gathers the context, at this `width`. By default an `OrderPooling`.
        branches: Layers such as `HandcraftedBranch`, whose outputs are added to the pooling's.
        dropout: The share of hidden units left out in training.

    Shape:
        - Input: The scores, `(batch, frame, unit)` from 0 to 1; `present`; and `(batch, frame, hidden)`.
        - Output: `(batch, frame, output)`.

    Example:
        >>> head = CompositeHead(units=5, outputs=3, width=16, pooling=MeanPooling(width=16, reach=20))
        >>> head(torch.rand(8, 100, 5)).shape
        torch.Size([8, 100, 3])
    """

    def __init__(
        self,
        units: int,
        outputs: int,
        width: int = 48,
        hidden: int = 0,
        pooling: nn.Module | None = None,
        branches: Sequence[nn.Module] = (),
        dropout: float = 0.1,
    ) -> None:
        super().__init__()
        self.reads_hidden = hidden > 0
        self.score_gain = 4.0  # most scores are near 0, and this makes them count as much as the hidden layer
        self.drop = Drop(dropout)
        self.stem = nn.Linear(units + hidden, width)
        self.pooling = OrderPooling(width, dropout=dropout) if pooling is None else pooling
        self.branches = nn.ModuleList(branches)
        self.out = nn.Linear(width, outputs)
        self.reach: int = max(getattr(part, "reach", 0) for part in (self.pooling, *branches))

    def forward(self, scores: Tensor, present: Tensor | None = None, hidden: Tensor | None = None) -> Tensor:
        present = or_everywhere(present, scores)
        x = self.score_gain * scores
        if self.reads_hidden:
            assert hidden is not None, "This head was built to read a hidden layer too."
            if self.training:  # half the windows must do without, or the scores would be ignored
                hidden = self.drop(hidden) * (torch.rand_like(hidden[:, :1, :1]) < 0.5)
            x = torch.cat([x, hidden], 2)
        x = self.pooling(self.stem(x), present)
        for branch in self.branches:
            x = x + torch.tanh(branch(scores, present))
        return self.out(self.drop(x))
