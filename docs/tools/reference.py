"""Writes docs/reference.md from the docstrings of the public names."""

import inspect
import re
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from docstring_parser import Docstring
from docstring_parser.google import DEFAULT_SECTIONS, GoogleParser, Section, SectionType

import hiar
import hiar.nn
from hiar.data.spec import SensorSpec, Spec
from hiar.evaluation.compare import Comparison
from hiar.files import write_text
from hiar.fitting.augment import Augmentation
from hiar.io.signal import Label, Signal
from hiar.model import Model
from hiar.recordings.recording import Recording
from hiar.studies.dataset import DataSet
from hiar.training import MSTCN, Blend, BoostedTrees, Classical, DataModule, Hierarchical, MiniRocket

PAGE = Path(__file__).parents[1] / "reference.md"
INTRODUCTION = """# Python reference

`make reference` writes this page from the docstrings, so change those and not the page.
[What stays stable](api.md) gives an overview, and covers the commands and the stored formats too."""

# The public methods of the classes that users make themselves.
METHODS = {
    "Stream": ("push", "current", "close"),
    "ClipClassifier": ("fit", "predict", "predict_proba", "set_params"),
}
# The classes that users get from a function, each with its public attributes and methods.
RETURNED = {
    Model: ("spec", "predict", "summary", "explain", "embed"),
    Spec: ("sensors", "classes", "hop_s", "context_s", "ahead_s"),
    SensorSpec: ("name", "channels", "rate_hz", "unit", "kind"),
    DataSet: ("names", "subjects", "load"),
    Recording: ("name", "subject", "signals", "labels", "duration_s"),
    Signal: ("time_s", "values", "channels", "rate_hz", "kind", "unit"),
    Label: ("level", "name", "start_s", "end_s", "weak"),
    Comparison: ("ranking", "results", "subjects", "failures", "report"),
}
# The classes whose arguments are the keys of a config.
SETTINGS = {
    "`model` of the network": Hierarchical,
    "`model.augmentation` of the network": Augmentation,
    "`model` of a blend": Blend,
    "`model` of the boosted trees": BoostedTrees,
    "`model` of MiniRocket": MiniRocket,
    "`model` of MS-TCN": MSTCN,
    "`model` of a classical method": Classical,
    "`data`": DataModule,
}

_PARSER = GoogleParser([*DEFAULT_SECTIONS, Section("Shape", "shape", SectionType.SINGULAR)])
_SIGNATURE_COLUMNS = 110


def _parsed(thing: Any) -> Docstring:
    if not thing.__doc__:
        raise SystemExit(f"{thing} is public, and has no docstring. Write one.")
    return _PARSER.parse(re.sub(r"docs/(\w+\.md)", r"[\1](\1)", thing.__doc__))


def _description(docstring: Docstring) -> str:
    return "\n\n".join(filter(None, [docstring.short_description, docstring.long_description]))


def _documented(docstring: Docstring, kind: str) -> dict[str, str]:
    """Name to meaning, for the kind `param` or `attribute`."""
    return {x.arg_name: x.description or "" for x in docstring.params if x.args[0] == kind}


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Nothing if there are no rows. The first cell of a row is a name."""
    if rows:
        lines = [header, ["---"] * len(header), *([f"`{name}`", *others] for name, *others in rows)]
        cells = ([" ".join(cell.split()).replace("|", r"\|") for cell in line] for line in lines)
        yield "\n".join(f"| {' | '.join(line)} |" for line in cells)


def _signature(name: str, thing: Any) -> str:
    parameters = inspect.signature(thing).parameters.values()
    plain = [x.replace(annotation=x.empty) for x in parameters if x.name != "self"]
    call = textwrap.fill(f"{name}{inspect.Signature(plain)}", _SIGNATURE_COLUMNS, subsequent_indent="    ")
    return f"```text\n{call}\n```"


def _entry(name: str, thing: Any, heading: str = "###") -> Iterator[str]:
    """The paragraphs on a function, a method, or a class that users make themselves."""
    docstring = _parsed(thing)
    yield f"{heading} `{name}`"
    if not (inspect.isclass(thing) and issubclass(thing, Exception)):
        yield _signature(name, thing)
    yield _description(docstring)
    yield from _table(("Argument", "Meaning"), list(_documented(docstring, "param").items()))
    yield from _table(("Attribute", "Meaning"), list(_documented(docstring, "attribute").items()))
    for section in docstring.meta:
        if section.args[0] == "returns":
            yield f"Returns: {section.description}"
        elif section.args[0] == "shape":
            yield f"{section.description}"
        elif section.args[0] == "examples":
            yield f"```pycon\n{section.description}\n```"
    for method in METHODS.get(thing.__name__, ()):
        yield from _entry(f"{thing.__name__}.{method}", getattr(thing, method), "####")


def _returned(cls: type, members: Sequence[str]) -> Iterator[str]:
    docstring = _parsed(cls)
    described = _documented(docstring, "attribute")
    methods = [name for name in members if inspect.isfunction(getattr(cls, name, None))]
    attributes = [
        (name, described[name] if name in described else _description(_parsed(getattr(cls, name))))
        for name in members
        if name not in methods
    ]
    yield f"### `{cls.__name__}`"
    yield _description(docstring)
    yield from _table(("Attribute", "Meaning"), attributes)
    for name in methods:
        yield from _entry(f"{cls.__name__}.{name}", getattr(cls, name), "####")


def _settings(title: str, cls: type) -> Iterator[str]:
    docstring = _parsed(cls)
    meanings = _documented(docstring, "param")
    rows = []
    for name, parameter in inspect.signature(cls).parameters.items():
        is_plain = isinstance(parameter.default, str | int | float)
        rows.append((name, f"`{parameter.default}`" if is_plain else "", meanings[name]))
    yield f"### {title}"
    yield _description(docstring)
    yield from _table(("Setting", "Default", "Meaning"), rows)


def _paragraphs() -> Iterator[str]:
    yield INTRODUCTION
    yield "## Functions and classes"
    for name in sorted(hiar.__all__, key=str.lower):
        yield from _entry(f"hiar.{name}", getattr(hiar, name))
    yield "## What they give"
    yield "These come from the functions above. Their constructors and their modules are internal."
    for cls, members in RETURNED.items():
        yield from _returned(cls, members)
    yield "## Layers"
    yield inspect.cleandoc(hiar.nn.__doc__)
    for name in hiar.nn.__all__:
        yield from _entry(f"hiar.nn.{name}", getattr(hiar.nn, name))
    yield "## Settings"
    yield (
        "These are the keys of a config, of the arguments `model` and `data` of `hiar.fit`, and of the "
        "constructors in `hiar.training`."
    )
    for title, cls in SETTINGS.items():
        yield from _settings(title, cls)


def reference() -> str:
    return "\n\n".join(_paragraphs()) + "\n"


if __name__ == "__main__":
    write_text(PAGE, reference())
    print(f"Wrote {PAGE}.")
