"""What one file holds, before its units are settled and its clock is set beside those of other files."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from hiar.io.clocks.stamps import Origin, Times
from hiar.io.earlier_readings import EarlierReading
from hiar.io.signal import Audio, Kind
from hiar.io.sources import Source

Clock = Literal["elapsed", "number", "stamps", "ticks", "minutes", "day", "local", "utc"]
Whose = tuple[tuple[str, str], ...]


@dataclass
class FileSensor:
    """Values as the file has them.

    Attributes:
        tag: Tells the sensor from others in its file, as in `left_acc`. Empty if the file's stem names it.
        kind: None where the file does not say.
        unit: Empty where the file does not say.
        linear: Whether its name suggests that gravity was removed. ROS calls any acceleration linear.
        place: That part of `tag` which names a device.
        usual_units: By kind, the units that the exporting device is known to write.
        zero: The count at which the sensor measures nothing, for all channels or for each.
        gain: What the file's numbers have been multiplied by already, such as -1 for the opposite sign.
        former: How earlier releases read these values, where they read them differently.
    """

    tag: str
    values: NDArray[np.float32]
    channels: tuple[str, ...]
    kind: Kind | None = None
    unit: str = ""
    linear: bool = False
    place: str = ""
    usual_units: dict[str, str] = field(default_factory=dict)
    gravity: bool | None = None
    audio: Audio | None = None
    former: EarlierReading | None = None
    gain: float = 1.0
    zero: float | tuple[float, ...] = 0.0


@dataclass(frozen=True)
class RawLabel:
    """A label as its file has it.

    Attributes:
        start: NaN if empty. A date whose day and month could be swapped has two readings.
        clock: What the times count: seconds from the first sample (`elapsed`); those or a sensor's own
            stamps (`number`, or `stamps` if the latter is likelier); `stamps` that may still be in the
            unit of the sensor's clock (`ticks`);
            a time such as 01:05 (`minutes`) or 10:01:05 (`day`); or seconds since 1970.
        utc_offset_s: Of the zone that the times named.
        shift_s: To add, once the times are seconds from the first sample.
        is_note: Whether only its start was noted. Outside the recording, it is left out and no error.
    """

    source: Source
    line: int
    recording: str
    level: str
    name: str
    start: tuple[float, ...]
    end: tuple[float, ...]
    clock: Clock = "elapsed"
    weak: bool = False
    utc_offset_s: float | None = None
    shift_s: float = 0.0
    is_note: bool = False

    def __str__(self) -> str:
        return f"{self.source}, line {self.line}" if self.line else str(self.source)


@dataclass(frozen=True)
class Roles:
    """What became of those of a table's columns that are no inputs. Each is given by its name or number.

    Attributes:
        labels: Each label column, with its level.
        doubtful: Columns that look like labels, and were left out.
        left_out: All columns that are no inputs, and that a setting may name.
        restarts_at: A label column at whose changes the clock starts again.
    """

    subject: str = ""
    sessions: tuple[str, ...] = ()
    labels: tuple[tuple[str, str], ...] = ()
    doubtful: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()
    restarts_at: str = ""


@dataclass
class SampleBlock:
    """Sensors that share their time stamps, and the labels beside them, in the seconds of `time_s`.

    Attributes:
        whose: What the table's columns say of these rows, as in `(("subject", "3"), ("trial", "2"))`.
        repeat: How many earlier recordings in the table have the same `whose`.
        sensor_clock_s: What the sensor's own clock showed at the first row, if the stamps are a phone's.
        since: The first version of the reader that gives these samples and columns.
    """

    source: Source
    time_s: Times
    rate_hz: float
    origin: Origin
    sensors: list[FileSensor]
    labels: list[RawLabel] = field(default_factory=list)
    whose: Whose = ()
    repeat: int = 0
    sensor_clock_s: float | None = None
    roles: Roles = Roles()
    since: int = 1


class Growing:
    """An array that gains rows in place, so that a long file never needs twice its memory.

    Room is reserved for `expected` rows. What is never filled takes no memory.
    """

    def __init__(self, dtype: Any, *shape: int, expected: int = 0) -> None:
        self._array, self._shape, self.count = np.empty((expected, *shape), dtype), shape, 0

    def extend(self, rows: int) -> NDArray[Any]:
        """The new rows, to fill before the next call."""
        self.count += rows
        if self.count == rows > len(self._array):
            self._array = np.empty((rows, *self._shape), self._array.dtype)
        elif self.count > len(self._array):
            self._array.resize((self.count + len(self._array) // 32, *self._shape), refcheck=False)
        return self._array[self.count - rows : self.count]

    def done(self) -> NDArray[Any]:
        if self.count < len(self._array):
            self._array.resize((self.count, *self._shape), refcheck=False)
        return self._array
