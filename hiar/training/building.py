"""From a config, and settings given in Python, to a model and its data; and back to plain values."""

import os
import sys
from collections.abc import Iterator, Mapping
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jsonargparse import ArgumentError, ArgumentParser, Namespace

from hiar.data.corpus import IN_MEMORY, Corpus
from hiar.errors import HiarError
from hiar.training.base import Task
from hiar.training.components import ROLES
from hiar.training.configs import CLASSES, parser_error, read_config, unwrapping
from hiar.training.datamodule import DataModule
from hiar.trust import path_of

_CLASS_KEYS = ("class_path", "name")  # where a config has a dotted path by itself
_PACKAGE_FOLDERS = {"site-packages", "dist-packages"}

_script_class_names: set[str] = set()


def plain(value: Any, key: str = "") -> Any:
    """A setting as a config file has it. A class becomes its dotted path, and any other object its `repr`."""
    if isinstance(value, type):
        return path_of(value) if key in _CLASS_KEYS else {"class_path": path_of(value)}
    value = _simplified(value)
    if isinstance(value, dict):
        return {name: plain(item, name) for name, item in value.items()}
    if isinstance(value, list):
        return [plain(item) for item in value]
    return value if _is_scalar(value) else repr(value)


def has_code(value: Any) -> bool:
    """Whether a setting holds a class, names one by `class_path`, or holds an object that YAML cannot."""
    return any(key == "class_path" or not _is_scalar(leaf) for key, leaf in _leaves(value))


def has_own_code(value: Any) -> bool:
    """Whether a setting holds or names code that is neither hiar's nor an installed library's.

    Ask this once the model has been built, so that the modules which it names have been imported.
    """

    def is_own(key: str, leaf: Any) -> bool:
        if isinstance(leaf, type):
            return not _is_installed(leaf.__module__)
        if isinstance(leaf, str) and key in _CLASS_KEYS and "." in leaf:
            return not _is_installed(leaf)
        return not _is_scalar(leaf)

    return any(is_own(key, leaf) for key, leaf in _leaves(value))


def _leaves(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """The scalar values in nested settings, each with its innermost key."""
    value = _simplified(value)
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _leaves(item, name)
    elif isinstance(value, list):
        for item in value:
            yield from _leaves(item, key)
    else:
        yield key, value


def _name_script_classes(settings: Mapping[str, Any]) -> None:
    """Let a worker process find a script's or notebook's classes by their paths, as storing a model needs.

    A worker is sent a copy of such a class, so the worker's `__main__` module has no name for it.
    """
    script = sys.modules["__main__"]
    for _, leaf in _leaves(settings):
        if not isinstance(leaf, type) or path_of(leaf) != f"__main__.{leaf.__name__}":
            continue
        # A worker outlives a comparison, and may later be sent an edited class of the same name.
        if leaf.__name__ in _script_class_names or not hasattr(script, leaf.__name__):
            _script_class_names.add(leaf.__name__)
            setattr(script, leaf.__name__, leaf)


def _is_installed(dotted_path: str) -> bool:
    package = dotted_path.partition(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package == "hiar" or (package != "__main__" and bool(_PACKAGE_FOLDERS & set(Path(file).parts)))


def _simplified(value: Any) -> Any:
    """A NumPy value, path, tuple or hiar dataclass as the built-in type that YAML has for it."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, tuple | range):
        return list(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if is_dataclass(value) and type(value).__module__.startswith("hiar.") and not isinstance(value, type):
        return asdict(value)
    return value


def _is_scalar(value: Any) -> bool:
    return value is None or isinstance(value, str | int | float)


def model_section(config: str | Path, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A config's `model:` section as `class_path` and `init_args`, with some of its settings changed."""
    section = dict(read_config(config).get("model") or {})
    class_path = section.pop("class_path", CLASSES["network"])
    return {
        "class_path": class_path,
        "init_args": {**(section.pop("init_args", None) or {}), **section, **overrides},
    }


def make_task(config: str | Path = "hierarchical", **overrides: Any) -> Task:
    """The model of a config, with some of its settings changed."""
    return task_of(model_section(config, overrides), config)


def task_of(section: Mapping[str, Any], config: object) -> Task:
    """The model of a `model_section`. `config` is the place to name in a message.

    The parser checks the plain settings. Those that hold code go around it, since it would build a user's
    part before its sizes are known, and cannot import a class from a notebook or a function.
    """
    settings = section["init_args"]
    _name_script_classes(settings)
    with_code = {name: value for name, value in settings.items() if has_code(value) or name in ROLES}
    without_code = {name: plain(value) for name, value in settings.items() if name not in with_code}
    parser = ArgumentParser(exit_on_error=False)
    parser.add_subclass_arguments(Task, "model")
    parsed = _parse(parser, {"model": {**section, "init_args": without_code}}, config)
    if unknown := [name for name in with_code if f"model.init_args.{name}" not in parsed]:
        raise HiarError(f"{config}: {parser_error(f'The model has no setting {unknown[0]!r}')}")

    def construct(task_class: Any, *args: Any, **arguments: Any) -> Any:
        return task_class(*args, **arguments | with_code)

    with unwrapping():
        task: Task = parser.instantiate(parsed, instantiators=[(construct, Task, True)])["model"]
    return task


def make_data(
    source: Any, task: Task, config: str | Path, overrides: Mapping[str, Any], progress: bool
) -> DataModule:
    """The data for `task`, by a config's `data:` section with some of its settings changed."""
    settings = {**(read_config(config).get("data") or {}), **plain(overrides), "root": str(IN_MEMORY)}
    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(DataModule, "data")
    checked = _parse(parser, {"data": with_hop_of(task, settings)}, config)["data"].as_dict()
    DataModule(**checked)  # a mistake in the settings is reported before the data is read
    del checked["root"]
    return DataModule.of(Corpus(source, progress), **checked)


def with_hop_of(task: Task, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Data settings for a model, with the model's own hop where they state none."""
    if task.default_hop_s is not None and settings.get("hop_s") is None:
        return {**settings, "hop_s": task.default_hop_s}
    return dict(settings)


def _parse(parser: ArgumentParser, settings: dict[str, Any], config: object) -> Namespace:
    try:
        return parser.parse_object(settings)
    except ArgumentError as error:
        raise HiarError(f"{config}: {parser_error(str(error))}") from error
