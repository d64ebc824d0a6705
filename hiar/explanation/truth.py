"""How a predicted segment compares with a recording's labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hiar.io.signal import Label

_LEAST_SHARE = 0.005  # a smaller share of a segment would be shown as 0 %


class Truth:
    """Which classes are true in each frame of a stretch, judged at the frame's middle.

    Args:
        background: The model's class for unlabelled time, if it has one. Without one, such time is unknown.
    """

    def __init__(
        self, labels: Sequence[Label], background: str | None, hop_s: float, start: int, stop: int
    ) -> None:
        middle_s = (np.arange(start, stop) + 0.5) * hop_s
        self._is_true = {label.name: np.zeros(stop - start, bool) for label in labels}
        self._is_known = np.zeros(stop - start, bool)
        for label in labels:
            span = slice(*np.searchsorted(middle_s, (label.start_s, label.end_s)))
            self._is_true[label.name][span] = self._is_known[span] = True
        if labels and background is not None:
            self._is_true[background] = self._is_true.get(background, False) | ~self._is_known
            self._is_known[:] = True

    def of(self, label: str, span: slice) -> dict[str, Any]:
        """A segment's true classes with their shares of its time, and whether it is a mistake.

        It is a mistake if its class is true for less than half of its labelled time. `wrong` is None if most
        of its time has no label.
        """
        shares = {name: float(frames[span].mean()) for name, frames in self._is_true.items()}
        known = float(self._is_known[span].mean())
        ranked = sorted(shares.items(), key=lambda item: -item[1])
        return {
            "truth": [(name, round(share, 3)) for name, share in ranked if share >= _LEAST_SHARE],
            "unlabelled": round(1 - known, 3),
            "wrong": shares.get(label, 0) < known / 2 if known >= 0.5 else None,
        }
