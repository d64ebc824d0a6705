"""What a codeword histogram leaves out of a frame: each channel's level and energy, and its texture."""

import torch
from torch import Tensor, nn

from hiar.nn.frames import log_size, ratio

_LONGER_LAGS = (2, 4, 8)  # in samples
# Two channels are correlated only if they lie this close, so that the pairs grow no faster than the channels.
_MOST_CHANNELS_APART = 5


class FrameStatistics(nn.Module):
    """Each channel's mean, extremes, spread and roughness, all compressed.

    Args:
        channels: How many a group has.
        samples: How many a frame holds.
        texture: Adds the roughness over longer lags, which tells frequencies apart, and the correlations
            between the channels.

    Shape:
        - Input: `(group, channel, sample in frame, frame)` with 0 for a missing sample, and the same with one
          channel, of 1 where there is a sample.
        - Output: `(group, feature, frame)`.
    """

    lags: list[int]

    def __init__(self, channels: int, samples: int, texture: bool) -> None:
        super().__init__()
        self.channels, self.samples = channels, samples
        self.lags = [1, *(lag for lag in _LONGER_LAGS if texture and 2 * lag <= samples)]
        self.most_apart = min(channels - 1, _MOST_CHANNELS_APART) if texture and samples > 2 else 0
        pairs = sum(channels - apart for apart in range(1, self.most_apart + 1))
        self.features = (4 + len(self.lags)) * channels + pairs

    def forward(self, x: Tensor, mask: Tensor) -> Tensor:
        weight = mask.mean(2)
        mean = ratio(x.mean(2), weight)
        centred = torch.addcmul(x, mean.unsqueeze(2), mask, value=-1.0)
        levels = torch.cat([mean, mean + centred.amax(2), mean + centred.amin(2)], 1)
        spread = log_size(ratio(centred.square().mean(2), weight))
        features = [torch.sign(levels) * torch.log(1 + levels.abs()), spread]
        for lag in self.lags:
            last = self.samples - lag
            steps = (x[:, :, lag:] - x[:, :, :last]).mul_(mask[:, :, lag:] * mask[:, :, :last])
            roughness = log_size(ratio(steps.square().sum(2) / self.samples, weight))
            features.append(roughness if lag == 1 else roughness - spread)
        if self.most_apart > 0:
            unit = centred * torch.exp(-spread).unsqueeze(2)
            for apart in range(1, self.most_apart + 1):
                features.append(ratio((unit[:, apart:] * unit[:, : self.channels - apart]).mean(2), weight))
        return torch.cat(features, 1)
