"""Keeping names as text. YAML would read the subject `01` as 1, and the class `no` as false."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import yaml

from hiar.errors import HiarError

_LISTS = ("test_subjects", "exclude_subjects", "exclude_recordings", "exclude_classes", "sensors")
_TEXT_SETTINGS = (*_LISTS, "root", "where", "background")
_TEXT, _NULL = "tag:yaml.org,2002:str", "tag:yaml.org,2002:null"


def load_config(text: str) -> Any:
    """Read a config's YAML, with the names in its `data` section as they were typed."""
    loader = yaml.SafeLoader(text)
    try:
        if (document := loader.get_single_node()) is None:
            return None
        for section in _values(document, ("data",)):
            for node in _values(section, _TEXT_SETTINGS):
                _mark_as_text(node)
        for node in _values(document, [f"data.{name}" for name in _TEXT_SETTINGS]):
            _mark_as_text(node)
        return loader.construct_document(document)
    finally:
        loader.dispose()


def holds_names(option: str) -> bool:
    """Whether a command line option, such as `--data.test_subjects`, takes names that YAML could misread."""
    section, _, setting = option.removeprefix("--").partition(".")
    return option == "--data" or (
        section == "data" and setting.rstrip("+").split(".")[0] in (*_LISTS, "where")
    )


def quoted(option: str, value: str) -> str:
    """The value of an option that `holds_names`, in a form that keeps those names as text."""
    if option.startswith("--data.where."):
        return json.dumps(_loaded(option, value)) if value.startswith("[") else json.dumps([value])
    setting = option.removeprefix("--data").strip(".+")
    if value.strip() == "null" or (not setting and not value.lstrip().startswith("{")):
        return value
    if setting in _LISTS and not value.lstrip().startswith("["):
        return json.dumps([name.strip() for name in value.split(",")])
    return json.dumps(_loaded(option, value))


def _loaded(option: str, value: str) -> Any:
    try:
        return (
            load_config(f"data: {value}")["data"] if option == "--data" else yaml.load(value, yaml.BaseLoader)
        )
    except yaml.YAMLError as error:
        raise HiarError(
            f"{option}: {value!r} cannot be read. Write a list as '[a,b]', and a mapping as '{{site: a}}'."
        ) from error


def _values(node: yaml.Node, keys: Sequence[str]) -> Iterator[yaml.Node]:
    if isinstance(node, yaml.MappingNode):
        yield from (value for key, value in node.value if key.value in keys and value.tag != _NULL)


def _mark_as_text(top: yaml.Node) -> None:
    pending, seen = [top], set()  # an alias may lead back to its own anchor
    while pending:
        if id(node := pending.pop()) in seen:
            continue
        seen.add(id(node))
        if isinstance(node, yaml.ScalarNode):
            node.tag = _TEXT
        elif isinstance(node, yaml.SequenceNode):
            pending += node.value
        else:
            pending += [part for pair in node.value for part in pair]
