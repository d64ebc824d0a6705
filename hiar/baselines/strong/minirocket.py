"""MiniRocket's features (Dempster, Schmidt and Webb 2021), for every block of a continuous signal.

The kernels, their channels and their biases are drawn as in the paper. The paper transforms each window
apart. Here the signal is convolved once, the proportion of positive values (PPV) is taken in each block, and
windows average their blocks. docs/methods.md lists the other departures.
"""

import math
from collections.abc import Sequence
from itertools import combinations

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from hiar.baselines.strong.channels import StandardChannels, by_block, split_missing
from hiar.nn.frames import widened

TAPS = 9
KERNELS = math.comb(TAPS, 3)
_MOST_KERNEL_CHANNELS = 9
_LEAST_TOP_DILATION = 6
_SLOW_DILATIONS = (0, 1)  # in blocks, of the kernels that read the blocks' means
_GOLDEN_RATIO = (math.sqrt(5) + 1) / 2
_WIDE_BLOCKS = (-6, -3, 0, 3, 6)  # the middles of the windows of three blocks that make up the wide one
_LESSER_EMPHASIS = 0.7
_RAMP = 0.5  # its width, in standard deviations of the output from which the bias is taken
_LEAST_RAMP = 0.01  # in standard deviations of the channels


def kernel_taps() -> Tensor:
    """`(kernel, tap)`: every way to put 2 at three of nine taps, and -1 at the rest."""
    raised = torch.tensor(list(combinations(range(TAPS), 3)))
    return torch.full((KERNELS, TAPS), -1.0).scatter_(1, raised, 2.0)


