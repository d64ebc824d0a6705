"""A trained classical model: prediction and storage."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hiar.baselines import storage
from hiar.baselines.encoders import FeatureEncoder
from hiar.baselines.frames import BRIDGED_FRAMES, TRACK_STRIDE
from hiar.baselines.heads import Head, Histograms, Vote
from hiar.data.spec import Spec
from hiar.data.track import Track, layout_of
from hiar.errors import HiarError

if TYPE_CHECKING:
    from torch import nn

_LOWEST_LIKELIHOOD = -1e4  # in nats; of a frame with no data, and of a class with no HMM

ByLevel = dict[str, NDArray[np.float32]]


@dataclass
class ClassicalRunner:
    """An encoder and a head for each level. With a `scorer`, the one head reads that stage's scores."""

    spec: Spec
    encoder: FeatureEncoder
    scorer: Head | Histograms | None
    heads: dict[str, Head | Vote]

    @classmethod
    def of(
        cls,
        spec: Spec,
        encoder: FeatureEncoder,
        scorer: Head | Histograms | None,
        heads: dict[str, Head | Vote],
    ) -> "ClassicalRunner":
        """A runner whose `spec` has only the levels that it predicts, and the context that it needs."""
        reach = encoder.reach + (scorer.reach if scorer else 0) + max(head.reach for head in heads.values())
        given = {*heads, "atomic"} if isinstance(scorer, Head) else {*heads}
        classes = {level: names for level, names in spec.classes.items() if level in given}
        context_s = (max(reach, BRIDGED_FRAMES) + 1) * spec.hop_s
        return cls(
            replace(spec, classes=classes, context_s=context_s, align_frames=1), encoder, scorer, heads
        )

    def __call__(self, signals: Mapping[str, NDArray[np.float32]]) -> ByLevel:
        """Sensor name to `(batch, channel, time)`, to level to `(batch, frame, class)` probabilities."""
        return self.with_likelihoods(signals)[0]

    def with_likelihoods(self, signals: Mapping[str, NDArray[np.float32]]) -> tuple[ByLevel, ByLevel]:
        """The probabilities and, for the levels that have an HMM for each class, the HMMs' log-likelihoods.

        Each log-likelihood is counted from what is typical of its class's training windows. Unlike a
        probability, it is low for every class where the activity is none of them.
        """
        tracks = self._tracks(signals)
        length = tracks[0].frames if tracks else 0
        stages: dict[str, Any] = {"atomic": self.scorer, **self.heads}
        out = {}
        for level, names in self.spec.classes.items():
            default = 1 / len(names) if stages[level].exclusive else 0
            out[level] = np.full((len(tracks), length, len(names)), default, np.float32)
        typical = {
            level: values
            for level, head in self.heads.items()
            if isinstance(head, Head) and (values := head.typical_likelihoods) is not None
        }
        likelihoods = {level: np.full_like(out[level], _LOWEST_LIKELIHOOD) for level in typical}
        frames = self.encoder.encode(tracks)
        if frames is None:
            return out, likelihoods
        positions = np.unique(frames.positions[:, None] + np.arange(-BRIDGED_FRAMES, BRIDGED_FRAMES + 1))
        positions = positions[positions % TRACK_STRIDE < length]
        place = np.divmod(positions, TRACK_STRIDE)
        if self.scorer:
            scores = self.scorer(frames, positions)
            if "atomic" in out and "atomic" not in self.heads:
                out["atomic"][place] = scores
            frames = frames.with_vectors(scores[np.searchsorted(positions, frames.positions)])
        for level, head in self.heads.items():
            if isinstance(head, Head) and level in typical:
                evidence = head.evidence(frames, positions)
                out[level][place] = head.calibration(evidence)
                likelihoods[level][place] = np.maximum(evidence - typical[level], _LOWEST_LIKELIHOOD)
            else:
                out[level][place] = head(frames, positions)
        return out, likelihoods

    def _tracks(self, signals: Mapping[str, NDArray[np.float32]]) -> list[Track]:
        layout = layout_of(self.spec)
        given = [(signals[name], samples) for name, _, samples in layout if name in signals]
        if not given:
            raise HiarError(
                f"None of the model's sensors is given: {', '.join(name for name, *_ in layout)}."
            )
        batch, length = len(given[0][0]), max(-(-x.shape[2] // samples) for x, samples in given)
        blocks = []
        for name, channels, samples in layout:
            block = np.full((batch, channels, length * samples), np.nan, np.float32)
            if name in signals:
                block[..., : signals[name].shape[2]] = signals[name]
            block = block.reshape(batch, channels, length, samples).swapaxes(1, 2)
            blocks.append(block.reshape(batch, length, channels * samples))
        return [
            Track("", "", 0, length, self.spec.hop_s, (), layout, rows) for rows in np.concatenate(blocks, 2)
        ]

    def module(self) -> "nn.Module":
        """The model in plain torch, for an export. A `HiarError` names any part that has no such form."""
        from hiar.baselines.tensor_model import ClassicalModule

        return ClassicalModule(self.spec, self.encoder, self.scorer, self.heads).eval()

    def dump(self) -> dict[str, Any]:
        """The `model` of a checkpoint's entry: tensors and plain values, which `restore` reads."""
        return storage.dump([self.encoder, self.scorer, self.heads])


def restore(spec: Spec, model: Mapping[str, Any]) -> ClassicalRunner:
    runner = ClassicalRunner(spec, *storage.load(model, spec))
    try:  # parts that do not fit together show now, not in the middle of a recording
        runner(
            {s.name: np.zeros((1, s.channels, 4 * spec.frame_samples(s)), np.float32) for s in spec.sensors}
        )
    except IndexError as error:
        raise ValueError("an index is out of range") from error
    return runner
