"""A bounded, evenly spread sample of a wearer's signals."""

import heapq
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from hiar.data.spec import Spec
from hiar.data.track import Signals, Track, frame_signals, stretches
from hiar.inference.decoding import frame_targets
from hiar.inference.scores import BRIDGE_S
from hiar.recordings.recording import Recording

WINDOW_FRAMES = 128
_MOST_FRAMES = 8192
GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class SampledWindow:
    """Some consecutive frames.

    Attributes:
        targets: Level to `(frame, class)` of 0 and 1, with NaN where unknown. Empty if labels are not used.
    """

    signals: Signals
    frames: int
    subject: str = ""
    targets: Mapping[str, NDArray[np.float32]] = field(default_factory=dict)


class Sample:
    """A bounded number of windows from all the signal offered. Most of a long recording is never read.

    Each window gets a rank by the golden ratio, and the lowest ranks are kept. That spreads them evenly
    without knowing how many will come. Windows with labels rank below all the others.
    """

    def __init__(
        self, spec: Spec, window_frames: int = WINDOW_FRAMES, most_frames: float = _MOST_FRAMES
    ) -> None:
        self._spec, self._window_frames, self._most_frames = spec, window_frames, most_frames
        self._kept: list[tuple[float, int, SampledWindow]] = []  # a heap, with the highest rank on top
        self._kept_frames = self._offered = 0
        self._highest_rank = 1.0
        self._frames = 0

    @property
    def windows(self) -> list[SampledWindow]:
        """The windows that are kept, in the order in which they were offered."""
        return [window for _, _, window in sorted(self._kept, key=lambda kept: kept[1])]

    @property
    def duration_s(self) -> float:
        """Seconds of signal offered, kept or not."""
        return self._frames * self._spec.hop_s

    def add_recording(self, recording: Recording) -> None:
        """Offer a recording whose sensors have the model's names. Its labels are not used."""

        def read(start: int, stop: int) -> SampledWindow:
            return SampledWindow(frame_signals(recording, self._spec, start, stop), stop - start)

        for first, stop in stretches(recording, self._spec, BRIDGE_S):
            self.add(read, first, stop)

    def add_tracks(self, tracks: Iterable[Track], with_labels: bool = False) -> None:
        def read(track: Track, start: int, stop: int) -> SampledWindow:
            levels, piece = self._spec.classes if with_labels else (), track.cut(start, stop)
            targets = {level: frame_targets(self._spec, level, piece) for level in levels}
            return SampledWindow(piece.signals(), stop - start, track.subject, targets)

        for track in tracks:
            labelled = np.zeros(track.frames, bool)
            for label in track.labels if with_labels else ():
                labelled[track.span(label)] = True
            self.add(partial(read, track), 0, track.frames, labelled)

    def add(
        self,
        read: Callable[[int, int], SampledWindow],
        start: int,
        stop: int,
        labelled: NDArray[np.bool_] | None = None,
    ) -> None:
        """Offer frames `start` to `stop`, as windows of about equal length. `labelled` is by frame."""
        self._frames += stop - start
        edges = np.linspace(start, stop, math.ceil((stop - start) / self._window_frames) + 1).round()
        for low, high in pairwise(map(int, edges)):
            self._offered += 1
            rank = self._offered * GOLDEN % 1 - int(labelled is not None and labelled[low:high].any())
            if rank < self._highest_rank:
                heapq.heappush(self._kept, (-rank, self._offered, read(low, high)))
                self._kept_frames += high - low
            while self._kept_frames > self._most_frames:
                negated_rank, _, dropped = heapq.heappop(self._kept)
                self._highest_rank = -negated_rank
                self._kept_frames -= dropped.frames
