"""Running a live model a few frames at a time, whatever file it came from."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiar.data.runner import Runner
from hiar.data.spec import Spec
from hiar.data.track import Signals
from hiar.inference.scores import Scores

# Takes each sensor's next whole frames as `(channel, time)`, and the state that the last call gave or at
# first None. Gives the scores of as many frames, `Spec.ahead_frames` earlier, and the next state.
Step = Callable[[Signals, Any], tuple[Scores, Any]]


def step_of(runner: Runner) -> Step:
    """A live model's step. An export of the whole network has none, and computes its context again."""
    if hasattr(runner, "members"):
        return _blend_step(runner)
    # `getattr` with a default would also hide an `AttributeError` that is raised while the step is made.
    has_step = inspect.getattr_static(runner, "step", None) is not None
    step: Step | None = runner.step if has_step else None  # type: ignore[attr-defined]
    return step or partial(_recomputed, runner)


def _blend_step(blend: Any) -> Step:
    """The step of a blend whose members are all live. Each member keeps a state of its own."""
    from hiar.inference.blend import mix  # which imports torch

    spec = blend.spec
    steps = [step_of(member) for member in blend.members.values()]
    # A member that looks less far ahead answers sooner, so its scores wait for the others'.
    waits = [spec.ahead_frames - member.spec.ahead_frames for member in blend.members.values()]
    first_state = [
        (None, {level: np.zeros((wait, len(names)), np.float32) for level, names in spec.classes.items()})
        for wait in waits
    ]

    def step(signals: Signals, state: Any) -> tuple[Scores, Any]:
        answers, next_state = [], []
        for member_step, (member_state, waiting) in zip(steps, state or first_state, strict=True):
            scores, member_state = member_step(signals, member_state)
            joined = {level: np.concatenate([p, scores[level]]) for level, p in waiting.items()}
            answers.append({level: p[: len(scores[level])] for level, p in joined.items()})
            next_state.append((member_state, {level: p[len(scores[level]) :] for level, p in joined.items()}))
        return mix(blend.mixings, answers), next_state

    return step


def _recomputed(runner: Runner, signals: Signals, state: Signals | None) -> tuple[Scores, Signals]:
    """Step by running the whole model again. The state is the samples of its context."""
    spec, context = runner.spec, runner.spec.context_frames
    state = state or _missing(spec, context + spec.ahead_frames)
    joined = {name: np.concatenate([kept, signals[name]], 1) for name, kept in state.items()}
    scores = runner({name: x[None] for name, x in joined.items()})
    next_state = {name: joined[name][:, -kept.shape[1] :] for name, kept in state.items()}
    return {level: p[0, context : -spec.ahead_frames or None] for level, p in scores.items()}, next_state


def _missing(spec: Spec, frames: int) -> Signals:
    shapes = {s.name: (s.channels, frames * spec.frame_samples(s)) for s in spec.sensors}
    return {name: np.full(shape, np.nan, np.float32) for name, shape in shapes.items()}


@dataclass
class StepFile:
    """A file from `hiar export --step`.

    Attributes:
        run_frame: The file's own function. It takes one frame of each sensor and then the state, and gives
            each level's scores and then the next state.
    """

    spec: Spec
    state_size: int
    run_frame: Callable[[list[NDArray[np.float32]]], list[NDArray[np.float32]]]

    def step(self, signals: Signals, state: Any) -> tuple[Scores, Any]:
        state = np.zeros(self.state_size, np.float32) if state is None else state
        by_frame = [
            signals[s.name].reshape(s.channels, -1, self.spec.frame_samples(s)).swapaxes(0, 1).copy()
            for s in self.spec.sensors
        ]
        rows = []
        for frame in zip(*by_frame, strict=True):
            *scores, state = self.run_frame([*frame, state])
            rows.append(scores)
        return {level: np.stack([row[i] for row in rows]) for i, level in enumerate(self.spec.classes)}, state

    def whole(self, signals: Signals) -> Scores:
        """What a `Runner` gives, by stepping through each signal of the batch."""
        spec, each = self.spec, []
        frames = max(-(-signals[s.name].shape[2] // spec.frame_samples(s)) for s in spec.sensors)
        for row in range(len(signals[spec.sensors[0].name])):
            filled = _missing(spec, frames + spec.ahead_frames)
            for name, x in filled.items():
                x[:, : signals[name].shape[2]] = signals[name][row]
            each.append(self.step(filled, None)[0])
        return {level: np.stack([x[level][spec.ahead_frames :] for x in each]) for level in spec.classes}
