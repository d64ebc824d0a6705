"""Teaching a trained network from a few labelled recordings: added composite classes, or a new wearer."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from hiar.adaptation.reference import weighted_means
from hiar.data.track import Track
from hiar.errors import HiarError
from hiar.fitting.augment import Augmentation
from hiar.fitting.feature_cache import Encoded, encode
from hiar.fitting.losses import exclusive_loss, one_vs_all_loss
from hiar.fitting.windows import Windows, labelled_frames
from hiar.inference.reference import Reference
from hiar.nn.heads import AtomicHead, CompositeHead
from hiar.nn.network import CompositeInputs, Network
from hiar.nn.output import Output
from hiar.nn.runner import NetworkRunner

# What `calibration.remember` kept of the old classes: batches of `CompositeInputs`, with their targets.
Memory = Sequence[Mapping[str, Tensor]]

_RATE = 3e-3
_WARM_UP_STEPS = 10
_HALF_KEPT_S = 90.0  # with this much labelled time, half of the change from fine-tuning is kept
_LEAST_SLOPE = 0.2
_BATCH_FRAMES = 256
_BALANCE = 0.5
_SHOWINGS = 5  # of an encoded batch
_REMEMBERED_BATCHES = 2
# The weight of the old windows. They are many classes against one added, but a new wearer should win.
_ADDING_REHEARSAL, _TUNING_REHEARSAL = 3.0, 0.3


def fine_tune(runner: NetworkRunner, memory: Memory, tracks: Sequence[Track], steps: int, seed: int) -> float:
    """Train the heads further, in place. Gives the share of that change which is kept.

    The heads learn a few labels by heart, so the weights end between the old and the new ones, and the nearer
    to the old the less time is labelled. The encoder stays, because the readouts were fitted on its features.
    """
    network, batches = runner.network, _batches(runner, tracks, steps, seed)
    labelled = {x.name for track in tracks for x in track.labels if x.level == "atomic"}
    here = torch.tensor(
        [name in labelled for name in runner.spec.classes.get("atomic", ())], device=runner.device
    )
    memory = _moved(memory, runner.device)

    def loss(step: int) -> Tensor:
        batch = batches[step % len(batches)]
        features, present, total = batch["features"], batch["present"], torch.zeros((), device=runner.device)
        for level, logits in network.head_logits(features, present).items():
            output, targets, weak = _output(network, level), batch["targets"][level], batch["weak"][level]
            logits = output.logits(logits, features, present)
            if output.exclusive:
                total = total + exclusive_loss(logits, targets, weak)
            else:  # a class that the new recordings lack must not be taught never to occur
                total = total + one_vs_all_loss(logits, targets.masked_fill(~here, math.nan), weak)
        if memory:
            old = _rehearsal(memory[step % len(memory)], network.composite_logits)
            total = total + _TUNING_REHEARSAL * old
        return total

    heads = nn.ModuleList(filter(None, [network.atomic, network.composite])).train()
    before = [x.detach().clone() for x in heads.parameters()]
    _descend(network, heads.parameters(), loss, steps)
    network.eval()
    labelled_s = labelled_frames(tracks) * runner.spec.hop_s
    kept = labelled_s / (labelled_s + _HALF_KEPT_S)
    for old, new in zip(before, heads.parameters(), strict=True):
        new.detach().lerp_(old, 1 - kept)
    return kept


def add_classes(
    runner: NetworkRunner,
    memory: Memory,
    tracks: Sequence[Track],
    names: Sequence[str],
    steps: int,
    seed: int,
) -> tuple[NetworkRunner, Memory]:
    """The network with more composite classes, and a memory that has them too. The atomic scores stay."""
    network, known = runner.network, len(runner.spec.classes["composite"])
    heads = [network.composite, *[network.atomic] * network.gives_direct]
    if not all(isinstance(head, AtomicHead | CompositeHead) for head in heads):
        raise HiarError("A class cannot be added to a head of your own. Train again with `hiar fit`.")
    reference = Reference.of(runner, runner.device) if runner.reference else None
    runner = replace(runner, spec=runner.spec.with_classes("composite", sorted(names)))
    batches = _batches(runner, tracks, steps, seed)
    with torch.no_grad():
        examples = [
            network.composite_inputs(x["features"], x["present"])._asdict()
            | {"targets": x["targets"]["composite"] == 1, "weak": x["weak"]["composite"]}
            for x in batches
        ]
        added = _AddedClasses(network, _likeness(network, examples, known))
    memory = [
        {**x, "targets": nn.functional.pad(x["targets"], [0, len(names)])}
        for x in _moved(memory, runner.device)
    ]

    def logits(inputs: CompositeInputs) -> Tensor:
        return network.composite_logits(inputs._replace(rest=added.rest(inputs)))

    def loss(step: int) -> Tensor:
        new = examples[step % len(examples)]
        total = exclusive_loss(logits(_inputs(new)), new["targets"], new["weak"])
        if memory:
            total = total + _ADDING_REHEARSAL * _rehearsal(memory[step % len(memory)], logits)
        return total

    assert network.composite is not None
    _descend(network, [*network.composite.train().parameters(), *added.parameters()], loss, steps)
    network.eval()
    with torch.no_grad():
        kept = [*memory, *examples[:_REMEMBERED_BATCHES]]
        kept = [
            _inputs(x)._asdict() | {"rest": added.rest(_inputs(x)), "targets": x["targets"]} for x in kept
        ]
        added.build_in()
        if reference:
            features = torch.cat([x["features"].flatten(0, 1) for x in batches])
            rows = reference.standardised(features.masked_fill(features == 0, math.nan))
            means = weighted_means(rows, _frames_of_added(examples, known))
            runner = replace(runner, reference=reference.with_classes("composite", means).stored())
    return runner, [{name: x.cpu().half() for name, x in each.items()} for each in kept]


class _AddedClasses:
    """The part of the added classes' logits that does not come from the composite head.

    An added class starts as the mixture of the old classes that it is mistaken for, in every layer. It is
    then level with them on its own examples, and has only to learn what sets it apart. It learns the
    mixture, and its own weights on the atomic head's hidden layer. Both apply to remembered windows.
    """

    def __init__(self, network: Network, likeness: Tensor) -> None:
        assert isinstance(network.composite, CompositeHead)
        self.network, self.output = network, _output(network, "composite")
        self.mixture = nn.Parameter(likeness.clone())
        inputs = network.atomic.out.in_features if network.gives_direct else 0
        self.weight = nn.Parameter(likeness.new_zeros(inputs, likeness.shape[1]))
        _extend(network.composite.out, likeness)

    def parameters(self) -> list[nn.Parameter]:
        return [self.mixture, self.weight]

    def rest(self, inputs: CompositeInputs) -> Tensor:
        """`inputs.rest`, with the added classes."""
        old = inputs.rest.expand(-1, -1, len(self.mixture))
        new = (old - self.output.offset) @ self.mixture + self.output.offset
        if self.network.gives_direct:
            pooled = self.network.atomic.pooled(inputs.hidden, inputs.present)
            new = new + self.output.head_slope * pooled @ self.weight
        return torch.cat([old, new], 2)

    def build_in(self) -> None:
        """Make the network's own layers give what `rest` does."""
        if self.network.gives_direct:
            _extend(self.network.atomic.out, self.mixture)
            self.network.atomic.out.weight[-self.weight.shape[1] :] += self.weight.T
        for readout in filter(None, (self.output.readout, self.output.wearer)):
            readout.weight, readout.bias = (_mixed(x, self.mixture) for x in (readout.weight, readout.bias))


