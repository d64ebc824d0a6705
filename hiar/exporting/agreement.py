"""How well an export made with `--like` agrees with `hiar predict` on a recording."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiar.data.runner import Runner
from hiar.data.spec import Spec
from hiar.exporting.deciding import NO_CLASS
from hiar.exporting.device import Rows
from hiar.exporting.live_recogniser import START_S
from hiar.exporting.recogniser import decided_name
from hiar.inference.runtimes import NEXT_STATE, STATE
from hiar.inference.scores import score_recording
from hiar.inference.segments import Rules
from hiar.recordings.recording import Recording
from hiar.timelines.timeline import timeline

Decisions = dict[str, NDArray[np.int64]]  # level to each frame's class, or `NO_CLASS`
FINISH_AFTER_S = 3600.0  # a row of NaN this long after the last sample makes a step decide all that is left


@dataclass(frozen=True)
class Prediction:
    """Each level's `(frame, class)` probabilities and `(frame,)` decisions, in the form of an export's."""

    probabilities: dict[str, NDArray[np.float32]]
    decisions: Decisions

    @classmethod
    def of(cls, runner: Runner, recording: Recording, rules: Rules) -> "Prediction":
        """What `hiar predict` makes of a recording."""
        spec, chunks = runner.spec, list(score_recording(runner, recording))
        frames = math.ceil(recording.duration_s / spec.hop_s - 1e-3)
        segments = timeline(spec, recording, chunks, rules).segments
        probabilities, decisions = {}, {}
        for level, names in spec.classes.items():
            p = probabilities[level] = np.zeros((frames, len(names)), np.float32)
            for chunk in chunks:
                part = p[chunk.first : chunk.first + len(chunk.present)]
                part[:] = chunk.scores[level][: len(part)]
            active = np.zeros(p.shape, bool)
            for segment in segments:
                if segment.level == level:
                    active[slice(*segment.frames(spec.hop_s)), names.index(segment.label)] = True
            decisions[level] = np.where(active.any(1), (active * (1 + p)).argmax(1), NO_CLASS)
        return cls(probabilities, decisions)

    @classmethod
    def from_outputs(cls, outputs: Mapping[str, NDArray[Any]], spec: Spec) -> "Prediction":
        """What an export gave. A step's frames go where its `START_S` says."""

        def by_frame(name: str, fill: float) -> NDArray[Any]:
            return (
                placed(outputs[name], outputs[START_S], spec.hop_s, fill)
                if START_S in outputs
                else outputs[name]
            )

        decisions = {level: by_frame(decided_name(level), NO_CLASS) for level in spec.classes}
        return cls({level: by_frame(level, 0) for level in spec.classes}, decisions)

    def mean_difference(self, found: "Prediction") -> float:
        """A frame's largest difference in a probability, on average, at the level where that is greatest."""
        means = [
            np.abs(p - _fitted(found.probabilities[level], len(p), 0)).max(1).mean()
            for level, p in self.probabilities.items()
        ]
        return float(np.max(means))

    def agreement(self, found: Decisions) -> float:
        """The share of the frames on which `found` decides alike, at the level where that is least.

        Frames deep in a gap do not count, since agreeing on them is no feat.
        """
        shares = []
        for level, wanted in self.decisions.items():
            given = _fitted(found[level], len(wanted), NO_CLASS)
            counted = self.probabilities[level].any(1) | (given != NO_CLASS)
            shares.append(float(np.mean((given == wanted)[counted])) if counted.any() else 0.0)
        return min(shares)


def placed(values: NDArray[Any], starts_s: NDArray[Any], hop_s: float, fill: float) -> NDArray[Any]:
    """The `values` of the frames that start at `starts_s`, with `fill` for the frames in between."""
    frames = np.round(starts_s / hop_s).astype(int)
    out = np.full((frames.max(initial=-1) + 1, *values.shape[1:]), fill, values.dtype)
    out[frames] = values
    return out


def _fitted(values: NDArray[Any], frames: int, fill: float) -> NDArray[Any]:
    """`values`, cut or filled up to so many frames."""
    out = np.full((frames, *values.shape[1:]), fill, values.dtype)
    out[: len(values)] = values[:frames]
    return out


def stepped(
    step: Callable[[Mapping[str, NDArray[Any]]], dict[str, NDArray[Any]]],
    state_size: int,
    rows: Rows,
    push_s: float,
) -> dict[str, NDArray[Any]]:
    """A step's outputs for a whole recording, which it is given `push_s` seconds at a time."""
    pushes = {name: np.maximum.accumulate(x[:, 0]) // push_s for name, x in rows.items()}
    state, results = np.zeros(state_size), []
    end_s = max(x[:, 0].max() for x in rows.values()) + FINISH_AFTER_S
    finish = {name: np.r_[end_s, np.full(x.shape[1] - 1, np.nan)][None] for name, x in rows.items()}
    for number in [*np.unique(np.concatenate([*pushes.values()])), None]:
        new = finish
        if number is not None:
            new = {
                name: x[slice(*pushes[name].searchsorted([number, number + 1]))] for name, x in rows.items()
            }
        results.append(step(new | {STATE: state}))
        state = results[-1].pop(NEXT_STATE)
    return {name: np.concatenate([each[name] for each in results]) for name in results[0]}
