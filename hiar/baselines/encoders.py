"""The first stage of every method: signals to features, a few times in each frame."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from hiar.baselines import descriptors
from hiar.baselines.frames import (
    LARGEST,
    Array,
    FrameFeatures,
    cells,
    concatenated_batches,
    evenly_spaced,
    nanmean,
)
from hiar.baselines.vocabulary import kmeans, nearest
from hiar.data.spec import SensorSpec, Spec
from hiar.data.track import Signals, Track
from hiar.errors import HiarError, warn

_MOTION_KINDS = ("accelerometer", "gyroscope", "magnetometer")
_GRAVITY_S = 2.0  # gravity is the mean acceleration over this time
_GRAVITY_LEAST_SHARE = 0.01  # of that time's samples, so that short clips have a gravity too
_ROUNDING = 2e-6  # a few times what float32 loses in a mean
_SHORTEST_CELL_S = 0.25  # a longer cell is used once it has this much data, as at the end of a short clip
_FITTING_FRAMES, _FITTING_FRAMES_PER_CODEWORD = 3000, 30  # k-means sees the larger number of frames


class FeatureEncoder:
    """Signals to `(frame, step, feature)`. `reach` is the frames read on either side of the one described."""

    spec: Spec
    reach: int

    def fit(self, spec: Spec, tracks: Sequence[Track], seed: int) -> None:
        self.spec, self.reach = spec, 0

    def __call__(self, signals: Signals, at: Array) -> Array:
        """The features of the frames `at`; NaN where a sensor is missing."""
        raise NotImplementedError

    def encode(self, tracks: Sequence[Track]) -> FrameFeatures | None:
        """The features of every frame that has data. None if no frame has any."""
        values, positions = [], []
        for signals, at, where in concatenated_batches(tracks, self.reach):
            with np.errstate(over="ignore", invalid="ignore"):
                features = self(signals, at).astype(np.float32)
            values.append(np.where(np.abs(features) < LARGEST, features, np.float32(np.nan)))
            positions.append(where)
        return FrameFeatures(np.concatenate(values), np.concatenate(positions)) if values else None

    def width_samples(self, sensor: SensorSpec, width_s: float) -> int:
        return max(round(width_s * sensor.rate_hz), 2)

    def _extend_reach(self, width_s: float) -> None:
        """Raise `reach` until it covers cells of this length."""
        for sensor in self.spec.sensors:
            frames = (self.width_samples(sensor, width_s) / 2 + 1) / self.spec.frame_samples(sensor)
            self.reach = max(self.reach, math.ceil(frames))

    def _cells(
        self, signals: Signals, at: Array, sensor: SensorSpec, steps: int, width_s: float, least: float = 0.5
    ) -> Array:
        samples, width = self.spec.frame_samples(sensor), self.width_samples(sensor, width_s)
        return cells(signals[sensor.name], at, samples, steps, width, least)


@dataclass
class Means(FeatureEncoder):
    """Each channel's mean over the frame. It reads atomic scores that the user supplies as a sensor."""

    sensor: str | None = None

    def fit(self, spec: Spec, tracks: Sequence[Track], seed: int) -> None:
        super().fit(spec, tracks, seed)
        names = [sensor.name for sensor in spec.sensors]
        if self.sensor is not None and self.sensor not in names:
            raise HiarError(
                f"model.scores: the data has no sensor {self.sensor!r}. It has: {', '.join(names)}."
            )

    def __call__(self, signals: Signals, at: Array) -> Array:
        means = [
            nanmean(signals[s.name].reshape(s.channels, -1, self.spec.frame_samples(s))[:, at], -1)
            for s in self.spec.sensors
            if self.sensor in (None, s.name)
        ]
        return np.vstack(means).T[:, None]


