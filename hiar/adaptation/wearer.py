"""Adapting a model to one wearer, as far as the evidence in their signals allows."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch

from hiar.adaptation.encoded import EncodedSample
from hiar.adaptation.sample import Sample
from hiar.adaptation.self_training import (
    ReadoutFitter,
    SelfTrainingGate,
    WearerReadout,
    after_trial,
    self_train,
    temperature,
)
from hiar.adaptation.standardising import LEAST_WEIGHT, standardise
from hiar.data.runner import Runner
from hiar.data.track import Track
from hiar.errors import HiarError
from hiar.inference.blend import BlendRunner
from hiar.inference.members import FeatureModel, members_of, with_members
from hiar.inference.reference import Reference
from hiar.inference.runtimes import ExportedRunner
from hiar.inference.scores import Scores, score_tracks
from hiar.nn.output import Output
from hiar.nn.readout import Readout
from hiar.nn.runner import NetworkRunner
from hiar.recordings.recording import Recording

Teach = Callable[[EncodedSample], EncodedSample]

_FEWEST_FRAMES = 40
_SMOOTHING = 0.2  # predictions are averaged over this share of a brief label to each side


@dataclass(frozen=True)
class Adapted:
    """A wearer's model, and a line that says what adapting changed."""

    runner: Runner
    note: str


def network_of(runner: Runner) -> tuple[str, NetworkRunner] | None:
    """The first of a model's members that is a network, with its name."""
    networks = ((name, x) for name, x in members_of(runner).items() if isinstance(x, NetworkRunner))
    return next(networks, None)


def adaptable(runner: Runner) -> Runner:
    """The same runner, if it can adapt without labels."""
    _network_with_reference(runner)
    return runner


def _network_with_reference(runner: Runner) -> tuple[str, NetworkRunner]:
    if isinstance(runner, ExportedRunner):
        raise HiarError(
            "An export cannot adapt. Give the model.ckpt that `hiar fit` wrote, or export what "
            "`hiar adapt` makes of it."
        )
    if (found := network_of(runner)) is None:
        raise HiarError(
            "A classical model cannot adapt to a wearer, nor can a strong baseline. Train the network with "
            "`hiar fit`, or a blend that has it, such as `--config best`."
        )
    if found[1].reference is None:
        raise HiarError(
            "The model cannot adapt without labels: it is of release 1, or its training did not finish, so "
            "it keeps nothing of its training wearers. Train it again with `hiar fit`, or give `hiar adapt` "
            "some labels."
        )
    return found


def ready_to_adapt(runner: Runner) -> Runner:
    """The same model, but its network is a copy that has the layers that adapting fills."""
    name, trained = _network_with_reference(runner)
    network = copy.deepcopy(trained.network)
    levels = tuple(level for level, output in network.outputs.items() if output.exclusive)
    architecture = replace(trained.architecture, wearer_readouts=levels)
    network.add_wearer_readouts(trained.spec, architecture)
    ready = replace(trained, architecture=architecture, network=network.to(trained.device))
    return with_members(runner, {name: ready})


def adapt_to(runner: Runner, sample: Sample, teach: Teach | None = None) -> Adapted:
    """A copy of a model, adapted to the wearer of a sample.

    Args:
        teach: Trains the sample's model on the wearer's labels, between the two steps that need none.
    """
    runner, minutes = ready_to_adapt(runner), f"{sample.duration_s / 60:.1f} min"
    trained = EncodedSample.of(runner, sample.windows) if sample.windows else None
    if not trained or (trained.frames < _FEWEST_FRAMES and not teach):
        return Adapted(runner, f"not adapted from {minutes}, which is too little data")
    name, _ = _network_with_reference(runner)
    references = {
        key: Reference.of(member, trained.device)
        for key, member in members_of(runner).items()
        if isinstance(member, FeatureModel) and member.reference
    }
    standardised = standardise(trained, references, name)
    taught = teach(standardised.sample) if teach else standardised.sample
    adapted, skipped = _self_trained(taught, references[name], standardised.presumption)
    if not (standardised.is_changed or teach or len(skipped) < len(runner.spec.classes)):
        return Adapted(runner, f"not adapted from {minutes}, since {[*skipped.values()][-1]}")
    note = f"adapted from {minutes}, {_changes(trained, adapted, skipped)}"
    if standardised.presumption > LEAST_WEIGHT:
        note += (
            ". This wearer is far from every class, so adapting presumed that they do all the usual "
            "activities. If they do only one or two, predict without adapting"
        )
    return Adapted(adapted.runner, note)


