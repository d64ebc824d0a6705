"""Running the folds: in this process, in several with joblib, or on a Dask cluster."""

import os
import shutil
from collections.abc import Sequence
from concurrent.futures.process import BrokenProcessPool
from contextlib import nullcontext, suppress

import joblib

from hiar.errors import HiarError, warn
from hiar.evaluation.fold import FoldJob, running_marker
from hiar.evaluation.outcome import Outcome, Outcomes
from hiar.evaluation.plan import ComparisonPlan, Trial
from hiar.evaluation.progress import showing_progress
from hiar.evaluation.termination import exit_with_parent

_MOST_JOBS = 4  # by default, because each process needs a gigabyte or two
_CONNECT_TIMEOUT_S = 10
_DIED = "A worker process died while this model was fitted, perhaps for lack of memory. Try --jobs 1."


def execute(
    plan: ComparisonPlan, jobs: int | None, scheduler: str | None, fresh: bool, progress: bool
) -> Outcomes:
    """Run every trial. Those that an earlier run finished are not repeated, unless `fresh`."""
    _drop_outdated(plan, fresh)
    one_at_a_time = False
    with showing_progress(plan) if progress else nullcontext():
        while pending := _pending(plan):
            work = [FoldJob.of(plan, *each) for each in dict.fromkeys((x.fold, x.seed) for x in pending)]
            if scheduler:
                _on_cluster(plan, work, scheduler)
            else:
                _on_this_machine(work, jobs or _usual_jobs(plan), one_at_a_time)
            interrupted = [trial for trial in _pending(plan) if running_marker(plan.path(trial)).exists()]
            # One worker's death ends the whole pool. Running the folds singly then shows the model at fault.
            retry = len(interrupted) > 1 and not scheduler and not one_at_a_time
            one_at_a_time |= retry
            for trial in interrupted:
                running_marker(plan.path(trial)).unlink()
                if not retry:
                    Outcome(plan.key(trial), _DIED).save(plan.path(trial))
            if len(_pending(plan)) == len(pending) and not retry:
                raise HiarError(
                    "the workers wrote nothing here. They must see the data and this folder under the same "
                    "paths, import your own classes, and have the same hiar and enough memory. "
                    "Or use --jobs 1.",
                    place=plan.out,
                )
    outcomes: Outcomes = {x.name: {seed: [] for seed in plan.seeds} for x in plan.contenders}
    for trial in plan.trials:
        outcomes[trial.contender.name][trial.seed].append(plan.outcome(trial))
    return outcomes


def _drop_outdated(plan: ComparisonPlan, fresh: bool) -> None:
    """Delete the outcomes that must be made again."""
    (plan.out / "folds").mkdir(parents=True, exist_ok=True)
    if fresh and plan.members_folder.is_dir():
        shutil.rmtree(plan.members_folder)
    for trial in plan.trials:
        running_marker(plan.path(trial)).unlink(missing_ok=True)
        if fresh or trial.contender.has_own_code or plan.outcome(trial).error:
            plan.path(trial).unlink(missing_ok=True)


def _pending(plan: ComparisonPlan) -> list[Trial]:
    return [trial for trial in plan.trials if not plan.path(trial).exists()]


def _usual_jobs(plan: ComparisonPlan) -> int:
    """One for each core. Several processes on one GPU would each need its memory, so there it is one."""
    return min(joblib.cpu_count(only_physical_cores=True), _MOST_JOBS) if plan.device == "cpu" else 1


def _on_this_machine(work: Sequence[FoldJob], jobs: int, one_at_a_time: bool) -> None:
    # With one job, joblib works in this process. That is quicker, but a crash would end the comparison.
    jobs = 2 if one_at_a_time else min(jobs, len(work))
    with suppress(BrokenProcessPool):  # the caller finds the interrupted trials, and reports them
        for group in [[job] for job in work] if one_at_a_time else [work]:
            # With no `max_nbytes`, joblib writes no file to pass data in memory to the workers.
            parallel = joblib.Parallel(jobs, batch_size=1, max_nbytes=None)
            parallel(joblib.delayed(_run_for)(os.getpid(), job) for job in group)


def _run_for(parent_pid: int, job: FoldJob) -> None:
    exit_with_parent(parent_pid)
    job.run()


def _on_cluster(plan: ComparisonPlan, work: Sequence[FoldJob], scheduler: str) -> None:
    try:
        from distributed import Client, KilledWorker
    except ImportError as error:
        raise HiarError("--scheduler needs Dask. Install hiar with its `dask` extra.") from error
    try:
        client = Client(scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise HiarError(
            f"No Dask scheduler answers at {scheduler} ({error}). Start one, and give tcp://HOST:PORT."
        ) from error
    with client:
        if not client.nthreads():
            warn(f"The Dask cluster at {scheduler} has no workers. Waiting for one to join.")
        for future in [client.submit(FoldJob.run, job, pure=False) for job in work]:
            try:
                with suppress(KilledWorker):  # the caller finds the interrupted trial, and reports it
                    future.result()
            except Exception as error:
                raise HiarError(
                    f"A Dask worker failed ({error}). Workers need this version of hiar, and must see the "
                    f"data and {plan.out} under the same paths as this machine does."
                ) from error
