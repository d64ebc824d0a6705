"""ActiGraph's .gt3x: a zip archive of info.txt and either log.bin or, from old firmware, activity.bin.

The layouts are those of the maker's GT3X-File-Format and NHANES-GT3X-File-Format. No permissive library will
do: actfast skips the 16-bit records of the GT9X Link and ignores info.txt.
"""

import re
import struct
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from hiar.io import limits
from hiar.io.earlier_readings import EarlierReading
from hiar.io.file_contents import Growing
from hiar.io.formats.loggers import logger_contents
from hiar.io.formats.registry import Contents, Request, by_suffix
from hiar.io.sources import Source
from hiar.io.text import decode

_HEADER = struct.Struct("<BBIH")  # a separator, the record's type, its second, and the size of what follows
_SEPARATOR = 0x1E
_12_BITS_YXZ, _PARAMETERS, _16_BITS, _12_BITS_XYZ = 0x00, 0x15, 0x1A, 0x1B  # the types of records
_SCALE_PARAMETER = b"\0\0\x37\0"
_YXZ = [1, 0, 2]
_LONGEST_RECORD = _HEADER.size + 0xFFFF + 1
_NOT_ZERO = re.compile(rb"[^\0]")
_FIRST_RECORDS = 20  # The parameters are among these.
_MOST_FAULTS = 100_000  # Past these, the rest of a log is taken to be noise.
_LONGEST_PAUSE_S = 90 * 86_400
_BLOCK_BYTES = 9 << 17  # Nine bytes hold two samples of 12 bits an axis.
_COUNTS_PER_G = {"NEO": "341", "MRA": "341", "CLE": "341", "MOS": "256"}  # where the file states none
_TICKS_AT_1970 = 621_355_968_000_000_000  # .NET counts tenths of a microsecond from the year 1.
_REMEDY = "Export it as CSV with the maker's software."

# Nanoseconds, and counts as `(sample, axis)`.
_Block = tuple[NDArray[np.int64], NDArray[Any]]


def _read(source: Source, request: Request) -> Contents:
    stamps, values = Growing(np.int64), Growing(np.float32, 3)
    with source.on_disk() as path, source.parsing("a .gt3x file", _REMEDY):
        members = source.members(path)
        info = _info(path, members, source)
        has_log = "log.bin" in members
        rate_hz = _stated(info.get("Sample Rate", ""), "sample rate", source)
        scale = info.get("Acceleration Scale") or (_scale_in_log(path, source) if has_log else "")
        counts_per_g = _stated(
            scale or _COUNTS_PER_G.get(info.get("Serial Number", "")[:3], ""), "scale", source
        )
        with Source(path, "log.bin" if has_log else "activity.bin").open() as stream:
            blocks = _log(stream, rate_hz, source) if has_log else _activity(stream, rate_hz, info)
            for nanoseconds, counts in blocks:
                stamps.extend(len(counts))[:] = nanoseconds
                values.extend(len(counts))[:] = counts / counts_per_g
    acceleration = values.done()
    # This firmware of the wGT3X-BT turned the axes by a quarter about z.
    turned = info.get("Serial Number", "").startswith("MOS") and info.get("Firmware") == "1.6.0"
    if turned:
        acceleration[:, 0], acceleration[:, 1] = acceleration[:, 1].copy(), -acceleration[:, 0]
    contents = logger_contents({"datetime": stamps.done(), "acceleration": acceleration}, request)
    if turned:
        contents.blocks[0].sensors[0].former = EarlierReading(axes=(-2, 1, 3))
    return contents


def _info(path: Path, members: list[str], source: Source) -> dict[str, str]:
    if "info.txt" not in members or not {"log.bin", "activity.bin"} & set(members):
        raise source.error(f"has no info.txt, or neither log.bin nor activity.bin. {_REMEDY}")

    def text(member: str) -> str:
        return decode(Source(path, member).read(limits.CONFIG_BYTES)) if member in members else ""

    if re.search(r'"isCalibrated"\s*:\s*false', text("calibration.json")):
        raise source.error(f"holds uncalibrated samples. {_REMEDY}")
    pairs = (line.partition(":") for line in text("info.txt").lstrip("\ufeff").splitlines())
    return {key.strip(): value.strip() for key, _, value in pairs}


