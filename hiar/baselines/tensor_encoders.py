"""Trained classical encoders as torch modules, for an export. Each repeats its NumPy original."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from hiar.baselines import descriptors
from hiar.baselines.encoders import Cells
from hiar.baselines.frames import cell_starts
from hiar.data.spec import SensorSpec


def nan_mean(x: Tensor, dim: int) -> Tensor:
    """`torch.nanmean`, which ONNX lacks."""
    return torch.nan_to_num(x, 0.0).sum(dim) / (~x.isnan()).to(x.dtype).sum(dim)


def _crossings(centred: Tensor) -> Tensor:
    above = centred > 0
    return (above[..., 1:] != above[..., :-1]).to(centred.dtype).mean(-1)


def _centred(x: Tensor, rounding: float) -> Tensor:
    centred = x - x.mean(-1, keepdim=True)
    return centred * (centred.abs() > rounding * x.abs().mean(-1, keepdim=True)).to(x.dtype)


class Statistical(nn.Module):
    """`descriptors.statistical`, from `(..., channel, time)` to `(..., channel * 5)`."""

    def __init__(self, rounding: float) -> None:
        super().__init__()
        self.rounding = rounding

    def forward(self, x: Tensor) -> Tensor:
        mean, centred = x.mean(-1), _centred(x, self.rounding)
        variance = centred.square().mean(-1)
        slope = (x[..., -1] - x[..., 0]) / (x.shape[-1] - 1)
        features = [
            mean,
            variance.sqrt(),
            (mean.square() + variance).sqrt(),
            slope,
            _crossings(centred) + 0 * mean,
        ]
        return torch.stack(features, -1).flatten(3)


class Broad(nn.Module):
    """`descriptors.broad` of each channel. Three axes also give their correlations and their magnitude."""

    ranks: Tensor
    ramp: Tensor
    fourier: Tensor
    frequency: Tensor
    octaves: Tensor

    def __init__(self, channels: int, width: int, rounding: float) -> None:
        super().__init__()
        self.rounding = rounding
        self.has_axes, self.width, self.frequencies = channels == 3, width, width // 2
        cycles = torch.arange(1, self.frequencies + 1, dtype=torch.float64)
        angles = 2 * math.pi * torch.arange(width)[:, None] * cycles / width
        frequency = (cycles / width).float()
        self.register_buffer("ranks", torch.from_numpy(descriptors.quantile_ranks(width)))
        self.register_buffer("ramp", torch.linspace(-1, 1, width))
        self.register_buffer("fourier", torch.cat([angles.cos(), angles.sin()], 1).float())
        self.register_buffer("frequency", frequency)
        self.register_buffer("octaves", torch.from_numpy(descriptors.octave_bands(frequency.numpy())))

    def forward(self, x: Tensor) -> Tensor:
        if not self.has_axes:
            return self._describe(x)
        a = _centred(x, self.rounding)
        b = torch.cat([a[:, :, :, 2:], a[:, :, :, :2]], 3)
        correlation = (a * b).mean(-1) / (a.square().mean(-1).sqrt() * b.square().mean(-1).sqrt() + 1e-9)
        with_magnitude = torch.cat([x, x.square().sum(3, keepdim=True).sqrt()], 3)
        return torch.cat([correlation, self._describe(with_magnitude)], 3)

    def _describe(self, x: Tensor) -> Tensor:
        is_missing = x[..., :1].isnan()
        x = torch.nan_to_num(x, 0.0)
        mean, centred = x.mean(-1), _centred(x, self.rounding)
        std = centred.square().mean(-1).sqrt()
        z = centred / (std + 1e-5 * mean.abs() + 1e-12).unsqueeze(-1)
        square = z * z
        quantiles = x.sort(4)[0].index_select(4, self.ranks)
        squares = (z @ self.fourier).square()
        power = squares[..., : self.frequencies] + squares[..., self.frequencies :]
        share = power / (power.sum(-1, keepdim=True) + 1e-6)
        centroid = (share * self.frequency).sum(-1)
        distance = (self.frequency - centroid.unsqueeze(-1)).square()
        variance = (share * distance).sum(-1)
        features = [
            mean,
            std,
            quantiles[..., 4] - quantiles[..., 2],
            (square * z).mean(-1),
            (square * square).mean(-1),
            (centred * self.ramp).sum(-1) / self.ramp.square().sum(),
            (x[..., 1:] - x[..., :-1]).abs().mean(-1),
            _crossings(centred),
            (z[..., 1:] * z[..., :-1]).sum(-1) / self.width,
            centroid,
            variance.sqrt(),
            (share * distance * distance).sum(-1) / (variance * variance + 1e-6),
            -(share * (share + 1e-9).log()).sum(-1),
            (share.argmax(4) + 1).to(x.dtype) / self.width,
            share.amax(4),
        ]
        bands = share @ self.octaves * std.unsqueeze(-1)
        described = torch.cat([torch.stack(features, -1), quantiles, bands], -1)
        return described.masked_fill(is_missing, float("nan")).flatten(3)


class SensorCells(nn.Module):
    """`Cells` for one sensor, from `(batch, channel, time)` to `(batch, frame, step, feature)`."""

    places: Tensor

    def __init__(self, encoder: Cells, sensor: SensorSpec) -> None:
        super().__init__()
        self.channels, self.samples = sensor.channels, encoder.spec.frame_samples(sensor)
        self.steps, self.width = encoder.steps, encoder.width_samples(sensor, encoder.cell_s)
        self.margin, self.most_missing = encoder.reach * self.samples, 1 - encoder.least_share
        starts = torch.from_numpy(cell_starts(self.samples, self.steps, self.width))
        self.register_buffer("places", (self.margin + starts[:, None] + torch.arange(self.width)).flatten())
        is_broad = encoder.features == "broad"
        self.has_steps = True  # a sample that rounding moves across the mean is a crossing more or less
        self.describe = (
            Broad(sensor.channels, self.width, encoder.rounding)
            if is_broad
            else Statistical(encoder.rounding)
        )

    def forward(self, x: Tensor, frames: int) -> Tensor:
        index = (torch.arange(frames).unsqueeze(1) * self.samples + self.places).flatten()
        cells = F.pad(x, [self.margin, self.margin], value=float("nan")).index_select(2, index)
        cells = cells.reshape(x.shape[0], self.channels, -1, self.steps, self.width).permute(0, 2, 3, 1, 4)
        is_missing = cells.isnan()
        filled = torch.where(is_missing, nan_mean(cells, 4).unsqueeze(4), cells)
        is_too_empty = is_missing.to(x.dtype).mean(4, keepdim=True) > self.most_missing
        features: Tensor = self.describe(filled.masked_fill(is_too_empty, float("nan")))
        return features
