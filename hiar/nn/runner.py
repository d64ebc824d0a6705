"""A trained network behind the interface that every model has."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cache, cached_property
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hiar.compat.network_v1 import from_version_1, is_version_1
from hiar.data.spec import Spec
from hiar.nn.architecture import Architecture
from hiar.nn.encoder import Bank, Encoder
from hiar.nn.network import Network
from hiar.nn.stepping import TracedStep

# Is shown the features, which frames have data, and each level's probabilities.
Observer = Callable[[Tensor, Tensor, Mapping[str, Tensor]], None]

_KEPT_BYTES = 31 << 20  # just under the largest block from which glibc learns


@cache
def keep_freed_memory() -> None:
    """Spare every pass the page faults of getting its working memory from the system again.

    glibc holds on to twice the largest block that was freed. This one is never touched, so it costs nothing.
    """
    torch.empty(_KEPT_BYTES, dtype=torch.uint8)


@dataclass(frozen=True)
class NetworkRunner:
    """A trained network, which is a `Runner` and a `FeatureModel`.

    Attributes:
        reference: What it keeps of its training wearers, as `Reference.stored` gives it.
    """

    spec: Spec
    architecture: Architecture
    network: Network
    reference: Mapping[str, Any] | None = None

    @property
    def device(self) -> torch.device:
        return next(self.network.buffers()).device

    @property
    def has_stock_encoder(self) -> bool:
        """Only hiar's own encoder standardises its features, and gives exactly 0 for a missing sensor."""
        return type(self.network.encoder) is Encoder

    def __call__(
        self, signals: Mapping[str, NDArray[np.float32]], observe: Observer | None = None
    ) -> dict[str, NDArray[np.float32]]:
        with torch.inference_mode():
            features, present = self._encode(signals)
            scores = self.network.probabilities(features, present)
            if observe:
                observe(features, present, scores)
        return {level: p.cpu().numpy() for level, p in scores.items()}

    def _encode(self, signals: Mapping[str, NDArray[np.float32]]) -> tuple[Tensor, Tensor]:
        keep_freed_memory()
        device = self.device
        return self.network.encoder({name: torch.tensor(x, device=device) for name, x in signals.items()})

    @torch.no_grad()
    def features(self, signals: Mapping[str, NDArray[np.float32]]) -> Tensor:
        """`(batch, frame, feature)`, with NaN for the features of a sensor that is missing."""
        features, present = self._encode(signals)
        return features.masked_fill((features if self.has_stock_encoder else present) == 0, torch.nan)

    @torch.no_grad()
    def classify(self, features: Tensor) -> dict[str, Tensor]:
        """Level to `(batch, frame, class)` probabilities, from what `features` gives."""
        return self.network.probabilities(*zero_filled(features))

    @torch.no_grad()
    def rescaled(self, scale: Tensor, shift: Tensor) -> Self:
        """A copy whose features are `features * scale + shift`. It needs the stock encoder.

        The change is folded into the encoder's standardisation, where it costs nothing and is exported too.
        """
        network = copy.deepcopy(self.network)
        banks = [x for x in network.encoder.modules() if isinstance(x, Bank)]
        sizes = [bank.features for bank in banks]
        for bank, own_scale, own_shift in zip(banks, scale.split(sizes), shift.split(sizes), strict=True):
            gain = bank.feature_gain.mul_(own_scale.view_as(bank.feature_gain))
            bank.feature_offset -= torch.where(gain > 0, own_shift.view_as(gain) / gain, 0)
        return replace(self, network=network)

    def to(self, device: torch.device) -> Self:
        """The model on a device: a copy, unless it is there already."""
        return (
            self if device == self.device else replace(self, network=copy.deepcopy(self.network).to(device))
        )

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
        """A checkpoint's `model` entry."""
        return {
            "architecture": asdict(self.architecture),
            "state": {name: x.cpu() for name, x in self.network.state_dict().items()},
            "reference": self.reference,
        }


def zero_filled(features: Tensor) -> tuple[Tensor, Tensor]:
    """The features with 0 in the place of NaN, and `present`: what the network's layers take."""
    return features.nan_to_num(0, 0, 0), features.isfinite().any(2, keepdim=True).to(features.dtype)


def restore(spec: Spec, model: Mapping[str, Any]) -> NetworkRunner:
    if is_version_1(model):
        model = from_version_1(spec.classes, model)
    architecture = Architecture(**model["architecture"])
    with torch.random.fork_rng(devices=[]):  # opening a model leaves the caller's random numbers alone
        network = Network(spec, architecture)
    network.load_state_dict(model["state"])
    return NetworkRunner(spec, architecture, network.eval(), model.get("reference"))
