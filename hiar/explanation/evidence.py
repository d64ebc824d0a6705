"""What a network's decisions rest on: the atomic scores behind a composite, and the codewords in a signal."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain

import numpy as np
import torch
from numpy.typing import NDArray

from hiar.data.spec import Spec
from hiar.data.track import frame_signals
from hiar.inference.scores import cuts
from hiar.inference.segments import Segment
from hiar.nn.encoder import Encoder
from hiar.nn.network import CompositeInputs
from hiar.nn.runner import NetworkRunner
from hiar.recordings.recording import Recording

NO_CODEWORD = 65535
_SNIPPETS = 3
_SMALLEST = 1e-12


@dataclass(frozen=True)
class Evidence:
    """A segment's mean probability of its class: as it is, without each unit, and with no scores at all."""

    probability: float
    without: NDArray[np.float64]
    without_any: float

    @property
    def effects(self) -> NDArray[np.float64]:
        """`(unit,)` in log-odds. A unit counted for the class if this is positive."""
        p = np.clip(np.r_[self.probability, self.without], _SMALLEST, 1 - _SMALLEST)
        odds = np.log(p) - np.log1p(-p)
        return odds[0] - odds[1:]


@dataclass
class Primitives:
    """One codebook's view of some frames.

    Attributes:
        strongest: `(frame,)` the codeword with the most weight, or `NO_CODEWORD`.
        matches: For each codeword, the weight and the middle time of its best subsequences, best first.
    """

    name: str
    sensors: tuple[str, ...]
    width_s: float
    strongest: NDArray[np.uint16]
    matches: list[list[tuple[float, float]]] = field(default_factory=list)


def _chunks(
    spec: Spec, recording: Recording, start: int, stop: int
) -> Iterator[tuple[dict[str, torch.Tensor], int, slice, slice]]:
    """Each chunk's input with its context, that input's first frame, and two slices of the chunk's frames.

    The first slice counts from the input's first frame, and the second from `start`.
    """
    for cut in cuts(spec, start, stop):
        signals = frame_signals(recording, spec, cut.low, cut.high)
        tensors = {name: torch.tensor(x[None]) for name, x in signals.items()}
        yield tensors, cut.low, cut.kept, slice(cut.start - start, cut.stop - start)


def without(units: Sequence[int], inputs: CompositeInputs) -> CompositeInputs:
    """The composite level's inputs with some units removed.

    Their scores become 0. So does all else wherever one of them is on, or a network with `skip` would see
    the action all the same.
    """
    index, scores = torch.tensor(units, dtype=torch.int64), inputs.scores
    on = (scores > 0.5) | (scores == scores.amax(2, keepdim=True))
    kept = ~on[..., index].any(2, keepdim=True)
    return CompositeInputs(
        scores.index_fill(2, index, 0), inputs.hidden * kept, inputs.present, inputs.rest * kept
    )


@torch.no_grad()
def weigh(
    runner: NetworkRunner, recording: Recording, start: int, stop: int, segments: Sequence[Segment]
) -> tuple[NDArray[np.float32], list[Evidence]]:
    """The `(frame, unit)` scores of frames `start` to `stop`, and the evidence for their composite segments.

    A unit is removed from all frames at once, so the cost is one run of the composite head for each unit,
    however many segments there are.
    """
    spec, network = runner.spec, runner.network
    spans = [slice(*(i - start for i in x.frames(spec.hop_s))) for x in segments]
    decided = torch.zeros(stop - start, dtype=torch.int64)
    for span, segment in zip(spans, segments, strict=True):
        decided[span] = spec.classes["composite"].index(segment.label)
    units, left = [], []
    for signals, _, inner, outer in _chunks(spec, recording, start, stop):
        features, present = network.encoder(signals)
        units.append((network.atomic_stage(features, present).logits.sigmoid() * present)[0, inner])
        if segments:
            whole = network.composite_inputs(features, present)
            removed = (without([unit], whole) for unit in range(network.units))
            inputs = chain([whole], removed, [whole._replace(scores=0 * whole.scores)])
            each = (network.composite_logits(x)[0, inner] for x in inputs)
            left.append(torch.cat([x.double().softmax(1).gather(1, decided[outer, None]) for x in each], 1))
    table = torch.cat(left).numpy() if left else np.zeros((0, 0))
    means = [table[span].mean(0) for span in spans]
    return torch.cat(units).numpy(), [Evidence(float(p[0]), p[1:-1], float(p[-1])) for p in means]


@torch.no_grad()
def primitives(runner: NetworkRunner, recording: Recording, start: int, stop: int) -> list[Primitives]:
    """Each codebook's codewords in frames `start` to `stop`. An encoder of the user's own has none."""
    spec, encoder = runner.spec, runner.network.encoder
    out: list[Primitives] = []
    if not isinstance(encoder, Encoder):
        return out
    for signals, low, inner, outer in _chunks(spec, recording, start, stop):
        for b, found in enumerate(encoder.assignments(signals)):
            weights = found.weights[0].numpy()
            if b == len(out):
                none = np.full(stop - start, NO_CODEWORD, np.uint16)
                out.append(
                    Primitives(found.name, tuple(found.sensors), found.width_s, none, [[] for _ in weights.T])
                )
            book, middle_s = out[b], np.asarray(found.start_s, np.float64) + found.width_s / 2
            book.strongest[outer] = _strongest(weights, middle_s / spec.hop_s, inner)
            middle_s = middle_s + low * spec.hop_s
            usable = (middle_s >= (low + inner.start) * spec.hop_s) & (
                middle_s < (low + inner.stop) * spec.hop_s
            )
            usable &= (middle_s - book.width_s / 2 >= start * spec.hop_s) & (
                middle_s + book.width_s / 2 <= min(stop * spec.hop_s, recording.duration_s)
            )
            for k, column in enumerate(weights.T * usable):
                book.matches[k] = sorted(book.matches[k] + _peaks(column, middle_s, book.width_s))[::-1][
                    :_SNIPPETS
                ]
    return out


def _strongest(
    weights: NDArray[np.float32], position: NDArray[np.float64], frames: slice
) -> NDArray[np.int64]:
    """Each frame's strongest codeword, over the subsequences centred in it or else the nearest one."""
    edges = np.arange(frames.start, frames.stop + 1)
    total = np.cumsum(np.r_[np.zeros((1, weights.shape[1])), weights], 0)
    pooled = np.diff(total[np.searchsorted(position, edges)], axis=0)
    nearest = np.interp(edges[:-1] + 0.5, position, np.arange(len(position))).round().astype(int)
    pooled = np.where(pooled.any(1, keepdims=True), pooled, weights[nearest])
    return np.where(pooled.any(1), pooled.argmax(1), NO_CODEWORD)


def _peaks(
    weights: NDArray[np.float32], middle_s: NDArray[np.float64], width_s: float
) -> list[tuple[float, float]]:
    """The weight and time of the best subsequences that do not overlap."""
    out: list[tuple[float, float]] = []
    while len(out) < _SNIPPETS and weights[best := weights.argmax()] > 0:
        out.append((float(weights[best]), float(middle_s[best])))
        weights = np.where(np.abs(middle_s - middle_s[best]) < 2 * width_s, 0, weights)
    return out
