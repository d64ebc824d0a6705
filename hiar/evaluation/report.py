"""`report.html`: one file, with no script and nothing to fetch. This arranges what the template draws."""

import colorsys
import platform
import shlex
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2
import yaml

from hiar import __version__
from hiar.data.splits import natural
from hiar.evaluation.metrics import Tally
from hiar.evaluation.outcome import Outcome, Strip
from hiar.evaluation.plan import ComparisonPlan
from hiar.evaluation.ranking import Ranking
from hiar.evaluation.terminal import figure
from hiar.files import write_text
from hiar.training.building import has_code, plain

_PACKAGES = ("torch", "lightning", "numpy", "scipy", "pandas", "scikit-learn", "hmmlearn")
_COLOURS = (
    *("#4477aa", "#ee6677", "#228833", "#ccbb44", "#66ccee", "#aa3377"),
    *("#ee7733", "#44aa99", "#332288", "#997700", "#ffaabb", "#777777"),
)
_SCORES = {
    "accuracy": "Accuracy",
    "clip_accuracy": "Clip accuracy",
    "balanced_accuracy": "Balanced accuracy",
    "top2": "Top 2",
    "calibration_error": "Calibration error ↓",
    "segmental_f1_10": "F1@10",
    "segmental_f1_25": "F1@25",
    "segmental_f1_50": "F1@50",
    "edit_score": "Edit score",
    "fit_s": "Fit ↓",
    "predict_s": "Predict ↓",
    "size_bytes": "Size ↓",
}
_EVENTS = {
    "event_f1": "Event F1",
    "event_precision": "Precision",
    "event_recall": "Recall",
    "anomaly_f1": "Any activity F1",
    "empty_f1": "Empty F1",
    "substitutions": "Substitutions ↓",
    "activity_true_detector": "True detector",
    "event_top2": "Top 2",
    "overall_f1": "Overall F1",
}


def write_report(
    path: Path,
    plan: ComparisonPlan,
    outcomes: Mapping[str, Sequence[Outcome]],
    rankings: Sequence[Ranking],
    cautions: Sequence[str],
) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hiar.evaluation", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    subjects = {s.name: s.subject for s in plan.summaries}
    versions = {"hiar": __version__, "Python": platform.python_version()}
    page = environment.get_template("report.html.j2").render(
        plan=plan,
        title=Path(plan.corpus.location).name or "Data in memory",
        cautions=cautions,
        hops=_other_hops(plan, outcomes),
        levels=[_level(ranking, outcomes) for ranking in rankings],
        subjects=len(set(subjects.values())),
        minutes=sum(s.duration_s for s in plan.summaries) / 60,
        tested=[sorted({subjects[p.recording] for p in fold.test}, key=natural) for fold in plan.folds],
        command=_command(plan) if _has_command(plan) else _call(plan),
        versions={**versions, **{name: metadata.version(name) for name in _PACKAGES}},
        system=f"{platform.system()} {platform.machine()}",
    )
    write_text(path, page)


def _level(ranking: Ranking, outcomes: Mapping[str, Sequence[Outcome]]) -> dict[str, Any]:
    standings = ranking.standings
    f1 = [x.tally.class_f1() for x in standings]
    classes = sorted({name for each in f1 for name in each}, key=natural)
    colours = {name: _colour(i) for i, name in enumerate(classes)}
    support = standings[0].tally.under("true")
    units = sorted(standings[0].by_unit, key=natural)
    return {
        "ranking": ranking,
        "unranked": [model for model in outcomes if model not in {x.model for x in standings}],
        "frames": round(standings[0].tally.counts["frames",]),
        "colours": colours,
        "scores": _table(ranking, _SCORES),
        "events": _table(ranking, _EVENTS),
        "abreu": _table(ranking, {f"abreu_{name}": heading for name, heading in _EVENTS.items()}),
        "by_unit": [(unit, None, [x.by_unit[unit] for x in standings]) for unit in units],
        "by_class": [
            (name, round(support.get(name, 0)), [each.get(name) for each in f1]) for name in classes
        ],
        "confusions": [(x.model, _confusion(x.tally, classes)) for x in standings],
        "timelines": _timelines(ranking, outcomes),
    }


def _colour(index: int) -> str:
    if index < len(_COLOURS):
        return _COLOURS[index]
    rgb = colorsys.hls_to_rgb(index * 0.382 % 1, (0.38, 0.55, 0.72)[index % 3], 0.55)
    return "#" + "".join(f"{round(255 * x):02x}" for x in rgb)


