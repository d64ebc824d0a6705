"""What a model expects and what it gives. Checkpoints and exports carry it."""

import copy
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from statistics import median
from typing import Any

from hiar import __version__
from hiar.errors import HiarError
from hiar.io.settings import READER_VERSION

FORMAT_VERSION = 3


@dataclass(frozen=True)
class SensorSpec:
    """One input of a model.

    Attributes:
        name: The name by which a recording's sensor is matched to it.
        channels: How many channels it has.
        rate_hz: The rate at which the model takes it.
        unit: The unit in which the model takes it.
        kind: `accelerometer`, `gyroscope`, `magnetometer` or `other`.
        device: Sensors with the same device move and turn together.
        source_rate_hz, source_unit: What the training files had.
        gravity: Whether an accelerometer includes gravity, if that is known.
        envelope: The model takes the strength of the signal's fast part, and not the signal itself.
        source_opposite: The training files had the opposite sign, which the reader corrected.
    """

    name: str
    channels: int
    rate_hz: float
    unit: str = ""
    kind: str = "other"
    device: str = ""
    channel_names: tuple[str, ...] = ()
    source_rate_hz: float = 0.0
    source_unit: str = ""
    gravity: bool | None = None
    envelope: bool = False
    source_opposite: bool = False


@dataclass(frozen=True)
class Spec:
    """A model's description.

    Frame `i` covers `[i * hop_s, (i + 1) * hop_s)`, and holds a whole number of each sensor's samples.

    Attributes:
        sensors: The model's inputs, each a `SensorSpec`.
        classes: Class names, for each level that the model gives.
        hop_s: The length of a frame.
        context_s: A frame's output depends on no input further away than this, on either side.
        align_frames: Shifting the input by a multiple of this many frames shifts the output alike.
        atomic_overlap: Whether atomic labels overlapped in training. If not, one class wins each frame.
        background: The class that unlabelled time was given in training, if any.
        decoding: What turns scores into events: thresholds and the like, fitted on held-out data.
        ahead_s: Of a live model, how far past a frame's end it looks. None for any other model.
        reader_version: The version of the reader that read the training files. The model gets its values.
    """

    sensors: tuple[SensorSpec, ...]
    classes: dict[str, tuple[str, ...]]
    hop_s: float
    context_s: float = 0.0
    align_frames: int = 1
    atomic_overlap: bool = False
    background: str | None = None
    decoding: dict[str, Any] = field(default_factory=dict)
    ahead_s: float | None = None
    reader_version: int = READER_VERSION

    @property
    def context_frames(self) -> int:
        """The context, rounded up to a multiple of `align_frames`."""
        return math.ceil(self.context_s / self.hop_s / self.align_frames - 1e-9) * self.align_frames

    @property
    def ahead_frames(self) -> int:
        """How many frames ahead the model looks."""
        return self.context_frames if self.ahead_s is None else round(self.ahead_s / self.hop_s)

    def frame_samples(self, sensor: SensorSpec) -> int:
        return round(sensor.rate_hz * self.hop_s)

    def with_classes(self, level: str, names: Sequence[str]) -> "Spec":
        """More classes, which come last and get the median of the others' thresholds."""
        decoding = copy.deepcopy(self.decoding)
        for key in ("thresholds", "abreu_thresholds", "min_duration_s") if level in decoding else ():
            values = decoding[level][key]
            decoding[level][key] = [*values, *[median(values)] * len(names)]
        return replace(
            self, classes={**self.classes, level: (*self.classes[level], *names)}, decoding=decoding
        )

    def to_dict(self) -> dict[str, Any]:
        """The contents of `hiar.json`, and of a checkpoint's `spec`. They name the hiar that wrote them."""
        return {"format_version": FORMAT_VERSION, "hiar_version": __version__, **asdict(self)}

    @classmethod
    def from_dict(cls, stored: dict[str, Any], source: object) -> "Spec":
        """Undo `to_dict`. `source` is the file to name in a message."""
        try:
            fields = dict(stored)
            writer = fields.pop("hiar_version", None)  # formats 1 and 2 do not record it
            if (version := fields.pop("format_version")) > FORMAT_VERSION:
                raise HiarError(
                    f"{source}: has format version {version}, and this hiar reads up to {FORMAT_VERSION}. "
                    f"Upgrade hiar{f' to {writer}, which wrote the file' if writer else ''}."
                )
            if version == 1:
                fields["reader_version"] = 1
            if fields["reader_version"] > READER_VERSION:
                raise HiarError(f"{source}: learned from a later reader's values. Upgrade hiar.")
            fields["sensors"] = tuple(
                SensorSpec(**{**s, "channel_names": tuple(s["channel_names"])}) for s in fields["sensors"]
            )
            fields["classes"] = {level: tuple(names) for level, names in fields["classes"].items()}
            return cls(**fields)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise HiarError(
                f"{source}: the model's description is damaged ({error!r}). Restore the file, or train again."
            ) from error
