"""`hiar.compare`: cross-validate several models on the same folds and frames."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from hiar.errors import HiarError, warn
from hiar.evaluation.cautions import brief_cautions, cautions, failure_notes, find_failures
from hiar.evaluation.contenders import DEFAULT_MODELS, Models
from hiar.evaluation.execute import execute
from hiar.evaluation.figures import write_figures
from hiar.evaluation.latex import write_latex
from hiar.evaluation.outcome import Outcomes
from hiar.evaluation.plan import ComparisonPlan, Request, checked_seeds, make_plan
from hiar.evaluation.ranking import rank
from hiar.evaluation.report import write_report
from hiar.evaluation.tables import LEVELS, ranking_table, results_table, subjects_table, write_tables
from hiar.evaluation.terminal import show
from hiar.evaluation.termination import exiting_on_sigterm
from hiar.evaluation.wording import printable
from hiar.inference.devices import Device, available_device


@dataclass(frozen=True)
class Comparison:
    """What `compare` found.

    Attributes:
        ranking: A row for each level and model, best first, with the metrics as columns. `low` and `high`
            are the 95 % interval of `macro_f1`, and `seed_sd` is its standard deviation over seeds. `p` tests
            the winner's lead over the model.
        results: The contents of `results.csv`: `model, fold, level, metric, value, seed`.
        failures: Model to fold to what went wrong.
        report: The path of `report.html`.
        subjects: The contents of `subjects.csv`: a row for each model, seed, level and subject.
    """

    ranking: pd.DataFrame
    results: pd.DataFrame
    failures: dict[str, dict[str, str]]
    report: Path
    subjects: pd.DataFrame


def compare(
    root: Any,
    models: Models | str | None = None,
    split: str | None = None,
    out: str | Path = "comparison",
    *,
    settings: Mapping[str, Any] | None = None,
    data: Mapping[str, Any] | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    fresh: bool = False,
    adapt: bool = False,
    progress: bool = True,
    seeds: Iterable[int] | None = None,
    sweep: Mapping[str, Any] | None = None,
    device: Device = "cpu",
) -> Comparison:
    """Cross-validate models, and write a report, tables, figures and predictions to `out`.

    For example, `hiar.compare("my-study", ["stats_rf", "majority"], "loso").ranking`.

    Args:
        root: The study: whatever `hiar.read` gives or takes, or a list of those, as in `hiar.fit`.
        models: Names of shipped configs, YAML files, or `all`. By default, the network and six others.
            Or a dict that gives each name a config, or the `config`, `model` and `data` of `hiar.fit`:
            `{"forest": "stats_rf", "mine": {"model": {"composite_head": MyHead}}}`.
        split: One of the splits in docs/compare.md. By default `loso`; `subjects:5` for more than ten
            subjects, and `kfold:5` for one.
        out: The folder for the results. Fits that an earlier run finished there are not repeated.
        settings: Overrides for the models' configs, such as `{"hierarchical": {"steps": 200}}`.
        data: Settings as in `fit`, such as `{"exclude_subjects": ["p07"], "where": {"site": ["a", "b"]}}`.
            They hold for every model, whatever its config says.
        seed: Seeds the models. The folds do not depend on it.
        jobs: How many folds run at once. By default, one for each core up to four, or one on a GPU.
        scheduler: The address of a Dask scheduler, to run the folds on its cluster.
        fresh: Repeat every fit.
        adapt: Also score each network or blend adapted to each test subject's signals, as `NAME+adapted`.
        progress: Show progress, and print the ranking.
        seeds: Several seeds in place of `seed`, such as `[0, 1, 2]`. Their spread counts in the verdict.
        sweep: Values to try, such as `{"hierarchical": {"codewords": [16, 32]}}`. Every combination is ranked
            as a model of its own.
        device: Where the networks train and predict: `cpu`, `cuda`, `cuda:N` or `mps`.
    """
    if jobs is not None and jobs < 1:
        raise HiarError(f"jobs is {jobs}. Give 1 or more.")
    if isinstance(models, str):
        models = [name.strip() for name in models.split(",") if name.strip()]
    if not scheduler:  # a cluster's workers may have a device that this machine lacks
        available_device(device)
    seeds = checked_seeds(seed, seeds)
    request = Request.of(DEFAULT_MODELS if models is None else models, settings or {}, sweep or {}, adapt)
    with exiting_on_sigterm():
        plan = make_plan(root, Path(out), request, split, data or {}, seeds, str(device), progress)
        outcomes = execute(plan, jobs, scheduler, fresh, progress)
        return _conclude(plan, outcomes, Path(out) / "report.html", progress)


def _conclude(plan: ComparisonPlan, outcomes: Outcomes, report: Path, progress: bool) -> Comparison:
    """Rank the models, and write everything that the user gets."""
    failures, results = find_failures(plan, outcomes), results_table(plan, outcomes)
    problems = failure_notes(failures, len(plan.folds))
    if results.empty:
        nothing = "The test parts have no timed labels at a level that training has. Choose another split."
        raise HiarError(printable(f"No model could be scored. {' '.join(problems) or nothing}"))
    fold_names, subjects = [fold.name for fold in plan.folds], subjects_table(outcomes)
    rankings = [ranking for level in LEVELS if (ranking := rank(level, outcomes, fold_names))]
    notes, brief_notes = [*problems, *cautions(plan, outcomes, rankings)], brief_cautions(plan)
    write_tables(plan, outcomes, results, subjects)
    write_report(plan.out / report.name, plan, outcomes, rankings, notes, brief_notes)
    write_latex(plan.out / "table.tex", rankings, plan.split, brief_notes)
    write_figures(plan.out / "figures", rankings)
    for ranking in rankings if progress else ():
        show(ranking, brief_notes)
    for note in notes:
        warn(printable(note))
    return Comparison(ranking_table(rankings), results, failures, report, subjects)
