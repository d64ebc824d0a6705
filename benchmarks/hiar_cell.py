"""hiar on one fold of the accuracy benchmark: train it or open its kept checkpoint, and score it."""

import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import torch

import hiar
from benchmarks.models import DEFAULT, Entrant
from benchmarks.protocols import Counts, Protocol
from benchmarks.variations import OTHER_LEVEL, Relabelling, copy_dataset, read_table
from hiar.data.runner import Runner
from hiar.data.track import Track
from hiar.errors import HiarError
from hiar.files import replacing
from hiar.inference.checkpoint import read_checkpoint
from hiar.inference.decoding import decide
from hiar.inference.scores import score_tracks
from hiar.training.blend import Blend
from hiar.training.datamodule import DataModule
from hiar.training.members import Member, TrainedMember
from hiar.training.run import make_task, train

SubjectCounts = dict[str, Counts]
_HELD_OUT = ".held_out"  # beside a kept checkpoint: its probabilities on the validation data


def kept_checkpoint(keep: Path, model: str, protocol: Protocol, fold: int, seed: int) -> Path:
    return keep / model / f"{protocol.folder}.fold{fold}.seed{seed}.ckpt"


def count_timelines(protocol: Protocol, runner: Runner, tracks: Sequence[Track]) -> SubjectCounts:
    """Score the default timeline, with the smoothing that the model chose. A clip gets its mean scores."""
    spec, level = runner.spec, protocol.level
    scores = [each[level] for each in score_tracks(runner, tracks)]
    if not protocol.clips:
        # The scores decide only where the timeline has several classes, or none.
        scores = [decide(spec, level, each) + each / 2 for each in scores]
    return protocol.count(spec.classes[level], scores, tracks)


def held_out_tracks(protocol: Protocol, prepared: Path, fold: int, runner: Runner) -> list[Track]:
    """A fold's test part, on a trained model's grid."""
    data = DataModule(protocol.prepared(prepared), **protocol.data_settings(prepared, fold))
    data.setup("test", runner.spec)
    return data.test


def run_hiar(
    name: str,
    entrant: Entrant,
    protocols: Sequence[Protocol],
    prepared: Path,
    fold: int,
    seed: int,
    kept: Callable[[str], Path] | None,
) -> list[SubjectCounts]:
    """Train once, and score each of the protocols, which share their data and folds.

    `kept` gives the place of a model's checkpoint for this fold and seed, if the models are kept.
    """
    relabelling = Relabelling(**entrant.labels)
    if relabelling.swap_levels:
        protocols = [replace(protocol, level=OTHER_LEVEL[protocol.level]) for protocol in protocols]
    with _relabelled(protocols[0], prepared, fold, seed, relabelling) as parent:
        data = protocols[0].data(parent, fold, **entrant.data)
        with tempfile.TemporaryDirectory() as run:
            task = make_task(entrant.config, **entrant.model)
            if kept and isinstance(task, Blend):
                _reuse_members(task, kept)
            checkpoint = train(task, data, Path(run), seed=seed, progress=False)
            runner = hiar.load(checkpoint).runner
            if kept:
                with replacing(kept(name).with_suffix(_HELD_OUT)) as temporary:
                    torch.save(TrainedMember.of(task).stored_scores(), temporary)
                with replacing(kept(name)) as temporary:
                    shutil.copy(checkpoint, temporary)
        return [count_timelines(protocol, runner, data.test) for protocol in protocols]


def _reuse_members(blend: Blend, kept: Callable[[str], Path]) -> None:
    """Hand the blend those of its members that are kept, so that it costs seconds."""
    for name, member in blend.members.items():
        checkpoint = kept(DEFAULT if name == "hierarchical" else name)
        if checkpoint.exists() and member.section == Member.of(name, None).section:
            scores = torch.load(checkpoint.with_suffix(_HELD_OUT), weights_only=True)
            blend.reuse(name, TrainedMember.from_stored(read_checkpoint(checkpoint)["hiar"], scores))


def run_adapted(
    protocols: Sequence[Protocol], prepared: Path, fold: int, checkpoint: Path
) -> list[SubjectCounts]:
    """Adapt a kept checkpoint to each test subject, from a copy of their recordings that has no labels."""
    if not checkpoint.exists():
        raise HiarError(f"{checkpoint}: is missing. Run that model with the same `--keep` first.")
    tracks = held_out_tracks(protocols[0], prepared, fold, hiar.load(checkpoint).runner)
    counts: list[SubjectCounts] = [{} for _ in protocols]
    for subject in sorted({track.subject for track in tracks}):
        own = [track for track in tracks if track.subject == subject]
        with tempfile.TemporaryDirectory() as scratch:
            recordings, out = {track.recording for track in own}, Path(scratch) / "adapted.ckpt"
            signals = copy_dataset(protocols[0].prepared(prepared), Path(scratch) / "data", recordings, None)
            hiar.adapt(checkpoint, signals, out)
            runner = hiar.load(out).runner
        for each, protocol in zip(counts, protocols, strict=True):
            each.update(count_timelines(protocol, runner, own))
    return counts


@contextmanager
def _relabelled(
    protocol: Protocol, prepared: Path, fold: int, seed: int, relabelling: Relabelling
) -> Iterator[Path]:
    """The folder that holds the protocol's data with a variant's labels, so that hiar never sees the rest."""
    if relabelling == Relabelling():
        yield prepared
        return
    root, folds = protocol.prepared(prepared), protocol.test_folds(prepared)
    training = [name for name in folds if folds[name] != fold]
    labels = relabelling.apply(read_table(root / "labels.csv"), training, seed)
    with tempfile.TemporaryDirectory() as scratch:
        yield copy_dataset(root, Path(scratch) / protocol.folder, list(folds), labels).parent
