"""Which of a recording's sensors is which of a model's, and how they differ from the training data."""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from hiar.compat.recordings_v1 import as_read_by
from hiar.data.spec import SensorSpec, Spec
from hiar.errors import HiarError
from hiar.io.signal import Signal
from hiar.io.units import G
from hiar.recordings.recording import Recording

_SLOWEST_SHARE = 0.75  # of the rate that the model learned from
_FASTEST_SHARE = 1.5
_GRAVITY_SHARES = (0.5, 2.5)  # an accelerometer that includes gravity has a median size of this many g
_FASTEST_TURN = 35.0  # rad/s, which is where most gyroscopes' range ends
_CHECKED_SAMPLES = 10_000


def match(recording: Recording, spec: Spec) -> tuple[Recording, list[str]]:
    """The recording with only the model's sensors, under the model's names, and what to warn of.

    Sensors match by name. Failing that they match by kind, if the recording and the model each have just
    one of that kind, and the recording's does not name another of the model's devices. Where the model has
    several of a kind, they match by the ends of their names.
    """
    recording = as_read_by(recording, spec.reader_version, spec.sensors)
    given = {name: signal for name, signal in recording.signals.items() if len(signal.time_s)}
    folded = {name.casefold(): name for name in given}
    names = {s.name: s.name if s.name in given else folded.get(s.name.casefold()) for s in spec.sensors}
    notes = []
    if not any(names.values()):
        kinds = Counter(s.kind for s in spec.sensors)
        by_ending = _match_endings(list(names), list(given))
        for sensor in spec.sensors:
            if kinds[sensor.kind] > 1 and (found := by_ending.get(sensor.name)):
                names[sensor.name] = found
                notes.append(f"{found!r} is taken as the model's {sensor.name!r}, as their names end alike.")
    spare = [name for name in given if name not in names.values()]
    devices = {s.device for s in spec.sensors} - {""}
    for sensor in spec.sensors:
        if names[sensor.name] is not None:
            continue
        alike = [name for name in spare if _alike(given[name], sensor, devices)]
        if len(alike) > 1:
            # Phones write acceleration both with gravity and without.
            alike = [name for name in alike if given[name].gravity == sensor.gravity] or alike
        rivals = [s.name for s in spec.sensors if s.kind == sensor.kind]
        if len(alike) == 1 and len(rivals) == 1:
            names[sensor.name] = alike[0]
            notes.append(
                f"{alike[0]!r} is taken as the model's {sensor.name!r}, the only sensor of its kind."
            )
        elif alike and sensor.kind != "other":
            unmatched = [name for name in rivals if names[name] is None]
            doubt = (
                f"is unclear how its sensors ({', '.join(alike)}) match the model's ({', '.join(unmatched)})."
            )
            remedy = f"Say which is which, as in --sensor {sensor.name}={alike[0]}."
            if unmatched == rivals:
                raise HiarError(f"{recording.name}: it {doubt} {remedy}")
            # With one of this kind settled, the others may be of no use to the model at all.
            notes.append(f"It {doubt} They are left out. {remedy}")
    signals = {}
    for sensor in spec.sensors:
        if (name := names[sensor.name]) is not None:
            signals[sensor.name] = _conform(given[name], sensor, recording.name)
            notes += differences(signals[sensor.name], sensor)
    if not signals and given:
        raise HiarError(
            f"{recording.name}: has none of the model's sensors ({', '.join(names)}); "
            f"it has {', '.join(given)}. "
            f"Say which is which, as in --sensor {spec.sensors[0].name}={next(iter(given))}."
        )
    if not signals:
        notes.append("There are no samples, so nothing is labelled.")
    elif missing := [name for name in names if name not in signals]:
        notes.append(f"The model's {', '.join(missing)} cannot be found, so expect more mistakes.")
    return replace(recording, signals=signals), notes


def _match_endings(wanted: Sequence[str], given: Sequence[str]) -> dict[str, str]:
    """For each wanted name, the given one that is the same once each list has lost a shared beginning.

    A table's sensors begin with its file's name, so `train_hip_acc` is `monday_hip_acc` in the next file.
    """
    matches = (
        {name: other[ending] for ending, name in own.items() if ending in other}
        for own, other in itertools.product(_endings(wanted), _endings(given))
    )
    return max(matches, key=len, default={})


