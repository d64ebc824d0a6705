"""The one DataModule: a study, split into training, validation and test tracks."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from lightning import LightningDataModule
from torch.utils.data import DataLoader

from hiar.data import describe
from hiar.data.corpus import Corpus
from hiar.data.envelopes import with_envelopes
from hiar.data.hop import default_hop_s
from hiar.data.spec import Spec
from hiar.data.splits import Fold, make_folds
from hiar.data.track import Track
from hiar.data.validation import split_validation
from hiar.errors import HiarError, warn
from hiar.fitting.batches import scoring_loader
from hiar.io.signal import LEVELS
from hiar.recordings.recording import Part, Summary


class DataModule(LightningDataModule):
    """A data set folder. Sensors, rates and classes come from its training part.

    Args:
        root: The data set folder, or one table that holds the study.
        test_subjects: Subjects to hold out for `hiar test`, such as `[p05,p06]`.
        split: Holds out a fold instead: `loso`, `subjects:K`, `column:NAME` or any split of `hiar compare`.
        fold: Which fold of `split` is held out, from 0.
        where: Uses only the recordings with these values in `recordings.csv`, such as `{hand: left}`.
        sensors: The sensors to use. By default, all.
        levels: The levels whose labels are used: `atomic`, `composite`, or by default both.
        background: A class name for unlabelled time. By default that time is unknown, and left out.
        hop_s: The length of a frame. By default it follows the labels' durations, or is 0.5 s for a classical
            model.
        max_rate_hz: Faster sensors are filtered and resampled to this rate.
        validation: The share of the training data held out for early stopping and calibration.
        allow_unseen_classes: Goes on when a class occurs in the test part only. Its frames count as errors.
    """

    def __init__(
        self,
        root: str | Path | None = None,
        test_subjects: list[str | int] | str | int | None = None,
        split: str | None = None,
        fold: int = 0,
        where: dict[str, str | int | float] | None = None,
        sensors: list[str] | None = None,
        levels: list[str] | None = None,
        background: str | None = None,
        hop_s: float | None = None,
        max_rate_hz: float = 64.0,
        validation: float = 0.1,
        allow_unseen_classes: bool = False,
    ) -> None:
        super().__init__()
        if not root:
            raise HiarError("data.root is not set. Give the data set folder with `--data.root DIR`.")
        if hop_s is not None and not 0.02 <= hop_s <= 60:
            raise HiarError(f"data.hop_s is {hop_s}. Choose a value from 0.02 to 60 seconds.")
        if not 1 <= max_rate_hz <= 4096:
            raise HiarError(f"data.max_rate_hz is {max_rate_hz}. Choose a value from 1 to 4096.")
        if not 0 <= validation <= 0.5:
            raise HiarError(f"data.validation is {validation}. Choose a share from 0 to 0.5.")
        if levels is not None and (not levels or not set(levels) <= set(LEVELS)):
            raise HiarError(f"data.levels is {levels}. Choose from: {', '.join(LEVELS)}.")
        if test_subjects and split:
            raise HiarError("data.test_subjects and data.split both choose the test part. Set one of them.")
        if isinstance(test_subjects, str | int):
            test_subjects = [*str(test_subjects).split(",")]
        self.root = Path(root).expanduser()
        self.test_subjects = [str(subject).strip() for subject in test_subjects or ()]
        self.split, self.fold = split, fold
        self.where = {column: str(value) for column, value in (where or {}).items()}
        self.sensors, self.levels, self.background = sensors, levels, background
        self.hop_s, self.max_rate_hz = hop_s, max_rate_hz
        self.validation, self.allow_unseen_classes = validation, allow_unseen_classes
        self.train: list[Track] = []
        self.val: list[Track] = []
        self.test: list[Track] = []
        self.corpus: Corpus
        self.spec: Spec
        self._given_fold: Fold | None = None

    @classmethod
    def of(cls, source: Any, given_fold: Fold | None = None, **settings: Any) -> Self:
        """A DataModule of a `Corpus`, or of whatever makes one, such as data in memory.

        Args:
            source: The data.
            given_fold: The fold that `split` and `fold` name, where the caller has made it already.
            **settings: The constructor's other arguments.
        """
        corpus = source if isinstance(source, Corpus) else Corpus(source)
        data = cls(corpus.root, **settings)
        data.corpus, data._given_fold = corpus, given_fold
        return data

    @property
    def location(self) -> str:
        """The data's absolute path. It is empty for data in memory."""
        return self.corpus.location if hasattr(self, "corpus") else str(self.root.resolve())

    def settings(self) -> dict[str, Any]:
        """The arguments that make this DataModule again, as plain values."""
        names = "test_subjects split fold where sensors levels background hop_s max_rate_hz validation"
        return {
            "root": self.location,
            **{name: getattr(self, name) for name in names.split()},
            "allow_unseen_classes": self.allow_unseen_classes,
        }

    def setup(self, stage: str = "fit", trained: Spec | None = None) -> None:
        """Read and split the data, once. With `trained`, take that model's sensors and hop."""
        if hasattr(self, "spec"):
            return
        summaries = self.summaries()
        train_parts, test_parts = self._parts(summaries)
        if trained is None:
            recorded = {p.recording: self.corpus.sensors[p.recording] for p in train_parts}
            hop_s = self.hop_s or self._hop_for(summaries, train_parts)
            sensors = describe.choose_sensors(recorded, self.sensors, hop_s, self.max_rate_hz)
            grid = Spec(with_envelopes(sensors, self.corpus, list(recorded)), {}, hop_s)
        else:
            grid = Spec(trained.sensors, {}, trained.hop_s, reader_version=trained.reader_version)
        self._check_sensors(summaries, grid)
        tracks: dict[str, list[Track]] = {}
        for track in self.corpus.tracks(grid):
            tracks.setdefault(track.recording, []).append(track)
        levels = {x.level for s in summaries for x in s.labels} & set(self.levels or LEVELS)
        train, self.test = (self._cut(tracks, parts, levels) for parts in (train_parts, test_parts))
        self._everything = train + self.test
        self.train, self.val, self.validation_unit = split_validation(train, self.validation)
        classes = describe.classes_of(self.train)
        if stage == "fit":
            self._check_classes(classes)
        overlap = describe.atomic_overlap(self.train)
        self.spec = replace(grid, classes=classes, atomic_overlap=overlap, background=self.background)

    def _hop_for(self, summaries: Sequence[Summary], parts: Sequence[Part]) -> float:
        by_name = {summary.name: summary for summary in summaries}
        labels = [
            replace(x, end_s=min(x.end_s, by_name[part.recording].duration_s))
            for part in parts
            for x in by_name[part.recording].labels
            if x.level in (self.levels or LEVELS) and part.start_s <= x.start_s < part.end_s
        ]
        sensors = [s for part in parts for s in self.corpus.sensors[part.recording]]
        rates_hz = [s.rate_hz for s in sensors if not self.sensors or s.name in self.sensors]
        return default_hop_s(labels, min(max(rates_hz, default=math.inf), self.max_rate_hz))

    def describe(self) -> str:
        """What will be trained on, for the terminal."""

        def amount(tracks: Sequence[Track]) -> str:
            subjects = len({t.subject for t in tracks})
            minutes = sum(t.frames * t.hop_s for t in tracks) / 60
            return f"{minutes:.1f} min of {subjects} subject{'s' * (subjects != 1)}"

        lines = {
            "Sensors": ", ".join(f"{s.name} ({s.rate_hz:g} Hz)" for s in self.spec.sensors),
            "Classes": ", ".join(f"{len(names)} {level}" for level, names in self.spec.classes.items()),
            "Hop": f"{self.spec.hop_s:g} s",
            "Training": amount(self.train),
            "Validation": f"{amount(self.val)}, held out as {self.validation_unit}" if self.val else "none",
            "Test": amount(self.test) if self.test else "none; hold some out with --data.test_subjects",
        }
        return "\n".join(f"{name:<12}{text}" for name, text in lines.items())

    def trained_on(self) -> dict[str, Any]:
        """What a later test needs, to tell whether it is a fair one."""
        return {
            "root": self.location,
            "subjects": sorted({t.subject for t in self.train + self.val}),
        }

    def choose_test(self, trained_on: Mapping[str, Any]) -> None:
        """With no test part named, take the subjects that the model has not seen. Warn of any that it has."""
        seen = set(trained_on.get("subjects", ()))
        elsewhere = not self.location or trained_on.get("root") != self.location
        if not self.test_subjects and not self.split:
            everything = self._everything
            self.test = [t for t in everything if t.subject not in seen] or (everything if elsewhere else [])
        if not any(track.labels for track in self.test):
            problem = f"{self.root}: no labelled recording was held out for a test"
            remedy = (
                "Train with `--data.test_subjects [NAME]`, give other recordings with `--data.root DIR`, "
                "or cross-validate with `hiar compare`."
            )
            if self.test or not self.val:
                raise HiarError(f"{problem}. {remedy}")
            warn(f"{problem}, so these are the validation {self.validation_unit}, which flatter. {remedy}")
            self.test = self.val
        elif both := sorted(seen & {t.subject for t in self.test}):
            warn(
                f"The model was trained on {', '.join(both[:10])} too, so this says little about new people."
            )

    def train_dataloader(self) -> DataLoader:
        return self._task.loader(self)

    def val_dataloader(self) -> DataLoader:
        return scoring_loader(self.val, self._task.spec, self._task.trainer)

    def test_dataloader(self) -> DataLoader:
        return scoring_loader(self.test, self._task.spec, self._task.trainer)

    @property
    def _task(self) -> Any:
        assert self.trainer is not None
        return self.trainer.lightning_module

    def summaries(self) -> list[Summary]:
        """The recordings that `where` keeps."""
        if not hasattr(self, "corpus"):
            self.corpus = Corpus(self.root)
        summaries = self.corpus.summaries
        for column, value in self.where.items():
            values = [{**s.columns, "recording": s.name, "subject": s.subject}.get(column) for s in summaries]
            if value not in values:
                known = sorted({v for v in values if v is not None})
                remedy = f"Its values are: {', '.join(known[:20])}." if known else "It has no such column."
                raise HiarError(
                    f"{self.corpus.place('recordings.csv')}: no recording has {column} = {value!r}. {remedy}"
                )
            summaries = [s for s, v in zip(summaries, values, strict=True) if v == value]
        return summaries

    def _parts(self, summaries: Sequence[Summary]) -> tuple[Sequence[Part], Sequence[Part]]:
        if self._given_fold:
            return self._given_fold.train, self._given_fold.test
        if self.split:
            folds = make_folds(self.split, summaries)
            if not 0 <= self.fold < len(folds):
                raise HiarError(
                    f"data.fold is {self.fold}, but {self.split} has folds 0 to {len(folds) - 1}."
                )
            return folds[self.fold].train, folds[self.fold].test
        subjects, tested = {s.subject for s in summaries}, set(self.test_subjects)
        if unknown := [s for s in self.test_subjects if s not in subjects]:
            raise HiarError(
                f"{self.corpus.place('recordings.csv')}: has no subject {unknown[0]!r}. "
                f"Choose data.test_subjects from: {', '.join(sorted(subjects)[:50])}."
            )
        train = [Part(s.name) for s in summaries if s.subject not in tested]
        return train, [Part(s.name) for s in summaries if s.subject in tested]

    def _cut(self, tracks: dict[str, list[Track]], parts: Iterable[Part], levels: set[str]) -> list[Track]:
        out = []
        for part in parts:
            for track in tracks.get(part.recording, ()):
                end_s = min(part.end_s, (track.first + track.frames) * track.hop_s)
                start, stop = (math.ceil(t / track.hop_s - 0.5) - track.first for t in (part.start_s, end_s))
                if stop <= max(start, 0) or start >= track.frames:
                    continue
                if any(x.level not in levels for x in track.labels):
                    track = replace(track, labels=tuple(x for x in track.labels if x.level in levels))
                if start > 0 or stop < track.frames:
                    track = track.cut(start, stop)
                if self.background:
                    # A recording labelled at one level only says nothing about the other.
                    track = describe.with_background(
                        track, self.background, {x.level for x in track.labels} or levels
                    )
                out.append(track)
        return out

    def _check_sensors(self, summaries: Sequence[Summary], grid: Spec) -> None:
        for sensor in grid.sensors:
            lacking = []
            for summary in summaries:
                found = next((s for s in self.corpus.sensors[summary.name] if s.name == sensor.name), None)
                if found is None:
                    lacking.append(summary.name)
                elif found.channels != sensor.channels:
                    raise HiarError(
                        f"{self.root}: {sensor.name} has {found.channels} channels in {summary.name}, and "
                        f"elsewhere {sensor.channels}. Give it the same columns everywhere, or leave it out "
                        "with data.sensors."
                    )
            if lacking:
                warn(
                    f"{self.root}: {len(lacking)} of {len(summaries)} recordings, such as {lacking[0]}, have "
                    f"no samples of {sensor.name}. It counts as missing there; if its file has another name, "
                    "rename it."
                )
        if not {s.name for s in grid.sensors} & {
            s.name for r in summaries for s in self.corpus.sensors[r.name]
        }:
            names = ", ".join(s.name for s in grid.sensors)
            raise HiarError(f"{self.root}: has none of the model's sensors. Name its files after: {names}.")

    def _check_classes(self, classes: dict[str, tuple[str, ...]]) -> None:
        labels = self.corpus.place("labels.csv")
        if not classes:
            raise HiarError(
                f"{labels}: the training recordings have no {' or '.join(self.levels or LEVELS)} labels. "
                "Add rows of recording,level,label,start_s,end_s to labels.csv, or a label column to a table."
            )
        for level, names in classes.items():
            if len(names) < 2:
                raise HiarError(
                    f"{labels}: training has one {level} class, {names[0]!r}, and needs two. Label another, "
                    "name the unlabelled time with `--data.background NAME`, or choose `--data.levels`."
                )
        for level, names in describe.classes_of(self.test).items():
            if unseen := [name for name in names if name not in classes.get(level, ())]:
                problem = (
                    f"{labels}: no training example of the {level} class {', '.join(map(repr, unseen[:10]))}"
                )
                if not self.allow_unseen_classes:
                    raise HiarError(
                        f"{problem}, which only the test part has. Hold out other subjects, label more, "
                        "or count it as an error with `--data.allow_unseen_classes true`."
                    )
                warn(f"{problem}. Its test frames count as errors.")
