"""Writing a model as it is, from signals on its own grid to probabilities, in each format."""

import io
import json
import zipfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from hiar.data.spec import Spec
from hiar.exporting.onnx_graphs import save_onnx, to_onnx
from hiar.inference.runtimes import METADATA

_SCALAR_ARITHMETIC = ("add", "sub", "rsub", "mul", "div", "gt", "lt")


def _example(spec: Spec) -> dict[str, Tensor]:
    return {s.name: torch.ones(3, s.channels, 11 * spec.frame_samples(s)) for s in spec.sensors}


def torchscript(network: nn.Module, spec: Spec, path: Path) -> dict[str, Any]:
    save_torchscript(torch.jit.script(network), about := spec.to_dict(), path)
    return about


def save_torchscript(module: Any, about: Mapping[str, Any], path: Path) -> None:
    """Save a scripted or traced module, with `about` as its `hiar.json`."""
    buffer = io.BytesIO()
    torch.jit.save(module, buffer, {METADATA: json.dumps(about)})
    with zipfile.ZipFile(buffer) as saved, zipfile.ZipFile(path, "w") as kept:
        for name in saved.namelist():
            if not name.endswith(".debug_pkl"):  # those hold this computer's paths
                kept.writestr(name, saved.read(name), saved.getinfo(name).compress_type)


def pt2(network: nn.Module, spec: Spec, path: Path) -> dict[str, Any]:
    from torch.fx.experimental import _config

    example, free = _example(spec), torch.export.Dim.DYNAMIC
    # Otherwise the tracer assumes that no size is 1, and the file refuses a batch of one, or one frame.
    with _config.patch(backed_size_oblivious=True):  # type: ignore[attr-defined]
        shapes = {name: {0: free, 2: free} for name in example}
        program = torch.export.export(_Padded(network, spec), (example,), dynamic_shapes=(shapes,))
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # it holds this computer's paths
    with path.open("wb") as file:
        torch.export.save(program, file, extra_files={METADATA: json.dumps(about := spec.to_dict())})
    return about


def onnx(network: nn.Module, spec: Spec, path: Path) -> dict[str, Any]:
    sensors, levels = [s.name for s in spec.sensors], list(spec.classes)
    axes = {name: {0: "batch", 2: f"time_{i}"} for i, name in enumerate(sensors)}
    axes |= {level: {0: "batch", 1: "frame"} for level in levels}
    module, example = _Positional(network, spec).eval(), tuple(_example(spec).values())
    save_onnx(to_onnx(module, example, sensors, levels, axes), about := spec.to_dict(), path)
    return about


class _Padded(nn.Module):
    """Pads the sensors to one number of frames first, and makes that number a value of its own.

    Otherwise a trace would fix which sensor is the longest, and each shape in a pt2 file would be a formula
    of all their lengths, which torch takes minutes to load.
    """

    def __init__(self, network: nn.Module, spec: Spec) -> None:
        super().__init__()
        self.network = network
        self.samples = {s.name: spec.frame_samples(s) for s in spec.sensors}

    def forward(self, signals: dict[str, Tensor]) -> dict[str, Tensor]:
        each: Any = [(signals[name].shape[2] + n - 1) // n for name, n in self.samples.items()]
        if torch.jit.is_tracing():  # sizes are tensors there
            frames: Any = torch.stack(each).max().clamp(min=1)
        else:
            frames = torch.cat([torch.full([1], n, dtype=torch.int64) for n in [1, *each]]).max().item()
            torch._check(frames >= 1)
        padded = {}
        for name, n in self.samples.items():
            x = signals[name]
            padded[name] = nn.functional.pad(x, [0, frames * n - x.shape[2]], value=torch.nan)
        scores: dict[str, Tensor] = self.network(padded)
        return scores


class _Positional(nn.Module):
    """The model as the ONNX exporter traces it: a tensor for each sensor in, and one for each level out."""

    def __init__(self, network: nn.Module, spec: Spec) -> None:
        super().__init__()
        self.padded, self.levels = _Padded(network, spec), list(spec.classes)

    def forward(self, *signals: Tensor) -> tuple[Tensor, ...]:
        with ForOnnx():
            scores = self.padded(dict(zip(self.padded.samples, signals, strict=True)))
        return tuple(scores[level] for level in self.levels)


class ForOnnx(torch.overrides.TorchFunctionMode):
    """Rewrites the operations that the ONNX exporter translates wrongly, or into something slow."""

    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        name = getattr(function, "__name__", "").strip("_")
        if name == "unflatten":  # after which the exporter takes the example's sizes as fixed
            x, dim, sizes = args
            dim %= x.dim()
            return x.reshape(*x.shape[:dim], *sizes, *x.shape[dim + 1 :])
        if name == "nan_to_num":
            return _nan_to_num(args[0].flatten(), *args[1:], **(kwargs or {})).reshape(args[0].shape)
        if name in _SCALAR_ARITHMETIC and isinstance(args[1], int | float) and args[0].dim() > 2:
            # onnxruntime takes 30 times as long over these if the last size is 1, as the batch's often is.
            return function(args[0].flatten(), *args[1:], **(kwargs or {})).reshape(args[0].shape)
        return function(*args, **(kwargs or {}))


def _nan_to_num(
    x: Tensor, nan: float = 0.0, posinf: float | None = None, neginf: float | None = None
) -> Tensor:
    """`torch.nan_to_num` with one `Where` node. The exporter's own translation has three."""
    largest = torch.finfo(x.dtype).max
    if posinf is None and neginf is None:
        return torch.where(x.isnan(), nan, x).clamp(-largest, largest)
    if posinf == neginf == nan:
        return torch.where(x.abs() <= largest, x, nan)
    return torch.nan_to_num(x, nan, posinf, neginf)


# Each writes a file, and returns the `hiar.json` that it put into it.
WRITERS = {"torchscript": torchscript, "pt2": pt2, "onnx": onnx}
