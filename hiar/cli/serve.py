"""`hiar serve`."""

import argparse
import asyncio
import importlib.util
import itertools
import math
import os
import threading
from collections.abc import Iterable
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING

from hiar.cli import reader_options, stream_options, timeline_options
from hiar.cli.running import say, say_warning, stopping
from hiar.errors import HiarError

if TYPE_CHECKING:
    from hiar.recordings.recording import Recording
    from hiar.streaming.web.hub import Hub

_STOP_POLL_S = 0.1
_LONG_DELAY_S = 5.0  # above this, the user is told how to get answers sooner


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "hiar serve",
        description="Recognise live samples that come over HTTP. POST /data takes the push of the app Sensor "
        "Logger, or the messages of `hiar stream`. GET /timeline gives the rows so far, and GET / a page.",
    )
    add = parser.add_argument
    add("model", metavar="MODEL", help="a checkpoint or an export")
    add("--host", default="127.0.0.1", help="listen here; 0.0.0.0 lets phones in (default: 127.0.0.1)")
    add("--port", type=int, default=8000, metavar="N", help="0 takes any that is free (default: 8000)")
    add("--token", help="require this (default: $HIAR_TOKEN, or a new one unless the host is loopback)")
    add(
        "--out",
        metavar="FILE",
        help="append finished rows to this file, as CSV if it is .csv, else JSON lines",
    )
    add("--idle", type=float, metavar="S", help="end a recording that is silent this long (default: 60)")
    add("--max-wearers", type=int, metavar="N", help="how many may send at once (default: 200)")
    stream_options.add_arguments(parser)
    add = parser.add_argument_group("standing in for a phone").add_argument
    add("--replay", metavar="PATH", help="send this file, recording folder or data set folder to the server")
    add("--speed", type=float, metavar="X", help="replay at X times real time (default: 1)")
    timeline_options.add_arguments(parser)
    reader_options.add_arguments(parser)
    return parser


def main(argv: list[str]) -> None:
    parser = _parser()
    args = parser.parse_args(argv)
    if args.speed is not None and not (args.replay and args.speed > 0):
        parser.error("--speed needs --replay, and a number above 0")
    if not all(value is None or value > 0 for value in (args.idle, args.max_wearers)):
        parser.error("--idle and --max-wearers need numbers above 0")
    if not 0 <= args.port <= 65535:
        parser.error("--port needs a number from 0 to 65535")
    settings = reader_options.options(args)
    if not all(importlib.util.find_spec(package) for package in ("aiohttp", "psutil")):
        raise HiarError("The server needs aiohttp and psutil: install hiar with its `serve` extra.")

    from hiar.model import load
    from hiar.streaming.replay import warm_up
    from hiar.streaming.web.access import choose_token
    from hiar.streaming.web.hub import IDLE_S, MAX_WEARERS, Hub
    from hiar.streaming.web.rows_file import RowsFile
    from hiar.studies.folder import as_dataset
    from hiar.timelines.timeline import matched

    token = choose_token(args.host, args.token or os.environ.get("HIAR_TOKEN") or None)
    sign = None if args.replay else settings.pop("sign", None)
    if sign not in (None, "ios", "android"):
        parser.error("--sign needs ios or android")
    model = load(args.model)
    open_stream, names = stream_options.streams(args, model, {} if args.replay else settings)
    stream = open_stream("")
    warm_up(stream, model.spec)
    delay = stream_options.describe_delay(stream)
    if stream.delay_s > _LONG_DELAY_S:
        delay += " For answers sooner, give --delay or train with --config live."
    recordings = None
    if args.replay:
        later = matched(as_dataset(args.replay, False, **settings), model.spec)
        recordings = itertools.chain(list(itertools.islice(later, 1)), later)  # a bad one is refused at once
    stop = threading.Event()
    with stopping(stop), ExitStack() as stack:
        out = stack.enter_context(closing(RowsFile(args.out, say_warning))) if args.out else None
        idle_s = args.idle or (math.inf if args.replay else IDLE_S)  # a recording may have long gaps
        emit = out.append if out else lambda rows: None
        most = args.max_wearers or MAX_WEARERS
        hub = Hub(model.spec, open_stream, emit, say_warning, names, idle_s, most, sign, used_names=out or ())
        say(delay)
        asyncio.run(_serve(hub, args, token, recordings, stop))


async def _serve(
    hub: "Hub",
    args: argparse.Namespace,
    token: str | None,
    recordings: "Iterable[Recording] | None",
    stop: threading.Event,
) -> None:
    from hiar.streaming.web.access import reachable_hosts
    from hiar.streaming.web.app import serving
    from hiar.streaming.web.sender import send_recordings

    async with serving(hub, args.host, args.port, token, say) as port:
        print(addresses(reachable_hosts(args.host), port, token), flush=True)
        if recordings is not None:
            own_host = {"0.0.0.0": "127.0.0.1", "": "127.0.0.1", "::": "::1"}.get(args.host, args.host)
            await asyncio.to_thread(send_recordings, recordings, own_host, port, token, args.speed or 1, stop)
            if not stop.is_set():
                say("The replay has ended. The page stays up until Ctrl-C.")
        while not stop.is_set():
            await asyncio.sleep(_STOP_POLL_S)


def addresses(hosts: list[str], port: int, token: str | None) -> str:
    """What the user opens in a browser, and types into the phone."""
    from hiar.streaming.web.access import is_loopback, url_of

    lines = [f"Live page:  {url_of(hosts[0], port, '/', token)}"]
    lines += [f"Push URL:   {url_of(host, port, '/data', token)}" for host in hosts]
    if is_loopback(hosts[0]):
        lines.append(
            "Only this computer can reach these. For a phone, join its network and give --host 0.0.0.0."
        )
    else:
        which = "the push URL on the phone's network" if len(hosts) > 1 else "the push URL"
        lines.append(f"Type {which} into Sensor Logger's settings, under HTTP Push.")
    return "\n".join([*lines, "Ctrl-C stops the server."])
