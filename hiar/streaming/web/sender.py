"""Recordings sent to the server over HTTP, standing in for a phone."""

import http.client
import threading
from collections.abc import Iterable
from contextlib import closing
from http import HTTPStatus
from typing import Any

import msgspec

from hiar.errors import HiarError
from hiar.recordings.recording import Recording
from hiar.streaming.replay import paced

_BATCH_S = 0.25
_RETRY_S = 1.0
_REPLY_WAIT_S = 600.0


def send_recordings(
    recordings: Iterable[Recording],
    host: str,
    port: int,
    token: str | None,
    speed: float,
    stop: threading.Event,
) -> None:
    """Post each recording's samples at `speed` times real time, and then its end, until `stop` is set."""
    headers = {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {token}"} if token else {})

    def post(messages: list[dict[str, Any]]) -> None:
        status = HTTPStatus.TOO_MANY_REQUESTS.value
        while status == HTTPStatus.TOO_MANY_REQUESTS and not stop.is_set():
            with closing(http.client.HTTPConnection(host, port, timeout=_REPLY_WAIT_S)) as connection:
                connection.request("POST", "/data", msgspec.json.encode(messages), headers)
                reply = connection.getresponse()
                status, text = reply.status, reply.read().decode()
            if status == HTTPStatus.TOO_MANY_REQUESTS:
                stop.wait(_RETRY_S)
            elif status != HTTPStatus.OK:
                raise HiarError(f"The server refuses the replay of {messages[0]['recording']}: {text}")

    for recording in recordings:
        named = {"recording": recording.name}
        for batch in paced(recording, _BATCH_S, speed, stop):
            post(
                [
                    named | {"sensor": x.sensor, "time_s": x.time_s.tolist(), "values": x.values.tolist()}
                    for x in batch
                ]
            )
        post([named | {"end": True}])
        if stop.is_set():
            return
