"""What a reader gives: signals and labels."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from hiar.io.earlier_readings import EarlierReading

Kind = Literal["accelerometer", "gyroscope", "magnetometer", "other"]
LEVELS = ("atomic", "composite")
NO_ACTIVITY = "other"  # The class of the codes that `no_activity` lists.
SI_UNITS = {"accelerometer": "m/s2", "gyroscope": "rad/s", "magnetometer": "uT"}


@dataclass(frozen=True)
class Audio:
    """The sound that a signal of band energies was made from. `clipped` is a share of its samples."""

    rate_hz: float
    samples: int
    first: tuple[float, ...]
    clipped: float


@dataclass(frozen=True)
class Signal:
    """One sensor's samples.

    Attributes:
        time_s: `(sample,)`, strictly increasing. In a recording, seconds from its first sample.
        values: `(sample, channel)` in SI, axes in x, y, z order. NaN marks a missing value.
        channels: The channels' names.
        rate_hz: The sampling rate, gaps set aside.
        kind: `accelerometer`, `gyroscope`, `magnetometer` or `other`.
        unit: The unit that the file had.
        device: Sensors of one device turn together. Empty for a sensor on its own.
        gravity: Whether an accelerometer includes gravity; None where that is unknown or meaningless.
        former: How earlier releases read these values, where they read them differently.
        since: The first version of the reader that gives this signal, if `former` cannot undo the change.
        file_gain: With `file_zero`, how the file's numbers became SI: `(number - file_zero) * file_gain`.
        file_zero: One number, or one for each channel.
    """

    name: str
    time_s: NDArray[np.float64]
    values: NDArray[np.float32]
    channels: tuple[str, ...]
    rate_hz: float
    kind: Kind = "other"
    unit: str = ""
    device: str = ""
    gravity: bool | None = None
    audio: Audio | None = None
    former: EarlierReading | None = None
    since: int = 1
    file_gain: float = 1.0
    file_zero: tuple[float, ...] = (0.0,)


@dataclass(frozen=True)
class Label:
    """An activity in a span of a recording.

    Attributes:
        level: `atomic` or `composite`.
        name: The activity's class.
        start_s: When the span starts, in seconds from the recording's first sample.
        end_s: When it ends.
        weak: The activity happens somewhere in the span, and need not fill it.
    """

    level: str
    name: str
    start_s: float
    end_s: float
    weak: bool = False
