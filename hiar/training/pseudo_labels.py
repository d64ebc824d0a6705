"""Learning from unlabelled time, by self-training: a first network labels it for the one that is kept.

The first network, the teacher, trains on the true labels alone. It is adapted to each training subject, and
its answers are smoothed with the true labels held fixed, so a label spreads to the time around it. Those two
steps make its guesses better than its own predictions, and the second network learns that gain. Only the
DataModule's training tracks are read, so nothing of a test subject is used.
"""

import copy
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from hiar.adaptation.wearer import score_adapted
from hiar.data.spec import Spec
from hiar.data.track import Track
from hiar.errors import warn
from hiar.fitting.windows import labelled_frames
from hiar.inference.decoding import frame_targets
from hiar.inference.scores import score_tracks
from hiar.inference.segments import runs
from hiar.inference.smoothing import Smoothing
from hiar.inference.smoothing_choice import short_event_s
from hiar.io.signal import Label
from hiar.nn.runner import NetworkRunner
from hiar.nn.temporal import window_mean
from hiar.timelines.embedding import FEATURES, EncoderRunner
from hiar.training.base import Task
from hiar.training.run import train

_MOST_LABELLED_SHARE = 0.4  # of the training time. With more labels than this, nothing is guessed
_LEAST_PROBABILITY = 1e-3  # bounds what one frame can say against a class
_TRUE_LABEL_NATS = 1e4
_SWITCH_NATS_PER_FRAME = 0.5  # a change of class costs this much for each frame of a short event
_SURE = 0.8  # a guess with this mean probability is always kept
_DROPPED_SHARE = 0.3  # of each class's guesses, the least sure are dropped
_POOLING_FRAMES = 2  # to each side, for the features by which frames are compared
_MOST_REFERENCE_FRAMES = 1024
_FAMILIAR_QUANTILE = 0.95  # of the labelled frames lie this near to a frame of another label
_CHUNK_FRAMES = 4096
_SEEDS = 2**32  # torch has more seeds than NumPy takes


@dataclass(frozen=True)
class _Guess:
    """A run of frames that the teacher gives one class.

    Attributes:
        track: Its place among the training tracks.
        confidence: The class's mean probability, or 1 if the run holds a true label.
    """

    track: int
    start: int
    stop: int
    name: str
    confidence: float


def levels_to_guess(spec: Spec, tracks: Sequence[Track]) -> list[str]:
    """The levels to guess. There are none if much of the time has a label of any level.

    Classes that overlap, and levels that have weak labels, are not guessed.
    """
    labelled = 0
    for track in tracks:
        covered = np.zeros(track.frames, bool)
        for label in track.labels:
            covered[track.span(label)] = True
        labelled += int(covered.sum())
    if labelled > _MOST_LABELLED_SHARE * sum(track.frames for track in tracks):
        return []
    unsuited = {x.level for track in tracks for x in track.labels if x.weak}
    unsuited |= {"atomic"} if spec.atomic_overlap else set()
    return [level for level in spec.classes if level not in unsuited]


def guess_unlabelled_time(student: Task, make_teacher: Callable[[], Task], seed: int) -> list[Track]:
    """Train a teacher, and give the student's training tracks with its guesses. With many labels, give none.

    The guesses follow from the seed and the data alone, so a resumed run gets the same ones.
    """
    data, trainer = student.data, student.trainer
    if not levels_to_guess(data.spec, data.train):
        return []
    if trainer.world_size > 1:
        warn("Self-training needs a single process, so the unlabelled time is left out.")
        return []
    progress, device = trainer.progress_bar_callback is not None, trainer.strategy.root_device
    if progress:
        print("Most of the time has no labels. A first network guesses them for a second one.")
    teacher, own_data = make_teacher(), copy.copy(data)  # a Trainer attaches itself to its DataModule
    with tempfile.TemporaryDirectory(prefix="hiar-") as run:
        train(teacher, own_data, Path(run), seed % _SEEDS, progress, device=device)
    runner = teacher.runner()
    assert isinstance(runner, NetworkRunner)
    runner.network.eval()
    guessed = with_guesses(runner, data.train)
    if progress:
        frames = labelled_frames(guessed) - labelled_frames(data.train)
        print(f"Guessed the labels of {frames * data.spec.hop_s / 60:.1f} min.")
    return guessed


