"""Turning one run of a module into a `Program`, by watching the tensor operators that it calls.

Each tensor's storage becomes an array, and torch's own strides say which elements an operator reads. So
reshaping, slicing and transposing cost nothing in C. Whatever depends on no input is worked out here, and
becomes a constant.
"""

import math
import string
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from hiar.exporting.c.operators import ELEMENTWISE, NONE_MEANS, REDUCTIONS, REWRITTEN, SHAPE_ONLY
from hiar.exporting.c.program import Array, Loop, Program, View
from hiar.exporting.c.weights import as_integers
from hiar.nn.margins import carrying

_CTYPES = {torch.int8: "int8_t", torch.int16: "int16_t"}  # every other tensor is kept as floats


class Unwritable(Exception):
    """An operator has no translation. `part` is the class of the layer that called it."""

    def __init__(self, operator: str, part: str) -> None:
        super().__init__(operator, part)
        self.operator, self.part = operator, part


def literal(value: float) -> str:
    """C for a float32."""
    if math.isnan(value):
        return "NAN"
    text = "INFINITY" if math.isinf(value) else f"{abs(torch.tensor(float(value)).numpy())[()]!s}f"
    return f"(-{text})" if value < 0 else text


def trace(module: nn.Module, example: Sequence[Tensor]) -> Program:
    """The program of a module that keeps its state through `hiar.nn.margins`. The state starts as zeros."""
    with torch.no_grad():
        with carrying(()) as state:
            module(*example)
        tracer = _Tracer()
        inputs, before = ([tracer.declare(x) for x in tensors] for tensors in (example, state))
        hooks = [hook for layer in module.modules() for hook in tracer.watch(layer)]
        try:
            with tracer, carrying(state) as next_state:
                outputs = module(*example)
        finally:
            for hook in hooks:
                hook.remove()
    for array, old, new in zip(before, state, next_state, strict=True):
        tracer.carry(array, old, new)
    program = Program([loop.simplified() for loop in tracer.loops], inputs, [*map(tracer.array_of, outputs)])
    for array in program.outputs:
        array.is_lasting = True
    program.drop_unused_loops()
    program.lay_out()
    return program


def _key(x: Tensor) -> int:
    return x.untyped_storage()._cdata


