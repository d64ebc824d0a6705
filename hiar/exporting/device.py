"""What a recording tells of the device that made it: its sensors' rates, units and signs."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiar.data.resample import HALF_WIDTH, gap_s, oversampling
from hiar.data.spec import SensorSpec, Spec
from hiar.errors import HiarError
from hiar.recordings.recording import Recording
from hiar.timelines.timeline import matched, recordings_of

Rows = dict[str, NDArray[np.float64]]  # sensor name to `(sample, 1 + channel)`, with seconds first

LARGEST_STAMP_S = 1e12  # rows with a larger stamp, or none, are dropped
NEVER_S = 4 * LARGEST_STAMP_S  # longer than the time between any two stamps
RESTART_S = 5.0  # a clock that goes back further than this has restarted
_PATIENCE_S = 1.0


@dataclass(frozen=True)
class DeviceSensor:
    """One of a model's sensors, as a device gives it.

    Attributes:
        model: The sensor as the model takes it.
        frame_samples: How many of the model's samples a frame holds.
        rate_hz, unit, channel_names: The device's own.
        gain, zero: The model takes `(value - zero) * gain`. `zero` has a number for each channel.
        has_gravity: The sensor never shows 0, 0, 0, so such a row is a lost sample.
    """

    model: SensorSpec
    frame_samples: int
    rate_hz: float
    unit: str
    channel_names: tuple[str, ...]
    gain: float
    zero: tuple[float, ...]
    has_gravity: bool

    @property
    def oversampling(self) -> int:
        """The samples are interpolated onto a fine grid, with this multiple of the model's rate."""
        return oversampling(self.rate_hz, self.model.rate_hz)

    @property
    def fine_rate_hz(self) -> float:
        return self.model.rate_hz * self.oversampling

    @property
    def margins(self) -> tuple[int, int]:
        """How many points of the fine grid the filter, or the envelope, reads before and after a frame."""
        if self.model.envelope:
            return self.oversampling, 0
        margin = HALF_WIDTH * self.oversampling if self.oversampling > 1 else 0
        return margin, margin

    @property
    def look_ahead_s(self) -> float:
        """How long after a frame's end lies the last point of the fine grid that the frame needs."""
        return (self.margins[1] - 1) / self.fine_rate_hz

    @property
    def gap_s(self) -> float:
        return gap_s(self.rate_hz)


@dataclass(frozen=True)
class Device:
    """Those of a model's sensors that a device has, in the model's order."""

    spec: Spec
    sensors: tuple[DeviceSensor, ...]

    @classmethod
    def of(cls, recording: Recording, spec: Spec) -> "Device":
        """The device that made a recording, as `recording_like` gives it."""
        sensors = []
        for sensor in spec.sensors:
            if (signal := recording.signals.get(sensor.name)) is not None:
                zero = tuple(np.broadcast_to(signal.file_zero, sensor.channels).tolist())
                own = (signal.rate_hz, signal.unit, signal.channels, signal.file_gain, zero)
                sensors.append(DeviceSensor(sensor, spec.frame_samples(sensor), *own, bool(signal.gravity)))
        return cls(spec, tuple(sensors))

    @property
    def names(self) -> list[str]:
        return [sensor.model.name for sensor in self.sensors]

    @property
    def patience_s(self) -> float:
        """How far a sensor may fall behind the others before a live export goes on without it."""
        return max(_PATIENCE_S, *(sensor.gap_s for sensor in self.sensors))

    @property
    def overdue_s(self) -> float:
        """A live export computes a frame, whatever is missing, once any sample is this far past its end."""
        return self.patience_s + max(sensor.look_ahead_s for sensor in self.sensors)

    def rows(self, recording: Recording) -> Rows:
        """A recording's samples as the device gave them, in its own units and signs."""
        rows = {}
        for name, sensor in zip(self.names, self.sensors, strict=True):
            signal = recording.signals[name]
            values = signal.values.astype(np.float64) / sensor.gain + sensor.zero
            rows[name] = np.column_stack([signal.time_s, values])
        return rows

    def to_dict(self) -> dict[str, Any]:
        """The `device` entry of `hiar.json`: each input's name, to what the app must give for it."""
        return {
            sensor.model.name: {
                "columns": ["time_s", *sensor.channel_names],
                "unit": sensor.unit,
                "rate_hz": sensor.rate_hz,
                "gain": sensor.gain,
                "zero": list(sensor.zero),
            }
            for sensor in self.sensors
        }


def recording_like(source: Any, spec: Spec, longest_s: float = math.inf) -> Recording:
    """The recording in `source`, with the model's names for its sensors and time 0 at their first sample.

    Each sensor keeps its first `longest_s` seconds.
    """
    recordings = recordings_of(source)
    if len(recordings.names) != 1:
        raise HiarError(
            f"--like names {len(recordings.names)} recordings, which may come from several devices. "
            f"Give one of them, such as {recordings.names[0]}."
        )
    (recording,) = matched(recordings, spec)
    if not recording.signals:
        raise HiarError(f"{recording.name}: has no samples. Give --like a recording from the device.")
    if spec.reader_version == 1 and any(x.former for x in recordings.load(recording.name).signals.values()):
        raise HiarError(
            f"{recording.name}: release 1 misread this device's units or signs, and the model is from that "
            "release. Train it again, and export the new model."
        )
    start_s = min(signal.time_s[0] for signal in recording.signals.values())
    signals = {}
    for name, signal in recording.signals.items():
        kept = slice(signal.time_s.searchsorted(signal.time_s[0] + longest_s))
        signals[name] = replace(signal, time_s=signal.time_s[kept] - start_s, values=signal.values[kept])
    return replace(recording, signals=signals)