@torch.no_grad()
def with_guesses(runner: NetworkRunner, tracks: Sequence[Track]) -> list[Track]:
    """The tracks, with the guesses that a trained network is sure enough of added to their labels."""
    spec, familiar = runner.spec, _familiar_frames(runner, tracks)
    scores = score_adapted(runner, tracks, with_labels=True)
    labels = [list(track.labels) for track in tracks]
    for level in levels_to_guess(spec, tracks):
        cost = _SWITCH_NATS_PER_FRAME * short_event_s(spec, level, tracks) / spec.hop_s
        targets = [frame_targets(spec, level, track) for track in tracks]
        guesses = _guesses([each[level] for each in scores], targets, cost, spec.classes[level])
        for guess in _surest([x for x in guesses if familiar[x.track][x.start : x.stop].mean() > 0.5]):
            unknown = np.isnan(targets[guess.track][guess.start : guess.stop, 0])
            first = tracks[guess.track].first + guess.start
            labels[guess.track] += [
                Label(level, guess.name, (first + start) * spec.hop_s, (first + stop) * spec.hop_s)
                for start, stop in runs(unknown)
                if unknown[start]
            ]
    return [replace(track, labels=tuple(own)) for track, own in zip(tracks, labels, strict=True)]


def _guesses(
    probabilities: Sequence[NDArray[np.float32]],
    targets: Sequence[NDArray[np.float32]],
    switch_cost: float,
    classes: Sequence[str],
) -> Iterator[_Guess]:
    """The runs of the likeliest sequence of classes that agrees with the true labels."""
    lengths = np.array([len(p) for p in probabilities])
    is_true = np.concatenate(targets) == 1
    evidence = np.log(np.concatenate(probabilities) + _LEAST_PROBABILITY) + _TRUE_LABEL_NATS * is_true
    smoothing = Smoothing(switch_cost=switch_cost, block_frames=_CHUNK_FRAMES)
    states = np.split(smoothing.apply(evidence[:, None], lengths)[:, 0], lengths.cumsum()[:-1])
    for number, (own, p, true) in enumerate(zip(states, probabilities, targets, strict=True)):
        for start, stop in runs(own):
            index = own[start]
            confidence = 1.0 if (true[start:stop, index] == 1).any() else float(p[start:stop, index].mean())
            yield _Guess(number, start, stop, classes[index], confidence)


def _surest(guesses: Sequence[_Guess]) -> Iterator[_Guess]:
    """Each class is judged by itself, so that a class which is never guessed surely still gets examples."""
    by_class = defaultdict(list)
    for guess in guesses:
        by_class[guess.name].append(guess)
    for own in by_class.values():
        least = min(float(np.quantile([x.confidence for x in own], _DROPPED_SHARE)), _SURE)
        yield from (x for x in own if x.confidence >= least)


def _familiar_frames(runner: NetworkRunner, tracks: Sequence[Track]) -> list[NDArray[np.bool_]]:
    """For each track, which frames resemble some labelled frame as closely as labelled frames do each other.

    The others may be of no class at all, such as rest in a study of gestures, or a sensor on a table.
    """
    labels = [(track, track.span(x)) for track in tracks for x in track.labels]
    places = [(i, frame) for i, (_, span) in enumerate(labels) for frame in range(span.start, span.stop)]
    places = places[:: 1 + len(places) // _MOST_REFERENCE_FRAMES]
    encoder = EncoderRunner(runner)
    reach = encoder.spec.context_frames + _POOLING_FRAMES
    around = [labels[i][0].cut(frame - reach, frame + reach + 1) for i, frame in places]
    pooled = zip(_pooled_features(encoder, around), places, strict=True)
    reference = torch.stack([x[min(frame, reach)] for x, (_, frame) in pooled])
    owners = torch.tensor([i for i, _ in places])
    nearest = torch.cdist(reference, reference).masked_fill(owners[:, None] == owners, torch.inf).amin(1)
    limit = nearest.quantile(_FAMILIAR_QUANTILE, interpolation="higher")
    chunks = [
        (number, track.cut(start, start + _CHUNK_FRAMES))
        for number, track in enumerate(tracks)
        for start in range(0, track.frames, _CHUNK_FRAMES)
    ]
    familiar = defaultdict(list)
    for (number, _), x in zip(chunks, _pooled_features(encoder, [x for _, x in chunks]), strict=True):
        familiar[number].append((torch.cdist(x, reference).amin(1) <= limit).numpy())
    return [np.concatenate(familiar[number]) for number in range(len(tracks))]


def _pooled_features(encoder: EncoderRunner, tracks: Sequence[Track]) -> Iterator[torch.Tensor]:
    """Each track's `(frame, feature)`. Only a few tracks' features are held at a time."""
    batch_numbers = np.cumsum([track.frames for track in tracks]) // _CHUNK_FRAMES
    for start, stop in runs(batch_numbers):
        for scores in score_tracks(encoder, tracks[start:stop]):
            x = torch.from_numpy(scores[FEATURES])[None]
            yield window_mean(x, torch.ones_like(x[:, :, :1]), _POOLING_FRAMES)[0]
