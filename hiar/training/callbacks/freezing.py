"""Which parts of the network learn at each step."""

from typing import Any

import torch
from lightning import Callback, Trainer

from hiar.training.schedule import PARTS


class FreezeParts(Callback):
    """Keeps `task.learning` as the task's schedule has it, and holds the other parts still."""

    def on_train_start(self, trainer: Trainer, task: Any) -> None:
        """This callback comes first, and the others read the schedule."""
        task.stretch_schedule()

    def on_train_batch_start(self, trainer: Trainer, task: Any, batch: Any, batch_idx: int) -> None:
        task.learning = task.schedule.learning(trainer.global_step, trainer.current_epoch)
        for name in ("encoder", "atomic"):
            if (part := getattr(task.network, name)).training != (name in task.learning):
                part.train(name in task.learning)

    def on_before_optimizer_step(self, trainer: Trainer, task: Any, optimizer: torch.optim.Optimizer) -> None:
        """Under DDP a frozen part has gradients of zero, and momentum or weight decay would move it."""
        for name in PARTS if trainer.world_size > 1 else ():
            if name not in task.learning and (part := getattr(task.network, name)) is not None:
                part.zero_grad()

    def on_train_end(self, trainer: Trainer, task: Any) -> None:
        task.learning = frozenset(PARTS)
