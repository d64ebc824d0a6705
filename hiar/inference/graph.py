"""Runs the graph in a pt2 file, reading it as data.

`torch.export.load` unpickles weights and sample inputs, evaluates shape expressions and guards as Python,
and loads compiled libraries, so a file can make it do anything. This reads the graph's JSON and the raw
weights, and calls nothing but tensor operators and arithmetic.
"""

import json
import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from hiar.errors import HiarError

_SCHEMA = 8
_ARITHMETIC = "add and_ eq floordiv ge gt le lt mod mul ne neg or_ pos sub truediv"
_SCALAR_OPERATORS: dict[str, Callable[..., Any]] = {
    **{f"_operator.{name}": getattr(operator, name) for name in _ARITHMETIC.split()},
    **{"torch.sym_max": max, "torch.sym_min": min, "torch.sym_not": operator.not_},
    **{"torch.sym_int": int, "torch.sym_float": float, "math.trunc": math.trunc},
}
_DTYPES = {
    **{1: torch.uint8, 2: torch.int8, 3: torch.int16, 4: torch.int32, 5: torch.int64, 6: torch.float16},
    **{7: torch.float32, 8: torch.float64, 10: torch.complex64, 11: torch.complex128, 12: torch.bool},
}
_ENUMS: dict[str, Mapping[int, Any]] = {
    "as_scalar_type": _DTYPES,
    "as_layout": {7: torch.strided},
    "as_memory_format": {1: torch.contiguous_format, 4: torch.preserve_format},
}
_POSITIONAL = 1


def touches_system(name: str) -> bool:
    """Whether an operator, such as `aten::add.Tensor`, is foreign to torch, or uses files or the terminal."""
    space, _, base = name.partition(".")[0].partition("::")
    return space not in ("aten", "prim") or base in ("from_file", "save", "_print", "Print", "PythonOp")


@dataclass(frozen=True)
class _Name:
    """Stands for a value that an earlier node gives."""

    name: str


class Graph:
    """A pt2 file's graph, as a function from each sensor's signal to each level's probabilities.

    `members` maps the names in the archive, without its top folder, to their contents.
    """

    def __init__(self, members: Mapping[str, bytes], sensors: Sequence[str], levels: Sequence[str]) -> None:
        program = json.loads(members["models/model.json"])
        if (version := program["schema_version"]["major"]) != _SCHEMA:
            raise HiarError(f"has pt2 schema {version}, and hiar reads schema {_SCHEMA}.")
        graph, signature = program["graph_module"]["graph"], program["graph_module"]["signature"]
        stored = _tensors(members, "weights") | _tensors(members, "constants")
        self._constants, inputs = {}, []
        for entry in signature["input_specs"]:
            ((kind, fields),) = entry.items()
            if kind == "user_input":
                inputs.append(fields["arg"]["as_tensor"]["name"])
            else:
                self._constants[fields["arg"]["name"]] = stored[fields[f"{kind}_name"]]
        self._inputs = dict(zip(sensors, inputs, strict=True))
        self._outputs = dict(zip(levels, map(_argument, graph["outputs"]), strict=True))
        self._steps = []
        wanted = {x.name for x in self._outputs.values()}
        for node in reversed(graph["nodes"]):
            arguments = [_argument(x["arg"]) for x in node["inputs"]]
            keywords = [x["name"] for x in node["inputs"] if x["kind"] != _POSITIONAL]
            results = [_argument(x) for x in node["outputs"]]
            spent = _names(arguments) - wanted  # freed after their last use
            wanted |= spent
            results = results[0] if len(results) == 1 else results
            self._steps.append((_operator(node["target"]), arguments, keywords, results, spent))
        self._steps.reverse()

    def __call__(self, signals: Mapping[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        values = self._constants | {name: signals[sensor] for sensor, name in self._inputs.items()}
        for function, arguments, keywords, results, spent in self._steps:
            given, split = _fill(arguments, values), len(arguments) - len(keywords)
            _store(
                results, function(*given[:split], **dict(zip(keywords, given[split:], strict=True))), values
            )
            for name in spent:
                del values[name]
        return {level: values[x.name] for level, x in self._outputs.items()}


def _operator(target: str) -> Callable[..., Any]:
    if target in _SCALAR_OPERATORS:
        return _SCALAR_OPERATORS[target]
    if (found := re.fullmatch(r"torch\.ops\.aten\.(\w+)\.(\w+)", target)) and not touches_system(
        f"aten::{found[1]}"
    ):
        function = getattr(getattr(torch.ops.aten, found[1], None), found[2], None)
        if isinstance(function, torch._ops.OpOverload):
            return function
    raise HiarError(f"calls {target[:80]!r}, which is not a plain tensor operator.")


def _argument(stored: Mapping[str, Any]) -> Any:
    ((kind, value),) = stored.items()
    if kind in _ENUMS:
        return _ENUMS[kind][value]
    match kind:
        case "name" | "as_name":
            return _Name(value)
        case "as_none":
            return None
        case "as_device":
            return torch.device("cpu")
        case "as_int" | "as_ints" | "as_bool" | "as_bools" | "as_string":
            return value
        case "as_float":
            return float(value)  # NaN and infinity are stored as text
        case "as_floats":
            return [float(x) for x in value]
        case "as_tensor" | "as_optional_tensor" | "as_sym_int" | "as_sym_bool" | "as_sym_float":
            return _argument(value)
        case "as_tensors" | "as_optional_tensors" | "as_sym_ints" | "as_sym_bools" | "as_sym_floats":
            return [_argument(x) for x in value]
    raise HiarError(f"has an argument of kind {kind[:80]!r}, which is not plain data.")


def _names(argument: Any) -> set[str]:
    if isinstance(argument, list):
        return {name for x in argument for name in _names(x)}
    return {argument.name} if isinstance(argument, _Name) else set()


def _fill(argument: Any, values: Mapping[str, Any]) -> Any:
    if isinstance(argument, list):
        return [_fill(x, values) for x in argument]
    return values[argument.name] if isinstance(argument, _Name) else argument


def _store(result: Any, value: Any, values: dict[str, Any]) -> None:
    if isinstance(result, _Name):
        values[result.name] = value
    elif result:
        for one, part in zip(result, value, strict=True):
            _store(one, part, values)


def _tensors(members: Mapping[str, bytes], folder: str) -> dict[str, torch.Tensor]:
    out = {}
    for name, entry in json.loads(members[f"data/{folder}/model_{folder}_config.json"])["config"].items():
        if entry["use_pickle"]:
            raise HiarError("holds a pickled object, which could run code.")
        meta, raw = entry["tensor_meta"], bytearray(members[f"data/{folder}/{entry['path_name']}"])
        dtype = _DTYPES[meta["dtype"]]
        flat = torch.frombuffer(raw, dtype=dtype) if raw else torch.zeros(0, dtype=dtype)
        sizes, strides = ([x["as_int"] for x in meta[key]] for key in ("sizes", "strides"))
        out[name] = flat.as_strided(sizes, strides, meta["storage_offset"]["as_int"])
    return out
