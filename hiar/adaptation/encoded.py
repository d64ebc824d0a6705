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
from hiar.inference.blend import BlendRunner, Mixer
from hiar.inference.members import FeatureModel, members_of, with_members
from hiar.inference.scores import sampled_frames
from hiar.nn.readout import Readout
from hiar.nn.runner import zero_filled

_BATCH_FRAMES = 1024
_LEAST_FILL = 0.7  # no window is shorter than this share of the longest in its batch


@dataclass(frozen=True)
class EncodedSample:
    """What its methods give has a row for each frame that has data, and is on one device.

    Attributes:
        batches: The windows, in the order of the rows.
        has_data: For each batch, `(window, frame)`.
        features: For each member that has features, and each batch, `(window, frame, feature)`.
        answers: For each member, level to `(row, class)` probabilities.
    """

    runner: Runner
    batches: Sequence[Sequence[SampledWindow]]
    has_data: Sequence[Tensor]
    features: Mapping[str, Sequence[Tensor]]
    answers: Mapping[str, Mapping[str, Tensor]]

    @classmethod
    def of(cls, runner: Runner, windows: Sequence[SampledWindow]) -> Self:
        """There must be at least one window."""
        spec, members, batches = runner.spec, members_of(runner), list(_batched(windows))
        signals = [
            {s.name: _stacked([x.signals[s.name] for x in b], 1) for s in spec.sensors} for b in batches
        ]
        has_data = [_stacked([sampled_frames(spec, x.signals) for x in batch], 0) == 1 for batch in batches]
        features = {
            name: [member.features(x).nan_to_num(math.nan, math.nan, math.nan) for x in signals]
            for name, member in members.items()
            if isinstance(member, FeatureModel)
        }
        sample = cls(runner, batches, [torch.from_numpy(x) for x in has_data], features, {})
        answers = {
            name: sample._by_level([{k: torch.from_numpy(p) for k, p in member(x).items()} for x in signals])
            for name, member in members.items()
            if name not in features
        }
        return replace(sample, answers=answers).with_members({name: members[name] for name in features})

    def __len__(self) -> int:
        return len(self.window_numbers)

    @property
    def device(self) -> torch.device:
        """The device of the features, or of those that are not on the CPU."""
        return max((x[0].device for x in self.features.values()), key=lambda device: device.type != "cpu")

    @cached_property
    def window_numbers(self) -> Tensor:
        """`(row,)`: which window each row is of, counted through the batches."""
        return torch.repeat_interleave(torch.cat([x.sum(1) for x in self.has_data])).to(self.device)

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
        """`(row, ...)`, from each batch's `(window, frame, ...)`."""
        return torch.cat([x[kept] for x, kept in zip(batches, self.has_data, strict=True)]).to(self.device)

    def targets(self, level: str) -> Tensor:
        """`(row, class)`: 1 for the classes that a frame is labelled with, and otherwise 0."""
        if level not in self.batches[0][0].targets:
            return torch.zeros_like(self.probabilities[level])
        each = [_stacked([x.targets[level] for x in batch], 0) for batch in self.batches]
        return self.rows([torch.from_numpy(x) for x in each]).nan_to_num()

    def examples(self, name: str, readout: Readout, chosen: Tensor) -> Tensor:
        """`Readout.examples` of a network's features, for the rows where `chosen` is true."""
        examples, first = [], 0
        for features, has_data in zip(self.features[name], self.has_data, strict=True):
            places = has_data.nonzero().to(self.device)
            windows, frames = places[chosen[first : first + len(places)]].unbind(1)
            examples.append(readout.examples(*zero_filled(features), windows, frames))
            first += len(places)
        return torch.cat(examples)

    def moving_average(self, rows: Tensor, reach: int, chosen: Tensor | slice = slice(None)) -> Tensor:
        """Each row's mean with those up to `reach` rows away in its window. `rows` are the `chosen` ones."""
        windows, places = (
            self.window_numbers[chosen].contiguous(),
            torch.arange(len(rows), device=self.device),
        )
        low = torch.maximum(places - reach, torch.searchsorted(windows, windows))
        high = torch.minimum(places + reach + 1, torch.searchsorted(windows, windows, right=True))
        sums = torch.nn.functional.pad(rows.cumsum(0), [0, 0, 1, 0])
        return (sums[high] - sums[low]) / (high - low)[:, None]

    def _by_level(self, batches: Sequence[Mapping[str, Tensor]]) -> dict[str, Tensor]:
        return {level: self.rows([x[level] for x in batches]) for level in self.runner.spec.classes}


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
