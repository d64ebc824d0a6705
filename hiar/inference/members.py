"""Treating a blend and a single model alike, and the models whose features can be reached."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol, Self, cast, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from hiar.data.runner import Runner

if TYPE_CHECKING:
    from torch import Tensor

_ALONE = "model"  # the name of a model that is no blend, as its own only member


@runtime_checkable
class FeatureModel(Runner, Protocol):
    """A runner that describes each frame by features and then classifies those, so that it can adapt."""

    @property
    def reference(self) -> Mapping[str, Any] | None:
        """What it keeps of its training wearers, as `Reference.stored` gives it."""

    def features(self, signals: Mapping[str, NDArray[np.float32]]) -> "Tensor":
        """`(batch, frame, feature)`, with NaN for the features of a sensor that is missing."""

    def classify(self, features: "Tensor") -> dict[str, "Tensor"]:
        """Level to `(batch, frame, class)` probabilities."""

    def rescaled(self, scale: "Tensor", shift: "Tensor") -> Self:
        """A copy whose features are `features * scale + shift`."""

    def dump(self) -> dict[str, Any]:
        """A checkpoint's `model` entry."""


def is_blend(runner: Runner) -> bool:
    """Asks for no class, so that an ONNX model is run without importing torch."""
    return hasattr(runner, "members")


def members_of(runner: Runner) -> Mapping[str, Runner]:
    """A blend's members by name. Any other model is its own only member."""
    return cast(Mapping[str, Runner], getattr(runner, "members", {_ALONE: runner}))


def with_members(runner: Runner, changed: Mapping[str, Runner]) -> Runner:
    """The same model, with some of `members_of` replaced."""
    members = {**members_of(runner), **changed}
    return replace(cast(Any, runner), members=members) if is_blend(runner) else members[_ALONE]
