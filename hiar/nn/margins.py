"""Padding and streaming state: how a layer reads the frames before and after those that it is given.

A layer that reads other frames asks `with_margins` for them. On a whole signal the margins are zeros. Within
`carrying`, the signal comes a few frames at a time, and the margins are the frames that the same call was
given before. So any such layer can run live, doing each frame's work once, with no code of its own for that.

Live, the frames ahead have not come yet. A layer that reads `ahead` frames ahead therefore answers that many
frames late, and whatever is used together with its output must go through `delay_to_match`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn import functional as F


@dataclass
class _Carried:
    """The state that a live run starts from, and the state that it has made so far."""

    before: Iterator[Tensor]
    after: list[Tensor] = field(default_factory=list)


_carried: ContextVar[_Carried | None] = ContextVar("carried", default=None)


@contextmanager
def carrying(state: Sequence[Tensor]) -> Iterator[list[Tensor]]:
    """Run layers live, from the `state` that an earlier run left. The yielded list fills with the next state.

    An empty state is the start of a signal. `with_margins` must be called in the same order each time.
    """
    carried = _Carried(iter(state))
    token = _carried.set(carried)
    try:
        yield carried.after
    finally:
        _carried.reset(token)


def with_margins(x: Tensor, behind: int, ahead: int, dim: int = 1) -> Tensor:
    """`x` with `behind + ahead` more frames along `dim`. It must be 0 in frames that have no data."""
    if behind + ahead == 0:
        return x
    if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript leaves out only a test that stands alone)
        if _is_live():
            return _prepend_history(x, behind + ahead, dim)
    return F.pad(x, [0, 0] * (x.dim() - 1 - dim % x.dim()) + [behind, ahead])


def delay_to_match(x: Tensor, ahead: int | None) -> Tensor:
    """Delay a live `(batch, frame, width)`, to line it up with a layer that reads so many frames ahead."""
    if not torch.jit.is_scripting():  # noqa: SIM102
        if ahead and _is_live():
            return _prepend_history(x, ahead, 1)[:, :-ahead]
    return x


def pad_lookahead(x: Tensor, ahead: int) -> Tensor:
    """Pad the end of `(batch, frame, width)`, so that causal layers can look `ahead` frames ahead.

    The layers run on past the end, and `drop_lookahead` then assigns each output to an earlier frame.
    """
    if not torch.jit.is_scripting():  # noqa: SIM102
        if _is_live():
            return x
    return F.pad(x, [0, 0, 0, ahead])


def drop_lookahead(x: Tensor, ahead: int) -> Tensor:
    """Undo `pad_lookahead`, by dropping frames at the start."""
    if not torch.jit.is_scripting():  # noqa: SIM102
        if _is_live():
            return x
    return x[:, ahead:]


def recurrent(update: Callable[[Tensor], Tensor], initial: Tensor) -> Tensor:
    """Within `carrying`, `update` of what this call returned last time. `initial` must be zeros."""
    carried = _carried.get()
    assert carried is not None
    value = update(next(carried.before, initial))
    carried.after.append(value)
    return value


def sides(reach: int, ahead: int | None) -> tuple[int, int]:
    """How far behind and ahead a window of `2 * reach + 1` frames goes. With no `ahead`, it is centred."""
    if ahead is None:
        return reach, reach
    return 2 * reach - ahead, ahead


@torch.jit.unused
def _is_live() -> bool:
    return _carried.get() is not None


@torch.jit.unused
def _prepend_history(x: Tensor, frames: int, dim: int) -> Tensor:
    """Put the last `frames` frames of earlier runs before `x`, and keep as many for the next run."""
    carried = _carried.get()
    assert carried is not None
    kept = next(carried.before, None)
    if kept is None:
        shape = list(x.shape)
        shape[dim] = frames
        kept = x.new_zeros(shape)
    joined = torch.cat([kept, x], dim)
    carried.after.append(joined.narrow(dim, x.shape[dim], frames))
    return joined
