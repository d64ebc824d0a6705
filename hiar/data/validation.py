"""Holding some training data out, for early stopping and calibration."""

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from hiar.data.track import Track

_MIN_BLOCK_S = 10.0
_FEW_SEGMENTS = 6


def split_validation(
    tracks: Sequence[Track], share: float, seed: int = 0
) -> tuple[list[Track], list[Track], str]:
    """Training tracks, validation tracks, and what was held out: subjects, recordings or blocks of time.

    The largest unit that fits in about `share` of the data is used. The two sides have no sample in
    common, and training keeps at least half the examples of every class.
    """
    if share > 0:
        units: dict[str, Callable[[Track], str]] = {
            "subjects": lambda t: t.subject,
            "recordings": lambda t: t.recording,
        }
        for unit, key in units.items():
            groups: dict[str, list[Track]] = {}
            for track in tracks:
                groups.setdefault(key(track), []).append(track)
            enough = len(groups) * share > 0.5
            if enough and (held := _hold_out(list(groups.values()), max(share, 1 / len(groups)), seed)):
                return *_training_and_validation(list(groups.values()), held), unit
        blocks = [[block] for track in tracks for block in _blocks(track, share)]
        if held := _hold_out(blocks, share, seed):
            train, validation = _training_and_validation(blocks, held)
            return _rejoin(train, tracks), validation, "blocks of time"
    return list(tracks), [], "nothing"


def _blocks(track: Track, share: float) -> list[Track]:
    """A track in equal blocks of about `share` of its length, or whole if it is too short for two."""
    size = max(round(track.frames * share), round(_MIN_BLOCK_S / track.hop_s), 1)
    if 2 * size > track.frames:
        return [track]
    edges = np.linspace(0, track.frames, max(2, round(track.frames / size)) + 1).round().astype(int).tolist()
    return [track.cut(start, stop) for start, stop in pairwise(edges)]


def _rejoin(blocks: Sequence[Track], tracks: Sequence[Track]) -> list[Track]:
    """Join neighbouring blocks again, so that training windows can cross their edges."""
    by_recording: dict[str, list[Track]] = {}
    for block in blocks:
        by_recording.setdefault(block.recording, []).append(block)
    joined = []
    for track in tracks:
        spans: list[list[int]] = []
        for block in by_recording.get(track.recording, ()):
            if 0 <= (start := block.first - track.first) < track.frames:
                if spans and spans[-1][1] == start:
                    spans[-1][1] += block.frames
                else:
                    spans.append([start, start + block.frames])
        joined += [track.cut(start, stop) for start, stop in spans]
    return joined


def _hold_out(groups: Sequence[Sequence[Track]], share: float, seed: int) -> set[int]:
    """The indices of groups that together hold about `share` of each class's labelled frames."""
    counts: list[Counter[tuple[str, str]]] = [Counter() for _ in groups]
    for count, group in zip(counts, groups, strict=True):
        for track in group:
            for label in track.labels:
                span = track.span(label)
                count[label.level, label.name] += span.stop - span.start
    total = sum(counts, Counter())
    segments = Counter((x.level, x.name) for group in groups for track in group for x in track.labels)
    top_level = max((level for level, _ in total), default="")  # composite, if there is one
    order = np.random.default_rng(seed).permutation(len(groups)).tolist()
    # Training needs every example of a rare class, so groups that hold one are considered last.
    order.sort(key=lambda i: any(segments[c] < _FEW_SEGMENTS and c[0] == top_level for c in counts[i]))
    held: set[int] = set()
    taken: Counter[tuple[str, str]] = Counter()
    for i in order:
        size = counts[i].total()
        if not size or any(taken[c] + n > total[c] / 2 for c, n in counts[i].items()):
            continue
        # Take a group if that brings its own classes nearer to their share, which stratifies clips.
        have, want = sum(taken[c] for c in counts[i]), share * sum(total[c] for c in counts[i])
        if have + size / 2 <= want and taken.total() + size / 2 <= share * total.total():
            held.add(i)
            taken += counts[i]
    return held


def _training_and_validation(
    groups: Sequence[Sequence[Track]], held: set[int]
) -> tuple[list[Track], list[Track]]:
    train = [track for i, group in enumerate(groups) if i not in held for track in group]
    return train, [track for i in sorted(held) for track in groups[i]]
