"""What a comparison is to run. Every mistake that can be seen here is reported before anything trains."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hiar import __version__
from hiar.data.cache import CACHE_VERSION, digest
from hiar.data.corpus import IN_MEMORY, Corpus
from hiar.data.hop import USUAL_HOP_S
from hiar.data.splits import Fold, make_folds
from hiar.errors import HiarError, collecting_warnings
from hiar.evaluation.contenders import Contender, Models, common_settings, make_contenders, with_adapted
from hiar.recordings.recording import Summary
from hiar.training.building import plain
from hiar.training.datamodule import DataModule
from hiar.training.run import check_seed

_MOST_LOSO_SUBJECTS = 10


@dataclass(frozen=True)
class ComparisonPlan:
    """Models, folds and settings.

    Attributes:
        summaries: Of the recordings that take part.
        data: The data settings of every model. They override its own.
        hop_s: The length of the frames that every model is scored on, whatever its own hop is.
        fingerprint: Changes when the data does.
        warnings: About the data.
    """

    corpus: Corpus
    out: Path
    contenders: tuple[Contender, ...]
    split: str
    folds: tuple[Fold, ...]
    summaries: tuple[Summary, ...]
    data: Mapping[str, Any]
    hop_s: float
    seed: int
    fingerprint: str
    warnings: tuple[str, ...]

    @property
    def asked(self) -> tuple[Contender, ...]:
        """The contenders that the user named, without their adapted forms."""
        return tuple(x for x in self.contenders if not x.adapts)

    def path(self, contender: Contender, fold: int) -> Path:
        """Where a model's outcome on a fold is kept."""
        return self.out / "folds" / f"{contender.file_stem}.{fold}.json"

    def key(self, contender: Contender, fold: int) -> str:
        """A digest of everything that the outcome depends on."""
        data = [self.fingerprint, self.split, fold, self.data, self.hop_s]
        model = [contender.text, plain(contender.settings), contender.data, self.seed]
        model += ["adapted"] * bool(contender.adapts)
        return digest(json.dumps([__version__, CACHE_VERSION, data, model], sort_keys=True))


def make_plan(
    source: Any,
    out: Path,
    models: Models,
    split: str | None,
    settings: Mapping[str, Mapping[str, Any]],
    data: Mapping[str, Any],
    seed: int,
    progress: bool,
    adapt: bool = False,
) -> ComparisonPlan:
    check_seed(seed)
    if out.exists() and not out.is_dir():
        raise HiarError(f"{out}: is a file. Give a folder for the results.")
    if isinstance(source, str | os.PathLike) and out.resolve().is_relative_to(Path(source).resolve()):
        raise HiarError(
            f"{out}: is in the data set, where it would pass for a recording. Choose another --out."
        )
    contenders = make_contenders(models, settings)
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
        contenders=with_adapted(contenders) if adapt else contenders,
        split=split,
        folds=tuple(make_folds(split, summaries)),
        summaries=summaries,
        data=data,
        hop_s=data.get("hop_s") or min(contender.data.get("hop_s", usual_hop_s) for contender in contenders),
        seed=int(seed),
        fingerprint=corpus.fingerprint,
        warnings=tuple(warnings),
    )


def _check_data_settings(settings: Mapping[str, Any], owner: str) -> None:
    try:
        DataModule(IN_MEMORY, **settings)
    except (TypeError, AttributeError) as error:
        raise HiarError(
            f"{owner}: one of {dict(settings)} has the wrong type. `hiar fit --help` gives each setting's."
        ) from error


def _usual_split(summaries: Sequence[Summary]) -> str:
    subjects = len({s.subject for s in summaries if s.labels})
    return "kfold:5" if subjects < 2 else "loso" if subjects <= _MOST_LOSO_SUBJECTS else "subjects:5"
