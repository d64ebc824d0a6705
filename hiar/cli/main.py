"""The `hiar` command: picks a subcommand, and turns a user's mistake into a message."""

import atexit
import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from hiar import __version__, trust
from hiar.errors import HiarError, HiarWarning

# `hiar.cli.<command>` has `main(argv)`, but for Lightning's three, which share `hiar.cli.lightning`.
COMMANDS = {
    "inspect": "Say what hiar reads in a file, recording or data set, and what looks wrong",
    "suggest": "Name the pieces that are most worth labelling next",
    "audit": "List the labels that are probably wrong, or shifted in time",
    "fit": "Train a model",
    "validate": "Score a checkpoint on its validation data",
    "test": "Score a checkpoint on held-out subjects",
    "compare": "Cross-validate several models, and write a report",
    "predict": "Write the timeline of a file, recording or data set",
    "explain": "Write a page with the evidence behind each composite decision",
    "adapt": "Adapt a checkpoint to a new wearer, with labels or without, or add an activity",
    "export": "Write a checkpoint as TorchScript, pt2 or ONNX",
    "stream": "Recognise live samples",
    "serve": "Recognise a phone's live samples, and show them on a page",
    "prepare": "Turn a public data set into a data set folder",
    "simulate": "Write a simulated data set",
}
_OPENING_NO_MODEL = ("inspect", "suggest", "audit", "prepare", "simulate")
_TRUST_HELP = f"""
models with classes from outside hiar:
  --trust NAME          let the model use this class, or those of this module or package, which runs
                        their code. Repeat it for several, or list them in {trust.VARIABLE}"""
# Python looks for garbage after every 700 new objects. Importing torch makes a million, and none is garbage.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
_BROKEN_PIPE, _INTERRUPTED = 141, 130  # the exit codes that shells give for SIGPIPE and SIGINT


def _usage() -> str:
    rows = "\n".join(f"  {name:<10}{summary}" for name, summary in COMMANDS.items())
    return (
        "usage: hiar COMMAND [options]\n\nHierarchical activity recognition from wearable sensors.\n\n"
        f"commands:\n{rows}\n\n`hiar COMMAND --help` lists a command's options."
    )


def _run(command: str, argv: list[str]) -> None:
    if command in ("-h", "--help"):
        print(_usage())
    elif command == "--version":
        print(f"hiar {__version__}")
    elif command not in COMMANDS:
        raise HiarError(f"{command!r} is not a command. Choose from: {', '.join(COMMANDS)}.")
    elif command in _OPENING_NO_MODEL:
        _start(command, argv)
    else:
        with _trust_option(argv) as others:
            _start(command, others)


def _start(command: str, argv: list[str]) -> None:
    if command in ("fit", "validate", "test"):
        importlib.import_module("hiar.cli.lightning").main([command, *argv])
    else:
        importlib.import_module(f"hiar.cli.{command}").main(argv)


@contextmanager
def _trust_option(argv: list[str]) -> Iterator[list[str]]:
    """Give the options other than `--trust`. Its names go into the environment, which workers inherit."""
    names, others, options = [], [], iter(argv)
    for option in options:
        flag, equals, name = option.partition("=")
        if flag != "--trust":
            others.append(option)
        elif (name := name if equals else next(options, "")) and not name.startswith("-"):
            names.append(name)
        else:
            raise HiarError("--trust needs the name of a class, module or package, such as my_parts.MyHead.")
    before = os.environ.get(trust.VARIABLE, "")
    os.environ[trust.VARIABLE] = ",".join(filter(None, [before, *names]))
    try:
        yield others
    finally:
        os.environ[trust.VARIABLE] = before
        if {"-h", "--help"} & set(others):
            print(_TRUST_HELP)


def _print_any_letter() -> None:
    """Output to a file or a pipe is UTF-8, like hiar's files. A console escapes the letters that it lacks."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            is_data = stream is sys.stdout and not stream.isatty()
            stream.reconfigure(encoding="utf-8" if is_data else None, errors="backslashreplace")


@contextmanager
def _plain_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        show = warnings.showwarning

        def show_plainly(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
            if issubclass(category, HiarWarning):
                print(f"hiar: warning: {message}", file=sys.stderr)
            else:
                show(message, category, *args, **kwargs)

        warnings.showwarning = show_plainly
        yield


def _skip_last_collection() -> None:
    """Spare Python a search of every object as it exits.

    Triton, which comes with torch's CUDA build, would report the objects that are left as leaks.
    """
    if "triton" not in sys.modules:
        gc.freeze()


def main(argv: Sequence[str] | None = None) -> None:
    if argv is None:  # hiar is the whole program
        argv = sys.argv[1:]
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(_skip_last_collection)
    command, *rest = list(argv) or ["--help"]
    _print_any_letter()
    try:
        with _plain_warnings():
            _run(command, rest)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(_BROKEN_PIPE)
    except (HiarError, OSError) as error:
        print(f"hiar: error: {error}", file=sys.stderr)
        sys.exit(1)
    except KeyboardInterrupt:
        print("hiar: interrupted", file=sys.stderr)
        sys.exit(_INTERRUPTED)
