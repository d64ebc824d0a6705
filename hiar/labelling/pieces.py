"""Cutting a study into the pieces that can be suggested, and describing each by a short vector."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hiar.data.spec import Spec
from hiar.data.track import Track
from hiar.inference.segments import runs
from hiar.io.signal import Signal
from hiar.labelling.classifier import window_summaries
from hiar.labelling.frame_features import GAP_FRAMES, FrameFeatures, balancing_weights
from hiar.nn.temporal import window_mean
from hiar.recordings.wear import not_worn

NOT_WORN_AFTER_S = 600.0  # less than a summary takes, since one piece of such stillness is as good as another
_LEAST_PRESENT = 0.75  # the share of a piece's frames that must have data
_EDGE_S = 1e-3  # a label that reaches no further than this into a frame leaves it free
_DIMENSIONS = 64
_PROJECTION_FRAMES = 1024  # on which the principal components are fitted
_CHUNK_FRAMES = 4096


@dataclass(frozen=True)
class Pieces:
    """Stretches of frames that do not overlap, in order. Each array has a row for each piece.

    Attributes:
        starts, stops: Rows of the `FrameFeatures`.
        subjects: Its subject's place among the sorted subjects.
        is_labelled: Whether it lies in labelled time. If not, no label touches it.
        vectors: `(piece, dimension)`: the principal components of its features and those around it.
        intensity: The mean of its frames'.
        weights: How much it counts. Where rest fills most of the time, a piece of it counts for little.
        not_worn_s: How much time was left out, because the accelerometers lay still.
    """

    starts: NDArray[np.int64]
    stops: NDArray[np.int64]
    subjects: NDArray[np.int64]
    is_labelled: NDArray[np.bool_]
    vectors: Tensor
    intensity: NDArray[np.float64]
    weights: NDArray[np.float64]
    not_worn_s: float

    def means(self, values: NDArray[np.floating]) -> NDArray[np.float64]:
        """From `(row, column)` values to each piece's mean of them."""
        return _means(values, self.starts, self.stops)


def cut_pieces(features: FrameFeatures, spec: Spec, levels: set[str], seconds: float) -> Pieces:
    """Pieces of `seconds`, or a whole recording if that is shorter. Labels of `levels` count as labelled."""
    frames = math.ceil(seconds / features.hop_s - 1e-9)
    found, not_worn_frames = [], 0
    for number, track in enumerate(features.tracks):
        rows = features.rows(number)
        is_labelled, is_worn = _labelled_frames(track, levels), _worn_frames(track, spec)
        not_worn_frames += int((~is_worn).sum())
        for start, stop in _tiles(is_labelled, is_worn, frames):
            if features.present[rows][start:stop].mean() >= _LEAST_PRESENT:
                found.append((rows.start + start, rows.start + stop, is_labelled[start]))
    starts, stops, labelled = np.array(found, np.int64).reshape(-1, 3).T
    present = _means(features.present[:, None], starts, stops)
    intensity = (_means(np.nan_to_num(features.intensity)[:, None], starts, stops) / present)[:, 0]
    weights = balancing_weights(intensity)
    vectors = _vectors(features, starts, stops, weights) if found else torch.zeros(0, 1)
    subjects = np.unique([x.subject for x in features.tracks], return_inverse=True)[1][
        features.track_numbers(starts)
    ]
    not_worn_s = not_worn_frames * features.hop_s
    return Pieces(starts, stops, subjects, labelled > 0, vectors, intensity, weights, not_worn_s)


def _labelled_frames(track: Track, levels: set[str]) -> NDArray[np.bool_]:
    """The frames that any part of a label lies in."""
    out = np.zeros(track.frames, bool)
    for label in (x for x in track.labels if x.level in levels):
        start = math.floor((label.start_s + _EDGE_S) / track.hop_s) - track.first
        stop = math.ceil((label.end_s - _EDGE_S) / track.hop_s) - track.first
        out[max(start, 0) : max(stop, 0)] = True
    return out


def _worn_frames(track: Track, spec: Spec) -> NDArray[np.bool_]:
    """Stillness is judged from a few samples of each frame, which vary as much as all of them do."""
    worn, signals = np.ones(track.frames, bool), []
    if track.frames * track.hop_s < NOT_WORN_AFTER_S:
        return worn
    for sensor in (x for x in spec.sensors if x.kind == "accelerometer"):
        step = max(spec.frame_samples(sensor) // 4, 1)
        values = np.concatenate(
            [
                track.signals(start, min(start + _CHUNK_FRAMES, track.frames))[sensor.name].T[::step].copy()
                for start in range(0, track.frames, _CHUNK_FRAMES)
            ]
        )
        rate_hz = sensor.rate_hz / step
        time_s = np.arange(len(values)) / rate_hz
        signals.append(Signal(sensor.name, time_s, values, sensor.channel_names, rate_hz, "accelerometer"))
    spans_s = not_worn(signals, NOT_WORN_AFTER_S)
    for start_s, end_s in () if spans_s is None else spans_s:
        worn[round(start_s / track.hop_s) : round(end_s / track.hop_s)] = False
    return worn


def _tiles(
    is_labelled: NDArray[np.bool_], is_worn: NDArray[np.bool_], frames: int
) -> Iterator[tuple[int, int]]:
    """Labelled time is covered to its end. What is left over of unlabelled time is too short to suggest."""
    for start, stop in runs(is_labelled + 2 * is_worn):
        if is_labelled[start]:
            yield from ((first, min(first + frames, stop)) for first in range(start, stop, frames))
        elif is_worn[start] and stop - start == len(is_worn) < frames:
            yield start, stop
        elif is_worn[start]:
            yield from ((first, first + frames) for first in range(start, stop - frames + 1, frames))


def _means(
    values: NDArray[np.generic], starts: NDArray[np.int64], stops: NDArray[np.int64]
) -> NDArray[np.float64]:
    if not len(starts):
        return np.zeros((0, values.shape[1]))
    sums = np.add.reduceat(values, np.c_[starts, stops].ravel(), dtype=np.float32)[::2]
    return sums / (stops - starts)[:, None]


def _vectors(
    features: FrameFeatures, starts: NDArray[np.int64], stops: NDArray[np.int64], weights: NDArray[np.float64]
) -> Tensor:
    cumulative = weights.cumsum()
    drawn = np.searchsorted(
        cumulative, (np.arange(_PROJECTION_FRAMES) + 0.5) * cumulative[-1] / _PROJECTION_FRAMES
    )
    sample = window_summaries(features, (starts[drawn] + stops[drawn]) // 2, GAP_FRAMES)[:, 0]
    centred = sample - sample.mean(0)
    components = torch.linalg.eigh(centred.T @ centred).eigenvectors.flip(1)[:, :_DIMENSIONS]
    projected = np.empty((len(features.present), components.shape[1]), np.float16)
    for start in range(0, len(projected), _CHUNK_FRAMES):
        low = max(start - GAP_FRAMES, 0)
        x, present = features.tensors(slice(low, start + _CHUNK_FRAMES + GAP_FRAMES))
        pooled = window_mean((x @ components)[None], present[None], GAP_FRAMES)[0]
        projected[start : start + _CHUNK_FRAMES] = pooled[start - low :][:_CHUNK_FRAMES].half().numpy()
    return torch.from_numpy(_means(projected, starts, stops)).float()
