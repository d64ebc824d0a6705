"""Fitting and scoring the models of one fold. This is what a worker runs."""

import tempfile
import threading
import time
import traceback
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hiar.adaptation.wearer import score_adapted
from hiar.data.splits import Fold
from hiar.data.track import Track
from hiar.errors import HiarError, collecting_warnings
from hiar.evaluation.contenders import Contender
from hiar.evaluation.outcome import Outcome
from hiar.evaluation.plan import ComparisonPlan
from hiar.evaluation.scoring import model_inputs, score_outcome
from hiar.inference.scores import score_tracks
from hiar.model import Model
from hiar.training.building import make_task, with_hop_of
from hiar.training.datamodule import DataModule
from hiar.training.run import reopen, train

# Seeds and warnings belong to the process, so the threads of one Dask worker take turns.
_ONE_AT_A_TIME = threading.Lock()


def running_marker(path: Path) -> Path:
    """A file that exists while a model is fitted, and so names the model if its process dies."""
    return path.with_suffix(".running")


@dataclass(frozen=True)
class Fitted:
    """A model that was trained on a fold.

    Attributes:
        inputs: What it is shown of the test tracks, without their labels.
        costs: `fit_s` and `size_bytes`.
    """

    model: Model
    inputs: list[Track]
    costs: dict[str, float]


@dataclass
class FoldJob:
    """One fold of a plan: `number` is its place there."""

    plan: ComparisonPlan
    number: int
    fold: Fold
    _modules: dict[str, DataModule] = field(default_factory=dict)
    _last_fitted: dict[str, Fitted] = field(default_factory=dict)  # by name, for its adapted form

    @classmethod
    def of(cls, plan: ComparisonPlan, number: int) -> "FoldJob":
        # Each fold lists every recording, so a worker is sent its own alone.
        return cls(replace(plan, folds=()), number, plan.folds[number])

    def run(self) -> None:
        """Save an outcome for each model that has none yet."""
        with _ONE_AT_A_TIME:
            for contender in self.plan.contenders:
                path = self.plan.path(contender, self.number)
                if not path.exists():
                    running_marker(path).touch()
                    self._outcome(contender).save(path)
                    running_marker(path).unlink()
        self._modules.clear()
        self._last_fitted.clear()

    def _outcome(self, contender: Contender) -> Outcome:
        """A model's scores, or what went wrong."""
        key = self.plan.key(contender, self.number)
        with collecting_warnings() as messages:
            try:
                fitted = self._last_fitted.get(contender.adapts) or self._fit(contender)
                self._last_fitted = {contender.name: fitted}
                outcome = self._score(fitted, key, bool(contender.adapts))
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
        with collecting_warnings():  # the plan has those about the data, and the report names unseen classes
            data.setup("fit")
        return data

    def _common_tracks(self) -> list[Track]:
        """The labelled frames that every model is scored on."""
        return self._data({**self.plan.data, "hop_s": self.plan.hop_s}).test

    def _fit(self, contender: Contender) -> Fitted:
        task = make_task(contender.config, **contender.settings)
        data = self._data(with_hop_of(task, {**contender.data, **self.plan.data}))
        with tempfile.TemporaryDirectory(prefix="hiar-") as run:
            started = time.perf_counter()
            checkpoint = train(task, data, Path(run), seed=self.plan.seed, progress=False)
            # A stage taken over from an earlier model counts, so the order of the models changes nothing.
            fit_s = time.perf_counter() - started + getattr(task, "reused_s", 0.0)
            costs = {"fit_s": fit_s, "size_bytes": checkpoint.stat().st_size}
            model = reopen(checkpoint, task, data)
        return Fitted(model, model_inputs(self._common_tracks(), data.test, model.spec), costs)

    def _score(self, fitted: Fitted, key: str, adapt: bool) -> Outcome:
        started = time.perf_counter()
        scores = (score_adapted if adapt else score_tracks)(fitted.model.runner, fitted.inputs)
        predict_s = time.perf_counter() - started
        durations_s = {summary.name: summary.duration_s for summary in self.plan.summaries}
        common = self._common_tracks()
        outcome = score_outcome(key, fitted.model.spec, scores, fitted.inputs, common, durations_s)
        return replace(outcome, costs={**fitted.costs, "predict_s": predict_s})
