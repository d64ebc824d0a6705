"""A trained model, as users hold it."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from hiar.data.runner import Runner
from hiar.data.spec import Spec
from hiar.errors import HiarError, warn
from hiar.inference.devices import Device, on_device
from hiar.inference.matching import match
from hiar.inference.members import members_of
from hiar.inference.runtimes import open_model
from hiar.inference.segments import Rules
from hiar.recordings.recording import Recording
from hiar.recordings.wear import NOT_WORN_AFTER_S
from hiar.studies.dataset import DataSet
from hiar.timelines.plot import PICTURE_SUFFIXES
from hiar.timelines.summary import summarise
from hiar.timelines.summary_plot import plot_days
from hiar.timelines.timeline import Timeline, by_subject, matched, predict_one, recordings_of, to_frame
from hiar.trust import Trust, trusting

if TYPE_CHECKING:
    import pandas as pd

    from hiar.inference.remoteness import RemotenessMeter

_MOST_NAMED = 5  # subjects, in a warning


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
        device: "Device | None" = None,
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
                The table's `attrs["adapted"]` says what that changed for each subject.
            device: Where the network runs, such as `"cuda"`. By default, where `hiar.load` put it.
        """
        timelines, attrs = self._table_timelines(source, Rules(spot, smooth, min_duration_s), adapt, device)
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
        device: "Device | None" = None,
    ) -> "pd.DataFrame":
        """For each recording and day, each class's time and bouts, and the time not worn or not recorded.

        The columns are `recording, day, date, level, label, time_s, bouts, mean_bout_s, median_bout_s,
        longest_bout_s`.

        Args:
            source: What `hiar.read` gives, or anything that it takes.
            plot: Also draw the days in this file: `.png`, `.svg` or `.pdf`.
            not_worn_after_s: For how long the accelerometers must lie still to count as not worn.
            spot, smooth, min_duration_s, adapt, device: As in `predict`.
        """
        if plot is not None and Path(plot).suffix.lower() not in PICTURE_SUFFIXES:
            raise HiarError(f"{plot}: is no name for a picture. End it in .png, .svg or .pdf.")
        rules = Rules(spot, smooth, min_duration_s)
        timelines, attrs = self._table_timelines(source, rules, adapt, device, not_worn_after_s)
        if plot is not None:
            plot_days(timelines, self.spec, plot)
        table = summarise(timelines, self.spec)
        table.attrs |= attrs
        return table

    def _table_timelines(
        self,
        source: Any,
        rules: Rules,
        adapt: bool,
        device: "Device | None",
        not_worn_after_s: float = math.inf,
    ) -> tuple[list[Timeline], dict[str, Any]]:
        """Each recording's timeline, and the `attrs` of a table of them. No labels are read."""
        model = self if device is None else Model(on_device(self.runner, device))
        notes: dict[str, str] = {}
        timelines = model.timelines(
            recordings_of(source), rules, not_worn_after_s, notes.__setitem__ if adapt else None
        )
        return timelines, {"adapted": notes} if adapt else {}

    def timelines(
        self,
        recordings: DataSet,
        rules: Rules,
        not_worn_after_s: float = math.inf,
        on_adapted: Callable[[str, str], None] | None = None,
        on_timeline: Callable[[Timeline, Recording], None] | None = None,
    ) -> list[Timeline]:
        """Each recording's timeline. This internal method serves `predict`, `summary` and `hiar predict`.

        Args:
            on_adapted: If given, the model adapts to each subject, and this is told their name and what
                changed. Otherwise a warning names the subjects who are far from the training data.
            on_timeline: Is given each timeline while the recording's samples are still in memory.
        """
        subjects, timelines, remoteness = by_subject(recordings), {}, {}
        in_order = matched(recordings, self.spec, [name for names in subjects.values() for name in names])
        for subject, names in subjects.items():
            if on_adapted:
                from hiar.adaptation.wearer import adapt_to_recordings

                own = (match(recordings.load(name), self.spec)[0] for name in names)
                adapted, meter = adapt_to_recordings(self.runner, own), None
                runner = adapted.runner
                on_adapted(subject, adapted.note)
            else:
                runner, meter = _metered(self.runner)
            for name in names:
                recording = next(in_order)
                timelines[name] = predict_one(runner, recording, rules, not_worn_after_s)
                if on_timeline:
                    on_timeline(timelines[name], recording)
                del recording  # so that two long recordings are never in memory together
            if meter and (times := meter.remoteness()):
                remoteness[subject] = times
        in_order.close()  # which gives its warnings
        _warn_of_far_wearers(remoteness)
        return [timelines[name] for name in recordings.names]

    def embed(self, source: Any) -> "pd.DataFrame":
        """The encoder's features, with a row for each frame that has data, for clustering and plots.

        The columns are all features. The index is `recording, start_s, end_s`. A blend gives its network's.

        Args:
            source: What `hiar.read` gives, or anything that it takes.
        """
        from hiar.timelines.embedding import embed

        return embed(self.runner, source)

    def explain(self, source: Any, out: str | Path, *, start_s: float = 0.0) -> None:
        """Write the page of `hiar explain` to `out`: the evidence behind the timeline from `start_s` on."""
        from hiar.explanation.explain import explain

        explain(self.runner, source, out, Rules(), start_s=start_s)


