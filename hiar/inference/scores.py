"""A model's probabilities for each frame, in chunks, so that memory does not grow with duration."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from hiar.data.runner import Runner
from hiar.data.spec import Spec
from hiar.data.track import Signals, Track, frame_signals, stretches, unpack
from hiar.recordings.recording import Recording

# Level to `(frame, class)` probabilities. A model with an HMM for each class adds `likelihood_key(level)`.
Scores = dict[str, NDArray[np.float32]]

BRIDGE_S = 5.0  # a gap in every sensor is labelled if it is no longer than this
_CHUNK_S = 600.0
_CHUNK_VALUES = 1 << 21
_LENGTH_RATIO = 1.25  # the pieces of one batch differ in length by no more than this


@dataclass(frozen=True)
class Cut:
    """To score frames `start` to `stop`, a model is given frames `low` to `high`, which add the context."""

    start: int
    stop: int
    low: int
    high: int

    @classmethod
    def of(cls, spec: Spec, start: int, stop: int, margin: int, end: float = math.inf) -> "Cut":
        """With `margin` frames on each side, but none before 0 or from `end` on, and an aligned `low`."""
        low = start // spec.align_frames * spec.align_frames - margin
        return cls(start, stop, max(low, 0), int(min(stop + margin, end)))

    @property
    def kept(self) -> slice:
        """Where frames `start` to `stop` are in the model's output."""
        return slice(self.start - self.low, self.stop - self.low)


@dataclass(frozen=True)
class Chunk:
    """Level to `(frame, class)` probabilities from frame `first` on, and which of the frames to label."""

    first: int
    scores: Scores
    present: NDArray[np.bool_]


def likelihood_key(level: str) -> str:
    """Where `Scores` has the log-likelihoods of a level's HMMs, which spotting thresholds."""
    return f"{level} likelihood"


def _run(runner: Runner, signals: Signals) -> Scores:
    """A model's `(batch, frame, class)` outputs, with its log-likelihoods if it has any."""
    if not hasattr(runner, "with_likelihoods"):
        scores = runner(signals)
        return {level: scores[level] for level in runner.spec.classes}
    scores, likelihoods = runner.with_likelihoods(signals)
    return {**scores, **{likelihood_key(level): x for level, x in likelihoods.items()}}


def _zeros(spec: Spec, frames: int) -> Scores:
    return {level: np.zeros((frames, len(names)), np.float32) for level, names in spec.classes.items()}


def _store(out: Scores, key: str, rows: slice | NDArray[np.int64], values: NDArray[np.float32]) -> None:
    if key not in out:
        out[key] = np.zeros((len(next(iter(out.values()))), values.shape[1]), np.float32)
    out[key][rows] = values


def aligned(spec: Spec, seconds: float) -> int:
    """A duration in frames, rounded up to a multiple of the model's alignment."""
    return math.ceil(seconds / spec.hop_s / spec.align_frames - 1e-9) * spec.align_frames


def margin_frames(spec: Spec) -> int:
    """How many frames on each side decide a frame's scores, and whether it is labelled."""
    return max(spec.context_frames, aligned(spec, BRIDGE_S))


def chunk_frames(spec: Spec) -> int:
    values_per_s = sum(s.channels * s.rate_hz for s in spec.sensors)
    return aligned(spec, max(min(_CHUNK_S, _CHUNK_VALUES / values_per_s), 4 * spec.context_s, spec.hop_s))


def cuts(
    spec: Spec, start: int, stop: int, frames: int | None = None, end: float = math.inf
) -> Iterator[Cut]:
    """Frames `start` to `stop` in pieces of `frames`, by default `chunk_frames`. No context passes `end`."""
    frames = frames or chunk_frames(spec)
    for first in range(start, stop, frames):
        yield Cut.of(spec, first, min(first + frames, stop), spec.context_frames, end)


