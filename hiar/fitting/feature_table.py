"""The training examples of a `FeaturePipeline`: which blocks are chosen, and their features.

Tracks are cut into pieces. Each piece is read as it was recorded, and some are read again with their devices
turned, scaled or absent. The examples are spread evenly over all those readings.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hiar.baselines.frames import evenly_spaced
from hiar.baselines.strong.channels import StandardChannels
from hiar.baselines.strong.pipeline import Branch
from hiar.data.spec import Spec
from hiar.data.track import Track, unpack
from hiar.fitting.augment import Augmentation, augment_placement
from hiar.inference.decoding import frame_targets, overlaps
from hiar.nn.sensors import sensors_of

_PIECE_BLOCKS = 128
_PIECE_CONTEXTS = 4  # a piece is at least this many times as long as the context that is read beside it
_BATCH_BLOCKS = 512
_AUGMENTED_READINGS = (0.4, 2.0)  # of a piece, on average: few with much data, and more with little
_STANDARDISING_BLOCKS = 1500


@dataclass(frozen=True)
class Examples:
    """One level's training examples. Those of the training tracks come before the held-out ones.

    Attributes:
        features: `(example, feature)`, standardised, with NaN where missing.
        targets: `(example, class)` of 0 and 1.
        weights: `(example,)`, with a mean of 1.
        training: How many of them are not held out.
        exclusive: Whether each has exactly one class.
    """

    features: NDArray[np.float32]
    targets: NDArray[np.float32]
    weights: NDArray[np.float32]
    training: int
    exclusive: bool


@dataclass(frozen=True)
class _Piece:
    """Frames `start` to `stop` of a track, which are read with frames `first` to `last` around them."""

    track: Track
    first: int
    start: int
    stop: int
    last: int
    is_held_out: bool
    is_augmented: bool = False


def positives(spec: Spec, level: str, track: Track) -> NDArray[np.bool_]:
    """`(frame, class)`: the frames that a class's labels cover. A weak label counts for its whole span."""
    covered: NDArray[np.bool_] = frame_targets(spec, level, track) == 1
    return covered | track.weak(level, spec.classes[level])


def signals_of(windows: Sequence[tuple[Track, int]], frames: int) -> dict[str, Tensor]:
    """Sensor name to `(window, channel, time)`: that many frames from each track and start."""
    rows = np.stack([track.read_rows(start, start + frames) for track, start in windows])
    return {name: torch.from_numpy(x) for name, x in unpack(rows, windows[0][0].layout).items()}


@torch.no_grad()
def examples_of(
    channels: StandardChannels,
    branch: Branch,
    spec: Spec,
    training: Sequence[Track],
    held_out: Sequence[Track],
    most_examples: int,
    balance: float,
    augmentation: Augmentation,
) -> dict[str, Examples]:
    """The examples of each of a branch's levels. This also fits the branch's standardiser.

    A class's examples together weigh its labelled time to the power `1 - balance`.
    """
    stride = branch.stride
    recorded = [*_pieces(spec, training, stride, False), *_pieces(spec, held_out, stride, True)]
    pieces = _with_augmented(recorded, stride, most_examples)
    blocks = [math.ceil((piece.stop - piece.start) / stride) for piece in pieces]
    is_held_out = np.repeat([piece.is_held_out for piece in pieces], blocks)
    is_recorded = np.repeat([not piece.is_augmented for piece in pieces], blocks)
    labels = {level: _block_labels(spec, level, pieces, stride) for level in branch.heads}
    chosen = {level: _choose(x, most_examples, balance) for level, x in labels.items()}
    wanted = {level: rows for level, (rows, _, _) in chosen.items()}
    wanted["standardiser"] = evenly_spaced(np.flatnonzero(is_recorded), _STANDARDISING_BLOCKS)
    tables = _features(channels, branch, spec, pieces, np.cumsum([0, *blocks]), wanted, augmentation)
    branch.standardiser.fit(tables.pop("standardiser").t())
    examples = {}
    for level, (rows, classes, weights) in chosen.items():
        exclusive = not overlaps(spec, level)
        targets = np.eye(labels[level].shape[1])[classes] if exclusive else labels[level][rows]
        features = branch.standardiser(tables.pop(level).t()).t().numpy()
        training_examples = int((~is_held_out[rows]).sum())
        examples[level] = Examples(
            features, targets.astype(np.float32), weights, training_examples, exclusive
        )
    return examples


def _pieces(spec: Spec, tracks: Sequence[Track], stride: int, is_held_out: bool) -> Iterator[_Piece]:
    context = spec.context_frames
    frames = max(_PIECE_BLOCKS * stride, _PIECE_CONTEXTS * context)
    for track in tracks:
        for start in range(0, track.frames, frames):
            stop = min(start + frames, track.frames)
            first, last = max(start - context, 0), min(stop + context, track.frames)
            yield _Piece(track, first, start, stop, last, is_held_out)


