"""Making sure that no worker process outlives its comparison."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

_TERMINATED = 128 + signal.SIGTERM  # the exit code that shells and schedulers expect
_CHECK_EVERY_S = 1.0


@contextmanager
def exiting_on_sigterm() -> Iterator[None]:
    """Let SIGTERM raise `SystemExit`, on which joblib ends its workers. A caller's own handler is kept."""

    def leave(*_: object) -> None:
        raise SystemExit(_TERMINATED)

    is_main = threading.current_thread() is threading.main_thread()
    if replaced := is_main and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, leave)
    try:
        yield
    finally:
        if replaced:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


@cache
def exit_with_parent(parent_pid: int) -> None:
    """In a child of that process, exit soon after it does. A parent that gets SIGKILL cannot end a worker."""

    def watch() -> None:
        while os.getppid() == parent_pid:  # on Unix, an orphan gets another parent
            time.sleep(_CHECK_EVERY_S)
        os._exit(_TERMINATED)

    if os.getppid() == parent_pid:
        threading.Thread(target=watch, daemon=True).start()
