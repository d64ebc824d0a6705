"""A progress bar for reading many recordings."""

import sys
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

_Item = TypeVar("_Item")
_PATIENCE_S = 1.0


def tracked(items: Sequence[_Item], description: str) -> Iterator[_Item]:
    """The items. A bar appears on a terminal once they have taken more than a second."""
    started, done = time.monotonic(), 0
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    while done < len(items) and not (on_terminal and time.monotonic() - started > _PATIENCE_S):
        yield items[done]
        done += 1
    if done == len(items):
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
        task = progress.add_task(description, total=len(items), completed=done)
        for item in items[done:]:
            yield item
            progress.advance(task)
