"""Wrist-worn loggers, whose clock is set once: Axivity's and GENEActiv's files, through actfast."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiar.io.clocks import stamps
from hiar.io.clocks.ordering import repair
from hiar.io.clocks.stamps import Device, Origin, Times
from hiar.io.file_contents import FileSensor, SampleBlock
from hiar.io.formats.registry import Contents, Request, by_header, by_suffix
from hiar.io.signal import Kind
from hiar.io.sources import Source

_REMEDY = "Download it again, or export it as CSV with the maker's software."
# By the name that actfast gives a series: its tag, kind and unit.
_SENSORS: dict[str, tuple[str, Kind, str]] = {
    "acceleration": ("acc", "accelerometer", "g"),
    "gyroscope": ("gyro", "gyroscope", "deg/s"),
}
_CWA_MAGIC = b"MD"
_GENEACTIV_CSV = Device(
    ("time", "acc x", "acc y", "acc z", "light", "button", "temperature"), {"accelerometer": "g"}
)
_HEADER_BYTES = 16 << 10  # the file's header and that of its first page
_PAGE_SAMPLES = 300
_DECIMAL_COMMA = re.compile(rb"(Frequency|Temperature|voltage|gain|offset): *-?\d+,\d")


def _read_cwa(source: Source, request: Request) -> Contents:
    if not (magic := source.first_bytes(len(_CWA_MAGIC))):
        raise source.no_samples()
    if magic != _CWA_MAGIC:
        raise source.error(f"is no Axivity .cwa file. {_REMEDY}")
    with source.on_disk() as path:
        series = _load_with_actfast(path, source, "an Axivity .cwa file")
    pages = len(series["low_frequency"].get("datetime", ()))
    return logger_contents(series["high_frequency"], request, pages)


def _read_bin(source: Source, request: Request) -> Contents:
    if not (header := source.first_bytes(_HEADER_BYTES)):
        raise source.no_samples()
    if header.startswith(_CWA_MAGIC):
        return _read_cwa(source, request)
    if not header.startswith(b"Device"):
        raise source.error(f"is no GENEActiv .bin file, nor an Axivity .cwa. {_REMEDY}")
    with _with_decimal_points(source) if _DECIMAL_COMMA.search(header) else source.on_disk() as path:
        series = _load_with_actfast(path, source, "a GENEActiv .bin file")["high_frequency"]
    declared = re.search(rb"Number of Pages: *(\d{1,12})", header)
    samples = len(series.get("acceleration", ()))
    if declared and 0 < samples < int(declared[1]) * _PAGE_SAMPLES:
        source.warn(
            f"is cut off: it declares {int(declared[1]) * _PAGE_SAMPLES} samples and has {samples}. "
            "What it has is read. For the rest, download it again."
        )
    return logger_contents(series, request)


@contextmanager
def _with_decimal_points(source: Source) -> Iterator[Path]:
    """A copy that actfast can read. The maker's software writes the decimal mark of the computer's region."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "points.bin")
        with path.open("wb") as file:
            file.writelines(chunk.replace(b",", b".") for chunk in source.chunks(1 << 22))
        yield path


def _load_with_actfast(path: Path, source: Source, what: str) -> dict[str, dict[str, NDArray[Any]]]:
    """The file's `high_frequency` and `low_frequency` series, each with its arrays by name."""
    import actfast

    with source.parsing(what, _REMEDY):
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


FORMATS = [
    by_suffix(_read_cwa, ".cwa"),
    by_suffix(_read_bin, ".bin"),
    by_header(_GENEACTIV_CSV, r"device type\W+geneactiv"),
]
