"""The options that `hiar stream` and `hiar serve` share, which say how each wearer's stream runs."""

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from hiar.cli import timeline_options
from hiar.cli.running import say, say_warning
from hiar.errors import HiarError

if TYPE_CHECKING:
    from hiar.data.spec import Spec
    from hiar.model import Model
    from hiar.streaming.stream import Stream


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--delay", type=float, metavar="S", help="decide this soon (default: late enough to equal predict)")
    add(
        "--wait",
        type=float,
        metavar="S",
        help="wait this long for a silent sensor (default: twice the delay; for a live model, 10 s)",
    )
    add(
        "--sender-clock", action="store_true", help="give times on the samples' clock, not from the first one"
    )
    add("--adapt", action="store_true", help="adapt the network to each wearer as the minutes pass")


def streams(
    args: argparse.Namespace, model: "Model", settings: dict[str, Any]
) -> tuple[Callable[[str], "Stream"], dict[str, str]]:
    """What opens the stream of a recording, and the model's name for each sensor that senders rename.

    `settings` holds the reading options that were given for live samples.
    """
    from hiar.streaming.stream import Stream

    names, units = _names_and_units(settings, model.spec)
    options = {"wait_s": args.wait, "units": units, "sender_clock": args.sender_clock}
    options |= timeline_options.options(args)

    def open_stream(recording: str) -> Stream:
        stream = Stream(model, args.delay, recording=recording, adapt=args.adapt, **options)
        stream.on_adapted = lambda note: say(f"{recording!r}: {note}.")
        stream.on_warning = lambda note: say_warning(f"{recording}: {note}")
        return stream

    return open_stream, names


def describe_delay(stream: "Stream") -> str:
    exact = stream.delay_s >= stream.exact_delay_s
    rows = "The rows" if exact else f"From {stream.exact_delay_s:g} s up, the rows"
    until = " until it adapts" if stream.adapts else ""
    return f"The delay is {stream.delay_s:g} s. {rows} equal those of `hiar predict`{until}."


def _names_and_units(settings: dict[str, Any], spec: "Spec") -> tuple[dict[str, str], dict[str, str]]:
    """The reading options that mean something for live samples: senders' names for sensors, and units."""
    known = [s.name for s in spec.sensors]
    renamed, each = settings.get("names", {}), settings.get("sensors", {})
    if other := {*settings, *(key for own in each.values() for key in own)} - {"names", "sensors", "unit"}:
        raise HiarError(f"--{min(other).replace('_', '-')} is for files. Use it with --replay.")
    if unknown := sorted(renamed.keys() - known):
        raise HiarError(f"--sensor: the model has no sensor {unknown[0]!r}. It has {', '.join(known)}.")
    units = dict.fromkeys(known, settings["unit"]) if "unit" in settings else {}
    units |= {name: own["unit"] for name, own in each.items()}
    return {sent: name for name, sent in renamed.items()}, units
