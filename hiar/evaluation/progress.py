"""Showing each trial's result as its file appears, which works alike wherever the workers are."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from hiar.evaluation.plan import ComparisonPlan, Trial
from hiar.evaluation.wording import counted, printable

_LOOK_EVERY_S = 0.5


@contextmanager
def showing_progress(plan: ComparisonPlan) -> Iterator[None]:
    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    waiting = {path: trial for trial in plan.trials if not (path := plan.path(trial)).exists()}
    total = len(plan.trials)
    console.print(printable(_heading(plan, total - len(waiting), total)))
    columns = (TextColumn("Fitting"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    bar = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
    task = bar.add_task("", total=total, completed=total - len(waiting))
    stop = threading.Event()

    def show_finished() -> None:
        for path in [path for path in waiting if path.exists()]:
            result = _result(plan, waiting.pop(path))
            bar.advance(task)
            console.print(printable(f"[{total - len(waiting)}/{total}] {result}"))

    def watch() -> None:
        while not stop.wait(_LOOK_EVERY_S):
            show_finished()

    watcher = threading.Thread(target=watch, daemon=True)
    with bar:
        watcher.start()
        try:
            yield
        finally:
            stop.set()
            watcher.join()
            show_finished()


def _heading(plan: ComparisonPlan, kept: int, total: int) -> str:
    heading = f"Split {plan.split}: {counted(len(plan.folds), 'fold')}"
    if len(plan.seeds) > 1:
        heading += f", {len(plan.seeds)} seeds"
    if leaks := plan.leaks():
        heading += f"; test signals occur in training in {counted(len(leaks), 'fold')}"
    if kept:
        heading += f"; {kept} of {total} fits are kept from an earlier run"
    return heading


def _result(plan: ComparisonPlan, trial: Trial) -> str:
    seed = f", seed {trial.seed}" if len(plan.seeds) > 1 else ""
    name, outcome = f"fold {plan.folds[trial.fold].name}{seed}, {trial.contender.name}", plan.outcome(trial)
    if outcome.error:
        return f"{name}: failed"
    scores = [f"{level} macro-F1 {x.metrics()['macro_f1']:.3f}" for level, x in outcome.levels.items()]
    return f"{name}: {', '.join(scores) or 'no timed labels to score'} ({outcome.costs['fit_s']:.1f} s)"
