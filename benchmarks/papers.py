"""Rerun the papers' comparisons on USC-HAD and OpenPack, and test their claims."""

import argparse
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.protocols import PROTOCOLS, metrics
from benchmarks.tables import markdown, store
from hiar.baselines.method import Memo, Training
from hiar.data.describe import classes_of
from hiar.inference.scores import score_tracks
from hiar.training.datamodule import DataModule
from hiar.training.run import make_task

# A variant's accuracy, in per cent, for each subject or fold.
Results = dict[str, list[float]]
Variants = dict[str, tuple[str, dict[str, Any]]]

SIZES = (25, 75, 125, 200)
SMALLEST_SIZE = 5
THRESHOLDS = (70, 80, 90, 100)
_HOP_S = 0.5
MARGIN = 2.0  # points of accuracy that count as no loss
_NOT_IN_THE_PAPER = ("sleeping", "elevator up", "elevator down")


def usc_had_variants() -> Variants:
    def bag(size: int, features: str = "physical", **pooling: str) -> dict[str, Any]:
        return {
            "encoder": {"name": "cells", "features": features, "cell_s": 0.2},
            "pooling": {"name": "bag", "size": size, "weighting": "term", **pooling},
        }

    found: Variants = {f"statistical {SMALLEST_SIZE}": ("primitives_svm", bag(SMALLEST_SIZE, "statistical"))}
    for n in SIZES:
        soft = bag(n, weighting="soft")
        rows = {
            "statistical": bag(n, "statistical"),
            "physical": bag(n),
            "binary": bag(n, weighting="binary"),
            "soft": soft,
            "GMM": bag(n, vocabulary="gmm"),
            "linear": {**soft, "search": {"C": [0.25, 4]}},
            "RBF": {**soft, "classifier": {"name": "rbf_svm"}, "search": {"C": [2, 32]}},
        }
        found |= {f"{row} {n}": ("primitives_svm", settings) for row, settings in rows.items()}
        found[f"string {n}"] = (
            "string_matching",
            {**rows["statistical"], "pooling": {"name": "string", "size": n}},
        )
    return found


def openpack_variants() -> Variants:
    names = ("handcrafted_svm", "handcrafted_rf", "svd_rf", "pca_rf", "score_hmm")
    found: Variants = {name: (name, {}) for name in names}
    for config in ("participation_svm", "participation_rf"):
        for n in THRESHOLDS:
            found[f"{config} {n}"] = config, {"pooling": {"name": "participation", "threshold": n / 100}}
    return found


def _scored(variants: Variants, data: Any, **common: Any) -> Iterator[tuple[str, Any, list[Any]]]:
    memo: Memo = {}
    for name, (config, settings) in variants.items():
        method = make_task(config, **settings, **common).method
        runner = Training(method, data.spec, data.train, 0, memo).run()
        yield name, runner.spec, score_tracks(runner, data.test)


def run_usc_had(prepared: Path) -> Results:
    """Zhang and Sawchuk's protocol: their nine activities, trials 1 to 3 for training, the rest for test."""
    protocol = PROTOCOLS["usc-had"]
    data = DataModule(protocol.prepared(prepared), split="column:trial=4,5", validation=0, hop_s=_HOP_S)
    data.setup("fit")
    data.train, data.test = (
        [t for t in tracks if t.labels[0].name not in _NOT_IN_THE_PAPER] for tracks in (data.train, data.test)
    )
    data.spec = replace(data.spec, classes=classes_of(data.train))
    print(f"USC-HAD: {len(data.train)} training clips, {len(data.test)} test clips", flush=True)
    results: Results = {}
    for name, spec, scores in _scored(usc_had_variants(), data, max_examples=len(data.train)):
        subjects = protocol.count(spec.classes["atomic"], [s["atomic"] for s in scores], data.test)
        for _, counts in sorted(subjects.items()):
            results.setdefault(name, []).append(100 * metrics(counts)["accuracy"])
    return results


