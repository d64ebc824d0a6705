"""The JSON messages of `hiar stream`."""

import json
from collections.abc import Iterator
from io import BufferedIOBase
from typing import Any

import msgspec

from hiar.errors import HiarError

MAX_LINE_BYTES = 4 << 20
MAX_NAME_LENGTH = 200
_READ_BYTES = 1 << 16
_EXAMPLE = '{"sensor": "wrist_acc", "time_s": 0.02, "values": [0.1, 0.2, 9.8]}'


class Message(msgspec.Struct, gc=False):
    """Samples of one sensor of a recording, or the recording's end, or both."""

    sensor: str | None = None
    time_s: float | list[float] | None = None
    values: float | list[float | list[float | None] | None] | None = None
    recording: str | int = "stream"
    end: bool = False

    def __post_init__(self) -> None:
        if self.sensor is None or self.time_s is None or self.values is None:
            if not self.end:
                raise HiarError('It needs "sensor", "time_s" and "values".')
            self.sensor = None


_decode_strictly = msgspec.json.Decoder(Message).decode


def decode_line(line: bytes) -> Message | None:
    """The message in a line, or None if the line is blank."""
    if len(line) > MAX_LINE_BYTES:
        raise HiarError(f"It is over {MAX_LINE_BYTES >> 20} MB. Send fewer samples in a line.")
    try:
        return _decode_strictly(line)
    except (msgspec.DecodeError, RecursionError, UnicodeDecodeError):
        return to_message(parse_json(line)) if line.strip() else None


def parse_json(text: bytes) -> Any:
    """Any JSON, even with what the standard forbids and senders write all the same: NaN, and a BOM."""
    try:
        try:
            return msgspec.json.decode(text)
        except msgspec.DecodeError:
            return json.loads(text.decode("utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise _malformed(error) from error


def to_message(parsed: Any) -> Message:
    try:
        return msgspec.convert(parsed, Message)
    except (ValueError, OverflowError, msgspec.ValidationError) as error:
        raise _malformed(error) from error


def _malformed(error: Exception) -> HiarError:
    return HiarError(f"{error}. Write UTF-8 lines such as {_EXAMPLE}.")


def recording_of(parsed: Any) -> str | None:
    """The recording that a parsed message names, even if the rest of it is malformed."""
    name = parsed.get("recording") if isinstance(parsed, dict) else None
    return str(name) if isinstance(name, str | int) else None


def printable(text: str, longest: int = MAX_NAME_LENGTH) -> str:
    """A sender's text, cut short and with no control characters, so that it is safe to print."""
    shown = "".join(letter if letter.isprintable() else "?" for letter in text[:longest])
    return shown + "…" * (len(text) > longest)


def check_name(recording: str) -> None:
    if len(recording) > MAX_NAME_LENGTH or not recording.isprintable():
        raise HiarError(f"Give the recording a name of up to {MAX_NAME_LENGTH} printable characters.")


def whole_lines(source: BufferedIOBase) -> Iterator[bytes]:
    """Whole lines, as many as have come. A line over the limit is cut short, so that it fills no memory."""
    rest = b""
    while block := source.read1(_READ_BYTES):
        end = block.rfind(b"\n") + 1
        if end:
            yield rest + block[:end]
            rest = block[end:]
        elif len(rest) <= MAX_LINE_BYTES:
            rest += block
    yield rest
