"""The score on new people against the labelled minutes, for suggested pieces and for random ones.

python -m benchmarks.suggesting --prepared DIR
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import geometric_mean

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from benchmarks.partial_labels import PIECE_S, arguments, labels_within
from benchmarks.protocols import PROTOCOLS, Protocol
from benchmarks.tables import RESULTS, load, markdown, store
from hiar.data.hop import USUAL_HOP_S
from hiar.data.spec import Spec
from hiar.data.track import Track
from hiar.files import replacing
from hiar.labelling.classifier import Examples, FrameClassifier
from hiar.labelling.frame_features import FrameFeatures, encode_tracks
from hiar.labelling.pieces import cut_pieces
from hiar.labelling.selection import choose, guess_pieces

PICTURE = Path(__file__).parents[1] / "docs" / "suggesting.png"
_ROUND = 3  # pieces for each class
_SUGGESTED, _RANDOM = (3, 6, 12), (3, 6, 12, 24)
_DRAWS = 3
_MOST_FRAMES = 60_000  # of each side of a fold. Beyond that, only the middle of each recording is used
_Spans = Mapping[int, Sequence[tuple[float, float]]]  # by the track's number


@dataclass(frozen=True)
class Study:
    """A fold's frames. `pool` has the training subjects' with their true labels, and `test` the others'."""

    protocol: Protocol
    spec: Spec
    pool: FrameFeatures
    test: FrameFeatures

    @property
    def classes(self) -> Sequence[str]:
        return self.spec.classes[self.protocol.level]

    def labelled_in(self, spans: _Spans) -> FrameFeatures:
        """The pool, with labels in those spans alone."""
        tracks = [
            replace(x, labels=labels_within(x.labels, spans.get(i, ())))
            for i, x in enumerate(self.pool.tracks)
        ]
        return replace(self.pool, tracks=tracks)

    def macro_f1(self, spans: _Spans) -> float:
        features, test = self.labelled_in(spans), self.test
        classifier = FrameClassifier(
            Examples.of(features, features.targets(self.protocol.level, self.classes))
        )
        logits = np.zeros((len(test.present), len(self.classes)), np.float32)
        logits[test.present] = classifier.frame_logits(test, test.present)
        scores = [logits[test.rows(i)] for i in range(len(test.tracks))]
        return self.protocol.score(self.classes, scores, test.tracks)["macro_f1"]


def _shortened(tracks: Sequence[Track]) -> list[Track]:
    dropped = max(1 - _MOST_FRAMES / sum(x.frames for x in tracks), 0) / 2
    return [x.cut(int(dropped * x.frames), x.frames - int(dropped * x.frames)) for x in tracks]


def open_study(protocol: Protocol, prepared: Path, fold: int, seed: int) -> Study:
    data = protocol.data(prepared, fold, validation=0, hop_s=USUAL_HOP_S, levels=[protocol.level])
    pool = encode_tracks(_shortened(data.train), data.spec, seed)
    return Study(
        protocol, data.spec, pool, encode_tracks(_shortened(data.test), data.spec, encoder=pool.encoder)
    )


def _add(spans: dict[int, list[tuple[float, float]]], features: FrameFeatures, starts: np.ndarray) -> None:
    for number, start_s in zip(*features.places(starts), strict=True):
        spans[number].append((start_s, start_s + PIECE_S))


def suggested_scores(study: Study, seed: int) -> Iterator[tuple[int, float]]:
    spans: dict[int, list[tuple[float, float]]] = defaultdict(list)
    level = study.protocol.level
    for per_class in range(_ROUND, max(_SUGGESTED) + 1, _ROUND):
        features = study.labelled_in(spans)
        known = sorted({x.name for track in features.tracks for x in track.labels})
        pieces = cut_pieces(features, study.spec, {level}, PIECE_S)
        guesses = guess_pieces(features, pieces, level, known)
        _add(spans, features, pieces.starts[choose(pieces, guesses, _ROUND * len(study.classes), seed)])
        if per_class in _SUGGESTED:
            yield per_class, study.macro_f1(spans)


def random_scores(study: Study, seed: int) -> Iterator[tuple[int, float]]:
    starts = np.random.default_rng(seed).permutation(
        cut_pieces(study.labelled_in({}), study.spec, set(), PIECE_S).starts
    )
    for per_class in _RANDOM:
        spans: dict[int, list[tuple[float, float]]] = defaultdict(list)
        _add(spans, study.pool, starts[: per_class * len(study.classes)])
        yield per_class, study.macro_f1(spans)


def measure(name: str, prepared: Path, fold: int) -> dict[str, str]:
    scores = defaultdict(list)
    for seed in range(_DRAWS):
        study = open_study(PROTOCOLS[name], prepared, fold, seed)
        for way, found in (("Suggested", suggested_scores), ("Random", random_scores)):
            for per_class, score in found(study, seed):
                scores[f"{way} {per_class}"].append(score)
    piece_s = min(PIECE_S, max(x.frames * x.hop_s for x in study.pool.tracks))
    minutes = f"{_ROUND * len(study.classes) * piece_s / 60:.1f}"
    return {"Protocol": name, "Minutes a round": minutes} | {
        k: f"{np.mean(x):.3f}" for k, x in scores.items()
    }


def error_ratios(rows: Sequence[Mapping[str, str]]) -> dict[str, str]:
    """The error with suggested pieces over that with twice as many random ones."""
    ratios = {
        f"Suggested {n}": geometric_mean(
            (1 - float(x[f"Suggested {n}"])) / (1 - float(x[f"Random {2 * n}"])) for x in rows
        )
        for n in _SUGGESTED
    }
    return {"Protocol": "Error over twice as many random", **{k: f"{x:.2f}" for k, x in ratios.items()}}


def draw(rows: Sequence[Mapping[str, str]], path: Path) -> None:
    figure = Figure(figsize=(2.2 * len(rows) + 0.4, 2.7), layout="constrained")
    for axes, row in zip(figure.subplots(1, len(rows), squeeze=False)[0], rows, strict=True):
        for way, counts, style in (("Suggested", _SUGGESTED, "C0o-"), ("Random", _RANDOM, "C1s--")):
            minutes = [float(row["Minutes a round"]) * n / _ROUND for n in counts]
            axes.plot(
                minutes,
                [float(row[f"{way} {n}"]) for n in counts],
                style,
                markersize=4,
                label=f"{way} pieces",
            )
        axes.set(title=row["Protocol"], xlabel="Labelled minutes", xscale="log")
        axes.set_xticks(minutes, [f"{x:.3g}" for x in minutes])
        axes.xaxis.set_minor_locator(NullLocator())
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("Macro-F1")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    with replacing(path) as temporary:
        figure.savefig(temporary, format="png", dpi=80)


def main() -> None:
    args = arguments("suggesting", __doc__)
    for name, fold in args.folds.items():
        store("suggesting", [measure(name, args.prepared, fold)], ["Protocol"], args.results)
    rows = [row for row in load("suggesting", args.results) if row["Protocol"] in PROTOCOLS]
    store("suggesting", [error_ratios(rows)], ["Protocol"], args.results)
    draw(rows, PICTURE if args.results == RESULTS else args.results / PICTURE.name)
    print(markdown(load("suggesting", args.results)))


if __name__ == "__main__":
    main()
