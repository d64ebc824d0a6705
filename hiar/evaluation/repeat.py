"""The command, or the Python call, that repeats a comparison."""

import shlex
from collections.abc import Mapping

import yaml

from hiar.evaluation.plan import ComparisonPlan
from hiar.training.building import has_code, plain

_ONE_LINE = 1 << 20  # a width at which YAML never wraps


def how_to_repeat(plan: ComparisonPlan) -> str:
    """A command, unless the comparison has names, code or data that only Python can give."""
    request = plan.request
    needs_python = any(x.named for x in request.models) or has_code([request.settings, request.sweep])
    return _call(plan) if needs_python or not plan.corpus.location else _command(plan)


def _command(plan: ComparisonPlan) -> str:
    request = plan.request
    options: list[tuple[str, object]] = [
        ("data", plan.corpus.location),
        ("models", ",".join(contender.config for contender in request.models)),
        ("split", plan.split),
        ("seeds" if len(plan.seeds) > 1 else "seed", ",".join(map(str, plan.seeds))),
    ]
    stated = {name: value for name, value in plan.data.items() if value is not None}
    options += [(f"data.{name}", x if isinstance(x, str) else _yaml(x)) for name, x in stated.items()]
    options += [("set", f"{target}={_yaml(value)}") for target, value in request.settings.items()]
    options += [("sweep", f"{target}={_yaml(values)[1:-1]}") for target, values in request.sweep.items()]
    options += [("device", plan.device)] * (plan.device != "cpu")
    lines = [f"--{name} {shlex.quote(str(value))}" for name, value in [*options, ("out", plan.out)]]
    return " \\\n    ".join(["hiar compare", *lines, *["--adapt"] * request.adapt])


def _call(plan: ComparisonPlan) -> str:
    """The comparison in Python. `study` stands for data in memory."""
    request = plan.request
    lines = [f"{plan.corpus.location!r}," if plan.corpus.location else "study,", "models={"]
    for x in request.models:
        changes = {key: value for key, value in (("model", x.settings), ("data", x.data)) if value}
        lines.append(f"    {x.name!r}: {_python({'config': x.config, **changes} if changes else x.config)},")
    options = {
        "split": plan.split,
        "out": plan.out,
        "data": plan.data,
        "settings": request.settings,
        "sweep": request.sweep,
        "seeds": plan.seeds,
        "device": plan.device != "cpu" and plan.device,
        "adapt": request.adapt,
    }
    lines += ["},", *(f"{name}={_python(value)}," for name, value in options.items() if value)]
    return "\n    ".join(["hiar.compare(", *lines]) + "\n)"


def _python(value: object) -> str:
    """A setting as it is written in Python, with a class by its name."""
    if isinstance(value, type):
        return value.__name__
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_python(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_python, value)) + "]"
    return repr(plain(value))


def _yaml(value: object) -> str:
    text = yaml.safe_dump(plain(value), default_flow_style=True, width=_ONE_LINE, sort_keys=False)
    return text.removesuffix("...\n").strip()
