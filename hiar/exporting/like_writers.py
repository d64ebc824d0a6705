"""Writing the whole recogniser for one device, for whole recordings or as a step, and opening it again."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from hiar.exporting.device import Device
from hiar.exporting.live_recogniser import START_S, FrameDecider, LiveRecogniser, OnOneVector
from hiar.exporting.onnx_graphs import Placeholder, fill_placeholder, save_onnx, to_onnx
from hiar.exporting.recogniser import OnFrames, Recogniser, decided_name
from hiar.exporting.writers import ForOnnx, save_torchscript
from hiar.inference.runtimes import DEVICE, NEXT_STATE, STATE, STATE_SIZE, onnx_session
from hiar.inference.segments import Rules

Named = dict[str, NDArray[Any]]
# Takes the part of a recogniser that holds the model, and an example input. Makes it ready for scripting.
Prepare = Callable[[nn.Module, Tensor], nn.Module]
_EXAMPLE_FRAMES = 11


@dataclass(frozen=True)
class LikeExport:
    """What `hiar export --like` writes: a model for a device, with rules for deciding."""

    network: nn.Module
    device: Device
    rules: Rules
    step: bool

    @property
    def inputs(self) -> list[str]:
        return self.device.names + [STATE] * self.step

    @property
    def outputs(self) -> list[str]:
        levels = [name for level in self.device.spec.classes for name in (level, decided_name(level))]
        return [START_S, *levels, NEXT_STATE] if self.step else levels


class _ByName(nn.Module):
    """A recogniser with dictionaries in place of its lists, as a TorchScript file has it."""

    inputs: list[str]
    outputs: list[str]

    def __init__(self, recogniser: nn.Module, export: LikeExport) -> None:
        super().__init__()
        self.recogniser, self.inputs, self.outputs = recogniser, export.inputs, export.outputs

    def forward(self, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        results = self.recogniser([inputs[name] for name in self.inputs])
        return {name: results[i] for i, name in enumerate(self.outputs)}


class _Positional(nn.Module):
    """A scripted recogniser with one argument for each input, as the ONNX exporter wants it."""

    def __init__(self, recogniser: nn.Module) -> None:
        super().__init__()
        # torch 2.16 took `script` and `trace` out of `torch.jit`, but its ONNX exporter still rests on them.
        self.recogniser = torch.jit._script.script(recogniser.eval())

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        return tuple(self.recogniser(list(inputs)))


class _Rewritten(nn.Module):
    """A module that runs under `ForOnnx`."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, x: Tensor) -> Any:
        with ForOnnx():
            return self.module(x)


def _recogniser(export: LikeExport, prepare: Prepare) -> tuple[nn.Module, dict[str, Any]]:
    """The module to script, and its `hiar.json`."""
    device, rules = export.device, export.rules
    about = device.spec.to_dict() | {
        DEVICE: device.to_dict(),
        "spot": rules.spot,
        "min_duration_s": rules.min_duration_s,
    }
    if not export.step:
        on_frames = OnFrames(export.network, device)
        return Recogniser(
            prepare(on_frames.eval(), torch.ones(_EXAMPLE_FRAMES, on_frames.width)), device, rules
        ), about
    decider = FrameDecider(export.network, device, rules)
    on_vector = OnOneVector(decider).eval()
    live = LiveRecogniser(prepare(on_vector, on_vector.example), decider, on_vector.step.state_size, device)
    return live, about | {STATE_SIZE: live.state_size}


def torchscript(export: LikeExport, path: Path) -> dict[str, Any]:
    def prepare(core: nn.Module, example: Tensor) -> Any:
        # Only a trace can capture the state that a live model's layers keep.
        return torch.jit.trace(core, example, check_trace=False) if export.step else core

    recogniser, about = _recogniser(export, prepare)
    scripted = torch.jit.script(_ByName(recogniser, export).eval())
    save_torchscript(torch.jit.freeze(scripted) if export.step else scripted, about, path)
    return about


def onnx(export: LikeExport, path: Path) -> dict[str, Any]:
    cores = []

    def prepare(core: nn.Module, example: Tensor) -> nn.Module:
        free_axes = {} if export.step else {"in": {0: "frame"}, "out": {0: "frame"}}
        cores.append(
            to_onnx(core if export.step else _Rewritten(core).eval(), (example,), ["in"], ["out"], free_axes)
        )
        return Placeholder(core(example).shape[-1])

    recogniser, about = _recogniser(export, prepare)
    stamps_s = torch.arange(_EXAMPLE_FRAMES, dtype=torch.float64)
    example = [stamps_s.outer(torch.ones(1 + sensor.model.channels)) for sensor in export.device.sensors]
    example += [torch.zeros(about[STATE_SIZE], dtype=torch.float64)] if export.step else []
    free_axes = {name: {0: f"length_{i}"} for i, name in enumerate(export.inputs)}
    free_axes |= {name: {0: "next_length" if name == NEXT_STATE else "frame"} for name in export.outputs}
    traced = torch.jit._trace.trace(_Positional(recogniser).eval(), tuple(example), check_trace=False)
    model = to_onnx(traced, tuple(example), export.inputs, export.outputs, free_axes)
    fill_placeholder(model, *cores)
    for output in model.graph.output:
        if names := export.device.spec.classes.get(output.name):
            output.type.tensor_type.shape.dim[1].dim_value = len(names)
    save_onnx(model, about, path)
    return about


# Each writes a file, and returns the `hiar.json` that it put into it.
LIKE_WRITERS = {"torchscript": torchscript, "onnx": onnx}


def open_like(path: Path, format: str) -> Callable[[Mapping[str, NDArray[Any]]], Named]:
    """A file that one of `LIKE_WRITERS` has just written, as a function from and to named arrays."""
    if format == "onnx":
        session = onnx_session(path)
        names = [output.name for output in session.get_outputs()]
        return lambda inputs: dict(zip(names, session.run(None, dict(inputs)), strict=True))
    module = torch.jit.load(path)

    def run(inputs: Mapping[str, NDArray[Any]]) -> Named:
        # TorchScript's optimiser recompiles for each new length, which costs more than it saves.
        with torch.no_grad(), torch.jit.optimized_execution(False):
            results = module({name: torch.from_numpy(np.asarray(x)) for name, x in inputs.items()})
        return {name: x.numpy() for name, x in results.items()}

    return run