def _with_augmented(pieces: Sequence[_Piece], stride: int, most_examples: int) -> list[_Piece]:
    """The pieces and their augmented readings, with the held-out ones last."""
    blocks = sum(piece.stop - piece.start for piece in pieces) / stride
    readings = float(np.clip(most_examples / blocks - 1, *_AUGMENTED_READINGS))
    drawn = (np.arange(round(readings * len(pieces))) / readings).astype(int)
    augmented = [replace(pieces[i], is_augmented=True) for i in drawn]
    return sorted([*pieces, *augmented], key=lambda piece: piece.is_held_out)


def _block_labels(spec: Spec, level: str, pieces: Sequence[_Piece], stride: int) -> NDArray[np.bool_]:
    """`(block, class)`: the classes at the middle of each block of the pieces."""
    tracks = {id(piece.track): piece.track for piece in pieces}
    labels = {key: positives(spec, level, track) for key, track in tracks.items()}
    middles = [np.minimum(np.arange(x.start, x.stop, stride) + stride // 2, x.stop - 1) for x in pieces]
    return np.concatenate([labels[id(x.track)][own] for x, own in zip(pieces, middles, strict=True)])


def _choose(
    labels: NDArray[np.bool_], most_examples: int, balance: float
) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.float32]]:
    """The examples' blocks in order, the class that each stands for, and their weights.

    If there are too many, each class gets a number in proportion to its weight, as far as it has blocks.
    """
    from scipy.optimize import brentq

    counts = labels.sum(0)
    totals = (counts > 0) * counts ** (1.0 - balance)
    quotas = counts
    if counts.sum() > most_examples:
        factor = brentq(lambda x: np.minimum(counts, x * totals).sum() - most_examples, 0, counts.max())
        quotas = np.minimum(counts, np.ceil(factor * totals)).astype(int)
    rows = np.concatenate(
        [evenly_spaced(np.flatnonzero(x), n) for x, n in zip(labels.T, quotas, strict=True)]
    )
    order = np.argsort(rows, kind="stable")
    classes = np.repeat(np.arange(len(quotas)), quotas)[order]
    weights = totals[classes] / quotas[classes]
    return rows[order], classes, (weights / weights.mean()).astype(np.float32)


def _features(
    channels: StandardChannels,
    branch: Branch,
    spec: Spec,
    pieces: Sequence[_Piece],
    first_blocks: NDArray[np.int64],
    wanted: Mapping[str, NDArray[np.int64]],
    augmentation: Augmentation,
) -> dict[str, Tensor]:
    """`(example, feature)` for each set of `wanted` blocks, which are counted through all the pieces."""
    tables = {name: torch.empty(len(rows), branch.features.features) for name, rows in wanted.items()}
    owners = {name: np.searchsorted(first_blocks, rows, "right") - 1 for name, rows in wanted.items()}
    leads = np.array([(piece.start - piece.first) // branch.stride for piece in pieces])
    needed = np.unique(np.concatenate(list(owners.values())))
    for numbers in _batches(pieces, needed.tolist(), _BATCH_BLOCKS * branch.stride):
        batch = [pieces[number] for number in numbers]
        signals = signals_of([(x.track, x.first) for x in batch], max(x.last - x.first for x in batch))
        if batch[0].is_augmented:
            signals = augment_placement(signals, sensors_of(spec), augmentation)
        x = channels({name: x.to(channels.mean.device) for name, x in signals.items()})
        features = branch.features(x).cpu()
        place_in_batch = np.full(len(pieces), -1)
        place_in_batch[numbers] = np.arange(len(numbers))
        for name, owner in owners.items():
            rows = np.flatnonzero(place_in_batch[owner] >= 0)
            blocks = wanted[name][rows] - first_blocks[owner[rows]] + leads[owner[rows]]
            columns = torch.from_numpy(blocks * len(batch) + place_in_batch[owner[rows]])
            tables[name][rows] = features.flatten(1).t()[columns]
    return tables


def _batches(pieces: Sequence[_Piece], numbers: Sequence[int], most_frames: int) -> Iterator[list[int]]:
    """The numbers in batches whose pieces are of like length, and all augmented or all as recorded."""
    for is_augmented in (False, True):
        lengths = {
            i: pieces[i].last - pieces[i].first for i in numbers if pieces[i].is_augmented == is_augmented
        }
        batch: list[int] = []
        for number in sorted(lengths, key=lengths.__getitem__):
            if batch and lengths[number] * (len(batch) + 1) > most_frames:
                yield batch
                batch = []
            batch.append(number)
        if batch:
            yield batch
