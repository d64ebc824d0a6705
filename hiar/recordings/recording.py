"""A recording: several sensors on one clock, and its labels."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from datetime import tzinfo

from hiar.io.clocks.stamps import Origin
from hiar.io.signal import Label, Signal

UNKNOWN_SUBJECT = "unknown"


@dataclass(frozen=True)
class Recording:
    """Signals by sensor name, with time 0 at the earliest sample, and labels that lie within them.

    Attributes:
        name: What its rows are called in a timeline.
        signals: Each sensor's name, to its `Signal`.
        subject: The person who wore the sensors.
        labels: What happened, each a `Label`.
        columns: The recording's row of `recordings.csv`, or what its path or its table says of it.
        origin: What the clock showed at time 0.
        timezone: The `timezone` setting of its files.
        reread: Reads it again as a given version of the reader did, for the models which learned from that.
    """

    name: str
    signals: Mapping[str, Signal]
    subject: str = ""
    labels: tuple[Label, ...] = ()
    columns: Mapping[str, str] = field(default_factory=dict)
    origin: Origin = field(default_factory=Origin)
    timezone: tzinfo | None = None
    reread: "Callable[[int], Recording] | None" = field(default=None, repr=False, compare=False)

    @property
    def duration_s(self) -> float:
        """The time at which the last sample's period ends."""
        ends = [float(s.time_s[-1]) + 1 / s.rate_hz for s in self.signals.values() if len(s.time_s)]
        return max(ends, default=0.0)


@dataclass(frozen=True)
class Part:
    """A recording, or a block of its time."""

    recording: str
    start_s: float = 0.0
    end_s: float = float("inf")


@dataclass(frozen=True)
class Summary:
    """What is known of a recording without its samples. `Recording` describes the attributes."""

    name: str
    subject: str
    duration_s: float
    labels: tuple[Label, ...]
    columns: Mapping[str, str]
    origin: Origin = field(default_factory=Origin)
    timezone: tzinfo | None = None

    @classmethod
    def of(cls, recording: Recording) -> "Summary":
        return cls(**{own.name: getattr(recording, own.name) for own in fields(cls)})
