"""Making ONNX graphs from torch modules, nesting one in another, and saving them."""

import io
import itertools
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from hiar.errors import HiarError
from hiar.inference.runtimes import METADATA

OPSET = 18
_PLACEHOLDER_DOMAIN = "hiar"


@cache
def _register_placeholder() -> None:
    """Define the operator that `Placeholder` calls, and the ONNX node that it becomes."""

    def node(graph: Any, x: Any, width: Any) -> Any:
        any_size = x.type().with_sizes([None] * x.type().dim())
        return graph.op(f"{_PLACEHOLDER_DOMAIN}::Placeholder", x).setType(any_size)

    name = f"{_PLACEHOLDER_DOMAIN}::placeholder"
    torch.library.define(name, "(Tensor x, int width) -> Tensor")
    torch.library.impl(name, "cpu", lambda x, width: x.new_zeros(*x.shape[:-1], width))
    torch.onnx.register_custom_op_symbolic(name, node, OPSET)


class Placeholder(nn.Module):
    """Stands in for a module from `(..., any)` to `(..., width)`, until `fill_placeholder` puts that in.

    The exporter loses track of a large module's shapes inside a scripted loop, so the two are exported apart.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        _register_placeholder()
        self.width = width

    def forward(self, x: Tensor) -> Tensor:
        result: Tensor = torch.ops.hiar.placeholder(x, self.width)
        return result


def fill_placeholder(outer: Any, inner: Any) -> None:
    """Put the model `inner`, which has one input and one output, where `outer` has its `Placeholder`."""
    ((graph, place),) = (
        (graph, place)
        for graph in _graphs_in(outer.graph)
        for place, node in enumerate(graph.node)
        if node.domain == _PLACEHOLDER_DOMAIN
    )
    placeholder = graph.node.pop(place)
    ends = {
        inner.graph.input[0].name: placeholder.input[0],
        inner.graph.output[0].name: placeholder.output[0],
    }
    _rename_values(inner.graph, lambda name: ends.get(name, f"/{name}"))
    for node in reversed(inner.graph.node):
        graph.node.insert(place, node)
    graph.initializer.extend(inner.graph.initializer)
    del outer.opset_import[:]
    outer.opset_import.extend(inner.opset_import)


def to_onnx(
    module: nn.Module,
    example: tuple[Tensor, ...],
    inputs: Sequence[str],
    outputs: Sequence[str],
    free_axes: Mapping[str, dict[int, str]],
) -> Any:
    """The module as an `onnx.ModelProto`, with these names for its inputs and outputs.

    This uses the tracing exporter. The one that builds on `torch.export` takes 20 times as long.
    """
    try:
        import onnxruntime  # noqa: F401
        from onnx import load_from_string
    except ImportError as error:
        raise HiarError("ONNX needs onnx and onnxruntime: install hiar with its `onnx` extra.") from error
    names = [*inputs, *outputs]
    if taken := [name for name in inputs if names.count(name) > 1]:
        raise HiarError(f"In ONNX no sensor can be called {taken[0]!r}. Rename it, or choose another format.")
    # The tracer refuses some names, such as "1", so the sensors get theirs afterwards.
    stand_ins = {name: f"end/{i}" for i, name in enumerate(names)}
    buffer: Any = io.BytesIO()
    torch.onnx.export(
        module,
        example,
        buffer,
        dynamo=False,
        opset_version=OPSET,
        input_names=[stand_ins[name] for name in inputs],
        output_names=[stand_ins[name] for name in outputs],
        dynamic_axes={stand_ins[name]: axes for name, axes in free_axes.items()},
    )
    model = load_from_string(buffer.getvalue())
    _shorten_names(model.graph, {stand_in: name for name, stand_in in stand_ins.items()})
    return model


def save_onnx(model: Any, about: Mapping[str, Any], path: Path) -> None:
    """Save a `ModelProto`, with `about` as its `hiar.json`."""
    # onnxruntime before 1.22 names the nodes that it fuses after the old ones, and refuses two of one name.
    for number, node in enumerate(node for graph in _graphs_in(model.graph) for node in graph.node):
        node.name = f"{number:x}"
    model.metadata_props.add(key=METADATA, value=json.dumps(about))
    path.write_bytes(model.SerializeToString())


def _graphs_in(graph: Any) -> Iterator[Any]:
    """A graph, and the bodies of its loops and branches at any depth."""
    yield graph
    for node in graph.node:
        for attribute in node.attribute:
            if attribute.HasField("g"):
                yield from _graphs_in(attribute.g)


def _rename_values(graph: Any, rename: Callable[[str], str]) -> None:
    for each in _graphs_in(graph):
        for node in each.node:
            # An empty name stands for an optional value that is left out.
            node.input[:] = [name and rename(name) for name in node.input]
            node.output[:] = [name and rename(name) for name in node.output]
        for value in (*each.input, *each.output, *each.initializer, *each.value_info):
            value.name = rename(value.name)


def _shorten_names(graph: Any, names: Mapping[str, str]) -> None:
    """Give the inputs and outputs their `names`, number all other values, and keep each constant once.

    The exporter's long names and repeated constants take more room than a small network's weights.
    """
    renamed = dict(names)
    free = (name for number in itertools.count() if (name := f"{number:x}") not in names.values())

    def rename(name: str) -> str:
        if name not in renamed:
            renamed[name] = next(free)
        return renamed[name]

    constants: dict[bytes, str] = {}
    weights = {weight.name for weight in graph.initializer}
    nodes = []
    for node in graph.node:
        original = node.output[0]
        if node.op_type == "Constant":
            original = constants.setdefault(node.attribute[0].SerializeToString(), original)
        elif node.op_type == "Identity" and node.input[0] in weights:  # a second name for equal weights
            original = node.input[0]
        if original == node.output[0] or node.output[0] in names:
            nodes.append(node)
        else:
            renamed[node.output[0]] = rename(original)
    graph.ClearField("node")
    graph.node.extend(nodes)
    _rename_values(graph, rename)
