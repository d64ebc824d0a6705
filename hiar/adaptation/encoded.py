"""A sample as the features of each member of a model, which can be classified again and again."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hiar.adaptation.sample import SampledWindow
from hiar.data.runner import Runner
from hiar.data.track import Signals
from hiar.inference.blend import BlendRunner, Mixer
from hiar.inference.members import FeatureModel, members_of, with_members
from hiar.inference.scores import sampled_frames
from hiar.nn.readout import Readout
from hiar.nn.runner import NetworkRunner, zero_filled

_MOST_ROWS = 2048
_BATCH_FRAMES = 1024
_LEAST_FILL = 0.7  # no window is shorter than this share of the longest in its batch


@dataclass(frozen=True)
class EncodedSample:
    """What its methods give has a row for every `stride`-th frame that has data, and is on one device.

    Attributes:
        batches: The windows, in the order of the rows.
        is_row: For each batch, `(window, frame)`.
        features: For each member that has features, and each batch, `(window, frame, feature)`. Only a
            network reads a frame's neighbours, so the other members keep just `(row, feature)`.
        answers: For each member, level to `(row, class)` probabilities.
    """

    runner: Runner
    batches: Sequence[Sequence[SampledWindow]]
    stride: int
    is_row: Sequence[Tensor]
    features: Mapping[str, Sequence[Tensor]]
    answers: Mapping[str, Mapping[str, Tensor]]

    @classmethod
    def of(cls, runner: Runner, windows: Sequence[SampledWindow], most_rows: int = _MOST_ROWS) -> Self:
        """There must be at least one window."""
        spec, members, batches = runner.spec, members_of(runner), list(_batched(windows))
        signals = [
            {s.name: _stacked([x.signals[s.name] for x in b], 1) for s in spec.sensors} for b in batches
        ]
        has_data = [_stacked([sampled_frames(spec, x.signals) for x in batch], 0) == 1 for batch in batches]
        stride = max(math.ceil(sum(x.sum() for x in has_data) / most_rows), 1)
        is_row = [torch.from_numpy(x & (x.cumsum().reshape(x.shape) % stride == 0)) for x in has_data]
        features = {
            name: [_features(member, x, kept) for x, kept in zip(signals, is_row, strict=True)]
            for name, member in members.items()
            if isinstance(member, FeatureModel)
        }
        sample = cls(runner, batches, stride, is_row, features, {})
        answers = {
            name: sample._by_level([{k: torch.from_numpy(p) for k, p in member(x).items()} for x in signals])
            for name, member in members.items()
            if name not in features
        }
        return replace(sample, answers=answers).with_members({name: members[name] for name in features})

    @property
    def frames(self) -> int:
        """About how many frames have data."""
        return len(self) * self.stride

    def __len__(self) -> int:
        return len(self.window_numbers)

    @property
    def device(self) -> torch.device:
        """The device of the features, or of those that are not on the CPU."""
        return max((x[0].device for x in self.features.values()), key=lambda device: device.type != "cpu")

    @cached_property
    def window_numbers(self) -> Tensor:
        """`(row,)`: which window each row is of, counted through the batches."""
        return torch.repeat_interleave(torch.cat([x.sum(1) for x in self.is_row])).to(self.device)

    @cached_property
    def probabilities(self) -> dict[str, Tensor]:
        """The whole model's: level to `(row, class)`. Each row sums to 1, even where classes may overlap."""
        found = {}
        for level in self.runner.spec.classes:
            p = torch.stack([self.answers[name][level] for name in members_of(self.runner)], 2)
            if isinstance(self.runner, BlendRunner):
                p = Mixer(self.runner.mixings[level]).to(self.device)(p)
            found[level] = torch.nn.functional.normalize(p.flatten(1).nan_to_num() + 1e-30, 1, eps=0)
        return found

    def with_members(self, changed: Mapping[str, Runner]) -> Self:
        """With members that read the same features as before, but classify them otherwise."""
        answers = dict(self.answers)
        for name, member in changed.items():
            assert isinstance(member, FeatureModel)
            answers[name] = self._by_level([member.classify(x) for x in self.features[name]])
        return replace(self, runner=with_members(self.runner, changed), answers=answers)

    def rescaled(self, changes: Mapping[str, tuple[Tensor, Tensor]]) -> Self:
        """With a scale and a shift applied to the features of some members, and built into those members."""
        features, members = dict(self.features), {}
        for name, (scale, shift) in changes.items():
            member, device = members_of(self.runner)[name], features[name][0].device
            assert isinstance(member, FeatureModel)
            scale, shift = scale.to(device), shift.to(device)
            features[name] = [torch.addcmul(shift, x, scale) for x in features[name]]
            members[name] = member.rescaled(scale, shift)
        return replace(self, features=features).with_members(members)

    def rows(self, batches: Sequence[Tensor]) -> Tensor:
        """`(row, width)`, from each batch's `(window, frame, width)`, or from its rows."""
        pairs = zip(batches, self.is_row, strict=True)
        return torch.cat([x[kept] if x.ndim == 3 else x for x, kept in pairs]).to(self.device)

    def targets(self, level: str) -> Tensor:
        """`(row, class)`: 1 for the classes that a frame is labelled with, and otherwise 0."""
        classes = len(self.runner.spec.classes[level])
        each = [
            _stacked([x.targets.get(level, np.zeros((x.frames, classes))) for x in batch], 0)
            for batch in self.batches
        ]
        return self.rows([torch.from_numpy(x) for x in each]).nan_to_num()

    def examples(self, name: str, readout: Readout) -> Tensor:
        """`Readout.examples` of a network's features."""
        places = [kept.nonzero().to(self.device).unbind(1) for kept in self.is_row]
        pairs = zip(self.features[name], places, strict=True)
        return torch.cat([readout.examples(*zero_filled(features), *place) for features, place in pairs])

    def moving_average(self, rows: Tensor, reach_frames: float) -> Tensor:
        """Each row's mean with those up to `reach_frames` away in its window."""
        windows, places = self.window_numbers, torch.arange(len(rows), device=self.device)
        reach = int(reach_frames / self.stride)
        low = torch.maximum(places - reach, torch.searchsorted(windows, windows))
        high = torch.minimum(places + reach + 1, torch.searchsorted(windows, windows, right=True))
        sums = torch.nn.functional.pad(rows.cumsum(0), [0, 0, 1, 0])
        return (sums[high] - sums[low]) / (high - low)[:, None]

    def _by_level(self, batches: Sequence[Mapping[str, Tensor]]) -> dict[str, Tensor]:
        return {level: self.rows([x[level] for x in batches]) for level in self.runner.spec.classes}


def _features(member: FeatureModel, signals: Signals, is_row: Tensor) -> Tensor:
    """One batch's entry in `EncodedSample.features`. What is not finite counts as missing."""
    features = member.features(signals)
    features = features if isinstance(member, NetworkRunner) else features[is_row]
    return features.nan_to_num(math.nan, math.nan, math.nan)


def _stacked(arrays: Sequence[np.ndarray], axis: int) -> NDArray[np.float32]:
    """The first array is the longest along `axis`. The others are filled up with NaN."""
    out = np.full((len(arrays), *arrays[0].shape), math.nan, np.float32)
    for row, x in zip(out, arrays, strict=True):
        row.swapaxes(0, axis)[: x.shape[axis]] = x.swapaxes(0, axis)
    return out


def _batched(windows: Sequence[SampledWindow]) -> Iterator[list[SampledWindow]]:
    """Batches of windows of about one length, with the longest first."""
    batch: list[SampledWindow] = []
    for window in sorted(windows, key=lambda window: -window.frames):
        longest = batch[0].frames if batch else 0
        if window.frames < _LEAST_FILL * longest or len(batch) * longest >= _BATCH_FRAMES:
            yield batch
            batch = []
        batch.append(window)
    yield batch
