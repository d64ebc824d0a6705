"""A linear classifier on the encoder's features, fitted in closed form."""

import torch
from torch import Tensor, nn

from hiar.nn.discriminant import Discriminant
from hiar.nn.margins import sides
from hiar.nn.temporal import weighed, window_mean, window_trend

_PENALTY = 0.3  # times the features' mean variance
_PEAK_THRESHOLD = 0.5  # in standard deviations
_EMPHASIS_POWER = 0.35
_MARGIN_NATS = 6.0  # a typical training example's class leads the next by no more than this
_LOGITS_PER_UNIT = 12.0  # puts a regression's outputs, from 0 to 1, on the scale of logits
_ABSENT_LOGIT = -10.0  # of a class that has no example


class Readout(nn.Module):
    """Class logits from the features around each frame: their means, their peaks' means, and their trends.

    It cannot learn its training wearers by heart as a head can, and it needs few examples of a class. Being
    linear, it weighs first and pools afterwards, which costs next to nothing.

    Attributes:
        weight: `(3, feature, class)`, for the means, the peaks and the trends.
    """

    weight: Tensor
    bias: Tensor

    def __init__(self, features: int, classes: int, reach: int, ahead: int | None = None) -> None:
        super().__init__()
        self.reach, self.ahead = reach, ahead
        self.peak_threshold = _PEAK_THRESHOLD
        self.register_buffer("weight", torch.zeros(3, features, classes))
        self.register_buffer("bias", torch.zeros(classes))

    def forward(self, features: Tensor, present: Tensor) -> Tensor:
        """`(batch, frame, class)` logits."""
        levels, trends = weighed(features, torch.cat([self.weight[0], self.weight[2]], 1)).chunk(2, 2)
        levels = levels + weighed(features, self.weight[1], self.peak_threshold)
        levels = window_mean(levels, present, self.reach, self.ahead)
        return levels + window_trend(trends, present, self.reach, self.ahead) + self.bias

    def examples(self, features: Tensor, present: Tensor, windows: Tensor, frames: Tensor) -> Tensor:
        """What the weights multiply, `(example, 3, feature)`, for the given frame of each given window."""
        behind, ahead = sides(self.reach, self.ahead)
        time = torch.arange(-behind, ahead + 1, device=frames.device)
        near = frames[:, None] + time
        inside = near.clamp(0, present.shape[1] - 1)
        share = nn.functional.normalize((near == inside) * present[windows[:, None], inside, 0], 1)
        time = time - (share * time).sum(1, keepdim=True)
        ramp = share * time * ((share * time.square()).sum(1, keepdim=True) + 1).rsqrt()
        x = features[windows[:, None], inside].float()
        means, trends = (torch.stack([share, ramp], 1) @ x).unbind(1)
        return torch.stack([means, (share[:, None] @ _peaks(x))[:, 0], trends], 1)

    @torch.no_grad()
    def fit(self, x: Tensor, targets: Tensor, exclusive: bool, penalty: float = _PENALTY) -> None:
        """Fit on `examples` and their `(example, class)` targets of 0 and 1.

        Classes that exclude each other get linear discriminant analysis, once on the means and peaks and once
        on the trends, which vary apart from them. Classes that may overlap get ridge regression. The
        ridge `penalty` is in units of the features' mean variance.
        """
        levels = x[:, :2].flatten(1)
        if exclusive:
            weight, bias = _discriminant(levels, targets, penalty)
            self.weight[2], trend_bias = _discriminant(x[:, 2], targets, penalty)
            bias = bias + trend_bias
        else:
            weight, bias = _regression(levels, targets, penalty)
            self.weight[2] = 0
        self.weight[:2] = weight.unflatten(0, (2, -1))
        self.bias.copy_(bias)


def _peaks(x: Tensor) -> Tensor:
    return (x - _PEAK_THRESHOLD).relu_()


def _scaled(x: Tensor, targets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The centred and scaled examples, their former mean, and each feature's gain.

    A feature counts for more the further apart the classes' means are, beside its spread within them.
    """
    mean = x.mean(0)
    x = x - mean
    variance = x.square().mean(0)
    gain = 1 / (variance.sqrt() + 0.03)
    counts = targets.sum(0)
    between = counts @ (targets.T @ x / counts.clamp(min=1)[:, None]).square() / counts.sum()
    within = (variance - between).clamp(min=0)
    gain = gain * ((between * gain**2 + 0.01) / (within * gain**2 + 0.05)) ** _EMPHASIS_POWER
    return x.mul_(gain), mean, gain


def _solve(x: Tensor, right: Tensor, penalty: float) -> Tensor:
    """`(covariance of x + penalty)⁻¹ @ right`."""
    mean_variance = torch.linalg.vector_norm(x, dim=1).square().sum() / x.numel()
    return Discriminant(x, penalty * mean_variance + 1e-3).solve(right)


def _discriminant(x: Tensor, targets: Tensor, penalty: float) -> tuple[Tensor, Tensor]:
    x, mean, gain = _scaled(x, targets)
    counts = targets.sum(0)
    centres = targets.T @ x / counts.clamp(min=1)[:, None]
    weight = _solve(torch.addmm(x, targets, centres, alpha=-1), centres.T, penalty)
    bias = -0.5 * (centres * weight.T).sum(1)
    logits = (x @ weight + bias).masked_fill(counts == 0, -torch.inf)
    margins = logits.masked_fill(targets == 0, -torch.inf).amax(1) - logits.masked_fill(
        targets == 1, -torch.inf
    ).amax(1)
    # With many features the training examples are far apart, and new ones are not.
    scale = _MARGIN_NATS / max(float(margins.nan_to_num(posinf=0).median()), 2 * _MARGIN_NATS)
    weight = weight * (scale * gain)[:, None]
    return weight, torch.where(counts > 0, scale * bias - mean @ weight, _ABSENT_LOGIT)


def _regression(x: Tensor, targets: Tensor, penalty: float) -> tuple[Tensor, Tensor]:
    x, mean, gain = _scaled(x, targets)
    weight = (
        _solve(x, x.T @ (targets - targets.mean(0)) / len(x), penalty) * (_LOGITS_PER_UNIT * gain)[:, None]
    )
    return weight, _LOGITS_PER_UNIT * (targets.mean(0) - 0.5) - mean @ weight
