"""A user's own modules in the place of the stock ones. docs/extending.md gives the terms."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hiar.errors import HiarError
from hiar.nn.frames import frame_count
from hiar.nn.sensors import Sensor
from hiar.nn.temporal import or_everywhere
from hiar.trust import named_class, path_of, trusted_class

_TRIAL_FRAMES = 7  # a part is tried on this many, so that a wrong shape is reported before training


def recorded(role: str, given: Any) -> dict[str, Any]:
    """A part as a checkpoint records it, from a class, a dotted path, or `class_path` and `init_args`."""
    entry = dict(given) if isinstance(given, Mapping) else {"class_path": given}
    init_args = entry.pop("init_args", None) or {}
    if entry.keys() != {"class_path"} or not isinstance(entry["class_path"], str | type):
        raise HiarError(
            f"model.{role}: give a class, and not an instance, since its sizes follow from the data. "
            "Give its other arguments as {class_path: my_module.MyPart, init_args: {width: 32}}."
        )
    if not isinstance(init_args, Mapping) or not _is_plain(init_args):
        raise HiarError(
            f"model.{role}: a checkpoint cannot record these init_args. Use numbers, text, lists and dicts."
        )
    return {"class_path": path_of(named_class(entry["class_path"], nn.Module)), "init_args": dict(init_args)}


def _is_plain(value: Any) -> bool:
    if isinstance(value, Mapping):
        return all(isinstance(key, str) and _is_plain(item) for key, item in value.items())
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or type(value) in (str, int, float, bool)


def class_of(entry: Mapping[str, Any]) -> type:
    return trusted_class(entry["class_path"], nn.Module)


def build(entry: Mapping[str, Any], **offered: Any) -> nn.Module:
    """Construct the part from its `init_args`, and from whichever `offered` arguments it accepts."""
    cls = class_of(entry)
    parameters = inspect.signature(cls.__init__).parameters.values()  # type: ignore[misc]
    takes_all = cls.__init__ is not nn.Module.__init__ and any(p.kind is p.VAR_KEYWORD for p in parameters)  # type: ignore[misc]
    taken = {name: x for name, x in offered.items() if takes_all or name in {p.name for p in parameters}}
    try:
        part: nn.Module = cls(**taken | dict(entry["init_args"]))
    except TypeError as error:
        raise HiarError(
            f"{entry['class_path']} cannot be built ({error}). hiar gives it any of these arguments that it "
            f"names: {', '.join(offered)}. Give the others as init_args."
        ) from error
    return part


def _tried(part: nn.Module, arguments: Sequence[Any], width: int | None) -> Tensor:
    """Run the part on a trial input of two windows. Returns its output, or raises if the shape is wrong."""
    with torch.no_grad(), torch.random.fork_rng(devices=[]):
        y = part.eval()(*arguments)
    part.train()
    wanted = (2, _TRIAL_FRAMES, width)
    if not isinstance(y, Tensor) or y.ndim != 3 or tuple(y.shape) != (*wanted[:2], width or y.shape[2]):
        found = tuple(y.shape) if isinstance(y, Tensor) else f"a {type(y).__name__}"
        raise HiarError(
            f"{path_of(type(part))} gave {found} for 2 windows of {_TRIAL_FRAMES} frames. "
            f"It must give one tensor of (batch, frame, {width or 'feature'})."
        )
    return y


class AlongTime(nn.Module):
    """Calls a part from `(batch, frame, input)` to `(batch, frame, output)`, with `present` if it asks."""

    __constants__ = ["takes_present"]  # noqa: RUF012

    def __init__(self, part: nn.Module, inputs: int, outputs: int, reach: int) -> None:
        super().__init__()
        self.part = part
        self.takes_present = "present" in inspect.signature(part.forward).parameters
        self.reach = int(getattr(part, "reach", reach))
        trial = [torch.zeros(2, _TRIAL_FRAMES, inputs), torch.ones(2, _TRIAL_FRAMES, 1)]
        _tried(part, trial[: 1 + self.takes_present], outputs)

    def forward(self, x: Tensor, present: Tensor) -> Tensor:
        x = (x * present).contiguous()
        if self.takes_present:
            return self.part(x, present)
        else:  # TorchScript compiles only the branch that is taken
            return self.part(x)


class OwnAtomicHead(nn.Module):
    """Wraps a user's atomic head. The positive part of its logits serves as the hidden layer."""

    def __init__(self, part: nn.Module, inputs: int, outputs: int, reach: int) -> None:
        super().__init__()
        self.along_time = AlongTime(part, inputs, outputs, reach)
        self.width, self.reach = outputs, self.along_time.reach

    def forward(self, features: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
        logits = self.along_time(features, present)
        return logits, logits.relu()


class OwnCompositeHead(nn.Module):
    """Wraps a user's composite head, which gets the scores followed by the atomic hidden layer, if any."""

    def __init__(self, part: nn.Module, units: int, hidden: int, outputs: int, reach: int) -> None:
        super().__init__()
        self.along_time = AlongTime(part, units + hidden, outputs, reach)
        self.reads_hidden, self.reach = hidden > 0, self.along_time.reach

    def forward(self, scores: Tensor, present: Tensor, hidden: Tensor) -> Tensor:
        x = torch.cat([scores, hidden], 2) if self.reads_hidden else scores
        return self.along_time(x, or_everywhere(present, scores))


class OwnEncoder(nn.Module):
    """Wraps a user's encoder, which gets whole frames of standardised signals, with 0 for missing samples."""

    offset: Tensor
    gain: Tensor

    def __init__(self, part: nn.Module, sensors: Sequence[Sensor], hop_s: float, reach: int) -> None:
        super().__init__()
        self.part = part
        self.names = [s.name for s in sensors]
        self.samples = [s.frame_samples(hop_s) for s in sensors]
        self.channels = [s.channels for s in sensors]
        self.reach = int(getattr(part, "reach", reach))
        self.register_buffer("offset", torch.zeros(sum(self.channels), 1))
        self.register_buffer("gain", torch.ones(sum(self.channels), 1))
        trial = {s.name: torch.zeros(2, s.channels, _TRIAL_FRAMES * s.frame_samples(hop_s)) for s in sensors}
        self.features = _tried(part, [trial], None).shape[2]

    def forward(self, signals: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        frames = frame_count(signals, self.names, self.samples)
        offsets, gains = self.offset.split(self.channels), self.gain.split(self.channels)
        filled: dict[str, Tensor] = {}
        masks: list[Tensor] = []
        for i, name in enumerate(self.names):
            x = signals[name].float()
            x = nn.functional.pad(x, [0, frames * self.samples[i] - x.shape[2]], value=float("nan"))
            known = 1 - torch.isnan(x).to(x.dtype).amin(1)
            masks.append(known.reshape(x.shape[0], frames, self.samples[i]).amax(2, keepdim=True))
            filled[name] = torch.nan_to_num((x - offsets[i]) * gains[i], 0.0, 0.0, 0.0)
        present = torch.stack(masks).amax(0)
        return self.part(filled) * present, present

    @torch.no_grad()
    def initialise(self, batches: Sequence[dict[str, Tensor]]) -> None:
        samples = [torch.cat([x[name].transpose(0, 1).flatten(1) for x in batches], 1) for name in self.names]
        means = [x.nanmean(1, keepdim=True) for x in samples]
        spreads = [
            (x - m).square().nanmean(1, keepdim=True).sqrt() for x, m in zip(samples, means, strict=True)
        ]
        self.offset.copy_(torch.cat(means).nan_to_num())
        self.gain.copy_(torch.where((spread := torch.cat(spreads)) > 0, 1 / spread, 1))
