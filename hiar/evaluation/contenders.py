"""The models of a comparison, and the data settings that their configs ask for."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import yaml

from hiar.data.cache import digest
from hiar.errors import HiarError, warn
from hiar.training.base import Task
from hiar.training.blend import Blend
from hiar.training.building import has_own_code, model_section, plain, task_of
from hiar.training.configs import config_names, read_config
from hiar.training.datamodule import SELECTION

DEFAULT_MODELS = (
    *("hierarchical", "boosted_trees", "minirocket"),
    *("stats_rf", "handcrafted_rf", "codebook_svm", "majority"),
)
# These decide what is tested and what is true there, so all models must have the same.
COMMON_SETTINGS = (*SELECTION, "background")
OWN_SETTINGS = ("hop_s", "sensors", "levels", "max_rate_hz", "validation", "window_s", "batch_size")
DATA_SETTINGS = (*COMMON_SETTINGS, *OWN_SETTINGS)
# The comparison chooses the data, the test part and the processes, whatever a config says of them.
_IGNORED_SETTINGS = ("root", "test_subjects", "split", "fold", "allow_unseen_classes", "num_workers")
_FIT_ARGUMENTS = ("config", "model", "data")
_LONGEST_STEM_BYTES = 150  # most file systems allow 255 bytes, and the stem is only part of a name

# Configs; or names, each with a config or with the `config`, `model` and `data` of `hiar.fit`.
Models = Sequence[str | Path] | Mapping[str, str | Path | Mapping[str, Any]]
# The `class_path` and `init_args` of a LightningModule.
Section = Mapping[str, Any]


@dataclass(frozen=True)
class Contender:
    """A model in a comparison.

    Attributes:
        config: The name of a shipped config, or a file.
        text: The contents of that config.
        defaults: The config's `model:` section. It is read once, so editing the file changes no running fit.
        settings: The model's arguments that override the config.
        data: The model's own choice of `DATA_SETTINGS`.
        named: Whether the user chose the model's name. Otherwise the name is that of its config.
        members: A blend's members by name. `checked` fills this in.
        has_network: Whether the model is the network, or a blend that has it. `checked` fills this in.
        has_own_code: Whether it uses a user's code. That may have been edited, so no earlier fit can stand
            for it. `checked` fills this in.
        variant_of: In a sweep, the name of the model whose settings were varied. Otherwise empty.
        adapts: If this is another contender adapted to each test subject, that one's name. Otherwise empty.
    """

    name: str
    config: str
    text: str
    defaults: Section
    settings: Mapping[str, Any]
    data: Mapping[str, Any]
    named: bool
    members: Mapping[str, Section] = field(default_factory=dict)
    has_network: bool = False
    has_own_code: bool = False
    variant_of: str = ""
    adapts: str = ""

    @property
    def section(self) -> Section:
        return {**self.defaults, "init_args": {**self.defaults["init_args"], **self.settings}}

    @property
    def file_stem(self) -> str:
        stem = re.sub(r"[^\w.+-]", "_", self.name)
        if self.variant_of:  # without the marks that the brackets and spaces of its name would leave
            stem = re.sub("_+", "_", stem).strip("_")
        if len(stem.encode()) <= _LONGEST_STEM_BYTES:
            return stem
        return f"{stem.encode()[:_LONGEST_STEM_BYTES].decode(errors='ignore')}-{digest(self.name)}"


def build(section: Section) -> Task:
    """The untrained model."""
    return task_of(section, "model")


def read_contenders(models: Models) -> tuple[Contender, ...]:
    """The models as the user named them, before any override or sweep."""
    contenders = []
    for name, arguments in _named(models):
        config = _located(arguments.get("config", "hierarchical"))
        contents = read_config(config)
        contender = Contender(
            name=name,
            config=config,
            text=yaml.safe_dump(contents, allow_unicode=True, sort_keys=False),
            defaults=model_section(config, {}),
            settings=dict(arguments.get("model") or {}),
            data=_data_settings(config, contents.get("data")) | _data_settings(name, arguments.get("data")),
            named=isinstance(models, Mapping),
        )
        contenders.append(contender)
    if not contenders:
        raise HiarError(f"No model is named. Choose from: all, {', '.join(config_names())}.")
    check_names(contenders)
    return tuple(contenders)


def check_names(contenders: Sequence[Contender]) -> None:
    """Refuse two models whose results would go to the same files."""
    by_stem: dict[str, Contender] = {}
    for contender in contenders:
        if (other := by_stem.setdefault(contender.file_stem.casefold(), contender)) is not contender:
            first, second = (
                x.name if x.named or x.variant_of or x.adapts else x.config for x in (other, contender)
            )
            raise HiarError(f"{first} and {second} would have the same name. Rename one, or leave it out.")


def checked(contender: Contender) -> Contender:
    """Build the model once, so that a mistake in its settings shows before anything trains."""
    try:
        task = build(contender.section)
    except HiarError as error:
        place = contender.name if contender.named or contender.variant_of else contender.config
        raise HiarError(str(error), place=place) from error
    members = task.members if isinstance(task, Blend) else {}
    sections = {name: member.section for name, member in members.items()}
    return replace(
        contender,
        members=sections,
        has_own_code=has_own_code([contender.section, sections]),
        has_network="network" in (task.kind, *(member.kind for member in members.values())),
    )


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
    if not isinstance(section, dict) or section.keys() - {*DATA_SETTINGS, *_IGNORED_SETTINGS}:
        raise HiarError(f"`data:` is {section!r}. It may set: {', '.join(DATA_SETTINGS)}.", place=owner)
    return {key: section[key] for key in DATA_SETTINGS if section.get(key) not in (None, {}, [])}


def common_settings(contenders: Sequence[Contender], given: Mapping[str, Any]) -> dict[str, Any]:
    """The data settings of every model: those `given`, and the `COMMON_SETTINGS` that the configs state."""
    if unknown := sorted(given.keys() - set(DATA_SETTINGS)):
        raise HiarError(f"{unknown[0]!r} is not a data setting. Choose from: {', '.join(DATA_SETTINGS)}.")
    # A set has no order, and would be a new setting in each run.
    common: dict[str, Any] = plain({k: sorted(x) if isinstance(x, set) else x for k, x in given.items()})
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
