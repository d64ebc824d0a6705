"""`report.html`: one file, with no script and nothing to fetch. This prepares the template's values."""

import colorsys
import platform
from collections.abc import Mapping, Sequence
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2

from hiar import __version__
from hiar.data.splits import natural
from hiar.evaluation.figures import has_long_names
from hiar.evaluation.metrics import VISIBLE_SHARE
from hiar.evaluation.outcome import Outcomes
from hiar.evaluation.plan import ComparisonPlan
from hiar.evaluation.ranking import Ranking
from hiar.evaluation.repeat import how_to_repeat
from hiar.evaluation.wording import counted, formatted
from hiar.files import write_text

_PACKAGES = ("torch", "lightning", "numpy", "scipy", "pandas", "scikit-learn", "lightgbm", "hmmlearn")
_COLOURS = (
    *("#4477aa", "#ee6677", "#228833", "#ccbb44", "#66ccee", "#aa3377"),
    *("#ee7733", "#44aa99", "#332288", "#997700", "#ffaabb", "#777777"),
)
_SCORES = {
    "subject_macro_f1": "Macro-F1",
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
    outcomes: Outcomes,
    rankings: Sequence[Ranking],
    cautions: Sequence[str],
    brief_notes: Sequence[str],
) -> None:
    """`cautions` are listed under the verdicts, and `brief_notes` follow each verdict."""
    subjects = {s.name: s.subject for s in plan.summaries}
    versions = {"hiar": __version__, "Python": platform.python_version()}
    page = _template().render(
        plan=plan,
        title=Path(plan.corpus.location).name or "Data in memory",
        cautions=cautions,
        brief_notes=brief_notes,
        tests_new_people=not plan.leaks() and not any(fold.shares_subjects for fold in plan.folds),
        hops=_other_hops(plan, outcomes),
        levels=[_level(ranking, outcomes) for ranking in rankings],
        subjects=len(set(subjects.values())),
        minutes=sum(s.duration_s for s in plan.summaries) / 60,
        tested=[sorted({subjects[p.recording] for p in fold.test}, key=natural) for fold in plan.folds],
        command=how_to_repeat(plan),
        versions={**versions, **{name: metadata.version(name) for name in _PACKAGES}},
        system=f"{platform.system()} {platform.machine()}",
    )
    write_text(path, page)


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hiar.evaluation", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(counted=counted, formatted=formatted, visible_share=VISIBLE_SHARE)
    return environment.get_template("report.html.j2")


def _level(ranking: Ranking, outcomes: Outcomes) -> dict[str, Any]:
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
        "confusions": {x.model: {(c.true, c.found): c for c in x.tally.confusions()} for x in standings},
        "numbered_columns": has_long_names(classes),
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
            best = formatted(metric, min(values) if heading.endswith("↓") else max(values))
            for x in ranking.standings:
                text = formatted(metric, x.metrics.get(metric))
                rows[x.model].append((text, text == best))
    return {"headings": shown, "rows": rows}


def _timelines(ranking: Ranking, outcomes: Outcomes) -> list[dict[str, Any]]:
    """The truth and each model's prediction, for the winner's best, median and worst subject."""
    winner = ranking.standings[0].model
    runs = {x.model: outcomes[x.model][ranking.seeds[0]] for x in ranking.standings}
    places = sorted(
        (-tally.metrics()["macro_f1"], fold, subject)
        for fold in ranking.folds
        for subject, tally in runs[winner][fold].levels[ranking.level].tallies.items()
    )
    chosen = {len(places) // 2: "median", len(places) - 1: "worst", 0: "best" if len(places) > 1 else "only"}
    timelines = []
    for index, rating in sorted(chosen.items()):
        _, fold, subject = places[index]
        samples = {model: run[fold].levels[ranking.level].samples[subject] for model, run in runs.items()}
        true = samples[winner][0]
        timelines.append(
            {
                "subject": subject,
                "fold": fold,
                "rating": rating,
                "frames": sum(count for count, _ in true),
                "true": true,
                "found": {model: pair[1] for model, pair in samples.items()},
            }
        )
    return timelines


def _other_hops(plan: ComparisonPlan, outcomes: Outcomes) -> list[str]:
    """The models whose own frames differ from those that are scored. A hop may differ from fold to fold."""
    hops = {
        model: sorted({x.hop_s for run in by_seed.values() for x in run if x.hop_s})
        for model, by_seed in outcomes.items()
    }
    return [
        f"{model}, {' or '.join(f'{hop_s:g}' for hop_s in own)} s"
        for model, own in hops.items()
        if own and own != [plan.hop_s]
    ]
