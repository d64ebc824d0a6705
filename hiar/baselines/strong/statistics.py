"""The boosted trees' features: statistics and spectra of windows of three lengths, and of their neighbours.

Every feature is a continuous function of the signal, so that an export agrees with its checkpoint however
its runtime rounds.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from hiar.baselines.strong.channels import StandardChannels, at_offsets, by_block, repeated, split_missing
from hiar.nn.frames import widened

_SHORTEST_WINDOW_S = 0.5
_FEWEST_WINDOW_SAMPLES = 4
_WINDOW_MULTIPLES = (1, 4, 16)  # of the shortest window
_WINDOWS_IN_A_LENGTH = 4  # a long window is computed this often in its length, and not at every block
_NEIGHBOURS = (-1.5, -0.5, 0.5, 1.5)  # the centres of the neighbouring windows, in window lengths
_NEAR_BLOCKS = (-2, -1, 0, 1, 2)
_SPECTRUM_FROM_S = 1.0
_MOST_SPECTRUM_POINTS = 128  # a longer window is averaged down to this many, which keeps its low frequencies
_BAND_EDGES_HZ = (0, 0.75, 1.5, 3, 6, 12, math.inf)


class Spectrum(nn.Module):
    """The peak frequency, the spectral entropy and the share of each band, by a Fourier matrix.

    Shape:
        - Input: `(channel, sample in window, window)`, with mean 0 and variance 1 in each window.
        - Output: `(channel, feature, window)`.
    """

    fourier: Tensor
    bands: Tensor
    log_hz: Tensor

    def __init__(self, samples: int, window_s: float) -> None:
        super().__init__()
        self.averaged = math.gcd(samples, 2 ** math.ceil(math.log2(max(samples / _MOST_SPECTRUM_POINTS, 1))))
        self.points = samples // self.averaged
        cycles = torch.arange(1, self.points // 2 + 1, dtype=torch.float64)
        angles = 2 * math.pi * cycles[:, None] * torch.arange(self.points) / self.points
        hz = cycles / window_s
        bands = torch.stack([(low <= hz) & (hz < high) for low, high in pairwise(_BAND_EDGES_HZ)])
        fourier = torch.cat([angles.cos(), angles.sin()]) / self.points
        self.register_buffer("fourier", fourier.float(), persistent=False)
        self.register_buffer("bands", bands[bands.any(1)].float(), persistent=False)
        self.register_buffer("log_hz", hz.log().float()[None], persistent=False)
        self.frequencies, self.features = len(hz), len(self.bands) + 2
        self.least_power = 1e-3 / len(
            hz
        )  # so that a still signal has a flat spectrum, and not its rounding's

    def forward(self, x: Tensor) -> Tensor:
        if self.averaged > 1:
            x = x.reshape(x.shape[0], self.points, self.averaged, -1).mean(2)
        squares = (self.fourier @ x).square()
        power = squares[:, : self.frequencies] + squares[:, self.frequencies :] + self.least_power
        share = power / power.sum(1, keepdim=True)
        entropy = -(share * share.log()).sum(1, keepdim=True)
        peaked = share.square().square()  # the strongest frequency outweighs the rest, but without a jump
        peak = self.log_hz @ peaked / peaked.sum(1, keepdim=True)
        return torch.cat([peak, entropy, (self.bands @ share).sqrt()], 1)


class WindowScale(nn.Module):
    """The statistics of the window of `length` blocks around each block, and of four windows beside it.

    For each channel they are the mean, log SD, extremes, slope, roughness, skewness, kurtosis, mean absolute
    deviation, the balance of samples above and below the mean, the correlation with its partner and, in
    windows of a second or more, the `Spectrum`. The neighbours give their mean and log SD. How full each
    window is tells where a clip begins and ends.

    Attributes:
        step: A window is computed once for this many blocks.
        reach_blocks: How far to each side a block's features depend on the signal.
    """

    ramp: Tensor
    partners: Tensor

    def __init__(self, partners: Sequence[int], block_samples: int, block_s: float, length: int) -> None:
        super().__init__()
        self.step = max(1, length // _WINDOWS_IN_A_LENGTH)
        self.step_samples, self.samples = self.step * block_samples, length * block_samples
        self.before = (self.samples - self.step_samples) // 2
        self.after = self.samples - self.step_samples - self.before
        self.offsets = [round(x * max(length, 2) / self.step) for x in _NEIGHBOURS]
        self.reach_blocks = (self.offsets[-1] + 1) * self.step + length // 2
        has_spectrum = length * block_s >= _SPECTRUM_FROM_S
        self.spectrum = Spectrum(self.samples, length * block_s) if has_spectrum else None
        self.least_deviation = 3e-3  # of the channel's SD in training
        self.register_buffer("ramp", torch.linspace(-1, 1, self.samples)[None], persistent=False)
        self.register_buffer("partners", torch.tensor(partners), persistent=False)
        own = 11 + (self.spectrum.features if self.spectrum else 0)
        self.features = len(partners) * (own + 2 * len(self.offsets)) + 1 + len(self.offsets)

    def forward(self, values: Tensor, present: Tensor, blocks: int) -> Tensor:
        """What `split_missing` gives of `(batch, channel, time)`, to `(feature, block, batch)`."""
        present = by_block(present, self.step_samples)
        x = widened(by_block(values, self.step_samples), self.step_samples, self.before, self.after)
        mask = widened(present, self.step_samples, self.before, self.after)
        count = mask.sum(1)
        shape = [count.shape[0], -1, count.shape[1], count.shape[2]]
        own = self._statistics(x.flatten(2), mask.flatten(2), count.flatten(1).unsqueeze(1)).reshape(shape)
        own = own.masked_fill(count.unsqueeze(1) == 0, float("nan"))
        # A neighbour counts only if its middle has samples. Otherwise padding would add neighbours.
        is_empty = present.sum(1) == 0
        summary = own[:, :2].masked_fill(is_empty.unsqueeze(1), float("nan")).flatten(0, 1)
        fullness = count.masked_fill(is_empty, 0.0).amax(0, keepdim=True) / self.samples
        features = [own.flatten(0, 1), fullness]
        features += at_offsets(summary, self.offsets, float("nan")) + at_offsets(fullness, self.offsets, 0.0)
        return repeated(torch.cat(features), self.step, blocks)

    def _statistics(self, x: Tensor, mask: Tensor, count: Tensor) -> Tensor:
        """`(channel, sample in window, window)` to `(channel, statistic, window)`."""
        count = count.clamp(min=1.0)
        mean = x.sum(1, keepdim=True) / count
        centred = torch.addcmul(x, mean, mask, value=-1.0)
        deviation = (_mean(centred.square(), count) + self.least_deviation**2).sqrt()
        z = centred / deviation
        squares = z.square()
        changes = (x[:, 1:] - x[:, :-1]).abs_().mul_(mask[:, 1:]).mul_(mask[:, :-1])
        features = [
            mean,
            deviation.log(),
            mean + centred.amin(1, keepdim=True),
            mean + centred.amax(1, keepdim=True),
            self.ramp @ centred / count,
            (_mean(changes, count) + self.least_deviation).log(),
            _mean(squares * z, count),
            (_mean(squares.square(), count) + 1).log(),
            _mean(z.abs(), count),
            _mean(z.clamp(-0.25, 0.25), count),
            _mean(z.index_select(0, self.partners).mul_(z), count),
        ]
        if self.spectrum is not None:
            features.append(self.spectrum(z))
        return torch.cat(features, 1)


def _mean(x: Tensor, count: Tensor) -> Tensor:
    return x.sum(1, keepdim=True) / count


class WindowStatistics(nn.Module):
    """For each block of `stride` frames, the means of the nearest blocks and three `WindowScale`s.

    The windows last about 0.5, 2 and 8 s, or 1, 4 and 16 blocks if those are longer.

    Shape:
        - Input: `(batch, channel, time)` from `StandardChannels`.
        - Output: `(feature, block, batch)`, with NaN where a feature's window has no samples.
    """

    def __init__(self, channels: StandardChannels, hop_s: float, stride: int) -> None:
        super().__init__()
        self.block_samples, block_s = stride * channels.frame_samples, stride * hop_s
        wanted = max(_SHORTEST_WINDOW_S / block_s, _FEWEST_WINDOW_SAMPLES / self.block_samples, 1)
        shortest = 2 ** round(math.log2(wanted))
        scales = [
            WindowScale(channels.partners, self.block_samples, block_s, shortest * multiple)
            for multiple in _WINDOW_MULTIPLES
        ]
        self.scales = nn.ModuleList(scales)
        self.near = list(_NEAR_BLOCKS)
        self.features = channels.count * len(self.near) + sum(scale.features for scale in scales)
        self.reach_blocks, self.align_blocks = scales[-1].reach_blocks, scales[-1].step

    def forward(self, x: Tensor) -> Tensor:
        values, present = split_missing(x)
        # A block without samples gets 0 / 0, which is NaN.
        means = by_block(values, self.block_samples).sum(1) / by_block(present, self.block_samples).sum(1)
        features = at_offsets(means, self.near, float("nan"))
        for scale in self.scales:
            features.append(scale(values, present, means.shape[1]))
        return torch.cat(features)
