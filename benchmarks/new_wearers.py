"""Whether adapting without labels does harm in hard cases, what it costs in time, and its calibration.

python -m benchmarks.new_wearers --prepared DIR --keep DIR, after `benchmarks.accuracy` with the same `--keep`
"""

import argparse
import math
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import hiar
from benchmarks.hiar_cell import count_timelines, kept_checkpoint
from benchmarks.models import DEFAULT
from benchmarks.protocols import PROTOCOLS, Protocol, metrics
from benchmarks.tables import RESULTS, load, markdown, store
from benchmarks.variations import copy_dataset
from benchmarks.wearing import scaled
from hiar.adaptation.sample import Sample
from hiar.adaptation.wearer import adapt_to, adaptable
from hiar.data.runner import Runner
from hiar.data.spec import Spec
from hiar.data.track import Track
from hiar.errors import HiarWarning
from hiar.inference.decoding import Decoding, frame_targets
from hiar.inference.scores import score_tracks
from hiar.training.datamodule import DataModule

_SUBJECTS = 3
_DRAWS = 2  # of an activity or a minute, for each subject
_MAIN_SHARE = 0.75
_MOST_FRAMES = 3000  # in a hard case
_BINS = 10
_MOST_TIMED_RECORDINGS = 60
Wearer = list[Track]


def wearers_of(tracks: Sequence[Track], count: int) -> list[Wearer]:
    """The labelled tracks of each of the first few subjects."""
    subjects = sorted({track.subject for track in tracks if track.labels})[:count]
    return [[track for track in tracks if track.subject == x and track.labels] for x in subjects]


def drawn(tracks: Sequence[Track], frames: int, random: np.random.Generator) -> Wearer:
    """Tracks in a random order, until there are that many frames. The last is cut."""
    pieces = []
    for track in (tracks[i] for i in random.permutation(len(tracks))):
        if frames > 0:
            start = int(random.integers(max(track.frames - frames, 0) + 1))
            pieces.append(track.cut(start, start + frames))
            frames -= track.frames
    return pieces


def by_class(wearer: Wearer, level: str) -> dict[str, Wearer]:
    pieces: dict[str, Wearer] = {}
    for track in wearer:
        for label in track.labels:
            if label.level == level and (span := track.span(label)).stop > span.start:
                pieces.setdefault(label.name, []).append(track.cut(span.start, span.stop))
    return pieces


def _frames(tracks: Sequence[Track]) -> int:
    return sum(track.frames for track in tracks)


def hard_cases(wearer: Wearer, spec: Spec, level: str, seed: int) -> Iterator[tuple[str, Wearer]]:
    """Parts of a wearer's data, each of which is adapted to and scored by itself."""
    random, pieces = np.random.default_rng(seed), by_class(wearer, level)
    names, frames = list(random.permutation(sorted(pieces))), min(_frames(wearer), _MOST_FRAMES)
    for name in names[:_DRAWS]:
        yield "One activity", drawn(pieces[name], frames, random)
    main, others = pieces[names[0]], [x for name in names[1:] for x in pieces[name]]
    if rest := drawn(others, round(frames * (1 - _MAIN_SHARE)), random):
        wanted = round(_frames(rest) * _MAIN_SHARE / (1 - _MAIN_SHARE))
        yield "Skewed shares", rest + drawn(main * math.ceil(wanted / _frames(main)), wanted, random)
    half = [x for name in names[: math.ceil(len(names) / 2)] for x in pieces[name]]
    yield "Half of the activities", drawn(half, frames, random)
    for _ in range(_DRAWS):
        yield "One minute", drawn(wearer, round(60 / spec.hop_s), random)
    if len(spec.sensors) > 1:
        missing = [spec.sensors[seed % len(spec.sensors)]]
        yield "A sensor missing", scaled(spec, drawn(wearer, frames, random), missing, np.array(np.nan))


def adapted(runner: Runner, wearer: Wearer) -> Runner:
    sample = Sample(runner.spec)
    sample.add_tracks(replace(track, labels=()) for track in wearer)
    return adapt_to(adaptable(runner), sample).runner


