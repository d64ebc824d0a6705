"""A classifier of frames that is fitted in a moment: the network's readout, on the untrained encoder."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hiar.labelling.frame_features import GAP_FRAMES, FrameFeatures
from hiar.nn.readout import Readout

_REACHES = (1, GAP_FRAMES)  # in frames: one readout sees brief events, and one sees their surroundings
_TRENDS_BEFORE_PEAKS = [0, 2, 1]
_MOST_EXAMPLES = 3072
_EXAMPLES_AT_ONCE = 256
_CHUNK_FRAMES = 4096
_FEW_AND_MANY_EXAMPLES, _PENALTIES = (400, 2000), (3.0, 1.0)  # a few pieces show little of how a class varies
_BALANCE = 0.5  # where only some frames become examples, a class gets its frames to this power


def window_summaries(features: FrameFeatures, rows: NDArray[np.int64], reach: int) -> Tensor:
    """`(row, 3, feature)`: the means, the peaks' means and the trends around some frames."""
    readout = Readout(features.values.shape[1], 1, reach)
    out = torch.empty(len(rows), 3, features.values.shape[1])
    for start in range(0, len(rows), _EXAMPLES_AT_ONCE):
        some = rows[start : start + _EXAMPLES_AT_ONCE]
        windows = torch.arange(len(some))
        around = features.tensors(some[:, None] + np.arange(-reach, reach + 1))
        out[start : start + len(some)] = readout.examples(*around, windows, torch.full_like(windows, reach))
    return out


@dataclass(frozen=True)
class Examples:
    """Labelled frames. A frame that has several classes is an example of each.

    Attributes:
        rows: `(example,)`: each one's place in the `FrameFeatures`.
        classes: `(example,)`: its class's index.
        summaries: Each readout's reach, to the `window_summaries` of that reach.
    """

    rows: NDArray[np.int64]
    classes: NDArray[np.int64]
    summaries: dict[int, Tensor]
    class_count: int

    @classmethod
    def of(
        cls,
        features: FrameFeatures,
        targets: NDArray[np.bool_],
        most: int = _MOST_EXAMPLES,
        brief: bool = False,
    ) -> "Examples":
        """From `(row, class)` targets. Of more than `most`, an evenly spread sample is taken.

        With `brief`, they are for a classifier that looks only at the nearest frames.
        """
        rows, classes = np.nonzero(targets)
        if len(rows) > most:
            cumulative = np.cumsum(np.bincount(classes)[classes] ** -_BALANCE)
            kept = np.unique(np.searchsorted(cumulative, (np.arange(most) + 0.5) * cumulative[-1] / most))
            rows, classes = rows[kept], classes[kept]
        summaries = {x: window_summaries(features, rows, x) for x in (_REACHES[:1] if brief else _REACHES)}
        return cls(rows, classes, summaries, targets.shape[1])

    def where(self, kept: NDArray[np.bool_]) -> "Examples":
        summaries = {reach: x[torch.from_numpy(kept)] for reach, x in self.summaries.items()}
        return Examples(self.rows[kept], self.classes[kept], summaries, self.class_count)


class FrameClassifier:
    """The mean of linear discriminants, one for each reach, which treat every class as equally common.

    Attributes:
        knows: `(class,)`: whether the class had an example. One that had none is never predicted.
    """

    def __init__(self, examples: Examples) -> None:
        """There must be at least one example."""
        self.knows = np.bincount(examples.classes, minlength=examples.class_count) > 0
        targets = torch.eye(examples.class_count)[examples.classes]
        penalty = float(np.interp(len(targets), _FEW_AND_MANY_EXAMPLES, _PENALTIES))
        self._readouts = [
            Readout(x.shape[2], examples.class_count, reach) for reach, x in examples.summaries.items()
        ]
        for readout, summaries in zip(self._readouts, examples.summaries.values(), strict=True):
            # A readout fits its first two parts together and its third alone, and the two count alike. Alone,
            # the trends of a few pieces would give loud noise, so here it is the peaks that stand alone.
            readout.fit(summaries[:, _TRENDS_BEFORE_PEAKS], targets, exclusive=True, penalty=penalty)
            readout.weight, readout.bias = readout.weight[_TRENDS_BEFORE_PEAKS] / 2, readout.bias / 2

    def example_logits(self, examples: Examples) -> NDArray[np.float32]:
        """`(example, class)`."""
        pairs = zip(self._readouts, examples.summaries.values(), strict=True)
        return self._mean(
            [x.flatten(1) @ readout.weight.flatten(0, 1) + readout.bias for readout, x in pairs]
        )

    def frame_logits(self, features: FrameFeatures, wanted: NDArray[np.bool_]) -> NDArray[np.float32]:
        """`(wanted row, class)`. Only the frames that the wanted rows' windows reach are read."""
        from scipy.ndimage import maximum_filter1d

        needed = np.flatnonzero(maximum_filter1d(wanted, 2 * GAP_FRAMES + 1))
        blocks = [np.zeros((0, len(self.knows)), np.float32)]
        for start in range(0, len(needed), _CHUNK_FRAMES):
            low = max(start - GAP_FRAMES, 0)
            x, present = features.tensors(needed[None, low : start + _CHUNK_FRAMES + GAP_FRAMES])
            logits = self._mean([readout(x, present)[0] for readout in self._readouts])
            blocks.append(
                logits[start - low :][:_CHUNK_FRAMES][wanted[needed[start : start + _CHUNK_FRAMES]]]
            )
        return np.concatenate(blocks)

    def _mean(self, logits: list[Tensor]) -> NDArray[np.float32]:
        mean = torch.stack(logits).mean(0).numpy()
        mean[:, ~self.knows] = -np.inf
        return mean
