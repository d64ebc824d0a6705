"""`FOLDER fit OPTIONS`: fits and then tests under DDP, and keeps each process's weights in FOLDER."""

import sys

import torch
from lightning import Callback

from hiar.cli.main import main
from hiar.training.callbacks.caching import CacheFeatures


class Keep(Callback):
    def __init__(self):
        self.cached = {"steps": 0}

    def keep(self, name, task, tensors):
        torch.save(dict(tensors), f"{sys.argv[1]}/{name}{task.global_rank}.pt")

    def on_fit_start(self, trainer, task):  # before DDP copies the first process's weights to the others
        self.keep("start", task, task.network.named_parameters())

    def on_train_batch_start(self, trainer, task, batch, index):
        self.cached["steps"] += "wrist_acc" not in batch["signals"]
        if trainer.current_epoch == 2:
            cache = next(x for x in trainer.callbacks if isinstance(x, CacheFeatures))
            features = torch.cat([held["features"].flatten(0, 1) for held in cache.latest_windows()])
            self.cached |= {"frames": len(features), "sum": features.float().sum()}

    def on_fit_end(self, trainer, task):
        readouts = task.network.outputs.state_dict()
        self.keep("end", task, {**dict(task.network.named_parameters()), **readouts})
        self.keep("cached", task, self.cached)


if __name__ == "__main__":
    main([*sys.argv[2:], "--trainer.callbacks=__main__.Keep"])
    main(
        ["test", f"--ckpt_path={sys.argv[1]}/run/model.ckpt", "--trainer.devices=2", "--trainer.strategy=ddp"]
    )
