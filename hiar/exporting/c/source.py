"""The C source of a live model for one device."""

import math
import re
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import jinja2
import torch
from torch import Tensor, nn

from hiar import __version__
from hiar.data.resample import HOLD_SHARE, STAMP_TOLERANCE_S
from hiar.exporting.c.program import BYTES, Array, Loop, View
from hiar.exporting.c.tracing import literal, trace
from hiar.exporting.device import LARGEST_STAMP_S, RESTART_S, Device, DeviceSensor
from hiar.exporting.live_recogniser import FrameDecider
from hiar.exporting.resampling import Downsampler
from hiar.exporting.stamps import BURST_SHARE, BURST_STEP, FIRST_STEPS
from hiar.inference.segments import Rules

FILES = ("model.h", "model.c", "example.c")
_MEMORY_NAMES = {"float": "floats", "int16_t": "shorts", "int8_t": "bytes"}
_INDICES = "ijklmnop"
_INDENT = "    "
_LINE_WIDTH = 110
# How each reduction begins, and how it takes in one more `value` at the place `index`.
_REDUCTIONS = {
    "sum": ("float result = 0.0f;", "result += {value};"),
    "max": ("float result = -INFINITY;", "result = at_least(result, {value});"),
    "min": ("float result = INFINITY;", "result = at_most(result, {value});"),
    "argmax": (
        "float result = 0.0f, best = -INFINITY;",
        "if ({value} > best) {{ best = {value}; result = (float){index}; }}",
    ),
}
# What gcc makes of the source for a Cortex-M4 with -Os. `benchmarks/microcontroller.py` checks these.
_FLASH_BYTES_OF_A_LOOP = 36
_FLASH_BYTES_OF_THE_REST = 7000  # the code around the loops, and what it calls in the C library
_STACK_BYTES = 640
_STATE_BYTES = {"fixed": 56, "sensor": 44, "channel": 12}  # of the state's fields beside its arrays


@dataclass(frozen=True)
class Source:
    """Each file's name to its text, and about how much flash and RAM the model needs on a Cortex-M4."""

    files: dict[str, str]
    flash_bytes: int
    ram_bytes: int


class _FromFineGrid(nn.Module):
    """All that the C code computes for a frame.

    It takes each sensor's fine grid with the filter's margins, and two flags: whether the frame is labelled,
    and whether to take it as empty whatever the grids hold.
    """

    def __init__(self, decider: FrameDecider, device: Device) -> None:
        super().__init__()
        self.decider = decider
        self.downsamplers = nn.ModuleList(Downsampler(sensor) for sensor in device.sensors)
        # Each is the start of a longer array, which also holds the samples that have come since.
        grids = [torch.ones(s.model.channels, _capacity(s, device))[:, : _window(s)] for s in device.sensors]
        self.example = (*grids, torch.ones(2))

    def forward(self, *inputs: Tensor) -> tuple[Tensor]:
        *grids, flags = inputs
        samples = [each(grid).reshape(1, -1) for each, grid in zip(self.downsamplers, grids, strict=True)]
        answer: tuple[Tensor] = self.decider(
            torch.cat(samples, 1).masked_fill(flags[1] > 0, math.nan), flags[:1]
        )
        return answer


def _window(sensor: DeviceSensor) -> int:
    """How many points of the fine grid a frame is computed from."""
    return sensor.frame_samples * sensor.oversampling + sum(sensor.margins)


def _capacity(sensor: DeviceSensor, device: Device) -> int:
    """How many points the fine grid needs, to hold a sensor's samples while it waits for the others."""
    ahead_s = device.spec.hop_s + device.overdue_s + sensor.gap_s * HOLD_SHARE
    return sensor.margins[0] + math.ceil(ahead_s * sensor.fine_rate_hz) + 2


