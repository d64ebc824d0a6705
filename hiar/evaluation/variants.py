"""Variants of a comparison's models: with overridden settings, for each value of a sweep, and adapted.

A setting is named by a target, which is a model's name and a dotted path: `hierarchical.steps`,
`stats_rf.classifier.n_estimators` or `hierarchical.data.sensors`.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

from hiar.errors import HiarError
from hiar.evaluation.contenders import OWN_SETTINGS, Contender
from hiar.training.building import plain
from hiar.training.selection import as_names

MOST_VARIANTS = 200  # of one model in a sweep


def by_target(settings: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    """Write `{model: {path: value}}` as `{target: value}`. Keys that are targets already stay as they are."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, Mapping) and (key in names or "." not in key):
            flat |= {f"{key}.{path}": item for path, item in value.items()}
        else:
            flat[key] = value
    return flat


def sweep_values(target: str, values: Any) -> list[Any]:
    """The values that a sweep gives a setting, as a list."""
    is_list = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    if not is_list or not (listed := list(values)):
        raise HiarError(f"The sweep of {target} is {values!r}. Give a list of values, such as [16, 32].")
    return listed


def with_settings(
    contenders: Sequence[Contender],
    settings: Mapping[str, Any],
    sweep: Mapping[str, Sequence[Any]],
    common_data: Collection[str],
) -> list[Contender]:
    """Apply `settings`, and replace each swept model by a variant for every combination of its values.

    `settings` and `sweep` are by target. `common_data` names the data settings that hold for every model.
    """
    names = [contender.name for contender in contenders]
    overrides, swept = (_by_model(targets, names, common_data) for targets in (settings, sweep))
    if both := [target for target in sweep if target in settings]:
        raise HiarError(f"{both[0]} is both set and swept. Leave out one of the two.")
    out = []
    for contender in contenders:
        contender, grid = _changed(contender, overrides[contender.name]), swept[contender.name]
        out += _variants(contender, grid) if grid else [contender]
    return out


def with_adapted(contenders: Sequence[Contender]) -> list[Contender]:
    """Follow each model that has a network by its adapted form."""
    out = []
    for x in contenders:
        out += [x, replace(x, name=f"{x.name}+adapted", adapts=x.name)] if x.has_network else [x]
    if len(out) == len(contenders):
        raise HiarError(
            "--adapt is for the network and for blends that have it, and no model is either. "
            "Add `hierarchical` or `best`."
        )
    return out


def _by_model(
    targets: Mapping[str, Any], names: Sequence[str], common_data: Collection[str]
) -> dict[str, dict[str, Any]]:
    """Model to path to value. A model's name may hold dots too, so the longest name that fits is taken."""
    out: dict[str, dict[str, Any]] = {name: {} for name in names}
    for target, value in targets.items():
        if not (fitting := [name for name in names if target.startswith(f"{name}.")]):
            stray = target.partition(".")[0]
            raise HiarError(f"There are settings for {stray!r}, but the models are: {', '.join(names)}.")
        name = max(fitting, key=len)
        path = target.removeprefix(f"{name}.")
        section, _, key = path.partition(".")
        if section == "data" and key not in OWN_SETTINGS:
            raise HiarError(f"A model's own data settings are: {', '.join(OWN_SETTINGS)}.", place=target)
        if section == "data" and key in common_data:
            raise HiarError(
                f"--data.{key} sets that for every model. Leave out one of the two.", place=target
            )
        out[name][path] = value
    return out


def _changed(contender: Contender, changes: Mapping[str, Any]) -> Contender:
    for path, value in changes.items():
        key, *inner = path.split(".")
        if key == "data":
            value = as_names(value) or None if inner[0] in ("sensors", "levels") else plain(value)
            contender = replace(contender, data={**contender.data, inner[0]: value})
        else:
            value = _put(contender.section["init_args"].get(key), inner, value, f"{contender.name}.{path}")
            contender = replace(contender, settings={**contender.settings, key: value})
    return contender


def _put(setting: Any, keys: Sequence[str], value: Any, target: str) -> Any:
    """A copy of a nested setting, with `value` at the place that `keys` lead to."""
    if not keys:
        return value
    if not isinstance(setting := {} if setting is None else setting, Mapping):
        raise HiarError(f"{setting!r} has no setting {keys[0]!r} inside it. Set it as a whole.", place=target)
    return {**setting, keys[0]: _put(setting.get(keys[0]), keys[1:], value, target)}


def _variants(contender: Contender, grid: Mapping[str, Sequence[Any]]) -> list[Contender]:
    if (count := math.prod(map(len, grid.values()))) > MOST_VARIANTS:
        raise HiarError(
            f"The sweep makes {count:,} variants of {contender.name}, and the limit is {MOST_VARIANTS}. "
            "Sweep fewer settings or values at once."
        )
    variants = []
    for values in product(*grid.values()):
        changes = dict(zip(grid, values, strict=True))
        label = ", ".join(f"{path}={_written(value)}" for path, value in changes.items())
        name = f"{contender.name} ({label})"
        variants.append(replace(_changed(contender, changes), name=name, variant_of=contender.name))
    return variants


def _written(value: Any) -> str:
    """A value as it appears in a variant's name."""
    if isinstance(value, type):
        return value.__name__
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{key}:{_written(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(_written, value)) + "]"
    value = plain(value)
    return "null" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
