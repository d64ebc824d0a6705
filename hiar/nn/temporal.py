"""Layers along time, on `(batch, frame, width)`. They read nothing from frames that are not `present`.

A window of `2 * reach + 1` frames is centred on its frame. With `ahead`, it ends that many frames after it.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from hiar.nn.frames import ratio
from hiar.nn.margins import sides, with_margins


def or_everywhere(present: Tensor | None, x: Tensor) -> Tensor:
    """The mask `present` or, if there is none, a mask that has every frame of `x` present."""
    return torch.ones_like(x[:, :, :1]) if present is None else present


def weighed(features: Tensor, weight: Tensor, threshold: float | None = None) -> Tensor:
    """The product `features @ weight`, computed without copying features that have the encoder's layout.

    With the frames as columns, a product that has few outputs is several times as fast. With a `threshold`,
    a feature counts by how far it lies above that.
    """
    by_feature = features.permute(2, 1, 0)
    columns = by_feature.flatten(1)
    if threshold is None:
        product = weight.t() @ columns
    else:
        product = weight.t() @ columns.clamp(min=threshold) - threshold * weight.sum(0).unsqueeze(1)
    return product.t().unflatten(0, [by_feature.shape[1], by_feature.shape[2]]).transpose(0, 1).contiguous()


def _padded(x: Tensor, reach: int, ahead: int | None) -> Tensor:
    before, after = sides(reach, ahead)
    return with_margins(x, before, after)


def shifted(x: Tensor, reach: int, step: int, ahead: int | None = None) -> list[Tensor]:
    """Copies of `x` shifted in time, one for every `step`th place in a window, and padded with zeros."""
    padded = _padded(x, reach, ahead)
    return [padded.narrow(1, start, x.shape[1]) for start in range(0, 2 * reach + 1, step)]


def window_mean(x: Tensor, present: Tensor, reach: int, ahead: int | None = None) -> Tensor:
    """The mean of `x` over the frames that are present in the window around each frame."""
    both = _padded(torch.cat([x * present, present], 2), reach, ahead)
    # The CPU pools several times as fast if the tensor is laid out as an image with its channels last.
    sums = (
        F.avg_pool2d(both.unsqueeze(1).permute(0, 3, 1, 2), [1, 2 * reach + 1], [1, 1])
        .squeeze(2)
        .transpose(1, 2)
    )
    return ratio(sums[:, :, :-1], sums[:, :, -1:])


def window_trend(x: Tensor, present: Tensor, reach: int, ahead: int | None = None) -> Tensor:
    """How much `x` rises in the window around each frame: its covariance with standardised time."""
    time = torch.arange(-reach, reach + 1, device=x.device).to(x.dtype)
    kernels = torch.stack([torch.ones_like(time), time, time.square()]).reshape(3, 1, 2 * reach + 1, 1)
    sums = F.conv2d(_padded(torch.cat([x * present, present], 2), reach, ahead).unsqueeze(1), kernels)
    means = ratio(sums[:, :, :, :-1], sums[:, :1, :, -1:])
    moments = ratio(sums[:, :, :, -1:], sums[:, :1, :, -1:])
    covariance = means[:, 1] - moments[:, 1] * means[:, 0]
    return covariance * (moments[:, 2] - moments[:, 1].square() + 1).rsqrt()


def window_max(x: Tensor, present: Tensor, reach: int, ahead: int | None = None) -> Tensor:
    """The maximum of `x`, which must not be negative, in the window around each frame."""
    padded = _padded(x * present, reach, ahead).unsqueeze(1).permute(0, 3, 1, 2)
    return F.max_pool2d(padded, [1, 2 * reach + 1], [1, 1]).squeeze(2).transpose(1, 2)


class Drop(nn.Module):
    """Dropout of a unit for a whole window, since neighbouring frames could stand in for each other."""

    def __init__(self, share: float) -> None:
        super().__init__()
        self.share = share

    def forward(self, x: Tensor) -> Tensor:
        if not self.training or self.share == 0:
            return x
        return x * F.dropout(x.new_ones(x.shape[0], 1, x.shape[2]), self.share)


class ResidualConvolution(nn.Module):
    """A residual convolution over three frames, `dilation` apart, as a matrix product."""

    def __init__(self, width: int, dilation: int, dropout: float, causal: bool = False) -> None:
        super().__init__()
        self.dilation, self.ahead = dilation, 0 if causal else dilation
        self.norm = nn.LayerNorm(width)
        self.drop = Drop(dropout)
        self.mix = nn.Linear(3 * width, width)

    def forward(self, x: Tensor, present: Tensor) -> Tensor:
        y = self.drop(F.silu(self.norm(x))) * present
        return x + self.mix(torch.cat(shifted(y, self.dilation, self.dilation, self.ahead), 2))
