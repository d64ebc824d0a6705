"""What a comparison is to run. Every mistake that can be seen here is reported before anything trains."""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

from hiar import __version__
from hiar.data.cache import CACHE_VERSION, digest
from hiar.data.corpus import IN_MEMORY, Corpus
from hiar.data.hop import USUAL_HOP_S
from hiar.data.splits import Fold, make_folds
from hiar.errors import HiarError, collecting_warnings
from hiar.evaluation.contenders import (
    Contender,
    Models,
    check_names,
    checked,
    common_settings,
    read_contenders,
)
from hiar.evaluation.outcome import Outcome
from hiar.evaluation.variants import by_target, sweep_values, with_adapted, with_settings
from hiar.recordings.recording import Summary
from hiar.training.building import model_section, plain
from hiar.training.datamodule import DataModule
from hiar.training.members import Member
from hiar.training.run import check_seed

_MOST_LOSO_SUBJECTS = 10


@dataclass(frozen=True)
class Request:
    """The models as the user asked for them. `settings` and `sweep` are by target, as in `variants`."""

    models: tuple[Contender, ...]
    settings: Mapping[str, Any]
    sweep: Mapping[str, Sequence[Any]]
    adapt: bool

    @classmethod
    def of(
        cls, models: Models, settings: Mapping[str, Any], sweep: Mapping[str, Any], adapt: bool
    ) -> "Request":
        contenders = read_contenders(models)
        names = [contender.name for contender in contenders]
        swept = {target: sweep_values(target, values) for target, values in by_target(sweep, names).items()}
        return cls(contenders, by_target(settings, names), swept, adapt)

    def contenders(self, common_data: Mapping[str, Any]) -> tuple[Contender, ...]:
        """Every model that gets a place in the ranking."""
        contenders = list(map(checked, with_settings(self.models, self.settings, self.sweep, common_data)))
        contenders = with_adapted(contenders) if self.adapt else contenders
        check_names(contenders)
        return tuple(contenders)


@dataclass(frozen=True)
class Trial:
    """One model on one fold with one seed. `fold` is an index into the plan's folds."""

    contender: Contender
    fold: int
    seed: int


@dataclass(frozen=True)
class ComparisonPlan:
    """Models, folds, seeds and settings.

    Attributes:
        summaries: Those of the recordings that take part.
        data: The data settings of every model. They override a model's own.
        hop_s: The length of the frames that every model is scored on, whatever its own hop is.
        member_digests: The `settings_digest` of each model whose fits are kept for a blend to use.
        warnings: Those that reading the data gave.
    """

    corpus: Corpus
    out: Path
    request: Request
    contenders: tuple[Contender, ...]
    split: str
    folds: tuple[Fold, ...]
    summaries: tuple[Summary, ...]
    data: Mapping[str, Any]
    hop_s: float
    seeds: tuple[int, ...]
    device: str
    member_digests: frozenset[str]
    warnings: tuple[str, ...]

    @property
    def trials(self) -> list[Trial]:
        folds = range(len(self.folds))
        return [Trial(x, fold, seed) for seed in self.seeds for fold in folds for x in self.contenders]

    @property
    def members_folder(self) -> Path:
        """Where the fits are kept that a blend can use as members."""
        return self.out / "folds" / "members"

    def path(self, trial: Trial) -> Path:
        """Where a trial's outcome is kept."""
        return self.out / "folds" / f"{trial.contender.file_stem}.{trial.fold}.seed{trial.seed}.json"

    def outcome(self, trial: Trial) -> Outcome:
        """A trial's stored outcome. It has an error if its file is absent, or of other data or settings."""
        path, key = self.path(trial), self.key(trial)
        return Outcome.load(path, key) or Outcome(
            key, f"{path}: another run changed it. Give each its own --out."
        )

    def key(self, trial: Trial) -> str:
        """A digest of everything that a trial's outcome depends on."""
        x = trial.contender
        # A user's object is written with its address, which differs in a worker. Its fits are never kept.
        model = "own code" if x.has_own_code else [x.section, x.members]
        return self.fit_key(trial.fold, trial.seed, [model, x.data, bool(x.adapts), self.hop_s])

    def fit_key(self, fold: int, seed: int, model: object) -> str:
        """A digest of `model`, and of what every fit on a fold depends on: above all, samples and labels."""
        data = [self.corpus.fingerprint, self.split, fold, self.data]
        return settings_digest([__version__, CACHE_VERSION, data, seed, self.device, model])

    def leaks(self) -> dict[str, str]:
        """Fold name to a warning, for each fold whose test signals occur in its training part too."""
        return {
            fold.name: warning
            for fold in self.folds
            if (
                warning := self.corpus.leak_warning(
                    (part.recording for part in fold.train), (part.recording for part in fold.test)
                )
            )
        }