def _table(ranking: Ranking, headings: Mapping[str, str]) -> dict[str, Any]:
    """Headings, and for each model its figures and whether each is the best of its column."""
    rows: dict[str, list[tuple[str, bool]]] = {x.model: [] for x in ranking.standings}
    shown = []
    for metric, heading in headings.items():
        if values := [x.metrics[metric] for x in ranking.standings if metric in x.metrics]:
            shown.append(heading)
            best = figure(metric, min(values) if heading.endswith("↓") else max(values))
            for x in ranking.standings:
                text = figure(metric, x.metrics.get(metric))
                rows[x.model].append((text, text == best))
    return {"headings": shown, "rows": rows}


def _confusion(tally: Tally, classes: Sequence[str]) -> list[tuple[int, int, float, int]]:
    """Row, column, share of the row and frames, for the cells that are not empty."""
    index, totals = {name: i for i, name in enumerate(classes)}, tally.under("true")
    return [
        (index[key[1]], index[key[2]], count / totals[key[1]], round(count))
        for key, count in tally.counts.items()
        if key[0] == "confusion"
    ]


def _timelines(ranking: Ranking, outcomes: Mapping[str, Sequence[Outcome]]) -> list[dict[str, Any]]:
    """The truth and each model's prediction, where the winner does best, typically and worst."""
    winner = ranking.standings[0].model
    places = sorted(
        (-tally.metrics()["macro_f1"], fold, subject)
        for fold in ranking.folds
        for subject, tally in outcomes[winner][fold].levels[ranking.level].tallies.items()
    )
    chosen = {len(places) // 2: "median", len(places) - 1: "worst", 0: "best" if len(places) > 1 else "only"}
    timelines = []
    for index, rating in sorted(chosen.items()):
        _, fold, subject = places[index]
        strips = {
            x.model: outcomes[x.model][fold].levels[ranking.level].strips[subject] for x in ranking.standings
        }
        true: Strip = strips[winner][0]
        timelines.append(
            {
                "subject": subject,
                "fold": fold,
                "rating": rating,
                "frames": sum(count for count, _ in true),
                "true": true,
                "found": {model: pair[1] for model, pair in strips.items()},
            }
        )
    return timelines


def _other_hops(plan: ComparisonPlan, outcomes: Mapping[str, Sequence[Outcome]]) -> list[str]:
    """The models whose own frames differ from those that are scored. A hop may differ from fold to fold."""
    hops = {model: sorted({x.hop_s for x in each if x.hop_s}) for model, each in outcomes.items()}
    return [
        f"{model}, {' or '.join(f'{hop_s:g}' for hop_s in own)} s"
        for model, own in hops.items()
        if own and own != [plan.hop_s]
    ]


def _has_command(plan: ComparisonPlan) -> bool:
    """Whether the command line can say all that was asked for."""
    in_files = all(not x.named and not has_code(x.settings) for x in plan.contenders)
    return in_files and bool(plan.corpus.location)


def _call(plan: ComparisonPlan) -> str:
    """The comparison in Python. `study` stands for data in memory."""
    lines = [f"{plan.corpus.location!r}," if plan.corpus.location else "study,", "models={"]
    for x in plan.asked:
        changes = {key: value for key, value in (("model", x.settings), ("data", x.data)) if value}
        lines.append(f"    {x.name!r}: {_python({'config': x.config, **changes} if changes else x.config)},")
    options = {"split": plan.split, "out": plan.out, "data": plan.data, "seed": plan.seed}
    lines += ["},", *(f"{name}={_python(value)}," for name, value in options.items() if value != {})]
    lines += ["adapt=True,"] * (plan.asked != plan.contenders)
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


def _command(plan: ComparisonPlan) -> str:
    options: list[tuple[str, object]] = [
        ("data", plan.corpus.location),
        ("models", ",".join(contender.config for contender in plan.asked)),
        ("split", plan.split),
        ("seed", plan.seed),
    ]
    options += [
        (f"data.{name}", x if isinstance(x, str) else _yaml(x))
        for name, x in plan.data.items()
        if x is not None
    ]
    for contender in plan.asked:
        options += [
            ("set", f"{contender.name}.{key}={_yaml(value)}") for key, value in contender.settings.items()
        ]
    lines = [f"--{name} {shlex.quote(str(value))}" for name, value in [*options, ("out", plan.out)]]
    lines += ["--adapt"] * (plan.asked != plan.contenders)
    return " \\\n    ".join(["hiar compare", *lines])


def _yaml(value: object) -> str:
    return yaml.safe_dump(plain(value), default_flow_style=True, width=1 << 20).removesuffix("...\n").strip()
