"""Signals to a vector for each frame: codeword histograms at several time scales, level and energy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from hiar.nn.channel_groups import ChannelGroup, Grouping
from hiar.nn.codebook import SoftCodebook
from hiar.nn.frames import ratio, with_mask, zero_filled
from hiar.nn.sensors import Sensor
from hiar.nn.statistics import FrameStatistics

_SHORTEST_SUBSEQUENCE = 4  # samples
# A channel is scaled by the variance of its movements, plus this share of the variance of its level.
_LEVEL_SHARE = 1e-3
_LEAST_VARIANCE = 1e-3  # keeps a feature that hardly varies from being blown up


@dataclass(frozen=True)
class Assignment:
    """One codebook's weights `(batch, subsequence, codeword)`, 0 where a subsequence is missing."""

    name: str
    sensors: tuple[str, ...]
    start_s: Tensor
    width_s: float
    weights: Tensor


class Bank(nn.Module):
    """Encodes the channel groups of one shape together, in the layout of `hiar.nn.frames`."""

    offset: Tensor
    gain: Tensor
    feature_offset: Tensor
    feature_gain: Tensor

    def __init__(
        self,
        groups: int,
        channels: int,
        samples: int,
        lengths: Sequence[int],
        codewords: int,
        hard: bool,
        causal: bool,
        texture: bool,
    ) -> None:
        super().__init__()
        self.samples = samples
        self.statistics = FrameStatistics(channels, samples, texture)
        self.largest_sample = 1e3  # in standard deviations
        self.histogram_floor = 1e-2  # keeps the gradient of the square root finite
        self.codebooks = nn.ModuleList(
            SoftCodebook(groups * channels, codewords, length, samples, groups, hard, causal=causal)
            for length in lengths
        )
        features = len(lengths) * codewords + self.statistics.features
        self.features = groups * features
        self.register_buffer("offset", torch.zeros(groups, channels, 1, 1, 1))
        self.register_buffer("gain", torch.ones(groups, channels, 1, 1, 1))
        self.register_buffer("feature_offset", torch.zeros(groups, features, 1))
        self.register_buffer("feature_gain", torch.ones(groups, features, 1))

    def standardised(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The samples with 0 for the missing ones, and `(group, 1, ...)` of 1 where any channel has one."""
        x, mask = zero_filled((x - self.offset).mul_(self.gain))
        return x.clamp_(-self.largest_sample, self.largest_sample), mask

    def describe(self, x: Tensor, mask: Tensor) -> Tensor:
        features = [self.statistics(x.flatten(3), mask.flatten(3))]
        both = with_mask(x, mask)
        for codebook in self.codebooks:
            features.append((codebook.histograms(both) + self.histogram_floor).sqrt_())  # type: ignore[operator]
        return torch.cat(features, 1)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Standardised `(group × feature, frame × batch)`, and `(frame, batch)` of 1 where there is data."""
        x, mask = self.standardised(x)
        present = mask.amax(2)
        features = self.describe(x, mask).sub_(self.feature_offset).mul_(self.feature_gain)
        return features.mul_(present.flatten(2)).flatten(0, 1), present.amax(0)[0]

    @torch.no_grad()
    def initialise(self, batches: Sequence[Tensor]) -> None:
        samples = torch.cat([x.flatten(2) for x in batches], 2)
        self.offset.copy_(samples.nanmean(2).nan_to_num().view_as(self.offset))
        movement = torch.cat([(x - x.nanmean((2, 3), keepdim=True)).flatten(2) for x in batches], 2)
        level = samples - self.offset.flatten(2)
        spread = (movement.square().nanmean(2) + _LEVEL_SHARE * level.square().nanmean(2)).sqrt()
        spread = spread.view_as(self.gain)
        self.gain.copy_(torch.where(spread > 1e-6 * self.offset.abs(), 1 / spread, 1))
        inputs = [self.standardised(x) for x in batches]
        for codebook in self.codebooks:
            assert isinstance(codebook, SoftCodebook)
            cuts = zip(*(codebook.subsequences(with_mask(*each)) for each in inputs), strict=True)
            codebook.initialise(*(torch.cat([x.flatten(2) for x in each], 2) for each in cuts))
        features = torch.cat([self.describe(*each) for each in inputs], 2)
        present = torch.cat([mask.amax(2).flatten(2) for _, mask in inputs], 2)
        count = present.sum(2, keepdim=True)
        self.feature_offset.copy_(ratio((features * present).sum(2, keepdim=True), count))
        variance = ratio(((features - self.feature_offset).square() * present).sum(2, keepdim=True), count)
        self.feature_gain.copy_((count > 0) * (variance + _LEAST_VARIANCE).rsqrt())


class Encoder(nn.Module):
    """Describes each frame of several sensors by codeword histograms, and by each channel's level and energy.

    The three-axis sensors of a device share their codebooks, one for each time scale. The features are
    standardised, and are 0 where a sensor is missing. The first batch in training mode sets the scaling and
    starts the codewords, unless `initialise` has done so.

    Args:
        sensors: Its inputs.
        hop_s: The length of a frame.
        scales_s: The lengths of the subsequences.
        codewords: In each codebook.
        upright: Adds channels that are the same however a sensor is turned, where gravity is known.
        hard: Assigns each subsequence to its nearest codeword alone.
        causal: A frame's features depend on no later frame.
        texture: Adds each channel's roughness at several lags, and the correlations between channels.

    Shape:
        - Input: Sensor name to `(batch, channel, time)`, with NaN where a sample is missing.
        - Output: The features, `(batch, frame, feature)`, and `present`, `(batch, frame, 1)`.

    Attributes:
        features: How many a frame has.

    Example:
        >>> encoder = Encoder([Sensor("wrist_acc", 3, rate_hz=32, kind="accelerometer")], codewords=8)
        >>> features, present = encoder({"wrist_acc": torch.randn(4, 3, 320)})
        >>> features.shape, present.shape
        (torch.Size([4, 20, 78]), torch.Size([4, 20, 1]))
    """

    started: Tensor
    _is_started = False  # a copy of `started` that is read without waiting for a GPU

    def __init__(
        self,
        sensors: Sequence[Sensor],
        hop_s: float = 0.5,
        scales_s: Sequence[float] = (0.25, 1.0, 4.0),
        codewords: int = 32,
        upright: bool = True,
        hard: bool = False,
        causal: bool = False,
        texture: bool = False,
    ) -> None:
        super().__init__()
        self.hop_s = hop_s
        self.grouping = Grouping(sensors, hop_s, upright, causal)
        banks = []
        for groups in self.grouping.banks:
            channels, samples = groups[0].channels, groups[0].samples
            lengths = {max(_SHORTEST_SUBSEQUENCE, round(scale_s * samples / hop_s)) for scale_s in scales_s}
            banks.append(
                Bank(len(groups), channels, samples, sorted(lengths), codewords, hard, causal, texture)
            )
        self.banks = nn.ModuleList(banks)
        self.features = sum(bank.features for bank in banks)
        self.reach = self.grouping.reach + max((book.reach for _, _, book in self._codebooks()), default=0)
        self.register_buffer("started", torch.tensor(False))

    def forward(self, signals: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        if self.training and not torch.jit.is_scripting():
            self._start(signals)
        inputs = self.grouping(signals)
        features: list[Tensor] = []
        masks: list[Tensor] = []
        for i, bank in enumerate(self.banks):
            each, mask = bank(inputs[i])
            features.append(each)
            masks.append(mask)
        present = torch.stack(masks).amax(0) if len(masks) > 1 else masks[0]
        joined = torch.cat(features) if len(features) > 1 else features[0]
        joined = joined.unflatten(1, [present.shape[0], present.shape[1]])
        return joined.permute(2, 1, 0), present.t().unsqueeze(2)

    @torch.jit.unused
    def _start(self, signals: dict[str, Tensor]) -> None:
        if not self._is_started and not self.started:
            self.initialise([signals])
        self._is_started = True

    def initialise(self, batches: Sequence[dict[str, Tensor]]) -> None:
        """Fit the scaling, and the codewords by k-means, on some training signals."""
        inputs = zip(*(self.grouping(signals) for signals in batches), strict=True)
        for bank, each in zip(self.banks, inputs, strict=True):
            assert isinstance(bank, Bank)
            bank.initialise(each)
        self.started.fill_(True)
        self._is_started = True

    def _codebooks(self) -> Iterator[tuple[int, list[ChannelGroup], SoftCodebook]]:
        """Each codebook layer, with its bank's number and groups."""
        for number, (bank, groups) in enumerate(zip(self.banks, self.grouping.banks, strict=True)):
            yield from ((number, groups, m) for m in bank.modules() if isinstance(m, SoftCodebook))

    def codewords(self) -> dict[tuple[str, float], Tensor]:
        """A channel group's name and a length in seconds, to the shapes `(codeword, channel, point)`."""
        out: dict[tuple[str, float], Tensor] = {}
        for _, groups, book in self._codebooks():
            shapes = book.codewords.detach()[..., :-1].unflatten(2, (-1, book.points))
            width_s = book.points * self.hop_s / book.frame_points
            out |= {(group.name, width_s): each for group, each in zip(groups, shapes, strict=True)}
        return out

    def assignments(self, signals: dict[str, Tensor]) -> list[Assignment]:
        """Each codebook's weights for each subsequence, before they are pooled by frame."""
        out, inputs = [], self.grouping(signals)
        for number, groups, book in self._codebooks():
            bank, x = self.banks[number], inputs[number]
            assert isinstance(bank, Bank)
            vectors, mask = book.subsequences(with_mask(*bank.standardised(x)))
            weights = book.assign(vectors.flatten(2)) * (mask.flatten(2) > 0.5)
            weights = weights.unflatten(2, (-1, *x.shape[3:])).permute(0, 4, 3, 2, 1).flatten(2, 3)
            point_s = self.hop_s / book.frame_points
            start_s = (torch.arange(weights.shape[2]) * book.stride - book.before) * point_s
            width_s = book.points * point_s
            out += [
                Assignment(f"{group.name}, {width_s:.3g} s", group.sensors, start_s, width_s, each)
                for group, each in zip(groups, weights, strict=True)
            ]
        return out