def _stated(text: str, what: str, source: Source) -> float:
    number = text.partition(" ")[0].replace(",", ".")
    if not re.fullmatch(r"[1-9]\d{0,4}(\.\d*)?", number):
        raise source.error(f"states no {what} in its info.txt. {_REMEDY}")
    return float(number)


def _scale_in_log(path: Path, source: Source) -> str:
    """The counts in a g that the log's parameters give, each of which has a key and a value of four bytes."""
    with Source(path, "log.bin").open() as stream:
        for kind, _, body in islice(_records(stream, source), _FIRST_RECORDS):
            for at in range(0, len(body) - 7, 8) if kind == _PARAMETERS else ():
                if body[at : at + 4] == _SCALE_PARAMETER:
                    fraction = int.from_bytes(body[at + 4 : at + 7], "little", signed=True) / (1 << 23)
                    (exponent,) = struct.unpack_from("b", body, at + 7)
                    return str(fraction * 2.0**exponent)
    return ""


def _log(stream: IO[bytes], rate_hz: float, source: Source) -> Iterator[_Block]:
    """The samples of log.bin, which has a record for each second."""
    for kind, second, body in _records(stream, source):
        if kind == _16_BITS:
            counts = np.frombuffer(body, "<i2", len(body) // 6 * 3).reshape(-1, 3)
        elif kind in (_12_BITS_YXZ, _12_BITS_XYZ):
            counts = _unpack(body)  # The record of one byte that docking writes gives no sample.
            counts = counts[:, _YXZ] if kind == _12_BITS_YXZ else counts
        else:
            continue
        yield second * 10**9 + (np.arange(len(counts)) * (1e9 / rate_hz)).astype(np.int64), counts


def _records(stream: IO[bytes], source: Source) -> Iterator[tuple[int, int, bytes]]:
    """The type, second and body of each sound record. Zero bytes may stand between records."""
    data, at, faults = b"", 0, 0
    last_second: int | None = None
    while faults < _MOST_FAULTS:
        if len(data) - at < _LONGEST_RECORD and (more := stream.read(_BLOCK_BYTES)):
            data, at = data[at:] + more, 0
        if at >= len(data):
            break
        if not data[at]:
            following = _NOT_ZERO.search(data, at)
            at = following.start() if following else len(data)
            continue
        separator, kind, second, size = _HEADER.unpack(data[at : at + _HEADER.size].ljust(_HEADER.size))
        end = at + _HEADER.size + size + 1
        # After a fault, one false start in 256 passes the checksum, so its time must be likely too.
        likely = not faults or last_second is None or abs(second - last_second) < _LONGEST_PAUSE_S
        if separator == _SEPARATOR and end <= len(data) and likely and _checksum_holds(data[at:end]):
            yield kind, second, data[at + _HEADER.size : end - 1]
            at, last_second = end, second
            continue
        faults += 1
        found = data.find(_SEPARATOR, at + 1)
        at = found if found >= 0 else len(data)
    if faults:
        source.warn("has damaged records, or is cut off. The rest is read.")


def _checksum_holds(record: bytes) -> bool:
    return bool(np.bitwise_xor.reduce(np.frombuffer(record, np.uint8)) == 0xFF)


def _activity(stream: IO[bytes], rate_hz: float, info: dict[str, str]) -> Iterator[_Block]:
    """The samples of activity.bin, which follow each other from the start date. Rows of zeros are a gap."""
    start_ns, done = (int(info["Start Date"]) - _TICKS_AT_1970) * 100, 0
    while block := stream.read(_BLOCK_BYTES):
        counts = _unpack(block)[:, _YXZ]
        rows = np.flatnonzero(counts.any(1))
        yield start_ns + ((done + rows) * (1e9 / rate_hz)).astype(np.int64), counts[rows]
        done += len(counts)


def _unpack(body: bytes) -> NDArray[Any]:
    """Samples of 12 bits an axis. Three bytes hold two values."""
    a, b, c = np.frombuffer(body + bytes(-len(body) % 3), np.uint8).reshape(-1, 3).T.astype(np.int16)
    unsigned = np.stack([a << 4 | b >> 4, (b & 15) << 8 | c], axis=1).ravel()[: len(body) * 2 // 9 * 3]
    return ((unsigned ^ 2048) - 2048).reshape(-1, 3)


FORMATS = [by_suffix(_read, ".gt3x")]
