"""What is fitted in one go beside the heads: the readouts, the blend, and a memory for adding classes."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from hiar.fitting.batches import Batch
from hiar.fitting.feature_cache import Encoded, features_of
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

_T = TypeVar("_T")


def gathered(value: _T) -> list[_T]:
    """Each process's value, in the order of their ranks. Its tensors must be on the CPU."""
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        return [value]
    values: list[Any] = [None] * torch.distributed.get_world_size()
    torch.distributed.all_gather_object(values, value)
    return values


def _evenly(weights: Tensor, count: int) -> Tensor:
    """Up to `count` indices, spread evenly over the weights. These must be on the CPU, for its float64."""
    cumulative = weights.double().cumsum(0)
    marks = (torch.arange(count) + 0.5) * cumulative[-1] / count
    return torch.searchsorted(cumulative, marks).unique()


def _rarity(targets: Tensor, balance: float) -> Tensor:
    """A weight for each row of `(frame, class)` targets: that of its rarest class, or 0 if it has none."""
    positive = (targets == 1) & ~targets.isnan().any(1, keepdim=True)
    return (positive * positive.sum(0).clamp(min=1) ** -balance).amax(1)


@torch.no_grad()
def fit_readouts(network: Network, windows: Sequence[Encoded], balance: float) -> set[str]:
    """Fit on the windows of all processes. Returns the levels that have a readout and had labels for it."""
    fitted, processes = set(), len(gathered(None))
    for level, output in network.outputs.items():
        assert isinstance(output, Output)
        if output.readout is None:
            continue
        labelled = [held for held in windows if level in held["targets"]]
        own = _labelled_examples(output.readout, labelled, level, balance, _MOST_EXAMPLES // processes)
        if found := [each for each in gathered(own) if each is not None]:
            examples, targets = (torch.cat(x) if len(x) > 1 else x[0] for x in zip(*found, strict=True))
            output.readout.fit(examples, targets, output.exclusive)
            fitted.add(level)
    return fitted


def _labelled_examples(
    readout: Readout, windows: Sequence[Encoded], level: str, balance: float, most: int
) -> tuple[Tensor, Tensor] | None:
    """Examples and their targets, on the CPU, or None if too few frames have a timed label."""
    if not windows:
        return None
    targets = torch.cat([held["targets"][level].flatten(0, 1) for held in windows]).cpu()
    weights = _rarity(targets, balance)
    count = min(int((weights > 0).sum()) // _FRAMES_PER_EXAMPLE, most)
    if count < 2:
        return None
    rows = _evenly(weights, count)
    return _examples(readout, windows, rows).cpu(), targets[rows]


def _examples(readout: Readout, windows: Sequence[Encoded], rows: Tensor) -> Tensor:
    """`rows` count the frames of all the windows, one after another."""
    examples, first = [], 0
    for held in windows:
        length, stop = held["present"].shape[1], first + held["present"].numel()
        own_rows = (rows[(rows >= first) & (rows < stop)] - first).to(held["present"].device)
        for some in own_rows.split(_EXAMPLES_AT_ONCE):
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


@torch.no_grad()
def logit_pairs(network: Network, signals: dict[str, Tensor]) -> dict[str, Tensor]:
    """Level to `(batch, frame, class, 2)` on the CPU: the heads' logits, and the readout's or zeros."""
    features, present = features_of(network, signals)
    pairs = {}
    for level, heads in network.head_logits(features, present).items():
        readout: Any = network.outputs[level].readout
        pairs[level] = torch.stack([heads, readout(features, present) if readout else 0 * heads], 3).cpu()
    return pairs


def score_batches(
    network: Network, batches: Iterable[Batch]
) -> tuple[list[dict[str, Tensor]], list[dict[str, np.ndarray]]]:
    """The `logits` and `targets` that `calibrate` takes, from the batches of all processes."""
    own = []
    for batch in batches:
        logits = {level: x.flatten(0, 1) for level, x in logit_pairs(network, batch["signals"]).items()}
        unknown = {level: torch.full(x.shape[:2], torch.nan) for level, x in logits.items()}
        targets = unknown | {level: x.flatten(0, 1).float().cpu() for level, x in batch["targets"].items()}
        own.append((logits, {level: x.numpy() for level, x in targets.items()}))
    pairs = [pair for each in gathered(own) for pair in each]
    return [logits for logits, _ in pairs], [targets for _, targets in pairs]


def calibrate(
    network: Network,
    classes: Mapping[str, Sequence[str]],
    logits: Sequence[Mapping[str, Tensor]],
    held_out_targets: Sequence[Mapping[str, np.ndarray]],
    readouts: Collection[str],
    balance: float,
) -> list[Scores]:
    """Blend the heads with the readout, and scale the blend so that held-out probabilities are right.

    Args:
        logits: For each held-out stretch, level to its `(frame, class, 2)` logit pairs.
        held_out_targets: For each such stretch, level to `(frame, class)`.
        readouts: The levels whose readout is fitted.

    Returns:
        Each stretch's calibrated probabilities.
    """
    scores: list[Scores] = [{} for _ in logits]
    for level, output in network.outputs.items():
        assert isinstance(output, Output)
        share = _readout_share(len(classes[level])) * (level in readouts)
        slopes, offset = np.array([1 - share, share]), 0.0
        if logits:
            terms = torch.cat([each[level] for each in logits]).float()
            targets = np.concatenate([each[level] for each in held_out_targets])
            change, offset = fit_scale(terms.numpy() @ slopes, targets, output.exclusive, balance)
            slopes = slopes * change
        output.set_blend(float(slopes[0]), float(slopes[1]), offset)
        for found, each in zip(scores, logits, strict=True):
            blend = each[level].float() @ torch.tensor(slopes, dtype=torch.float32) + offset
            found[level] = (blend.softmax(1) if output.exclusive else blend.sigmoid()).numpy()
    return scores


def fit_scale(
    logits: np.ndarray, targets: np.ndarray, exclusive: bool, balance: float
) -> tuple[float, float]:
    """The slope and offset that make `(frame, class)` logits right about held-out frames.

    As in training, a class's frames together weigh their number to the power `1 - balance`.
    """
    if not (weights := _rarity(torch.from_numpy(targets), balance)).any():
        return 1.0, 0.0
    rows = _evenly(weights, _MOST_CALIBRATION_VALUES // targets.shape[1]).numpy()
    terms, wanted = logits[rows, :, None], targets[rows]
    if not exclusive:
        terms, wanted = terms.reshape(-1, 1), wanted.ravel()
    (slope,), offset = fit_platt(terms, wanted, softmax=exclusive, prior=_PRIOR_FRAMES)
    return float(slope), offset


@torch.no_grad()
def remember(network: Network, batches: Iterable[Encoded]) -> list[dict[str, Tensor]]:
    """Some `CompositeInputs` with their targets, so that a class can be added and the old ones kept."""
    memory = []
    for batch in batches if network.context_level == "composite" else ():
        if "composite" in batch["targets"] and (targets := batch["targets"]["composite"] == 1).any():
            kept = network.composite_inputs(batch["features"], batch["present"])._asdict() | {
                "targets": targets
            }
            memory.append({name: x.to("cpu", torch.float16) for name, x in kept.items()})
    return memory
