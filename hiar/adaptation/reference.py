"""Measuring a model's `Reference` at the end of training, from a sample of its training data."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import median

import numpy as np
import torch
from torch import Tensor

from hiar.adaptation.encoded import EncodedSample
from hiar.adaptation.sample import GOLDEN, WINDOW_FRAMES, Sample, SampledWindow
from hiar.adaptation.standardising import slow_variance
from hiar.data.spec import Spec
from hiar.data.track import Track
from hiar.inference.members import FeatureModel
from hiar.inference.reference import LEAST_INFORMATION, Reference, information, standardised
from hiar.nn.runner import NetworkRunner

# Short windows give some of every class and wearer. But the features of the other models reach far, and a
# window's edges change them, so those get windows as long as a wearer's.
_NETWORK_WINDOW_FRAMES = 32
_MOST_ROWS = 4096
_CLASS_FRAMES = 3072  # shared equally by the classes
_ANY_FRAMES = 1024  # from any time, labelled or not
_LEAST_SPREAD = 1e-4  # of a feature's mean; a smaller spread is rounding error
_TINY = 1e-6
_Place = tuple[int, int]  # of a window: its track's number, and its first frame


def weighted_means(features: Tensor, weights: Tensor) -> Tensor:
    """`(kind, feature)` means of `(frame, feature)` rows, for `(frame, kind)` weights. NaN is left out."""
    return weights.T @ features.nan_to_num() / (weights.T @ features.isfinite().to(weights.dtype) + _TINY)


@torch.no_grad()
def measure(model: FeatureModel, tracks: Sequence[Track]) -> Reference | None:
    """The reference of a model in evaluation mode. None if the tracks that it was trained on have no data."""
    is_network = isinstance(model, NetworkRunner)
    length = _NETWORK_WINDOW_FRAMES if is_network else WINDOW_FRAMES
    of_any_time, of_classes = _chosen_windows(tracks, length)
    even, rest = (_cut(model.spec, tracks, x, length) for x in (of_any_time, of_classes - of_any_time))
    if not (sample := EncodedSample.of(model, even + rest, _MOST_ROWS)):
        return None
    windows, p = [window for batch in sample.batches for window in batch], sample.probabilities
    is_even = torch.tensor([any(x is y for y in even) for x in windows], device=sample.device)
    weights = {
        level: _weights(
            sample.targets(level), _label_frames(tracks, level, names), is_even[sample.window_numbers]
        )
        for level, names in model.spec.classes.items()
    }
    overall = torch.stack([*weights.values()]).mean(0)
    (name,) = sample.features
    features = sample.rows(sample.features[name])
    centre = weighted_means(features, overall[:, None])[0]
    spread = weighted_means((features - centre).square(), overall[:, None])[0].sqrt()
    spread = spread * (spread > _LEAST_SPREAD * centre.abs())
    rows = standardised(features, centre, spread)
    reference = Reference(
        centre,
        spread,
        shares={level: weights[level] @ x for level, x in p.items()},
        means={level: weighted_means(rows, x) for level, x in p.items()},
        information={k: max(information(x, weights[k]), LEAST_INFORMATION) for k, x in p.items()},
        distance=0.0,
        slow_variance=slow_variance(sample, name, spread, overall) if is_network else math.inf,
        brief_frames={level: _brief_frames(tracks, level) for level in p},
    )
    offsets = reference.offset(rows, p).nan_to_num()
    return replace(reference, distance=_usual_distance(offsets, sample.window_numbers, windows))


def _chosen_windows(tracks: Sequence[Track], length: int) -> tuple[set[_Place], set[_Place]]:
    """Windows spread evenly over all the time, and windows of each class, which the former may miss."""
    spans: defaultdict[tuple[str, str], list[tuple[int, slice]]] = defaultdict(list)
    for number, track in enumerate(tracks):
        for label in track.labels:
            spans[label.level, label.name].append((number, track.span(label)))
    whole = [(number, slice(0, track.frames)) for number, track in enumerate(tracks)]
    of_classes = {
        x for each in spans.values() for x in _windows_in(tracks, each, _CLASS_FRAMES / len(spans), length)
    }
    return set(_windows_in(tracks, whole, _ANY_FRAMES, length)), of_classes


def _cut(spec: Spec, tracks: Sequence[Track], places: set[_Place], length: int) -> list[SampledWindow]:
    sample = Sample(spec, most_frames=math.inf)
    pieces = (tracks[number].cut(start, start + length) for number, start in sorted(places))
    sample.add_tracks(pieces, with_labels=True)
    return sample.windows


def _windows_in(
    tracks: Sequence[Track], spans: Sequence[tuple[int, slice]], frames: float, length: int
) -> Iterator[_Place]:
    """Windows with about that many frames, spread over some spans. They lie on a grid, so none overlap."""
    ends = np.cumsum([0, *(max(span.stop - span.start, 0) for _, span in spans)])
    draw = 0.0
    while frames > 0 and ends[-1]:
        draw = (draw + GOLDEN) % 1
        place = int(draw * ends[-1])
        index = int(np.searchsorted(ends, place, side="right")) - 1
        number, span = spans[index]
        start = int(span.start + place - ends[index]) // length * length
        yield number, start
        frames -= min(length, tracks[number].frames - start)


def _label_frames(tracks: Sequence[Track], level: str, classes: Sequence[str]) -> list[int]:
    """How many frames have no timed label, and then how many have each class."""
    counts: Counter[str] = Counter()
    for track in tracks:
        for label in track.labels:
            if label.level == level and not label.weak:
                span = track.span(label)
                counts[label.name] += span.stop - span.start
    unlabelled = max(sum(track.frames for track in tracks) - counts.total(), 1)
    return [unlabelled, *(counts[name] for name in classes)]


def _brief_frames(tracks: Sequence[Track], level: str) -> float:
    lengths = defaultdict(list)
    for track in tracks:
        for label in track.labels:
            if label.level == level and not label.weak:
                lengths[label.name].append((label.end_s - label.start_s) / track.hop_s)
    return float(min(map(median, lengths.values()), default=0))


def _weights(targets: Tensor, label_frames: Sequence[int], is_even: Tensor) -> Tensor:
    """`(frame,)` weights, which sum to 1, that give a sample's classes their shares in the whole.

    Only the evenly spread frames stand for unlabelled time, since the other windows lie beside rare classes.
    """
    kinds = torch.where(targets.any(1), targets.argmax(1) + 1, 0)
    counted = (is_even | (kinds > 0)).to(targets)
    weights = counted * targets.new_tensor(label_frames)[kinds] / kinds.bincount(counted)[kinds].clamp(min=1)
    return weights / weights.sum().clamp(min=_TINY)


def _usual_distance(offsets: Tensor, numbers: Tensor, windows: Sequence[SampledWindow]) -> float:
    """The median wearer's distance, from each frame's offset and the number of its window.

    A wearer's offset is what their windows have in common, so only products of two different windows count.
    """
    sums = offsets.new_zeros(len(windows), offsets.shape[1]).index_add_(0, numbers, offsets)
    frames = numbers.bincount(minlength=len(sums))
    squares = []
    for subject in {window.subject for window in windows}:
        own = torch.tensor([window.subject == subject for window in windows], device=offsets.device)
        if pairs := int(frames[own].sum() ** 2 - frames[own].square().sum()):
            squares.append((sums[own].sum(0).square() - sums[own].square().sum(0)).mean() / pairs)
    return float(torch.stack(squares).median().clamp(min=0).sqrt()) if squares else 0.0
