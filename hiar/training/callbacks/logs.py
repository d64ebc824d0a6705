"""What the network's training logs, beside the metrics."""

from typing import Any

import torch
from lightning import Callback, Trainer

from hiar.nn.codebook import SoftCodebook
from hiar.nn.encoder import Encoder
from hiar.training import figures


class LogTraining(Callback):
    """Logs each level's loss, the learning rate, how many codewords are in use, and a picture of them."""

    def on_train_batch_end(
        self, trainer: Trainer, task: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        # Logging costs time, so it is done only at the steps that Lightning passes on to the logger.
        if trainer.global_step % max(trainer.log_every_n_steps, 1) == 0:  # type: ignore[attr-defined]
            values = {f"train/{name}": x for name, x in outputs.items() if name.endswith("_loss")}
            values["lr"] = max(group["lr"] for group in trainer.optimizers[0].param_groups)
            task.log_dict(values, batch_size=1)

    def on_train_epoch_end(self, trainer: Trainer, task: Any) -> None:
        if usage := [m.usage for m in task.network.modules() if isinstance(m, SoftCodebook)]:
            perplexity = torch.cat([torch.special.entr(x).sum(1).exp() for x in usage]).mean()
            task.log("codebook/used", perplexity, sync_dist=True)

    def on_train_end(self, trainer: Trainer, task: Any) -> None:
        if isinstance(encoder := task.network.encoder, Encoder) and task.architecture.scales_s:
            for board in figures.boards(trainer):
                board.add_image("codebook/codewords", figures.codeword_picture(encoder), trainer.global_step)
