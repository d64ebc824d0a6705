"""A function's tensor operations, recorded once and then run again on the same memory.

On a frame or two, little of a network's time goes to arithmetic. Most goes to the Python between operations,
to making views and new tensors, and to operations on the weights alone. For inputs of one size, a recording
needs none of these. The commonest operations are then left to NumPy, whose calls cost less than torch's.
"""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

Tensors = tuple[Tensor, ...]

# After these, which operations follow, or on what sizes, may depend on the inputs' values.
_READ_VALUES = {"__bool__", "__int__", "__float__", "__index__", "__array__", "__contains__", "item", "numpy"}
_READ_VALUES |= {"tolist", "equal", "allclose", "is_nonzero", "nonzero", "argwhere", "masked_select"}
_READ_VALUES |= {"unique", "unique_consecutive", "bincount"}
_IN_PLACE = {"__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__", "__iand__", "__ior__"}
_ELEMENTWISE: dict[str, np.ufunc] = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide}
_ELEMENTWISE |= {name: getattr(np, name) for name in ("square", "sqrt", "log", "exp", "abs")}
_REDUCTIONS: dict[str, np.ufunc] = {"sum": np.add, "mean": np.add, "amax": np.maximum, "amin": np.minimum}
_RESHAPES = {"flatten", "reshape", "contiguous"}


def recorded(function: Callable[..., Tensors], example: Tensors) -> Callable[..., Tensors]:
    """A faster `function`, for tensors with the shapes of `example`. Use it under `torch.inference_mode`.

    A function whose operations depend on its inputs' values cannot be recorded, and is returned as it is.
    """
    inputs = tuple(x.clone() for x in example)
    with _Recorder(inputs) as recorder:
        outputs = function(*inputs)
    if not recorder.is_repeatable:
        return function
    operations, lock = recorder.operations, threading.Lock()

    def run(*arguments: Tensor) -> Tensors:
        with lock, np.errstate(all="ignore"):  # torch does not warn of an overflow either
            for kept, argument in zip(inputs, arguments, strict=True):
                kept.copy_(argument)
            for operation in operations:
                operation()
            return tuple(x.clone() for x in outputs)

    return run


class _Recorder(torch.overrides.TorchFunctionMode):
    """Keeps each operation that computes something from the inputs, as a call that writes its result anew."""

    def __init__(self, inputs: Tensors) -> None:
        super().__init__()
        self.operations: list[Callable[[], Any]] = []
        self.is_repeatable = True
        self._varying = _memory(inputs)  # the memory whose values depend on the inputs

    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        result = function(*args, **kwargs)
        read = _memory((args, tuple(kwargs.values())))
        if not read & self._varying:
            return result
        in_place = name in _IN_PLACE or (name.endswith("_") and not name.endswith("__"))
        in_place = in_place or bool(kwargs.get("inplace"))
        masks = name == "__getitem__" and any(x.dtype == torch.bool for x in _tensors(args[1]))
        changes_constant = "out" in kwargs or (in_place and not _memory(args[:1]) & self._varying)
        if name in _READ_VALUES or masks or changes_constant or (name == "where" and len(args) == 1):
            self.is_repeatable = False
        written = _memory(result) - read
        if in_place or written:  # else the result is a view, which follows its base with no operation
            self._varying |= written
            arguments = [
                list(x) if isinstance(x, list) else x for x in args
            ]  # the caller may change its list
            compute = partial(function, *arguments, **kwargs)
            in_torch = compute if in_place else partial(_copy_into, result, compute)
            self.operations += _in_numpy(name.removesuffix("_"), result, args, kwargs) or [in_torch]
        return result


def _copy_into(result: Any, compute: Callable[[], Any]) -> None:
    if isinstance(result, Tensor):
        result.copy_(compute())
    else:
        for kept, new in zip(_tensors(result), _tensors(compute()), strict=True):
            kept.copy_(new)


def _in_numpy(
    name: str, result: Any, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> list[Callable[[], Any]]:
    """NumPy calls that do an operation and write into `result`, if it is a plain form of a common one."""
    if not isinstance(result, Tensor) or any(x.dtype != torch.float32 for x in _tensors((result, args))):
        return []
    out = result.numpy()

    def array(x: Any) -> Any:
        return x.detach().numpy() if isinstance(x, Tensor) else np.array(x, np.float32)

    def named(*names: str) -> dict[str, Any]:
        """The arguments after the first, by name."""
        return dict(zip(names, args[1:], strict=False)) | dict(kwargs)

    if name in _ELEMENTWISE and len(args) == _ELEMENTWISE[name].nin and not kwargs:
        return [partial(_ELEMENTWISE[name], *map(array, args), out)]
    if name == "cat" and args and "axis" not in kwargs and all(x.numel() for x in args[0]):
        return [partial(np.concatenate, [array(x) for x in args[0]], named("dim").get("dim", 0), out)]
    if name in _RESHAPES and result.is_contiguous():
        return [partial(np.copyto, out.reshape(args[0].shape), array(args[0]))]
    if name == "clamp":
        bounds, source = named("min", "max"), array(args[0])
        calls: list[Callable[[], Any]] = []
        for side, limit in (("min", np.maximum), ("max", np.minimum)):
            if bounds.get(side) is not None:
                calls.append(partial(limit, out if calls else source, array(bounds[side]), out=out))
        return calls
    if name in _REDUCTIONS and isinstance((given := named("dim", "keepdim")).get("dim"), int):
        source, keep = array(args[0]), given.get("keepdim", False)
        reduce = partial(_REDUCTIONS[name].reduce, source, given["dim"], out=out, keepdims=keep)
        divide = partial(np.divide, out, array(source.shape[given["dim"]]), out)
        return [reduce, divide] if name == "mean" else [reduce]
    return []


def _memory(value: Any) -> set[int]:
    """The addresses of the memory that the tensors in a value use."""
    return {x.untyped_storage().data_ptr() for x in _tensors(value) if x.numel()}


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _tensors(item)
