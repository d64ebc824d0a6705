"""The members of a blend: what each one is, and training them one after another or side by side."""

import copy
import math
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from joblib.externals.loky import FIRST_COMPLETED, ProcessPoolExecutor, wait
from joblib.externals.loky.process_executor import TerminatedWorkerError

from hiar.errors import HiarError, collecting_warnings, warn
from hiar.inference.scores import Scores
from hiar.training.base import Task, scores_as_tensors, scores_from_tensors
from hiar.training.building import model_section, plain, task_of
from hiar.training.configs import CLASSES, read_config
from hiar.training.datamodule import DataModule
from hiar.training.run import train

_KEYS = ("config", "model", "weight", "kind")
_WAIT_S = 0.5
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


@dataclass(frozen=True)
class Member:
    """A member before it is trained.

    Attributes:
        kind: Names its LightningModule, as in a checkpoint.
        section: The `class_path` and `init_args` of that module.
        weight: How much it counts beside the others, if the user has said so.
    """

    kind: str
    section: Mapping[str, Any]
    weight: float | None = None

    @classmethod
    def of(cls, name: str, given: Mapping[str, Any] | None) -> "Member":
        """From its entry under `model.members`. A checkpoint's entries have a `kind` for their `config`."""
        place, given = f"model.members.{name}", {} if given is None else given
        if not isinstance(given, Mapping) or set(given) - set(_KEYS):
            raise HiarError(f"{place} is {given!r}. Give it only the keys `config`, `model` and `weight`.")
        weight, settings = given.get("weight"), dict(given.get("model") or {})
        if weight is not None and not (isinstance(weight, int | float) and 0 < weight < math.inf):
            raise HiarError(f"{place}.weight is {weight!r}. Give a number above 0, or leave the member out.")
        if given.get("kind") in CLASSES:
            section = {"class_path": CLASSES[given["kind"]], "init_args": settings}
        else:
            section = model_section(config := given.get("config", name), settings)
            if read_config(config).get("data"):
                warn(f"{place}: its config's data settings are not used, since members share the blend's.")
        if str(section["class_path"]).endswith(".Blend"):
            raise HiarError(f"{place} is a blend itself. List its members instead.")
        return cls(task_of(section, place).kind, section, weight)

    def stored(self) -> dict[str, Any]:
        """What `of` takes, as plain values that need no config file."""
        return {"kind": self.kind, "model": plain(self.section["init_args"]), "weight": self.weight}


@dataclass(frozen=True)
class TrainedMember:
    """All that a blend needs of a trained model.

    Attributes:
        entry: Its `kind`, `spec` and `model`, as in a checkpoint.
        held_out_scores: Of each validation track, from before the model was trained on it.
        fit_s: How long it took to train.
        warnings: Those that its training gave in another process.
    """

    entry: Mapping[str, Any]
    held_out_scores: Sequence[Scores]
    fit_s: float = 0.0
    warnings: Sequence[str] = field(default=(), compare=False)

    @classmethod
    def of(cls, task: Task, fit_s: float = 0.0) -> "TrainedMember":
        entry = {"kind": task.kind, "spec": task.spec.to_dict(), "model": task.dump()}
        return cls(entry, task.held_out_scores, fit_s)

    def stored_scores(self) -> list[dict[str, torch.Tensor]]:
        """The held-out scores in the form that `from_stored` takes."""
        return scores_as_tensors(self.held_out_scores)

    @classmethod
    def from_stored(
        cls, entry: Mapping[str, Any], scores: Sequence[Mapping[str, torch.Tensor]], fit_s: float = 0.0
    ) -> "TrainedMember":
        entry = {key: entry[key] for key in ("kind", "spec", "model")}
        return cls(entry, scores_from_tensors(scores), fit_s)


def train_members(
    members: Mapping[str, Member], data: DataModule, seed: int, device: str, workers: int
) -> Iterator[tuple[str, TrainedMember] | None]:
    """Each member's name and result as they finish, and None now and then while it waits for the workers.

    Closing the iterator ends the worker processes.
    Every member gets the same seed, so it becomes the model that its own config would give.
    """
    data = copy.copy(data)  # each member's Trainer attaches itself to it
    data.trainer = None
    if (workers := min(workers, len(members))) <= 1:
        yield from ((name, _train(member, data, seed, device)) for name, member in members.items())
        return
    threads = str(max(torch.get_num_threads() // workers, 1))
    pool = ProcessPoolExecutor(workers, env=dict.fromkeys(_THREAD_VARIABLES, threads))
    try:
        names = {pool.submit(_train_apart, x, data, seed, device): name for name, x in members.items()}
        while names:
            for future in wait(names, _WAIT_S, FIRST_COMPLETED).done:
                trained = future.result()
                for message in trained.warnings:
                    warn(message)
                yield names.pop(future), trained
            yield None
    except TerminatedWorkerError as error:
        raise HiarError(
            "A process that trained one of the blend's members was killed, probably for lack of memory. "
            "Train them one at a time with `--model.workers 1`."
        ) from error
    finally:
        pool.shutdown(kill_workers=True)


def _train(member: Member, data: DataModule, seed: int, device: str) -> TrainedMember:
    task, started = task_of(member.section, member.kind), time.perf_counter()
    with tempfile.TemporaryDirectory(prefix="hiar-") as run:
        train(task, data, Path(run), seed, progress=False, device=device)
    return TrainedMember.of(task.cpu(), time.perf_counter() - started)


def _train_apart(member: Member, data: DataModule, seed: int, device: str) -> TrainedMember:
    with collecting_warnings() as messages:
        trained = _train(member, data, seed, device)
    return replace(trained, warnings=messages)
