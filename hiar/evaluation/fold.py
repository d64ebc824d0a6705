"""Fitting and scoring the models of one fold with one seed. This is what a worker runs."""

import tempfile
import threading
import time
import traceback
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hiar.adaptation.wearer import score_adapted
from hiar.data.runner import Runner
from hiar.data.splits import Fold
from hiar.data.track import Track
from hiar.errors import HiarError, collecting_warnings, warn
from hiar.evaluation.contenders import Contender, Section, build
from hiar.evaluation.kept_members import load_member, save_member
from hiar.evaluation.outcome import Outcome
from hiar.evaluation.plan import ComparisonPlan, Trial, settings_digest
from hiar.evaluation.scoring import model_inputs, score_outcome
from hiar.inference.checkpoint import restore
from hiar.inference.devices import on_device
from hiar.inference.members import members_of
from hiar.inference.scores import score_tracks
from hiar.training.base import Task
from hiar.training.blend import Blend
from hiar.training.building import has_own_code, with_hop_of
from hiar.training.datamodule import DataModule
from hiar.training.members import TrainedMember
from hiar.training.run import reopen, train

# Random states and warning filters belong to the process, so the threads of one Dask worker take turns.
_ONE_AT_A_TIME = threading.Lock()


def running_marker(path: Path) -> Path:
    """A file that exists while a model is fitted. If the process dies, it shows which model was at fault."""
    return path.with_suffix(".running")


@dataclass(frozen=True)
class Fit:
    """A model that was trained on a fold.

    Attributes:
        member: The same model in the form that a blend takes, if any blend has it as a member.
    """

    runner: Runner
    fit_s: float
    size_bytes: float
    member: TrainedMember | None = None


@dataclass
class FoldJob:
    """One fold of a plan with one seed. `number` is the fold's index in the plan."""

    plan: ComparisonPlan
    number: int
    fold: Fold
    seed: int
    _modules: dict[str, DataModule] = field(default_factory=dict)
    # The latest model's name, its fit and its inputs. Its adapted form comes next, and uses them too.
    _latest: tuple[str, Fit, list[Track]] | None = None

    @classmethod
    def of(cls, plan: ComparisonPlan, number: int, seed: int) -> "FoldJob":
        # Each fold lists every recording, so a worker is sent only the fold that it runs.
        return cls(replace(plan, folds=()), number, plan.folds[number], seed)

    def run(self) -> None:
        """Save an outcome for each model that has none yet."""
        with _ONE_AT_A_TIME:
            for contender in self.plan.contenders:
                trial = Trial(contender, self.number, self.seed)
                if not (path := self.plan.path(trial)).exists():
                    running_marker(path).touch()
                    self._outcome(contender, self.plan.key(trial)).save(path)
                    running_marker(path).unlink()
        self._modules.clear()
        self._latest = None

    def _outcome(self, contender: Contender, key: str) -> Outcome:
        """A model's scores, or what went wrong."""
        with collecting_warnings() as messages:
            try:
                if not (contender.adapts and self._latest and self._latest[0] == contender.adapts):
                    self._latest = None  # frees the model's memory before the next one trains
                    self._latest = (contender.name, *self._prepare(contender))
                _, fit, inputs = self._latest
                outcome = self._score(fit, inputs, key, bool(contender.adapts))
            except HiarError as error:
                outcome = Outcome(key, str(error))
            except Exception as error:
                outcome = Outcome(key, "".join(traceback.format_exception_only(error)).strip())
        outcome.warnings = list(dict.fromkeys(messages))
        return outcome

    def _data(self, settings: Mapping[str, Any]) -> DataModule:
        """The fold's data. Models with the same settings share it, and can then share their stages."""
        plan = self.plan
        chosen = {"split": plan.split, "fold": self.number, "allow_unseen_classes": True}
        data = DataModule.of(plan.corpus, self.fold, **chosen, **settings)
        data = self._modules.setdefault(repr(data.settings()), data)
        # The report says these things once: the reader's warnings, unseen classes and leaked signals.
        with collecting_warnings():
            data.setup("fit")
        return data

    def _common_tracks(self) -> list[Track]:
        """The labelled frames that every model is scored on."""
        return self._data({**self.plan.data, "hop_s": self.plan.hop_s}).test

    def _prepare(self, contender: Contender) -> tuple[Fit, list[Track]]:
        """The trained model, and what it is shown of the test tracks.

        A blend's members are trained here, one after another, so each is kept as soon as it is done. The
        blend then starts no processes, which would compete for the cores with the other folds.
        """
        task = build(contender.section)
        data = self._data(with_hop_of(task, {**contender.data, **self.plan.data}))
        if isinstance(task, Blend):
            for name, section in contender.members.items():
                member = self._fit(section, build(section), data, is_member=True).member
                assert member is not None
                task.reuse(name, member)
        is_member = settings_digest(contender.section) in self.plan.member_digests
        fit = self._fit(contender.section, task, data, is_member)
        return fit, model_inputs(self._common_tracks(), data.test, fit.runner.spec)

    def _fit(self, section: Section, task: Task, data: DataModule, is_member: bool) -> Fit:
        """Train a model, unless the same fit was kept for a blend or from one."""
        if not is_member or has_own_code(section):
            return self._train(task, data, is_member)
        # The hop may have been stated, or have followed from the labels. Either way the fit is the same.
        model = [section, {**data.settings(), "root": "", "hop_s": data.spec.hop_s}]
        path = self.plan.members_folder / f"{settings_digest(model)}.{self.number}.seed{self.seed}.pt"
        key = self.plan.fit_key(self.number, self.seed, model)
        if kept := load_member(path, key):
            member, size_bytes = kept
            fit = Fit(restore(member.entry, path), member.fit_s, size_bytes, member)
        else:
            with collecting_warnings() as messages:
                fit = self._train(task, data, is_member)
            assert fit.member is not None
            member = replace(fit.member, warnings=messages)
            save_member(path, key, member, fit.size_bytes)
        for message in member.warnings:
            warn(message)
        return fit

    def _train(self, task: Task, data: DataModule, is_member: bool) -> Fit:
        with tempfile.TemporaryDirectory(prefix="hiar-") as run:
            started = time.perf_counter()
            checkpoint = train(task, data, Path(run), self.seed, progress=False, device=self.plan.device)
            # What was taken over from an earlier model is charged too, so the models' order changes nothing.
            fit_s = time.perf_counter() - started + getattr(task, "reused_s", 0.0)
            runner, size_bytes = reopen(checkpoint, task, data).runner, checkpoint.stat().st_size
        return Fit(runner, fit_s, size_bytes, TrainedMember.of(task, fit_s) if is_member else None)

    def _score(self, fit: Fit, inputs: list[Track], key: str, adapt: bool) -> Outcome:
        runner = fit.runner
        if any(hasattr(member, "to") for member in members_of(runner).values()):  # others run on the CPU
            runner = on_device(runner, self.plan.device)
        started = time.perf_counter()
        scores = (score_adapted if adapt else score_tracks)(runner, inputs)
        predict_s = time.perf_counter() - started
        durations_s = {summary.name: summary.duration_s for summary in self.plan.summaries}
        outcome = score_outcome(key, runner.spec, scores, inputs, self._common_tracks(), durations_s)
        costs = {"fit_s": fit.fit_s, "size_bytes": fit.size_bytes, "predict_s": predict_s}
        return replace(outcome, costs=costs)
