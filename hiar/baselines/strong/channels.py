"""All sensors as one standardised signal, and ways to cut that signal into blocks."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from hiar.data.spec import Spec
from hiar.nn.channel_groups import Grouping
from hiar.nn.sensors import sensors_of

_LEAST_RELATIVE_SCALE = 1e-4  # a channel that varies by less than this share of its mean is constant


class StandardChannels(nn.Module):
    """The sensors' channels and their upright forms, at the fastest sensor's rate, with mean 0 and SD 1.

    A three-axis sensor that cannot be turned upright, for lack of gravity, gets its magnitude instead.

    Attributes:
        count: How many channels it gives.
        frame_samples: How many samples a frame has. A slower sensor's samples are repeated.
        reach_frames: How far to each side a frame's samples depend on the input.
        partners: For each channel, the next one of the same sensor, which it can be correlated with.

    Shape:
        - Input: Sensor name to `(batch, channel, time)`, with NaN where missing.
        - Output: `(batch, channel, time)` of whole frames, with NaN where missing.
    """

    mean: Tensor
    scale: Tensor
    axes: Tensor

    def __init__(self, spec: Spec) -> None:
        super().__init__()
        sensors = sensors_of(spec)
        self.grouping = Grouping(sensors, spec.hop_s, upright=True)
        self.frame_samples, self.reach_frames = max(self.grouping.samples), self.grouping.reach
        self.bank_samples = [bank[0].samples for bank in self.grouping.banks]
        self.largest = 100.0  # standard deviations
        self.partners: list[int] = []
        axes = []
        for part in (part for members in self.grouping.members for part in members):
            is_recorded = part < len(sensors)
            first, width = len(self.partners), sensors[part].channels if is_recorded else 3
            self.partners += [first + (i + 1) % width for i in range(width)]
            if is_recorded and sensors[part].is_vector and self.grouping.sources[part] < 0:
                axes += [first, first + 1, first + 2]
        self.magnitudes = len(axes) // 3
        self.partners += axes[::3]
        self.count = len(self.partners)
        self.register_buffer("axes", torch.tensor(axes, dtype=torch.int64), persistent=False)
        self.register_buffer("mean", torch.zeros(self.count, 1))
        self.register_buffer("scale", torch.ones(self.count, 1))

    def forward(self, signals: dict[str, Tensor]) -> Tensor:
        return ((self.unscaled(signals) - self.mean) / self.scale).clamp(-self.largest, self.largest)

    def unscaled(self, signals: dict[str, Tensor]) -> Tensor:
        banks: list[Tensor] = []
        for number, bank in enumerate(self.grouping(signals)):
            x, samples = bank.flatten(0, 1), self.bank_samples[number]
            if samples != self.frame_samples:
                nearest = torch.arange(self.frame_samples, device=x.device) * samples // self.frame_samples
                x = x.index_select(1, nearest)
            banks.append(x.permute(3, 0, 2, 1).flatten(2))
        x = torch.cat(banks, 1)
        if self.magnitudes > 0:
            squares = x.index_select(1, self.axes).square()
            x = torch.cat([x, (squares[:, 0::3] + squares[:, 1::3] + squares[:, 2::3]).sqrt()], 1)
        return x

    def initialise(self, signals: dict[str, Tensor]) -> None:
        """Take each channel's mean and standard deviation from some training signals."""
        x = self.unscaled(signals).transpose(0, 1).flatten(1).double()
        x[x.isinf()] = torch.nan
        mean = x.nanmean(1, keepdim=True).nan_to_num()
        deviation = (x - mean).square().nanmean(1, keepdim=True).sqrt()
        self.mean.copy_(mean)
        self.scale.copy_(torch.where(deviation > _LEAST_RELATIVE_SCALE * mean.abs(), deviation, 1))


def split_missing(x: Tensor) -> tuple[Tensor, Tensor]:
    """`x` with 0 for NaN, and a tensor of its shape that is 1 where it has a value."""
    present = x == x  # NaN alone differs from itself
    return torch.nan_to_num(x, 0.0), present.to(x.dtype)


def by_block(x: Tensor, samples: int) -> Tensor:
    """`(batch, channel, time)` to `(channel, sample in block, block, batch)`, padded with zeros."""
    length = x.shape[2]
    x = F.pad(x, [0, (length + samples - 1) // samples * samples - length])
    return x.reshape(x.shape[0], x.shape[1], -1, samples).permute(1, 3, 2, 0).contiguous()


def at_offsets(x: Tensor, offsets: list[int], outside: float) -> list[Tensor]:
    """For each offset, `(feature, block, batch)` as it is that many blocks later."""
    reach = max([abs(offset) for offset in offsets])
    padded = F.pad(x, [0, 0, reach, reach], value=outside)
    return [padded.narrow(1, reach + offset, x.shape[1]) for offset in offsets]


def repeated(x: Tensor, times: int, length: int) -> Tensor:
    """Each entry along axis 1 `times` over, cut to `length` entries."""
    if times == 1:
        return x
    return x.index_select(1, torch.arange(length, device=x.device) // times)
