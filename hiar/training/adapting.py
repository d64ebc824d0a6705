"""`hiar.adapt`: a checkpoint made to suit a new wearer, with labels or without, or given more classes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

from hiar.adaptation.finetuning import Memory, add_classes, fine_tune
from hiar.adaptation.predicting import by_subject, sample_of
from hiar.adaptation.sample import Sample
from hiar.adaptation.wearer import adapt_to, adaptable
from hiar.baselines.adding import add_activity
from hiar.baselines.runner import ClassicalRunner
from hiar.data.corpus import Corpus
from hiar.data.runner import Runner
from hiar.data.spec import Spec
from hiar.data.track import Track
from hiar.errors import HiarError, warn
from hiar.inference.checkpoint import read_checkpoint, restore
from hiar.model import Model, load
from hiar.nn.runner import NetworkRunner
from hiar.timelines.timeline import Recordings, matched
from hiar.training.datamodule import DataModule
from hiar.training.trainer import SafeCheckpointIO

STEPS = 150


class _Changed(NamedTuple):
    """The new model's spec, its `model` entry in a checkpoint, and what was done."""

    spec: Spec
    model: dict[str, Any]
    note: str


def adapt(checkpoint: str | Path, root: Any, out: str | Path, *, steps: int = STEPS, seed: int = 0) -> Model:
    """Write a new checkpoint, adapted to the recordings of a data set folder, or to one recording.

    With no labels, the network adapts to the wearer from the signals alone. Labels of known classes are
    used as well, to fine-tune it. Composite activities that the model lacks are added instead, and the atomic
    stage then stays as it is. `multi_hmm` can add activities at either level.

    Args:
        steps: How many batches of labelled windows it trains on.
    """
    write_adapted(checkpoint, root, out, steps=steps, seed=seed)
    return load(out)


def write_adapted(
    checkpoint: str | Path, root: Any, out: str | Path, *, steps: int = STEPS, seed: int = 0
) -> str:
    """`adapt`, but it gives a line that says what was done."""
    if Path(out).is_dir() or Path(out).resolve() == Path(checkpoint).resolve():
        raise HiarError(f"{out}: is a folder, or the model itself. Name a new file, such as adapted.ckpt.")
    if steps < 1 or seed < 0:
        raise HiarError(
            f"steps is {steps} and seed is {seed}. Give at least 1 step, and a seed of 0 or more."
        )
    entry = read_checkpoint(checkpoint)["hiar"]
    runner, corpus, seen = restore(entry, checkpoint), Corpus(root), entry["trained_on"]
    if any(summary.labels for summary in corpus.summaries):
        data = _labelled_data(corpus, runner)
        spec, model, note = _with_labels(runner, entry["model"], data, steps, seed, checkpoint)
        seen = seen | {"subjects": sorted({*seen["subjects"], *data.trained_on()["subjects"]})}
    else:
        spec, model, note = _without_labels(runner, entry["model"], root, checkpoint)
    SafeCheckpointIO().save_checkpoint(
        {"hiar": {**entry, "spec": spec.to_dict(), "model": model, "trained_on": seen}}, out
    )
    return note


def teach_wearer(
    runner: NetworkRunner, memory: Memory, tracks: Sequence[Track], steps: int = STEPS, seed: int = 0
) -> tuple[NetworkRunner, str]:
    """A network that has learned from the tracks' labels and, if it can, from their unlabelled time too."""
    teach = partial(fine_tune, memory=memory, tracks=tracks, steps=steps, seed=seed)
    if runner.reference is None:
        teach(runner)
        return runner, "fine-tuned on the labels"
    sample = Sample(runner.spec)
    sample.add_tracks(tracks, with_labels=True)
    adapted = adapt_to(runner, sample, teach)
    return adapted.runner, f"fine-tuned on the labels, and beyond them {adapted.note}"


def _labelled_data(corpus: Corpus, runner: Runner) -> DataModule:
    spec = runner.spec
    data = DataModule.of(corpus, validation=0, levels=list(spec.classes), background=spec.background)
    data.setup("adapt", spec)
    if not data.spec.classes:
        raise HiarError(
            f"{corpus.place('labels.csv')}: has no {' or '.join(spec.classes)} labels. Add some, or remove "
            "the others to adapt without labels."
        )
    # In training, a recording with no labels is all background. Here it is one that nobody has labelled.
    labelled = {summary.name for summary in corpus.summaries if summary.labels}
    data.train = [x if x.recording in labelled else replace(x, labels=()) for x in data.train]
    return data


def _without_labels(runner: Runner, model: Mapping[str, Any], root: Any, checkpoint: str | Path) -> _Changed:
    try:
        network = adaptable(runner)
    except HiarError as error:
        raise HiarError(f"{checkpoint}: the data has no labels. {error}") from error
    recordings = Recordings(root, labels=False)
    if len(subjects := by_subject(recordings)) > 1:
        warn(
            f"The data has {len(subjects)} subjects, and the checkpoint is adapted to all of them together. "
            "Give one subject's recordings, or use `hiar predict --adapt`, which adapts to each."
        )
    adapted = adapt_to(network, sample_of(matched(recordings, runner.spec), runner.spec))
    return _Changed(runner.spec, {**model, **adapted.runner.dump()}, adapted.note)


def _with_labels(
    runner: Runner, model: Mapping[str, Any], data: DataModule, steps: int, seed: int, checkpoint: str | Path
) -> _Changed:
    new = {
        level: missing
        for level, names in data.spec.classes.items()
        if (missing := [name for name in names if name not in runner.spec.classes[level]])
    }
    if not isinstance(runner, NetworkRunner):
        if not new:
            raise HiarError(
                f"{checkpoint}: a classical model cannot be fine-tuned. Train it again with `hiar fit`."
            )
        for level, names in new.items():
            runner = add_activity(runner, data.train, level, names)
        assert isinstance(runner, ClassicalRunner)
        return _Changed(
            runner.spec, runner.dump(), f"with {', '.join(x for names in new.values() for x in names)} added"
        )
    if "atomic" in new:
        problem = f"{data.corpus.place('labels.csv')}: the model has no atomic class {new['atomic'][0]!r}"
        if "composite" not in new:
            raise HiarError(f"{problem}, and only composite ones can be added. Remove it, or use `hiar fit`.")
        warn(f"{problem}. The atomic stage stays as it is.")
    memory = model["memory"]
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        if new:
            runner, memory = add_classes(runner, memory, data.train, new["composite"], steps, seed)
            note = f"with {', '.join(new['composite'])} added"
        else:
            runner, note = teach_wearer(runner, memory, data.train, steps, seed)
    return _Changed(runner.spec, {**model, **runner.dump(), "memory": memory}, note)
