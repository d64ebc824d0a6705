"""A trained model, as users hold it."""

import math
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from hiar.adaptation.predicting import predict_all
from hiar.data.runner import Runner
from hiar.data.spec import Spec
from hiar.errors import HiarError
from hiar.inference.runtimes import open_model
from hiar.inference.segments import Rules
from hiar.recordings.wear import NOT_WORN_AFTER_S
from hiar.timelines.plot import PICTURE_SUFFIXES
from hiar.timelines.summary import summarise
from hiar.timelines.summary_plot import plot_days
from hiar.timelines.timeline import Recordings, Timeline, predict_one, to_frame
from hiar.trust import Trust, trusting

if TYPE_CHECKING:
    import pandas as pd


class Model:
    """A trained model of any kind. `hiar.load` and `hiar.fit` give one."""

    def __init__(self, runner: Runner) -> None:
        self.runner = runner

    @property
    def spec(self) -> Spec:
        """The model's sensors, classes, hop and context."""
        return self.runner.spec

    def __repr__(self) -> str:
        levels = "".join(f", {len(names)} {level} classes" for level, names in self.spec.classes.items())
        return f"<hiar model: {', '.join(s.name for s in self.spec.sensors)}{levels}>"

    def predict(
        self,
        source: Any,
        *,
        spot: bool | Literal["abreu"] = False,
        smooth: bool | None = None,
        min_duration_s: float | None = None,
        clock: bool = False,
        adapt: bool = False,
    ) -> "pd.DataFrame":
        """The timeline: `recording, level, label, start_s, end_s, confidence`.

        Args:
            source: What `hiar.read` gives, or anything that it takes.
            spot: Leave out time that is none of the classes. `"abreu"` follows Abreu et al.
            smooth: False turns off the smoothing that was chosen in training. True also smooths a model for
                which none was chosen, such as one of release 1.
            min_duration_s: Drop shorter segments.
            clock: Add the columns `start_time` and `end_time`, with the date and the time of day.
            adapt: First adapt to each subject, from their signals alone. The model itself stays as it is.
                The table's `attrs["adapted"]` says what was done for each subject.
        """
        timelines, attrs = self._timelines(source, Rules(spot, smooth, min_duration_s), adapt)
        table = to_frame(timelines, clock)
        table.attrs |= attrs
        return table

    def summary(
        self,
        source: Any,
        *,
        plot: str | Path | None = None,
        not_worn_after_s: float = NOT_WORN_AFTER_S,
        spot: bool | Literal["abreu"] = False,
        smooth: bool | None = None,
        min_duration_s: float | None = None,
        adapt: bool = False,
    ) -> "pd.DataFrame":
        """For each recording and day, each class's time and bouts, and the time not worn or not recorded.

        The columns are `recording, day, date, level, label, time_s, bouts, mean_bout_s, median_bout_s,
        longest_bout_s`.

        Args:
            source: What `hiar.read` gives, or anything that it takes.
            plot: Also draw the days in this file: `.png`, `.svg` or `.pdf`.
            not_worn_after_s: For how long the accelerometers must lie still to count as not worn.
            spot, smooth, min_duration_s, adapt: As in `predict`.
        """
        if plot is not None and Path(plot).suffix.lower() not in PICTURE_SUFFIXES:
            raise HiarError(f"{plot}: is no name for a picture. End it in .png, .svg or .pdf.")
        rules = Rules(spot, smooth, min_duration_s)
        timelines, attrs = self._timelines(source, rules, adapt, not_worn_after_s)
        if plot is not None:
            plot_days(timelines, self.spec, plot)
        table = summarise(timelines, self.spec)
        table.attrs |= attrs
        return table

    def _timelines(
        self, source: Any, rules: Rules, adapt: bool, not_worn_after_s: float = math.inf
    ) -> tuple[list[Timeline], dict[str, Any]]:
        """Each recording's timeline, and the `attrs` of a table of them. No labels are read."""
        notes: dict[str, str] = {}
        recordings = source if isinstance(source, Recordings) else Recordings(source, labels=False)
        predict = partial(predict_one, rules=rules, not_worn_after_s=not_worn_after_s)
        timelines = predict_all(self.runner, recordings, predict, notes.__setitem__ if adapt else None)
        return timelines, {"adapted": notes} if adapt else {}

    def explain(self, source: Any, out: str | Path, *, start_s: float = 0.0) -> None:
        """Write the page of `hiar explain` to `out`: the evidence behind the timeline from `start_s` on."""
        from hiar.explanation.explain import explain

        explain(self.runner, source, out, Rules(), start_s=start_s)


def load(path: str | Path, *, trust: Trust = None) -> Model:
    """Open a checkpoint, or an export in any format. The contents tell which, not the name.

    Args:
        path: The model file.
        trust: Classes from outside hiar that the model may use, or the dotted paths of classes, modules or
            packages.
    """
    with trusting(trust):
        return Model(open_model(Path(path)))
