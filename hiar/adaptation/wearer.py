"""Adapting a network to one wearer, as far as the evidence in their signals allows."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from hiar.adaptation import offset as offsets
from hiar.adaptation.confidence import temperature
from hiar.adaptation.encoded import EncodedSample, steadied
from hiar.adaptation.reference import Reference
from hiar.adaptation.sample import Sample
from hiar.adaptation.self_training import Discriminant, after_trial, self_train, self_training_gate
from hiar.data.runner import Runner
from hiar.data.track import Track
from hiar.errors import HiarError
from hiar.inference.runtimes import ExportedRunner
from hiar.inference.scores import Scores, score_tracks
from hiar.nn.output import Output
from hiar.nn.runner import NetworkRunner

_FEWEST_FRAMES = 40
_LEAST_SHARE = 0.05  # a step that would be taken less far than this is left out
_MOST_EXAMPLES = 2048
_STEADYING = 0.2  # predictions are averaged over this share of a brief label to each side


@dataclass(frozen=True)
class Adapted:
    """A wearer's model, and a line that says what was done."""

    runner: NetworkRunner
    note: str


def adaptable(runner: Runner) -> NetworkRunner:
    """The same runner, if it can adapt without labels."""
    if isinstance(runner, ExportedRunner):
        raise HiarError(
            "An export cannot adapt. Give the model.ckpt that `hiar fit` wrote, or export what "
            "`hiar adapt` makes of it."
        )
    if not isinstance(runner, NetworkRunner):
        raise HiarError("A classical model cannot adapt to a wearer. Train the network with `hiar fit`.")
    if runner.reference is None:
        raise HiarError(
            "The model cannot adapt without labels: it is of release 1, or its training did not finish, so "
            "it keeps nothing of its training wearers. Train it again with `hiar fit`, or give `hiar adapt` "
            "some labels."
        )
    return runner


def ready_to_adapt(runner: NetworkRunner) -> NetworkRunner:
    """A copy that gives the same probabilities, and has the layers that adapting fills."""
    network = copy.deepcopy(runner.network)
    levels = tuple(level for level, output in network.outputs.items() if output.exclusive)
    architecture = replace(runner.architecture, wearer_readouts=levels)
    network.add_wearer_readouts(runner.spec, architecture)
    network.to(next(runner.network.buffers()).device)
    return replace(runner, architecture=architecture, network=network)


def adapt_to(
    runner: NetworkRunner, sample: Sample, teach: Callable[[NetworkRunner], None] | None = None
) -> Adapted:
    """A copy of an `adaptable` model, adapted to the wearer of a sample.

    Args:
        teach: Trains the copy on the wearer's labels, between the two steps that need none.
    """
    adapted, reference = ready_to_adapt(runner), Reference.of(runner)
    minutes = f"{sample.duration_s / 60:.1f} min"
    with torch.no_grad():
        encoded = EncodedSample(runner.network, runner.spec, sample.windows) if sample.windows else None
        if encoded is None or len(encoded) < _FEWEST_FRAMES:
            encoded = None
        else:
            found = offsets.estimate(runner.network, encoded, reference)
            offset = found.whole * found.share * (found.share >= _LEAST_SHARE)
            offsets.remove(adapted.network, offset)
    if teach:
        teach(adapted)
    if encoded is None:
        return Adapted(adapted, f"not adapted from {minutes}, which is too little data")
    refined, doubt = _refine(adapted, encoded, offset, reference)
    return Adapted(adapted, _note(minutes, found, offsets.can_remove(runner.network), refined, doubt))


def score_adapted(runner: Runner, tracks: Sequence[Track]) -> list[Scores]:
    """`score_tracks`, with the model adapted to each subject's tracks. Their labels are not used."""
    scores: dict[int, Scores] = {}
    for subject in dict.fromkeys(track.subject for track in tracks):
        own = {i: track for i, track in enumerate(tracks) if track.subject == subject}
        sample = Sample(runner.spec)
        sample.add_tracks(own.values())
        adapted = adapt_to(adaptable(runner), sample).runner
        scores.update(zip(own, score_tracks(adapted, [*own.values()]), strict=True))
    return [scores[i] for i in range(len(tracks))]


@torch.no_grad()
def _refine(
    runner: NetworkRunner, encoded: EncodedSample, offset: Tensor, reference: Reference
) -> tuple[dict[str, float], str]:
    """Self-train each level. Gives how far each that it was done for was trusted, and why another was not."""
    refined, doubt = {}, "its classes may overlap"
    stride = math.ceil(len(encoded) / _MOST_EXAMPLES)
    chosen = torch.arange(len(encoded), device=offset.device) % stride == 0
    discriminants: list[Discriminant] = []
    for level, logits in encoded.logits(runner.network, offset).items():
        output, shares = runner.network.outputs[level], reference.shares[level]
        assert isinstance(output, Output)
        if output.wearer is None:
            continue
        grounds = self_training_gate(logits.softmax(1), reference, level)
        if grounds.trust < _LEAST_SHARE or not math.isfinite(logits.sum()):
            doubt = grounds.doubt
            continue
        if not discriminants:  # the levels' readouts all read the same examples
            examples = encoded.examples(output.wearer, offset, chosen)
            discriminants = [Discriminant(part) for part in examples.unbind(1)]
        reach = int(_STEADYING * reference.brief_frames[level] / stride)
        steady = partial(steadied, window_numbers=encoded.window_numbers[chosen], reach=reach)
        before, targets = logits[chosen], encoded.targets(level)[chosen]
        grounds = after_trial(grounds, examples, discriminants, before)
        if grounds.trust < _LEAST_SHARE:
            doubt = grounds.doubt
            continue
        after = self_train(output.wearer, examples, discriminants, before, targets, shares, grounds, steady)
        output.soften(temperature(before, after))
        refined[level] = grounds.trust
    return refined, doubt


def _note(
    minutes: str, found: offsets.Offset, can_remove: bool, refined: dict[str, float], doubt: str
) -> str:
    removed = found.share >= _LEAST_SHARE
    if not removed and not refined:
        return f"not adapted from {minutes}, since {doubt}"
    if removed:
        first = f"removed {found.share:.0%} of an offset of {offsets.distance(found.whole):.2f} SD"
    else:
        first = "found no unusual offset" if can_remove else "cannot remove an offset from your own encoder"
    levels = " and ".join(f"the {level} level at {trust:.0%}" for level, trust in refined.items())
    second = f"self-trained {levels}" if refined else f"did not self-train, since {doubt}"
    return f"adapted from {minutes}: {first}; {second}"
