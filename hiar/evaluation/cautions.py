"""What a reader must know in order to trust a comparison's figures."""

from collections.abc import Iterator, Mapping, Sequence

from hiar.evaluation.outcome import Outcomes
from hiar.evaluation.plan import ComparisonPlan
from hiar.evaluation.ranking import Ranking, score_of_choice
from hiar.evaluation.wording import listed


def find_failures(plan: ComparisonPlan, outcomes: Outcomes) -> dict[str, dict[str, str]]:
    """Model to fold to what went wrong. An error that only some seeds gave says which."""
    failures: dict[str, dict[str, str]] = {}
    for model, by_seed in outcomes.items():
        for i, fold in enumerate(plan.folds):
            if errors := {seed: run[i].error for seed, run in by_seed.items() if run[i].error}:
                seeds = "" if len(errors) == len(by_seed) else f"With seed {listed(list(errors))}: "
                failures.setdefault(model, {})[fold.name] = seeds + next(iter(errors.values()))
    return failures


def failure_notes(failures: Mapping[str, Mapping[str, str]], fold_count: int) -> list[str]:
    """One note for each cause, since a fault in the data stops every model alike."""
    grouped: dict[tuple[str, str], list[str]] = {}
    for model, errors in failures.items():
        for error in dict.fromkeys(errors.values()):
            folds = [fold for fold, text in errors.items() if text == error]
            place = "every fold" if len(folds) == fold_count else f"fold {', '.join(folds)}"
            grouped.setdefault((place, error), []).append(model)
    return [f"{', '.join(models)} failed on {place}: {error}" for (place, error), models in grouped.items()]


def brief_cautions(plan: ComparisonPlan) -> list[str]:
    """What could make scores look better than they are, briefly enough to stand beside each ranking."""
    reasons = {
        "Test signals occur in training, which inflates the scores.": plan.leaks(),
        "Some subjects are in both training and test.": any(fold.shares_subjects for fold in plan.folds),
        "The best of a sweep is flattered, since the test scores chose it.": _sweeps(plan),
        "Adapted models saw the test subjects' unlabelled signals.": plan.request.adapt,
    }
    return [reason for reason, applies in reasons.items() if applies]


def cautions(plan: ComparisonPlan, outcomes: Outcomes, rankings: Sequence[Ranking]) -> list[str]:
    notes = [*_about_split(plan), *_about_sweeps(plan, outcomes, rankings), *plan.warnings]
    if adapted := [x.name for x in plan.contenders if x.adapts]:
        notes.append(
            f"{listed(adapted)} used each test subject's signals, but none of their labels. The other "
            "models saw nothing of the test part."
        )
    for ranking in rankings:
        notes += _about_level(plan, outcomes, ranking)
    for model, by_seed in outcomes.items():
        notes += [f"{model}: {text}" for run in by_seed.values() for x in run for text in x.warnings]
    return list(dict.fromkeys(notes))


def _about_split(plan: ComparisonPlan) -> Iterator[str]:
    if leaks := plan.leaks():
        first, warning = next(iter(leaks.items()))
        yield (
            f"Test signals occur in training in {len(leaks)} of {len(plan.folds)} folds "
            f"({listed(list(leaks))}). In fold {first}, {warning} "
            "--data.exclude_subjects and --data.exclude_recordings leave copies out."
        )
    if shared := sum(fold.shares_subjects for fold in plan.folds):
        yield (
            f"The split {plan.split} has the same subject in training and test ({shared} of "
            f"{len(plan.folds)} folds). Expect lower scores on people whom the model has not seen."
        )


def _sweeps(plan: ComparisonPlan) -> dict[str, list[str]]:
    """Each swept model's variants, where it has several. Their adapted forms are a sweep of their own."""
    variants: dict[str, list[str]] = {}
    for x in plan.contenders:
        if x.variant_of:
            variants.setdefault(x.variant_of + "+adapted" * bool(x.adapts), []).append(x.name)
    return {model: names for model, names in variants.items() if len(names) > 1}


def _about_sweeps(plan: ComparisonPlan, outcomes: Outcomes, rankings: Sequence[Ranking]) -> Iterator[str]:
    for model, names in _sweeps(plan).items():
        note = (
            f"The best of the sweep over {len(names)} variants of {model} is flattered: the scores that "
            "chose it are also the ones reported. Confirm it on subjects who took no part here."
        )
        fairer = []
        for ranking in rankings:
            ranked = [x for x in ranking.standings if x.model in names]
            if (
                ranked
                and (score := score_of_choice(ranking, outcomes, [x.model for x in ranked])) is not None
            ):
                fairer.append(f"{score:.3f} at the {ranking.level} level (best: {ranked[0].score.mean:.3f})")
        if fairer:
            note += f" Choosing each fold's variant on the other folds gives {' and '.join(fairer)}."
        yield note


def _about_level(plan: ComparisonPlan, outcomes: Outcomes, ranking: Ranking) -> Iterator[str]:
    level, run = ranking.level, outcomes[ranking.standings[0].model][ranking.seeds[0]]
    for i in ranking.folds:
        if unseen := run[i].levels[level].unseen:
            yield (
                f"Fold {plan.folds[i].name} tests {level} classes that its training part lacks: "
                f"{listed(unseen)}. Their frames count as errors and their events as missed. "
                "--data.exclude_classes leaves a class out."
            )
    if absent := [fold.name for i, fold in enumerate(plan.folds) if i not in ranking.folds]:
        yield f"No model was scored at the {level} level in fold {listed(absent)}."