def _endings(names: Sequence[str]) -> Iterator[dict[tuple[str, ...], str]]:
    """The names by their words: first whole, and then with ever more of their shared first words left out."""
    rest = {tuple(name.casefold().split("_")): name for name in names}
    while rest and all(rest):
        yield rest
        if len({words[0] for words in rest}) > 1:
            return
        rest = {words[1:]: name for words, name in rest.items()}


def _alike(signal: Signal, sensor: SensorSpec, devices: set[str]) -> bool:
    elsewhere = signal.device in devices and signal.device != sensor.device
    return signal.kind == sensor.kind and signal.values.shape[1] == sensor.channels and not elsewhere


def _conform(signal: Signal, sensor: SensorSpec, recording: str) -> Signal:
    """The signal with its channels in the model's order."""
    if "other" not in (signal.kind, sensor.kind) and signal.kind != sensor.kind:
        raise HiarError(
            f"{recording}: {signal.name!r} is of kind {signal.kind}, and the model's {sensor.name!r} "
            f"is of kind {sensor.kind}. Say which sensor is which with --sensor."
        )
    wanted = sensor.channel_names
    if wanted and signal.channels != wanted and set(wanted) <= set(signal.channels):
        order = [signal.channels.index(name) for name in wanted]
        return replace(signal, values=signal.values[:, order], channels=wanted)
    if signal.values.shape[1] != sensor.channels:
        raise HiarError(
            f"{recording}: {signal.name!r} has {signal.values.shape[1]} channels, and the model's "
            f"{sensor.name!r} has {sensor.channels} ({', '.join(wanted)}). "
            "Give it the columns that it was trained on."
        )
    return signal


def differences(signal: Signal, sensor: SensorSpec) -> list[str]:
    """How a signal is unlike the model's training data, in rate, unit or gravity."""
    notes = []
    trained_hz = sensor.source_rate_hz
    usual_rate = _SLOWEST_SHARE * trained_hz <= signal.rate_hz <= _FASTEST_SHARE * trained_hz
    if trained_hz and len(signal.time_s) > 2 and not usual_rate:
        lossy = signal.rate_hz < _SLOWEST_SHARE * min(trained_hz, sensor.rate_hz)
        notes.append(
            f"{sensor.name} is sampled at {signal.rate_hz:.3g} Hz, "
            f"and the training data at {trained_hz:.3g} Hz. "
            + ("It lacks detail that the model knows." if lossy else "It is resampled.")
            + " If that rate is wrong, check the unit of time."
        )
    if signal.unit and sensor.source_unit and signal.unit != sensor.source_unit:
        notes.append(
            f"{sensor.name} is in {signal.unit}, and the training data was in {sensor.source_unit}. "
            + (
                "Its values are used as they are."
                if sensor.kind == "other"
                else f"Both are read as {sensor.unit}."
            )
        )
    size = np.linalg.norm(signal.values[:: max(len(signal.values) // _CHECKED_SAMPLES, 1)], axis=1)
    size = size[np.isfinite(size)]
    if not len(size):
        return [*notes, f"{sensor.name} has only missing values."]
    least_g, most_g = _GRAVITY_SHARES
    if None not in (signal.gravity, sensor.gravity) and signal.gravity != sensor.gravity:
        has, had = ("includes", "did not") if signal.gravity else ("has no", "had it")
        notes.append(f"{sensor.name} {has} gravity, and the training data {had}. Use the matching export.")
    elif sensor.gravity and sensor.channels == 3 and not least_g < np.median(size) / G < most_g:
        notes.append(
            f"{sensor.name} does not show gravity of 9.8 m/s², as the training data did. "
            "Check its unit, and that gravity was not removed."
        )
    elif sensor.kind == "gyroscope" and np.quantile(size, 0.95) > _FASTEST_TURN:
        notes.append(
            f"{sensor.name} turns faster than {_FASTEST_TURN:g} rad/s, so its unit is probably deg/s. "
            "State its unit."
        )
    return notes


def warnings_of(notes: Mapping[str, list[str]]) -> list[str]:
    """One warning for each note, naming the recordings that it is about."""
    return [
        f"{names[0]}{f' and {len(names) - 1} more' if len(names) > 1 else ''}: {note}"
        for note, names in notes.items()
    ]