def run_openpack(prepared: Path) -> Results:
    protocol, results = PROTOCOLS["openpack"], {}
    for fold in range(protocol.folds):
        data = protocol.data(prepared, fold, validation=0, hop_s=_HOP_S)
        for name, spec, scores in _scored(openpack_variants(), data):
            found = protocol.score(spec.classes["composite"], [s["composite"] for s in scores], data.test)
            results.setdefault(name, []).append(100 * found["accuracy"])
    return results


def verdict(results: Results, first: list[str], second: list[str], margin: float = 0.0) -> dict[str, str]:
    """Whether `first` beats `second` less `margin`, by a paired 95 % t interval over subjects or folds."""
    favoured, other = (np.mean([results[x] for x in side], 0) for side in (first, second))
    leads = favoured - other
    half = stats.t.ppf(0.975, len(leads) - 1) * stats.sem(leads)
    low, high = leads.mean() - half, leads.mean() + half
    return {
        "Favoured side": f"{favoured.mean():.1f}",
        "Other side": f"{other.mean():.1f}",
        "Lead": f"{leads.mean():+.1f} ({low:+.1f} to {high:+.1f})",
        "Finding": "holds" if low > -margin else "does not hold" if high < -margin else "not settled",
    }


def _sized(row: str, sizes: tuple[int, ...] = SIZES) -> list[str]:
    return [f"{row} {n}" for n in sizes]


def _participation(*thresholds: int) -> list[str]:
    return [f"participation_{kind} {n}" for kind in ("svm", "rf") for n in thresholds]


# Each claim's favoured variants, the others, and perhaps a margin.
_USC_HAD_CLAIMS: dict[str, Any] = {
    "Physical features beat statistical ones": (_sized("physical"), _sized("statistical")),
    "Soft weights beat term weights": (_sized("soft"), _sized("physical")),
    "Term weights beat binary weights": (_sized("physical"), _sized("binary")),
    "75 primitives beat 5": (["statistical 75"], ["statistical 5"]),
    "75 primitives are as good as more": (["statistical 75"], _sized("statistical", (125, 200)), MARGIN),
    "k-means beats a GMM": (_sized("physical"), _sized("GMM")),
    "From 100 primitives on, a linear kernel beats RBF": (
        _sized("linear", (125, 200)),
        _sized("RBF", (125, 200)),
    ),
    "A bag of primitives beats string matching": (_sized("statistical"), _sized("string")),
}
_OPENPACK_CLAIMS: dict[str, Any] = {
    "With a forest, handcrafted features beat subspaces": (["handcrafted_rf"], ["svd_rf", "pca_rf"]),
    "The forest beats the SVM": (["handcrafted_rf"], ["handcrafted_svm"]),
    "The forest beats the HMM": (["handcrafted_rf"], ["score_hmm"]),
    "The HMM beats the SVM": (["score_hmm"], ["handcrafted_svm"]),
    "A participation threshold of 90 % beats 70 % and 80 %": (_participation(90), _participation(70, 80)),
    "90 % is as good as all the scores": (_participation(90), _participation(100), MARGIN),
    "At 90 %, the forest beats the SVM": (["participation_rf 90"], ["participation_svm 90"]),
}
STUDIES = {"usc-had": (run_usc_had, _USC_HAD_CLAIMS), "openpack": (run_openpack, _OPENPACK_CLAIMS)}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.papers", description=__doc__)
    parser.add_argument("--only", choices=STUDIES, help="one data set (default: both)")
    parser.add_argument("--prepared", type=Path, help="keep the prepared data sets here")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="hiar-") as scratch:
        for name in [args.only] if args.only else STUDIES:
            run, claims = STUDIES[name]
            results = run(args.prepared or Path(scratch))
            rows = [{"Data": name, "Claim": x, **verdict(results, *sides)} for x, sides in claims.items()]
            store("papers", rows, ["Data"])
            print(markdown(rows), flush=True)


if __name__ == "__main__":
    main()
