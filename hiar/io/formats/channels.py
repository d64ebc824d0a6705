"""Channels that each have their own rate and unit. Those of one device and one rate are read as a table."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hiar.io import limits
from hiar.io.clocks.dates import DAY_S
from hiar.io.clocks.stamps import Device, Origin
from hiar.io.formats.registry import Contents, Request
from hiar.io.names import words_of
from hiar.io.settings import matches
from hiar.io.sources import NoSamples
from hiar.io.tables.table import memory_table

# What the experimenter's equipment noted, which would give the activity away.
_EVENTS = re.compile(r"(event )?(marker|trigger|trig|stim|event)s?( \d+)?")


@dataclass(frozen=True)
class Channel:
    """Evenly spaced values. `place` names the device that they are from, if the file does."""

    name: str
    unit: str
    rate_hz: float
    values: NDArray[np.float32]
    place: str = ""


def read_channels(channels: Sequence[Channel], origin: Origin, request: Request) -> Contents:
    """Sensors are named after their device and their channels, as in `left_shank_emg`."""
    tables: dict[tuple[str, float, int], list[Channel]] = {}
    for channel in channels:
        if _is_wanted(channel, request):
            tables.setdefault((channel.place, channel.rate_hz, len(channel.values)), []).append(channel)
    found, tags = Contents(), Counter[str]()
    for (place, _, _), members in tables.items():
        blocks = _read_table(members, origin, request).blocks
        first_words = {"".join(words_of(channel.name)[:1]) for channel in members}
        shared_word = first_words.pop() if len(first_words) == 1 else ""
        for sensor in (sensor for block in blocks for sensor in block.sensors):
            if sensor.channels != ("x", "y", "z"):
                sensor.kind = sensor.kind or "other"
            own = sensor.tag or shared_word or "channels"
            sensor.tag = "_".join((*words_of(place), own))
            sensor.place = "_".join(filter(None, (*words_of(place), sensor.place)))
            tags[sensor.tag] += 1
            if tags[sensor.tag] > 1:
                sensor.tag += f"_{tags[sensor.tag]}"
        found.blocks += blocks
    return found


def _is_wanted(channel: Channel, request: Request) -> bool:
    settings = request.settings
    patterns = (*(settings.inputs or ()), *(settings.label_column or ()), *request.options.tiers)
    if not _EVENTS.fullmatch(" ".join(words_of(channel.name))) or any(
        matches(pattern, channel.name) for pattern in patterns
    ):
        return True
    request.source.warn(
        f"the channel {channel.name!r} marks events, so it is left out. To keep it, name it in `inputs`."
    )
    return False


def _read_table(channels: list[Channel], origin: Origin, request: Request) -> Contents:
    import pandas as pd

    source, first = request.source, channels[0]
    if (
        not 0 < first.rate_hz <= limits.RATE_HZ
        or len(first.values) / first.rate_hz > limits.SPAN_DAYS * DAY_S
    ):
        raise source.error(
            f"{first.name!r} has {len(first.values)} samples at {first.rate_hz:g} Hz, past the limit of "
            f"{limits.RATE_HZ} Hz or of {limits.SPAN_DAYS} days. Export it again."
        )
    frame = pd.DataFrame({i: channel.values for i, channel in enumerate(channels)}, copy=False)
    frame.columns = [f"{x.name} ({x.unit})" if x.unit else x.name for x in channels]
    # The file states each rate, and what is set for the tables beside it does not apply.
    settings = replace(request.settings, rate_hz=None, columns=None, time_column="none")
    table = memory_table(frame, source, settings)
    try:
        return replace(request, settings=settings).samples(
            table, Device(rate_hz=first.rate_hz, origin=origin)
        )
    except NoSamples:
        source.warn(f"the channel {first.name!r} holds no measurements, so it is left out.")
        return Contents()
