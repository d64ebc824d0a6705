"""What the binary files of wrist-worn loggers share: stamped samples, on a clock that is set once."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiar.io.clocks import stamps
from hiar.io.clocks.ordering import repair
from hiar.io.clocks.stamps import Origin, Times
from hiar.io.file_contents import FileSensor, SampleBlock
from hiar.io.formats.registry import Contents, Request
from hiar.io.signal import Kind
from hiar.io.sources import Source

REMEDY = "Download it again, or export it as CSV with the maker's software."
# By the name that actfast gives a series: its tag, kind and unit.
_SENSORS: dict[str, tuple[str, Kind, str]] = {
    "acceleration": ("acc", "accelerometer", "g"),
    "gyroscope": ("gyro", "gyroscope", "deg/s"),
}


def load_with_actfast(path: Path, source: Source, what: str) -> dict[str, dict[str, NDArray[Any]]]:
    """The file's `high_frequency` and `low_frequency` series, each with its arrays by name."""
    import actfast

    with source.parsing(what, REMEDY):
        found: Any = actfast.read(path, lenient=True)
    for message in found["warnings"][:1]:
        source.warn(f"is damaged in {len(found['warnings'])} places ({message!r:.100}). The rest is read.")
    return {"high_frequency": {}, "low_frequency": {}} | dict(found["timeseries"])


def logger_contents(series: dict[str, NDArray[Any]], request: Request, pages: int = 0) -> Contents:
    """The sensors in `series`, whose `datetime` is in nanoseconds.

    If there are `pages`, only the first stamp of each page is trusted.
    """
    source, settings = request.source, request.settings
    if not len(series.get("acceleration", ())):
        raise source.no_samples("has no samples of acceleration.")
    nanoseconds = series["datetime"]
    sensors = [
        FileSensor(tag, np.require(series[key], np.float32, "W"), ("x", "y", "z"), kind, unit)
        for key, (tag, kind, unit) in _SENSORS.items()
        if key in series and series[key].shape == (len(nanoseconds), 3)
    ]
    if not sensors:
        raise source.error("is damaged: its times and samples do not match. Download it again.")
    # These clocks are set to local time once, and know nothing of summer time.
    origin = Origin(int(nanoseconds[0]) / 1e9, "local").in_zone(settings.timezone)
    times = _seconds(np.require(nanoseconds, np.int64, "W"))
    if pages > 1 and len(times) % pages == 0:
        _spread(times.reshape(pages, -1))
    times, arrays, rate_hz = repair(times, [s.values for s in sensors], True, source, settings)
    for sensor, values in zip(sensors, arrays, strict=True):
        sensor.values = values
    return Contents([SampleBlock(source, times, rate_hz, origin, sensors)])


def _seconds(nanoseconds: NDArray[np.int64]) -> Times:
    """Seconds from the first stamp, in the stamps' own memory."""
    first, times = int(nanoseconds[0]), nanoseconds.view(np.float64)
    for block in stamps.blocks(len(times)):
        times[block] = (nanoseconds[block] - first) / 1e9
    return times


def _spread(pages: Times) -> None:
    """Space each page's samples up to the next page. They come at the nominal rate, which is 1 or 2 % off."""
    size = pages.shape[1]
    nominal = (pages[0, -1] - pages[0, 0]) / max(size - 1, 1)
    steps = np.diff(pages[:, 0]) / size
    if not (sound := np.abs(steps - nominal) < 0.1 * nominal).any():
        return
    steps = np.r_[np.where(sound, steps, np.median(steps[sound])), np.median(steps[sound])]
    for first in range(0, len(pages), 4096):
        some = slice(first, first + 4096)
        pages[some] = pages[some, :1] + steps[some, None] * np.arange(size)
