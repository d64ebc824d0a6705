"""A comparison's results as DataFrames, and its CSV files."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from hiar.data.splits import natural
from hiar.evaluation.outcome import Outcomes, subject_tallies
from hiar.evaluation.plan import ComparisonPlan
from hiar.evaluation.ranking import Ranking
from hiar.io.tables.writing import write_csv

LEVELS = ("composite", "atomic")  # in the order in which they are reported
_DECIMALS = 6


def results_table(plan: ComparisonPlan, outcomes: Outcomes) -> pd.DataFrame:
    rows = [
        (model, fold.name, level, metric, value, seed)
        for model, by_seed in outcomes.items()
        for seed, run in by_seed.items()
        for fold, outcome in zip(plan.folds, run, strict=True)
        for level, scored in outcome.levels.items()
        for metric, value in {**scored.metrics(), **outcome.costs}.items()
    ]
    return pd.DataFrame(rows, columns=["model", "fold", "level", "metric", "value", "seed"]).round(_DECIMALS)


def subjects_table(outcomes: Outcomes) -> pd.DataFrame:
    rows = [
        {"model": model, "seed": seed, "level": level, "subject": subject}
        | {"frames": round(tally.counts["frames",]), "classes": len(tally.under("true"))}
        | tally.metrics()
        for model, by_seed in outcomes.items()
        for seed, run in by_seed.items()
        for level in LEVELS
        for subject, tally in sorted(subject_tallies(run, level).items(), key=lambda item: natural(item[0]))
    ]
    return pd.DataFrame(rows).round(_DECIMALS)


def ranking_table(rankings: Sequence[Ranking]) -> pd.DataFrame:
    rows = []
    for ranking in rankings:
        for place, x in enumerate(ranking.standings):
            low, high = x.score.interval or (None, None)
            lead = {"macro_f1": x.score.mean, "low": low, "high": high, "p": x.behind.p if place else None}
            rows.append(
                {"level": ranking.level, "model": x.model, **lead, **x.metrics, "seed_sd": x.score.seed_sd}
            )
    return pd.DataFrame(rows)


def write_tables(
    plan: ComparisonPlan, outcomes: Outcomes, results: pd.DataFrame, subjects: pd.DataFrame
) -> None:
    """Write this run's tables. Each seed also gets a folder, which runs with other seeds do not touch."""
    for name, table in (("results.csv", results), ("subjects.csv", subjects)):
        write_csv(table, plan.out / name)
        for seed in plan.seeds:
            write_csv(table[table["seed"] == seed], _seed_folder(plan, seed) / name)
    columns = ["recording", "level", "label", "start_s", "end_s", "confidence"]
    for contender in plan.contenders:
        for seed, run in outcomes[contender.name].items():
            timeline = pd.DataFrame([row for outcome in run for row in outcome.timeline], columns=columns)
            timeline = timeline.sort_values(["recording", "level", "start_s"])
            for folder in [_seed_folder(plan, seed), *[plan.out] * (seed == plan.seeds[0])]:
                write_csv(timeline, folder / "predictions" / f"{contender.file_stem}.csv")


def _seed_folder(plan: ComparisonPlan, seed: int) -> Path:
    return plan.out / "seeds" / str(seed)
