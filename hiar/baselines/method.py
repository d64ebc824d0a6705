"""A classical method: its settings, and how its stages are trained."""

import itertools
import json
import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from hiar.baselines import parts
from hiar.baselines.classifiers import Classifier, Sklearn
from hiar.baselines.encoders import FeatureEncoder
from hiar.baselines.examples import examples, inner_folds, labelled_sample, window_frames
from hiar.baselines.frames import Array, FrameFeatures, offsets
from hiar.baselines.heads import Head, Histograms, Vote, Window, fit_head
from hiar.baselines.runner import ClassicalRunner
from hiar.data.spec import Spec
from hiar.data.track import Track
from hiar.errors import HiarError

T = TypeVar("T")
Settings = dict[str, Any]
Memo = dict[str, tuple[Any, float]]

_SCORES_A_WINDOW = 18
_MOST_COMBINATIONS = 1000  # in a search
_HISTOGRAM_WINDOW_S = 2.5  # of the stage that stands in for the atomic one where there are no atomic labels
# A window is as long as this quantile of the classes' typical durations, up to a limit.
_SHORT_CLASSES, _MIDDLE_CLASSES = 0.25, 0.5
_LONGEST_ATOMIC_S, _LONGEST_DIRECT_S, _LONGEST_COMPOSITE_S = 5.0, 10.0, 45.0
_PAPER_GRIDS = {"C": [2.0**power for power in range(-6, 7)], "n_estimators": list(range(600, 2001, 200))}


@dataclass(frozen=True)
class Stage:
    """A pooling and a classifier. The settings are those of `hiar.tasks.classical.Classical`."""

    pooling: Settings = field(default_factory=lambda: {"name": "mean"})
    classifier: Settings = field(default_factory=lambda: {"name": "rbf_svm"})
    standardize: bool = False
    search: Settings | bool = False

    def grid(self, key: str) -> list[Settings]:
        """The classifier's settings that the search tries."""
        grid = self.search or {}
        if grid is True:
            classifier = parts.build(parts.CLASSIFIERS, self.classifier, f"{key}.classifier")
            has = getattr(classifier, "estimator", classifier)
            grid = {name: values for name, values in _PAPER_GRIDS.items() if hasattr(has, name)}
        if self.search and not (grid and all(isinstance(each, list) and each for each in grid.values())):
            raise HiarError(
                f"{key}.search: list the values to try for some of the classifier's settings, such as "
                "{C: [0.1, 1, 10]}. `true` serves only SVMs and forests."
            )
        if math.prod(map(len, grid.values())) > _MOST_COMBINATIONS:
            raise HiarError(f"{key}.search: has over {_MOST_COMBINATIONS} combinations. List fewer values.")
        return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]

    def candidates(self, key: str) -> list[Classifier]:
        pooling = parts.build(parts.POOLINGS, self.pooling, f"{key}.pooling")
        found = [
            parts.build(parts.CLASSIFIERS, self.classifier | s, f"{key}.classifier") for s in self.grid(key)
        ]
        if found[0].reads != pooling.gives:
            suited = [name for name, part in parts.POOLINGS.items() if part.gives == found[0].reads]
            raise HiarError(
                f"{key}.classifier reads {found[0].reads}, and {key}.pooling gives {pooling.gives}. "
                f"Choose the pooling from: {', '.join(suited)}."
            )
        if self.pooling.get("one_vs_all") and not isinstance(found[0], Sklearn):
            raise HiarError(
                f"{key}.pooling.one_vs_all needs a scikit-learn classifier, such as sklearn.svm.SVC."
            )
        return found


