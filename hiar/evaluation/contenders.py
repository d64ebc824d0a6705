"""The models of a comparison, and the data settings that their configs ask for."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import yaml

from hiar.errors import HiarError, warn
from hiar.training.building import has_own_code, make_task, model_section, plain
from hiar.training.configs import config_names, read_config

DEFAULT_MODELS = ("hierarchical", "stats_rf", "handcrafted_rf", "codebook_svm", "majority")
# These decide what is tested and what is true there, so all models have them in common.
COMMON_SETTINGS = ("where", "background")
DATA_SETTINGS = (*COMMON_SETTINGS, "hop_s", "sensors", "levels", "max_rate_hz", "validation")
# The comparison chooses the data and the test part, so a config's own choice of these is passed over.
_PASSED_OVER = ("root", "test_subjects", "split", "fold", "allow_unseen_classes")
_FIT_ARGUMENTS = ("config", "model", "data")

# Configs; or names, each with a config or with the `config`, `model` and `data` of `hiar.fit`.
Models = Sequence[str | Path] | Mapping[str, str | Path | Mapping[str, Any]]


@dataclass(frozen=True)
class Contender:
    """A model in a comparison.

    Attributes:
        config: The name of a shipped config, or a file. `text` is its contents.
        settings: The model's arguments that override the config.
        data: Its own choice of `DATA_SETTINGS`.
        named: Whether the user chose its name, which otherwise is its config's.
        adapts: The name of the contender that this one is, once adapted to each test subject. Mostly empty.
    """

    name: str
    config: str
    text: str
    settings: Mapping[str, Any]
    data: Mapping[str, Any]
    named: bool
    adapts: str = ""

    @property
    def file_stem(self) -> str:
        return re.sub(r"[^\w.+-]", "_", self.name)

    @property
    def has_own_code(self) -> bool:
        """Whether it uses a user's code. That may have been edited, so no earlier fit can stand for it."""
        return has_own_code(model_section(self.config, self.settings))


def make_contenders(models: Models, settings: Mapping[str, Mapping[str, Any]]) -> tuple[Contender, ...]:
    """The models, each checked by building it. `settings` has more arguments for some, by their names."""
    by_stem: dict[str, Contender] = {}
    for name, arguments in _named(models):
        config = _located(arguments.get("config", "hierarchical"))
        contents = read_config(config)
        contender = Contender(
            name=name,
            config=config,
            text=yaml.safe_dump(contents, allow_unicode=True, sort_keys=False),
            settings={**(arguments.get("model") or {}), **settings.get(name, {})},
            data=_data_settings(config, contents.get("data")) | _data_settings(name, arguments.get("data")),
            named=isinstance(models, Mapping),
        )
        other = by_stem.setdefault(contender.file_stem.casefold(), contender)
        if other is not contender:
            both = (other.name, name) if other.named else (other.config, config)
            raise HiarError(f"{both[0]} and {both[1]} would have the same name. Rename one.")
    names = [contender.name for contender in by_stem.values()]
    if not names:
        raise HiarError(f"No model is named. Choose from: all, {', '.join(config_names())}.")
    if stray := sorted(settings.keys() - set(names)):
        raise HiarError(f"There are settings for {stray[0]!r}, but the models are: {', '.join(names)}.")
    for contender in by_stem.values():
        try:
            make_task(contender.config, **contender.settings)
        except HiarError as error:
            owner = contender.name if contender.named else contender.config
            raise HiarError(f"{owner}: {str(error).removeprefix(f'{contender.config}: ')}") from error
    return tuple(by_stem.values())


def with_adapted(contenders: Sequence[Contender]) -> tuple[Contender, ...]:
    """Each network is followed by itself adapted."""
    out = []
    for x in contenders:
        out.append(x)
        if make_task(x.config, **x.settings).kind == "network":
            out.append(replace(x, name=f"{x.name}+adapted", adapts=x.name))
    if len(out) == len(contenders):
        raise HiarError("--adapt is for the network, and none of the models is one. Add `hierarchical`.")
    if len({x.file_stem.casefold() for x in out}) < len(out):
        raise HiarError("--adapt ends names in +adapted, and a model has such a name already. Rename it.")
    return tuple(out)


def _named(models: Models) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Each model's name, and its arguments for `hiar.fit`."""
    if not isinstance(models, Mapping):
        asked = [config for model in models for config in (config_names() if model == "all" else [model])]
        for config in dict.fromkeys(map(_located, asked)):
            path = Path(config)
            # Every run's own config is called config.yaml, so its folder tells them apart.
            yield path.parent.name if path.stem == "config" else path.stem, {"config": config}
        return
    for name, model in models.items():
        arguments = {"config": model} if isinstance(model, str | os.PathLike) else model
        if not isinstance(arguments, Mapping) or arguments.keys() - set(_FIT_ARGUMENTS):
            raise HiarError(
                f"The model {name!r} is {model!r}. Give a config, or a dict with some of the keys "
                f"{', '.join(_FIT_ARGUMENTS)}, such as {{'model': {{'composite_head': MyHead}}}}."
            )
        yield str(name), arguments


def _located(config: object) -> str:
    """A shipped config's name, or a file's absolute path."""
    if (name := str(config)) in config_names():
        return name
    if isinstance(config, str | os.PathLike) and Path(config).is_file():
        return str(Path(config).resolve())
    raise HiarError(
        f"{name!r} is neither a model nor a file. Give a YAML config, or choose from: "
        f"all, {', '.join(config_names())}."
    )


def _data_settings(owner: str, section: Any) -> dict[str, Any]:
    section = plain(section or {})
    if not isinstance(section, dict) or section.keys() - {*DATA_SETTINGS, *_PASSED_OVER}:
        raise HiarError(f"{owner}: `data:` is {section!r}. It may set: {', '.join(DATA_SETTINGS)}.")
    return {key: section[key] for key in DATA_SETTINGS if section.get(key) not in (None, {})}


def common_settings(contenders: Sequence[Contender], given: Mapping[str, Any]) -> dict[str, Any]:
    """The data settings of every model: those `given`, and the `COMMON_SETTINGS` that the configs state."""
    if unknown := sorted(given.keys() - set(DATA_SETTINGS)):
        raise HiarError(f"{unknown[0]!r} is not a data setting. Choose from: {', '.join(DATA_SETTINGS)}.")
    common: dict[str, Any] = plain(given)
    for key in COMMON_SETTINGS:
        stated = [(contender.name, contender.data[key]) for contender in contenders if key in contender.data]
        if key in given or not stated:
            continue
        name, common[key] = stated[0]
        for other, value in stated:
            if value != common[key]:
                raise HiarError(
                    f"data.{key} is {common[key]} in {name} and {value} in {other}, but all models are "
                    f"scored on the same frames. Choose one for all with --data.{key}."
                )
        if len(stated) < len(contenders):
            warn(
                f"{name} sets data.{key} to {common[key]}. That holds for every model, so that frames agree."
            )
    return common
