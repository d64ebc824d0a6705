"""The server's routes, and its life from start to stop."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, closing, suppress
from typing import Any

import msgspec
from aiohttp import web
from aiohttp.http import HttpProcessingError

from hiar.errors import HiarError
from hiar.streaming.messages import MAX_LINE_BYTES, Message, parse_json, recording_of, to_message
from hiar.streaming.web import access, view
from hiar.streaming.web.connections import Connections
from hiar.streaming.web.hub import Hub
from hiar.streaming.web.log import LimitedHandler, LimitedLog
from hiar.streaming.web.phone import WrongSensors
from hiar.streaming.web.push import phone_of, to_push
from hiar.streaming.web.refusals import Refusals
from hiar.streaming.web.wearer import Busy

MAX_REQUEST_BYTES = MAX_LINE_BYTES
MAX_BAD_LINES = 100  # a request with more is refused whole
_BODY_WAIT_S = 30.0
_CARE_EVERY_S = 0.5
_SHUTDOWN_WAIT_S = 5.0
_ERRORS_IN_REPLY = 5
_SHOWN_BY_APP = 499  # Sensor Logger shows the text of a reply with this status, once in a recording
_POLICY = "default-src 'none'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'"
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": _POLICY,
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}


class Routes:
    """The handlers. `say` takes news for the person who runs the server."""

    def __init__(
        self, hub: Hub, token: str | None, say: Callable[[str], None], connections: Connections
    ) -> None:
        self._hub, self._token, self._say, self._connections = hub, token, LimitedLog(say), connections
        self._html, self._page_policy = view.page()
        # Requests that name no wearer. They are kept apart, so that strangers cannot crowd the wearers out.
        self._refused_addresses = Refusals(hub.report)

    def application(self) -> web.Application:
        app = web.Application(client_max_size=MAX_REQUEST_BYTES, middlewares=[self._admit])
        app.router.add_post("/data", self._data)
        app.router.add_get("/timeline", self._timeline, allow_head=False)
        app.router.add_get("/state", self._state)
        app.router.add_get("/", self._page)
        app.on_response_prepare.append(_add_headers)
        return app

    @web.middleware
    async def _admit(
        self, request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        try:
            access.check(request, self._token)
            with self._connections.serving(request.transport):
                return await handler(request)
        except web.HTTPClientError as error:
            if request.method == "POST":
                self._refuse(request, None, str(error.text))
            raise

    def _refuse(self, request: web.Request, recording: str | None, reason: str) -> None:
        """Note a refusal under the wearer's name or, if the request shows none, the sender's address."""
        if recording is None:
            self._refused_addresses.add(_sender_of(request), None, reason)
        else:
            self._hub.refusals.add(recording, None, reason)

    async def _page(self, _: web.Request) -> web.Response:
        policy = {"Content-Security-Policy": f"{_POLICY}; {self._page_policy}"}
        return web.Response(text=self._html, content_type="text/html", headers=policy)

    async def _state(self, _: web.Request) -> web.Response:
        return _json(await view.state(self._hub, self._refused_addresses))

    async def _timeline(self, request: web.Request) -> web.StreamResponse:
        """Send the rows one wearer at a time, as all of them together may be many."""
        wanted = request.query.get("recording")
        response = web.StreamResponse(headers={"Content-Type": "application/json"})
        with suppress(ConnectionError):
            await response.prepare(request)
            await response.write(b"[")
            separator = b""
            for wearer in [w for w in self._hub.wearers.values() if wanted in (None, w.name)]:
                if rows := wearer.finished_rows() + wearer.open_rows():
                    await response.write(separator + msgspec.json.encode(rows)[1:-1])
                    separator = b","
                await self._hub.give_way()
            await response.write_eof(b"]")
        return response

    async def _data(self, request: web.Request) -> web.Response:
        body = await _read_body(request)
        try:
            whole = parse_json(body)
        except HiarError:
            whole = None  # several lines, or no JSON at all
        try:
            if isinstance(whole, dict) and "payload" in whole:
                outcomes = await self._take_push(whole, request)
            else:
                outcomes = await self._take_messages(body, whole, request)
        except WrongSensors as error:
            return web.Response(status=_SHOWN_BY_APP, text=str(error))
        except HiarError as error:
            outcomes = [error]
        errors = [outcome for outcome in outcomes if outcome is not None]
        reasons = list(dict.fromkeys(map(str, errors)))[:_ERRORS_IN_REPLY]
        if not errors:
            self._refused_addresses.accepted(_sender_of(request), None)
        reply = {"accepted": len(outcomes) - len(errors), "skipped": len(errors), "errors": reasons}
        if any(isinstance(error, Busy) for error in errors):
            return _json(reply, 429, {"Retry-After": "1"})
        return _json(reply, 400 if errors and not reply["accepted"] else 200)

    async def _take_push(self, parsed: dict[str, Any], request: web.Request) -> list[HiarError | None]:
        try:
            push = to_push(parsed)
        except HiarError as error:
            self._refuse(request, phone_of(parsed), str(error))
            raise
        if push.is_test:
            self._say(f"The phone at {request.remote} reaches the server. Start a recording on it.")
        else:
            await self._hub.take_push(push)
        return [None]

    async def _take_messages(self, body: bytes, whole: Any, request: web.Request) -> list[HiarError | None]:
        """Take lines of messages, or the one message or list of messages that is the `whole` body."""
        items = body.splitlines() if whole is None else whole if isinstance(whole, list) else [whole]
        outcomes: list[HiarError | None] = []
        by_recording: defaultdict[str, list[Message]] = defaultdict(list)
        for number, item in enumerate(items, 1):
            parsed = None
            try:
                if whole is not None or item.strip():
                    parsed = parse_json(item) if whole is None else item
                    message = to_message(parsed)
                    by_recording[str(message.recording)].append(message)
            except HiarError as error:
                outcomes.append(HiarError(f"Message {number}: {error}"))
                self._refuse(request, recording_of(parsed), f"A message is malformed: {error}")
            if len(outcomes) > MAX_BAD_LINES:
                raise HiarError(f"Over {MAX_BAD_LINES} messages are malformed. {outcomes[0]}")
            await self._hub.give_way()
        for recording, messages in by_recording.items():
            try:
                outcomes += await self._hub.take_messages(recording, messages, hash(body))
            except HiarError as error:
                outcomes += [error] * len(messages)
            await self._hub.give_way()
        return outcomes


def _sender_of(request: web.Request) -> str:
    return f"the sender at {request.remote}"


async def _read_body(request: web.Request) -> bytes:
    # A browser lets a page from another site send forms and plain text without asking, but not JSON.
    if not (request.content_type.startswith("application/") and "json" in request.content_type):
        raise web.HTTPUnsupportedMediaType(text="Send the header Content-Type: application/json.")
    if request.headers.get("Content-Encoding", "identity").lower() != "identity":
        raise web.HTTPUnsupportedMediaType(text="Send the body without compression.")
    too_large = web.HTTPRequestEntityTooLarge(
        MAX_REQUEST_BYTES,
        request.content_length or 0,
        text=f"The request is over {MAX_REQUEST_BYTES >> 20} MB. Send fewer samples at a time.",
    )
    if (request.content_length or 0) > MAX_REQUEST_BYTES:
        raise too_large
    try:
        async with asyncio.timeout(_BODY_WAIT_S):
            return await request.read()
    except web.HTTPRequestEntityTooLarge:
        raise too_large from None
    except (TimeoutError, ConnectionError):
        raise web.HTTPRequestTimeout(text=f"The body did not arrive within {_BODY_WAIT_S:g} s.") from None


def _json(content: Any, status: int = 200, headers: dict[str, str] | None = None) -> web.Response:
    body = msgspec.json.encode(content)
    return web.Response(body=body, status=status, headers=headers, content_type="application/json")


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    for name, value in _HEADERS.items():
        response.headers.setdefault(name, value)


async def _housekeeping(hub: Hub, stop: asyncio.Event) -> None:
    """End idle recordings and release overdue pushes, until `stop` is set."""
    while not stop.is_set():
        for recording in hub.needing_care():
            await hub.care_for(recording)
        with suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), _CARE_EVERY_S)


@asynccontextmanager
async def serving(
    hub: Hub, host: str, port: int, token: str | None, say: Callable[[str], None]
) -> AsyncIterator[int]:
    """Serve `hub` during the block, and give the port. Afterwards every recording is ended."""
    if token is None and not access.is_loopback(host):
        raise HiarError(f"{host} is not a loopback address, so it needs a token.")
    loop, log = asyncio.get_running_loop(), LimitedLog(hub.report)
    # aiohttp logs a traceback for each malformed request, and asyncio for each connection it cannot accept.
    logger = logging.Logger("hiar serve", logging.WARNING)
    logger.addHandler(LimitedHandler(log, (HttpProcessingError, OSError)))
    former_handler = loop.get_exception_handler()
    loop.set_exception_handler(
        lambda _, event: logger.error(event["message"], exc_info=event.get("exception"))
    )
    connections = Connections(log)
    runner = web.AppRunner(
        Routes(hub, token, say, connections).application(),
        logger=logger,
        access_log=None,  # it would hold the token
        auto_decompress=False,
        shutdown_timeout=_SHUTDOWN_WAIT_S,
    )
    await runner.setup()
    http_protocol, stop = runner.server, asyncio.Event()
    assert http_protocol is not None
    housekeeping = asyncio.create_task(_housekeeping(hub, stop))
    try:
        try:
            listener = await loop.create_server(
                lambda: connections.watching(http_protocol()), host, port, backlog=connections.backlog
            )
        except (OSError, UnicodeError) as error:
            raise HiarError(
                f"Cannot listen on {host}, port {port} ({getattr(error, 'strerror', None) or error}). "
                "Choose another --port, or a --host that is an address of this computer."
            ) from error
        with closing(listener):
            yield listener.sockets[0].getsockname()[1]
    finally:
        await runner.cleanup()
        stop.set()
        await housekeeping
        await hub.close()
        loop.set_exception_handler(former_handler)
