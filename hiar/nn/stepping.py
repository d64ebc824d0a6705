"""A live network as a step: the next frames and a state go in, and scores and the next state come out."""

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from hiar.data.spec import Spec
from hiar.nn.margins import carrying
from hiar.nn.network import Network
from hiar.nn.recorded import Tensors, recorded

_EXAMPLE_FRAMES = 3
_MOST_RECORDED_FRAMES = 16  # on more, the Python between operations matters little
_ARITHMETIC = ("add", "sub", "mul", "div")


class Step(nn.Module):
    """Takes `(1, channel, time)` for each sensor, and gives `(1, frame, class)` for each level.

    The scores are those of the frames `ahead_frames` before the ones that were given.
    """

    def __init__(self, network: Network, spec: Spec) -> None:
        super().__init__()
        self.network, self.spec = copy.deepcopy(network).cpu().requires_grad_(False), spec
        self.eval()

    def forward(self, signals: Tensors, state: Tensors) -> tuple[Tensors, Tensors]:
        with carrying(state) as next_state:
            scores = self.network({s.name: x for s, x in zip(self.spec.sensors, signals, strict=True)})
        return tuple(scores[level] for level in self.spec.classes), tuple(next_state)

    def example(self, frames: int) -> Tensors:
        return tuple(
            torch.ones(1, s.channels, frames * self.spec.frame_samples(s)) for s in self.spec.sensors
        )

    def first_state(self) -> Tensors:
        return tuple(torch.zeros(x.shape) for x in self(self.example(1), ())[1])


class TracedStep:
    """A `Step` on arrays, for any number of frames, without the cost of the Python between its operations.

    It is a TorchScript trace or, on a torch without TorchScript, a recording for each number of frames.
    """

    def __init__(self, network: Network, spec: Spec) -> None:
        step, self._spec = Step(network, spec), spec
        self._first_state = step.first_state()
        has_torchscript = all(hasattr(torch.jit, name) for name in ("trace", "freeze", "optimized_execution"))
        self._run = (_as_torchscript if has_torchscript else _as_recordings)(step, self._first_state)

    def __call__(
        self, signals: Mapping[str, NDArray[np.float32]], state: Tensors | None
    ) -> tuple[dict[str, NDArray[np.float32]], Tensors]:
        inputs = tuple(torch.from_numpy(signals[s.name][None]) for s in self._spec.sensors)
        with torch.inference_mode():
            scores, state = self._run(inputs, state or self._first_state)
        return {level: p.numpy()[0] for level, p in zip(self._spec.classes, scores, strict=True)}, state


_Run = Callable[[Tensors, Tensors], tuple[Tensors, Tensors]]


def _as_torchscript(step: Step, first_state: Tensors) -> _Run:
    # The tracer warns of the tests on sizes, which any whole number of frames passes alike.
    with _FewerOperations(), warnings.catch_warnings(action="ignore"):
        example = (step.example(_EXAMPLE_FRAMES), first_state)
        forward: _Run = torch.jit.freeze(torch.jit.trace(step, example, check_trace=False)).forward

    def run(signals: Tensors, state: Tensors) -> tuple[Tensors, Tensors]:
        # TorchScript's optimiser recompiles for each new length, which costs more than it saves.
        with torch.jit.optimized_execution(False):
            return forward(signals, state)

    return run


def _as_recordings(step: Step, first_state: Tensors) -> _Run:
    spec = step.spec
    sensors, levels = len(spec.sensors), len(spec.classes)

    def flat_step(*tensors: Tensor) -> Tensors:
        scores, state = step(tensors[:sensors], tensors[sensors:])
        return (*scores, *state)

    @cache
    def recording_for(frames: int) -> Callable[..., Tensors]:
        return recorded(flat_step, (*step.example(frames), *first_state))

    def run(signals: Tensors, state: Tensors) -> tuple[Tensors, Tensors]:
        frames = signals[0].shape[2] // spec.frame_samples(spec.sensors[0])
        outputs = (recording_for(frames) if frames <= _MOST_RECORDED_FRAMES else flat_step)(*signals, *state)
        return outputs[:levels], outputs[levels:]

    return run


class _FewerOperations(torch.overrides.TorchFunctionMode):
    """Spares a trace the conversion of numbers to tensors, and the reading of sizes.

    On a frame or two, each of those takes about as long as an operation that computes something.
    """

    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        name = getattr(function, "__name__", "").strip("_")
        if name in _ARITHMETIC and args[0].is_floating_point() and isinstance(args[1], int | float):
            args = (args[0], torch.tensor(args[1], dtype=args[0].dtype))
        elif name == "mean":  # which divides by a number. No mean is over frames, so the count is fixed.
            count = torch.tensor(int(args[0].shape[args[1]]), dtype=args[0].dtype)
            return torch.sum(*args, **(kwargs or {})).div_(count)
        elif name == "narrow":
            return _narrowed(*args)
        return function(*args, **(kwargs or {}))


def _narrowed(x: Tensor, dim: int, start: Any, length: Any) -> Tensor:
    """`narrow`, with each bound that follows the number of frames counted from the end.

    Within a trace, such a bound is a tensor.
    """
    size, stop = int(x.shape[dim]), start + length
    low, high = (int(bound) - size if isinstance(bound, Tensor) else bound for bound in (start, stop))
    part: Tensor = torch.ops.aten.slice(x, dim, low, high or None)
    return part