class _Tracer(TorchDispatchMode):
    """Runs each operator, and notes the loops that do the same."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # otherwise torch imports its compiler, which takes seconds

    def __init__(self) -> None:
        super().__init__()
        self.loops: list[Loop] = []
        self._arrays: dict[int, Array] = {}  # by storage, for the tensors that depend on an input
        self._constants: dict[tuple[str, bytes], Array] = {}
        self._alive: list[Tensor] = []  # so that no later tensor gets the key of an earlier one
        self._layers = ["the model"]

    def watch(self, layer: nn.Module) -> list[Any]:
        """Hooks that tell which layer is running."""

        def leave(*_: Any) -> None:
            self._layers.pop()

        enter = layer.register_forward_pre_hook(lambda *_: self._layers.append(type(layer).__name__))
        return [enter, layer.register_forward_hook(leave)]

    def declare(self, x: Tensor) -> Array:
        """Make `x` an input, whose values last from run to run."""
        array = self.array_of(x)
        array.is_lasting = True
        return array

    def array_of(self, x: Tensor) -> Array:
        if _key(x) not in self._arrays:
            size = x.untyped_storage().nbytes() // x.element_size()
            self._arrays[_key(x)] = Array(size, _CTYPES.get(x.dtype, "float"))
            self._alive.append(x)
        return self._arrays[_key(x)]

    def carry(self, array: Array, old: Tensor, new: Tensor) -> None:
        """Make the state `new` the next run's `old`, which lies in `array`."""
        readers = [i for i, loop in enumerate(self.loops) if any(x.array is array for x in loop.sources)]
        reader, joined = self.loops[readers[0]] if readers else None, self.array_of(new)
        if reader and len(readers) == 1 and reader.target.array is joined and reader.expression == "{0}":
            # A history of frames that a new frame is appended to. It moves up within one array, and the
            # loop that moves it runs towards higher addresses, so it overwrites nothing that it still needs.
            joined.is_lasting = True
            self.loops[readers[0]] = replace(reader, sources=(replace(reader.sources[0], array=joined),))
        else:
            self._elementwise("{x}", old, {"x": new})

    def __torch_dispatch__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        if name in SHAPE_ONLY or not any(_key(x) in self._arrays for x in tensors):
            return func(*args, **kwargs)
        with self:
            simpler = (
                REWRITTEN[name](*args)
                if name in REWRITTEN and not kwargs
                else func.decompose(*args, **kwargs)
            )
        if simpler is not NotImplemented:
            return simpler
        if func._schema.is_mutable and _key(args[0]) not in self._arrays:
            raise Unwritable(name, self._layers[-1])
        result, arguments = func(*args, **kwargs), _by_name(func, args, kwargs)
        base = name.removesuffix("_")
        if base in ELEMENTWISE and not arguments.get("rounding_mode"):
            self._elementwise(ELEMENTWISE[base], result, arguments)
        elif name in REDUCTIONS:
            self._reduction(name, result, arguments["self"], arguments.get("dim"))
        elif name in ("mm", "bmm"):
            self._product(result, *args)
        elif name == "cat":
            self._concatenation(result, arguments["tensors"], arguments["dim"])
        elif func._schema.is_mutable or not all(
            isinstance(x, Tensor) and _key(x) == _key(tensors[0]) for x in tree_leaves(result)
        ):  # what is left must be a view
            raise Unwritable(name, self._layers[-1])
        return result

    def _view(self, x: Tensor) -> View:
        if _key(x) in self._arrays:
            return View(self._arrays[_key(x)], int(x.storage_offset()), x.stride())
        # A constant is stored without the copies that broadcasting makes, and equal ones only once.
        values = x[tuple(slice(None if stride else 1) for stride in x.stride())].contiguous()
        values = values if x.dtype in _CTYPES else values.float()
        array = Array(values.numel(), _CTYPES.get(x.dtype, "float"), values.flatten().clone())
        array = self._constants.setdefault((array.ctype, values.numpy().tobytes()), array)
        return View(array, 0, values.expand(x.shape).stride())

    def _add(self, target: Tensor, sources: Sequence[Tensor], expression: str, **reduction: Any) -> None:
        """Add a loop over the shape of `target`, to which the `sources` broadcast."""
        self.array_of(target)
        if target.numel():
            views = tuple(self._view(x.expand(target.shape)) for x in sources)
            part = self._layers[-1]
            self.loops.append(
                Loop(tuple(target.shape), self._view(target), views, expression, part, **reduction)
            )

    def _elementwise(self, template: str, result: Tensor, arguments: Mapping[str, Any]) -> None:
        sources: list[Tensor] = []
        texts = {}
        for name in dict.fromkeys(field for _, field, _, _ in string.Formatter().parse(template) if field):
            value = NONE_MEANS[name] if arguments[name] is None else arguments[name]
            if isinstance(value, Tensor) and (_key(value) in self._arrays or value.numel() != 1):
                texts[name] = f"{{{len(sources)}}}"
                sources.append(value)
            else:
                texts[name] = literal(float(value))
        self._add(result, sources, template.format(**texts).replace(" 1.0f * ", " "))

    def _reduction(self, name: str, result: Tensor, x: Tensor, dim: int | Sequence[int] | None) -> None:
        dims = sorted(d % x.dim() for d in ([dim] if isinstance(dim, int) else dim or range(x.dim())))
        kept = [d for d in range(x.dim()) if d not in dims]
        source = x.permute(*kept, *dims)
        target = result.view(*source.shape[: len(kept)], *[1] * len(dims)).expand(source.shape)
        count = math.prod(source.shape[len(kept) :])
        finish = f"{{}} * {literal(1 / count)}" if name == "mean" else "{}"
        self._add(target, [source], "{0}", reduction=REDUCTIONS[name], reduced=len(dims), result=finish)

    def _product(self, result: Tensor, left: Tensor, right: Tensor) -> None:
        """A matrix product. Rounded weights are stored as integers, with a scale for each output."""
        factors, scales = [left.unsqueeze(-2), right.transpose(-1, -2).unsqueeze(-3)], []
        for i, factor in enumerate(factors):
            if _key(factor) not in self._arrays and (rounded := as_integers(factor)):
                factors[i] = rounded[0]
                scales.append(rounded[1].squeeze(-1))
        target = result.unsqueeze(-1).expand(*result.shape, left.shape[-1])
        self._add(target, factors, "{0} * {1}", reduction="sum", reduced=1)
        for scale in scales:
            self._add(result, [result, scale], "{0} * {1}")

    def _concatenation(self, result: Tensor, parts: Sequence[Tensor], dim: int) -> None:
        start = 0
        for part in parts:
            self._elementwise("{x}", result.narrow(dim, start, part.shape[dim]), {"x": part})
            start += part.shape[dim]


def _by_name(func: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> dict[str, Any]:
    """An operator's arguments by their names, defaults included."""
    schema = func._schema.arguments
    defaults = {x.name: x.default_value for x in schema}
    return defaults | {x.name: value for x, value in zip(schema, args, strict=False)} | dict(kwargs)
