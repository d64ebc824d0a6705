"""Event metrics on the continuous recordings of unseen subjects, also with classes left out of training."""

import argparse
import itertools
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import hiar
from benchmarks.tables import RESULTS, markdown, store
from hiar.data.spec import Spec
from hiar.data.track import Track
from hiar.evaluation.events import event_metrics
from hiar.inference.decoding import Decoding, frame_targets
from hiar.inference.scores import Scores, likelihood_key, score_tracks
from hiar.inference.segments import Rules
from hiar.training.datamodule import DataModule
from hiar.training.run import make_task, train

RULES = {
    "`--no-smooth`": Rules(smooth=False),
    "default": Rules(),
    "`--spot`": Rules(spot=True),
    "`--spot-abreu`": Rules(spot="abreu"),
}


def leave_out(data: DataModule, level: str, names: tuple[str, ...]) -> None:
    """Make some classes unlabelled time in training and validation. The test part keeps them."""

    def without(track: Track) -> Track:
        return replace(
            track, labels=tuple(x for x in track.labels if x.level != level or x.name not in names)
        )

    data.train, data.val = list(map(without, data.train)), list(map(without, data.val))
    kept = tuple(name for name in data.spec.classes[level] if name not in names)
    data.spec = replace(data.spec, classes={**data.spec.classes, level: kept})


def calibration_error(spec: Spec, level: str, scores: list[Scores], tracks: list[Track]) -> float:
    """The mean gap between the top class's confidence and its accuracy, over labelled frames, in ten bins."""
    p = np.concatenate([each[level] for each in scores])
    right = np.concatenate([frame_targets(spec, level, track) for track in tracks])[
        np.arange(len(p)), p.argmax(1)
    ]
    known = ~np.isnan(right)
    confidence = Decoding.of(spec, level).confidence(p.max(1))[known]
    return float(
        np.abs(np.bincount((confidence * 10).astype(int), confidence - right[known])).sum() / known.sum()
    )


def measure(spec: Spec, level: str, scores: list[Scores], tracks: list[Track]) -> Iterator[dict[str, object]]:
    """A row for each way to decide. For HMMs, spotting is also tried on their softmax."""
    trials = [(name, rules, scores) for name, rules in RULES.items()]
    if likelihood_key(level) in scores[0]:
        plain = [{level: each[level]} for each in scores]
        trials += [(f"{name}, on the softmax", rules, plain) for name, rules in RULES.items() if rules.spot]
    for name, rules, given in trials:
        found, strict = (event_metrics(spec, level, given, tracks, rules, x) for x in (False, True))
        figures = {
            "Event F1": found["event_f1"],
            "F1 of Empty": found.get("empty_f1"),
            "Event F1, unlabelled time as Empty": strict["event_f1"],
            "Frame F1, unlabelled time as Empty": strict["overall_f1"],
            "Calibration error": calibration_error(spec, level, scores, tracks)
            if name == "default"
            else None,
        }
        yield {"Decisions": name, **{key: x if x is None else f"{x:.2f}" for key, x in figures.items()}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a data set folder, such as `hiar prepare hapt` makes")
    parser.add_argument("--models", nargs="+", default=["hierarchical", "multi_hmm"], help="configs")
    parser.add_argument("--split", default="column:fold")
    parser.add_argument("--fold", type=int, default=0)
    parser.add_argument("--results", type=Path, default=RESULTS, help="the folder of the stored table")
    args = parser.parse_args()
    rows = []
    for config, case in itertools.product(args.models, ("all classes", "some left out")):
        data = DataModule(args.data, split=args.split, fold=args.fold)
        data.setup("fit")
        level = max(data.spec.classes)
        if case == "some left out":
            names = data.spec.classes[level][3::4]  # every fourth by name, so that nobody picks easy ones
            leave_out(data, level, names)
            print(f"Left out: {', '.join(names)}")
        with tempfile.TemporaryDirectory() as folder:
            model = hiar.load(train(make_task(config), data, Path(folder), progress=False))
        scores = score_tracks(model.runner, data.test)
        rows += [
            {"Model": config, "Training": case, **x} for x in measure(model.spec, level, scores, data.test)
        ]
    print(markdown(rows))
    store("spotting", rows, key=["Model"], folder=args.results)


if __name__ == "__main__":
    main()
