"""`hiar.ClipClassifier`: hiar's models as a scikit-learn classifier of clips."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags, check_consistent_length, check_random_state, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from hiar.data.corpus import Corpus
from hiar.errors import warn
from hiar.inference.scores import score_tracks
from hiar.io.names import SHORT, kind_of, split_stem, words_of
from hiar.io.signal import SI_UNITS, Kind, Label, Signal
from hiar.io.units import G, shows_gravity, unit_from_gravity
from hiar.model import Model
from hiar.recordings.recording import Recording
from hiar.training.run import fit

PLAIN_SENSOR = "signal"  # the name of the one sensor that holds every channel where `sensors` is not given
_LEVEL = "atomic"
_AXES = ("x", "y", "z")
_MANY_CHANNELS = 12  # more than this, and more than a clip has samples, suggest swapped axes
_SEEDS = 2**31 - 1
_LEAST_SCORE = 1e-12  # so that a clip whose scores are all 0 gets equal probabilities


@dataclass(frozen=True)
class _Sensor:
    """A sensor, and which channels of `X` are its own."""

    name: str
    channels: slice
    kind: Kind = "other"
    device: str = ""
    gravity: bool | None = None


class ClipClassifier(ClassifierMixin, BaseEstimator):
    """A scikit-learn classifier that gives one class to each clip of sensor signals.

    `X` is `(clip, channel, time)` in SI: m/s², rad/s and µT. NaN marks a missing sample, so clips of unequal
    length can be padded with it. For example:

        classifier = ClipClassifier(rate_hz=50, sensors={"wrist_acc": 3, "wrist_gyro": 3})
        scores = cross_val_score(classifier, X, y, groups=subjects, cv=GroupKFold(3))

    Args:
        rate_hz: The sampling rate of `X`.
        sensors: Each sensor's name and number of channels, in the order of `X`. Names that end in `_acc`,
            `_gyro` and `_mag` are motion sensors, and those with the same beginning turn together. By
            default, the channels are plain ones.
        config: A shipped config's name, or a YAML file.
        model: Settings that override the config's, such as `{"steps": 1000}`.
        data: The same for the data, such as `{"hop_s": 0.25}`.
        random_state: The seed of training.
        device: Where the network trains, such as `cuda`. The fitted model is on the CPU.

    Attributes:
        classes_: The labels, in the order of the columns of `predict_proba`.
        model_: The fitted hiar model, for `hiar.export` and timelines. Its classes are the labels as text.
        n_features_in_: The number of channels.
    """

    classes_: NDArray[Any]
    model_: Model
    n_features_in_: int
    _rate_hz: float
    _sensors: list[_Sensor]
    device: str = "cpu"  # for a classifier that an earlier release pickled

    def __init__(
        self,
        rate_hz: float = 50,
        sensors: Mapping[str, int] | None = None,
        *,
        config: str | Path = "hierarchical",
        model: Mapping[str, Any] | None = None,
        data: Mapping[str, Any] | None = None,
        random_state: int | np.random.RandomState | None = 0,
        device: str = "cpu",
    ) -> None:
        self.rate_hz = rate_hz
        self.sensors = sensors
        self.config = config
        self.model = model
        self.data = data
        self.random_state = random_state
        self.device = device

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.input_tags.three_d_array = True
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def set_params(self, **params: Any) -> Self:
        """Set parameters. `model__KEY` and `data__KEY` set one entry of those, as a grid search needs."""
        entries = {name: params.pop(name) for name in list(params) if name.startswith(("model__", "data__"))}
        super().set_params(**params)
        for name, value in entries.items():
            section, _, key = name.partition("__")
            setattr(self, section, {**(getattr(self, section) or {}), key: value})
        return self

    def fit(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Train on clips.

        Args:
            X: `(clip, channel, time)`.
            y: `(clip,)`, the labels: numbers, text or booleans.
            groups: `(clip,)`, whose each clip is. Validation data is then held out by subject.
        """
        if hasattr(self, "model_"):
            del self.model_  # a fit that fails must not leave the last model under new classes
        if not isinstance(self.rate_hz, Real) or not 0 < self.rate_hz < math.inf:
            raise ValueError(f"rate_hz is {self.rate_hz!r}. Give the sampling rate of X, such as 50.")
        if y is None:
            raise ValueError("ClipClassifier requires y to be passed, but the target y is None.")
        clips, labels = self._clips(X, reset=True), column_or_1d(y, warn=True)
        subjects = np.full(len(clips), "") if groups is None else column_or_1d(groups)
        check_consistent_length(clips, labels, subjects)
        check_classification_targets(labels)
        self.classes_, indices = np.unique(labels, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError(f"y has only one class, {self.classes_[0]}. Give clips of two or more.")
        if self.sensors is None and clips.shape[1] > max(clips.shape[2], _MANY_CHANNELS):
            warn(
                f"X has the shape {clips.shape}, which looks like (clip, time, channel), but it is read as "
                f"{clips.shape[1]} channels of {clips.shape[2]} samples. If time comes first, give "
                "X.transpose(0, 2, 1). If it does not, name the channels with `sensors`."
            )
        self._rate_hz, self._sensors = float(self.rate_hz), _sensors_of(clips, self.sensors)
        names = [str(label) for label in self.classes_]
        recordings = [
            self._recording(number, clip, names[index], str(subject))
            for number, (clip, index, subject) in enumerate(zip(clips, indices, subjects, strict=True))
        ]
        self.model_ = fit(
            recordings,
            config=self.config,
            model=self.model,
            data=self.data,
            seed=self._seed(),
            progress=False,
            device=self.device,
        )
        return self

    def predict_proba(self, X: ArrayLike) -> NDArray[np.float64]:
        """`(clip, class)`: the mean of each clip's frame probabilities, scaled to sum to 1."""
        check_is_fitted(self)
        spec = self.model_.spec
        # A label of no class marks the frames that lie within the clip, as in training.
        recordings = [self._recording(i, clip, "") for i, clip in enumerate(self._clips(X, reset=False))]
        tracks = Corpus(recordings).tracks(spec)
        means = np.stack(
            [
                scores[_LEVEL][track.span(track.labels[0])].mean(0, dtype=np.float64)
                for scores, track in zip(score_tracks(self.model_.runner, tracks), tracks, strict=True)
            ]
        )
        columns = {name: column for column, name in enumerate(spec.classes[_LEVEL])}
        means = np.maximum(means[:, [columns[str(label)] for label in self.classes_]], _LEAST_SCORE)
        return means / means.sum(1, keepdims=True)

    def predict(self, X: ArrayLike) -> NDArray[Any]:
        """`(clip,)`: each clip's most probable label."""
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]

    def _clips(self, X: ArrayLike, reset: bool) -> NDArray[np.float32]:
        clips = validate_data(
            self,
            X,
            reset=reset,
            dtype=np.float32,
            ensure_all_finite="allow-nan",
            ensure_2d=False,
            allow_nd=True,
        )
        if clips.ndim != 3 or not clips.size:
            raise ValueError(
                f"X has the shape {clips.shape}, but must be (clip, channel, time). Reshape your data: "
                "X[:, None, :] for one channel, or X.transpose(0, 2, 1) where time comes first."
            )
        if reset:
            self.n_features_in_ = clips.shape[1]
        elif clips.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {clips.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input. They are the channels of (clip, channel, time)."
            )
        if len(empty := np.flatnonzero(np.isnan(clips).all((1, 2)))):
            raise ValueError(f"Clip {empty[0]} of X has only NaN. Leave out the clips that have no samples.")
        return clips

    def _recording(self, number: int, clip: NDArray[np.float32], label: str, subject: str = "") -> Recording:
        """One `(channel, time)` clip, less its padding, as a recording that one label fills."""
        first, last = np.flatnonzero(~np.isnan(clip).all(0))[[0, -1]]
        values = clip[:, first : last + 1].T
        time_s = np.arange(len(values)) / self._rate_hz
        signals = {}
        for sensor in self._sensors:
            own = values[:, sensor.channels]
            channels = _AXES if sensor.kind != "other" else tuple(map(str, range(own.shape[1])))
            unit = SI_UNITS.get(sensor.kind, "")
            signals[sensor.name] = Signal(
                sensor.name,
                time_s,
                own,
                channels,
                self._rate_hz,
                sensor.kind,
                unit,
                sensor.device,
                sensor.gravity,
            )
        filling = Label(_LEVEL, label, 0.0, len(values) / self._rate_hz)
        return Recording(f"clip {number}", signals, subject, (filling,))

    def _seed(self) -> int:
        if isinstance(self.random_state, Integral):
            return int(self.random_state)
        if self.random_state is None:
            return int(np.random.default_rng().integers(_SEEDS))
        return int(check_random_state(self.random_state).randint(_SEEDS))