@dataclass
class Codebook(FeatureEncoder):
    """For each sensor, the share of a frame's subsequences that are nearest to each k-means codeword.

    With `centre`, a subsequence's mean is removed first, so codewords are shapes whatever the posture.
    """

    codewords: int = 32
    width_s: float = 0.5
    stride_s: float = 0.0625
    centre: bool = False
    codebooks: list[Array] = field(init=False, repr=False)
    scales: list[Array] = field(init=False, repr=False)

    def fit(self, spec: Spec, tracks: Sequence[Track], seed: int) -> None:
        super().fit(spec, tracks, seed)
        self._extend_reach(self.width_s)
        wanted = max(_FITTING_FRAMES, _FITTING_FRAMES_PER_CODEWORD * self.codewords)
        share = min(wanted / sum(track.frames for track in tracks), 1)
        samples: list[list[Array]] = [[] for _ in spec.sensors]
        for signals, at, _ in concatenated_batches(tracks, self.reach):
            chosen = evenly_spaced(at, math.ceil(share * len(at)))
            for sensor, found in zip(spec.sensors, samples, strict=True):
                found.append(self._subsequences(signals, chosen, sensor, 2).reshape(2 * len(chosen), -1))
        self.codebooks, self.scales = [], []
        for sensor, found in zip(spec.sensors, samples, strict=True):
            x = np.vstack(found)
            x = x[~np.isnan(x).any(1)]
            scale = np.ones(x.shape[1], np.float32)
            if sensor.kind not in _MOTION_KINDS and len(x):  # plain channels need not share a unit
                std = x.reshape(len(x), sensor.channels, -1).std((0, 2))
                scale = np.repeat(np.where(std > 1e-9, std, 1), x.shape[1] // sensor.channels)
            self.scales.append(scale)
            self.codebooks.append(kmeans(x / scale, self.codewords, seed))

    def __call__(self, signals: Signals, at: Array) -> Array:
        histograms = []
        for sensor, codebook, scale in zip(self.spec.sensors, self.codebooks, self.scales, strict=True):
            steps = int(np.clip(round(self.spec.hop_s / self.stride_s), 1, self.spec.frame_samples(sensor)))
            x = self._subsequences(signals, at, sensor, steps).reshape(len(at), steps, -1) / scale
            bins = np.arange(len(at))[:, None] * len(codebook) + nearest(x, codebook)
            present = ~np.isnan(x.sum(-1))
            counts = np.bincount(bins[present], minlength=len(at) * len(codebook)).reshape(len(at), -1)
            histograms.append(counts / present.sum(1, keepdims=True))
        return np.hstack(histograms)[:, None]

    def _subsequences(self, signals: Signals, at: Array, sensor: SensorSpec, steps: int) -> Array:
        x = self._cells(signals, at, sensor, steps, self.width_s)
        return x - x.mean(-1, keepdims=True) if self.centre else x


@dataclass
class Cells(FeatureEncoder):
    """Features of cells of `cell_s`, as many in a frame as it takes to cover it.

    `statistical` and `physical` are the two sets of Zhang and Sawchuk. `broad` has statistical, temporal and
    spectral features of each axis and of the magnitude, and the correlations between the axes.

    Attributes:
        rounding: Samples this near to their cell's mean, relative to its size, count as equal to it. It is 0
            in models from before release 3, which therefore give the results that they gave.
    """

    features: Literal["statistical", "physical", "broad"] = "broad"
    cell_s: float = 0.25
    rounding: float = field(default=0.0, init=False, repr=False)

    def fit(self, spec: Spec, tracks: Sequence[Track], seed: int) -> None:
        super().fit(spec, tracks, seed)
        self.rounding = _ROUNDING
        if self.features == "physical" and not self._sensors("accelerometer"):
            warn(
                "Physical features need an accelerometer with 3 axes. Statistical features are used instead."
            )
            self.features = "statistical"
        self._extend_reach(max(self.cell_s, _GRAVITY_S) if self.features == "physical" else self.cell_s)

    @property
    def steps(self) -> int:
        """How many cells a frame has."""
        most = max(map(self.spec.frame_samples, self.spec.sensors))
        return min(math.ceil(self.spec.hop_s / self.cell_s - 1e-9), most)

    @property
    def least_share(self) -> float:
        """A cell with a smaller share of its samples counts as missing."""
        return min(0.5, _SHORTEST_CELL_S / self.cell_s)

    def __call__(self, signals: Signals, at: Array) -> Array:
        steps = self.steps
        if self.features == "physical":
            return np.concatenate(self._physical(signals, at, steps), -1)
        parts = []
        for sensor in self.spec.sensors:
            x = self._cells(signals, at, sensor, steps, self.cell_s, self.least_share)
            if self.features == "statistical":
                parts.append(descriptors.statistical(x, self.rounding))
                continue
            if sensor.channels == 3:
                parts.append(descriptors.correlation(x, np.roll(x, 1, -2), self.rounding))
                x = np.concatenate([x, np.linalg.norm(x, axis=-2, keepdims=True)], -2)
            parts.append(descriptors.broad(x, self.rounding))
        return np.concatenate([part.reshape(len(at), steps, -1) for part in parts], -1)

    def _physical(self, signals: Signals, at: Array, steps: int) -> list[Array]:
        parts = []
        for acc in self._sensors("accelerometer"):
            gravity = self._cells(signals, at, acc, 1, _GRAVITY_S, _GRAVITY_LEAST_SHARE).mean(-1)
            x = self._cells(signals, at, acc, steps, self.cell_s)
            parts.append(descriptors.translation(x, gravity, acc.rate_hz))
            parts += [
                descriptors.rotation(self._cells(signals, at, gyro, steps, self.cell_s), gravity)
                for gyro in self._sensors("gyroscope")
                if gyro.device == acc.device and acc.gravity is not False
            ]
        return parts

    def _sensors(self, kind: str) -> list[SensorSpec]:
        return [sensor for sensor in self.spec.sensors if sensor.kind == kind and sensor.channels == 3]
