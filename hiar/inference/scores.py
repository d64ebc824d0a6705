"""A model's probabilities for each frame, in chunks, so that memory does not grow with duration."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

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


def score_track(runner: Runner, track: Track) -> Scores:
    """Level to `(frame, class)` probabilities."""
    spec = runner.spec
    out = {level: np.zeros((track.frames, len(names)), np.float32) for level, names in spec.classes.items()}
    step, context = chunk_frames(spec), spec.context_frames
    for start in range(0, track.frames, step):
        stop = min(start + step, track.frames)
        low, high = max(start - context, 0), min(stop + context, track.frames)
        signals = {name: x[None] for name, x in track.signals(low, high).items()}
        for key, scores in _run(runner, signals).items():
            _store(out, key, slice(start, stop), scores[0, start - low : stop - low])
    return out


def score_tracks(runner: Runner, tracks: Sequence[Track]) -> list[Scores]:
    """`score_track` for each track. Short tracks of like length go through the model together."""
    spec = runner.spec
    step = chunk_frames(spec)
    out: dict[int, Scores] = {}
    groups = defaultdict(list)
    for i, track in enumerate(tracks):
        if 0 < track.frames <= step // 2:
            groups[math.ceil(math.log(track.frames, 1.25))].append(i)
        else:
            out[i] = score_track(runner, track)
    for group in groups.values():
        frames = max(tracks[i].frames for i in group)
        for offset in range(0, len(group), step // frames):
            batch = group[offset : offset + step // frames]
            rows = np.stack([tracks[i].read_rows(0, frames) for i in batch])
            scores = _run(runner, unpack(rows, tracks[batch[0]].layout))
            for row, i in enumerate(batch):
                out[i] = {key: x[row, : tracks[i].frames] for key, x in scores.items()}
    return [out[i] for i in range(len(tracks))]


def score_frames(runner: Runner, read: Callable[[int, int], Signals], start: int, stop: int) -> Chunk:
    """Score frames `start` to `stop`. `read(a, b)` gives the model's input for frames `a` to `b`."""
    spec = runner.spec
    margin, align = margin_frames(spec), spec.align_frames
    low = max(start // align * align - margin, 0)
    signals = read(low, stop + margin)
    sampled = sampled_frames(spec, signals)
    present = bridged(sampled, round(BRIDGE_S / spec.hop_s))[start - low : stop - low]
    out = {level: np.zeros((stop - start, len(names)), np.float32) for level, names in spec.classes.items()}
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
    step, spill = chunk_frames(spec), aligned(spec, BRIDGE_S)
    done = 0
    for first, last in stretches(recording, spec, BRIDGE_S):
        # A resampled sensor lasts a little beyond its last sample.
        for start in range(max(first, done), last + spill, step):
            done = min(start + step, last + spill)
            yield score_frames(runner, lambda a, b: frame_signals(recording, spec, a, b), start, done)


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
