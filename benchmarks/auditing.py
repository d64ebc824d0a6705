"""How many swapped labels and shifted recordings `hiar audit` finds, and how often it is wrong.

python -m benchmarks.auditing --prepared DIR
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.partial_labels import arguments, labels_within
from benchmarks.protocols import PROTOCOLS
from benchmarks.tables import load, markdown, store
from hiar.data.track import Track
from hiar.labelling.auditing import find_shifts_s, judge_labels
from hiar.labelling.frame_features import FrameFeatures, encode_tracks

_SWAPPED_SHARE, _READ_SHARE = 0.05, 0.1
_SWAP_DRAWS = 2
_SHIFTS_S, _TOLERANCE_S = (0.5, 10.0), 0.3
_SHIFTED_EVERY, _SHIFT_DRAWS = 5, 5  # a draw shifts every fifth recording, so each is shifted once in all
_BRIEF_S = 10.0  # a recording can show a shift if its median label is no longer,
_FEWEST_LABELS = 10  # and it has this many


def swapped_found(
    features: FrameFeatures, classes: Mapping[str, Sequence[str]], level: str, seed: int
) -> float:
    """The share of the swapped labels of a level that are in the first tenth of its list."""
    random = np.random.default_rng(seed)
    labels = list(
        dict.fromkeys((t.recording, x) for t in features.tracks for x in t.labels if x.level == level)
    )
    drawn = (
        labels[i] for i in random.choice(len(labels), round(_SWAPPED_SHARE * len(labels)), replace=False)
    )
    swaps = {
        (name, x): replace(x, name=str(random.choice([other for other in classes[level] if other != x.name])))
        for name, x in drawn
    }
    tracks = [
        replace(t, labels=tuple(swaps.get((t.recording, x), x) for x in t.labels)) for t in features.tracks
    ]
    verdicts = judge_labels(replace(features, tracks=tracks), {level: classes[level]}, {})
    listed = {(x.recording, x.start_s) for x in verdicts[: round(_READ_SHARE * len(verdicts))]}
    return float(np.mean([(name, x.start_s) in listed for name, x in swaps]))


def _shifted(track: Track, shift_s: float) -> Track:
    moved = [replace(x, start_s=x.start_s + shift_s, end_s=x.end_s + shift_s) for x in track.labels]
    extent_s = (track.first * track.hop_s, (track.first + track.frames) * track.hop_s)
    return replace(track, labels=labels_within(moved, [extent_s]))


def shift_figures(
    features: FrameFeatures, classes: Mapping[str, Sequence[str]], level: str
) -> dict[str, str]:
    """Only recordings of brief events are shifted. Every recording can raise a false alarm."""
    random, lengths_s = np.random.default_rng(0), {track.recording: [] for track in features.tracks}
    for track in features.tracks:
        lengths_s[track.recording] += [x.end_s - x.start_s for x in track.labels if x.level == level]
    brief = [
        name for name, own in lengths_s.items() if len(own) >= _FEWEST_LABELS and median(own) <= _BRIEF_S
    ]
    errors_s = []
    for draw in range(min(_SHIFT_DRAWS, len(brief))):
        true_s = {
            name: random.choice([-1, 1]) * np.exp(random.uniform(*np.log(_SHIFTS_S)))
            for name in brief[draw::_SHIFTED_EVERY]
        }
        tracks = [_shifted(x, true_s[x.recording]) if x.recording in true_s else x for x in features.tracks]
        found_s = find_shifts_s(replace(features, tracks=tracks), classes)
        errors_s += [abs(found_s[name] + x) if name in found_s else np.inf for name, x in true_s.items()]
    return {
        "Shifts reported": f"{int(np.isfinite(errors_s).sum())} of {len(errors_s)}" if brief else "",
        "To within 0.3 s": f"{sum(x <= _TOLERANCE_S for x in errors_s)} of {len(errors_s)}" if brief else "",
        "Alarms on the labels as published": f"{len(find_shifts_s(features, classes))} of {len(lengths_s)}",
    }


def measure(name: str, prepared: Path, fold: int) -> dict[str, str]:
    protocol = PROTOCOLS[name]
    data = protocol.data(prepared, fold, validation=0)
    features, classes = encode_tracks(data.train, data.spec), data.spec.classes
    found = np.mean([swapped_found(features, classes, protocol.level, seed) for seed in range(_SWAP_DRAWS)])
    return {
        "Protocol": name,
        "Swaps found": f"{found:.0%}",
        **shift_figures(features, classes, protocol.level),
    }


def main() -> None:
    args = arguments("auditing", __doc__)
    for name, fold in args.folds.items():
        store("auditing", [measure(name, args.prepared, fold)], ["Protocol"], args.results)
    print(markdown(load("auditing", args.results)))


if __name__ == "__main__":
    main()
