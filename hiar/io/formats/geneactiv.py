"""GENEActiv's CSV export, and its .bin files through actfast."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hiar.io.device import Device
from hiar.io.formats.loggers import REMEDY, load_with_actfast, logger_contents
from hiar.io.formats.registry import Contents, Request, by_header, by_suffix
from hiar.io.sources import Source

_CSV = Device(("time", "acc x", "acc y", "acc z", "light", "button", "temperature"), {"accelerometer": "g"})
_HEADER_BYTES = 16 << 10  # the file's header and that of its first page
_PAGE_SAMPLES = 300
_DECIMAL_COMMA = re.compile(rb"(Frequency|Temperature|voltage|gain|offset): *-?\d+,\d")


def _read_bin(source: Source, request: Request) -> Contents:
    if not (header := source.first_bytes(_HEADER_BYTES)):
        raise source.no_samples()
    if not header.startswith(b"Device"):
        raise source.error(f"is no GENEActiv .bin file, nor an Axivity .cwa. {REMEDY}")
    with _with_decimal_points(source) if _DECIMAL_COMMA.search(header) else source.on_disk() as path:
        series = load_with_actfast(path, source, "a GENEActiv .bin file")["high_frequency"]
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


FORMATS = [by_suffix(_read_bin, ".bin"), by_header(_CSV, r"device type\W+geneactiv")]
