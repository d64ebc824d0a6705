"""Adapting as the minutes of a stream pass, from the past alone."""

import math
from collections.abc import Callable

import numpy as np

from hiar.adaptation.sample import Sample, SampledWindow
from hiar.adaptation.wearer import Adapted, adapt_to, adaptable, ready_to_adapt
from hiar.data.runner import Runner
from hiar.data.track import Signals

_PERIOD_S = 60.0
_GROWTH = 1.3  # it adapts again when there is this many times the data, or `_LONGEST_WAIT_S` more
_LONGEST_WAIT_S = 600.0
_MOST_FRAMES = 4096  # every wearer's sample stays in memory, and a server waits while it is encoded


class RunningAdapter:
    """Takes one wearer's frames once they are decided, and now and then gives a model that suits them better.

    Each model is made from the trained one, so a mistake of an earlier minute does not carry over. Models
    change only at whole minutes, so it makes no difference in what portions the samples come.

    Attributes:
        first_runner: The model to start with. The later ones have the same layers.
    """

    def __init__(self, runner: Runner) -> None:
        self._trained, self._spec = adaptable(runner), runner.spec
        self.first_runner = ready_to_adapt(self._trained)
        self._sample = Sample(self._spec, most_frames=_MOST_FRAMES)
        self._period_frames = math.ceil(_PERIOD_S / self._spec.hop_s)
        self._due_s = _PERIOD_S
        self._pending: list[Signals] = []  # consecutive frames that the sample has not been given
        self._first = self._stop = 0

    def limit(self, start: int) -> int:
        """The frame up to which the present model may score, from `start` on: the next whole minute."""
        return (start // self._period_frames + 1) * self._period_frames

    def take(self, read: Callable[[int, int], Signals], start: int, stop: int) -> Adapted | None:
        """Add the frames that were just scored, and give a new model for those that follow if one is due."""
        if start != self._stop:  # after a gap
            self._sample_pending()
            self._first = start
        self._pending.append(read(start, stop))
        self._stop = stop
        if stop % self._period_frames:
            return None
        self._sample_pending()
        if (seen_s := self._sample.duration_s) < self._due_s:
            return None
        self._due_s = min(seen_s * _GROWTH, seen_s + _LONGEST_WAIT_S)
        return adapt_to(self._trained, self._sample)

    def _sample_pending(self) -> None:
        if not self._pending:
            return
        sizes = {s.name: self._spec.frame_samples(s) for s in self._spec.sensors}
        joined = {name: np.concatenate([x[name] for x in self._pending], 1) for name in sizes}

        def read(low: int, high: int) -> SampledWindow:
            return SampledWindow(
                {name: joined[name][:, low * n : high * n].copy() for name, n in sizes.items()}, high - low
            )

        self._sample.add(read, 0, self._stop - self._first)
        self._pending, self._first = [], self._stop
