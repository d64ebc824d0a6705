"""Stopping early, when the validation score has fallen."""

import copy
from statistics import fmean
from typing import Any

from lightning import Callback, Trainer

_NOISE = 0.03  # in the macro-F1 of a few held-out minutes


class StopWhenWorse(Callback):
    """After `patience` epochs clearly below the best macro-F1, stops and returns to the best weights.

    Lightning's own `EarlyStopping` would stop on a plateau too, where the falling learning rate still brings
    gains.
    """

    def __init__(self, patience: int) -> None:
        self.patience = patience
        self.best: dict[str, Any] = {"macro_f1": -1.0, "waited": 0, "weights": None}

    def on_validation_end(self, trainer: Trainer, task: Any) -> None:
        scores = [value for name, value in task.results.items() if name.endswith("macro_f1")]
        if trainer.state.fn != "fit" or trainer.sanity_checking or not scores:
            return
        step = trainer.global_step
        if not task.schedule.learns("composite", step) or step >= task.schedule.steps:
            return
        macro_f1, best = fmean(scores), self.best
        best["waited"] = best["waited"] + 1 if macro_f1 < best["macro_f1"] - _NOISE else 0
        if macro_f1 >= best["macro_f1"]:
            best.update(macro_f1=macro_f1, weights=copy.deepcopy(dict(task.state_dict())))
        if best["waited"] >= self.patience:
            task.load_state_dict(best["weights"])
            trainer.should_stop = True

    def on_train_end(self, trainer: Trainer, task: Any) -> None:
        self.best = {"macro_f1": -1.0, "waited": 0, "weights": None}  # a finished checkpoint needs no copy

    def state_dict(self) -> dict[str, Any]:
        return self.best

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = dict(state_dict)
