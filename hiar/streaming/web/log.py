"""Warnings that senders cause, kept to a rate that can neither bury the terminal nor fill a disk."""

import logging
import time
from collections import deque
from collections.abc import Callable, Hashable

MOST_IN_A_MINUTE = 30
_MINUTE_S = 60.0
_REPEAT_S = 300.0  # a cause that persists is reported again after this long


class LimitedLog:
    """Reports each cause at most once in five minutes, and at most `MOST_IN_A_MINUTE` causes in a minute."""

    def __init__(self, report: Callable[[str], None]) -> None:
        self._report = report
        self._reported: dict[Hashable, float] = {}  # when each cause was last reported, oldest first
        self._last_minute: deque[float] = deque()

    def __call__(self, text: str, cause: Hashable = None) -> None:
        """Report `text`, unless it is too soon. By default the text is its own cause."""
        now, cause = time.monotonic(), text if cause is None else cause
        while self._reported and now - self._reported[oldest := next(iter(self._reported))] > _REPEAT_S:
            del self._reported[oldest]
        while self._last_minute and now - self._last_minute[0] > _MINUTE_S:
            self._last_minute.popleft()
        if cause in self._reported or len(self._last_minute) >= MOST_IN_A_MINUTE:
            return
        self._reported[cause] = now
        self._last_minute.append(now)
        is_last = len(self._last_minute) == MOST_IN_A_MINUTE
        self._report(text + " More such warnings are left out for up to a minute." * is_last)


class LimitedHandler(logging.Handler):
    """Passes a library's log records to a `LimitedLog`. Exceptions of one type count as one cause.

    Args:
        expected: The exceptions that a sender or the system causes. Any other is shown with its traceback.
    """

    def __init__(self, log: LimitedLog, expected: tuple[type[BaseException], ...]) -> None:
        super().__init__()
        self._log, self._expected = log, expected

    def emit(self, record: logging.LogRecord) -> None:
        error = record.exc_info[1] if record.exc_info else None
        is_expected = isinstance(error, self._expected)
        text = f"{record.getMessage()}: {error!r:.200}" if is_expected else self.format(record)
        self._log(text, type(error).__name__ if error else str(record.msg))
