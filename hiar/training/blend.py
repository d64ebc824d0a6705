"""Training a blend: its members apart from each other, and then one calibration of their sum."""

from collections.abc import Generator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from lightning import Callback, Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException

from hiar.data.spec import Spec
from hiar.errors import HiarError, warn
from hiar.fitting.batches import Batch
from hiar.fitting.calibrating import fit_scale, rarity
from hiar.inference import blend
from hiar.inference.checkpoint import restore
from hiar.inference.decoding import frame_targets
from hiar.inference.scores import Scores
from hiar.training.base import Task
from hiar.training.building import model_section
from hiar.training.members import Member, TrainedMember, train_members
from hiar.training.one_step import OneStepTask

_BALANCE = 0.5  # in calibration, rare classes are weighted up as far as the members' defaults weight them
# Both are added to each member's held-out error, so that luck decides little where errors or frames are few.
_LEAST_ERROR, _ADDED_MISTAKES = 0.01, 2
_MEMBER_SCORES = "member_held_out_scores"  # in an unfinished checkpoint


class Blend(OneStepTask):
    """Several models that are trained apart on the same data, and whose log-probabilities are added up.

    Each epoch ends when one more member is trained, so a run that was stopped keeps the finished ones.

    Args:
        members: The names of configs. Or each member's name, with its `config` if that is another, `model`
            settings that override the config's, and a `weight`. Unless some have one, the weights follow the
            held-out errors. By default they are the members of the config `best`.
        workers: How many members are trained side by side, each in a process of its own. By default as many
            as torch has threads.
    """

    kind = "blend"

    def __init__(
        self, members: list[str] | dict[str, dict[str, Any] | None] | None = None, workers: int | None = None
    ) -> None:
        super().__init__()
        given = model_section("best", {})["init_args"]["members"] if members is None else members
        if len(given := given if isinstance(given, Mapping) else dict.fromkeys(given)) < 2:
            raise HiarError("model.members names fewer than two models. Add one, or use that config alone.")
        if workers is not None and workers < 1:
            raise HiarError(f"model.workers is {workers}. Choose 1 or more.")
        self.members = {name: Member.of(name, entry) for name, entry in given.items()}
        self.workers, self.epochs = workers, len(self.members)
        self.save_hyperparameters(self._settings())
        self.seed: int | None = None
        self._trained: dict[str, TrainedMember] = {}
        self._reused: dict[str, TrainedMember] = {}
        self._coming: Generator[tuple[str, TrainedMember], None, None] | None = None
        self._stored: dict[str, Any] = {}

    @property
    def has_seen_validation(self) -> bool:  # type: ignore[override]
        models = [member["model"] for member in self._stored.get("members", {}).values()]
        return any(x.get("has_seen_validation") or x.get("last_held_out_scores") is not None for x in models)

    def seen_validation_warning(self) -> str:
        return super().seen_validation_warning().replace("--model.", "--model.members.NAME.model.")

    def reuse(self, name: str, trained: TrainedMember) -> None:
        """Take a model that was trained on the same data, with the member's settings and seed, as it is."""
        self._reused[name] = trained
        self.reused_s += trained.fit_s

    def phases(self) -> list[Callback]:
        return [_EndWorkers()]

    def on_fit_start(self) -> None:
        trainer = self.trainer
        if trainer.world_size > 1:
            raise HiarError("A blend trains on one device. Leave out trainer.devices, and set model.workers.")
        if trainer.max_epochs not in (-1, None, self.epochs) or trainer.max_steps > 0:
            if not trainer.fast_dev_run:
                warn(
                    "trainer.max_epochs and max_steps do not apply to a blend. Set a member's steps under "
                    "model.members.NAME.model."
                )
            self.limit_training()
        Task.on_fit_start(self)
        if trainer.ckpt_path is None:
            self._trained, self.seed = {}, torch.initial_seed() % 2**32

    def training_step(self, batch: Batch, batch_idx: int) -> None:
        if self._coming is None:
            self._coming = self._remaining_members()
        if (found := next(self._coming, None)) is None:
            return
        name, trained = found
        self._trained[name] = trained
        self._assemble()

    def _remaining_members(self) -> Generator[tuple[str, TrainedMember], None, None]:
        missing = {name: member for name, member in self.members.items() if name not in self._trained}
        yield from ((name, self._reused[name]) for name in missing if name in self._reused)
        untrained = {name: member for name, member in missing.items() if name not in self._reused}
        workers = self.workers or (torch.get_num_threads() if self.device.type == "cpu" else 1)
        for news in train_members(untrained, self.data, self.seed or 0, str(self.device), workers):
            if news is not None:
                yield news
            elif self.trainer.received_sigterm:  # Lightning itself would wait for the member to finish
                raise SIGTERMException

    def end_workers(self) -> None:
        if self._coming is not None:
            self._coming.close()
        self._coming = None

    def _assemble(self) -> None:
        """Blend the members that are trained so far. Once all are, calibrate and choose the decoding."""
        trained = {name: self._trained[name] for name in self.members if name in self._trained}
        runner = blend.BlendRunner.of({name: restore(x.entry, name) for name, x in trained.items()})
        weights = np.array([self.members[name].weight or 1.0 for name in trained])
        mixings = {
            level: replace(mixing, weights=(weights / weights.sum()).tolist())
            for level, mixing in runner.mixings.items()
        }
        self.spec = runner.spec
        if len(trained) == len(self.members):
            answers = list(zip(*(x.held_out_scores for x in trained.values()), strict=True))
            mixings = {level: self._calibrated(level, mixing, answers) for level, mixing in mixings.items()}
            self.choose_decoding([blend.mix(mixings, each) for each in answers])
            self.finished = True
        self._runner = replace(runner, mixings=mixings)
        self._stored = blend.dump(mixings, {name: x.entry for name, x in trained.items()})

    def _calibrated(
        self, level: str, mixing: blend.Mixing, answers: list[tuple[Scores, ...]]
    ) -> blend.Mixing:
        """Weigh the members by their held-out errors, unless the user has, and scale the weights together.

        `answers` has each member's scores for each validation track.
        """
        if not answers:
            return mixing
        p = np.concatenate([np.stack([scores[level] for scores in each], 2) for each in answers])
        targets = np.concatenate([frame_targets(self.spec, level, track) for track in self.data.val])
        if all(member.weight is None for member in self.members.values()):
            mixing = replace(mixing, weights=weights_by_error(p, targets).tolist())
        mixer = blend.Mixer(mixing)
        logits = mixer.evidence(torch.from_numpy(p)) @ mixer.weights
        slope, offset = fit_scale(logits.numpy(), targets, mixing.exclusive, _BALANCE)
        weights = [slope * weight for weight in mixing.weights]
        return replace(mixing, weights=weights, bias=[offset] * len(mixing.bias))

    def validation_step(self, batch: Batch, batch_idx: int = 0) -> None:
        """While fitting there is nothing to score, since the members have trained on the validation data."""
        if self.trainer.state.fn != "fit":
            super().validation_step(batch, batch_idx)

    def runner(self) -> blend.BlendRunner:
        if self._runner is None:
            raise HiarError(
                "This blend is not trained. Run `hiar fit`, and give its model.ckpt as --ckpt_path."
            )
        runner: blend.BlendRunner = replace(self._runner, spec=self.spec)
        return runner

    def _settings(self) -> dict[str, Any]:
        return {"members": {name: x.stored() for name, x in self.members.items()}, "workers": self.workers}

    def dump(self) -> dict[str, Any]:
        return {"settings": self._settings(), "seed": self.seed} | self._stored

    def restore(self, spec: Spec, model: Mapping[str, Any]) -> None:
        super().restore(spec, model)
        self._stored, self.seed = dict(model), model["seed"]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        if not self.finished:
            checkpoint[_MEMBER_SCORES] = {name: x.stored_scores() for name, x in self._trained.items()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._trained = {
            name: TrainedMember.from_stored(self._stored["members"][name], scores)
            for name, scores in checkpoint.get(_MEMBER_SCORES, {}).items()
        }


def weights_by_error(p: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Weights that sum to 1, each in inverse proportion to the square of a member's held-out error rate.

    Each member is judged by itself, because a few held-out wearers fit the weights jointly no better than
    equal ones do. `p` is `(frame, class, member)`, and `targets` is `(frame, class)`.
    """
    frame_weights = rarity(torch.from_numpy(targets), _BALANCE).numpy().astype(np.float64)
    is_wrong = np.take_along_axis(targets, p.argmax(1), 1) != 1
    errors = frame_weights @ is_wrong / (frame_weights.sum() or 1.0)
    frames = max(int(np.count_nonzero(frame_weights)), 1)
    weights = (errors + _LEAST_ERROR + _ADDED_MISTAKES / frames) ** -2.0
    return np.asarray(weights / weights.sum())


class _EndWorkers(Callback):
    """Ends the processes that train the members, however the run ends."""

    def on_train_end(self, trainer: Trainer, task: Any) -> None:
        task.end_workers()

    def on_exception(self, trainer: Trainer, task: Any, exception: BaseException) -> None:
        task.end_workers()