class DilatedKernels(nn.Module):
    """The 84 kernels at one dilation, and the PPV of each at several biases.

    An output counts as 0 below `low`, as 1 above `high`, and in proportion between them. That ramp around
    the bias takes the place of the paper's step, so that rounding cannot change a feature.

    Args:
        dilation: The samples between two taps. With 0 there is a single tap, which sees a channel's level.
            The paper's kernels sum to 0, and see the level only in a window's padding.
        centres: The samples of a block's neighbourhood at which the outputs are computed.

    Attributes:
        chosen: `(kernel, channel, 1)`: whether the kernel reads the channel.
        low, high: `(bias, kernel, 1)`.

    Shape:
        - Input: `(channel, sample in neighbourhood, block)`, with no NaN.
        - Output: `(bias * kernel, block)`.
    """

    taps: Tensor
    tap_samples: Tensor
    chosen: Tensor
    low: Tensor
    high: Tensor

    def __init__(self, channels: int, biases: int, dilation: int, centres: Sequence[int]) -> None:
        super().__init__()
        self.biases, self.outputs = biases, len(centres)
        taps = kernel_taps() if dilation else torch.ones(KERNELS, 1)
        offsets = dilation * (torch.arange(taps.shape[1]) - TAPS // 2)
        self.register_buffer("taps", taps[:, None], persistent=False)
        self.register_buffer(
            "tap_samples", (offsets[:, None] + torch.tensor(centres)).ravel(), persistent=False
        )
        self.register_buffer("chosen", torch.zeros(KERNELS, channels, 1))
        self.register_buffer("low", torch.zeros(biases, KERNELS, 1))
        self.register_buffer("high", torch.ones(biases, KERNELS, 1))

    def forward(self, x: Tensor) -> Tensor:
        y = self.convolve(x)
        sums: list[Tensor] = []
        for bias in range(self.biases):
            low, width = self.low[bias].unsqueeze(2), (self.high[bias] - self.low[bias]).unsqueeze(2)
            sums.append(torch.addcmul(-low / width, y, 1 / width).clamp_(0.0, 1.0).sum(1))
        return torch.cat(sums).div_(self.outputs)

    def convolve(self, x: Tensor) -> Tensor:
        """`(kernel, output, block)`. A matrix product is quicker here than `conv1d`."""
        weights = (self.taps * self.chosen).flatten(1)
        tapped = x.index_select(1, self.tap_samples).reshape(weights.shape[1], -1)
        return (weights @ tapped).reshape(weights.shape[0], self.outputs, -1)

    def initialise(self, windows: Tensor, filled: Tensor, quantiles: Tensor) -> None:
        """Draw each kernel's channels, and take each bias from its output in one random window.

        Args:
            windows: `(channel, sample in neighbourhood, block, window)` of training signal, with no NaN.
            filled: `(block, window)`: the blocks whose outputs count. Each window needs one.
            quantiles: `(bias, kernel)`: which quantile of the output each bias is.
        """
        channels, device = len(windows), windows.device
        counts = (2 ** (torch.rand(KERNELS, 1) * math.log2(min(channels, _MOST_KERNEL_CHANNELS) + 1))).long()
        self.chosen.copy_((torch.rand(KERNELS, channels).argsort(1) < counts)[..., None])
        outputs = self.convolve(windows.flatten(2)).unflatten(2, filled.shape).masked_fill(~filled, torch.nan)
        drawn = torch.randint(filled.shape[1], quantiles.shape)
        outputs = outputs.flatten(1, 2).transpose(1, 2)[torch.arange(KERNELS), drawn]
        ranks = (quantiles.to(device) * ((~outputs.isnan()).sum(2) - 1)).round().long()
        biases = outputs.sort(2).values.gather(2, ranks[..., None])  # NaN is sorted last
        spread = (outputs - outputs.nanmean(2, keepdim=True)).square().nanmean(2, keepdim=True).sqrt()
        ramp = (_RAMP * spread).clamp(min=_LEAST_RAMP)
        self.low.copy_(biases - ramp / 2)
        self.high.copy_(biases + ramp / 2)


class RocketFeatures(nn.Module):
    """Each PPV in the 3 blocks around a block, in the 15 around it, and how it rises over those 15.

    Args:
        stride: The frames in a block.
        dilations: How many there are. They grow from 1 sample to half a block. Two more sets of kernels read
            the blocks' means, in which a posture, a slow turn or a lift is not buried by quicker movement.
        biases: For each kernel and dilation.
        block_outputs: The most outputs of a kernel that are computed in a block.

    Shape:
        - Input: `(batch, channel, time)` from `StandardChannels`.
        - Output: `(feature, block, batch)`, with NaN where a feature's window has no samples.
    """

    def __init__(
        self, channels: StandardChannels, stride: int, dilations: int, biases: int, block_outputs: int
    ) -> None:
        super().__init__()
        self.block_samples = samples = stride * channels.frame_samples
        top = max(samples / 2, _LEAST_TOP_DILATION)
        spacings = [round(top ** (i / max(dilations - 1, 1))) for i in range(dilations)]
        self.margin, self.slow_margin = TAPS // 2 * max(spacings), TAPS // 2
        outputs = min(block_outputs, samples)
        centres = [self.margin + (2 * i + 1) * samples // (2 * outputs) for i in range(outputs)]
        slow = [DilatedKernels(channels.count, biases, x, [self.slow_margin]) for x in _SLOW_DILATIONS]
        fast = [DilatedKernels(channels.count, biases, x, centres) for x in spacings]
        self.groups, self.slow_groups = nn.ModuleList(slow + fast), len(slow)
        self.wide_blocks = list(_WIDE_BLOCKS)
        self.features = 3 * len(self.groups) * biases * KERNELS
        self.reach_blocks = _WIDE_BLOCKS[-1] + 2 + max(math.ceil(self.margin / samples), self.slow_margin)
        self.align_blocks = 1

    def forward(self, x: Tensor) -> Tensor:
        samples, means, fullness = self._neighbourhoods(x)
        weight, wide_weight, rise_weight = self._window_sums(fullness)
        features: list[Tensor] = []
        for number, group in enumerate(self.groups):
            ppv = group((means if number < self.slow_groups else samples).flatten(2))
            centre, wide, rise = self._window_sums(ppv.reshape(-1, fullness.shape[1], x.shape[0]) * fullness)
            wide = wide / wide_weight  # a window without samples gets 0 / 0, which is NaN
            features += [centre / weight, wide, torch.addcmul(rise, wide, -rise_weight).div_(wide_weight)]
        return torch.cat(features)

    def emphasis(self) -> Tensor:
        """`(feature,)`: how much a ridge regression should rely on each feature, with a mean square of 1.

        The paper's own features come first: those of the samples, in the wide window.
        """
        emphasis = torch.ones(len(self.groups), 3, self.features // len(self.groups) // 3)
        emphasis[:, 0::2] *= _LESSER_EMPHASIS
        emphasis[: self.slow_groups] *= _LESSER_EMPHASIS
        return emphasis.ravel() / emphasis.square().mean().sqrt()

    def _neighbourhoods(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The samples and the block means around each block, with no NaN, and how full each block is.

        The first two are `(channel, place in neighbourhood, block, batch)`, and the last `(1, block, batch)`.
        """
        values, present = split_missing(x)
        blocks, counts = by_block(values, self.block_samples), by_block(present, self.block_samples).sum(1)
        means = (blocks.sum(1) / counts.clamp(min=1.0)).unsqueeze(1)
        return (
            widened(blocks, self.block_samples, self.margin, self.margin),
            widened(means, 1, self.slow_margin, self.slow_margin),
            counts.amax(0, keepdim=True) / self.block_samples,
        )

    def _window_sums(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Over the centre window, over the wide one, and over the wide one's later part less its earlier."""
        reach, blocks = self.wide_blocks[-1], x.shape[1]
        padded = F.pad(x, [0, 0, reach + 1, reach + 1])
        centres = (padded[:, :-2] + padded[:, 1:-1]).add_(padded[:, 2:])
        parts = [centres.narrow(1, reach + offset, blocks) for offset in self.wide_blocks]
        earlier, later = parts[0] + parts[1], parts[3] + parts[4]
        return parts[2], (earlier + later).add_(parts[2]), later - earlier

    def initialise(self, windows: Tensor) -> None:
        """Draw the channels and the biases, from `(window, channel, time)` of `StandardChannels`."""
        samples, means, fullness = self._neighbourhoods(windows)
        filled = fullness[0] >= fullness[0].amax(0)
        quantiles = torch.arange(1, self.features // 3 + 1, dtype=torch.float64) * _GOLDEN_RATIO % 1
        by_group = quantiles.reshape(len(self.groups), KERNELS, -1).transpose(1, 2)
        for number, group in enumerate(self.groups):
            assert isinstance(group, DilatedKernels)
            group.initialise(means if number < self.slow_groups else samples, filled, by_group[number])


class LinearClassifier(nn.Module):
    """`(feature, example)`, standardised, to `(class, example)`. A missing feature counts as its mean.

    Attributes:
        emphasis: `(feature,)`. In fitting, a weight's penalty is divided by the square of this.
    """

    weight: Tensor
    bias: Tensor

    def __init__(self, emphasis: Tensor, classes: int) -> None:
        super().__init__()
        self.emphasis, features = emphasis, len(emphasis)
        self.register_buffer("weight", torch.zeros(classes, features))
        self.register_buffer("bias", torch.zeros(classes, 1))

    def forward(self, x: Tensor) -> Tensor:
        return self.weight @ torch.nan_to_num(x, 0.0) + self.bias
