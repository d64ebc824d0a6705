"""Adapting to a wearer some of whose time is labelled with the model's classes."""

import copy
from collections.abc import Sequence
from dataclasses import replace

from hiar.adaptation.encoded import EncodedSample
from hiar.adaptation.finetuning import Memory, fine_tune
from hiar.adaptation.sample import Sample
from hiar.adaptation.wearer import Adapted, adapt_to, network_of
from hiar.data.runner import Runner
from hiar.data.track import Track
from hiar.inference.members import with_members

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
        _, own = network_of(sample.runner)
        fine_tune(own, memory, tracks, steps, seed)
        return sample.with_members({name: own})

    adapted = adapt_to(runner, sample, teach)
    return replace(adapted, note=f"fine-tuned on the labels and {adapted.note}")
