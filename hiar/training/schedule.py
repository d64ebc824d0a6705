"""Which part of the network learns when, and how fast."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from hiar.training.optimiser import Muon

PARTS = ("encoder", "atomic", "composite")
_EPOCHS = 8
_FEWEST_EPOCH_STEPS = 20
_WARM_UP = 0.05  # the share of the steps in which the learning rate rises
_COOL_DOWN = 0.7  # and the share in which it falls
_FIRST_RATE, _LAST_RATE = 0.1, 0.01  # as shares of the highest
_WEIGHT_DECAY = 0.1


def epochs_of(steps: int) -> tuple[int, int]:
    """How many epochs there are, and how many steps each has."""
    epoch_steps = math.ceil(steps / min(_EPOCHS, math.ceil(steps / _FEWEST_EPOCH_STEPS)))
    return math.ceil(steps / epoch_steps), epoch_steps


@dataclass(frozen=True)
class Schedule:
    """Which parts learn at each step.

    Attributes:
        two_stage: The atomic stage has the first half of the steps, and the composite head the rest.
        encoder_epochs: The encoder is frozen after this many epochs.
    """

    steps: int
    two_stage: bool
    encoder_epochs: float = math.inf

    def learning(self, step: int, epoch: int) -> frozenset[str]:
        """Those of `PARTS` that learn."""
        parts = frozenset(part for part in PARTS if self.learns(part, step))
        return parts if epoch < self.encoder_epochs else parts - {"encoder"}

    def learns(self, part: str, step: int) -> bool:
        """Whether the step lies in the part's stage."""
        return not self.two_stage or (part == "composite") == (2 * step >= self.steps)

    def rate(self, part: str, step: int) -> float:
        """As a share of the highest learning rate."""
        done = 2 * step / self.steps % 1 if self.two_stage else step / self.steps
        share = min(_FIRST_RATE + done / _WARM_UP, 1, (1 - done) / _COOL_DOWN)
        return max(share, _LAST_RATE) * self.learns(part, step)


def make_optimiser(network: nn.Module, learning_rate: float) -> torch.optim.Optimizer:
    """Each group's `part` is one of `PARTS`. The hidden layers' matrices have groups of their own."""
    groups: dict[tuple[str, bool], list[Tensor]] = {}
    for name, parameter in network.named_parameters():
        is_hidden_matrix = parameter.ndim == 2 and not name.endswith("out.weight")
        groups.setdefault((name.partition(".")[0], is_hidden_matrix), []).append(parameter)
    return Muon(
        (
            {"params": params, "part": part, "matrices": matrices, "weight_decay": _WEIGHT_DECAY * matrices}
            for (part, matrices), params in groups.items()
        ),
        learning_rate,
    )
