"""`hiar stream`."""

import argparse
import json
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any

from hiar.cli import reader_options, stream_options, timeline_options
from hiar.cli.running import say, say_warning, stopping
from hiar.errors import HiarError, warn


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "hiar stream",
        description='Recognise live samples. In: JSON lines such as {"sensor": "wrist_acc", "time_s": 0.02, '
        '"values": [0.1, 0.2, 9.8]}, in SI, with "recording" to tell wearers apart. Out: a JSON line for '
        "each segment of the timeline, as it ends.",
    )
    parser.add_argument("model", metavar="MODEL", help="a checkpoint or an export")
    stream_options.add_arguments(parser)
    parser.add_argument(
        "--partial", action="store_true", help='also write unfinished segments, with "open": true'
    )
    group = parser.add_argument_group("sources, other than standard input")
    source = group.add_mutually_exclusive_group()
    source.add_argument("--replay", metavar="PATH", help="a file, recording folder or data set folder")
    source.add_argument("--queue", metavar="NAME", help="a RabbitMQ queue, made if it is not there")
    add = group.add_argument
    add("--speed", type=float, metavar="X", help="replay at X times real time (default: as fast as possible)")
    add("--broker", metavar="URL", help="amqp://USER:PASSWORD@HOST:5672/%%2F (default: $HIAR_BROKER)")
    add("--idle", type=float, default=600, metavar="S", help="end a queue's silent recording (default: 600)")
    timeline_options.add_arguments(parser)
    reader_options.add_arguments(parser)
    return parser


def main(argv: list[str]) -> None:
    parser = _parser()
    args = parser.parse_args(argv)
    broker = args.broker or os.environ.get("HIAR_BROKER")
    if (args.queue and not broker) or (args.broker and not args.queue):
        parser.error("RabbitMQ needs both --queue and --broker (or HIAR_BROKER)")
    if args.speed is not None and not (args.replay and args.speed > 0):
        parser.error("--speed needs --replay, and a number above 0")
    settings = reader_options.options(args)

    from hiar.model import load
    from hiar.streaming.gateway import Gateway
    from hiar.streaming.messages import whole_lines

    model = load(args.model)
    open_stream, names = stream_options.streams(args, model, {} if args.replay else settings)
    say(stream_options.describe_delay(open_stream("")))
    gateway = Gateway(open_stream, _write, say_warning, names, args.partial)
    stop = threading.Event()
    with stopping(stop):  # a terminal that closes may signal twice, so this covers the last rows too
        if args.replay:
            from hiar.streaming.replay import replay
            from hiar.studies.folder import as_dataset

            replay(as_dataset(args.replay, False, **settings), model.spec, gateway, args.speed, stop)
        elif args.queue:
            from hiar.streaming.rabbitmq import consume

            try:
                consume(str(broker), args.queue, gateway, say, stop, args.idle)
            except HiarError:
                gateway.close()  # the broker will not deliver again what the open recordings hold
                raise
        else:
            blocks = whole_lines(sys.stdin.buffer)  # type: ignore[arg-type]
            while not stop.is_set() and (lines := _next(blocks)) is not None:
                gateway.feed(lines)
        gateway.close()
    if gateway.skipped and not gateway.accepted:
        raise HiarError("Every line was skipped. The warnings above say why.")
    if gateway.skipped:
        warn(f"{gateway.skipped} of {gateway.lines} lines were skipped.")
    if gateway.failed:
        warn(f"{gateway.failed} recordings were ended early by a fault. The warnings above say why.")


def _next(blocks: Iterator[bytes]) -> bytes | None:
    """The next lines, or None at the end. A signal interrupts the wait for them."""
    try:
        with stopping(None):
            return next(blocks, None)
    except KeyboardInterrupt:
        return None


def _write(rows: list[dict[str, Any]]) -> None:
    sys.stdout.writelines(json.dumps(row) + "\n" for row in rows)
    sys.stdout.flush()
