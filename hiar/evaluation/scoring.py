"""Scoring a model, whatever its own hop is, on the test frames that all models share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from hiar.data.spec import Spec
from hiar.data.track import Track, layout_of
from hiar.errors import HiarError
from hiar.evaluation.events import event_metrics
from hiar.evaluation.metrics import ScoredFrames, Tally, frames_at_centres, frames_of
from hiar.evaluation.outcome import Outcome, Runs, Scored
from hiar.inference.scores import Scores
from hiar.inference.segments import Rules, finished, runs, segment

_SAMPLE_SEGMENTS = 40
_SAMPLE_FRAMES = 3000


def model_inputs(common: Sequence[Track], own: Sequence[Track], spec: Spec) -> list[Track]:
    """What a model is shown of each common test track: the same time, on its own grid, with no labels.

    Args:
        common: The test tracks that every model is scored on.
        own: The test tracks of the model's own sensors and hop. Where they have no frame, it gets NaN.
        spec: The model's sensors and hop.
    """
    pieces: dict[str, list[Track]] = {}
    for track in own:
        pieces.setdefault(track.recording, []).append(replace(track, labels=()))
    return [_covering(track, pieces.get(track.recording, []), spec) for track in common]


def _covering(track: Track, pieces: Sequence[Track], spec: Spec) -> Track:
    """A track on the model's grid that covers the time of `track`, filled from the model's own `pieces`."""
    first, last = frames_at_centres(track, spec.hop_s)[[0, -1]].tolist()
    # A model with shorter frames also sees the time before the first centre and after the last.
    first = min(first, round(track.first * track.hop_s / spec.hop_s))
    stop = max(last + 1, round((track.first + track.frames) * track.hop_s / spec.hop_s))
    near = [piece for piece in pieces if piece.first < stop and first < piece.first + piece.frames]
    if len(near) == 1 and near[0].first <= first and stop <= near[0].first + near[0].frames:
        return near[0].cut(first - near[0].first, stop - near[0].first)
    covering = replace(
        track, first=first, frames=stop - first, hop_s=spec.hop_s, labels=(), layout=layout_of(spec)
    )
    rows = np.full((covering.frames, covering.width), np.nan, np.float32)
    for piece in near:
        rows = np.fmax(rows, piece.read_rows(first - piece.first, stop - piece.first))
    return replace(covering, rows=rows)


def score_outcome(
    key: str,
    spec: Spec,
    scores: Sequence[Scores],
    inputs: Sequence[Track],
    common: Sequence[Track],
    durations_s: Mapping[str, float],
) -> Outcome:
    """The metrics and the timeline of a model that gave `scores` for its `model_inputs`."""
    if not all(np.isfinite(each[level]).all() for each in scores for level in spec.classes):
        raise HiarError("Some of its scores are not numbers. Check its settings, and run `hiar inspect`.")
    outcome = Outcome(key, hop_s=spec.hop_s)
    firsts = [track.first for track in inputs]
    for level in spec.classes:
        if (scored := _score_level(spec, level, scores, firsts, common)).tallies:
            outcome.levels[level] = scored
        for each, track in zip(scores, inputs, strict=True):
            found = segment(spec, level, each[level], Rules(), track.first)
            kept = filter(None, (finished(x, durations_s[track.recording]) for x in found))
            outcome.timeline += [(track.recording, *x) for x in kept]
    return outcome


def _score_level(
    spec: Spec, level: str, scores: Sequence[Scores], firsts: Sequence[int], tracks: Sequence[Track]
) -> Scored:
    by_subject: dict[str, list[ScoredFrames]] = {}
    for each, first, track in zip(scores, firsts, tracks, strict=True):
        if (frames := frames_of(spec, level, each[level], track, first)).true.any():
            by_subject.setdefault(track.subject, []).append(frames)
    tallies = {subject: Tally() for subject in by_subject}
    for subject, tracked in by_subject.items():
        for frames in tracked:
            tallies[subject].add(frames)
    events = partial(event_metrics, spec, level, scores, tracks, firsts=firsts, unseen_is_empty=False)
    return Scored(
        tallies,
        events=events(),
        abreu=events(Rules(spot="abreu")),
        unseen=sorted(Tally.total(tallies.values()).under("true").keys() - set(spec.classes[level])),
        samples={subject: _sample(tracked) for subject, tracked in by_subject.items()},
    )


def _sample(tracked: Sequence[ScoredFrames]) -> tuple[Runs, Runs]:
    """A subject's first few dozen labelled segments, true and predicted. Only the labels choose them."""
    true: Runs = []
    found: Runs = []
    segments_left, frames_left = _SAMPLE_SEGMENTS, _SAMPLE_FRAMES
    # Clips come sorted by class, so they are sampled evenly.
    for frames in tracked[:: max(1, len(tracked) // _SAMPLE_SEGMENTS)]:
        known = np.flatnonzero(frames.true.any(1))
        start, stop = known[0], min(known[-1] + 1, known[0] + frames_left)
        for run in _as_runs(frames.true[start:stop], frames.classes):
            if segments_left:
                true.append(run)
                segments_left -= bool(run[1])
        length = sum(count for count, _ in true) - (_SAMPLE_FRAMES - frames_left)
        found += _as_runs(frames.found[start : start + length], frames.classes)
        frames_left -= length
        if not segments_left or not frames_left:
            break
    return true, found


def _as_runs(on: NDArray[np.bool_], classes: Sequence[str]) -> Runs:
    changes = np.r_[0, (on[1:] != on[:-1]).any(1).cumsum()]
    return [(int(b - a), [classes[k] for k in np.flatnonzero(on[a]).tolist()]) for a, b in runs(changes)]