def adapt_to_recordings(runner: Runner, recordings: Iterable[Recording]) -> Adapted:
    """`adapt_to`, for one wearer's recordings, whose sensors have the model's names."""
    sample = Sample(adaptable(runner).spec)
    for recording in recordings:
        sample.add_recording(recording)
        del recording  # so that two long recordings are never in memory together
    return adapt_to(runner, sample)


def score_adapted(runner: Runner, tracks: Sequence[Track], with_labels: bool = False) -> list[Scores]:
    """`score_tracks`, with the model adapted to each subject's tracks. By default no label is used."""
    scores: dict[int, Scores] = {}
    for subject in dict.fromkeys(track.subject for track in tracks):
        own = {i: track for i, track in enumerate(tracks) if track.subject == subject}
        sample = Sample(runner.spec)
        sample.add_tracks(own.values(), with_labels)
        scores.update(zip(own, score_tracks(adapt_to(runner, sample).runner, [*own.values()]), strict=True))
    return [scores[i] for i in range(len(tracks))]


@torch.no_grad()
def _self_trained(
    sample: EncodedSample, reference: Reference, presumption: float
) -> tuple[EncodedSample, dict[str, str]]:
    """Fill the wearer's readouts in the sample's network. Also gives why each skipped level was skipped."""
    runner, skipped, fitter = sample.runner, {}, None
    name, network = _network_with_reference(runner)
    for level, p in sample.probabilities.items():
        if not isinstance(layer := network.network.outputs[level].wearer, Readout):
            skipped[level] = "its classes may overlap"
            continue
        logits, gate = p.log(), SelfTrainingGate.of(p, sample.frames, reference, level, presumption)
        if gate.weight >= LEAST_WEIGHT:
            fitter = fitter or ReadoutFitter(sample.examples(name, layer))  # the same for all levels
            gate = after_trial(gate, fitter, logits)
        readout = None
        if fitter and gate.weight >= LEAST_WEIGHT:
            smooth = partial(sample.moving_average, reach_frames=_SMOOTHING * reference.brief_frames[level])
            targets = sample.targets(level)
            readout = self_train(fitter, logits, targets, reference.shares[level], gate, smooth)
        if readout is None:
            skipped[level] = gate.skip_reason
        else:
            runner = _with_readout(runner, level, readout, temperature(logits, logits + readout.logits))
    return replace(sample, runner=runner).with_members({name: network}), skipped


def _with_readout(runner: Runner, level: str, readout: WearerReadout, softening: float) -> Runner:
    """The model, with the readout's logits added to its own and the sum divided by `softening`.

    The readout goes into the network, which is changed in place. In a blend the network's log-probabilities
    have a floor and a weight, which would limit the readout's say. So the network is softened and its weight
    is raised alike, which lowers the floor and changes nothing else.
    """
    name, network = _network_with_reference(runner)
    output, weight = network.network.outputs[level], 1.0
    if isinstance(runner, BlendRunner):
        mixing, place = runner.mixings[level], list(runner.members).index(name)
        weight = max(mixing.weights[place], LEAST_WEIGHT)
        weights = [(weight + 1 if i == place else x) / softening for i, x in enumerate(mixing.weights)]
        mixing = replace(mixing, weights=weights, bias=[x / softening for x in mixing.bias])
        runner, softening = replace(runner, mixings={**runner.mixings, level: mixing}), (weight + 1) / weight
    assert isinstance(output, Output) and output.wearer is not None
    output.wearer.weight += readout.weight / weight
    output.wearer.bias += readout.bias / weight
    output.soften(softening)
    return runner


def _changes(before: EncodedSample, after: EncodedSample, skipped: Mapping[str, str]) -> str:
    """What adapting means for the timeline, in words."""
    changed = {
        level: float((p.argmax(1) != after.probabilities[level].argmax(1)).float().mean())
        for level, p in before.probabilities.items()
    }
    shares = " and ".join(f"{share:.0%} of the {level} timeline" for level, share in changed.items())
    limits = [f"; the {level} level is adapted only in part, since {why}" for level, why in skipped.items()]
    return f"which changed {shares}{''.join(limits)}"
