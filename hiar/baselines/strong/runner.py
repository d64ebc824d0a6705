"""A strong baseline behind the interface that every model has."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from hiar.baselines.strong.mstcn import MultiStageTcn
from hiar.baselines.strong.pipeline import FeaturePipeline, boosted_trees, minirocket
from hiar.data.spec import Spec
from hiar.nn.runner import keep_freed_memory

# A checkpoint's kind, to what builds its module from a `Spec` and the stored architecture.
BUILDERS: dict[str, Callable[..., Any]] = {
    "boosted_trees": boosted_trees,
    "minirocket": minirocket,
    "mstcn": MultiStageTcn,
}


@dataclass
class BaselineRunner:
    """Boosted trees, MiniRocket or MS-TCN.

    Attributes:
        architecture: The arguments of its entry in `BUILDERS`, as plain values.
        model: The module, from signals to probabilities.
        reference: What adapting needs of the training wearers, as `Reference.stored` gives it.
    """

    spec: Spec
    architecture: Mapping[str, Any]
    model: Any
    reference: Mapping[str, Any] | None = None

    @property
    def device(self) -> torch.device:
        device: torch.device = self.model.channels.mean.device
        return device

    def __call__(self, signals: Mapping[str, NDArray[np.float32]]) -> dict[str, NDArray[np.float32]]:
        keep_freed_memory()
        with torch.inference_mode():
            scores = self.model(self._tensors(signals))
        return {level: scores[level].contiguous().cpu().numpy() for level in self.spec.classes}

    def to(self, device: torch.device | str) -> Self:
        """A copy that runs on that device."""
        return replace(self, model=copy.deepcopy(self.model).to(device))

    def module(self) -> nn.Module:
        """A copy of the model in plain torch, for an export."""
        module: nn.Module = self.to("cpu").model.eval().requires_grad_(False)
        return module

    def dump(self) -> dict[str, Any]:
        """The `model` of a checkpoint's entry: tensors and plain values, which `restore` reads."""
        state = {name: x.cpu() for name, x in self.model.state_dict().items()}
        return {"architecture": dict(self.architecture), "state": state, "reference": self.reference}

    def _tensors(self, signals: Mapping[str, NDArray[np.float32]]) -> dict[str, Tensor]:
        return {name: torch.tensor(x, device=self.device) for name, x in signals.items()}


class PipelineRunner(BaselineRunner):
    """Boosted trees or MiniRocket, whose features can be standardised anew for a new wearer."""

    @torch.no_grad()
    def features(self, signals: Mapping[str, NDArray[np.float32]]) -> Tensor:
        """`(batch, frame, feature)`, with mean 0 and SD 1 in the training signals, and NaN where missing."""
        features: Tensor = self.model.frame_features(self._tensors(signals))
        return features

    @torch.no_grad()
    def classify(self, features: Tensor) -> dict[str, Tensor]:
        """`(..., feature)` to level to `(..., class)` probabilities. Each frame is classified by itself."""
        scores = self.model.classify(features)
        return {level: scores[level] for level in self.spec.classes}

    def rescaled(self, scale: Tensor, shift: Tensor) -> Self:
        """A copy whose features are `features * scale + shift`, for `(feature,)` tensors."""
        runner = self.to(self.device)
        runner.model.rescale(scale, shift)
        return runner


def untrained(kind: str, spec: Spec, architecture: Mapping[str, Any]) -> BaselineRunner:
    """A new model of one of the `BUILDERS`' kinds. Its `spec` has the model's context and alignment."""
    model = BUILDERS[kind](spec, **architecture)
    spec = replace(spec, context_s=model.reach_frames * spec.hop_s, align_frames=model.align_frames)
    return (PipelineRunner if isinstance(model, FeaturePipeline) else BaselineRunner)(
        spec, architecture, model
    )


def restore(kind: str, spec: Spec, stored: Mapping[str, Any]) -> BaselineRunner:
    """Undo `BaselineRunner.dump`."""
    with torch.random.fork_rng(devices=[]):  # opening a model leaves the caller's random numbers alone
        runner = untrained(kind, spec, stored["architecture"])
    runner.model.eval().load_state_dict(stored["state"])
    runner.reference = stored["reference"]
    try:  # a tree that tests a feature which does not exist shows now, not in the middle of a recording
        runner({s.name: np.zeros((1, s.channels, 1), np.float32) for s in spec.sensors})
    except IndexError as error:
        raise ValueError("an index is out of range") from error
    return runner
