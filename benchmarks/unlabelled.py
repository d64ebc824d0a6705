"""What the unlabelled rest of the training subjects' time is worth, when 5 % of it has labels.

python -m benchmarks.unlabelled --prepared DIR
"""

import copy
import tempfile
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from statistics import geometric_mean
from unittest import mock

import numpy as np

import hiar
from benchmarks.hiar_cell import count_timelines
from benchmarks.partial_labels import PIECE_S, arguments, labels_within
from benchmarks.protocols import PROTOCOLS, Protocol, metrics
from benchmarks.tables import load, markdown, store
from hiar.data.corpus import Corpus
from hiar.data.runner import Runner
from hiar.data.splits import Fold
from hiar.recordings.recording import Part
from hiar.training import pseudo_labels
from hiar.training.datamodule import DataModule
from hiar.training.run import make_task, train

_LABELLED_SHARE = 0.05
_ALONE, _CONTEXT, _SELF_TRAINED = "Pieces alone", "Rest as context", "Self-trained"
_RATIOS = {"Error over alone": _ALONE, "Error over context": _CONTEXT}


def sparse_study(protocol: Protocol, prepared: Path, fold: int) -> tuple[Corpus, Fold, Fold]:
    """The study with labels in random pieces of the training recordings, its fold, and that of the pieces."""
    whole, folds = Corpus(protocol.prepared(prepared), progress=False), protocol.test_folds(prepared)
    training = [x for x in whole.summaries if folds.get(x.name, fold) != fold]
    tiles = [
        Part(x.name, start_s, start_s + PIECE_S)
        for x in training
        for start_s in np.arange(max(x.duration_s // PIECE_S, 1)) * PIECE_S
    ]
    drawn = np.random.default_rng(0).choice(len(tiles), round(_LABELLED_SHARE * len(tiles)), replace=False)
    pieces, spans = [tiles[i] for i in sorted(drawn)], defaultdict(list)
    for piece in pieces:
        spans[piece.recording].append((float(piece.start_s), float(piece.end_s)))
    sparse = copy.copy(whole)
    sparse.summaries = [
        x if folds.get(x.name) == fold else replace(x, labels=labels_within(x.labels, spans[x.name]))
        for x in whole.summaries
    ]
    test = tuple(Part(name) for name in folds if folds[name] == fold)
    with_rest = Fold("", tuple(Part(x.name) for x in training), test, protocol.subject is not None)
    return sparse, with_rest, replace(with_rest, train=tuple(pieces))


def _trained(data: DataModule) -> Runner:
    with tempfile.TemporaryDirectory() as run:
        return hiar.load(train(make_task(), data, Path(run), progress=False)).runner


def measure(protocol: Protocol, prepared: Path, fold: int) -> dict[str, float]:
    """The teacher is the network that `--model.self_train false` gives, so it is scored as that."""
    corpus, with_rest, pieces = sparse_study(protocol, prepared, fold)
    alone, whole = (DataModule.of(corpus, x, allow_unseen_classes=True) for x in (pieces, with_rest))
    with mock.patch.object(pseudo_labels, "with_guesses", wraps=pseudo_labels.with_guesses) as guessing:
        student = _trained(whole)
    teacher = guessing.call_args.args[0]
    ways = {_ALONE: (_trained(alone), alone), _CONTEXT: (teacher, whole), _SELF_TRAINED: (student, whole)}
    return {
        way: metrics(*count_timelines(protocol, runner, data.test).values())["macro_f1"]
        for way, (runner, data) in ways.items()
    }


def main() -> None:
    args = arguments("unlabelled", __doc__)
    for name, number in args.folds.items():
        scores = measure(PROTOCOLS[name], args.prepared, number)
        ratios = {title: (1 - scores[_SELF_TRAINED]) / (1 - scores[way]) for title, way in _RATIOS.items()}
        row = {column: f"{value:.3f}" for column, value in (scores | ratios).items()}
        store("unlabelled", [{"Protocol": name, **row}], ["Protocol"], args.results)
    rows = [row for row in load("unlabelled", args.results) if row["Protocol"] in PROTOCOLS]
    means = {title: f"{geometric_mean(float(row[title]) for row in rows):.3f}" for title in _RATIOS}
    store("unlabelled", [{"Protocol": "Geometric mean", **means}], ["Protocol"], args.results)
    print(markdown(load("unlabelled", args.results)))


if __name__ == "__main__":
    main()
