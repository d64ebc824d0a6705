"""Finding a recording whose labels are early or late against its signals.

The labels are slid along the probabilities of a classifier that never saw the recording. A shift is reported
only if many labels agree on it, so it shows where activities change often, and not in a few long ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

LONGEST_SHIFT_S = 15.0
_STEP_S = 0.05
_SHORTEST_SHIFT_S = 0.35  # people place an edge no more exactly than this
_LEAST_AGREEMENT = 2.5  # in standard errors, of the labels' gains
_LABELS_AT_ONCE = 1024


@dataclass(frozen=True)
class Evidence:
    """What a classifier makes of one level of a track, and the labels that it is compared with.

    Attributes:
        edges_s: `(frame + 1,)`: where the frames begin and end, in the recording's seconds.
        probabilities: `(frame, class)`, all 0 in a frame that has no data.
        spans_s: `(label, 2)`: each label's start and end.
        classes: `(label,)`: its class's index.
    """

    edges_s: NDArray[np.floating]
    probabilities: NDArray[np.float32]
    spans_s: NDArray[np.float64]
    classes: NDArray[np.int64]


def find_shift_s(evidence: Sequence[Evidence]) -> float:
    """The seconds to add to a recording's labels, or 0 if they fit as they are or too little shows it."""
    steps = round(LONGEST_SHIFT_S / _STEP_S)
    shifts_s = np.arange(-steps, steps + 1) * _STEP_S
    total = np.zeros(len(shifts_s))
    for each in evidence:
        for first in range(0, len(each.classes), _LABELS_AT_ONCE):
            total += _fits(each, slice(first, first + _LABELS_AT_ONCE), shifts_s).sum(0)
    best = int(total.argmax())
    if abs(shifts_s[best]) < _SHORTEST_SHIFT_S or best in (0, len(shifts_s) - 1):
        return 0.0
    fits = np.concatenate([_fits(each, slice(None), shifts_s[[steps, best]]) for each in evidence])
    gains = fits[:, 1] - fits[:, 0]
    # A sign-flip test: if the shift meant nothing, each label's gain would as likely be a loss.
    is_agreed = gains.sum() > _LEAST_AGREEMENT * np.sqrt(np.square(gains).sum())
    return round(float(shifts_s[best]), 2) if is_agreed else 0.0


def _fits(evidence: Evidence, labels: slice, shifts_s: NDArray[np.floating]) -> NDArray[np.float64]:
    """`(label, shift)`: the integral, over each shifted label, of its class's probability less the usual."""
    p, spans_s, classes = evidence.probabilities, evidence.spans_s[labels], evidence.classes[labels]
    present, frame_s = p.any(1), np.diff(evidence.edges_s)
    out = np.zeros((len(classes), len(shifts_s)))
    for index in np.unique(classes) if present.any() else ():
        excess = (p[:, index] - p[present, index].mean()) * present
        integral = np.r_[0, np.cumsum(excess * frame_s)]
        at_edges = np.interp(spans_s[classes == index, :, None] + shifts_s, evidence.edges_s, integral)
        out[classes == index] = at_edges[:, 1] - at_edges[:, 0]
    return out
