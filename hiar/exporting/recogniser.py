"""The whole recogniser as one scripted module: a device's rows in, probabilities and decisions out."""

import math

import torch
from torch import Tensor, nn

from hiar.exporting.counting import count_true
from hiar.exporting.deciding import Decider, stretches
from hiar.exporting.device import Device
from hiar.exporting.resampling import Resampler, is_sampled
from hiar.inference.scores import BRIDGE_S, chunk_frames, margin_frames
from hiar.inference.segments import Rules

LONGEST_SPAN_S = 7 * 24 * 3600.0  # memory grows with the time that the stamps span, gaps included


def decided_name(level: str) -> str:
    return f"{level}_decided"


class OnFrames(nn.Module):
    """A model from the device's sensors as `(frame, width)`, to every level's classes as `(frame, class)`.

    The model's other sensors are given to it as missing.
    """

    names: list[str]
    levels: list[str]
    shapes: list[tuple[int, int]]
    columns: list[int]

    def __init__(self, network: nn.Module, device: Device) -> None:
        super().__init__()
        spec = device.spec
        self.network, self.levels = network, list(spec.classes)
        self.names = [sensor.name for sensor in spec.sensors]
        self.shapes = [(sensor.channels, spec.frame_samples(sensor)) for sensor in spec.sensors]
        self.columns, self.width = [], 0  # where each sensor begins, or -1
        for name, shape in zip(self.names, self.shapes, strict=True):
            self.columns.append(self.width if name in device.names else -1)
            self.width += math.prod(shape) * (name in device.names)

    def forward(self, inputs: Tensor) -> Tensor:
        signals: dict[str, Tensor] = {}
        for i, name in enumerate(self.names):
            (channels, samples), column = self.shapes[i], self.columns[i]
            if column < 0:
                x = inputs.new_full([inputs.shape[0], channels * samples], float("nan"))
            else:
                x = inputs[:, column : column + channels * samples]
            signals[name] = x.reshape(-1, channels, samples).transpose(0, 1).reshape(1, channels, -1)
        scores = self.network(signals)
        return torch.cat([scores[level][0] for level in self.levels], 1)


def refuse_unless(is_sound: bool, message: str) -> int:
    """Raise an error, or return 0.

    ONNX has no way to raise one, and its exporter drops the statement. There the index that is out of bounds
    stops the run, so the caller must use the result.
    """
    if not is_sound:
        raise ValueError(message)
    return int(torch.zeros(1, dtype=torch.int64)[1 - int(is_sound)])


class Recogniser(nn.Module):
    """Takes each sensor's rows of a whole recording. Gives each level's probabilities, and its decisions.

    Args:
        on_frames: An `OnFrames`, or what stands in for one.
    """

    bounds: list[int]

    def __init__(self, on_frames: nn.Module, device: Device, rules: Rules) -> None:
        super().__init__()
        spec = device.spec
        self.resampler, self.on_frames = Resampler(device), on_frames
        self.deciders = nn.ModuleList(Decider(spec, level, rules) for level in spec.classes)
        self.bounds = [0]  # of each level's classes, among all
        for names in spec.classes.values():
            self.bounds.append(self.bounds[-1] + len(names))
        self.classes = self.bounds[-1]
        self.hop_s, self.chunk, self.margin = float(spec.hop_s), chunk_frames(spec), margin_frames(spec)
        self.longest_bridged = round(BRIDGE_S / spec.hop_s)
        self.longest_span_s = LONGEST_SPAN_S
        self.refusal = (
            f"The stamps span over {LONGEST_SPAN_S / 86400:g} days. Give them in seconds, or split the rows."
        )

    def forward(self, rows: list[Tensor]) -> list[Tensor]:
        times_s: list[Tensor] = []
        values: list[Tensor] = []
        for i, sensor in enumerate(self.resampler.sensors):
            time_s, own = sensor.samples(sensor.stamps.with_restarts_joined(sensor.stamps.usable(rows[i])))
            times_s.append(time_s)
            values.append(own)
        origin_s = self.resampler.earliest_s(times_s)
        from_origin_s: list[Tensor] = []
        ends_s: list[Tensor] = [torch.zeros(1, 2, dtype=torch.float64)]
        for i, sensor in enumerate(self.resampler.sensors):
            from_origin_s.append(times_s[i] - origin_s)
            last_s = times_s[i][-1:] - origin_s
            ends_s.append(torch.stack([last_s + sensor.period_s, last_s + sensor.hold_s], 1))
        # The recording ends a period after its last sample, but the resampler may hold that one longer.
        end_s = torch.cat(ends_s).amax(0)
        frames = int((end_s[:1] / self.hop_s - 1e-3).ceil().long()[0])
        is_sound = count_true(end_s > self.longest_span_s) == 0
        computed = max(frames, int((end_s[1:] / self.hop_s).long()[0]) + 1)
        scores, sampled = self._scores(
            from_origin_s, values, computed + refuse_unless(is_sound, self.refusal)
        )
        starts, stops = stretches(sampled, self.longest_bridged)
        change = torch.zeros(computed + 1).scatter(0, starts, 1.0).scatter(0, stops, -1.0)
        scores = scores * change[:-1].cumsum(0).unsqueeze(1)
        out: list[Tensor] = []
        for i, decider in enumerate(self.deciders):
            p = scores[:, self.bounds[i] : self.bounds[i + 1]]
            out.append(p[:frames])
            out.append(decider(p, starts, stops)[:frames])
        return out

    def _scores(self, times_s: list[Tensor], values: list[Tensor], frames: int) -> tuple[Tensor, Tensor]:
        """`(frame, class)` probabilities, and whether each frame has a sample. It goes chunk by chunk."""
        scores: list[Tensor] = []
        sampled: list[Tensor] = []
        for number in range((frames + self.chunk - 1) // self.chunk):
            start, stop = number * self.chunk, min((number + 1) * self.chunk, frames)
            low, high = max(start - self.margin, 0), min(stop + self.margin, frames)
            inputs = self.resampler(times_s, values, low, high - low)
            has_sample = is_sampled(inputs)
            if count_true(has_sample) > 0:
                p = self.on_frames(inputs)[start - low : stop - low]
            else:
                p = torch.zeros(stop - start, self.classes)
            scores.append(p)
            sampled.append(has_sample[start - low : stop - low].float())
        return torch.cat(scores), torch.cat(sampled) > 0