def _sensors_of(clips: NDArray[np.float32], counts: Mapping[str, int] | None) -> list[_Sensor]:
    """What the names in `counts` say of each sensor, and what its samples show of gravity."""
    total = clips.shape[1]
    if counts is None:
        return [_Sensor(PLAIN_SENSOR, slice(0, total))]
    if not isinstance(counts, Mapping) or not all(
        isinstance(name, str) and name and isinstance(count, Integral) and count > 0
        for name, count in counts.items()
    ):
        raise ValueError(
            f"sensors is {counts!r}. Give names and numbers of channels, as in {{'wrist_acc': 3}}."
        )
    if sum(counts.values()) != total:
        raise ValueError(
            f"sensors names {sum(counts.values())} channels, but X of the shape {clips.shape} has {total}. "
            "X must be (clip, channel, time); use X.transpose(0, 2, 1) where time comes first."
        )
    sensors, start = [], 0
    for name, count in counts.items():
        channels, start = slice(start, start + count), start + count
        device, kind = split_stem(name)
        if kind is None:
            device, kind = "device", kind_of(words_of(name))
        if kind is None or kind not in SHORT or count != len(_AXES):
            sensors.append(_Sensor(name, channels))
        else:
            gravity = _has_gravity(name, clips[:, channels]) if kind == "accelerometer" else None
            sensors.append(_Sensor(name, channels, kind, device, gravity))
    return sensors


def _has_gravity(name: str, clips: NDArray[np.float32]) -> bool:
    """Whether an accelerometer's `(clip, axis, time)` includes gravity, which outlasts a clip's movements."""
    means = np.nansum(clips, 2) / np.maximum((~np.isnan(clips)).sum(2), 1)
    levels = [level for level in np.linalg.norm(means, axis=1).tolist() if level > 0]
    if unit_from_gravity(levels, strictly=True) == "g":
        warn(f"{name} shows gravity as if it were in g, but X must be in m/s2. If so, multiply it by {G}.")
    return shows_gravity(levels, G)
