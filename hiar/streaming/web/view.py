"""The live page, and the state that it asks for again and again."""

import base64
import hashlib
import math
import time
from importlib.resources import files
from typing import Any

import numpy as np

from hiar.data.spec import SensorSpec
from hiar.io.signal import Signal
from hiar.streaming.stream import RECENT_S
from hiar.streaming.web.hub import MAX_ENDED_SHOWN, Hub
from hiar.streaming.web.refusals import Refusal, Refusals
from hiar.streaming.web.wearer import Wearer
from hiar.timelines.plot import colours

_SHOWN_REFUSED = 20
_REFUSED_S = 2.0  # a wearer shows as refused when refusals have gone on for this long with no new samples
_SHOWN_ROWS = 400
_SHOWN_SENSORS = 12
_SHOWN_CHANNELS = 8
_POINTS_ON_PAGE = 10_000  # of all sensors together; each gets its share, within the next two
_FEWEST_POINTS, _MOST_POINTS = 100, 500
_DIGITS = 3  # of the largest value drawn


def page() -> tuple[str, str]:
    """The page, which holds no one's data, and the security policy that lets only its own code run."""
    html, style, script = (
        files("hiar.streaming.web").joinpath("page", f"live.{suffix}").read_text(encoding="utf-8")
        for suffix in ("html", "css", "js")
    )
    html = html.replace("<style></style>", f"<style>{style}</style>")
    html = html.replace("<script></script>", f"<script>{script}</script>")
    style_hash, script_hash = (
        base64.b64encode(hashlib.sha256(text.encode()).digest()).decode() for text in (style, script)
    )
    own_code = f"style-src 'sha256-{style_hash}'; script-src 'sha256-{script_hash}'"
    return html, f"{own_code}; connect-src 'self'; img-src data:"


async def state(hub: Hub, refused_addresses: Refusals) -> dict[str, Any]:
    """The model's classes, the open wearers followed by those that ended last, and who else is refused."""
    spec, refusals = hub.spec, hub.refusals.current()
    shown = [(wearer, refusals.pop(recording, [])) for recording, wearer in hub.open.items()]
    shown += [(wearer, []) for wearer in list(reversed(hub.ended))[:MAX_ENDED_SHOWN]]
    refused = [
        *list(refusals.items())[-_SHOWN_REFUSED:],
        *list(refused_addresses.current().items())[-_SHOWN_REFUSED:],
    ]
    sensors = spec.sensors[:_SHOWN_SENSORS]
    points = min(max(_POINTS_ON_PAGE // max(len(shown) * len(sensors), 1), _FEWEST_POINTS), _MOST_POINTS)
    wearers = []
    for wearer, own_refusals in shown:
        wearers.append(_wearer(wearer, own_refusals, sensors, points))
        await hub.give_way()
    return {
        "delay_s": hub.delay_s,
        "recent_s": RECENT_S,
        "levels": [
            {"name": level, "colours": list(colours(spec, level).items())}
            for level in sorted(spec.classes, reverse=True)
        ],
        "wearers": wearers,
        "refused": [{"name": name, "reasons": _reasons(own)} for name, own in sorted(refused)],
    }


def _reasons(refusals: list[Refusal]) -> list[str]:
    return sorted({refusal.reason for refusal in refusals})


def _status(wearer: Wearer, refusals: list[Refusal]) -> str:
    if wearer.stream is None:
        return "ended"
    if any(not wearer.samples or refusal.at - wearer.advanced > _REFUSED_S for refusal in refusals):
        return "refused"
    return "stalled" if wearer.is_stalled else "partly refused" if refusals else "live"


def _wearer(
    wearer: Wearer, refusals: list[Refusal], sensors: tuple[SensorSpec, ...], points: int
) -> dict[str, Any]:
    signals = wearer.signals()
    rows = wearer.finished_rows(_SHOWN_ROWS) + wearer.open_rows()
    return {
        "name": wearer.name,
        "status": _status(wearer, refusals),
        "quiet_s": round(time.monotonic() - wearer.heard, 1),
        "samples": wearer.samples,
        "notes": wearer.notes,
        "reasons": _reasons(refusals),
        "rows": [{key: value for key, value in row.items() if key != "recording"} for row in rows],
        "signals": [_trace(signals[s.name], s, points) for s in sensors if s.name in signals],
    }


def _trace(signal: Signal, sensor: SensorSpec, points: int) -> dict[str, Any]:
    """About `points` samples of a signal, rounded. A missing value becomes null in JSON."""
    stride = max(round(len(signal.time_s) / points), 1)
    values = signal.values[::stride, :_SHOWN_CHANNELS].astype(np.float64)
    largest = np.abs(values[np.isfinite(values)]).max(initial=0) or 1.0
    return {
        "name": sensor.name,
        "unit": sensor.unit,
        "time_s": signal.time_s[::stride].round(3).tolist(),
        "channels": values.T.round(_DIGITS - 1 - math.floor(math.log10(largest))).tolist(),
    }
