"""The one DataModule: a study, split into training, validation and test tracks."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader

from hiar.data import describe
from hiar.data.corpus import Corpus
from hiar.data.durations import labels_for_hop
from hiar.data.envelopes import with_envelopes
from hiar.data.hop import default_hop_s
from hiar.data.spec import Spec
from hiar.data.splits import Fold, make_folds
from hiar.data.track import Track, layout_of
from hiar.data.validation import split_validation
from hiar.errors import HiarError, warn
from hiar.fitting.windows import Windows, labelled_frames
from hiar.io.signal import LEVELS
from hiar.recordings.recording import Part, Summary
from hiar.training import loaders
from hiar.training.data_checks import check_classes, check_sensors
from hiar.training.loaders import Sampling
from hiar.training.selection import as_conditions, as_names, select

_Names = list[str | int] | str | int | None
# The settings that decide which recordings and labels are used. They suit only the data set that they name.
SELECTION = ("where", "exclude_subjects", "exclude_recordings", "exclude_classes")


class DataModule(LightningDataModule):
    """A data set folder. Sensors, rates and classes come from its training part.

    After `setup("fit")` it has a `spec`, and its loaders need no Trainer and no model. A batch is a dict:
    `signals` maps each sensor to `(batch, channel, time)` in SI, with NaN where a sample is missing, and
    `targets` maps each level to `(batch, frame, class)` of 0 and 1, with NaN where unknown.

    Args:
        root: The data set folder, or one table that holds the study.
        test_subjects: Subjects to hold out for `hiar test`, such as `[p05,p06]`.
        split: Holds out a fold instead: `loso`, `subjects:K`, `column:NAME` or any split of `hiar compare`.
        fold: Which fold of `split` is held out, from 0.
        where: Uses only the recordings with these values in `recordings.csv`, such as `{hand: left}`
            or `{site: [a, b]}`.
        sensors: The sensors to use. By default, all.
        levels: The levels whose labels are used: `atomic`, `composite`, or by default both.
        background: A class name for unlabelled time. By default that time is unknown, and left out.
        hop_s: The length of a frame. By default it follows the labels' durations, or is 0.5 s for a classical
            model.
        max_rate_hz: Faster sensors are filtered and resampled to this rate.
        validation: The share of the training data held out for early stopping and calibration.
        allow_unseen_classes: Goes on when a class occurs in the test part only. Its frames count as errors.
        exclude_subjects: Subjects to leave out altogether.
        exclude_recordings: Recordings to leave out: by name, by folder, or by a pattern such as `pilot*`.
        exclude_classes: Classes to leave out. Their time counts as unknown, even with `background`.
        window_s: The length of a training window. By default the model chooses, or else it is 64 frames.
        batch_size: The windows in a training batch, over all processes. By default about 640 frames' worth.
        num_workers: Processes that make the batches. hiar's network needs them only while its encoder learns.

    Attributes:
        spec: The sensors, the classes and the hop.
        train, val, test: The parts' tracks: stretches of recordings on the grid of frames.
        leak: A warning that signals of the test part occur in training too, or None if they do not.
    """

    def __init__(
        self,
        root: str | Path | None = None,
        test_subjects: _Names = None,
        split: str | None = None,
        fold: int = 0,
        where: dict[str, list[str | int | float] | str | int | float] | None = None,
        sensors: list[str] | None = None,
        levels: list[str] | None = None,
        background: str | None = None,
        hop_s: float | None = None,
        max_rate_hz: float = 64.0,
        validation: float = 0.1,
        allow_unseen_classes: bool = False,
        exclude_subjects: _Names = None,
        exclude_recordings: _Names = None,
        exclude_classes: _Names = None,
        window_s: float | None = None,
        batch_size: int | None = None,
        num_workers: int = 0,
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
        if window_s is not None and not 0 < window_s <= 3600:
            raise HiarError(f"data.window_s is {window_s}. Choose a value above 0 and up to 3,600 seconds.")
        if batch_size is not None and batch_size < 1:
            raise HiarError(f"data.batch_size is {batch_size}. Choose 1 or more.")
        if num_workers < 0:
            raise HiarError(f"data.num_workers is {num_workers}. Choose 0 or more.")
        self.root = Path(root).expanduser()
        self.test_subjects, self.split, self.fold = as_names(test_subjects), split, fold
        self.where, self.exclude_subjects = as_conditions(where), as_names(exclude_subjects)
        self.exclude_recordings, self.exclude_classes = (
            as_names(exclude_recordings),
            as_names(exclude_classes),
        )
        self.window_s, self.batch_size, self.num_workers = window_s, batch_size, num_workers
        self.sensors, self.levels, self.background = sensors, levels, background
        self.hop_s, self.max_rate_hz = hop_s, max_rate_hz
        self.validation, self.allow_unseen_classes = validation, allow_unseen_classes
        self.train: list[Track] = []
        self.val: list[Track] = []
        self.test: list[Track] = []
        self.leak: str | None = None
        self.corpus: Corpus
        self.spec: Spec
        self._given_fold: Fold | None = None

    @classmethod
    def of(cls, source: Any, given_fold: Fold | None = None, **settings: Any) -> Self:
        """A DataModule of a `Corpus`, or of whatever makes one, such as data in memory.

        Args:
            source: The data.
            given_fold: The fold that `split` and `fold` name, if the caller has made it already.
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
        usual = "test_subjects split fold where sensors levels background hop_s max_rate_hz validation"
        # These appear only where set, so that the settings of an earlier release's run compare equal.
        others = (*SELECTION, "window_s", "batch_size")
        return {
            "root": self.location,
            **{name: getattr(self, name) for name in (*usual.split(), "allow_unseen_classes")},
            **{name: value for name in others if (value := getattr(self, name))},
        }

    def setup(self, stage: str = "fit", trained: Spec | None = None) -> None:
        """Read and split the data, once.

        Args:
            trained: A model's spec, whose sensors and hop the data then takes. By default that of the
                Trainer's model, if it has one already.
        """
        if hasattr(self, "spec"):
            return
        trained = trained or self._from_model("spec", Spec)
        summaries = self.summaries()
        train_parts, test_parts = self._parts(summaries)
        if trained is None:
            recorded = {p.recording: self.corpus.sensors[p.recording] for p in train_parts}
            hop_s = (
                self.hop_s
                or self._from_model("default_hop_s", float)
                or self._hop_for(summaries, train_parts)
            )
            sensors = describe.choose_sensors(recorded, self.sensors, hop_s, self.max_rate_hz)
            grid = Spec(with_envelopes(sensors, self.corpus, list(recorded)), {}, hop_s)
        else:
            grid = Spec(trained.sensors, {}, trained.hop_s, reader_version=trained.reader_version)
        check_sensors(self.corpus, summaries, grid)
        tracks: dict[str, list[Track]] = {}
        for track in self.corpus.tracks(grid):
            tracks.setdefault(track.recording, []).append(track)
        levels = {x.level for s in summaries for x in s.labels} & set(self.levels or LEVELS)
        train, self.test = (self._cut(tracks, parts, levels) for parts in (train_parts, test_parts))
        self._all_tracks = train + self.test
        self.train, self.val, self.validation_unit = split_validation(train, self.validation)
        classes = describe.classes_of(self.train)
        if stage == "fit":
            check_classes(
                self.corpus, self.train, self.test, self.levels or LEVELS, self.allow_unseen_classes
            )
            names = ({track.recording for track in tracks} for tracks in (train, self.test))
            if leak := self.corpus.leak_warning(*names):
                warn(leak)
            self.leak = leak
        overlap = describe.atomic_overlap(self.train)
        self.spec = replace(grid, classes=classes, atomic_overlap=overlap, background=self.background)
        self.save_hyperparameters({"data": self.settings()})

    def _from_model(self, name: str, kind: type) -> Any:
        """An attribute by which the Trainer's model asks for something, or None where it has no such wish."""
        value = getattr(getattr(self.trainer, "lightning_module", None), name, None)
        return value if isinstance(value, kind) else None

    def _hop_for(self, summaries: Sequence[Summary], parts: Sequence[Part]) -> float:
        by_name = {summary.name: summary for summary in summaries}
        labelled = []
        for part in parts:
            duration_s = by_name[part.recording].duration_s
            own = [
                replace(x, end_s=min(x.end_s, duration_s))
                for x in by_name[part.recording].labels
                if x.level in (self.levels or LEVELS) and part.start_s <= x.start_s < part.end_s
            ]
            labelled.append((own, min(part.end_s, duration_s) - part.start_s))
        labels = labels_for_hop(labelled)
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
        """A checkpoint's record of its data, to which later tests and resumed runs are compared."""
        return {
            "root": self.location,
            "subjects": sorted({t.subject for t in self.train + self.val}),
            "fingerprint": self.corpus.fingerprint,
        }

    def check_unchanged(self, entry: Mapping[str, Any], source: object) -> None:
        """Refuse to resume from a checkpoint's `hiar` entry if it was trained on other data than this."""
        before, now = entry.get("trained_on", {}), self.trained_on()
        # Earlier releases recorded no fingerprint, so only the classes and the subjects can be compared.
        classes = {level: tuple(names) for level, names in entry["spec"]["classes"].items()}
        if classes != self.spec.classes or before.get("fingerprint") not in (None, now["fingerprint"]):
            change = f"the labels or the signals of {self.root} have changed"
        elif before.get("subjects") and before["subjects"] != now["subjects"]:
            change = "other subjects have been chosen for training"
        else:
            return
        raise HiarError(
            f"{source}: cannot be resumed, because {change} since the run began. Start a new run, by leaving "
            "out `--ckpt_path` or `resume`, or put the data back as it was."
        )

    def choose_test(self, trained_on: Mapping[str, Any]) -> None:
        """Test on the subjects that the model has not seen, unless a part is named. Warn of seen ones."""
        seen = set(trained_on.get("subjects", ()))
        elsewhere = not self.location or trained_on.get("root") != self.location
        if not self.test_subjects and not self.split:
            everything = self._all_tracks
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
        """Random windows around the labels, other ones in each epoch."""
        spec = self._batch_spec("fit")
        sampling = self._from_model("sampling", Sampling) or Sampling()
        windows = self.windows(spec, sampling)
        count = sampling.epoch_batches or math.ceil(labelled_frames(self.train) / windows.batch_frames)
        return loaders.training_loader(loaders.TrainingBatches(windows, count, *self._share), **self._options)

    def val_dataloader(self) -> DataLoader:
        """Every frame of the validation part, once."""
        spec = self._batch_spec("validate")
        return loaders.scoring_loader(self.val, spec, *self._share, **self._options)

    def test_dataloader(self) -> DataLoader:
        """Every frame of the test part, once."""
        spec = self._batch_spec("test")
        return loaders.scoring_loader(self.test, spec, *self._share, **self._options)

    def predict_dataloader(self) -> DataLoader:
        """A batch for each track of `test` or, if there is no test part, of the whole study."""
        spec = self._batch_spec("predict")
        return loaders.prediction_loader(self.test or self._all_tracks, spec, **self._options)

    def windows(self, spec: Spec, sampling: Sampling) -> Windows:
        """What draws the training batches. `window_s` and `batch_size` go before the wishes in `sampling`."""
        frames = max(round(self.window_s / spec.hop_s), 1) if self.window_s else sampling.window_frames
        return Windows(
            sampling.tracks or self.train,
            spec,
            frames,
            self.batch_size * frames if self.batch_size else sampling.batch_frames,
            sampling.balance,
            sampling.augmentation,
            torch.initial_seed() if sampling.seed is None else sampling.seed,
            batch_size=self.batch_size,
            weak_levels={x.level for track in self.train + self.val for x in track.labels if x.weak},
        )

    def _batch_spec(self, stage: str) -> Spec:
        """The model's spec if it has one, since a batch needs the model's classes and its context."""
        self.setup("fit" if self.trainer is None else stage)
        spec: Spec = self._from_model("spec", Spec) or self.spec
        if (layout_of(spec), spec.hop_s) != (layout_of(self.spec), self.spec.hop_s):
            raise HiarError(
                f"{self.root}: was set up with other sensors, rates or another hop than the model's. "
                "Make a new DataModule, and call `setup(stage, model.spec)` on it first."
            )
        return spec

    @property
    def _share(self) -> tuple[int, int]:
        """This process's rank, and the number of processes."""
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    @property
    def _options(self) -> dict[str, Any]:
        uses_cuda = self.trainer is not None and self.trainer.strategy.root_device.type == "cuda"
        return {"num_workers": self.num_workers, "pin_memory": uses_cuda}

    def summaries(self) -> list[Summary]:
        """The recordings and labels that `where` and the `exclude` settings keep."""
        if not hasattr(self, "corpus"):
            self.corpus = Corpus(self.root)
        excluded = self.exclude_subjects, self.exclude_recordings, self.exclude_classes
        return select(self.corpus, self.where, *excluded)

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
        """The tracks' frames that lie within the parts, with the labels that are to be used."""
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
                if self.exclude_classes:
                    kept = tuple(x for x in track.labels if x.name not in self.exclude_classes)
                    track = replace(track, labels=kept)
                out.append(track)
        return out
