"""Writing a live model's step, in each format. One call takes one frame, so every size is fixed."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from hiar.data.spec import Spec
from hiar.exporting.onnx_graphs import save_onnx, to_onnx
from hiar.exporting.writers import save_torchscript
from hiar.inference.runtimes import NEXT_STATE, STATE, STATE_SIZE
from hiar.nn.margins import carrying


class _OneFrame(nn.Module):
    """A live model on one frame: `(channel, sample)` for each sensor, to `(class,)` for each level."""

    def __init__(self, network: nn.Module, spec: Spec) -> None:
        super().__init__()
        self.network, self.spec = network, spec
        self.example = tuple(torch.ones(s.channels, spec.frame_samples(s)) for s in spec.sensors)

    def forward(self, *signals: Tensor) -> tuple[Tensor, ...]:
        scores = self.network({s.name: x[None] for s, x in zip(self.spec.sensors, signals, strict=True)})
        return tuple(scores[level].reshape(-1) for level in self.spec.classes)


class WithStateVector(nn.Module):
    """A module that keeps state through `hiar.nn.margins`, as a function with no memory of its own.

    The state becomes one float32 vector, which is one more input and one more output, the last of each.
    """

    def __init__(self, module: nn.Module, example: tuple[Tensor, ...]) -> None:
        super().__init__()
        self.module = module
        with carrying(()) as state:
            module(*example)
        self.parts = [(x.shape, x.dtype) for x in state]
        self.sizes = [x.numel() for x in state]
        self.state_size = sum(self.sizes)
        self.example = (*example, torch.zeros(self.state_size))
        self.eval()

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        pieces = zip(inputs[-1].split(self.sizes), self.parts, strict=True)
        with carrying([x.reshape(shape).to(dtype) for x, (shape, dtype) in pieces]) as next_state:
            outputs = self.module(*inputs[:-1])
        return *outputs, torch.cat([x.reshape(-1).float() for x in next_state])


def _step(network: nn.Module, spec: Spec) -> tuple[WithStateVector, dict[str, Any]]:
    """The module to write, and its `hiar.json`."""
    frame = _OneFrame(network, spec)
    step = WithStateVector(frame, frame.example)
    return step, spec.to_dict() | {STATE_SIZE: step.state_size}


def torchscript(network: nn.Module, spec: Spec, path: Path) -> dict[str, Any]:
    step, about = _step(network, spec)
    save_torchscript(torch.jit.freeze(torch.jit.trace(step, step.example, check_trace=False)), about, path)
    return about


def onnx(network: nn.Module, spec: Spec, path: Path) -> dict[str, Any]:
    step, about = _step(network, spec)
    inputs, outputs = [*(s.name for s in spec.sensors), STATE], [*spec.classes, NEXT_STATE]
    save_onnx(to_onnx(step, step.example, inputs, outputs, {}), about, path)
    return about


STEP_WRITERS = {"torchscript": torchscript, "onnx": onnx}
