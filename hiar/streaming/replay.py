"""Recordings as a source of live samples."""

import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hiar.data.spec import Spec
from hiar.recordings.recording import Recording
from hiar.streaming.gateway import Gateway
from hiar.streaming.stream import Stream
from hiar.timelines.timeline import matched

_WARM_UP_HOPS = 4


class Samples(NamedTuple):
    """`(sample,)` stamps and `(sample, channel)` values of one sensor."""

    sensor: str
    time_s: NDArray[np.float64]
    values: NDArray[np.floating]


def starting_at(start_s: float, first: Sequence[Samples]) -> list[Samples]:
    """What to send before a recording's `first` samples, so that its rows count time from `start_s`.

    A timeline counts from the first sample of any sensor, even one that the model does not use. If such a
    sensor began first, a missing value starts the stream's clock there.
    """
    if not first or min(samples.time_s.min() for samples in first) <= start_s:
        return []
    sensor, _, values = first[0]
    return [Samples(sensor, np.array([start_s]), np.full_like(values[:1], np.nan))]


def paced(
    recording: Recording, batch_s: float, speed: float | None, stop: threading.Event
) -> Iterator[list[Samples]]:
    """A recording's samples, `batch_s` at a time and at `speed` times real time, until `stop` is set."""
    signals, sent = recording.signals, dict.fromkeys(recording.signals, 0)
    if start := starting_at(0.0, [Samples(name, s.time_s[:1], s.values[:1]) for name, s in signals.items()]):
        yield start
    began = time.monotonic()
    while coming := [s.time_s[sent[name]] for name, s in signals.items() if sent[name] < len(s.time_s)]:
        until_s = min(coming) + batch_s
        if stop.wait(max(began + until_s / speed - time.monotonic(), 0) if speed else 0):
            return
        batch = []
        for name, signal in signals.items():
            first, sent[name] = sent[name], int(np.searchsorted(signal.time_s, until_s))
            batch.append(Samples(name, signal.time_s[first : sent[name]], signal.values[first : sent[name]]))
        yield batch


def replay(source: Any, spec: Spec, gateway: Gateway, speed: float | None, stop: threading.Event) -> None:
    """Send each recording of `source` to `gateway` a hop at a time, until `stop` is set."""
    for recording in matched(source, spec):
        for batch in paced(recording, spec.hop_s, speed, stop):
            for samples in batch:
                gateway.push(recording.name, *samples)
        gateway.end(recording.name)
        if stop.is_set():
            return


def warm_up(stream: Stream, spec: Spec) -> None:
    """Use up a spare stream on a little noise.

    A model's first run imports and prepares much, which would otherwise hold up the first wearer.
    """
    stream.on_warning = lambda note: None
    rng = np.random.default_rng(0)
    for sensor in spec.sensors:
        time_s = np.arange(0, _WARM_UP_HOPS * spec.hop_s, 1 / (sensor.source_rate_hz or sensor.rate_hz))
        stream.push(sensor.name, time_s, rng.normal(size=(len(time_s), sensor.channels)))
    stream.close()
