"""The settings that follow from the size and the label durations of the training data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields
from statistics import median
from typing import Any

import numpy as np

from hiar.data.durations import activity_lengths_of
from hiar.data.resample import resampling_delay_s
from hiar.data.spec import Spec
from hiar.data.track import Track
from hiar.errors import HiarError
from hiar.fitting.windows import labelled_frames
from hiar.io.signal import Label
from hiar.nn.architecture import Architecture

_FEWEST_STEPS, _MOST_STEPS = 320, 1600
_PASSES = 6  # over the labelled time, by default
_STEP_MULTIPLE = 40
# The dropout falls as the labelled frames grow, because the heads soon overfit a few.
_FEW_AND_MANY_FRAMES, _DROPOUTS = (4000, 16000), (0.2, 0.05)
_SCALES_HOPS = (0.5, 2, 8)  # the subsequences' lengths, in frames
# Those lengths follow the hop only within this range, since movements do not get faster or slower with it.
_SCALED_HOPS_S = (0.125, 0.5)
_SHORTEST_SCALE_S = 0.125
_POOL_FRAMES = 8
_STEADYING_FRAMES = 2  # with both levels, the composite logits are smoothed this far to each side
_CONTEXT_FRAMES = 32
_MOST_CONTEXT_FRAMES = 64
_USUAL_CONTEXT_S = 16.0
_WIDE_CONTEXT_SEGMENTS, _WIDE_CONTEXT_S, _WIDE_CONTEXT_FRAMES = 3, 32.0, 256


def architecture_for(settings: Mapping[str, Any], spec: Spec, tracks: Sequence[Track]) -> Architecture:
    """The network for some training data. `settings` are `Hierarchical`'s, and None leaves one open."""
    names = {field.name for field in fields(Architecture)}
    given = {name: value for name, value in settings.items() if name in names and value is not None}
    both = len(spec.classes) == 2
    context_level: str | None = "composite" if "composite" in spec.classes else "atomic"
    if context_level == "atomic" and not settings["skip"]:
        context_level = None  # the atomic head's own scores are the answer
    # Above atomic labels, a readout only blurs the composite head. Without `skip`, that head decides alone.
    has_readout = {"atomic": True, "composite": settings["skip"] and not both}
    readouts = [level for level in spec.classes if settings["readout"] and has_readout[level]]
    weak = any(x.weak and x.level == "atomic" for track in tracks for x in track.labels)
    is_offline_hierarchy = both and settings["delay_s"] is None
    chosen: dict[str, Any] = {
        "scales_s": default_scales_s(spec.hop_s),
        "atomic_context_s": default_atomic_context_s(tracks, both),
        "composite_context_s": default_composite_context_s(
            tracks, context_level or "atomic", may_be_wide=is_offline_hierarchy
        ),
        "context_level": context_level,
        "direct": settings["skip"] and not (both and settings["two_stage"]),
        "readouts": tuple(readouts),
        "steadying_frames": _STEADYING_FRAMES * is_offline_hierarchy,
        "dropout": float(np.interp(labelled_frames(tracks), _FEW_AND_MANY_FRAMES, _DROPOUTS)),
        "one_vs_all": spec.atomic_overlap or weak,
        "ahead_frames": None if settings["delay_s"] is None else frames_ahead(spec, settings["delay_s"]),
    }
    return Architecture(**chosen | given)


def frames_ahead(spec: Spec, delay_s: float) -> int:
    """How many frames a live network may look ahead: what the frame and resampling leave of the delay."""
    if delay_s < spec.hop_s:
        raise HiarError(
            f"model.delay_s is {delay_s:g}, which is shorter than a frame of {spec.hop_s:g} s. "
            "Raise it, or lower data.hop_s."
        )
    return max(int((delay_s - resampling_delay_s(spec)) / spec.hop_s + 1e-9) - 1, 0)


def default_steps(tracks: Sequence[Track], batch_frames: int) -> int:
    steps = _PASSES * labelled_frames(tracks) / batch_frames
    return min(max(_FEWEST_STEPS, _STEP_MULTIPLE * math.ceil(steps / _STEP_MULTIPLE)), _MOST_STEPS)


def default_scales_s(hop_s: float) -> tuple[float, ...]:
    unit_s = float(np.clip(hop_s, *_SCALED_HOPS_S))
    return tuple(max(hops * unit_s, _SHORTEST_SCALE_S) for hops in _SCALES_HOPS)


def default_composite_context_s(tracks: Sequence[Track], level: str, may_be_wide: bool) -> float:
    """How far the composite head looks to each side: over a neighbouring segment, if that is affordable.

    Above atomic labels it looks over several, since their order tells much. But where even one is out of
    reach, a wide context would only leave fewer windows in a batch.
    """
    hop_s = tracks[0].hop_s
    labels = [x for track in tracks for x in track.labels if x.level == level]
    of_pieces_s = activity_lengths_of(tracks)
    durations_s = [of_pieces_s.get((level, x.name), x.end_s - x.start_s) for x in labels]
    segment_s = float(np.quantile(durations_s or [0], 0.75))
    wanted_s, most_frames = min(segment_s, _USUAL_CONTEXT_S), _MOST_CONTEXT_FRAMES
    if may_be_wide and segment_s <= _WIDE_CONTEXT_S:
        wanted_s, most_frames = min(_WIDE_CONTEXT_SEGMENTS * segment_s, _WIDE_CONTEXT_S), _WIDE_CONTEXT_FRAMES
    context_s = float(np.clip(wanted_s, _CONTEXT_FRAMES * hop_s, most_frames * hop_s))
    return min(context_s, max(track.frames for track in tracks) * hop_s)


def default_atomic_context_s(tracks: Sequence[Track], both_levels: bool) -> float:
    """How far the atomic head pools. Trained on atomic clips, it must not reach further than they do."""
    usual_s = _POOL_FRAMES * tracks[0].hop_s
    if not both_levels or not (clips := _clips(tracks, "atomic")):
        return usual_s
    # In the composite recordings the actions follow each other, and pooling further would mix them.
    return min(0.3 * median(x.end_s - x.start_s for x in clips), usual_s)


def _clips(tracks: Sequence[Track], level: str) -> list[Label]:
    """The timed labels of a level that fill a recording, if most of them do."""
    labels = [(x, track) for track in tracks for x in track.labels if x.level == level and not x.weak]
    clips = [x for x, track in labels if x.end_s - x.start_s >= (track.frames - 1.5) * track.hop_s]
    return clips if 2 * len(clips) > len(labels) else []
