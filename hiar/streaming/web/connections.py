"""Limits on connections, so that those that never finish a request cannot lock the real senders out."""

import asyncio
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

MAX_CONNECTIONS = 1000
HEADERS_WAIT_S = 10.0  # for the headers of a connection's first allowed request
IDLE_WAIT_S = 75.0  # for those of each later one
_MAX_BACKLOG = 128
_OWN_FILES = 64  # what the process needs open besides connections


def open_file_limit() -> int:
    """How many files and sockets this process may have open. It is 256 by default on macOS."""
    plenty = 8 * MAX_CONNECTIONS
    if sys.platform == "win32":
        return plenty
    import resource

    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return plenty if limit == resource.RLIM_INFINITY else limit


class Connections:
    """A server's connections. One that is not being served has a deadline, and makes room for a new one.

    Attributes:
        most: How many may be open.
        backlog: How many asyncio may accept at once. It accepts a few such batches before the first is
            closed, so they must fit beside `most` under the limit on open files.
    """

    def __init__(self, report: Callable[[str], None]) -> None:
        spare_files = max(open_file_limit() - _OWN_FILES, 16)
        self.most, self.backlog = min(MAX_CONNECTIONS, spare_files // 2), min(_MAX_BACKLOG, spare_files // 8)
        self._report = report
        # Each of these two has the longest waiting first, with the timer that closes it.
        self._unproven: dict[asyncio.Transport, asyncio.TimerHandle] = {}  # no request was allowed yet
        self._idle: dict[asyncio.Transport, asyncio.TimerHandle] = {}
        self._open: set[asyncio.Transport] = set()

    def watching(self, protocol: asyncio.Protocol) -> asyncio.Protocol:
        """A protocol that does the work of `protocol`, within these limits."""
        return _Watched(protocol, self)

    @contextmanager
    def serving(self, transport: asyncio.Transport | None) -> Iterator[None]:
        """Keep a connection open while an allowed request on it is served."""
        if transport is not None:
            self._stop_waiting(transport)
        try:
            yield
        finally:
            if transport is not None and transport in self._open:
                timer = asyncio.get_running_loop().call_later(IDLE_WAIT_S, self._close, transport)
                self._idle[transport] = timer

    def opened(self, transport: asyncio.Transport) -> None:
        if len(self._open) >= self.most:
            self._report(f"{self.most} connections are open. Those that have waited longest are closed.")
            self._close(next(iter(self._unproven or self._idle), transport))
        if not transport.is_closing():
            self._open.add(transport)
            timer = asyncio.get_running_loop().call_later(HEADERS_WAIT_S, self._close, transport)
            self._unproven[transport] = timer

    def closed(self, transport: asyncio.Transport) -> None:
        self._stop_waiting(transport)
        self._open.discard(transport)

    def _close(self, transport: asyncio.Transport) -> None:
        self.closed(transport)
        transport.abort()

    def _stop_waiting(self, transport: asyncio.Transport) -> None:
        if timer := self._unproven.pop(transport, None) or self._idle.pop(transport, None):
            timer.cancel()


class _Watched(asyncio.Protocol):
    """Tells `Connections` when a connection opens and closes, and leaves all else to another protocol."""

    def __init__(self, protocol: asyncio.Protocol, connections: Connections) -> None:
        self._protocol, self._connections = protocol, connections

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self._transport = transport
        self._protocol.connection_made(transport)
        self._connections.opened(transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._connections.closed(self._transport)
        self._protocol.connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self._protocol.data_received(data)

    def eof_received(self) -> bool | None:
        return self._protocol.eof_received()

    def pause_writing(self) -> None:
        self._protocol.pause_writing()

    def resume_writing(self) -> None:
        self._protocol.resume_writing()
