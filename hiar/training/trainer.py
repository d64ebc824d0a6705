"""Lightning's Trainer, with hiar's defaults."""

import io
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import ProgressBar, RichProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from hiar.errors import HiarError, warn
from hiar.files import replacing
from hiar.inference.checkpoint import read_checkpoint
from hiar.inference.devices import available_device
from hiar.training.base import OTHER_WEIGHT_TYPES
from hiar.training.run_folder import RunFolder

CHECKPOINT = "model.ckpt"
DEFAULTS: dict[str, Any] = {
    "accelerator": "cpu",  # the network is small
    "devices": 1,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 10,
    "enable_model_summary": False,
}
_REDRAWS_PER_S = 8  # Lightning's progress bar would be drawn after every step, which takes time from training
_NEEDLESS_WARNINGS = (
    ".*does not have many workers",
    ".*LeafSpec",
    ".*smaller than the logging interval",
    ".*`LightningModule.configure_optimizers` returned `None`",
    ".*Total length of .* is zero",
    ".*args parameter is intended to run from within Python",
    ".*it is recommended to use `Trainer\\(devices=1",
    ".*module\\(s\\) in eval mode",
)


class SafeCheckpointIO(TorchCheckpointIO):
    """Writes under a temporary name, and reads without running code."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        with replacing(path) as temporary:
            temporary.write_bytes(buffer.getbuffer())

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_checkpoint(path, expect_finished=False)


def make_trainer(run: Path, **settings: Any) -> Trainer:
    """`settings` are the Trainer's own arguments."""
    settings = {**DEFAULTS, **settings, "default_root_dir": run}
    if run.exists() and not run.is_dir():
        raise HiarError(f"{run}: is a file. Give a folder for the run.")
    if settings.get("logger") in (None, True):
        settings["logger"] = TensorBoardLogger(run, "logs", default_hp_metric=False)
    if (precision := str(settings.get("precision"))) in OTHER_WEIGHT_TYPES:
        warn(f"trainer.precision is {precision}, but hiar's models hold 32-bit weights. It uses 32-true.")
        settings["precision"] = "32-true"
    for key in ("callbacks", "plugins"):
        given = settings.get(key) or []
        settings[key] = list(given) if isinstance(given, list) else [given]
    has_own_bar = any(isinstance(callback, ProgressBar) for callback in settings["callbacks"])
    if settings.get("enable_progress_bar") is not False and not has_own_bar:
        settings["callbacks"].append(RichProgressBar(refresh_rate=_REDRAWS_PER_S))
    if settings.get("enable_checkpointing") is False:
        warn(
            f"trainer.enable_checkpointing is false, so {CHECKPOINT} is written only when training has ended."
        )
    settings["callbacks"].append(
        RunFolder(run / CHECKPOINT, settings.get("enable_checkpointing") is not False)
    )
    settings["plugins"].append(SafeCheckpointIO())
    if _is_apart_from_cluster(settings):
        settings["plugins"].append(LightningEnvironment())
    settings["enable_checkpointing"] = True
    try:
        return Trainer(**settings)
    except (RuntimeError, ValueError, MisconfigurationException) as error:
        raise HiarError(f"trainer: {error}") from error


def device_settings(device: str | torch.device) -> dict[str, Any]:
    """The Trainer's `accelerator` and `devices` for one device, such as `cuda:1` or `mps`."""
    if device == "auto":
        return {"accelerator": "auto", "devices": 1}
    found = available_device(device)
    return {"accelerator": found.type, "devices": [found.index] if found.index else 1}


def _is_apart_from_cluster(settings: dict[str, Any]) -> bool:
    """Whether this is a lone process, which Lightning must not take for one of a scheduler's several tasks.

    A SLURM job of one task is left to Lightning, which can put it back in the queue.
    """
    devices = settings["devices"]
    alone = (
        str(len(devices) if isinstance(devices, list) else devices) == "1"
        and settings.get("num_nodes", 1) == 1
    )
    chosen = settings.get("strategy", "auto") != "auto" or any(
        isinstance(plugin, ClusterEnvironment) for plugin in settings["plugins"]
    )
    return alone and not chosen and os.environ.get("SLURM_NTASKS") != "1"


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's notices and those of its warnings that a user of hiar can do nothing about."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for message in _NEEDLESS_WARNINGS:
            warnings.filterwarnings("ignore", message)
        warnings.filterwarnings("ignore", category=DeprecationWarning, module="lightning")
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
