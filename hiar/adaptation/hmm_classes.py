"""Adding an activity to a model that has one HMM for each."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hiar.baselines.examples import examples, labelled_sample
from hiar.baselines.frames import Array
from hiar.baselines.heads import Head, Trained
from hiar.baselines.hmm import Hmms
from hiar.baselines.runner import ClassicalRunner
from hiar.data.runner import Runner
from hiar.data.track import Track
from hiar.errors import HiarError, warn

_FRAMES = 10_000
_EXAMPLES = 500


def add_activity(
    runner: Runner, tracks: Sequence[Track], level: str, names: Sequence[str]
) -> ClassicalRunner:
    """A copy of an HMM model with one more HMM for each of `names`, trained on their labels in `tracks`.

    The features, the other classes' HMMs and the calibration stay as they are. The new classes come last, and
    get the median of the others' spotting thresholds.
    """
    if not (
        isinstance(runner, ClassicalRunner)
        and isinstance(head := runner.heads.get(level), Head)
        and isinstance(head.trained.classifier, Hmms)
    ):
        raise HiarError(
            f"This model has no HMM for each {level} activity, so it cannot take another. "
            "Train again with all the activities, or start from the config multi_hmm."
        )
    names = list(dict.fromkeys(names))
    if known := [name for name in names if name in runner.spec.classes[level]]:
        raise HiarError(f"The model already has the {level} activity {known[0]!r}. Name only new ones.")
    hmms = copy.copy(head.trained.classifier)
    for name in names:
        own = labelled_sample([_labelled_only(track, level, name) for track in tracks], _FRAMES, seed=0)
        if (frames := runner.encoder.encode(own)) is None:
            raise HiarError(f"No samples have the {level} label {name!r}. Add it to labels.csv.")
        chosen = examples(own, frames, level, [name], False, _EXAMPLES)
        if runner.scorer:
            frames = frames.with_vectors(runner.scorer(frames, frames.positions))
        sequences = head.window(frames.windows(chosen.positions, head.window.offsets))
        trimmed = chosen.trimmed(sequences, head.window.offsets)
        if (share := _held_out_recall(hmms, trimmed)) < 0.5:
            warn(
                f"The model recognises only {share:.0%} of held-out examples of {name!r}. Label more of it, "
                "or train again with all the activities, so that the features are chosen for it too."
            )
        hmms.add(trimmed, seed=0)
    trained = Trained(hmms, np.r_[head.trained.seen, np.ones(len(names), bool)])
    heads = {**runner.heads, level: replace(head, trained=trained)}
    return replace(runner, spec=runner.spec.with_classes(level, names), heads=heads)


def _held_out_recall(hmms: Hmms, sequences: Array) -> float:
    """Of the later half of a new class's windows, the share that an HMM of the earlier half wins."""
    trial, half = copy.copy(hmms), len(sequences) // 2
    trial.add(sequences[: half or 1], seed=0)
    return float(np.mean(trial(sequences[half:]).argmax(1) == len(hmms.chains)))


def _labelled_only(track: Track, level: str, name: str) -> Track:
    return replace(track, labels=tuple(x for x in track.labels if (x.level, x.name) == (level, name)))
