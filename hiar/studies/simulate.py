"""A simulated study in a kitchen, for the demo and the tests. It proves the plumbing, not accuracy."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from hiar.errors import HiarError
from hiar.io.signal import Kind, Label, Signal
from hiar.recordings.recording import Recording
from hiar.studies.write import write_dataset

_BODY_RATE_HZ = 100  # the body is simulated at this rate, and each sensor samples it at its own
_GRAVITY = np.array([0.0, 0.0, 9.81])
_SESSIONS = ("morning", "evening")
_MAX_SUBJECTS, _MAX_MINUTES = 1000, 1440


@dataclass(frozen=True)
class _Action:
    """How the wrist is held, and how it swings. Angles are rotation vectors in radians; `push` is in m/s²."""

    pose: tuple[float, float, float]
    swing_hz: float
    push: tuple[float, float, float]
    turn: tuple[float, float, float]
    lean: float = 0.0


_ACTIONS = {
    "chop": _Action((0.2, 0.1, 0.0), 3.2, (0.5, 0.3, 3.5), (0.0, 0.10, 0.0)),
    "pour": _Action((0.9, 0.0, 0.0), 0.6, (0.3, 0.4, 0.3), (0.45, 0.0, 0.0)),
    "stir": _Action((0.2, 0.3, 0.0), 2.0, (2.2, 2.2, 0.3), (0.0, 0.0, 0.15)),
    "bend": _Action((0.0, 0.9, 0.0), 0.5, (0.8, 0.3, 1.0), (0.0, 0.25, 0.0), lean=0.7),
    "rinse": _Action((0.5, 0.3, 0.0), 2.6, (0.8, 1.2, 0.6), (0.25, 0.0, 0.05), lean=0.1),
    "reach": _Action((0.0, -0.8, 0.0), 0.6, (1.5, 0.3, 1.2), (0.0, 0.35, 0.1), lean=-0.1),
    "wipe": _Action((0.0, 0.2, 0.0), 1.4, (0.8, 3.0, 0.2), (0.0, 0.0, 0.30), lean=0.15),
}
# Each of the first two pairs has the same actions, equally often: only their order tells the two apart.
_COMPOSITES = {
    "make soup": ("chop", "pour", "stir") * 2,
    "make salad": ("stir", "pour", "chop") * 2,
    "load dishes": ("reach", "rinse", "bend") * 2,
    "unload dishes": ("bend", "rinse", "reach") * 2,
    "clean up": ("wipe", "rinse", "wipe", "reach", "wipe"),
}
_ON_FOOT = "clean up"  # `walk` overlaps its other actions


@dataclass(frozen=True)
class _Subject:
    tempo: float
    vigour: float
    wrist: Rotation
    hip: Rotation
    habits: dict[str, NDArray[np.float64]]


def simulate(dst: str | Path, subjects: int = 6, minutes: float = 4, seed: int = 0) -> Path:
    """Write a simulated data set folder.

    Subjects `p01`, `p02`, ... differ in tempo, vigour, habits and how they wear the devices. Each has two
    recordings, of `wrist_acc` (50 Hz), `wrist_gyro` (25 Hz) and `hip_acc` (20 Hz). From 3 minutes on, each
    recording holds every class.

    Args:
        dst: The folder to make.
        subjects: How many people there are.
        minutes: How long each is recorded, over both recordings.
        seed: The same seed gives the same files.
    """
    if not 1 <= subjects <= _MAX_SUBJECTS:
        raise HiarError(f"subjects is {subjects}. Give a number from 1 to {_MAX_SUBJECTS}.")
    if not 0.5 <= minutes <= _MAX_MINUTES:
        raise HiarError(f"minutes is {minutes}. Give a number from 0.5 to {_MAX_MINUTES}.")
    if seed < 0:
        raise HiarError(f"seed is {seed}. Give 0 or more.")
    return write_dataset(dst, _recordings(subjects, minutes, seed), form="csv")


def _recordings(subjects: int, minutes: float, seed: int) -> Iterator[Recording]:
    duration_s = minutes * 60 / len(_SESSIONS)
    for number in range(1, subjects + 1):
        rng = np.random.default_rng([seed, number])
        subject = _Subject(
            tempo=rng.uniform(0.85, 1.15),
            vigour=rng.uniform(0.7, 1.3),
            wrist=Rotation.from_rotvec(rng.normal(0, 0.15, 3)),
            hip=Rotation.from_rotvec(rng.normal(0, 0.1, 3)),
            habits={name: rng.normal(0, 0.12, 3) for name in _ACTIONS},
        )
        for session in _SESSIONS:
            labels = _script(duration_s, subject, rng)
            signals = _perform(labels, duration_s, subject, rng)
            name = f"p{number:02}"
            yield Recording(f"{name}-{session}", signals, name, labels, {"session": session})


def _script(duration_s: float, subject: _Subject, rng: np.random.Generator) -> tuple[Label, ...]:
    """Every composite in a random order, again and again, with unlabelled pauses between some."""
    labels: list[Label] = []
    now_s = 1.0
    while True:
        for name in map(str, rng.permutation(list(_COMPOSITES))):
            actions = _COMPOSITES[name]
            lengths_s = rng.uniform(1.4, 2.2, len(actions)) / subject.tempo
            edges = np.round(now_s + np.r_[0, lengths_s.cumsum()], 2).tolist()
            if edges[-1] > duration_s - 0.1:
                return tuple(labels)
            labels.append(Label("composite", name, edges[0], edges[-1]))
            labels += [Label("atomic", action, *edges[i : i + 2]) for i, action in enumerate(actions)]
            if name == _ON_FOOT:
                labels.append(Label("atomic", "walk", edges[1], edges[4]))
            now_s = edges[-1] + (rng.uniform(0.5, 2) if rng.random() < 0.5 else 0)


def _perform(
    labels: tuple[Label, ...], duration_s: float, subject: _Subject, rng: np.random.Generator
) -> dict[str, Signal]:
    time_s = np.arange(round(duration_s * _BODY_RATE_HZ)) / _BODY_RATE_HZ
    pose, turn, push, lean, stride = np.zeros((5, len(time_s), 3))
    for label in labels:
        if label.level != "atomic":
            continue
        span = slice(round(label.start_s * _BODY_RATE_HZ), round(label.end_s * _BODY_RATE_HZ))
        since_s = (time_s[span] - label.start_s)[:, None]
        ramp = np.clip(np.minimum(since_s, since_s[::-1]) / 0.2, 0, 1)
        strength = ramp * subject.vigour * rng.uniform(0.7, 1.3)
        cycle = 2 * np.pi * since_s * subject.tempo * rng.uniform(0.9, 1.1)
        if label.name == "walk":
            stride[span] = strength * [1.2, 0.8, 2.2] * np.sin(cycle * [1.8, 0.9, 1.8] + [1, 0, 0])
            continue
        action = _ACTIONS[label.name]
        phase = cycle * action.swing_hz + rng.uniform(0, 2 * np.pi)
        pose[span] = action.pose + subject.habits[label.name] + rng.normal(0, 0.1, 3)
        turn[span] = strength * action.turn * np.sin(phase)
        push[span] = strength * action.push * np.sin(phase + np.array([0, np.pi / 2, 0.5]))
        lean[span, 1] = action.lean

    def ease(x: NDArray[np.float64]) -> NDArray[np.float64]:
        return gaussian_filter1d(x, 0.15 * _BODY_RATE_HZ, axis=0)

    wrist = Rotation.from_rotvec(ease(pose + rng.normal(0, 0.5, pose.shape)) + turn) * subject.wrist
    hip = Rotation.from_rotvec(ease(lean + rng.normal(0, 0.3, lean.shape))) * subject.hip
    spin = (wrist[:-1].inv() * wrist[1:]).as_rotvec() * _BODY_RATE_HZ

    def sense(name: str, kind: Kind, rate_hz: int, truth: NDArray[np.float64], noise: float) -> Signal:
        exact = truth[:: _BODY_RATE_HZ // rate_hz]
        values = np.round(exact + rng.normal(0, noise, exact.shape), 3).astype(np.float32)
        stamps = np.arange(len(values)) / rate_hz
        return Signal(name, stamps, values, tuple("xyz"), rate_hz, kind, device=name.split("_")[0])

    signals = (
        sense("wrist_acc", "accelerometer", 50, wrist.inv().apply(_GRAVITY + push + stride / 2), 0.4),
        sense("wrist_gyro", "gyroscope", 25, spin, 0.1),
        sense("hip_acc", "accelerometer", 20, hip.inv().apply(_GRAVITY + stride + push / 10), 0.25),
    )
    return {signal.name: signal for signal in signals}
