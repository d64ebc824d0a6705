"""From labelled tracks to training examples: which frames, their targets, and the inner folds."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from hiar.baselines.frames import TRACK_STRIDE, Array, FrameFeatures, evenly_spaced
from hiar.data.track import Track
from hiar.errors import HiarError

INNER_FOLDS = 3
_BLOCK_FRAMES = 400
_FIRST_BLOCKS = 10  # of each class, which are drawn before any at random
_CLIP_SHARE = 0.9  # a label that covers this much of its track makes the track a clip
_SHORTEST_WINDOW_S = 2
_RARE_CLASS_DIVISOR = 4  # a rare class keeps at least a quarter of an equal share of the examples


@dataclass(frozen=True)
class Examples:
    """Training examples. `targets` is `(example, class)` bool; if `exclusive`, each row has one class.

    `labels` numbers every frame's set of classes, so that `trimmed` can tell where the label changes.
    """

    positions: Array
    targets: Array
    folds: Array
    exclusive: bool
    labels: FrameFeatures

    def trimmed(self, sequences: Array, offsets: Array) -> Array:
        """The examples' `(example, time, feature)` windows, without the steps that have other labels."""
        same = self.labels.windows(self.positions, offsets) == self.labels.windows(
            self.positions, np.zeros(1, int)
        )
        return np.where(same.repeat(sequences.shape[1] // len(offsets), 1), sequences, np.float32(np.nan))


def labelled_sample(tracks: Sequence[Track], max_frames: int, seed: int) -> list[Track]:
    """The labelled tracks or, if they exceed `max_frames`, blocks of them, drawn for each class in turn."""
    tracks = [track for track in tracks if track.labels]
    if sum(track.frames for track in tracks) <= max_frames:
        return tracks
    blocks: dict[tuple[str, str], set[tuple[int, int]]] = defaultdict(set)
    for number, track in enumerate(tracks):
        for label in track.labels:
            span = track.span(label)
            starts = range(span.start - span.start % _BLOCK_FRAMES, span.stop, _BLOCK_FRAMES)
            blocks[label.level, label.name].update((number, start) for start in starts)
    # Every class gets its first blocks early; after that, blocks come at random, as often as they occur.
    rng = np.random.default_rng(seed)
    order = {block: rng.random() for block in sorted(set().union(*blocks.values()))}
    firsts = [sorted(blocks[key], key=order.__getitem__)[:_FIRST_BLOCKS] for key in sorted(blocks)]
    rounds = [[block for block in turn if block] for turn in zip_longest(*firsts)]
    chosen: dict[tuple[int, int], int] = {}
    total = 0
    for turn, candidates in enumerate([*rounds, sorted(order, key=order.__getitem__)]):
        for number, start in candidates:
            if (number, start) not in chosen and (total < max_frames or turn == 0):
                chosen[number, start] = min(_BLOCK_FRAMES, tracks[number].frames - start)
                total += chosen[number, start]
    runs: list[tuple[int, int, int]] = []  # neighbouring blocks joined: the track, the start and the stop
    for number, start in sorted(chosen):
        follows_a_block = (number, start - _BLOCK_FRAMES) in chosen
        run_start = runs.pop()[1] if follows_a_block else start
        runs.append((number, run_start, start + _BLOCK_FRAMES))
    return [tracks[number].cut(start, stop) for number, start, stop in runs]


def window_frames(tracks: Sequence[Track], level: str, quantile: float, most_s: float) -> int:
    """A window that suits the labels: a quantile, over the classes, of their median duration.

    In clips, which hold one label, it is twice that, so that every frame sees its whole clip.
    """
    durations = defaultdict(list)
    for track in tracks:
        for label in (x for x in track.labels if x.level == level):
            span = track.span(label)
            frames = span.stop - span.start
            durations[label.name].append(frames * (2 if frames >= _CLIP_SHARE * track.frames else 1))
    typical = np.quantile([np.median(each) for each in durations.values()], quantile)
    return round(np.clip(typical, _SHORTEST_WINDOW_S / tracks[0].hop_s, most_s / tracks[0].hop_s))


def inner_folds(tracks: Sequence[Track], level: str, positions: Array) -> Array:
    """A fold for each position: by subject where three have labels of the level, else by blocks of time."""
    numbers, frames = np.divmod(positions, TRACK_STRIDE)
    labelled = {track.subject for track in tracks if any(x.level == level for x in track.labels)}
    if len(labelled) >= INNER_FOLDS:
        subjects = sorted({track.subject for track in tracks}, key=lambda s: (s not in labelled, s))
        fold = {subject: i % INNER_FOLDS for i, subject in enumerate(subjects)}
        return np.array([fold[track.subject] for track in tracks])[numbers]
    size = int(np.clip(len(positions) // (2 * INNER_FOLDS), 1, _BLOCK_FRAMES))
    return np.unique(numbers * TRACK_STRIDE + frames // size, return_inverse=True)[1] % INNER_FOLDS


def examples(
    tracks: Sequence[Track],
    frames: FrameFeatures,
    level: str,
    classes: Sequence[str],
    overlap: bool,
    most: int,
) -> Examples:
    """About `most` of the labelled frames, in the classes' proportions, but with enough of the rare ones.

    A class that has only weak labels is taken to last throughout them.
    """
    if level == "atomic":
        timed = np.vstack([track.atomic(classes) == 1 for track in tracks])
    else:
        timed = np.hstack([track.composite(classes) for track in tracks])[:, None] == np.arange(len(classes))
    weak = np.vstack([track.weak(level, classes) for track in tracks]) & ~timed.any(0)
    numbers, within = np.divmod(frames.positions, TRACK_STRIDE)
    targets = (timed | weak)[np.cumsum([0, *(track.frames for track in tracks)])[numbers] + within]
    exclusive = level == "composite" or not (overlap or (weak.sum(1) > 1).any())
    if exclusive:
        rarest = np.where(targets, targets.sum(0), np.inf).argmin(1)
        targets &= rarest[:, None] == np.arange(len(classes))
    total = int(targets.any(1).sum())
    if not total:
        raise HiarError(f"No {level} label covers any samples. Check the labels' times with `hiar inspect`.")
    share, least = most / targets.sum(), most // (_RARE_CLASS_DIVISOR * len(classes)) + 1
    chosen = [evenly_spaced(np.flatnonzero(t), max(round(share * t.sum()), least)) for t in targets.T]
    rows = np.unique(np.hstack(chosen)) if total > most else np.flatnonzero(targets.any(1))
    folds = inner_folds(tracks, level, frames.positions)
    labels = frames.with_vectors(
        np.unique(np.packbits(targets, 1), axis=0, return_inverse=True)[1].reshape(-1, 1)
    )
    return Examples(frames.positions[rows], targets[rows], folds[rows], exclusive, labels)