@dataclass(frozen=True)
class Method(Stage):
    """A whole method. The settings are those of `hiar.tasks.classical.Classical`."""

    encoder: Settings = field(default_factory=lambda: {"name": "codebook"})
    atomic: Settings | None = None
    scores: str | None = None
    vote: list[Settings] | None = None
    window_s: float | None = None
    atomic_window_s: float | None = None
    score_hop_s: float | None = None
    max_examples: int = 4000
    max_frames: int = 40_000

    def __post_init__(self) -> None:
        """Find mistakes before any data is read."""
        parts.build(parts.ENCODERS, self.encoder, "model.encoder")
        for key, stage in self.members().items():
            stage.candidates(key)
        self.atomic_stage().candidates("model.atomic")

    def atomic_stage(self) -> Stage:
        return parts.configure(Stage, self.atomic or {}, "model.atomic")

    def members(self) -> dict[str, Stage]:
        """The last stage, or the stages that vote, by their keys in the config."""
        if not self.vote:
            return {"model": Stage(self.pooling, self.classifier, self.standardize, self.search)}
        return {
            f"model.vote[{i}]": parts.configure(Stage, settings, f"model.vote[{i}]")
            for i, settings in enumerate(self.vote)
        }


class Training:
    """Trains a method. `memo` caches the stages trained on these tracks, and their times."""

    def __init__(self, method: Method, spec: Spec, tracks: Sequence[Track], seed: int, memo: Memo) -> None:
        self.method, self.spec, self.seed, self.memo = method, spec, seed, memo
        self.tracks = labelled_sample(tracks, method.max_frames, seed)
        self.reused_s = 0.0
        self._counted: set[str] = set()

    def run(self) -> ClassicalRunner:
        """Train the method. Afterwards `reused_s` is the time that cached stages saved, in seconds."""
        method, levels = self.method, list(self.spec.classes)
        top = "composite" if "composite" in levels else "atomic"
        settings = {"name": "means", "sensor": method.scores} if method.scores else method.encoder
        source: list[Any] = [settings]
        encoder, frames = self._cached(source, lambda: self._encode(settings))
        if method.atomic is None and not method.scores:
            heads = {
                level: self._last_stage(source, frames, level, self._window(method.window_s, level))
                for level in levels
            }
            return ClassicalRunner.of(self.spec, encoder, None, heads)
        scorer: Head | Histograms | None = None
        if not method.scores:
            scorer, frames, source = self._atomic(source, frames)
        length = self._in_frames(method.window_s) or window_frames(
            self.tracks, top, _MIDDLE_CLASSES, _LONGEST_COMPOSITE_S
        )
        stride = self._in_frames(method.score_hop_s) or max(round(length / _SCORES_A_WINDOW), 1)
        count = max(round(length / stride), 1)
        window = (np.arange(count) - count // 2) * stride
        return ClassicalRunner.of(
            self.spec, encoder, scorer, {top: self._last_stage(source, frames, top, window)}
        )

    def _cached(self, key: list[Any], compute: Callable[[], T]) -> T:
        """The result of `compute`, cached in the memo. `key` lists the settings that it depends on."""
        name = json.dumps([key, self.seed, self.method.max_frames], sort_keys=True, default=repr)
        if name not in self.memo:
            start = time.perf_counter()
            self.memo[name] = compute(), time.perf_counter() - start
        elif name not in self._counted:
            self.reused_s += self.memo[name][1]
        self._counted.add(name)
        return self.memo[name][0]

    def _in_frames(self, seconds: float | None) -> int | None:
        return max(round(seconds / self.spec.hop_s), 1) if seconds else None

    def _window(self, seconds: float | None, level: str) -> Array:
        """The window of a stage that reads the encoder. It is short if a composite stage reads its scores."""
        most_s = _LONGEST_ATOMIC_S if level == "atomic" and len(self.spec.classes) > 1 else _LONGEST_DIRECT_S
        quantile = _SHORT_CLASSES if level == "atomic" or len(self.spec.classes) == 1 else _MIDDLE_CLASSES
        return offsets(self._in_frames(seconds) or window_frames(self.tracks, level, quantile, most_s))

    def _encode(self, settings: Settings) -> tuple[FeatureEncoder, FrameFeatures]:
        if not any(not np.isnan(track.read_rows(0, track.frames)).all() for track in self.tracks):
            raise HiarError(
                "No labelled recording has samples of the sensors. Check them with `hiar inspect`."
            )
        encoder = parts.build(parts.ENCODERS, settings, "model.encoder")
        encoder.fit(self.spec, self.tracks, self.seed)
        frames = encoder.encode(self.tracks)
        if frames is None or np.isnan(frames.values).all():
            raise HiarError(
                "model.encoder: the labelled recordings have too few samples for any of its cells or "
                "subsequences. Shorten those, or check the data with `hiar inspect`."
            )
        return encoder, frames

    def _atomic(
        self, source: list[Any], frames: FrameFeatures
    ) -> tuple[Head | Histograms, FrameFeatures, list[Any]]:
        """The atomic stage, its out-of-fold scores for the training frames, and their key in the memo."""
        if "atomic" not in self.spec.classes:
            histograms = Histograms(
                offsets(self._in_frames(self.method.atomic_window_s or _HISTOGRAM_WINDOW_S) or 1)
            )
            source = [*source, histograms.offsets.tolist()]
            return (
                histograms,
                self._cached(source, lambda: frames.with_vectors(histograms(frames, frames.positions))),
                source,
            )
        window = self._window(self.method.atomic_window_s, "atomic")
        head, inner, source = self._head(
            source, frames, "atomic", window, self.method.atomic_stage(), "model.atomic"
        )

        def out_of_fold() -> FrameFeatures:
            folds = inner_folds(self.tracks, "atomic", frames.positions)
            scores = np.zeros((len(folds), len(self.spec.classes["atomic"])))
            for fold in np.unique(folds):
                scores[folds == fold] = inner.get(fold, head)(frames, frames.positions[folds == fold])
            return frames.with_vectors(scores)

        return head, self._cached([*source, "scores"], out_of_fold), source

    def _last_stage(self, source: list[Any], frames: FrameFeatures, level: str, window: Array) -> Head | Vote:
        members = self.method.members().items()
        heads = [self._head(source, frames, level, window, stage, key)[0] for key, stage in members]
        return Vote(heads) if self.method.vote else heads[0]

    def _head(
        self, source: list[Any], frames: FrameFeatures, level: str, window: Array, stage: Stage, key: str
    ) -> tuple[Head, dict[int, Head], list[Any]]:
        """A head, the heads of its inner folds, and its key in the memo."""
        most = self.method.max_examples
        # A head that may be some method's atomic stage needs every fold, whichever method trains it first.
        every_fold = key == "model.atomic" or (
            level == "atomic" and len(source) == 1 and source[0]["name"] == "codebook"
        )
        chosen = self._cached(
            [source[0], level, most],
            lambda: examples(
                self.tracks, frames, level, self.spec.classes[level], self.spec.atomic_overlap, most
            ),
        )

        def pool() -> tuple[Window, Array]:
            pooling = parts.build(parts.POOLINGS, stage.pooling, f"{key}.pooling")
            return Window.fit(frames, chosen, window, pooling, stage.standardize, self.seed)

        source = [*source, level, most, window.tolist(), stage.pooling, stage.standardize]
        # The features of cells are large and seldom shared, so the memo does not keep them.
        pooled, x = self._cached(source, pool) if source[0]["name"] != "cells" else pool()

        def train() -> tuple[Head, dict[int, Head]]:
            candidates = stage.candidates(key)
            if (columns := pooled.pooling.columns()) is not None:
                candidates = [
                    replace(each, columns=columns) for each in candidates if isinstance(each, Sklearn)
                ]
            head, inner = fit_head(pooled, x, chosen, candidates, self.seed, every_fold)
            if stage.search:
                logging.getLogger("hiar").info(
                    "%s.search chose %s for %s", key, stage.grid(key)[head.choice], level
                )
            return head, inner if every_fold else {}

        source = [*source, stage.classifier, stage.search, every_fold]
        return *self._cached(source, train), source