def _likeness(network: Network, examples: Sequence[Mapping[str, Tensor]], known: int) -> Tensor:
    """`(old class, added class)`: the old classes' mean probabilities on each added class's examples."""
    found = torch.cat([network.composite_logits(_inputs(x)).softmax(2).flatten(0, 1) for x in examples])
    return nn.functional.normalize(found.T @ _frames_of_added(examples, known) + 1e-6, 1, dim=0)


def _frames_of_added(examples: Sequence[Mapping[str, Tensor]], known: int) -> Tensor:
    """`(frame, added class)` of 0 and 1."""
    return torch.cat([(x["targets"] | x["weak"]).flatten(0, 1) for x in examples])[:, known:].float()


def _mixed(x: Tensor, mixture: Tensor) -> Tensor:
    """`x`, whose last axis ends with the old classes, with their mixtures after them."""
    return torch.cat([x, x[..., -len(mixture) :] @ mixture], -1)


def _extend(layer: nn.Linear, mixture: Tensor) -> None:
    layer.weight = nn.Parameter(_mixed(layer.weight.T, mixture).T.contiguous())
    layer.bias = nn.Parameter(_mixed(layer.bias, mixture))


def _output(network: Network, level: str) -> Output:
    output = network.outputs[level]
    assert isinstance(output, Output)
    return output


@torch.no_grad()
def _batches(runner: NetworkRunner, tracks: Sequence[Track], steps: int, seed: int) -> list[Encoded]:
    network = runner.network
    windows = Windows(
        tracks, runner.spec, network.window_frames, _BATCH_FRAMES, _BALANCE, Augmentation(), seed
    )
    return [encode(network, windows.batch(i)) for i in range(min(math.ceil(steps / _SHOWINGS), 64))]


def _descend(
    network: Network, parameters: Iterable[nn.Parameter], loss: Callable[[int], Tensor], steps: int
) -> None:
    # The heads must be able to outvote the readouts, however little they count in the blend.
    slopes = [max(float(_output(network, level).head_slope), _LEAST_SLOPE) for level in network.outputs]
    optimiser, rate = torch.optim.AdamW(parameters), _RATE / min(1.0, *slopes)
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = rate * min((step + 1) / _WARM_UP_STEPS, 1 - step / steps)
        optimiser.zero_grad()
        loss(step).backward()
        optimiser.step()


def _inputs(kept: Mapping[str, Tensor]) -> CompositeInputs:
    return CompositeInputs(*(kept[name].float() for name in CompositeInputs._fields))


def _moved(memory: Memory, device: torch.device) -> Memory:
    return [{name: x.to(device) for name, x in kept.items()} for kept in memory]


def _rehearsal(kept: Mapping[str, Tensor], logits: Callable[[CompositeInputs], Tensor]) -> Tensor:
    """The loss on old windows. Half are cut short, so that a recording's edge is no sign of a new class."""
    inputs = _inputs(kept)
    windows, frames, _ = inputs.present.shape
    edges = torch.randint(frames, (2, windows, 1, 1), device=inputs.present.device).sort(0).values
    time = torch.arange(frames, device=edges.device)[:, None]
    is_whole = torch.rand(windows, 1, 1, device=edges.device) < 0.5
    present = inputs.present * ((time >= edges[0]) & (time <= edges[1]) | is_whole)
    targets = kept["targets"] * present
    return exclusive_loss(logits(inputs._replace(present=present)), targets, torch.zeros_like(targets).bool())
