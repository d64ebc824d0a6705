"""Sensors to the groups of channels that get codebooks of their own."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from hiar.nn.frames import by_frame, filled_to, frame_count, widened
from hiar.nn.sensors import Sensor

_GRAVITY_S = 1.0  # gravity is the acceleration averaged this far to each side


@dataclass(frozen=True)
class ChannelGroup:
    """Channels that share codebooks. `parts` index a list of the sensors followed by their upright forms."""

    name: str
    sensors: tuple[str, ...]
    parts: tuple[int, ...]
    channels: int
    samples: int


def gravity_sources(sensors: Sequence[Sensor]) -> list[int]:
    """For each sensor, the index of an accelerometer that tells it which way is up, or -1."""
    found = {
        s.owner: i
        for i, s in reversed(list(enumerate(sensors)))
        if s.is_vector and s.kind == "accelerometer" and s.gravity
    }
    return [found.get(s.owner, -1) if s.is_vector else -1 for s in sensors]


class Grouping(nn.Module):
    """Each sensor as it is and, where gravity is known, upright: its vertical, horizontal and whole size.

    The upright channels are the same however the sensor is turned. A device's three-axis sensors share a
    group if they share a rate, so that a codeword can tell how they move together.

    Attributes:
        banks: The groups, sorted by shape so that those of one shape are one tensor.
        reach: How many frames to each side a group's frame depends on.
    """

    __jit_ignored_attributes__ = ["banks"]  # noqa: RUF012

    def __init__(self, sensors: Sequence[Sensor], hop_s: float, upright: bool, causal: bool = False) -> None:
        super().__init__()
        self.names = [s.name for s in sensors]
        self.samples = [s.frame_samples(hop_s) for s in sensors]
        self.envelopes = [s.envelope for s in sensors]
        self.sources = gravity_sources(sensors) if upright else [-1] * len(sensors)
        self.reach = max(1, round(_GRAVITY_S / hop_s))
        self.ahead = 0 if causal else self.reach
        parts = [(s, "") for s in sensors]
        parts += [(s, ", upright") for s, source in zip(sensors, self.sources, strict=True) if source >= 0]
        shared: dict[tuple[str, str, int], list[int]] = {}
        for i, (sensor, form) in enumerate(parts):
            owner = f"device {sensor.owner}" if sensor.is_vector else sensor.name
            shared.setdefault((owner, form, sensor.frame_samples(hop_s)), []).append(i)
        groups = []
        for (_, form, samples), members in shared.items():
            names = tuple(parts[i][0].name for i in members)
            channels = sum(parts[i][0].channels for i in members)
            groups.append(ChannelGroup(" + ".join(names) + form, names, tuple(members), channels, samples))
        shapes = dict.fromkeys((s.channels, s.samples) for s in groups)
        self.banks = [[s for s in groups if (s.channels, s.samples) == shape] for shape in shapes]
        self.members = [[part for s in bank for part in s.parts] for bank in self.banks]
        self.counts = [len(bank) for bank in self.banks]
        # Sensors of one shape are worked on as one tensor, as a stream's cost is its number of operations.
        alike: dict[tuple[int, int, int], list[int]] = {}
        for i, source in enumerate(self.sources):
            source_samples = self.samples[source] if source >= 0 else 0
            alike.setdefault((sensors[i].channels, self.samples[i], source_samples), []).append(i)
        self.alike = list(alike.values())
        self.upright_parts = [
            len(sensors) + sum(x >= 0 for x in self.sources[:i]) for i in range(len(sensors))
        ]

    def forward(self, signals: dict[str, Tensor]) -> list[Tensor]:
        """For each bank, `(group, channel, sample in frame, frame, batch)`, with NaN where missing."""
        frames = frame_count(signals, self.names, self.samples)
        parts: dict[int, Tensor] = {}
        stacks: list[Tensor] = []
        for members in self.alike:
            samples = self.samples[members[0]]
            x = torch.cat([filled_to(self._signal(signals, i), frames * samples) for i in members], 1)
            stacks.append(by_frame(x.float(), samples, frames).unflatten(0, [len(members), -1]))
            for place, part in enumerate(stacks[-1].unbind(0)):
                parts[members[place]] = part
        for number, members in enumerate(self.alike):
            if self.sources[members[0]] >= 0:
                acceleration = torch.stack([parts[self.sources[i]] for i in members])
                upright = _upright(stacks[number], self._up(acceleration, self.samples[members[0]]))
                for place, part in enumerate(upright.unbind(0)):
                    parts[self.upright_parts[members[place]]] = part
        return [
            torch.cat([parts[i] for i in members]).unflatten(0, [self.counts[bank], -1])
            for bank, members in enumerate(self.members)
        ]

    def _signal(self, signals: dict[str, Tensor], sensor: int) -> Tensor:
        """An envelope is compressed to its fourth root, since its size differs manyfold between wearers."""
        x = signals[self.names[sensor]]
        return x.abs().sqrt().sqrt() if self.envelopes[sensor] else x

    def _up(self, acceleration: Tensor, samples: int) -> Tensor:
        """The direction of gravity at `samples` times in each frame, from a triangular average."""
        means = torch.nan_to_num(acceleration, 0.0, 0.0, 0.0).mean(2, keepdim=True)
        times = (torch.arange(samples, device=means.device) + 0.5) / samples - 0.5
        offsets = torch.arange(-self.reach, self.ahead + 1, device=means.device)
        weights = (1 - (times.unsqueeze(1) - offsets).abs() / (self.reach + 0.5)).clamp(min=0.0)
        near = widened(means, 1, self.reach, self.ahead)
        up = (weights @ near.flatten(3)).unflatten(3, [near.shape[3], near.shape[4]])
        size = up.square().sum(1, keepdim=True).sqrt()
        return up / (size.clamp(min=0.05) * size.sign())  # which is NaN where there is no acceleration at all


def _upright(x: Tensor, up: Tensor) -> Tensor:
    """The vertical part, the horizontal size and the magnitude of `(sensor, axis, ...)` vectors."""
    vertical = (x * up).sum(1, keepdim=True)
    horizontal = (x - vertical * up).square().sum(1, keepdim=True)
    return torch.cat([vertical, horizontal.sqrt(), (horizontal + vertical.square()).sqrt()], 1)
