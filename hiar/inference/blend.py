"""A blend: models that were trained apart, and whose log-probabilities are added up."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from hiar.data.runner import Runner
from hiar.data.spec import Spec
from hiar.errors import HiarError

Probabilities = Mapping[str, NDArray[np.float32]]  # level to `(..., class)`

LEAST_PROBABILITY = 1e-4  # is added before the logarithm, so that no member can rule a class out alone


@dataclass(frozen=True)
class Mixing:
    """How the members' answers for one level are added up.

    Attributes:
        weights: One for each member, by which its log-probabilities are multiplied.
        bias: One for each class, which is added to the sum.
        exclusive: One class is right, so the sum goes through a softmax. Otherwise the classes may overlap:
            the members' log-odds are added up, and each class gets a sigmoid.
    """

    weights: Sequence[float]
    bias: Sequence[float]
    exclusive: bool = True

    @classmethod
    def equal(cls, spec: Spec, level: str, members: int) -> "Mixing":
        """The geometric mean of the members' probabilities."""
        exclusive = level == "composite" or not spec.atomic_overlap
        return cls([1 / members] * members, [0.0] * len(spec.classes[level]), exclusive)


class Mixer(nn.Module):
    """A `Mixing` as a layer: from `(..., class, member)` probabilities to `(..., class)`."""

    weights: Tensor
    bias: Tensor

    def __init__(self, mixing: Mixing) -> None:
        super().__init__()
        self.exclusive, self.least_probability = mixing.exclusive, LEAST_PROBABILITY
        self.register_buffer("weights", torch.tensor(mixing.weights, dtype=torch.float32))
        self.register_buffer("bias", torch.tensor(mixing.bias, dtype=torch.float32))

    def evidence(self, p: Tensor) -> Tensor:
        """Log-probabilities or, where classes may overlap, log-odds."""
        log_p = torch.log(p + self.least_probability)
        return log_p if self.exclusive else log_p - torch.log(1 - p + self.least_probability)

    def forward(self, p: Tensor) -> Tensor:
        logits = (self.evidence(p) * self.weights).sum(-1) + self.bias
        return logits.softmax(-1) if self.exclusive else logits.sigmoid()


class BlendModule(nn.Module):
    """The whole blend as one module, which is what an export holds."""

    def __init__(self, members: Sequence[nn.Module], mixings: Mapping[str, Mixing]) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)
        self.mixers = nn.ModuleDict({level: Mixer(mixing) for level, mixing in mixings.items()})

    def forward(self, signals: dict[str, Tensor]) -> dict[str, Tensor]:
        answers: list[dict[str, Tensor]] = []
        for member in self.members:
            answers.append(member(signals))
        out: dict[str, Tensor] = {}
        for level, mixer in self.mixers.items():
            out[level] = mixer(torch.stack([answer[level] for answer in answers], 3))
        return out


def mix(mixings: Mapping[str, Mixing], answers: Sequence[Probabilities]) -> dict[str, NDArray[np.float32]]:
    """The blend's probabilities, from those of its members in their order."""
    return {
        level: Mixer(mixing)(torch.from_numpy(np.stack([each[level] for each in answers], -1))).numpy()
        for level, mixing in mixings.items()
    }


@dataclass(frozen=True)
class BlendRunner:
    """Several trained models as one. They share their sensors, rates, hop and classes.

    Attributes:
        members: Each member's name, which is that of its config, to the trained model.
        mixings: Each level's `Mixing`.
    """

    spec: Spec
    members: Mapping[str, Runner]
    mixings: Mapping[str, Mixing]

    @classmethod
    def of(cls, members: Mapping[str, Runner]) -> "BlendRunner":
        """The members with equal weights, and as yet no calibration or smoothing."""
        spec = shared_spec({name: member.spec for name, member in members.items()})
        return cls(spec, members, {level: Mixing.equal(spec, level, len(members)) for level in spec.classes})

    def __call__(self, signals: Mapping[str, NDArray[np.float32]]) -> dict[str, NDArray[np.float32]]:
        return mix(self.mixings, [member(signals) for member in self.members.values()])

    def module(self) -> nn.Module:
        """The blend in plain torch, for an export."""
        modules = []
        for name, member in self.members.items():
            if not hasattr(member, "module"):
                raise HiarError(
                    f"The blend's member {name!r} cannot be exported. Train a blend without it, or keep to "
                    "the checkpoint."
                )
            modules.append(member.module())
        return BlendModule(modules, self.mixings).eval()


def shared_spec(specs: Mapping[str, Spec]) -> Spec:
    """The description of a blend, from those of its members: it looks as far as the furthest of them."""
    (first_name, first), each = next(iter(specs.items())), specs.values()
    for name, spec in specs.items():
        for part in ("sensors", "classes", "hop_s"):
            if getattr(spec, part) != getattr(first, part):
                raise HiarError(
                    f"The blend's members {first_name!r} and {name!r} differ in their {part}. Train them on "
                    "the same data, with the same data settings."
                )
    look_aheads_s = [spec.ahead_s for spec in each if spec.ahead_s is not None]
    return replace(
        first,
        context_s=max(spec.context_s for spec in each),
        align_frames=math.lcm(*(spec.align_frames for spec in each)),
        ahead_s=max(look_aheads_s) if len(look_aheads_s) == len(specs) else None,
        decoding={},
    )


def dump(mixings: Mapping[str, Mixing], members: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """A checkpoint's `model` entry. Each of `members` has a `kind`, a `spec` and a `model` of its own."""
    return {"members": dict(members), "mixings": {level: asdict(x) for level, x in mixings.items()}}


def restore(
    spec: Spec, model: Mapping[str, Any], restore_member: Callable[[Mapping[str, Any]], Runner]
) -> BlendRunner:
    """Undo `dump`."""
    members = {name: restore_member(entry) for name, entry in model["members"].items()}
    mixings = {level: Mixing(**model["mixings"][level]) for level in spec.classes}
    for level, mixing in mixings.items():
        if (len(mixing.weights), len(mixing.bias)) != (len(members), len(spec.classes[level])):
            raise ValueError(f"the {level} weights do not fit the members and the classes")
    return BlendRunner(spec, members, mixings)
