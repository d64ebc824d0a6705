"""The torch operators that can be written as C: as an expression, or in terms of simpler operators."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

# C for one element of an operator's result. The fields are the operator's arguments, by torch's names for
# them. Booleans and indices are kept as floats.
ELEMENTWISE = {
    "add": "{self} + {alpha} * {other}",
    "sub": "{self} - {alpha} * {other}",
    "rsub": "{other} - {alpha} * {self}",
    "mul": "{self} * {other}",
    "div": "{self} / {other}",
    "addcmul": "{self} + {value} * {tensor1} * {tensor2}",
    "neg": "-{self}",
    "abs": "fabsf({self})",
    "sign": "(float)(({self} > 0.0f) - ({self} < 0.0f))",
    "round": "floorf({self} + 0.5f)",
    "sqrt": "sqrtf({self})",
    "rsqrt": "1.0f / sqrtf({self})",
    "reciprocal": "1.0f / {self}",
    "exp": "expf({self})",
    "log": "logf({self})",
    "tanh": "tanhf({self})",
    "sigmoid": "1.0f / (1.0f + expf(-{self}))",
    "silu": "{self} / (1.0f + expf(-{self}))",
    "relu": "at_least({self}, 0.0f)",
    "clamp_min": "at_least({self}, {min})",
    "clamp_max": "at_most({self}, {max})",
    "maximum": "at_least({self}, {other})",
    "minimum": "at_most({self}, {other})",
    "eq": "(float)({self} == {other})",
    "ne": "(float)({self} != {other})",
    "gt": "(float)({self} > {other})",
    "ge": "(float)({self} >= {other})",
    "lt": "(float)({self} < {other})",
    "le": "(float)({self} <= {other})",
    "isnan": "isnan({self}) ? 1.0f : 0.0f",
    "bitwise_and": "{self} * {other}",
    "bitwise_or": "at_least({self}, {other})",
    "bitwise_not": "1.0f - {self}",
    "where": "{condition} > 0.0f ? {self} : {other}",
    "masked_fill": "{mask} > 0.0f ? {value} : {self}",
    "nan_to_num": "finite_or({self}, {nan}, {posinf}, {neginf})",
    "clone": "{self}",
    "_to_copy": "{self}",
    "copy": "{src}",
}
_LARGEST = torch.finfo(torch.float32).max
# What an argument of None stands for.
NONE_MEANS = {"nan": 0.0, "posinf": _LARGEST, "neginf": -_LARGEST}
REDUCTIONS = {"sum": "sum", "mean": "sum", "amax": "max", "amin": "min", "argmax": "argmax"}
# Operators whose results depend on the shapes of their arguments alone.
SHAPE_ONLY = {"zeros_like", "ones_like", "full_like", "empty_like", "new_zeros", "new_ones", "new_full"}


def _clamp(x: Tensor, low: Any = None, high: Any = None) -> Tensor:
    x = x if low is None else x.clamp_min(low)
    return x if high is None else x.clamp_max(high)


def _layer_norm(x: Tensor, shape: Sequence[int], weight: Any, bias: Any, eps: float) -> Any:
    if len(shape) != 1 or weight is None or bias is None:
        return NotImplemented
    mean = x.mean(-1, keepdim=True)
    centred = x - mean
    gain = ((centred * centred).mean(-1, keepdim=True) + eps).rsqrt()
    return torch.addcmul(bias, centred * gain, weight), mean, gain


def _softmax(x: Tensor, dim: int, _: bool) -> Tensor:
    powers = (x - x.amax(dim, keepdim=True)).exp()
    return powers / powers.sum(dim, keepdim=True)


def _windows(x: Tensor, size: Sequence[int], stride: Sequence[int]) -> Tensor:
    """A view of each window over the last dimensions, with the places in a window as new last dimensions."""
    first = x.dim() - len(size)
    for i, (length, step) in enumerate(zip(size, stride or size, strict=True)):
        x = x.unfold(first + i, length, step)
    return x


def _average_pool(x: Tensor, size: Sequence[int], stride: Sequence[int] = (), *padded: Any) -> Any:
    return NotImplemented if padded else _windows(x, size, stride).mean((-2, -1))


def _max_pool(x: Tensor, size: Sequence[int], stride: Sequence[int] = (), *padded: Any) -> Any:
    if padded:
        return NotImplemented
    peaks = _windows(x, size, stride).amax((-2, -1))
    return peaks, torch.zeros(peaks.shape, dtype=torch.int64)  # only a gradient needs the peaks' places


def _convolution(
    x: Tensor, weight: Tensor, bias: Any, stride: Any, padding: Any, dilation: Any, *_: Any
) -> Any:
    """Filters over one channel, as resampling and a readout's trends have them."""
    if x.shape[1] != 1 or bias is not None or any(padding) or max(dilation) > 1:
        return NotImplemented
    size = weight.shape[2:]
    windows = _windows(x[:, 0], size, stride)
    rows = windows if len(size) == 1 else windows.flatten(2)[..., None, :].reshape(len(x), -1, size.numel())
    filters = weight.flatten(1).expand(len(x), -1, -1)
    return torch.bmm(filters, rows.transpose(1, 2)).reshape(
        len(x), len(weight), *windows.shape[1 : -len(size)]
    )


# Each takes the operator's arguments, and returns `NotImplemented` for those that it cannot handle.
REWRITTEN: dict[str, Callable[..., Any]] = {
    "clamp": _clamp,
    "clamp_": lambda x, *limits: x.copy_(_clamp(x, *limits)),
    "pow": lambda x, exponent: x * x if exponent == 2 else NotImplemented,
    "addmm": lambda bias, a, b: torch.mm(a, b).add_(bias),
    "baddbmm": lambda bias, a, b: torch.bmm(a, b).add_(bias),
    "stack": lambda parts, dim=0: torch.cat([x.unsqueeze(dim) for x in parts], dim),
    "index_select": lambda x, dim, index: torch.cat([x.narrow(dim, int(i), 1) for i in index], dim),
    "native_layer_norm": _layer_norm,
    "_softmax": _softmax,
    "avg_pool2d": _average_pool,
    "max_pool2d_with_indices": _max_pool,
    "convolution": _convolution,
}
