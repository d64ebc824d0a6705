"""Noticing, during an ordinary prediction, that a wearer's signals are far from the training data."""

from collections.abc import Mapping

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hiar.data.runner import Runner
from hiar.inference.members import members_of, with_members
from hiar.inference.reference import Reference, distance, entropy
from hiar.nn.runner import NetworkRunner

_STRIDE = 4  # only one frame in this many is counted
_SHORTEST_S = 60.0
_FAR = 2.5  # times a training wearer's distance
_LEAST_VARIETY = 0.25  # one activity lies twice as far off as a wearer's mean does


class RemotenessMeter:
    """A runner that gives what its network gives, and keeps a few sums over one wearer's frames."""

    def __init__(self, network: NetworkRunner) -> None:
        self.spec, self._network = network.spec, network
        self._sums: dict[str, Tensor] = {}

    def __call__(self, signals: Mapping[str, NDArray[np.float32]]) -> dict[str, NDArray[np.float32]]:
        return self._network(signals, self._count)

    def _count(self, features: Tensor, present: Tensor, scores: Mapping[str, Tensor]) -> None:
        features, counted = features[:, ::_STRIDE], present[:, ::_STRIDE, 0] > 0
        sums = {
            "frames": counted.sum(),
            "features": features.sum((0, 1)),
            "feature counts": features.count_nonzero((0, 1)),  # a missing sensor's features are 0
        }
        for level, p in scores.items():
            p = torch.nn.functional.normalize(p[:, ::_STRIDE][counted], 1)
            sums |= {level: p.sum(0), f"{level} entropy": entropy(p).sum()}
        self._sums = {name: x + self._sums.get(name, 0) for name, x in sums.items()}

    def remoteness(self) -> float | None:
        """How many times as far off as a training wearer this one is, or None if that is not far."""
        sums, frames = self._sums, int(self._sums.get("frames", 0))
        if frames * _STRIDE * self.spec.hop_s < _SHORTEST_S:
            return None
        reference = Reference.of(self._network, self._network.device)
        shares = {level: sums[level] / frames for level in self.spec.classes}
        mean = reference.standardised(sums["features"] / sums["feature counts"])
        times = distance(reference.offset(mean, shares)) / reference.distance
        variety = reference.variety(
            {level: float(entropy(p) - sums[f"{level} entropy"] / frames) for level, p in shares.items()}
        )
        return times if times * min(max(variety, _LEAST_VARIETY), 1) ** 0.5 > _FAR else None


def metered(runner: Runner) -> tuple[Runner, RemotenessMeter | None]:
    """The model with a new meter in the place of its network, if it has one that can be measured."""
    for name, member in members_of(runner).items():
        if isinstance(member, NetworkRunner) and member.reference and member.has_stock_encoder:
            meter = RemotenessMeter(member)
            return with_members(runner, {name: meter}), meter
    return runner, None
