"""Adapting to a wearer some of whose time is labelled with the model's classes."""

import copy
from collections.abc import Collection, Sequence
from dataclasses import replace

from hiar.adaptation.encoded import EncodedSample
from hiar.adaptation.finetuning import Memory, fine_tune
from hiar.adaptation.sample import Sample
from hiar.adaptation.wearer import Adapted, adapt_to, network_of
from hiar.data.runner import Runner
from hiar.data.track import Track
from hiar.inference.blend import BlendRunner
from hiar.inference.members import members_of, with_members
from hiar.nn.runner import NetworkRunner

STEPS = 150


def adapt_with_labels(
    runner: Runner, memory: Memory, sample: Sample, tracks: Sequence[Track], steps: int = STEPS, seed: int = 0
) -> Adapted:
    """A copy of a model that has learned from the tracks' labels and, if it can, from the whole sample."""
    found = network_of(runner)
    assert found is not None
    name, network = found
    if network.reference is None:
        network = replace(network, network=copy.deepcopy(network.network))
        fine_tune(network, memory, tracks, steps, seed)
        return Adapted(with_members(runner, {name: network}), "fine-tuned on the labels")

    def teach(sample: EncodedSample) -> EncodedSample:
        own = members_of(sample.runner)[name]  # a copy of the network
        assert isinstance(own, NetworkRunner)
        kept = fine_tune(own, memory, tracks, steps, seed)
        levels = {x.level for track in tracks for x in track.labels}
        return replace(sample, runner=_favouring(sample.runner, name, kept, levels)).with_members({name: own})

    adapted = adapt_to(runner, sample, teach)
    return replace(adapted, note=f"fine-tuned on the labels and {adapted.note}")


def _favouring(runner: Runner, name: str, share: float, levels: Collection[str]) -> Runner:
    """A blend's other members learn nothing from labels, so the network gets a share of their weight."""
    if not isinstance(runner, BlendRunner):
        return runner
    mixings = dict(runner.mixings)
    for level in levels:
        old = mixings[level].weights
        new = [
            (1 - share) * x + share * sum(old) * (key == name)
            for key, x in zip(runner.members, old, strict=True)
        ]
        mixings[level] = replace(mixings[level], weights=new)
    return replace(runner, mixings=mixings)
