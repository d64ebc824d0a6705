"""What training minimises."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from hiar.errors import HiarError
from hiar.fitting.augment import source_frames, warp_frames
from hiar.fitting.feature_cache import Encoded
from hiar.fitting.losses import exclusive_loss, one_vs_all_loss, weak_label_loss
from hiar.nn.network import AtomicStage, Network

_DIRECT_WEIGHT = 0.5  # of the atomic head's own guess at the composite head's classes


@dataclass(frozen=True)
class Objective:
    """A loss for each level.

    Attributes:
        overlap: Whether several atomic classes can be true at once.
        balance: How far rare classes are weighted up.
        pace: The composite head sees activities last up to this much longer or shorter.
        own_loss: A user's loss, in the place of the stock ones. It takes the logits and the targets of the
            labelled frames, both `(frame, class)`.
    """

    network: Network
    overlap: bool
    balance: float
    pace: float
    own_loss: Callable[[Tensor, Tensor], Tensor] | None = None

    def losses(
        self, batch: Encoded, atomic_learns: bool = True, composite_learns: bool = True
    ) -> dict[str, Tensor]:
        with torch.set_grad_enabled(atomic_learns):
            stage = self.network.atomic_stage(batch["features"], batch["present"])
        losses, targets = {}, batch["targets"]
        if self.network.units_are_labelled and atomic_learns and "atomic" in targets:
            losses["atomic"] = self._score_loss(stage.logits, targets["atomic"], batch["weak"].get("atomic"))
        if self.network.context_level in targets and composite_learns:
            losses[self.network.context_level] = self._context_loss(stage, batch)
        return losses

    def _score_loss(self, logits: Tensor, targets: Tensor, weak: Tensor | None) -> Tensor:
        """The composite head reads each score by itself, so each must be a probability by itself."""
        if self.own_loss is not None:
            return self._users_loss(logits, targets, weak, exclusive=False)
        loss = one_vs_all_loss(logits, targets, weak)
        return loss if self.overlap else (loss + exclusive_loss(logits, targets, None, self.balance)) / 2

    def _context_loss(self, stage: AtomicStage, batch: Encoded) -> Tensor:
        network, level = self.network, self.network.context_level
        targets, weak = batch["targets"][level], batch["weak"].get(level)
        inputs = [stage.logits.sigmoid(), stage.hidden, batch["present"], stage.direct]
        # People differ more in how long they take than in how fast they move, so the frames are stretched.
        # A clip is left alone, since its length says nothing about pace.
        if self.pace and targets.shape[1] >= network.window_frames:
            times = source_frames(targets.shape[1], len(targets), self.pace)
            widths = [x.shape[2] for x in inputs]
            inputs = list(warp_frames(torch.cat(inputs, 2), *times, 0).split(widths, 2))
            targets = warp_frames(targets, *times, math.nan)
            weak = None if weak is None else warp_frames(weak, *times, False)
        loss = self._level_loss(network.context_logits(*inputs[:3]) + inputs[3], targets, weak)
        if network.gives_direct:  # the atomic head must get as far as it can with no context
            loss = loss + _DIRECT_WEIGHT * self._level_loss(
                stage.direct, batch["targets"][level], batch["weak"].get(level)
            )
        return loss

    def _level_loss(self, logits: Tensor, targets: Tensor, weak: Tensor | None) -> Tensor:
        if not self.network.outputs[self.network.context_level].exclusive:
            return self._score_loss(logits, targets, weak)
        if self.own_loss is not None:
            return self._users_loss(logits, targets, weak, exclusive=True)
        return exclusive_loss(logits, targets, weak, self.balance)

    def _users_loss(self, logits: Tensor, targets: Tensor, weak: Tensor | None, exclusive: bool) -> Tensor:
        """A user's loss need not know of NaN targets or weak labels, so those are dealt with here."""
        assert self.own_loss is not None
        labelled = ~targets.isnan().any(2)
        rows = logits[labelled]
        try:
            loss = self.own_loss(rows, targets[labelled]).mean() if len(rows) else rows.sum()
        except (IndexError, RuntimeError, TypeError, ValueError) as error:
            raise HiarError(
                f"model.loss failed ({error}). It must take logits and targets of 0 and 1, both (frame, "
                "class), as CrossEntropyLoss does. `targets.argmax(1)` gives class indices."
            ) from error
        if weak is None:
            return loss
        log_p = logits.log_softmax(2) if exclusive else torch.nn.functional.logsigmoid(logits)
        return loss + weak_label_loss(log_p, weak)
