"""The soft-assignment codebook."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from hiar.nn.frames import by_frame, log_size, ratio, widened, with_mask, zero_filled

_KMEANS_ROUNDS = 8
_KMEANS_VECTORS = 2048
_DEAD_SHARE = 0.02  # a codeword with less than this part of an equal share of the weight is dead
_REVIVAL_DISTANCE = 0.3  # from the busiest codeword, in typical distances to the nearest one


class SoftCodebook(nn.Module):
    """Describes each frame of a signal by how much it resembles each of some learned shapes.

    The layer cuts the signal into overlapping subsequences, removes each one's mean, and compresses its
    amplitude. A subsequence `x` then gives codeword `c` the weight `softmax(-‖x - c‖² / temperature)`, and a
    frame's histogram is the mean of its subsequences' weights. Codewords and temperature are learned.

    The first batch in training mode starts the codewords by k-means. Later, one that falls out of use is
    moved beside the busiest.

    Args:
        channels: How many the input has.
        codewords: How many shapes a codebook holds.
        length_samples: The length of a subsequence. A long one is averaged down to about 8 points.
        hop_samples: The length of a frame.
        groups: Splits the channels into this many equal groups, each with a codebook of its own.
        hard: Gives the nearest codeword all the weight. Gradients are still those of the soft weights.
        revive_every: Looks for unused codewords after this many training batches. 0 never does.
        causal: A frame's subsequences end within it, and are not centred on it.

    Shape:
        - Input: `(batch, channel, time)`, with NaN where a sample is missing.
        - Output: `(batch, frame, group × codeword)`, with a frame for each hop begun. A group's weights
          sum to 1, or to 0 where there is no sample.

    Attributes:
        codewords: `(group, codeword, channel × point + 1)`. The last value is the logarithm of the amplitude.
        usage: `(group, codeword)`: each codeword's running share of the weight in training.
        reach: How many frames to each side a histogram depends on.

    Example:
        >>> codebook = SoftCodebook(channels=3, codewords=16, length_samples=50, hop_samples=25)
        >>> codebook(torch.randn(8, 3, 250)).shape
        torch.Size([8, 10, 16])
    """

    index: Tensor
    usage: Tensor
    batches_seen: Tensor
    # A copy of `batches_seen` that is read without waiting for a GPU, or -1 until that buffer is read.
    _batches_seen = -1

    def __init__(
        self,
        channels: int,
        codewords: int = 32,
        length_samples: int = 32,
        hop_samples: int = 16,
        groups: int = 1,
        hard: bool = False,
        revive_every: int = 40,
        causal: bool = False,
    ) -> None:
        super().__init__()
        if min(channels, codewords, length_samples, hop_samples, groups) < 1 or channels % groups:
            raise ValueError("Every size must be at least 1, and `groups` must divide `channels`.")
        self.channels, self.groups, self.hop_samples = channels, groups, hop_samples
        self.hard, self.revive_every = hard, revive_every
        points, stride = 8, 4  # of a subsequence, and between two of them
        # A point is the mean of `factor` samples. Both it and the stride must divide a frame.
        self.factor = _divisor(hop_samples, 2 ** max(0, round(math.log2(length_samples / points))))
        self.frame_points = hop_samples // self.factor
        self.points = max(2, 2 * round(length_samples / self.factor / 2))
        self.stride = _divisor(self.frame_points, min(stride, self.points))
        self.before = (self.points - self.stride) // (1 if causal else 2)
        self.after = self.points - self.stride - self.before
        self.reach = math.ceil(max(self.before, self.after) / self.frame_points)
        index = torch.arange(self.points)[:, None] + torch.arange(0, self.frame_points, self.stride)
        self.register_buffer("index", index.flatten(), persistent=False)
        self.codewords = nn.Parameter(torch.randn(groups, codewords, channels // groups * self.points + 1))
        self.log_temperature = nn.Parameter(torch.zeros(groups, 1, 1))
        self.register_buffer("usage", torch.full((groups, codewords), 1 / codewords))
        self.register_buffer("batches_seen", torch.zeros((), dtype=torch.int64))

    def forward(self, x: Tensor) -> Tensor:
        frames = (x.shape[2] - 1) // self.hop_samples + 1
        samples, mask = zero_filled(by_frame(x, self.hop_samples, frames).unflatten(0, [self.groups, -1]))
        histograms = self.histograms(with_mask(samples, mask)).flatten(0, 1)
        return histograms.unflatten(1, [frames, x.shape[0]]).permute(2, 1, 0)

    def histograms(self, x: Tensor) -> Tensor:
        """`forward` in the layout of `hiar.nn.frames`, which the encoder's codebooks share.

        Args:
            x: `(group, channel, sample in frame, frame, batch)`, with 0 for a missing sample. One more
                channel, the last, is 1 where there is a sample.

        Returns:
            `(group, codeword, frame × batch)`.
        """
        vectors, weight = self.subsequences(x)
        if self.training and not torch.jit.is_scripting():
            self._start_or_revive(vectors, weight)
        weights = self.assign(vectors.flatten(2))
        if self.stride == self.frame_points:  # a frame has one subsequence
            histograms = weights * weight.flatten(2).sign()
        else:
            shares = ratio(weight, weight.sum(2, keepdim=True))
            histograms = (weights.unflatten(2, [vectors.shape[2], -1]) * shares).sum(2)
        if self.training:
            counts = histograms.detach().sum(2).to(self.usage.dtype)
            total = counts.sum(1, keepdim=True)
            self.usage.lerp_(torch.where(total > 0, counts / total, self.usage), 0.1)
        return histograms

    def subsequences(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`(group, dimension, subsequence in frame, frame × batch)`, and the share of each that is there.

        A vector is a shape with its mean removed and its amplitude compressed to the fourth root. A quarter
        of the amplitude's logarithm is one more dimension.
        """
        cut, sizes = self._cut(x), [self.channels // self.groups, 1]
        x, mask = cut.split(sizes, 1)
        mean, weight = cut.mean(2).split(sizes, 1)
        x = torch.addcmul(x, ratio(mean, weight).unsqueeze(2), mask, value=-1.0).flatten(1, 2)
        size = log_size(ratio(x.square().mean(1, keepdim=True), weight))
        gain = torch.exp(-0.75 * size) / math.sqrt(x.shape[1])
        return torch.cat([x * gain, 0.25 * size], 1), weight

    def _cut(self, x: Tensor) -> Tensor:
        """To `(group, channel, point in subsequence, subsequence in frame, frame × batch)`."""
        if self.factor > 1:
            x = x.unflatten(2, [self.frame_points, self.factor]).mean(3)
        x = widened(x, self.frame_points, self.before, self.after).flatten(3)
        if self.stride == self.frame_points:
            return x.unsqueeze(3)
        return x.index_select(2, self.index).unflatten(2, [self.points, -1])

    def assign(self, vectors: Tensor) -> Tensor:
        """`(group, dimension, vector)` to weights `(group, codeword, vector)`.

        As `‖x‖²` is the same for every codeword, the distances are one matrix product.
        """
        sharpness = torch.exp(-self.log_temperature)
        bias = -sharpness * self.codewords.square().sum(2, keepdim=True)
        weights = _softmax(torch.baddbmm(bias, 2 * sharpness * self.codewords, vectors))
        if self.hard:
            index = torch.arange(weights.shape[1], device=vectors.device).unsqueeze(1)
            nearest = (weights.argmax(1, keepdim=True) == index).to(weights.dtype)
            weights = nearest + (weights - weights.detach())
        return weights

    @torch.jit.unused
    def _start_or_revive(self, vectors: Tensor, weight: Tensor) -> None:
        """Start the codewords on the first training batch, and revive them now and then."""
        seen = self._batches_seen if self._batches_seen >= 0 else int(self.batches_seen)
        if seen == 0:
            self.initialise(vectors.flatten(2), weight.flatten(2))
            return
        if self.revive_every and seen % self.revive_every == 0 and self.codewords.requires_grad:
            self.revive()
        self.batches_seen += 1
        self._batches_seen = seen + 1

    def _load_from_state_dict(self, *arguments: Any) -> None:
        super()._load_from_state_dict(*arguments)
        self._batches_seen = -1

    @torch.no_grad()
    def initialise(self, vectors: Tensor, weight: Tensor) -> None:
        """k-means on `(group, dimension, vector)`, weighted by `(group, 1, vector)`.

        The temperature becomes the mean squared distance to the nearest codeword.
        """
        count = self.codewords.shape[1]
        drawn = torch.randperm(vectors.shape[2], device=vectors.device)[:_KMEANS_VECTORS]
        x, weight = vectors[..., drawn].mT.contiguous(), weight[..., drawn].mT
        chosen = torch.multinomial(weight[..., 0] + 1e-9, count, replacement=x.shape[1] < count)
        centres = x.take_along_dim(chosen[..., None], 1)
        for _ in range(_KMEANS_ROUNDS):
            partial, nearest = torch.baddbmm(centres.square().sum(2)[:, None], x, centres.mT, alpha=-2).min(2)
            members = x.new_zeros(*nearest.shape, count).scatter_(2, nearest[..., None], weight).mT
            sizes = members.sum(2, keepdim=True)
            centres = torch.where(sizes > 0, members @ x / sizes, centres)
        distance = ((partial + x.square().sum(2))[..., None] * weight).sum(1) / weight.sum(1).clamp(min=1)
        self.codewords.copy_(centres)
        self.log_temperature.copy_(distance.clamp(min=1e-2).log()[..., None])
        self.batches_seen.fill_(1)
        self._batches_seen = 1

    @torch.no_grad()
    def revive(self) -> None:
        """Move each unused codeword beside the busiest one, to share its work.

        Every codeword is visited and most are masked out, since listing the unused ones would stall a GPU.
        """
        words = self.codewords.data  # `data`, so that an earlier output can still be differentiated
        dead = self.usage < _DEAD_SHARE / self.usage.shape[1]
        typical_distance = (self.log_temperature[:, 0] / 2).exp()
        for index, is_dead in enumerate(dead.split(1, 1)):
            most, busiest = self.usage.max(1, keepdim=True)
            beside = words.take_along_dim(busiest[..., None], 1)[:, 0]
            away = nn.functional.normalize(words[:, index] - beside, dim=1)
            moved = beside + _REVIVAL_DISTANCE * away * typical_distance
            words[:, index] = torch.where(is_dead, moved, words[:, index])
            self.usage.scatter_(1, busiest, torch.where(is_dead, most / 2, most))
            self.usage[:, index] = torch.where(is_dead, most / 2, self.usage[:, index, None])[:, 0]


def _softmax(logits: Tensor) -> Tensor:
    """Over dimension 1, using up `logits`. Unless that is the last, torch's and ONNX's own are far slower."""
    powers = logits.sub_(logits.detach().amax(1, keepdim=True)).exp_()
    return powers / powers.sum(1, keepdim=True)


def _divisor(number: int, most: int) -> int:
    """The largest divisor of `number` that is no larger than `most`."""
    return max(d for d in range(1, min(number, most) + 1) if number % d == 0)
