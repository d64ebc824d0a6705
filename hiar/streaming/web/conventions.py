"""A push's units and signs, made those that the model learned from.

Unless the app standardises them, an iPhone's acceleration has the opposite sign to Android's, and some of its
sensors are in g. An export names its phone, and the reader corrects it. A push does not. So a phone is taken
to be like those that the model was trained on, unless its pushes show otherwise.
"""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hiar.compat.recordings_v1 import as_read_by
from hiar.data.spec import Spec
from hiar.io.formats.sensor_logger_push import pushed_signals
from hiar.io.signal import Signal
from hiar.io.units import G
from hiar.recordings.recording import Recording
from hiar.streaming.web.push import Push

# The names that the app's exports give a model's sensors, after `plain`.
APP_SENSOR = re.compile(
    r"(accelerometer|gyroscope|magnetometer)(uncalibrated)?|totalacceleration|(wristmotion|headphone).*"
)
_UNCALIBRATED = "accelerometeruncalibrated"
# These fields hold gravity. Their length is 1 on an iPhone that does not standardise, and else 9.8.
_GRAVITY_FIELDS = {_UNCALIBRATED: ("x", "y", "z"), "wristmotion": ("gravityX", "gravityY", "gravityZ")}
_NEAR = 1.5  # a length counts if it is within this factor of either


def plain(name: str) -> str:
    """A sensor's name in the one spelling that a push and an export share."""
    return re.sub(r"[\s_]", "", name.casefold())


class Conventions:
    """Turns one phone's pushes into signals.

    Args:
        sign: `ios` for an iPhone that does not standardise, `android` for any other phone, or None.
        note: Takes a warning.
    """

    def __init__(self, spec: Spec, sign: str | None, note: Callable[[str], None]) -> None:
        self._reader_version, self._note = spec.reader_version, note
        flipped_in_training = any(sensor.source_opposite for sensor in spec.sensors)
        self._trained_on_iphone = flipped_in_training or any(
            sensor.source_unit == "g" and APP_SENSOR.fullmatch(plain(sensor.name)) for sensor in spec.sensors
        )
        # An iPhone's files that came without Metadata.csv kept their sign, so its pushes must as well.
        self._flips_iphone = flipped_in_training or sign == "ios"
        self._known_iphone: bool | None = None if sign is None else sign == "ios"

    def signals(self, push: Push) -> list[Signal]:
        if self._known_iphone is None:
            self._known_iphone = _shows_iphone(push)
            if self._known_iphone and not self._trained_on_iphone and self._reader_version > 1:
                self._note(
                    "This iPhone does not standardise its signs. If the model learned from Android or from "
                    'standardised exports, turn on "Standardise Units & Frames" in the app, '
                    "or give --sign ios."
                )
        iphone = self._trained_on_iphone if self._known_iphone is None else self._known_iphone
        sign = "android" if not iphone else "ios" if self._flips_iphone else None
        signals = {}
        with np.errstate(over="ignore"):
            for name, readings in push.sensors.items():
                for signal in pushed_signals(name, readings.time_s, readings.columns, sign):
                    in_g = sign is None and plain(name) == _UNCALIBRATED
                    signals[signal.name] = replace(signal, values=signal.values * G) if in_g else signal
            return list(as_read_by(Recording("", signals), self._reader_version).signals.values())


def _shows_iphone(push: Push) -> bool | None:
    """Whether a push is that of an iPhone that does not standardise. None if nothing in it tells."""
    sensors = {plain(name): readings.columns for name, readings in push.sensors.items()}
    if push.has_accuracy or "totalacceleration" in sensors:
        return False
    for name, fields in _GRAVITY_FIELDS.items():
        if set(fields) <= sensors.get(name, {}).keys():
            length = np.median(np.hypot.reduce([sensors[name][field] for field in fields]))
            for gravity, iphone in ((1.0, True), (G, False)):
                if gravity / _NEAR < length < gravity * _NEAR:
                    return iphone
    return None
