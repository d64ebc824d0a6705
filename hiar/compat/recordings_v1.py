"""Recordings as an earlier reader gave them, for the models that learned from it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Protocol

from hiar.io.settings import READER_VERSION
from hiar.io.signal import Signal
from hiar.recordings.recording import Recording


class ModelInput(Protocol):
    """The fields of a model's `SensorSpec` that say which signal it learned from."""

    @property
    def name(self) -> str: ...
    @property
    def kind(self) -> str: ...
    @property
    def channels(self) -> int: ...
    @property
    def channel_names(self) -> tuple[str, ...]: ...


def as_read_by(recording: Recording, reader_version: int, sensors: Sequence[ModelInput] = ()) -> Recording:
    """The recording without the corrections that came after `reader_version`.

    A signal's `former` undoes a change of sign or scale. Where a clock or a table's columns have changed, the
    files are read again as that version read them. So they are if the model, whose inputs are `sensors`,
    learned from plain channels that are now left out, grouped otherwise or converted.
    """
    if reader_version >= READER_VERSION:
        return recording
    reread = recording.reread
    if reread and any(signal.since > reader_version for signal in recording.signals.values()):
        again = reread(reader_version)
        labels = again.labels or recording.labels
        recording, reread = (
            replace(recording, signals=again.signals, labels=labels, origin=again.origin),
            None,
        )
    signals = dict(recording.signals)
    plain = [sensor for sensor in sensors if sensor.kind == "other"]
    if reread and any(
        x.name not in signals or not any(_fits(own, x) for own in signals.values()) for x in plain
    ):
        earlier = _plain_inputs(reread(reader_version).signals, plain)
        # Version 1 did not mark what has changed since.
        signals |= {name: x for name, x in earlier.items() if reader_version == 1 or x.since > reader_version}
    signals = {name: _uncorrected(signal, reader_version) for name, signal in signals.items()}
    return replace(recording, signals=signals, reread=None if sensors else recording.reread)


def _fits(signal: Signal, sensor: ModelInput) -> bool:
    return signal.kind == "other" and signal.channels == sensor.channel_names


def _plain_inputs(earlier: Mapping[str, Signal], sensors: Sequence[ModelInput]) -> dict[str, Signal]:
    """Those of the earlier reader's signals that could be among `sensors`."""
    return {
        name: signal
        for name, signal in earlier.items()
        if signal.kind == "other"
        and any(name == x.name or len(signal.channels) == x.channels for x in sensors)
    }


def _uncorrected(signal: Signal, reader_version: int) -> Signal:
    if (former := signal.former) is None or former.until < reader_version:
        return signal
    return replace(signal, values=former.values(signal.values), unit=former.unit or signal.unit, former=None)
