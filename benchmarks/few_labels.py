"""The score on a new wearer against the minutes of theirs that are labelled.

python -m benchmarks.few_labels --prepared DIR --keep DIR, after `benchmarks.accuracy` with the same `--keep`
"""

import argparse
import copy
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from benchmarks.hiar_cell import count_timelines, held_out_tracks, kept_checkpoint
from benchmarks.models import DEFAULT
from benchmarks.new_wearers import Wearer, adapted, wearers_of
from benchmarks.protocols import PROTOCOLS, Counts, Protocol, metrics
from benchmarks.tables import RESULTS, load, markdown, store
from hiar.adaptation.finetuning import Memory, fine_tune
from hiar.adaptation.labelled import STEPS, adapt_with_labels
from hiar.adaptation.sample import Sample
from hiar.adaptation.wearer import adaptable
from hiar.data.runner import Runner
from hiar.errors import HiarWarning
from hiar.files import replacing
from hiar.inference.checkpoint import read_checkpoint, restore
from hiar.io.signal import Label
from hiar.nn.runner import NetworkRunner

PICTURE = Path(__file__).parents[1] / "docs" / "few_labels.png"
_PROTOCOLS = ("openpack-cross", "cogage-atomic", "usc-had", "wisdm")  # whose subjects each have half an hour
_MINUTES = (0, 1, 3, 10)
_SUBJECTS = 2
_PIECE_S = 5.0
_LABELS_ALONE, _BOTH = "Labels alone", "Labels and unlabelled signals"


def divided(wearer: Wearer, are_clips: bool) -> tuple[Wearer, Wearer]:
    """The third that may be labelled, and the rest, which is scored."""
    if are_clips:
        return wearer[::3], [track for number, track in enumerate(wearer) if number % 3]
    return [x.cut(0, x.frames // 3) for x in wearer], [x.cut(x.frames // 3, x.frames) for x in wearer]


def labelled(tracks: Wearer, level: str, minutes: float) -> Wearer:
    """The tracks with only that much of one level's labels: short random pieces of each class in turn."""
    pieces: defaultdict[str, list[tuple[int, Label]]] = defaultdict(list)
    for number, track in enumerate(tracks):
        first_s, last_s = track.first * track.hop_s, (track.first + track.frames) * track.hop_s
        for label in (x for x in track.labels if x.level == level):
            end_s = min(label.end_s, last_s)
            for start_s in np.arange(max(label.start_s, first_s), end_s, _PIECE_S).tolist():
                piece = replace(label, start_s=start_s, end_s=min(start_s + _PIECE_S, end_s))
                pieces[label.name].append((number, piece))
    random = np.random.default_rng(0)
    shuffled = [[pieces[x][i] for i in random.permutation(len(pieces[x]))] for x in sorted(pieces)]
    turns = zip_longest(*(shuffled[i] for i in random.permutation(len(shuffled))))
    kept: list[list[Label]] = [[] for _ in tracks]
    left_s = 60.0 * minutes
    for number, piece in (x for turn in turns for x in turn if x):
        if (left_s := left_s - (piece.end_s - piece.start_s)) < 0:
            break
        kept[number].append(piece)
    return [replace(track, labels=tuple(labels)) for track, labels in zip(tracks, kept, strict=True)]


def _models(runner: NetworkRunner, memory: Memory, tracks: Wearer) -> dict[str, Runner]:
    if not any(track.labels for track in tracks):
        return {_LABELS_ALONE: runner, _BOTH: adapted(runner, tracks)}
    tuned = replace(runner, network=copy.deepcopy(runner.network))
    torch.manual_seed(0)
    fine_tune(tuned, memory, tracks, STEPS, seed=0)
    sample = Sample(runner.spec)
    sample.add_tracks(tracks, with_labels=True)
    torch.manual_seed(0)
    return {_LABELS_ALONE: tuned, _BOTH: adapt_with_labels(runner, memory, sample, tracks).runner}


def measure(name: str, protocol: Protocol, prepared: Path, checkpoint: Path) -> Iterator[dict[str, str]]:
    entry = read_checkpoint(checkpoint)["hiar"]
    runner = adaptable(restore(entry, checkpoint))
    counts: defaultdict[tuple[str, int], list[Counts]] = defaultdict(list)
    for wearer in wearers_of(
        held_out_tracks(protocol, prepared, protocol.development_fold, runner), _SUBJECTS
    ):
        pool, test = divided(wearer, protocol.clips)
        for minutes in _MINUTES:
            tracks = labelled(pool, protocol.level, minutes) + [replace(x, labels=()) for x in test]
            for way, model in _models(runner, entry["model"]["memory"], tracks).items():
                counts[way, minutes] += count_timelines(protocol, model, test).values()
    for way in (_LABELS_ALONE, _BOTH):
        scores = {f"{x} min": f"{metrics(*counts[way, x])['macro_f1']:.3f}" for x in _MINUTES}
        yield {"Protocol": name, "From": way, **scores}


def draw(rows: Sequence[Mapping[str, str]], path: Path) -> None:
    names = list(dict.fromkeys(row["Protocol"] for row in rows))
    figure = Figure(figsize=(2.2 * len(names) + 0.4, 2.7), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        for row in (row for row in rows if row["Protocol"] == name):
            scores = [float(row[f"{x} min"]) for x in _MINUTES]
            style = "C0o-" if row["From"] == _BOTH else "C1s--"
            axes.plot([str(x) for x in _MINUTES], scores, style, markersize=4, label=row["From"])
        axes.set(title=name, xlabel="Labelled minutes")
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("Macro-F1")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    with replacing(path) as temporary:
        figure.savefig(temporary, format="png", dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.few_labels", description=__doc__.splitlines()[0])
    parser.add_argument("--prepared", type=Path, required=True, help="the folder for the prepared data sets")
    parser.add_argument("--keep", type=Path, required=True, help="the accuracy benchmark's checkpoints")
    parser.add_argument("--protocols", default=",".join(_PROTOCOLS), help="default: %(default)s")
    parser.add_argument("--results", type=Path, help="another folder for the table and the picture")
    args = parser.parse_args()
    warnings.simplefilter("ignore", HiarWarning)
    folder = args.results or RESULTS
    for name in args.protocols.split(","):
        protocol = PROTOCOLS[name]
        if not (path := kept_checkpoint(args.keep, DEFAULT, protocol, protocol.development_fold, 0)).exists():
            parser.error(f"{path}: is missing. Run `benchmarks.accuracy --keep` first.")
        store("few_labels", measure(name, protocol, args.prepared, path), ["Protocol", "From"], folder)
    rows = load("few_labels", folder)
    draw(rows, folder / PICTURE.name if args.results else PICTURE)
    print(markdown(rows))


if __name__ == "__main__":
    main()
