"""A small model whose answers are easy to work out, and recordings for it."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import expit, softmax

from hiar.data.spec import SensorSpec, Spec
from hiar.data.track import Track, frame_signals, layout_of
from hiar.io.signal import Signal
from hiar.recordings.recording import Recording

XYZ = ("x", "y", "z")
SPEC = Spec(
    sensors=(
        SensorSpec("wrist_acc", 3, 16.0, "m/s2", "accelerometer", "wrist", XYZ, 50.0, "m/s2"),
        SensorSpec("wrist_gyro", 3, 32.0, "rad/s", "gyroscope", "wrist", XYZ, 30.0, "rad/s"),
    ),
    classes={"atomic": ("lift", "stir", "wipe"), "composite": ("cook", "clean", "rest")},
    hop_s=0.5,
    context_s=6.0,
    align_frames=4,
    atomic_overlap=True,
)


@dataclass
class Toy:
    """Class k is channel k: of the gyroscope in a frame, and of the accelerometer around its four frames."""

    spec: Spec = SPEC
    calls: list = field(default_factory=list)

    def __call__(self, signals):
        acc, gyro = (np.nan_to_num(signals[s.name]).astype(float) for s in self.spec.sensors)
        batch, frames = len(acc), acc.shape[2] // 8
        self.calls.append((batch, frames))
        acc = np.pad(acc, ((0, 0), (0, 0), (0, -acc.shape[2] % 32))).reshape(batch, 3, -1, 32).mean(3)
        around = uniform_filter1d(acc, 5, mode="constant").repeat(4, 2)[..., :frames]
        atomic = expit(3 * gyro.reshape(batch, 3, -1, 16).mean(3) + around / 4)
        out = {"atomic": atomic, "composite": softmax(3 * around, 1)}
        return {level: x.transpose(0, 2, 1).astype(np.float32) for level, x in out.items()}


def recording(seconds=100.0, seed=0, gaps=(), name="walk"):
    """Slow waves and noise. Each gap `(at_s, length_s)` moves what follows it later."""
    rng = np.random.default_rng(seed)
    signals = {}
    for i, s in enumerate(SPEC.sensors):
        times = np.arange(int(seconds * s.source_rate_hz)) / s.source_rate_hz + 0.013 * i
        waves = np.sin(times[:, None] * rng.uniform(0.1, 0.3 + i, 3) + rng.uniform(0, 6, 3))
        values = (waves + rng.normal(0, 0.3, waves.shape)).astype(np.float32)
        times = times + sum(length_s * (times >= at_s) for at_s, length_s in gaps)
        signals[s.name] = Signal(s.name, times, values, XYZ, s.source_rate_hz, s.kind, s.unit, s.device)
    return Recording(name, signals)


def changed(source, sensor, **fields):
    return replace(source, signals={**source.signals, sensor: replace(source.signals[sensor], **fields)})


def track(frames, labels=(), source=None, spec=SPEC):
    signals = frame_signals(source or Recording("", {}), spec, 0, frames)
    rows = np.hstack([x.reshape(3, frames, -1).swapaxes(0, 1).reshape(frames, -1) for x in signals.values()])
    return Track("walk", "p01", 0, frames, spec.hop_s, tuple(labels), layout_of(spec), rows)


def scores(text, p=0.9):
    """A frame for each character: a digit is a class with probability `p`, and `?` is a doubtful class 0."""
    return np.array(
        [[0.4, 0.3, 0.3] if c == "?" else np.where(np.arange(3) == int(c), p, (1 - p) / 2) for c in text],
        np.float32,
    )


def assert_same_rows(rows, frame):
    got = sorted(rows, key=lambda x: (x["recording"], x["level"], x["start_s"], x["label"]))
    wanted = frame.sort_values(["recording", "level", "start_s", "label"]).to_dict("records")
    assert wanted
    rough = {"end_s": 0.003, "confidence": 2e-4}  # the last end rests on an estimate of the rate
    assert [x | rough for x in got] == [x | rough for x in wanted]
    for key, tolerance in rough.items():
        np.testing.assert_allclose([x[key] for x in got], [x[key] for x in wanted], 0, tolerance)
