"""Signal handling and messages for the commands that run until they are stopped."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

# Ctrl-C, a request to end, and the closing of the terminal on Unix and on Windows.
_STOP_SIGNALS = [
    getattr(signal, x) for x in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, x)
]


@contextmanager
def stopping(stop: threading.Event | None) -> Iterator[None]:
    """Let the signals that end a process set `stop`, so that no stream is left half updated.

    With None, they raise `KeyboardInterrupt`. Under `nohup`, closing the terminal still stops nothing.
    """
    handler = signal.default_int_handler if stop is None else lambda *_: stop.set()
    numbers = _STOP_SIGNALS if threading.current_thread() is threading.main_thread() else []
    before = {number: signal.signal(number, handler) for number in numbers if not _is_nohup(number)}
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)


def _is_nohup(number: signal.Signals) -> bool:
    return number.name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN


def say(message: str) -> None:
    """Print to standard error. If that has gone with the terminal, the rows must still be written."""
    try:
        print(f"hiar: {message}", file=sys.stderr, flush=True)
    except OSError:
        _discard_output(sys.stderr)


def _discard_output(file: TextIO) -> None:
    with Path(os.devnull).open("w") as nowhere:
        os.dup2(nowhere.fileno(), file.fileno())


def say_warning(message: str) -> None:
    say(f"warning: {message}")
