"""Random changes to training windows, of the kinds that set one wearer apart from another."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hiar.nn.sensors import Sensor

_SLIP = 3.0  # a device that has slipped is turned by this many typical angles


@dataclass(frozen=True)
class Augmentation:
    """Each window gets changes of its own. 0 turns a change off.

    Args:
        rotation_deg: The typical angle by which a device is turned about each axis.
        flip: The chance that one of the devices is worn another way up: half a turn about one of its axes.
        tempo: Movements are up to this much faster or slower.
        strength: The typical change in the size of a device's movements.
        missing: The chance that a window lacks one of its devices or sensors.
        pace: Composite activities last up to this much longer or shorter, at the same tempo of movement.
        slip: The chance that a device is turned by three times the typical angle.
    """

    rotation_deg: float = 8.0
    flip: float = 0.3
    tempo: float = 0.1
    strength: float = 0.1
    missing: float = 0.2
    pace: float = 0.7
    slip: float = 0.15


NO_AUGMENTATION = Augmentation(rotation_deg=0, flip=0, tempo=0, strength=0, missing=0, pace=0, slip=0)


def source_frames(frames: int, windows: int, tempo: float) -> tuple[Tensor, Tensor]:
    """`(window, 1)` speeds and offsets: time `t`, in frames, is taken from time `speed * t + offset`."""
    speed = torch.exp(math.log1p(tempo) * (2 * torch.rand(windows, 1) - 1))
    shift = (torch.rand(windows, 1) - 0.5) * (tempo > 0)
    return speed, frames / 2 * (1 - speed) + shift


def warp_signal(x: Tensor, samples: int, speed: Tensor, offset: Tensor) -> Tensor:
    """`(batch, channel, time)` at other times. Cubic, since a straight line would dull fast movements."""
    position = torch.arange(x.shape[2]) * speed + offset * samples
    below = position.floor()
    t = (position - below)[:, None]
    padded = torch.nn.functional.pad(x, [1, 1], value=math.nan)
    index = below.long()[:, None].expand_as(x)
    a, b, c, d = (padded.gather(2, (index + k).clamp(0, x.shape[2] + 1)) for k in range(4))
    return b + 0.5 * t * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))


def warp_frames(y: Tensor, speed: Tensor, offset: Tensor, outside: float, parts: int = 1) -> Tensor:
    """`(batch, frame, class)` at the same times as `warp_signal`. `y` may have several `parts` to a frame."""
    index = (((torch.arange(y.shape[1] // parts) + 0.5) * speed + offset) * parts).floor().long()[..., None]
    index = index.to(y.device, non_blocking=True)
    inside = index.clamp(0, y.shape[1] - 1)
    return y.gather(1, inside.expand(-1, -1, y.shape[2])).masked_fill(index != inside, outside)


def augment_placement(
    signals: dict[str, Tensor], sensors: Sequence[Sensor], settings: Augmentation
) -> dict[str, Tensor]:
    """Turn, scale and leave out devices. The sensors of a device change together."""
    windows = len(next(iter(signals.values())))
    devices = list(dict.fromkeys(s.owner for s in sensors))
    turning = list(dict.fromkeys(s.owner for s in sensors if s.is_vector))
    turns = dict(zip(turning, _turns(len(turning), windows, settings), strict=True))
    gains = torch.exp(settings.strength * torch.randn(len(devices), windows, 1, 1))
    absent = _absent(sensors, devices, windows, settings.missing)
    out = {}
    for i, sensor in enumerate(sensors):
        x, device = signals[sensor.name], devices.index(sensor.owner)
        if sensor.is_vector:
            x = turns[sensor.owner] @ x
        if sensor.kind != "other":
            level = x.nanmean(2, keepdim=True) if sensor.kind != "gyroscope" else 0
            x = level + (x - level) * gains[device]
        out[sensor.name] = x + torch.where(absent[i], math.nan, 0)[:, None, None]
    return out


def _turns(devices: int, windows: int, settings: Augmentation) -> Tensor:
    angles = torch.randn(devices, windows, 1, 3) * math.radians(settings.rotation_deg)
    angles *= torch.where(torch.rand(devices, windows, 1, 1) < settings.slip, _SLIP, 1)
    turns = torch.linalg.matrix_exp(torch.linalg.cross(torch.eye(3)[None, None], angles))
    half_turns = (2 * torch.eye(3) - 1)[torch.randint(3, (devices, windows))]
    flipped = (torch.rand(windows) / max(settings.flip, 1e-9) * devices).long() == torch.arange(devices)[
        :, None
    ]
    return turns * torch.where(flipped[..., None], half_turns, 1)[..., None]


def _absent(sensors: Sequence[Sensor], devices: list[str], windows: int, chance: float) -> Tensor:
    """`(sensor, window)`: mostly a whole device, and sometimes one sensor; never the only one."""
    owner = torch.tensor([devices.index(s.owner) for s in sensors])[:, None]
    device = (owner == torch.randint(len(devices), (windows,))) & (len(devices) > 1)
    sensor = (torch.arange(len(owner))[:, None] == torch.randint(len(owner), (windows,))) & (len(owner) > 1)
    draw = torch.rand(windows)
    return torch.where(draw < chance / 5, sensor, device) & (draw < chance)