def batched_cuts(
    spec: Spec, tracks: Sequence[Track], frames: int | None = None
) -> list[list[tuple[int, Cut]]]:
    """Every frame of some tracks, once, as batches of a track's index and a `Cut` of it.

    A batch has about `frames` frames: one piece of a long track, or several short tracks of like length.
    """
    frames = frames or chunk_frames(spec)
    by_length = defaultdict(list)
    for index, track in enumerate(tracks):
        for cut in cuts(spec, 0, track.frames, frames, end=track.frames):
            by_length[math.ceil(math.log(cut.high - cut.low, _LENGTH_RATIO))].append((index, cut))
    batches = []
    for group in by_length.values():
        size = max(frames // max(cut.high - cut.low for _, cut in group), 1)
        batches += [group[i : i + size] for i in range(0, len(group), size)]
    return batches


def score_tracks(runner: Runner, tracks: Sequence[Track]) -> list[Scores]:
    """For each track, level to `(frame, class)` probabilities."""
    out = [_zeros(runner.spec, track.frames) for track in tracks]
    for batch in batched_cuts(runner.spec, tracks):
        frames = max(cut.high - cut.low for _, cut in batch)
        rows = np.stack([tracks[index].read_rows(cut.low, cut.low + frames) for index, cut in batch])
        for key, scores in _run(runner, unpack(rows, tracks[batch[0][0]].layout)).items():
            for own, (index, cut) in zip(scores, batch, strict=True):
                _store(out[index], key, slice(cut.start, cut.stop), own[cut.kept])
    return out


def score_track(runner: Runner, track: Track) -> Scores:
    return score_tracks(runner, [track])[0]


def score_frames(runner: Runner, read: Callable[[int, int], Signals], start: int, stop: int) -> Chunk:
    """Score frames `start` to `stop`. `read(a, b)` gives the model's input for frames `a` to `b`."""
    spec = runner.spec
    align, cut = spec.align_frames, Cut.of(spec, start, stop, margin_frames(spec))
    low, signals = cut.low, read(cut.low, cut.high)
    sampled = sampled_frames(spec, signals)
    present = bridged(sampled, round(BRIDGE_S / spec.hop_s))[cut.kept]
    out = _zeros(spec, stop - start)
    if present.any():
        # Missing samples at either end change nothing, so the model is spared them.
        first, last = np.flatnonzero(sampled)[[0, -1]]
        head, tail = first // align * align, last + 1
        sizes = {s.name: spec.frame_samples(s) for s in spec.sensors}
        kept = {name: signals[name][None, :, head * n : tail * n] for name, n in sizes.items()}
        frames = np.flatnonzero(present)
        for key, scores in _run(runner, kept).items():
            _store(out, key, frames, scores[0, frames + start - low - head])
    return Chunk(start, out, present)


def score_recording(runner: Runner, recording: Recording) -> Iterator[Chunk]:
    """A recording's scores in order. Long gaps are passed over."""
    spec = runner.spec
    spill = aligned(spec, BRIDGE_S)  # a resampled sensor lasts a little beyond its last sample
    done = 0
    for first, last in stretches(recording, spec, BRIDGE_S):
        for cut in cuts(spec, max(first, done), last + spill):
            done = cut.stop
            yield score_frames(runner, partial(frame_signals, recording, spec), cut.start, cut.stop)


def sampled_frames(spec: Spec, signals: Signals) -> NDArray[np.bool_]:
    """`(frame,)`: whether any sensor has a value in the frame."""
    first = spec.sensors[0]
    sampled = np.zeros(signals[first.name].shape[1] // spec.frame_samples(first), bool)
    for sensor in spec.sensors:
        sampled |= np.isfinite(signals[sensor.name]).any(0).reshape(-1, spec.frame_samples(sensor)).any(1)
        if sampled.all():
            break
    return sampled


def bridged(sampled: NDArray[np.bool_], longest: int) -> NDArray[np.bool_]:
    """Fill runs of up to `longest` False that have True on both sides."""
    out = sampled.copy()
    known = np.flatnonzero(sampled)
    steps = np.diff(known)
    for i in np.flatnonzero((steps > 1) & (steps <= longest + 1)):
        out[known[i] : known[i + 1]] = True
    return out
