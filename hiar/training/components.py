"""A loss, an optimiser or a scheduler of the user's choice, and how a checkpoint records it."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import nn, optim

from hiar.errors import HiarError
from hiar.trust import named_class, path_of

# Each role's base class, and the module of torch that holds the stock choices.
_ROLES: dict[str, tuple[type, Any]] = {
    "loss": (nn.Module, nn.modules.loss),
    "optimizer": (optim.Optimizer, optim),
    "lr_scheduler": (optim.lr_scheduler.LRScheduler, optim.lr_scheduler),
}
ROLES = tuple(_ROLES)
_LIGHTNINGS_PLATEAU = "lightning.pytorch.cli.ReduceLROnPlateau"  # torch's, with one more argument: `monitor`


@dataclass(frozen=True)
class Component:
    """A user's choice for one of `ROLES`.

    Attributes:
        make: Builds it: from nothing for a loss, from the parameters for an optimiser, and from the optimiser
            for a scheduler.
        record: Its `class_path` and `init_args`, or None if it was given as an object that they cannot hold.
        monitor: The metric that a scheduler follows, if it follows one.
    """

    make: Callable[..., Any]
    record: dict[str, Any] | None = None
    monitor: str | None = None


def base_class(role: str) -> type:
    return _ROLES[role][0]


def stock_class(role: str, path: object) -> type | None:
    """The class of torch's own that a path or a bare name stands for. Such a class needs no trust."""
    package, _, name = str(path).rpartition(".")
    if package and package.split(".")[0] != "torch" and path != _LIGHTNINGS_PLATEAU:
        return None
    base, module = _ROLES[role]
    found = getattr(module, name, None)
    return found if isinstance(found, type) and issubclass(found, base) else None


def component(role: str, given: Any) -> Component:
    """From a class, its name or path, `{class_path: ..., init_args: {...}}`, or a callable.

    A callable is the loss itself, or else makes the optimiser or the scheduler.
    """
    if callable(given) and not isinstance(given, type):
        return Component((lambda: given) if role == "loss" else given)
    entry = dict(given) if isinstance(given, Mapping) else {"class_path": given}
    init_args = {**(entry.pop("init_args", None) or {}), **(entry.pop("dict_kwargs", None) or {})}
    if entry.keys() != {"class_path"} or not isinstance(entry["class_path"], str | type):
        raise HiarError(
            f"model.{role} is {given!r}. Give a class, or {{class_path: ..., init_args: {{...}}}}."
        )
    chosen = stock_class(role, entry["class_path"]) or named_class(entry["class_path"], base_class(role))
    record = _record(chosen, init_args)
    monitor = init_args.pop("monitor", None) if role == "lr_scheduler" else None
    if monitor and chosen is optim.lr_scheduler.ReduceLROnPlateau and record:
        record["class_path"] = _LIGHTNINGS_PLATEAU
    return Component(partial(_build, role, chosen, init_args), record, monitor)


def _record(chosen: type, init_args: Mapping[str, Any]) -> dict[str, Any] | None:
    """None if an argument is no plain value, such as a tensor of class weights."""
    try:
        return {"class_path": path_of(chosen), "init_args": json.loads(json.dumps(init_args))}
    except TypeError:
        return None


def _build(role: str, chosen: type, init_args: Mapping[str, Any], *first: Any) -> Any:
    try:
        return chosen(*first, **init_args)
    except (TypeError, ValueError) as error:
        raise HiarError(
            f"{role}: {chosen.__name__} cannot be built ({error}). Check its init_args."
        ) from error
