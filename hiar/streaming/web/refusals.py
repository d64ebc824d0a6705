"""Whose samples the server refuses, and why. A phone shows no reply, so the page and the terminal must."""

import time
from collections.abc import Callable
from typing import NamedTuple

from hiar.streaming.messages import printable
from hiar.streaming.web.log import LimitedLog

MAX_KEPT = 1000
MENDED_S = 5.0  # a refusal is over when other samples are accepted, and it has not recurred for this long
FORGOTTEN_S = 120.0  # and in any case after this long
_MAX_REASONS = 5  # of one sender
_LONGEST_REASON = 600


class Refusal(NamedTuple):
    """A reason, and when it last applied, by `time.monotonic`."""

    reason: str
    at: float


class Refusals:
    """The refusals that still apply, by sender and sensor. The sensor is None for a whole message."""

    def __init__(self, report: Callable[[str], None]) -> None:
        self._log = LimitedLog(report)
        self._by_sender: dict[str, dict[str | None, Refusal]] = {}  # the latest refused is last

    def add(self, sender: str, sensor: str | None, reason: str) -> None:
        sensor, reason = sensor and printable(sensor), printable(reason, _LONGEST_REASON)
        sender = printable(sender)
        own = self._by_sender[sender] = self._by_sender.pop(sender, {})
        own.pop(sensor, None)
        own[sensor] = Refusal(reason, time.monotonic())
        if len(own) > _MAX_REASONS:
            del own[next(iter(own))]
        if len(self._by_sender) > MAX_KEPT:
            del self._by_sender[next(iter(self._by_sender))]
        # A sender that invents sensor names must not use up the log for the others.
        if len(own) < _MAX_REASONS:
            self._log(f"Samples of {sender} are refused. {reason}", (sender, sensor))

    def accepted(self, sender: str, sensor: str | None) -> None:
        """Note that samples were accepted, which ends the refusal of that sensor and any that are old."""
        if own := self._by_sender.get(sender):
            now = time.monotonic()
            for key in [key for key, x in own.items() if (key and key == sensor) or now - x.at > MENDED_S]:
                del own[key]

    def current(self) -> dict[str, list[Refusal]]:
        """By sender, the refusals that still apply. The latest refused sender is last."""
        since = time.monotonic() - FORGOTTEN_S
        kept = {name: [x for x in own.values() if x.at > since] for name, own in self._by_sender.items()}
        return {name: own for name, own in kept.items() if own}
