"""The work of `hiar adapt`: from a checkpoint and a wearer's recordings to a new checkpoint."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from hiar.adaptation.finetuning import Memory, add_classes
from hiar.adaptation.hmm_classes import add_activity
from hiar.adaptation.labelled import STEPS, adapt_with_labels
from hiar.adaptation.sample import Sample
from hiar.adaptation.wearer import adapt_to, network_of
from hiar.compat.adaptation import upgraded_memory
from hiar.data import describe
from hiar.data.corpus import Corpus
from hiar.data.runner import Runner
from hiar.data.spec import Spec
from hiar.data.track import Track
from hiar.errors import HiarError, warn
from hiar.files import replacing
from hiar.inference import blend
from hiar.inference.checkpoint import read_checkpoint, restore
from hiar.inference.devices import Device, on_device
from hiar.inference.members import is_blend
from hiar.studies.dataset import DataSet
from hiar.studies.folder import as_dataset
from hiar.timelines.timeline import by_subject, matched

Entry = Mapping[str, Any]  # a checkpoint's `hiar` entry, or that of a blend's member


def write_adapted(
    checkpoint: str | Path,
    root: Any,
    out: str | Path,
    *,
    steps: int = STEPS,
    seed: int = 0,
    device: Device = "cpu",
    settings: Mapping[str, Any] | None = None,
) -> str:
    """Do what `hiar.adapt` describes, and give a line that says what was done. `settings` are for reading."""
    if Path(out).is_dir() or Path(out).resolve() == Path(checkpoint).resolve():
        raise HiarError(f"{out}: is a folder, or the model itself. Name a new file, such as adapted.ckpt.")
    if steps < 1 or seed < 0:
        raise HiarError(
            f"steps is {steps} and seed is {seed}. Give at least 1 step, and a seed of 0 or more."
        )
    entry = read_checkpoint(checkpoint)["hiar"]
    runner = on_device(restore(entry, checkpoint), device)
    recordings = as_dataset(root, **(settings or {}))
    place = root if isinstance(root, str | Path) else "The data"
    sample, tracks = _read(recordings, runner.spec, place)
    if tracks:
        with torch.random.fork_rng(devices=range(torch.cuda.device_count() if "cuda" in str(device) else 0)):
            torch.manual_seed(seed)
            changed, note = _with_labels(runner, entry, sample, tracks, steps, seed, place)
        subjects = {*entry["trained_on"]["subjects"], *recordings.subjects.values()}
        changed = {**changed, "trained_on": entry["trained_on"] | {"subjects": sorted(subjects)}}
    else:
        changed, note = _without_labels(runner, entry, sample, len(by_subject(recordings)), checkpoint)
    buffer = io.BytesIO()
    torch.save({"hiar": {**entry, **changed}}, buffer)
    with replacing(out) as temporary:
        temporary.write_bytes(buffer.getbuffer())
    return note


def _read(recordings: DataSet, spec: Spec, place: object) -> tuple[Sample, list[Track]]:
    """A sample of all the recordings, and the tracks of the labelled ones. Sensors match as in prediction."""
    sample, tracks, has_labels = Sample(spec), [], False
    for recording in matched(recordings, spec):
        has_labels = has_labels or bool(recording.labels)
        if labels := tuple(x for x in recording.labels if x.level in spec.classes):
            own = Corpus(replace(recording, labels=labels), progress=False).tracks(spec)
            if spec.background:  # of labelled recordings only, since nobody has looked at the others
                own = [describe.with_background(x, spec.background, {x.level for x in labels}) for x in own]
            sample.add_tracks(own, with_labels=True)
            tracks += own
        else:
            sample.add_recording(recording)
        del recording  # so that two long recordings are never in memory together
    if has_labels and not any(track.labels for track in tracks):
        raise HiarError(
            f"{place}: has no {' or '.join(spec.classes)} labels where its sensors have samples. Add some, "
            "or remove the others to adapt without labels."
        )
    return sample, tracks


def _without_labels(
    runner: Runner, entry: Entry, sample: Sample, subjects: int, checkpoint: object
) -> tuple[Entry, str]:
    try:
        adapted = adapt_to(runner, sample)
    except HiarError as error:
        raise HiarError(f"{checkpoint}: the data has no labels. {error}") from error
    if subjects > 1:
        warn(
            f"The data has {subjects} subjects, and the checkpoint is adapted to all of them together. "
            "Give one subject's recordings, or use `hiar predict --adapt`, which adapts to each."
        )
    return _updated(entry, adapted.runner), adapted.note


def _with_labels(
    runner: Runner,
    entry: Entry,
    sample: Sample,
    tracks: Sequence[Track],
    steps: int,
    seed: int,
    place: object,
) -> tuple[Entry, str]:
    """The changed entry, and what was done. The labels are of known classes, or of classes to be added."""
    new = {
        level: missing
        for level, names in describe.classes_of(tracks).items()
        if (missing := [name for name in names if name not in runner.spec.classes[level]])
    }
    if (found := network_of(runner)) is None:
        if not new:
            raise HiarError(
                "Only the hierarchical network, alone or in a blend, can be fine-tuned. Train this model "
                "again with `hiar fit`, with the new labels among the old."
            )
        for level, names in new.items():
            runner = add_activity(runner, tracks, level, names)
        return _updated(entry, runner), f"with {', '.join(x for names in new.values() for x in names)} added"
    name, network = found
    own_entry = entry["model"]["members"][name] if is_blend(runner) else entry
    memory: Memory = upgraded_memory(own_entry["model"]["memory"])
    if not new:
        adapted = adapt_with_labels(runner, memory, sample, tracks, steps, seed)
        return _updated(entry, adapted.runner), adapted.note
    if "atomic" in new:
        problem = f"{place}: the model has no atomic class {new['atomic'][0]!r}"
        if "composite" not in new:
            raise HiarError(f"{problem}, and only composite ones can be added. Remove it, or use `hiar fit`.")
        warn(f"{problem}. The atomic stage stays as it is.")
    if is_blend(runner):
        warn(
            "Of a blend's members only the network can take a new class, so the new checkpoint holds the "
            "network alone. To keep the blend, train it again with all the activities."
        )
    network, memory = add_classes(network, memory, tracks, new["composite"], steps, seed)
    return _updated(own_entry, network, memory=memory), f"with {', '.join(new['composite'])} added"


def _updated(entry: Entry, runner: Runner, **more: Any) -> Entry:
    """The entry with a changed runner in it. What only training wrote there stays."""
    if isinstance(runner, blend.BlendRunner):
        members = {name: _updated(x, runner.members[name]) for name, x in entry["model"]["members"].items()}
        more |= blend.dump(runner.mixings, members)
    elif hasattr(runner, "dump"):
        more |= runner.dump()
    return {**entry, "spec": runner.spec.to_dict(), "model": {**entry["model"], **more}}