def calibration_error(level: str, pairs: Sequence[tuple[Runner, Wearer]]) -> float:
    """The expected calibration error of the top class's confidence, over the labelled frames."""
    confidences, hits = [], []
    for runner, wearer in pairs:
        p = np.concatenate([each[level] for each in score_tracks(runner, wearer)])
        true = np.concatenate([frame_targets(runner.spec, level, track) for track in wearer]) == 1
        known = true.any(1)
        confidences.append(Decoding.of(runner.spec, level).confidence(p[known].max(1)))
        hits.append(true[known, p[known].argmax(1)])
    confidence, hit = np.concatenate(confidences), np.concatenate(hits)
    return float(np.abs(np.bincount((confidence * _BINS).astype(int), confidence - hit)).sum() / len(hit))


def _seconds(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def cost(name: str, protocol: Protocol, prepared: Path, checkpoint: Path) -> dict[str, str]:
    """The processor time of `predict` on a subject's files, once the program has started."""
    model, folds = hiar.load(checkpoint), protocol.test_folds(prepared)
    rows = [x for x in protocol.recordings(prepared) if folds[x["recording"]] == protocol.development_fold]
    names = [x["recording"] for x in rows if x["subject"] == rows[0]["subject"]][:_MOST_TIMED_RECORDINGS]
    with tempfile.TemporaryDirectory() as scratch:
        folder = copy_dataset(protocol.prepared(prepared), Path(scratch) / "data", names, None)
        model.predict(folder / names[0])
        plain_s, adapted_s = (_seconds(partial(model.predict, folder, adapt=x)) for x in (False, True))
    return {"Protocol": name, "Time": f"{adapted_s:.1f} s, {adapted_s / plain_s:.1f} times"}


def _change(protocol: Protocol, runner: Runner, parts: Sequence[Wearer]) -> str:
    """Of macro-F1 and accuracy, with the parts scored together."""
    before, after = (
        metrics(*(counts for x in parts for counts in count_timelines(protocol, model(x), x).values()))
        for model in (lambda _: runner, partial(adapted, runner))
    )
    return " / ".join(f"{after[name] - before[name]:+.3f}" for name in ("macro_f1", "accuracy"))


def measure(name: str, protocol: Protocol, prepared: Path, checkpoint: Path, subjects: int) -> dict[str, str]:
    runner, root = hiar.load(checkpoint).runner, protocol.prepared(prepared)
    data = DataModule(root, **protocol.data_settings(prepared, protocol.development_fold))
    data.setup("test", runner.spec)
    wearers = wearers_of(data.test, subjects)
    cases: dict[str, list[Wearer]] = {}
    for seed, wearer in enumerate(wearers):
        for case, part in hard_cases(wearer, runner.spec, protocol.level, seed):
            cases.setdefault(case, []).append(part)
    cases["A training wearer"] = wearers_of(data.train, 1)
    pairs = [(runner, x) for x in wearers], [(adapted(runner, x), x) for x in wearers]
    return {
        "Protocol": name,
        **{case: _change(protocol, runner, parts) for case, parts in cases.items()},
        "Calibration error": " to ".join(f"{calibration_error(protocol.level, x):.3f}" for x in pairs),
    }


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.new_wearers", description=__doc__.splitlines()[0])
    parser.add_argument("--prepared", type=Path, required=True, help="the folder for the prepared data sets")
    parser.add_argument("--keep", type=Path, required=True, help="the accuracy benchmark's checkpoints")
    parser.add_argument("--protocols", help="with commas between (default: all that have a checkpoint)")
    parser.add_argument("--subjects", type=int, default=_SUBJECTS, help="of each (default: %(default)s)")
    parser.add_argument("--results", type=Path, default=RESULTS, help="another folder for the table")
    parser.add_argument("--time", action="store_true", help="measure only the time, for the stored rows")
    args = parser.parse_args()
    warnings.simplefilter("ignore", HiarWarning)
    rows, stored = [], {row["Protocol"]: row for row in load("new_wearers", args.results)}
    for name in args.protocols.split(",") if args.protocols else PROTOCOLS:
        protocol = PROTOCOLS[name]
        if (path := kept_checkpoint(args.keep, DEFAULT, protocol, protocol.development_fold, 0)).exists():
            if args.time:
                rows.append(stored.get(name, {}) | cost(name, protocol, args.prepared, path))
            else:
                rows.append(measure(name, protocol, args.prepared, path, args.subjects))
            store("new_wearers", rows[-1:], ["Protocol"], args.results)
    if not rows:
        parser.error(
            f"{args.keep}: holds no development fold's checkpoint. Run `benchmarks.accuracy --keep` first."
        )
    print(markdown(rows))


if __name__ == "__main__":
    main()
