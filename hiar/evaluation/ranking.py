"""From outcomes to a ranking, and to whether its winner's lead is more than noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean

import numpy as np
from numpy.typing import NDArray

from hiar.evaluation.metrics import Confusion, Tally
from hiar.evaluation.outcome import Outcome, Outcomes, subject_tallies
from hiar.evaluation.uncertainty import Estimate, Jackknife, macro_f1
from hiar.evaluation.wording import counted, listed

SIGNIFICANCE = 0.05
_EQUAL_WITHIN = 1e-9


@dataclass(frozen=True)
class Standing:
    """A model at one level. Every figure is a mean over the seeds.

    Attributes:
        score: The macro-F1 of all test frames together, which ranks the models. A mean over subjects would
            depend on how many activities each one did.
        behind: The winner's score less this model's.
        metrics: `macro_f1` is the score. The other metrics of frames and segments are means over subjects,
            and event metrics and costs are means over folds.
        by_unit: Each subject's macro-F1, over the classes that they did.
        unit_tallies: Each subject's counts.
        tally: The counts of all subjects together.
    """

    model: str
    score: Estimate
    behind: Estimate
    metrics: dict[str, float]
    by_unit: dict[str, float]
    unit_tallies: dict[str, Tally]
    tally: Tally

    @property
    def beaten(self) -> bool:
        """Whether the winner's lead over this model is more than noise."""
        return self.behind.p is not None and self.behind.p < SIGNIFICANCE

    def worst_units(self, count: int) -> list[tuple[str, float, Confusion | None]]:
        """The subjects with the lowest macro-F1, each with that score and their commonest mistake.

        They are at most half of the subjects, and none has a perfect score.
        """
        worst = sorted(self.by_unit.items(), key=lambda item: item[1])[: min(count, len(self.by_unit) // 2)]
        return [
            (unit, f1, max(self.unit_tallies[unit].mistakes(), key=lambda x: x.frames, default=None))
            for unit, f1 in worst
            if f1 < 1
        ]


@dataclass(frozen=True)
class Ranking:
    """The models that were scored on all `folds` of a level with all `seeds`, best first.

    `unit` is what the intervals treat as the sample: `subject`, or `fold` where only one subject was tested.
    """

    level: str
    unit: str
    folds: tuple[int, ...]
    seeds: tuple[int, ...]
    standings: tuple[Standing, ...]

    @property
    def sample(self) -> str:
        """What the figures rest on, such as `5 subjects and 3 seeds`."""
        seeds = f" and {len(self.seeds)} seeds" if len(self.seeds) > 1 else ""
        return counted(len(self.standings[0].by_unit), self.unit) + seeds

    @property
    def verdict(self) -> str:
        winner, *others = self.standings
        if not others:
            return f"{winner.model} is the only model ranked at this level."
        second = others[0]
        if second.behind.mean < _EQUAL_WITHIN:
            return f"{winner.model} and {second.model} have the same score."
        lead = f"{winner.model} leads {second.model} by {second.behind.mean:.3f}"
        if second.behind.interval is None:
            return f"{lead}. One {self.unit} cannot tell that from noise: test on more."
        low, high = second.behind.interval
        sentences = [f"{lead} (95 % interval {low:.3f} to {high:.3f}, over {self.sample})."]
        if second.behind.seed_sd is not None:
            sentences.append(f"From seed to seed that lead varies by {second.behind.seed_sd:.3f} (SD).")
        if close := [x.model for x in others if not x.beaten]:
            sentences.append(f"Its lead over {listed(close)} could be noise.")
        elif len(self.seeds) > 1:
            sentences.append("Its lead over every other model is more than noise.")
        else:
            sentences.append(
                "Its lead over every other model is more than noise, with this seed. "
                "Check others with --seeds."
            )
        return " ".join(sentences)


def rank(level: str, outcomes: Outcomes, fold_names: Sequence[str]) -> Ranking | None:
    """Rank the models at a level. One that lacks a fold is left out, so that all rest on the same frames."""
    runs = [run for by_seed in outcomes.values() for run in by_seed.values()]
    folds = tuple(i for i in range(len(fold_names)) if any(level in run[i].levels for run in runs))
    complete = {
        model: [[run[i] for i in folds] for run in by_seed.values()]
        for model, by_seed in outcomes.items()
        if all(level in run[i].levels for run in by_seed.values() for i in folds)
    }
    if not folds or not complete:
        return None
    first = next(iter(complete))
    unit = "subject" if len(subject_tallies(complete[first][0], level)) > 1 else "fold"

    def unit_tallies(run: Sequence[Outcome]) -> dict[str, Tally]:
        if unit == "subject":
            return subject_tallies(run, level)
        return {fold_names[i]: x.levels[level].tally for i, x in zip(folds, run, strict=True)}

    tallies = {model: list(map(unit_tallies, each)) for model, each in complete.items()}
    units = list(tallies[first][0])
    f1 = {
        model: Jackknife.of_macro_f1(_counts([[by_unit[name] for name in units] for by_unit in each]))
        for model, each in tallies.items()
    }
    order = sorted(complete, key=lambda model: -f1[model].whole.mean())
    standings = [
        _standing(model, level, complete[model], tallies[model], f1[model], f1[order[0]]) for model in order
    ]
    return Ranking(level, unit, folds, tuple(outcomes[first]), tuple(standings))


def score_of_choice(ranking: Ranking, outcomes: Outcomes, models: Sequence[str]) -> float | None:
    """The macro-F1 if each fold is scored with the one of `models` that does best on the other folds.

    This takes out most of what picking the best of a sweep flatters. One fold gives None.
    """
    if len(ranking.folds) < 2:
        return None
    rows = [
        [run[i].levels[ranking.level].tally for i in ranking.folds]
        for model in models
        for run in outcomes[model].values()
    ]
    counts = _counts(rows).reshape(len(models), len(ranking.seeds), len(ranking.folds), -1, 3)
    chosen = macro_f1(counts.sum(2, keepdims=True) - counts).mean(1).argmax(0)
    return float(macro_f1(np.sum([counts[model, :, fold] for fold, model in enumerate(chosen)], 0)).mean())


def _standing(
    model: str,
    level: str,
    runs: Sequence[Sequence[Outcome]],
    tallies: Sequence[Mapping[str, Tally]],
    f1: Jackknife,
    winners_f1: Jackknife,
) -> Standing:
    """`runs` has the outcomes by seed and fold, and `tallies` the counts by seed and subject."""
    by_fold = _means([{**x.levels[level].metrics(), **x.costs} for run in runs for x in run])
    by_unit = {unit: _means([each[unit].metrics() for each in tallies]) for unit in tallies[0]}
    over_units, score = _means(list(by_unit.values())), f1.estimate((0, 1))
    unit_tallies = {unit: Tally.total((each[unit] for each in tallies), 1 / len(tallies)) for unit in by_unit}
    tally = Tally.total(unit_tallies.values())
    metrics = {**by_fold, **over_units, "macro_f1": score.mean, "subject_macro_f1": over_units["macro_f1"]}
    if "clip_accuracy" not in tally.metrics():  # a subject with one activity does not make a study of clips
        metrics.pop("clip_accuracy", None)
    return Standing(
        model=model,
        score=score,
        behind=(winners_f1 - f1).estimate((-1, 1)),
        metrics=metrics,
        by_unit={unit: own["macro_f1"] for unit, own in by_unit.items()},
        unit_tallies=unit_tallies,
        tally=tally,
    )


def _counts(rows: Sequence[Sequence[Tally]]) -> NDArray[np.float64]:
    """Rows of tallies to `(row, column, class, 3)`: the frames that are hit, true and found."""
    classes = sorted({name for row in rows for tally in row for name in tally.under("true")})
    keys = [[(kind, name) for kind in ("hit", "true", "found")] for name in classes]
    return np.array([[[[x.counts.get(k, 0.0) for k in each] for each in keys] for x in row] for row in rows])


def _means(rows: Sequence[Mapping[str, float]]) -> dict[str, float]:
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: fmean(row[name] for row in rows if name in row) for name in names}