def settings_digest(settings: object) -> str:
    """A digest that does not depend on the order in which settings were given."""
    return digest(json.dumps(json.loads(json.dumps(plain(settings))), sort_keys=True))


def checked_seeds(seed: int, seeds: Iterable[int] | None) -> tuple[int, ...]:
    """The seeds that `compare`'s two arguments ask for."""
    if seeds is not None and seed != 0:
        raise HiarError("Both seed and seeds are given. Leave out seed.")
    given = [seed] if seeds is None else list(seeds) if isinstance(seeds, Iterable) else []
    if not given or not all(isinstance(x, Integral) for x in given) or len(set(given)) < len(given):
        asked = seed if seeds is None else seeds
        raise HiarError(f"The seeds are {asked!r}. List different whole numbers, such as 0, 1 and 2.")
    for each in given:
        check_seed(each)
    return tuple(map(int, given))


def make_plan(
    source: Any,
    out: Path,
    request: Request,
    split: str | None,
    data: Mapping[str, Any],
    seeds: tuple[int, ...],
    device: str,
    progress: bool,
) -> ComparisonPlan:
    if out.exists() and not out.is_dir():
        raise HiarError("is a file. Give a folder for the results.", place=out)
    if isinstance(source, str | os.PathLike) and out.resolve().is_relative_to(Path(source).resolve()):
        raise HiarError(
            "is in the data set, where it would pass for a recording. Choose another --out.", place=out
        )
    contenders = request.contenders(data)
    with collecting_warnings() as warnings:
        data = common_settings(contenders, data)
        _check_data_settings(data, "data")
        for contender in contenders:
            _check_data_settings({**contender.data, **data}, contender.name)
        corpus = Corpus(source, progress)
        # This also fills the cache that the workers read.
        whole = DataModule.of(corpus, **data)
        whole.setup("test")
    corpus.progress = False  # the comparison has a bar of its own
    summaries = tuple(whole.summaries())
    split = split or _usual_split(summaries)
    usual_hop_s = min(whole.spec.hop_s, USUAL_HOP_S)
    return ComparisonPlan(
        corpus=corpus,
        out=out.resolve(),
        request=request,
        contenders=contenders,
        split=split,
        folds=tuple(make_folds(split, summaries)),
        summaries=summaries,
        data=data,
        hop_s=data.get("hop_s") or min(x.data.get("hop_s") or usual_hop_s for x in contenders),
        seeds=seeds,
        device=device,
        member_digests=_member_digests(contenders),
        warnings=tuple(warnings),
    )


def _member_digests(contenders: Sequence[Contender]) -> frozenset[str]:
    """The members of the comparison's blends, and those of `best`, which a later run may well add."""
    best = model_section("best", {})["init_args"]["members"]
    sections = [Member.of(name, entry).section for name, entry in best.items()]
    sections += [section for contender in contenders for section in contender.members.values()]
    return frozenset(map(settings_digest, sections))


def _check_data_settings(settings: Mapping[str, Any], owner: str) -> None:
    try:
        DataModule(IN_MEMORY, **settings)
    except (TypeError, AttributeError) as error:
        raise HiarError(
            f"one of {dict(settings)} has the wrong type. `hiar fit --help` gives each setting's.",
            place=owner,
        ) from error


def _usual_split(summaries: Sequence[Summary]) -> str:
    subjects = len({s.subject for s in summaries if s.labels})
    return "kfold:5" if subjects < 2 else "loso" if subjects <= _MOST_LOSO_SUBJECTS else "subjects:5"
