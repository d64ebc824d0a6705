"""The hierarchical network."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from hiar.data.spec import Spec
from hiar.nn import assembly
from hiar.nn.architecture import Architecture
from hiar.nn.margins import delay_to_match
from hiar.nn.output import Output
from hiar.nn.readout import Readout
from hiar.nn.temporal import shifted

_WEARER_REACH = 2  # how many frames to each side a wearer's readout pools


class AtomicStage(NamedTuple):
    """The atomic head's outputs. Each is `(batch, frame, ...)`.

    Attributes:
        logits: Of the units: the atomic classes, or those that the head discovers.
        hidden: The head's hidden layer.
        direct: Its own logits for the composite head's classes. If it gives none, one column of zeros.
    """

    logits: Tensor
    hidden: Tensor
    direct: Tensor


class CompositeInputs(NamedTuple):
    """Everything that the composite level is decided from. Each is `(batch, frame, ...)`.

    Attributes:
        scores, hidden, present: What the composite head reads.
        rest: The calibrated logits that are added to that head's: the direct ones and the readout's.
    """

    scores: Tensor
    hidden: Tensor
    present: Tensor
    rest: Tensor


class Network(nn.Module):
    """Sensor name to `(batch, channel, time)` in SI, to level to `(batch, frame, class)` probabilities.

    NaN marks missing samples. Data with one level gets the same network whatever that level is called: the
    atomic head discovers units, and the composite head gives the level.

    Attributes:
        context_level: The level that the composite head gives, or "" if there is no such head.
        units: How many scores the atomic head hands to the composite head.
        reach: How many frames to each side a frame's output depends on.
        ahead_frames: Of a live network, how far ahead its reach goes. None for any other.
        window_frames: The length of a training window.
    """

    def __init__(self, spec: Spec, architecture: Architecture) -> None:
        super().__init__()
        self.context_level = architecture.context_level if architecture.context_level in spec.classes else ""
        self.units_are_labelled = architecture.units_are_labelled(spec)
        self.units = len(spec.classes["atomic"]) if self.units_are_labelled else architecture.units
        self.skip, self.steadying_frames = architecture.skip, architecture.steadying_frames
        self.ahead_frames = ahead = architecture.ahead_frames
        classes = len(spec.classes.get(self.context_level, ()))
        self.gives_direct = architecture.direct and classes > 0
        self.encoder = assembly.build_encoder(spec, architecture)
        features = self.encoder.features
        self.atomic = assembly.build_atomic_head(
            spec, architecture, features, self.units + classes * self.gives_direct
        )
        pool_reach = assembly.pool_reach(spec, architecture)
        self.reach = self.encoder.reach + max(self.atomic.reach, pool_reach)
        sides = 2 if ahead is None else 1  # a live network's reach is all on one side
        self.window_frames = sides * self.atomic.reach + 8
        self.composite = None
        if self.context_level:
            hidden = self.atomic.width * self.skip
            self.composite = assembly.build_composite_head(spec, architecture, self.units, hidden, classes)
            self.reach += self.composite.reach + self.steadying_frames
            self.window_frames = max(self.window_frames, sides * self.composite.reach + 2)
        self.outputs = nn.ModuleDict()
        for level, names in spec.classes.items():
            readout = (
                Readout(features, len(names), pool_reach, ahead) if level in architecture.readouts else None
            )
            self.outputs[level] = Output(readout, level == "composite" or not architecture.one_vs_all)
        self.add_wearer_readouts(spec, architecture)

    def add_wearer_readouts(self, spec: Spec, architecture: Architecture) -> None:
        """Add any missing wearer readouts, with zero weights. They look no further than the other layers."""
        ahead = architecture.ahead_frames
        reach = min(max(_WEARER_REACH, ahead or 0), assembly.pool_reach(spec, architecture))
        for level in architecture.wearer_readouts:
            if (output := self.outputs[level]).wearer is None:
                output.wearer = Readout(self.encoder.features, len(spec.classes[level]), reach, ahead)

    def forward(self, signals: dict[str, Tensor]) -> dict[str, Tensor]:
        features, present = self.encoder(signals)
        return self.probabilities(features, present)

    def probabilities(self, features: Tensor, present: Tensor) -> dict[str, Tensor]:
        """Run the heads and the readouts on the encoder's output, and return each level's probabilities."""
        logits = self.head_logits(features, present)
        out: dict[str, Tensor] = {}
        for level, output in self.outputs.items():
            out[level] = output(logits[level], features, present)
        return out

    def head_logits(self, features: Tensor, present: Tensor) -> dict[str, Tensor]:
        """Each level's logits from the heads, before the readout and the calibration."""
        stage = self.atomic_stage(features, present)
        out: dict[str, Tensor] = {}
        if self.units_are_labelled:
            out["atomic"] = stage.logits
        if self.composite is not None:
            present = delay_to_match(present, self.ahead_frames)
            context = self.context_logits(stage.logits.sigmoid(), stage.hidden, present)
            out[self.context_level] = context + stage.direct
        return out

    def atomic_stage(self, features: Tensor, present: Tensor) -> AtomicStage:
        logits, hidden = self.atomic(features, present)
        direct = logits[:, :, self.units :] if self.gives_direct else torch.zeros_like(present)
        return AtomicStage(logits[:, :, : self.units], hidden, direct)

    def context_logits(self, scores: Tensor, hidden: Tensor, present: Tensor) -> Tensor:
        """The composite head's own logits. `scores` are the sigmoid of the atomic units' logits."""
        assert self.composite is not None
        logits = self.composite(scores, present, hidden)
        if self.steadying_frames > 0 and not self.training:
            return _steadied(logits, present, self.steadying_frames)
        return logits

    def composite_inputs(self, features: Tensor, present: Tensor) -> CompositeInputs:
        """The inputs of `composite_logits`. An explanation changes them to see what a decision rests on."""
        stage = self.atomic_stage(features, present)
        rest = self._composite_output().logits(stage.direct, features, present)
        return CompositeInputs(stage.logits.sigmoid(), stage.hidden, present, rest)

    def composite_logits(self, inputs: CompositeInputs) -> Tensor:
        """The composite level's final logits, whose softmax gives its probabilities."""
        context = self.context_logits(inputs.scores, inputs.hidden, inputs.present)
        return context * self._composite_output().head_slope + inputs.rest

    def _composite_output(self) -> Output:
        output = self.outputs["composite"]
        assert isinstance(output, Output)
        return output


def _steadied(logits: Tensor, present: Tensor, reach: int, own_share: float = 1e-3) -> Tensor:
    """Smooth the logits with a triangular window. Deep in a gap, a frame keeps its own logits."""
    near = shifted(torch.cat([logits * present, present], 2), reach, 1)
    sums = torch.stack([x * (reach + 1 - abs(i - reach)) for i, x in enumerate(near)]).sum(0)
    return (sums[:, :, :-1] + own_share * logits) / (sums[:, :, -1:] + own_share)
