"""Recordings as an earlier reader gave them, for the models that learned from it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Protocol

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

    Where a later version changed a file's clock or columns, the files are read again as that version did.
    `sensors` are a model's. Release 1 took some columns as plain channels that are now left out, grouped
    otherwise or converted. Where the model learned from such channels, the files are read again to get them.
    """
    if reader_version > 1:
        return recording
    if recording.reread and any(signal.since > reader_version for signal in recording.signals.values()):
        again = recording.reread()
        recording = replace(
            recording, signals=again.signals, labels=again.labels or recording.labels, origin=again.origin
        )
    signals = {name: _uncorrected(signal, reader_version) for name, signal in recording.signals.items()}
    plain = [sensor for sensor in sensors if sensor.kind == "other" and reader_version == 1]
    lacking = [sensor for sensor in plain if not any(_fits(x, sensor) for x in signals.values())]
    if recording.reread and (lacking or any(sensor.name not in signals for sensor in plain)):
        earlier = _plain_inputs(recording.reread().signals, plain)
        signals |= {name: _uncorrected(signal, 1) for name, signal in earlier.items()}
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
