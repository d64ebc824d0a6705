"""`hiar.data.resample` in torch, so that an export can take a device's own rows. It is all scripted."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from hiar.data.resample import HOLD_SHARE, LEAST_WEIGHT, STAMP_TOLERANCE_S, low_pass_taps
from hiar.exporting.counting import as_vector, count_each, count_true, places_of
from hiar.exporting.device import NEVER_S, Device, DeviceSensor
from hiar.exporting.stamps import StampRepair

_INDEX_STEP = 256  # every so many rows are looked at, to find those near some frames


class Downsampler(nn.Module):
    """A sensor's fine grid with its margins, `(channel, point)`, to the model's `(channel, sample)`."""

    __constants__ = ["envelope", "filters"]  # noqa: RUF012
    taps: Tensor

    def __init__(self, sensor: DeviceSensor) -> None:
        super().__init__()
        self.channels, self.factor, self.margin = (
            sensor.model.channels,
            sensor.oversampling,
            sensor.margins[0],
        )
        self.envelope, self.filters = sensor.model.envelope, sensor.oversampling > 1
        self.least_weight = LEAST_WEIGHT
        self.register_buffer("taps", torch.tensor(low_pass_taps(self.factor)).float().reshape(1, 1, -1))

    def forward(self, fine: Tensor) -> Tensor:
        if self.envelope:
            blocks = fine.reshape(self.channels, -1, self.factor)
            around = torch.cat([blocks[:, :-1], blocks[:, 1:]], 2)
            deviation = around - around.mean(2, keepdim=True)
            return (deviation * deviation).mean(2).sqrt()
        elif self.filters:
            missing = fine.isnan()
            both = torch.cat([fine.masked_fill(missing, 0.0), 1 - missing.float()])
            filtered = F.conv1d(both.unsqueeze(1), self.taps, stride=self.factor)[:, 0]
            total, weight = filtered[: self.channels], filtered[self.channels :]
            lacking = missing[:, self.margin : -self.margin : self.factor] | (weight < self.least_weight)
            return (total / weight).masked_fill(lacking, float("nan"))
        else:
            return fine


class SensorResampler(nn.Module):
    """One sensor's rows, to the model's samples."""

    __constants__ = ["has_gravity", "channels"]  # noqa: RUF012
    zero: Tensor

    def __init__(self, sensor: DeviceSensor) -> None:
        super().__init__()
        self.stamps, self.downsampler = StampRepair(sensor), Downsampler(sensor)
        self.channels, self.has_gravity, self.gain = sensor.model.channels, sensor.has_gravity, sensor.gain
        self.frame_samples, self.frame_points = (
            sensor.frame_samples,
            sensor.frame_samples * sensor.oversampling,
        )
        self.before, self.after = sensor.margins
        self.fine_rate_hz, self.period_s = float(sensor.fine_rate_hz), 1 / sensor.rate_hz
        self.gap_s, self.hold_s = sensor.gap_s, sensor.gap_s * HOLD_SHARE
        self.look_ahead_s, self.look_behind_s = sensor.look_ahead_s, self.before / sensor.fine_rate_hz
        self.tolerance_s, self.never_s, self.index_step = STAMP_TOLERANCE_S, NEVER_S, _INDEX_STEP
        self.register_buffer("zero", torch.tensor(sensor.zero).float().unsqueeze(1))

    def samples(self, rows: Tensor, may_have_bursts: bool = True) -> tuple[Tensor, Tensor]:
        """Usable rows to rising stamps, and to `(channel, sample)` in SI with NaN where missing."""
        time_s, values = self.stamps(rows[:, 0], rows[:, 1:].float().t(), may_have_bursts)
        in_si = (values - self.zero) * self.gain
        if self.has_gravity:
            in_si = in_si.masked_fill(values.abs().sum(0, keepdim=True) == 0, float("nan"))
        return time_s, in_si

    def forward(self, time_s: Tensor, values: Tensor, first: int, frames: int) -> Tensor:
        """What `samples` gives, to `(frame, channel × sample)` from frame `first` on."""
        start, points = first * self.frame_points - self.before, frames * self.frame_points
        points += self.before + self.after
        grid_s = torch.arange(start, start + points).double() / self.fine_rate_hz
        first_s, index_s = as_vector(start) / self.fine_rate_hz, time_s[:: self.index_step]
        low = max(count_true(index_s < first_s - self.gap_s) - 1, 0) * self.index_step
        high = count_true(index_s < grid_s[-1:] + self.gap_s) * self.index_step
        time_s, values = time_s[low:high], values[:, low:high]
        if bool((values * 0).sum().isnan()):  # some value is NaN or infinite
            fine = torch.zeros(0, points)
            for channel in range(self.channels):
                own = values[channel : channel + 1]
                kept = places_of((own[0] * 0) == 0)
                line = self._interpolated(
                    time_s.index_select(0, kept), own.index_select(1, kept), grid_s, first_s
                )
                fine = torch.cat([fine, line])
        else:
            fine = self._interpolated(time_s, values, grid_s, first_s)
        samples = self.downsampler(fine).reshape(self.channels, frames, self.frame_samples)
        return samples.transpose(0, 1).reshape(frames, self.channels * self.frame_samples)

    def _interpolated(self, time_s: Tensor, values: Tensor, grid_s: Tensor, first_s: Tensor) -> Tensor:
        """Finite values at the times of `grid_s`, the first of which is `first_s`. Gaps become NaN."""
        points = grid_s.shape[0]
        next_point = ((time_s - (first_s + self.tolerance_s)) * self.fine_rate_hz).ceil().long()
        left = count_each(next_point.clamp(0, points), points + 1)[:-1].cumsum(0)
        # With a sample at each end of time, every point lies in the interval that `left` numbers.
        time_s = torch.cat([first_s - self.never_s, time_s, first_s + self.never_s])
        values = F.pad(values, [1, 1])
        since_s = (grid_s - time_s.index_select(0, left)).float()
        length_s = (time_s[1:] - time_s[:-1]).float().index_select(0, left)
        in_gap = length_s > self.gap_s
        share = (since_s / length_s).clamp(0.0, 1.0).masked_fill(in_gap, 0.0)
        share = share.masked_fill(in_gap & (since_s > self.hold_s), float("nan"))
        rise = values[:, 1:] - values[:, :-1]
        return values.index_select(1, left) + share * rise.index_select(1, left)


class Resampler(nn.Module):
    """Every sensor's samples, to the model's input as `(frame, width)`: the sensors side by side."""

    def __init__(self, device: Device) -> None:
        super().__init__()
        self.sensors: Any = nn.ModuleList(SensorResampler(sensor) for sensor in device.sensors)
        self.never_s = NEVER_S

    def earliest_s(self, times_s: list[Tensor]) -> Tensor:
        """`(1,)`: the earliest of the sensors' rising stamps."""
        firsts_s = [torch.full([1], self.never_s, dtype=torch.float64)]
        for i, _ in enumerate(self.sensors):
            firsts_s.append(times_s[i][:1])
        return torch.cat(firsts_s).amin(0, keepdim=True)

    def forward(self, times_s: list[Tensor], values: list[Tensor], first: int, frames: int) -> Tensor:
        return torch.cat(
            [sensor(times_s[i], values[i], first, frames) for i, sensor in enumerate(self.sensors)], 1
        )


def is_sampled(inputs: Tensor) -> Tensor:
    """`(frame,)`: whether any sensor has a value in each frame of `(frame, width)`."""
    return (~inputs.isnan()).float().sum(1) > 0
