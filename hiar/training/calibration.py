"""What is fitted in one go beside the heads: the readouts, the blend, and a memory for adding classes."""

from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from hiar.data.spec import Spec
from hiar.data.track import Track
from hiar.fitting.batches import targets_of
from hiar.fitting.feature_cache import Encoded
from hiar.inference.scores import Scores
from hiar.nn.network import Network
from hiar.nn.output import Output
from hiar.nn.readout import Readout
from hiar.platt import fit_platt

_MOST_EXAMPLES = 3072
_FRAMES_PER_EXAMPLE = 4  # closer examples would repeat each other
_EXAMPLES_AT_ONCE = 64
_MOST_CALIBRATION_VALUES = 1 << 17
_FEW_AND_MANY_CLASSES, _READOUT_SHARES = (12, 24), (0.25, 0.5)
_PRIOR_FRAMES = 40  # leaving the logits as they are counts for this many held-out frames


def _evenly(weights: Tensor, count: int) -> Tensor:
    """Up to `count` indices, spread evenly over the weights."""
    cumulative = weights.double().cumsum(0)
    marks = (torch.arange(count, device=weights.device) + 0.5) * cumulative[-1] / count
    return torch.searchsorted(cumulative, marks).unique()


def _rarity(targets: Tensor, balance: float) -> Tensor:
    """A weight for each row of `(frame, class)` targets: that of its rarest class, or 0 if it has none."""
    positive = (targets == 1) & ~targets.isnan().any(1, keepdim=True)
    return (positive * positive.sum(0).clamp(min=1) ** -balance).amax(1)


@torch.no_grad()
def fit_readouts(network: Network, windows: Sequence[Encoded], balance: float) -> set[str]:
    """Gives the levels that have a readout, and had timed labels to fit it on."""
    fitted = set()
    for level, output in network.outputs.items():
        assert isinstance(output, Output)
        targets = torch.cat([held["targets"][level].flatten(0, 1) for held in windows])
        weights = _rarity(targets, balance)
        count = min(int((weights > 0).sum()) // _FRAMES_PER_EXAMPLE, _MOST_EXAMPLES)
        if output.readout is not None and count >= 2:
            rows = _evenly(weights, count)
            output.readout.fit(_examples(output.readout, windows, rows), targets[rows], output.exclusive)
            fitted.add(level)
    return fitted


def _examples(readout: Readout, windows: Sequence[Encoded], rows: Tensor) -> Tensor:
    """`rows` count the frames of all the windows, one after another."""
    examples, first = [], 0
    for held in windows:
        length, stop = held["present"].shape[1], first + held["present"].numel()
        for some in (rows[(rows >= first) & (rows < stop)] - first).split(_EXAMPLES_AT_ONCE):
            examples.append(
                readout.examples(held["features"], held["present"], some // length, some % length)
            )
        first = stop
    return torch.cat(examples)


def _readout_share(classes: int) -> float:
    """The readout's share of the blend. It is larger with many classes, each of which the heads see less.

    A few held-out wearers choose the share worse than this rule does.
    """
    return float(np.interp(classes, _FEW_AND_MANY_CLASSES, _READOUT_SHARES))


def calibrate(
    network: Network,
    spec: Spec,
    tracks: Sequence[Track],
    logits: Sequence[Mapping[str, Tensor]],
    readouts: Collection[str],
    balance: float,
) -> list[Scores]:
    """Blend heads and readout, and scale that so that held-out probabilities are right. Give each track's.

    Args:
        logits: Of the held-out `tracks`, from `EncodedChunks.logits`.
        readouts: The levels whose readout is fitted.
    """
    scores: list[Scores] = [{} for _ in tracks]
    for level, output in network.outputs.items():
        assert isinstance(output, Output)
        share = _readout_share(len(spec.classes[level])) * (level in readouts)
        slopes, offset = np.array([1 - share, share]), 0.0
        if tracks:
            terms = torch.cat([each[level] for each in logits]).float()
            targets = torch.cat([torch.from_numpy(targets_of(x, level, spec.classes[level])) for x in tracks])
            if (weights := _rarity(targets, balance)).any():
                rows = _evenly(weights, _MOST_CALIBRATION_VALUES // targets.shape[1])
                change, offset = _fit(
                    terms[rows].numpy() @ slopes[:, None], targets[rows].numpy(), output.exclusive
                )
                slopes = slopes * change
        output.set_blend(float(slopes[0]), float(slopes[1]), offset)
        for found, each in zip(scores, logits, strict=True):
            blend = each[level].float() @ torch.tensor(slopes, dtype=torch.float32) + offset
            found[level] = (blend.softmax(1) if output.exclusive else blend.sigmoid()).numpy()
    return scores


def _fit(terms: np.ndarray, targets: np.ndarray, exclusive: bool) -> tuple[np.ndarray, float]:
    if exclusive:
        return fit_platt(terms, targets, softmax=True, prior=_PRIOR_FRAMES)
    return fit_platt(terms.reshape(-1, terms.shape[2]), targets.ravel(), prior=_PRIOR_FRAMES)


@torch.no_grad()
def remember(network: Network, batches: Iterable[Encoded]) -> list[dict[str, Tensor]]:
    """Some `CompositeInputs` with their targets, so that a class can be added and the old ones kept."""
    memory = []
    for batch in batches if network.context_level == "composite" else ():
        if (targets := batch["targets"]["composite"] == 1).any():
            kept = network.composite_inputs(batch["features"], batch["present"])._asdict() | {
                "targets": targets
            }
            memory.append({name: x.to("cpu", torch.float16) for name, x in kept.items()})
    return memory
