"""What is fitted without gradients: the readouts, their share of the logits, and the calibration."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from hiar.fitting.batches import Batch
from hiar.fitting.calibrating import fit_scale, rarity, spread_evenly
from hiar.fitting.feature_cache import Encoded, features_of
from hiar.inference.scores import Scores
from hiar.nn.network import Network
from hiar.nn.output import Output
from hiar.nn.readout import Readout

_MOST_EXAMPLES = 3072
_FRAMES_PER_EXAMPLE = 4  # closer examples would repeat each other
_EXAMPLES_AT_ONCE = 64
_FEW_AND_MANY_CLASSES, _READOUT_SHARES = (12, 24), (0.25, 0.5)

_T = TypeVar("_T")


def gathered(value: _T, processes: int) -> list[_T]:
    """Each process's value, in the order of their ranks. Its tensors must be on the CPU."""
    if processes == 1:
        return [value]
    values: list[Any] = [None] * processes
    torch.distributed.all_gather_object(values, value)
    return values


@torch.no_grad()
def fit_readouts(network: Network, windows: Sequence[Encoded], balance: float, processes: int) -> set[str]:
    """Fit on the windows of all processes. Returns the levels that have a readout and had labels for it."""
    fitted = set()
    for level, output in network.outputs.items():
        assert isinstance(output, Output)
        if output.readout is None:
            continue
        labelled = [held for held in windows if level in held["targets"]]
        own = _labelled_examples(output.readout, labelled, level, balance, _MOST_EXAMPLES // processes)
        if found := [each for each in gathered(own, processes) if each is not None]:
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
    weights = rarity(targets, balance)
    count = min(int((weights > 0).sum()) // _FRAMES_PER_EXAMPLE, most)
    if count < 2:
        return None
    rows = spread_evenly(weights, count)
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
    """The readout's share of the logits. It is larger with many classes, each of which the heads see less.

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
    network: Network, batches: Iterable[Batch], processes: int
) -> tuple[list[dict[str, Tensor]], list[dict[str, np.ndarray]]]:
    """The `logits` and `targets` that `calibrate` takes, from the batches of all processes."""
    own = []
    for batch in batches:
        logits = {level: x.flatten(0, 1) for level, x in logit_pairs(network, batch["signals"]).items()}
        unknown = {level: torch.full(x.shape[:2], torch.nan) for level, x in logits.items()}
        targets = unknown | {level: x.flatten(0, 1).float().cpu() for level, x in batch["targets"].items()}
        own.append((logits, {level: x.numpy() for level, x in targets.items()}))
    pairs = [pair for each in gathered(own, processes) for pair in each]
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


@torch.no_grad()
def remember(network: Network, batches: Iterable[Encoded]) -> list[dict[str, Tensor]]:
    """Some `CompositeInputs` with their targets, so that a class can be added and the old ones kept."""
    memory = []
    for batch in batches if network.context_level == "composite" else ():
        if "composite" in batch["targets"] and (targets := batch["targets"]["composite"] == 1).any():
            inputs = network.composite_inputs(batch["features"], batch["present"])
            kept = {**inputs._asdict(), "targets": targets}
            memory.append({name: x.to("cpu", torch.float16) for name, x in kept.items()})
    return memory
