"""Finding signals that are copies of one another, or that share a stretch of samples.

Each signal is reduced to a few hashes by winnowing, as in the search for copied text: every run of `_WIDTH`
samples is hashed, and the least of each `_WIDTH` neighbouring hashes is kept. Two signals that share
`2 * _WIDTH - 1` samples then share a hash, wherever in them those samples lie. The values must be equal, so a
copy that was filtered, resampled or rounded is not found.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hiar.recordings.recording import Recording

_WIDTH = 32  # A power of two.
_BLOCK_SAMPLES = 1 << 15
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_NO_HASH = np.iinfo(np.uint64).max


@dataclass(frozen=True)
class Overlap:
    """Signals that have samples in common.

    Attributes:
        recordings: The recording of each signal.
        sensors: The sensor of each signal.
        starts_s: About where the common samples begin, in each recording.
    """

    recordings: tuple[str, ...]
    sensors: tuple[str, ...]
    starts_s: tuple[float, ...]


class OverlapFinder:
    """Takes recordings one at a time, and keeps about one byte for each of their samples."""

    def __init__(self) -> None:
        self._signals: list[tuple[str, str]] = []
        self._hashes: list[NDArray[np.uint64]] = []
        self._times_s: list[NDArray[np.float32]] = []

    def add(self, recording: Recording) -> None:
        for signal in recording.signals.values():
            starts = range(0, len(signal.values) - _WIDTH + 1, _BLOCK_SAMPLES)
            blocks = [_winnow(signal.values[i : i + _BLOCK_SAMPLES + 2 * _WIDTH], i) for i in starts]
            if blocks:
                hashes, samples = map(np.concatenate, zip(*blocks, strict=True))
                hashes, firsts = np.unique(hashes, return_index=True)
                self._signals.append((recording.name, signal.name))
                self._hashes.append(hashes)
                self._times_s.append(signal.time_s[samples[firsts]].astype(np.float32))

    def overlaps(self) -> list[Overlap]:
        """Each set of signals that share samples, once."""
        if not self._signals:
            return []
        hashes, times_s = np.concatenate(self._hashes), np.concatenate(self._times_s)
        owners = np.repeat(np.arange(len(self._hashes), dtype=np.int32), [len(x) for x in self._hashes])
        ordered = np.sort(hashes)
        sharing = defaultdict(list)
        for row in np.flatnonzero(np.isin(hashes, ordered[1:][ordered[1:] == ordered[:-1]])).tolist():
            sharing[hashes[row]].append(row)
        earliest: dict[tuple[int, ...], tuple[float, ...]] = {}
        for rows in sharing.values():
            group, starts_s = tuple(owners[rows].tolist()), tuple(times_s[rows].tolist())
            earliest[group] = min(earliest.get(group, starts_s), starts_s)
        return [
            Overlap(
                tuple(self._signals[i][0] for i in group),
                tuple(self._signals[i][1] for i in group),
                tuple(round(start_s, 2) for start_s in starts_s),
            )
            for group, starts_s in sorted(earliest.items())
        ]


def _winnow(values: NDArray[np.float32], first: int) -> tuple[NDArray[np.uint64], NDArray[np.intp]]:
    """The hashes that stand for `(sample, channel)` values, and about where each lies, from `first` on."""
    hashes = np.zeros(len(values), np.uint64)
    for channel in np.asarray(values, np.float32).view(np.uint32).T:
        hashes = _mixed(hashes, channel)
    # A sensor at rest flickers among a few values, which other recordings may have in the same order.
    is_new = np.ones(len(values), np.uint8)
    for lag in (1, 2, 3):
        is_new[lag:] &= hashes[lag:] != hashes[:-lag]
    steps = [1 << i for i in range(_WIDTH.bit_length() - 1)]
    for step in steps:
        hashes, is_new = _mixed(hashes[:-step], hashes[step:]), is_new[:-step] + is_new[step:]
    hashes[is_new < _WIDTH * 3 // 4] = _NO_HASH
    for step in steps:
        hashes = np.minimum(hashes[:-step], hashes[step:]) if len(hashes) > step else hashes
    kept = np.flatnonzero(np.append(True, hashes[1:] != hashes[:-1]) & (hashes != _NO_HASH))
    return hashes[kept], kept + first


def _mixed(hashes: NDArray[np.uint64], more: NDArray[np.unsignedinteger]) -> NDArray[np.uint64]:
    mixed = hashes * _MIXER + more
    mixed ^= mixed >> np.uint64(29)
    return mixed
