"""The features of every frame of a study, from an encoder that has seen no labels.

The codebooks start from k-means, so they describe movements before anything is labelled. Choosing what to
label and checking labels both work on these features.
"""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hiar.data.spec import Spec
from hiar.data.track import Track, unpack
from hiar.nn.architecture import Architecture
from hiar.nn.encoder import Encoder
from hiar.nn.runner import keep_freed_memory
from hiar.nn.sensors import sensors_of
from hiar.studies.progress import tracked

GAP_FRAMES = 8  # between two tracks, so that no window of this reach holds frames of both
_SCALES_S = (0.25, 1.0, 4.0)
_CHUNK_FRAMES = 2048
_MOST_BYTES_IN_MEMORY = 1 << 29
_SAMPLE_WINDOWS, _SAMPLE_WINDOW_FRAMES = 128, 24  # on which the scaling and the codewords are fitted
_VIGOROUS_QUANTILE = 0.998
_QUIETEST = 1e-3  # of a sensor's vigorous movement. Anything quieter counts as this quiet
# The time below each intensity counts for at most this share of the whole.
_MOST_SHARES_BELOW = {-4.0: 1 / 3, -2.0: 3 / 4}


@dataclass(frozen=True)
class FrameFeatures:
    """Tracks laid end to end, with `GAP_FRAMES` or more of no data around each. A row is a frame.

    Attributes:
        starts: `(track,)`: the row of each track's first frame.
        values: `(row, feature)`, standardised, in 16 bits. A large study keeps them in a temporary file.
        present: `(row,)`: whether the frame has data.
        intensity: `(row,)`: how much the sensors vary within the frame, in octaves below vigorous movement.
    """

    tracks: Sequence[Track]
    starts: NDArray[np.int64]
    values: NDArray[np.float16]
    present: NDArray[np.bool_]
    intensity: NDArray[np.float32]
    encoder: Encoder

    @property
    def hop_s(self) -> float:
        return self.tracks[0].hop_s

    def rows(self, number: int) -> slice:
        """Those of one track."""
        return slice(int(self.starts[number]), int(self.starts[number]) + self.tracks[number].frames)

    def track_numbers(self, rows: NDArray[np.int64]) -> NDArray[np.int64]:
        """The track that each row is in, or that it follows."""
        return np.maximum(np.searchsorted(self.starts, rows, "right") - 1, 0)

    def places(self, rows: NDArray[np.int64]) -> tuple[list[int], list[float]]:
        """Each row's track, and the seconds into its recording at which its frame starts."""
        numbers = self.track_numbers(rows)
        firsts = np.array([track.first for track in self.tracks])
        return numbers.tolist(), ((rows - self.starts[numbers] + firsts[numbers]) * self.hop_s).tolist()

    def targets(self, level: str, classes: Sequence[str]) -> NDArray[np.bool_]:
        """`(row, class)`: the timed labels of a level, in the frames that have data."""
        index = {name: i for i, name in enumerate(classes)}
        out = np.zeros((len(self.present), len(classes)), bool)
        for number, track in enumerate(self.tracks):
            for label in track.labels:
                if label.level == level and not label.weak and label.name in index:
                    out[self.rows(number)][track.span(label), index[label.name]] = True
        return out & self.present[:, None]

    def tensors(self, rows: slice | NDArray[np.int64]) -> tuple[Tensor, Tensor]:
        """Some rows as the encoder gives them: `(..., feature)` features and `(..., 1)` presence."""
        present = torch.from_numpy(self.present[rows]).float().unsqueeze(-1)
        return torch.from_numpy(self.values[rows]).float(), present


@torch.no_grad()
def encode_tracks(
    tracks: Sequence[Track], spec: Spec, seed: int = 0, progress: bool = False, encoder: Encoder | None = None
) -> FrameFeatures:
    """Encode all frames. With no `encoder`, one's scaling and codewords are fitted on a sample of them."""
    keep_freed_memory()
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        encoder = encoder or Encoder(
            sensors_of(spec), spec.hop_s, _SCALES_S, Architecture.codewords, texture=True
        )
        joined = _JoinedTracks(tracks, max(GAP_FRAMES, encoder.reach))
        present, intensity = _presence_and_intensity(joined)
        if not encoder.eval().started and present.any():
            weights = balancing_weights(intensity)
            centres = np.random.default_rng(seed).choice(
                len(weights), _SAMPLE_WINDOWS, p=weights / weights.sum()
            )
            starts = centres - _SAMPLE_WINDOW_FRAMES // 2
            encoder.initialise([joined.signals(starts.tolist(), _SAMPLE_WINDOW_FRAMES)])
    values, margin = _allocate(joined.rows, encoder.features), encoder.reach
    chunks = range(0, joined.rows, _CHUNK_FRAMES)
    for start in tracked(chunks, "Encoding") if progress else chunks:
        frames = min(_CHUNK_FRAMES, joined.rows - start)
        features, _ = encoder(joined.signals([start - margin], frames + 2 * margin))
        values[start : start + frames] = (
            features[0, margin : margin + frames].nan_to_num(0, 0, 0).half().numpy()
        )
    return FrameFeatures(tracks, joined.starts, values, present, intensity, encoder)


