"""MS-TCN (Abu Farha and Gall, CVPR 2019), on a learned front end.

As in the paper, each stage is a stack of dilated residual layers, and refines the probabilities of the stage
before. The paper reads video features. Here two strided convolutions make the frames' features from the
signals. Convolutions are written as matrix products, which are quicker on a CPU at these sizes.
"""

import torch
from torch import Tensor, nn

from hiar.baselines.strong.calibration import Calibration
from hiar.baselines.strong.channels import StandardChannels, split_missing
from hiar.data.spec import Spec
from hiar.nn.temporal import Drop, shifted

_TICK_S = 0.1  # the front end's first stride is about this long
_FEWEST_TICK_SAMPLES = 4


class StridedConvolution(nn.Module):
    """A convolution over three steps with batch norm and ReLU, on `(batch, step, input)`."""

    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.linear, self.norm = nn.Linear(3 * inputs, width, bias=False), nn.BatchNorm1d(width)

    def forward(self, x: Tensor) -> Tensor:
        x = self.linear(torch.cat(shifted(x, 1, 1), 2))
        y: Tensor = self.norm(x.flatten(0, 1))
        return y.relu().reshape(x.shape)


class FrontEnd(nn.Module):
    """`(batch, channel, time)` to `(batch, frame, width)` features, and a mask of the frames with data.

    The first convolution reads ticks of about 0.1 s: their samples, and the log of each channel's SD in them,
    which is what tells most in EMG. The second reads pairs of ticks, and a frame is the mean of its pairs.
    """

    def __init__(self, channels: StandardChannels, hop_s: float, width: int) -> None:
        super().__init__()
        samples = channels.frame_samples
        most_ticks = max(min(hop_s / _TICK_S, samples / _FEWEST_TICK_SAMPLES), 1)
        ticks = max(x for x in range(1, samples + 1) if samples % x == 0 and x <= most_ticks + 1e-6)
        self.channels, self.tick_samples, self.ticks = channels.count, samples // ticks, ticks
        self.paired = 2 if ticks % 2 == 0 else 1
        self.width, self.least_variance = width, 1e-4
        self.first = StridedConvolution(channels.count * (self.tick_samples + 1), width)
        self.second = StridedConvolution(self.paired * width, width)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        batch = x.shape[0]
        values, present = split_missing(
            x.transpose(1, 2).reshape(batch, -1, self.tick_samples, self.channels).contiguous()
        )
        has_channel = present.amax(2)
        has_data = has_channel.amax(2, keepdim=True)
        variance = (values - values.mean(2, keepdim=True)).square().mean(2)
        sizes = (variance + self.least_variance).log() * has_channel / 4
        ticks = self.first(torch.cat([values.flatten(2), sizes], 2)) * has_data
        pairs = self.second(ticks.reshape(batch, -1, self.paired * self.width))
        features = pairs.reshape(batch, -1, self.ticks // self.paired, self.width).mean(2)
        return features, has_data.reshape(batch, -1, self.ticks).amax(2, keepdim=True)


class DilatedResidual(nn.Module):
    """The paper's layer. It reads nothing from frames that are not `present`."""

    def __init__(self, width: int, dilation: int, dropout: float) -> None:
        super().__init__()
        self.dilation, self.drop = dilation, Drop(dropout)
        self.dilated, self.pointwise = nn.Linear(3 * width, width), nn.Linear(width, width)

    def forward(self, x: Tensor, present: Tensor) -> Tensor:
        taps = torch.cat(shifted(x * present, self.dilation, self.dilation), 2)
        change: Tensor = self.drop(self.pointwise(self.dilated(taps).relu()))
        return x + change


class Stage(nn.Module):
    """`(batch, frame, input)` to `(batch, frame, output)` logits."""

    def __init__(self, inputs: int, width: int, outputs: int, layers: int, dropout: float) -> None:
        super().__init__()
        self.first, self.last = nn.Linear(inputs, width), nn.Linear(width, outputs)
        self.layers = nn.ModuleList(DilatedResidual(width, 2**depth, dropout) for depth in range(layers))

    def forward(self, x: Tensor, present: Tensor) -> Tensor:
        x = self.first(x)
        for layer in self.layers:
            x = layer(x, present)
        logits: Tensor = self.last(x)
        return logits


class MultiStageTcn(nn.Module):
    """Sensor name to `(batch, channel, time)`, to level to `(batch, frame, class)` probabilities.

    Each stage gives the logits of both levels, and the next stage reads the probabilities of both.

    Args:
        width: Of the front end and the first stage. The other stages have half of it.
        layers: In a stage. Their dilations are 1, 2, 4 and so on.

    Attributes:
        reach_frames: How far to each side a frame's probabilities depend on the input.
    """

    def __init__(self, spec: Spec, stages: int, layers: int, width: int, dropout: float) -> None:
        super().__init__()
        self.channels = StandardChannels(spec)
        self.front = FrontEnd(self.channels, spec.hop_s, width)
        self.levels, self.sizes = list(spec.classes), [len(names) for names in spec.classes.values()]
        outputs = sum(self.sizes)
        self.first_stage = Stage(width, width, outputs, layers, dropout)
        self.refining_stages = nn.ModuleList(
            Stage(outputs, width // 2, outputs, layers, dropout) for _ in range(stages - 1)
        )
        self.calibrations = nn.ModuleDict({level: Calibration(spec, level) for level in spec.classes})
        self.exclusive = [calibration.exclusive for calibration in self.calibrations.values()]
        self.reach_frames, self.align_frames = self.channels.reach_frames + 2 + stages * (2**layers - 1), 1

    def forward(self, signals: dict[str, Tensor]) -> dict[str, Tensor]:
        logits = self.stage_logits(signals)[-1]
        out: dict[str, Tensor] = {}
        for level, calibration in self.calibrations.items():
            out[level] = calibration(logits[level])
        return out

    def stage_logits(self, signals: dict[str, Tensor]) -> list[dict[str, Tensor]]:
        """For each stage, level to `(batch, frame, class)`."""
        features, present = self.front(self.channels(signals))
        found = [self._by_level(self.first_stage(features, present))]
        for stage in self.refining_stages:
            probabilities: list[Tensor] = []
            for number, level in enumerate(self.levels):
                logits = found[-1][level]
                probabilities.append(logits.softmax(2) if self.exclusive[number] else logits.sigmoid())
            found.append(self._by_level(stage(torch.cat(probabilities, 2), present)))
        return found

    def _by_level(self, logits: Tensor) -> dict[str, Tensor]:
        parts = logits.split(self.sizes, 2)
        return {level: parts[number] for number, level in enumerate(self.levels)}

    def hidden_matrices(self) -> list[Tensor]:
        """The weights of the convolutions, which the optimiser treats apart from the rest."""
        names = ("linear.weight", "dilated.weight", "pointwise.weight")
        return [x for name, x in self.named_parameters() if name.endswith(names)]
