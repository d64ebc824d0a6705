"""A training run, from Python or from the command line."""

import os
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml
from lightning import Trainer, seed_everything
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.seed import isolate_rng

from hiar.errors import HiarError, warn
from hiar.inference.checkpoint import is_finished, read_checkpoint
from hiar.inference.scores import score_track
from hiar.model import Model, load
from hiar.training.base import Task
from hiar.training.building import make_data, make_task, model_section, plain, with_hop_of
from hiar.training.configs import read_config
from hiar.training.datamodule import DataModule
from hiar.training.run_folder import RunFolder, claiming
from hiar.training.trainer import CHECKPOINT, device_settings, make_trainer, quiet_lightning

__all__ = ["check_seed", "fit", "make_task", "prepare", "reopen", "run_trainer", "train"]

_LARGEST_SEED = 2**32 - 1
_SEED_VARIABLES = ("PL_GLOBAL_SEED", "PL_SEED_WORKERS")  # which Lightning sets for its worker processes
_CHECKED_FRAMES = 32  # of the training data, on which a model's file must agree with the model
_SAME_PROBABILITY = 1e-3


def check_seed(seed: int) -> None:
    if not 0 <= seed <= _LARGEST_SEED:
        raise HiarError(f"The seed is {seed}. Give a whole number from 0 to {_LARGEST_SEED}.")


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed Python, NumPy and torch, and afterwards give the caller their random states back."""
    before = {name: os.environ[name] for name in _SEED_VARIABLES if name in os.environ}
    with isolate_rng(include_cuda=torch.cuda.is_initialized()):
        try:
            seed_everything(seed, verbose=False)
            yield
        finally:
            for name in _SEED_VARIABLES:
                os.environ.pop(name, None)
            os.environ.update(before)


def prepare(task: Task, data: DataModule, stage: str, checkpoint: str | Path | None = None) -> None:
    """Restore the model from a checkpoint if one is given, and read the data as the model takes it."""
    if checkpoint is not None:
        task.restore_entry(read_checkpoint(checkpoint, expect_finished=False)["hiar"], checkpoint)
    if not hasattr(data, "spec"):
        data.hop_s = with_hop_of(task, {"hop_s": data.hop_s})["hop_s"]
    data.setup(stage, getattr(task, "spec", None))


def run_trainer(
    trainer: Trainer,
    task: Task,
    data: DataModule,
    config: str = "",
    resume_from: str | Path | None = None,
    on_read: Callable[[], None] = lambda: None,
) -> RunFolder:
    """Fit with a Trainer from `make_trainer`, and give its run folder.

    Args:
        config: The text of `config.yaml`.
        resume_from: The checkpoint to go on from.
        on_read: Called once the data has been read.
    """
    folder = next(x for x in trainer.checkpoint_callbacks if isinstance(x, RunFolder))
    folder.config = config
    with claiming(folder.path.parent) if trainer.is_global_zero else nullcontext():
        prepare(task, data, "fit", resume_from)
        on_read()
        try:
            trainer.fit(task, datamodule=data, ckpt_path=resume_from, weights_only=True)
        except (MisconfigurationException, RuntimeError) as error:
            if not isinstance(error, MisconfigurationException) and not _is_unlogged_monitor(trainer, error):
                raise
            raise HiarError(f"trainer: {error}") from error
    return folder


def _is_unlogged_monitor(trainer: Trainer, error: Exception) -> bool:
    """Whether this is the plain RuntimeError by which `EarlyStopping` says that it lacks its metric."""
    monitors = (stopper.monitor for stopper in trainer.early_stopping_callbacks)
    return any(name not in trainer.callback_metrics and name in str(error) for name in monitors)


def train(
    task: Task,
    data: DataModule,
    run: Path,
    seed: int = 0,
    progress: bool = True,
    logs: bool = False,
    config: Mapping[str, Any] | None = None,
    resume: bool = False,
    device: str | torch.device = "cpu",
) -> Path:
    """Fit `task`, and give its checkpoint.

    `config` is kept beside that as `config.yaml`. With `resume`, training goes on from the checkpoint.
    """
    text = yaml.safe_dump(config, allow_unicode=True, sort_keys=False) if config else ""
    with quiet_lightning(), _seeded(seed):
        trainer = make_trainer(
            Path(run), enable_progress_bar=progress, logger=logs, **device_settings(device)
        )
        return run_trainer(trainer, task, data, text, Path(run) / CHECKPOINT if resume else None).path


def _check_same_settings(path: Path, config: Mapping[str, Any]) -> None:
    """Refuse to resume with other settings, since the model in the checkpoint would ignore them."""
    before = read_config(path)
    if changed := [key for key, value in config.items() if before.get(key) != value]:
        raise HiarError(
            f"{path}: the run began with other settings under {changed[0]!r}. Give those again, or leave out "
            "`resume` to start anew. A run of the command line is resumed with `hiar fit --ckpt_path`."
        )


def reopen(checkpoint: Path, task: Task, data: DataModule) -> Model:
    """The model that was just trained, as it comes back from its file.

    A user's code may hold something that the file does not. The trained model itself is then given.
    """
    with isolate_rng(include_cuda=False):
        model, trained = load(checkpoint), task.runner()
        sample = data.train[0].cut(0, _CHECKED_FRAMES)
        from_file, expected = score_track(model.runner, sample), score_track(trained, sample)
    if all(
        np.allclose(from_file[level], expected[level], atol=_SAME_PROBABILITY, equal_nan=True)
        for level in trained.spec.classes
    ):
        return model
    warn(
        "The checkpoint gives other probabilities than the model that was trained, so that model is used "
        "instead. A part of your own must keep what it learns in parameters or buffers, and draw no random "
        "numbers outside training."
    )
    return Model(trained)


def fit(
    root: Any,
    *,
    out: str | Path | None = None,
    config: str | Path = "hierarchical",
    model: Mapping[str, Any] | None = None,
    data: Mapping[str, Any] | None = None,
    seed: int = 0,
    progress: bool = True,
    resume: bool = False,
    device: str | torch.device = "cpu",
) -> Model:
    """Train a model, as `hiar fit` does.

    For example, `hiar.fit(table, model={"steps": 1000}).predict(new_table)`.

    Args:
        root: The study: whatever `hiar.read` gives or takes, or a list of those. That includes a data set
            folder, and one table or DataFrame with subject and label columns.
        out: A folder for `model.ckpt`, `config.yaml` and the logs. By default nothing is kept on disk.
        config: A shipped config's name, or a YAML file.
        model: Settings that override the config's, such as `{"steps": 1000}` or `{"composite_head": MyHead}`.
        data: The same for the data, such as `{"test_subjects": ["p05"]}`.
        seed: The same seed gives the same model. The global random states are left as they were.
        progress: Shows progress bars.
        resume: Goes on from the checkpoint in `out`, if there is one. The data and the settings must be as
            they were.
        device: Where the network trains: `cpu`, `cuda`, `cuda:N`, `mps` or `auto`. The model that comes back
            is on the CPU.
    """
    check_seed(seed)
    device_settings(device)  # a mistake is reported before the data is read
    if resume and out is None:
        raise HiarError("`resume` needs the folder of the run to go on with. Give it as `out`.")
    task = make_task(config, **(model or {}))
    datamodule = make_data(root, task, config, data or {}, progress)
    section = model_section(config, model or {})
    stored = {"seed_everything": int(seed), "model": plain(section), "data": datamodule.settings()}
    with tempfile.TemporaryDirectory(prefix="hiar-") as scratch:
        run = Path(out or scratch).expanduser()
        if resume := resume and (run / CHECKPOINT).exists():
            _check_same_settings(run / "config.yaml", stored)
            if is_finished(earlier := read_checkpoint(run / CHECKPOINT, expect_finished=False)):
                prepare(task, datamodule, "fit", run / CHECKPOINT)
                datamodule.check_unchanged(earlier["hiar"], run / CHECKPOINT)
                return load(run / CHECKPOINT)
        checkpoint = train(task, datamodule, run, seed, progress, out is not None, stored, resume, device)
        return reopen(checkpoint, task, datamodule)
