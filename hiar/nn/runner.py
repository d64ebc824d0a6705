"""A trained network behind the interface that every model has."""

import copy
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from hiar.compat.network_v1 import from_version_1, is_version_1
from hiar.data.spec import Spec
from hiar.nn.architecture import Architecture
from hiar.nn.network import Network
from hiar.nn.stepping import TracedStep

_KEPT_BYTES = 31 << 20  # just under the largest block from which glibc learns


@cache
def keep_freed_memory() -> None:
    """Spare every pass the page faults of getting its working memory from the system again.

    glibc holds on to twice the largest block that was freed. This one is never touched, so it costs nothing.
    """
    torch.empty(_KEPT_BYTES, dtype=torch.uint8)


@dataclass(frozen=True)
class NetworkRunner:
    """`reference` is what adapting needs of the training wearers, as `Reference.stored` gives it."""

    spec: Spec
    architecture: Architecture
    network: Network
    reference: Mapping[str, Any] | None = None

    def __call__(self, signals: Mapping[str, NDArray[np.float32]]) -> dict[str, NDArray[np.float32]]:
        keep_freed_memory()
        device = next(self.network.buffers()).device
        with torch.inference_mode():
            scores = self.network({name: torch.tensor(x, device=device) for name, x in signals.items()})
        return {level: p.cpu().numpy() for level, p in scores.items()}

    def module(self) -> Network:
        """A copy of the network for an export: on the CPU, in evaluation mode and without gradients."""
        return copy.deepcopy(self.network).cpu().eval().requires_grad_(False)

    @cached_property
    def step(self) -> TracedStep | None:
        """Of a live network, what a stream runs. It is made when first needed, and all streams share it."""
        return None if self.spec.ahead_s is None else TracedStep(self.network, self.spec)

    def __getstate__(self) -> dict[str, Any]:
        """A trace cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "step"}

    def dump(self) -> dict[str, Any]:
        return {
            "architecture": asdict(self.architecture),
            "state": dict(self.network.state_dict()),
            "reference": self.reference,
        }


def restore(spec: Spec, model: Mapping[str, Any]) -> NetworkRunner:
    if is_version_1(model):
        model = from_version_1(spec.classes, model)
    architecture = Architecture(**model["architecture"])
    with torch.random.fork_rng(devices=[]):  # opening a model leaves the caller's random numbers alone
        network = Network(spec, architecture)
    network.load_state_dict(model["state"])
    return NetworkRunner(spec, architecture, network.eval(), model.get("reference"))
