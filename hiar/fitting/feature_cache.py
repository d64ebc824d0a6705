"""Training windows that are encoded once and shown to the heads several times.

Cutting, augmenting and encoding a window takes longer than the heads' step on it. Once the codewords have
settled, its features can be kept.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypedDict

import numpy as np
import torch
from torch import Tensor, nn

from hiar.fitting.batches import Batch
from hiar.fitting.windows import FEWEST_WINDOWS
from hiar.nn.network import Network

MOST_VALUES = 1 << 27  # of 16 bits each, in the features that are kept at one time
_FEATURES, _PRESENT = "encoded/features", "encoded/present"  # signals that the encoder has made
_CROP_FRAMES = 12
_MOST_CROPPED = 0.7  # the share of the batches


class Encoded(TypedDict):
    """A `Batch` after the encoder. `features` is `(batch, frame, feature)`."""

    features: Tensor
    present: Tensor
    targets: dict[str, Tensor]
    weak: dict[str, Tensor]


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Put a module in evaluation mode for the block."""
    modes = {part: part.training for part in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for part, training in modes.items():
            part.training = training


def as_signals(features: Tensor, present: Tensor) -> dict[str, Tensor]:
    """The encoder's output as a batch's `signals`: `(batch, channel, time)`, with one sample in a frame."""
    return {_FEATURES: features.mT, _PRESENT: present.mT}


def as_batch(encoded: Encoded) -> Batch:
    signals = as_signals(encoded["features"], encoded["present"])
    return Batch(signals=signals, targets=encoded["targets"], weak=encoded["weak"])


def features_of(network: Network, signals: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
    """The encoder's `features` and `present`. Signals from `as_signals` hold them already."""
    if _FEATURES in signals:
        return signals[_FEATURES].mT.float(), signals[_PRESENT].mT
    device = next(network.buffers()).device
    features, present = network.encoder({name: x.to(device) for name, x in signals.items()})
    return features, present


def encode(network: Network, batch: Batch) -> Encoded:
    """A batch after the encoder. Frames with no data get no target."""
    features, present = features_of(network, batch["signals"])
    absent, device = present == 0, present.device
    return Encoded(
        features=features,
        present=present,
        targets={
            level: y.to(device, torch.float32).masked_fill(absent, math.nan)
            for level, y in batch["targets"].items()
        },
        weak={level: y.to(device) & ~absent for level, y in batch.get("weak", {}).items()},
    )


def _mapped(change: Callable[..., Tensor], *batches: Encoded) -> Encoded:
    """`change` is given the batches' tensors of one kind at a time."""
    first = batches[0]
    return Encoded(
        features=change(*(x["features"] for x in batches)),
        present=change(*(x["present"] for x in batches)),
        targets={level: change(*(x["targets"][level] for x in batches)) for level in first["targets"]},
        weak={level: change(*(x["weak"][level] for x in batches)) for level in first["weak"]},
    )


class FeatureCache:
    """Encoded windows, from which batches are drawn by the seed and their number alone.

    Attributes:
        by_length: All the windows of each length, with their features in 16 bits.
    """

    def __init__(self, network: Network, batch_frames: int, seed: int) -> None:
        self.network, self.batch_frames, self.seed = network, batch_frames, seed
        self.by_length: dict[int, Encoded] = {}
        self._crop_chances: dict[int, float] = {}

    @torch.no_grad()
    def add(self, batches: Iterable[Batch]) -> None:
        """The encoder must be in evaluation mode."""
        pieces = defaultdict(list, {length: [held] for length, held in self.by_length.items()})
        for batch in batches:
            encoded = encode(self.network, batch)
            encoded["features"] = encoded["features"].half().contiguous()
            pieces[encoded["present"].shape[1]].append(encoded)
        for length in sorted(pieces):
            self.by_length[length] = _mapped(lambda *each: torch.cat(each), *pieces.pop(length))
            self._crop_chances[length] = self._crop_chance(self.by_length[length])

    def _crop_chance(self, held: Encoded) -> float:
        """Long windows teach the order of activities. Where they hold only one, short ones do better.

        A batch of a few long windows shows so few wearers and classes that the heads learn those by heart.
        """
        if held["present"].shape[1] < max(self.network.window_frames, 2 * _CROP_FRAMES):
            return 0.0  # whole clips
        if (targets := held["targets"].get(self.network.context_level or "atomic")) is None:
            return 0.0
        has_one_class = (targets == 1).any(1).sum(1) == 1
        return min(float(has_one_class.float().mean()), _MOST_CROPPED)

    def batch(self, number: int, rank: int = 0, processes: int = 1) -> Encoded:
        """One process's share of a batch. Each process has a cache of its own, with other windows."""
        random = np.random.default_rng([self.seed, number * processes + rank, 1])
        sizes = np.array([held["present"].numel() for held in self.by_length.values()])
        length = list(self.by_length)[random.choice(len(sizes), p=sizes / sizes.sum())]
        held = self.by_length[length]
        frames = _CROP_FRAMES if random.random() < self._crop_chances[length] else length
        count = math.ceil(max(FEWEST_WINDOWS, round(self.batch_frames / frames)) / processes)
        cached = len(held["present"])
        windows = random.choice(cached, count, replace=cached < count)
        starts = random.integers(length - frames + 1, size=count)
        # Frame by frame, which is how the encoder lays its features out.
        rows = torch.from_numpy(windows * length + starts + np.arange(frames)[:, None])
        rows = rows.to(held["present"].device, non_blocking=True)
        batch = _mapped(
            lambda x: (
                x.flatten(0, 1).index_select(0, rows.flatten()).unflatten(0, rows.shape).transpose(0, 1)
            ),
            held,
        )
        batch["features"] = batch["features"].float()
        return batch

    def __iter__(self) -> Iterator[Encoded]:
        return iter(self.by_length.values())