def _metered(runner: Runner) -> tuple[Runner, "RemotenessMeter | None"]:
    if not any(getattr(member, "reference", None) for member in members_of(runner).values()):
        return runner, None  # without importing torch, which an ONNX model does not need
    from hiar.inference.remoteness import metered

    return metered(runner)


def _warn_of_far_wearers(remoteness: Mapping[str, float]) -> None:
    if not remoteness:
        return
    names, unnamed = ", ".join([*remoteness][:_MOST_NAMED]), len(remoteness) - _MOST_NAMED
    warn(
        f"{names}{f' and {unnamed} more' if unnamed > 0 else ''}: the signals are "
        f"{min(remoteness.values()):.0f} times as far from the training data as a training wearer's"
        f"{', or more' if len(remoteness) > 1 else ''}, so expect mistakes and too much confidence. "
        "Try --adapt, which needs no labels."
    )


def load(path: str | Path, *, trust: Trust = None, device: Device = "cpu") -> Model:
    """Open a checkpoint, or an export in any format. The contents tell which, not the name.

    Args:
        path: The model file.
        trust: Classes from outside hiar that the model may use, or the dotted paths of classes, modules or
            packages.
        device: Where a checkpoint's network runs, such as `"cuda"`, `"cuda:1"` or `"mps"`.
    """
    with trusting(trust):
        return Model(on_device(open_model(Path(path)), device))


def adapt(
    checkpoint: str | Path,
    root: Any,
    out: str | Path,
    *,
    steps: int = 150,
    seed: int = 0,
    device: Device = "cpu",
) -> Model:
    """Write a new checkpoint, adapted to the recordings of a data set folder, or to one recording.

    With no labels, a network or a blend adapts to the wearer from the signals alone. Labels of known classes
    are used as well, to fine-tune it. Composite activities that the model lacks are added instead, and the
    atomic stage then stays as it is. `multi_hmm` can add activities at either level.

    Args:
        checkpoint: The `model.ckpt` that training wrote. It stays as it is.
        root: What `hiar.read` gives, or anything that it takes. Its sensors are matched as in `predict`.
        out: The checkpoint to write.
        steps: How many batches of labelled windows it trains on.
        seed: The same seed gives the same model.
        device: Where the network runs, as in `hiar.load`.
    """
    from hiar.adaptation.checkpoints import write_adapted

    write_adapted(checkpoint, root, out, steps=steps, seed=seed, device=device)
    return load(out, device=device)