def balancing_weights(intensity: NDArray[np.floating]) -> NDArray[np.float64]:
    """A weight for each frame or piece, under which a day of sitting does not drown ten minutes of movement.

    An `intensity` of NaN means no data, and gets no weight.
    """
    weights = np.isfinite(intensity).astype(np.float64)
    for below_octaves, most_share in _MOST_SHARES_BELOW.items():
        is_quiet = intensity < below_octaves
        quiet, others = weights[is_quiet].sum(), weights[~is_quiet].sum()
        if quiet and others:
            weights[is_quiet] *= min(others / quiet * most_share / (1 - most_share), 1)
    return weights


class _JoinedTracks:
    """Tracks end to end with gaps between them, so that thousands of short clips need few passes."""

    def __init__(self, tracks: Sequence[Track], gap_frames: int) -> None:
        self.tracks = tracks
        edges = gap_frames + np.cumsum([0, *(track.frames + gap_frames for track in tracks)])
        self.starts, self.rows = edges[:-1], int(edges[-1])

    def read_rows(self, start: int, stop: int) -> NDArray[np.float32]:
        out = np.full((stop - start, self.tracks[0].width), np.nan, np.float32)
        first, last = np.searchsorted(self.starts, [start, stop])
        for number in range(max(first - 1, 0), last):
            track, offset = self.tracks[number], int(self.starts[number])
            low, high = max(start, offset), min(stop, offset + track.frames)
            if high > low:
                out[low - start : high - start] = track.read_rows(low - offset, high - offset)
        return out

    def signals(self, starts: Sequence[int], frames: int) -> dict[str, Tensor]:
        """Sensor name to `(window, channel, time)`."""
        rows = np.stack([self.read_rows(start, start + frames) for start in starts])
        return {name: torch.from_numpy(x) for name, x in unpack(rows, self.tracks[0].layout).items()}


def _presence_and_intensity(joined: _JoinedTracks) -> tuple[NDArray[np.bool_], NDArray[np.float32]]:
    spreads = torch.cat(list(_spreads(joined)))
    vigorous = torch.from_numpy(np.quantile(spreads.nan_to_num().numpy(), _VIGOROUS_QUANTILE, axis=0)).float()
    octaves = (spreads / vigorous.clamp(min=torch.finfo().tiny)).clamp(_QUIETEST, 1).log2()
    return spreads.isfinite().any(1).numpy(), octaves.nanmean(1).numpy()


def _spreads(joined: _JoinedTracks) -> Iterator[Tensor]:
    """A chunk at a time, `(row, sensor)`: the standard deviation within the frame. NaN for no data."""
    layout = joined.tracks[0].layout
    for start in range(0, joined.rows, _CHUNK_FRAMES):
        rows = torch.from_numpy(joined.read_rows(start, min(start + _CHUNK_FRAMES, joined.rows)))
        blocks = rows.split([channels * samples for _, channels, samples in layout], 1)
        sensors = (x.unflatten(1, (channels, -1)) for x, (_, channels, _) in zip(blocks, layout, strict=True))
        variances = [(x - x.nanmean(2, keepdim=True)).square().nanmean((1, 2)) for x in sensors]
        yield torch.stack(variances, 1).sqrt()


def _allocate(rows: int, features: int) -> NDArray[np.float16]:
    if rows * features * np.dtype(np.float16).itemsize <= _MOST_BYTES_IN_MEMORY:
        return np.empty((rows, features), np.float16)
    with tempfile.TemporaryFile() as file:  # the mapping outlives the file's name and handle
        return np.memmap(file, np.float16, "w+", shape=(rows, features))
