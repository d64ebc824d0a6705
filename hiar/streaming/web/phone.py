"""A phone's pushes, in order, as samples of a model's sensors."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hiar.data.spec import SensorSpec, Spec
from hiar.errors import HiarError
from hiar.inference.matching import match
from hiar.io.signal import Signal
from hiar.recordings.recording import Recording
from hiar.streaming.replay import Samples, starting_at
from hiar.streaming.web.conventions import APP_SENSOR, Conventions, plain
from hiar.streaming.web.push import MAX_SENSORS, Push

HOLD_S = 2.0  # how long a push waits for an earlier one
_MAX_HELD = 8
_UNMATCHED_S = 10.0  # a watch's first samples may come this much later than the phone's
_LONGEST_LEAD_S = 3600.0  # a sensor that begins this long before the model's has a faulty clock


class WrongSensors(HiarError):
    """A phone sends none of the model's sensors."""


class Session:
    """One recording of one phone: puts its pushes in order, and finds the model's sensors among its own.

    Args:
        names: What the user says a sensor of the app is called in the model.
        sign: What the user says of the phone, as for `Conventions`.
        note: Takes what the user should know of the match.
        withdraw: Takes such a note that no longer holds.
    """

    def __init__(
        self,
        spec: Spec,
        names: Mapping[str, str],
        sign: str | None,
        note: Callable[[str], None],
        withdraw: Callable[[str], None],
    ) -> None:
        self._spec, self._note, self._withdraw = spec, note, withdraw
        self._mismatch = ""  # the note of why the sensors could not be matched, while that is so
        self._names = {plain(sent): name for sent, name in names.items()}
        self._conventions = Conventions(spec, sign, note)
        self._held: list[Push] = []
        self._held_since = 0.0
        self._next_number: int | None = None
        self._seen: dict[str, Signal] = {}  # one sample of each sensor so far
        self._sensors: dict[str, SensorSpec] = {}  # the model's sensor for each of the app's
        self._first_s = math.inf  # the earliest stamp of any sensor, until the model's have begun
        self._begun = False
        self._heard_from_s = math.inf  # where the first push ended; a location in it may be much older

    def in_order(self, push: Push) -> list[Push]:
        """The pushes that can be used now. One that overtook another waits for it a little."""
        if push.number is None or (self._next_number is not None and push.number < self._next_number):
            return [push]  # late or repeated, and the stream ignores the samples that it has had
        if self._next_number is None:
            self._next_number = push.number
        if not self._held:
            self._held_since = time.monotonic()
        self._held = sorted([*self._held, push], key=lambda x: x.number or 0)
        if len(self._held) > _MAX_HELD:
            return self.release()
        ready = []
        while self._held and (number := self._held[0].number or 0) <= self._next_number:
            ready.append(self._held.pop(0))
            self._next_number = number + 1
        return ready

    @property
    def overdue(self) -> bool:
        return bool(self._held) and time.monotonic() - self._held_since > HOLD_S

    def release(self) -> list[Push]:
        """Stop waiting for the pushes that are missing, and give those that are held."""
        held, self._held = self._held, []
        if held:
            self._next_number = (held[-1].number or 0) + 1
        return held

    def samples(self, push: Push) -> list[Samples]:
        """The samples in a push of the model's sensors, under the model's names."""
        signals = self._conventions.signals(push)
        for signal in signals:
            if signal.name not in self._seen and len(self._seen) < MAX_SENSORS:
                self._seen[signal.name] = replace(
                    signal, time_s=np.zeros(1), values=signal.values[:1].copy(), former=None
                )
                self._sensors = {}
        if not self._begun:
            self._first_s = min([self._first_s, *(float(signal.time_s.min()) for signal in signals)])
        if not self._sensors:
            self._match(signals)
        batch = [
            Samples(sensor.name, signal.time_s, _in_model_order(signal, sensor))
            for signal in signals
            if (sensor := self._sensors.get(signal.name)) is not None
        ]
        if batch and not self._begun:
            self._begun = True
            if batch[0].time_s[0] - self._first_s < _LONGEST_LEAD_S:
                return starting_at(self._first_s, batch) + batch
        return batch

    def _match(self, signals: list[Signal]) -> None:
        """Match sensors as `hiar predict` does, given that more of the phone's may yet appear."""
        sent_as = {name: sent for sent, name in self._names.items()}
        by_name = {sent_as.get(s.name, plain(s.name)): s for s in self._spec.sensors}
        self._sensors = {name: by_name[plain(name)] for name in self._seen if plain(name) in by_name}
        # A sensor that was trained on the app's own waits for that one: no other stands in for it.
        unnamed = {
            s.name: s
            for s in self._spec.sensors
            if s not in self._sensors.values()
            and s.name not in sent_as
            and not APP_SENSOR.fullmatch(plain(s.name))
        }
        mismatch = self._match_by_kind(unnamed) if unnamed else ""
        if mismatch != self._mismatch:
            self._withdraw(self._mismatch)
            self._mismatch = mismatch
            if mismatch:
                self._note(mismatch)
        for name, sensor in self._sensors.items():
            if {self._seen[name].gravity, sensor.gravity} == {True, False}:
                had = "had gravity" if sensor.gravity else "had no gravity"
                self._note(f"The model's {sensor.name} {had} in training, unlike the phone's {name}.")
        latest_s = max((float(signal.time_s[-1]) for signal in signals), default=-math.inf)
        if signals:
            self._heard_from_s = min(self._heard_from_s, latest_s)
        if not self._sensors and latest_s - self._heard_from_s > _UNMATCHED_S:
            wanted = [s.name for s in self._spec.sensors]
            raise WrongSensors(
                f"The model needs {', '.join(wanted)}, and the phone sends {', '.join(self._seen):.300}. "
                f"Turn those on in the app, or say which is which, as in --sensor {wanted[0]}=accelerometer."
            )

    def _match_by_kind(self, unnamed: Mapping[str, SensorSpec]) -> str:
        """Match the sensors that no name settles. Give the reason if that fails, and else nothing."""
        spare = {name: signal for name, signal in self._seen.items() if name not in self._sensors}
        try:
            matched, _ = match(Recording("The phone", spare), self._spec)
        except HiarError as error:
            return str(error)
        for name, signal in matched.signals.items():
            if name in unnamed:
                self._sensors[signal.name] = unnamed[name]
                self._note(f"{signal.name!r} is taken as the model's {name!r}, the only sensor of its kind.")
        return ""


def _in_model_order(signal: Signal, sensor: SensorSpec) -> NDArray[np.float32]:
    """The model's channels, by name where the names agree. A channel that a push lacks is missing."""
    if not set(sensor.channel_names) & set(signal.channels):
        return signal.values
    columns = dict(zip(signal.channels, signal.values.T, strict=True))
    missing = np.full(len(signal.values), np.nan, np.float32)
    return np.column_stack([columns.get(name, missing) for name in sensor.channel_names])
