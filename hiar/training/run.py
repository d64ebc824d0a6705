"""Training from Python."""

import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from lightning import seed_everything
from lightning.pytorch.utilities.seed import isolate_rng

from hiar.data.spec import Spec
from hiar.errors import HiarError, warn
from hiar.inference.checkpoint import is_finished, read_checkpoint
from hiar.inference.scores import score_track
from hiar.model import Model, load
from hiar.training.base import Task
from hiar.training.building import make_data, make_task, model_section, plain
from hiar.training.configs import read_config
from hiar.training.datamodule import DataModule
from hiar.training.run_folder import RunFolder
from hiar.training.trainer import CHECKPOINT, make_trainer, quiet_lightning

__all__ = ["check_seed", "fit", "make_task", "reopen", "train"]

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
    with isolate_rng(include_cuda=False):
        try:
            seed_everything(seed, verbose=False)
            yield
        finally:
            for name in _SEED_VARIABLES:
                os.environ.pop(name, None)
            os.environ.update(before)


def train(
    task: Task,
    data: DataModule,
    run: Path,
    seed: int = 0,
    progress: bool = True,
    logs: bool = False,
    config: Mapping[str, Any] | None = None,
    resume: bool = False,
) -> Path:
    """Fit `task`, and give its checkpoint.

    `config` is kept beside that as `config.yaml`. With `resume`, training goes on from the checkpoint.
    """
    checkpoint = Path(run) / CHECKPOINT
    with quiet_lightning(), _seeded(seed):
        if resume:
            entry = read_checkpoint(checkpoint, expect_finished=False)["hiar"]
            task.restore(Spec.from_dict(entry["spec"], checkpoint), entry["model"])
            data.setup("fit", task.spec)
        trainer = make_trainer(Path(run), enable_progress_bar=progress, logger=logs)
        folder = next(x for x in trainer.checkpoint_callbacks if isinstance(x, RunFolder))
        folder.config = yaml.safe_dump(config, allow_unicode=True, sort_keys=False) if config else ""
        trainer.fit(task, datamodule=data, ckpt_path=checkpoint if resume else None, weights_only=True)
    return checkpoint


def _check_same_settings(path: Path, config: Mapping[str, Any]) -> None:
    """A run goes on with the model that it began with, so other settings would be passed over in silence."""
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
        resume: Goes on from the checkpoint in `out`, if there is one. The other arguments must be as before.
    """
    check_seed(seed)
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
            if is_finished(read_checkpoint(run / CHECKPOINT, expect_finished=False)):
                return load(run / CHECKPOINT)
        checkpoint = train(task, datamodule, run, seed, progress, out is not None, stored, resume)
        return reopen(checkpoint, task, datamodule)
