"""Fitting boosted trees and MiniRocket: their sizes, their features' constants and their classifiers."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from statistics import median
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hiar.baselines.frames import evenly_spaced
from hiar.baselines.strong.runner import BaselineRunner
from hiar.data.spec import Spec
from hiar.data.track import Track
from hiar.fitting.augment import Augmentation
from hiar.fitting.feature_table import Examples, examples_of, positives, signals_of

_BLOCKS_IN_A_LABEL = 5
_LONGEST_BLOCK_S = 2.0
_SAMPLE_WINDOWS, _SAMPLE_WINDOW_BLOCKS = 128, 8

# Fits a classifier to the training examples, yields, fits it to all examples, and yields again.
FitClassifier = Callable[[Any, Examples], Iterator[None]]


def briefest_label_s(spec: Spec, level: str, tracks: Sequence[Track]) -> float:
    """The median duration of the labels of a level's briefest class. The background class does not count."""
    durations_s = defaultdict(list)
    for track in tracks:
        for label in track.labels:
            if label.level == level and label.name != spec.background:
                durations_s[label.name].append(min(label.end_s - label.start_s, track.frames * spec.hop_s))
    return min(map(median, durations_s.values()), default=spec.hop_s)


def default_strides(spec: Spec, tracks: Sequence[Track]) -> dict[str, int]:
    """For each level, the frames in a block: a power of two that puts at least five in a brief label."""
    strides = {}
    for level in spec.classes:
        block_s = min(briefest_label_s(spec, level, tracks) / _BLOCKS_IN_A_LABEL, _LONGEST_BLOCK_S)
        strides[level] = 2 ** math.floor(math.log2(max(block_s / spec.hop_s, 1)) + 0.05)
    return strides


def sample_signals(spec: Spec, tracks: Sequence[Track], frames: int) -> dict[str, Tensor]:
    """Sensor name to `(window, channel, time)`: windows around labelled frames, as many for each class."""
    per_class = math.ceil(_SAMPLE_WINDOWS / sum(map(len, spec.classes.values())))
    first_frames = np.cumsum([0, *(track.frames for track in tracks)])
    windows = []
    for level in spec.classes:
        for covered in np.concatenate([positives(spec, level, track) for track in tracks]).T:
            for frame in evenly_spaced(np.flatnonzero(covered), per_class):
                owner = np.searchsorted(first_frames, frame, "right") - 1
                track, start = tracks[owner], int(frame - first_frames[owner]) - frames // 2
                windows.append((track, max(0, min(start, track.frames - frames))))
    return signals_of(windows, frames)


@torch.no_grad()
def fit_pipeline(
    runner: BaselineRunner,
    training: Sequence[Track],
    held_out: Sequence[Track],
    fit_classifier: FitClassifier,
    most_examples: int,
    balance: float,
    augmentation: Augmentation,
) -> Iterator[None]:
    """Fit the runner's pipeline to the training tracks and pause; then fit it to the held-out ones too."""
    pipeline, spec = runner.model, runner.spec
    device = pipeline.channels.mean.device
    fits = []
    for number, branch in enumerate(pipeline.branches):
        sample = sample_signals(spec, training, _SAMPLE_WINDOW_BLOCKS * branch.stride)
        sample = {name: x.to(device) for name, x in sample.items()}
        if number == 0:
            pipeline.channels.initialise(sample)
        if hasattr(branch.features, "initialise"):
            branch.features.initialise(pipeline.channels(sample))
        tables = examples_of(
            pipeline.channels, branch, spec, training, held_out, most_examples, balance, augmentation
        )
        fits += [fit_classifier(branch.heads[level].classifier, x) for level, x in tables.items()]
    for _ in zip(*fits, strict=True):
        yield
