"""The shipped configs, and a user's own."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from hiar.errors import HiarError
from hiar.io.text import read_text
from hiar.training.names import load_config
from hiar.trust import trusted_class

_PACKAGE = Path(__file__).parent.parent
# A wheel has them inside the package, and a checkout beside it.
_FOLDER = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
# The LightningModule of each `kind` of checkpoint.
CLASSES = {
    "network": "hiar.tasks.hierarchical.Hierarchical",
    "classical": "hiar.tasks.classical.Classical",
    "boosted_trees": "hiar.training.BoostedTrees",
    "minirocket": "hiar.training.MiniRocket",
    "mstcn": "hiar.training.MSTCN",
    "blend": "hiar.training.Blend",
}
_TRAINED_BY_STEPS = ("network", "mstcn")  # the kinds whose stored settings a resumed run needs
_TYPE_DETAILS = (
    "Does not validate",
    "Subtypes:",
    "Errors:",
    "Given value",
    "Expected a <class 'NoneType'>",
    "Problem with given class_path",
)


def config_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.yaml"))


def read_config(name: str | Path) -> dict[str, Any]:
    """A config by its file, or by the name of a shipped one."""
    path = Path(name)
    if not path.is_file():
        # `configs/NAME.yaml` is how a checkout names it, and should work in an installation too.
        if path.stem not in config_names() or path.parent not in (Path(), Path("configs")):
            raise HiarError(
                f"{name}: is neither a file nor a config. Choose from: {', '.join(config_names())}."
            )
        path = _FOLDER / f"{path.stem}.yaml"
    try:
        config = load_config(read_text(path)) or {}
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or "unreadable"
        raise HiarError(
            f"{path}{place}: is not YAML ({problem}). Check its colons, and indent with spaces."
        ) from error
    if not isinstance(config, dict):
        raise HiarError(f"{path}: is not a config. It needs keys such as `model:` and `data:`.")
    return config


def stored_config(entry: Mapping[str, Any], source: object, resuming: bool) -> dict[str, Any]:
    """The `model` and `data` settings in a checkpoint's entry, if each class in them is trusted.

    These settings come from a file and not from the user, so build from them within
    `trust.using_stored_settings`.
    The loss, the optimiser and the scheduler are left out unless training is `resuming`.
    """
    from torch import nn

    from hiar.training import components

    try:
        task_class = CLASSES[entry["kind"]]
        settings = dict(entry["model"]["settings"]) if entry["kind"] in _TRAINED_BY_STEPS else {}
        if entry["kind"] == "blend" and resuming:
            settings = _blend_settings(entry["model"]["settings"])
        chosen = {role: x for role in components.ROLES if (x := settings.pop(role, None)) and resuming}
        data = dict(entry["data"])
        for role, x in chosen.items():
            if not components.stock_class(role, x["class_path"]):
                trusted_class(x["class_path"], components.base_class(role))
        arguments = [{key: value for key, value in x.items() if key != "class_path"} for x in chosen.values()]
        for path in class_paths([settings, data, arguments]):
            trusted_class(path, nn.Module)
    except HiarError as error:
        raise type(error)(f"{source}: {error}") from error
    except (KeyError, RecursionError, TypeError, ValueError) as error:
        raise HiarError(f"{source}: the settings in it are damaged. Restore it, or train again.") from error
    return {"model": {"class_path": task_class, "init_args": settings | chosen}, "data": data}


def _blend_settings(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A stored member names its kind. It may not name a config, which could be any file."""
    members = {
        name: {key: member[key] for key in ("kind", "model", "weight")}
        for name, member in dict(stored["members"]).items()
    }
    return {"members": members, "workers": stored["workers"]}


def class_paths(settings: Any) -> Iterator[Any]:
    """Each `class_path` that jsonargparse could import from these settings. It reads text as YAML too."""
    if isinstance(settings, str):
        try:
            parsed = yaml.safe_load(settings)
        except (yaml.YAMLError, ValueError):
            if "class_path" in settings:  # another parser may make more of it
                yield settings
            return
        if parsed != settings:
            yield from class_paths(parsed)
    elif isinstance(settings, Mapping):
        for key, value in settings.items():
            yield from [value] if str(key).endswith("class_path") else class_paths(value)
    elif isinstance(settings, list | tuple):
        for value in settings:
            yield from class_paths(value)


def parser_error(message: str) -> str:
    """jsonargparse's message without its account of the types that it tried, and with the remedy."""
    lines = (line.strip().removeprefix("- ") for line in message.splitlines())
    kept = " ".join(line for line in lines if not line.startswith(_TYPE_DETAILS))
    return f"{kept.rstrip('.')}. `hiar fit --print_config` lists the settings."


@contextmanager
def unwrapping() -> Iterator[None]:
    """jsonargparse wraps what a model's constructor raises in an error of its own."""
    try:
        yield
    except ValueError as error:
        if isinstance(error.__cause__, HiarError):
            raise error.__cause__ from None
        raise