def generate(network: nn.Module, device: Device, rules: Rules) -> Source:
    decider = FrameDecider(network, device, rules)
    module = _FromFineGrid(decider, device).eval()
    program = trace(module, module.example)
    constants = {array: f"constant_{number}" for number, array in enumerate(program.constants)}
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("hiar.exporting.c"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {"text": string_literal, "single": literal, "comment": _comment}
    fields = {
        "version": __version__,
        "device": device,
        "spec": device.spec,
        "rules": rules,
        "decider": decider,
        "program": program,
        "identifiers": _identifiers(device.names),
        "capacities": [_capacity(sensor, device) for sensor in device.sensors],
        "memory": [(ctype, _MEMORY_NAMES[ctype], size) for ctype, size in program.memory.items()],
        "constants": [(x.ctype, name, _initialiser(x)) for x, name in constants.items()],
        "body": "\n".join(_INDENT + line for line in _statements(program.loops, constants)),
        "hold_share": HOLD_SHARE,
        "tolerance_s": STAMP_TOLERANCE_S,
        "largest_stamp_s": LARGEST_STAMP_S,
        "burst_step": BURST_STEP,
        "burst_share": BURST_SHARE,
        "first_steps": FIRST_STEPS,
        "restart_s": RESTART_S,
    }
    files = {name: templates.get_template(f"{name}.j2").render(fields) for name in FILES}
    names = [*device.names, *(name for each in device.spec.classes.values() for name in each)]
    flash = sum(x.size * BYTES[x.ctype] for x in constants) + sum(len(x.encode()) + 5 for x in names)
    flash += _FLASH_BYTES_OF_THE_REST + _FLASH_BYTES_OF_A_LOOP * len(program.loops)
    ram = (
        sum(size * BYTES[ctype] for ctype, size in program.memory.items())
        + _STACK_BYTES
        + _STATE_BYTES["fixed"]
    )
    ram += sum(_STATE_BYTES["sensor"] + _STATE_BYTES["channel"] * s.model.channels for s in device.sensors)
    return Source(files, flash, ram)


def string_literal(text: str) -> str:
    """C for any text, in UTF-8. Quotes, backslashes and the `?` of trigraphs are escaped too."""
    is_plain = re.compile(r"[\w !#$%&'()+,.:;<=>@\[\]^{|}~/-]", re.ASCII).fullmatch
    encoded = text.encode(errors="replace")
    return '"' + "".join(chr(byte) if is_plain(chr(byte)) else f"\\{byte:03o}" for byte in encoded) + '"'


def _comment(text: str) -> str:
    """Text without any character that could end a comment, or continue it on the next line."""
    return re.sub(r"[^\w .,/()-]|^/|/$", "_", text, flags=re.ASCII)


def _identifiers(names: list[str]) -> list[str]:
    """A C identifier for each sensor: its name in capitals, and its number too if two would be alike."""
    words = [re.sub(r"\W", "_", name, flags=re.ASCII).upper()[:40] for name in names]
    is_unique = len(set(words)) == len(words)
    return [f"HIAR_SENSOR_{word}" if is_unique else f"HIAR_SENSOR_{word}_{i}" for i, word in enumerate(words)]


def _initialiser(array: Array) -> str:
    assert array.constants is not None
    spell = literal if array.ctype == "float" else str
    text = ", ".join(spell(value).strip("()") for value in array.constants.tolist())
    return textwrap.fill(
        text, _LINE_WIDTH, initial_indent=_INDENT, subsequent_indent=_INDENT, break_on_hyphens=False
    )


def _statements(loops: list[Loop], constants: Mapping[Array, str]) -> Iterator[str]:
    part = None
    for loop in loops:
        if loop.part != part:
            yield f"/* {_comment(part := loop.part)} */"
        yield from _loop_lines(loop, constants)


def _loop_lines(loop: Loop, constants: Mapping[Array, str]) -> Iterator[str]:
    def element(view: View) -> str:
        steps = [i if n == 1 else f"{n} * {i}" for i, n in zip(_INDICES, view.strides, strict=False) if n]
        start = view.array.address + view.offset
        place = " + ".join([str(start), *steps] if start or not steps else steps)
        return f"{constants.get(view.array) or _MEMORY_NAMES[view.array.ctype]}[{place}]"

    heads = [f"for (int {i} = 0; {i} < {n}; {i}++) " for i, n in zip(_INDICES, loop.shape, strict=False)]
    kept, ctype = len(heads) - loop.reduced, loop.target.array.ctype
    if loop.expression == "{0}" and not loop.reduction and loop.sources[0].array.ctype == ctype:
        yield f"{''.join(heads)}{element(loop.target)} = {element(loop.sources[0])};"
        return
    value = loop.expression.format(
        *("(float)" * (x.array.ctype != "float") + element(x) for x in loop.sources)
    )
    if not loop.reduction:
        value = value if ctype == "float" else f"({ctype})finite_or({value}, 0.0f, 0.0f, 0.0f)"
        yield f"{''.join(heads)}{element(loop.target)} = {value};"
        return
    start, step = _REDUCTIONS[loop.reduction]
    yield "".join(heads[:kept]) + "{"
    yield _INDENT + start
    yield (
        _INDENT
        + "".join(heads[kept:])
        + step.format(value=value, index=_INDICES[kept] if loop.reduced else 0)
    )
    yield f"{_INDENT}{element(loop.target)} = {loop.result.format('result')};"
    yield "}"
