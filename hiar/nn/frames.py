"""The layout that the encoder works in: `(..., sample in frame, frame, batch)`.

With frame and batch innermost, cutting subsequences and pooling them by frame copy and add long contiguous
rows, which a CPU vectorises. Neither depends on the length, so exports take any.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from hiar.nn.margins import with_margins


def filled_to(x: Tensor, length: int) -> Tensor:
    """`(batch, channel, time)`, padded with NaN."""
    missing = length - x.shape[2]
    return x if missing == 0 else F.pad(x, [0, missing], value=float("nan"))


def by_frame(x: Tensor, samples: int, frames: int) -> Tensor:
    """`(batch, channel, time)` to `(channel, samples, frames, batch)`, padded with NaN."""
    x = filled_to(x, frames * samples)
    return x.reshape(x.shape[0], x.shape[1], frames, samples).permute(1, 3, 2, 0).contiguous()


def widened(x: Tensor, samples: int, before: int, after: int) -> Tensor:
    """Extend each frame by `before` earlier samples and `after` later ones, with zeros beyond the ends."""
    frames = x.shape[-2]
    left, right = (before + samples - 1) // samples, (after + samples - 1) // samples
    if left + right == 0:
        return x
    x = with_margins(x, left, right, -2)
    pieces: list[Tensor] = []
    for shift in range(-left, right + 1):
        low, high = max(-before - shift * samples, 0), min(samples + after - shift * samples, samples)
        piece = x if high - low == samples else x.narrow(-3, low, high - low)
        pieces.append(piece.narrow(-2, left + shift, frames))
    return torch.cat(pieces, -3)


def ratio(x: Tensor, weight: Tensor) -> Tensor:
    """A weighted sum over its weight, and 0 where there is none."""
    return x / weight.clamp(min=1e-6)


def zero_filled(x: Tensor) -> tuple[Tensor, Tensor]:
    """`(group, channel, ...)` with 0 for NaN, and `(group, 1, ...)` of 1 where any channel has a sample."""
    is_there = x == x  # NaN alone differs from itself
    return torch.nan_to_num(x, 0.0), is_there.to(x.dtype).amax(1, keepdim=True)


def with_mask(x: Tensor, mask: Tensor) -> Tensor:
    """Append the mask to the samples as a last channel, so that both are cut into windows at once."""
    return torch.cat([x, mask], 1)


def log_size(mean_square: Tensor, floor: float = 1e-4) -> Tensor:
    """The logarithm of a root mean square. The floor keeps that of a still signal finite."""
    return 0.5 * torch.log(mean_square + floor)


def frame_count(signals: dict[str, Tensor], names: list[str], samples: list[int]) -> int:
    """The longest signal's frames, counting a partial one. `samples` is each signal's frame length."""
    return max([(signals[name].shape[2] - 1) // samples[i] + 1 for i, name in enumerate(names)])
