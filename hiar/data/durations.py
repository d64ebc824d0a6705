"""How long activities last, where the labels are scattered pieces and so do not show it.

A piece ends where its labeller stopped, and not where the activity did. What does tell of an activity's
length is how often the class changes: within pieces, and from one piece of a recording to the next.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from hiar.data.track import Track
from hiar.io.signal import LEVELS, Label

# A recording's labels, and how long it lasts in seconds.
Labelled = tuple[Sequence[Label], float]

_TOUCHING_S = 0.1  # labels that are closer than this are of one piece
_MOST_LABELLED_SHARE = 0.5  # of the recordings that have labels
_FEWEST_PIECES = 4
_SAME_LENGTH = 0.02  # pieces whose lengths differ by less than this share are equally long
_LEAST_SHARE_ALIKE = 0.4  # of the pieces. Events that are labelled whole vary far more in length
_LONGEST_FOR_HOP_S = 16.0  # longer activities would get a hop that leaves a piece too few frames
_CANDIDATE_LENGTHS = 100
_LEAST_CHANCE = 1e-3  # keeps one odd pair of pieces from ruling a length out


@dataclass
class _Evidence:
    """What the pieces show of one class.

    Attributes:
        edges: How many of its labels' starts and ends touch another class.
        gaps: For each of its labels that borders on unlabelled time, the seconds to the label beyond that,
            and whether that one has the same class.
    """

    labelled_s: float = 0.0
    longest_recording_s: float = 0.0
    edges: int = 0
    gaps: list[tuple[float, bool]] = field(default_factory=list)


def activity_lengths_s(recordings: Iterable[Labelled]) -> dict[tuple[str, str], float]:
    """Each level and class, to the mean length of its activities, for the levels that are labelled in pieces.

    A level is labelled in pieces if most of the time is unlabelled and many of the labelled stretches are
    equally long. Any other level is left out, since its labels are as long as its activities.
    """
    recordings, lengths_s = list(recordings), {}
    for level in LEVELS:
        timed = [
            (sorted(own, key=lambda x: x.start_s), duration_s)
            for labels, duration_s in recordings
            if (own := [x for x in labels if x.level == level and not x.weak])
        ]
        if _are_pieces(timed):
            evidence = _evidence(timed)
            total_s = sum(each.labelled_s for each in evidence.values())
            for name, each in evidence.items():
                lengths_s[level, name] = _likeliest_length_s(each, each.labelled_s / total_s)
    return lengths_s


def activity_lengths_of(tracks: Iterable[Track]) -> dict[tuple[str, str], float]:
    """`activity_lengths_s` of some tracks."""
    return activity_lengths_s((track.labels, track.frames * track.hop_s) for track in tracks)


def labels_for_hop(recordings: Sequence[Labelled]) -> list[Label]:
    """All the labels, with those of pieces made as long as their activities, for `default_hop_s`."""
    lengths_s = activity_lengths_s(recordings)
    return [
        replace(x, end_s=x.start_s + min(lengths_s[x.level, x.name], _LONGEST_FOR_HOP_S))
        if (x.level, x.name) in lengths_s
        else x
        for labels, _ in recordings
        for x in labels
    ]


def _are_pieces(recordings: Sequence[Labelled]) -> bool:
    lengths_s = np.sort([length_s for labels, _ in recordings for length_s in _stretch_lengths_s(labels)])
    recorded_s = sum(duration_s for _, duration_s in recordings)
    if len(lengths_s) < _FEWEST_PIECES or lengths_s.sum() > _MOST_LABELLED_SHARE * recorded_s:
        return False
    alike = np.searchsorted(lengths_s, lengths_s * (1 + _SAME_LENGTH), "right") - np.arange(len(lengths_s))
    return bool(alike.max() >= max(_LEAST_SHARE_ALIKE * len(lengths_s), _FEWEST_PIECES))


def _stretch_lengths_s(labels: Sequence[Label]) -> list[float]:
    """The lengths of the unbroken stretches that some labels cover. They must be in order of their starts."""
    stretches: list[list[float]] = []
    for label in labels:
        if stretches and label.start_s - stretches[-1][1] < _TOUCHING_S:
            stretches[-1][1] = max(stretches[-1][1], label.end_s)
        else:
            stretches.append([label.start_s, label.end_s])
    return [end_s - start_s for start_s, end_s in stretches]


def _evidence(recordings: Sequence[Labelled]) -> dict[str, _Evidence]:
    found: defaultdict[str, _Evidence] = defaultdict(_Evidence)
    for labels, duration_s in recordings:
        for label in labels:
            own = found[label.name]
            own.labelled_s += label.end_s - label.start_s
            own.longest_recording_s = max(own.longest_recording_s, duration_s)
        for first, second in pairwise(labels):
            gap_s, is_same = second.start_s - first.end_s, first.name == second.name
            for own in (found[first.name], found[second.name]):
                if gap_s >= _TOUCHING_S:
                    own.gaps.append((gap_s, is_same))
                elif not is_same:
                    own.edges += 1
    return dict(found)


def _likeliest_length_s(evidence: _Evidence, share: float) -> float:
    """The maximum likelihood estimate, for an activity that is as likely to end at any moment as at another.

    One end is added to those that were seen, so that a few pieces with none give a modest length. `share` is
    the class's share of the labelled time: the chance of finding it again after it has ended.
    """
    lengths_s = np.geomspace(_TOUCHING_S, max(evidence.longest_recording_s, _TOUCHING_S), _CANDIDATE_LENGTHS)
    log_likelihood = -evidence.labelled_s / lengths_s - (evidence.edges / 2 + 1) * np.log(lengths_s)
    for (gap_s, is_same), count in Counter(evidence.gaps).items():
        same = share + (1 - share) * np.exp(-gap_s / lengths_s / max(1 - share, _LEAST_CHANCE))
        # Half, because each end of an activity is looked for from both of its sides.
        log_likelihood += count / 2 * np.log((same if is_same else 1 - same) + _LEAST_CHANCE)
    return float(lengths_s[log_likelihood.argmax()])
