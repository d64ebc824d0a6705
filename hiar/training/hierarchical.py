"""Training the hierarchical network."""

import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import Any, Literal

import torch
from lightning import Callback
from torch import Tensor
from torch.utils.data import DataLoader

from hiar.adaptation.reference import measure
from hiar.compat.network_v1 import is_version_1
from hiar.data.spec import Spec
from hiar.errors import HiarError, warn
from hiar.fitting.augment import Augmentation
from hiar.fitting.batches import Batch, loader
from hiar.fitting.feature_cache import Encoded, encode
from hiar.nn import own_parts
from hiar.nn.architecture import Architecture
from hiar.nn.codebook import SoftCodebook
from hiar.nn.encoder import Encoder
from hiar.nn.network import Network
from hiar.nn.runner import NetworkRunner, keep_freed_memory, restore
from hiar.training import figures, sizing
from hiar.training.base import Task
from hiar.training.batch_source import BatchSource
from hiar.training.calibration import calibrate, fit_readouts, remember
from hiar.training.datamodule import DataModule
from hiar.training.held_out import EncodedChunks
from hiar.training.objective import Objective
from hiar.training.schedule import Schedule, epochs_of, make_optimiser
from hiar.training.stopping import StopWhenWorse

_ROLES = ("encoder", "atomic_head", "composite_head", "pooling")
_STOCK_POOLINGS = ("order", "mean")
_INITIAL_FRAMES = 2048  # on which the scaling and the first codewords are fitted
_REMEMBERED_BATCHES = 8
_CALIBRATED_AT = 0.75  # of the steps, where the validation data joins the training data
_LONGEST_SCALE_S = 16
_RANGES = {
    "steps": (1, 10**8),
    "learning_rate": (1e-6, 1),
    "batch_frames": (16, 10**6),
    "balance": (0, 1),
    "atomic_weight": (0, 100),
    "patience": (0, 10**6),
    "codewords": (2, 1024),
    "width": (4, 4096),
    "units": (2, 1024),
    "atomic_context_s": (0, 60),
    "composite_context_s": (1, 200),
    "dropout": (0, 0.9),
    "delay_s": (0.02, 10),
}


class Hierarchical(Task):
    """The network: soft codebooks, an atomic score head and a composite head.

    An own part is a class, its dotted path, or `{class_path: ..., init_args: {...}}`. See docs/extending.md.

    Args:
        steps: How many batches it trains on. By default this follows the size of the data.
        learning_rate: The highest that the schedule reaches.
        batch_frames: About how many frames a batch holds, over all processes.
        balance: How far rare classes are drawn and weighted up: 0 not at all, and 1 to equal the others.
        atomic_weight: Of the atomic loss, beside the composite one.
        two_stage: Trains the atomic stage first, and then the composite head with that stage frozen.
        patience: After this many epochs clearly below the best validation score, stops and returns to it.
            0 never stops early.
        augmentation: Random changes to the training windows.
        scales_s: The lengths of the subsequences, each with its codebooks. By default they follow the hop.
        codewords: In each codebook.
        hard: Assigns each subsequence to its nearest codeword alone.
        learn_codebook: The codewords learn in the first epoch. If false, they stay where k-means put them.
        upright: Adds channels that are the same however a sensor is turned, where gravity is known.
        width: Of the atomic head's hidden layers. The composite head's is three quarters of it.
        atomic_context_s: How far to each side the atomic head pools. By default 8 frames.
        readout: Blends the heads' logits with those of a linear classifier on the same features.
        units: How many atomic units are discovered where the labels have only one level.
        composite_context_s: How far to each side the composite head looks. By default it follows the labels.
        pooling: `order` is learned and sees the order of the scores; `mean` is blind to it. Or an own part.
        handcrafted: Adds the branch of 18 handcrafted features of the scores.
        subspace: Adds the branch of the scores' dominant subspace.
        skip: Lets the composite level draw on the features too, and not only on the atomic scores.
        dropout: The share of hidden units left out in training. By default it is larger with little data.
        finish_on_validation: After three quarters of the steps, calibrates on the validation data and then
            trains on that too.
        encoder: An own part in the place of the codebook encoder.
        atomic_head: An own part in the place of the atomic head.
        composite_head: An own part in the place of the composite head.
        delay_s: Makes it a live model, which can decide a frame this long after the frame's start. Its
            contexts then lie behind the frame. `--config live` sets this.
        texture: Adds each channel's roughness at several lags, and the correlations between channels.
    """

    kind = "network"

    def __init__(
        self,
        steps: int | None = None,
        learning_rate: float = 0.01,
        batch_frames: int = 640,
        balance: float = 0.5,
        atomic_weight: float = 1.0,
        two_stage: bool = False,
        patience: int = 4,
        augmentation: Augmentation = Augmentation(),  # noqa: B008
        scales_s: tuple[float, ...] | None = None,
        codewords: int = Architecture.codewords,
        hard: bool = Architecture.hard,
        learn_codebook: bool = True,
        upright: bool = Architecture.upright,
        width: int = Architecture.width,
        atomic_context_s: float | None = None,
        readout: bool = True,
        units: int = Architecture.units,
        composite_context_s: float | None = None,
        pooling: Literal["order", "mean"] | str | dict[str, Any] = "order",
        handcrafted: bool = Architecture.handcrafted,
        subspace: bool = Architecture.subspace,
        skip: bool = Architecture.skip,
        dropout: float | None = None,
        finish_on_validation: bool = True,
        encoder: str | dict[str, Any] | None = None,
        atomic_head: str | dict[str, Any] | None = None,
        composite_head: str | dict[str, Any] | None = None,
        delay_s: float | None = None,
        texture: bool = True,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore=_ROLES, logger=False)  # Lightning would try to pickle the classes
        parts = dict(zip(_ROLES, (encoder, atomic_head, composite_head, pooling), strict=True))
        self.settings = _checked({name: x for name, x in self.hparams.items() if name[0] != "_"} | parts)
        self.augmentation = augmentation
        self.network: Network
        self.architecture: Architecture
        self._memory: list[dict[str, Tensor]] = []
        self._reference: Mapping[str, Any] | None = None
        # The validation scores from just before that data joined the training data, once it has.
        self._last_held_out_scores: dict[str, float] | None = None

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage != "fit":
            return
        keep_freed_memory()
        settings, tracks = self.settings, self.data.train
        if fresh := not hasattr(self, "network"):
            parts = {role: settings[role] for role in _ROLES if isinstance(settings[role], dict)}
            stock = settings | {"parts": parts} | ({"pooling": None} if "pooling" in parts else {})
            self.architecture = sizing.architecture_for(stock, self.spec, tracks)
            self.network = Network(self.spec, self.architecture)
            self.spec = replace(self.spec, context_s=self.network.reach * self.spec.hop_s)
            if (ahead_frames := self.network.ahead_frames) is not None:
                self.spec = replace(self.spec, ahead_s=ahead_frames * self.spec.hop_s)
            self.seed = torch.initial_seed()
        steps = settings["steps"] or sizing.default_steps(tracks, settings["batch_frames"])
        self.epochs, self.epoch_steps = epochs_of(steps)
        two_stage = settings["two_stage"] and len(self.spec.classes) == 2
        self.schedule = Schedule(self.epochs * self.epoch_steps, two_stage)
        network, balance = self.network.train(), settings["balance"]
        self.supply = BatchSource(
            network, self.spec, tracks, settings["batch_frames"], balance, self.augmentation, self.seed
        )
        self.objective = Objective(network, self.spec.atomic_overlap, balance, self.augmentation.pace)
        self.held_out = EncodedChunks(network, self.data.val, self.spec)
        if fresh:
            network.encoder.initialise([x["signals"] for x in self.supply.windows.many(_INITIAL_FRAMES)])

    def configure_optimizers(self) -> Any:
        optimiser = make_optimiser(self.network, self.settings["learning_rate"])
        rates: list[Any] = [partial(_rate, self, group["part"]) for group in optimiser.param_groups]
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimiser, rates)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def configure_callbacks(self) -> list[Callback]:
        return [StopWhenWorse(self.settings["patience"])] if self.settings["patience"] else []

    def loader(self, data: DataModule) -> DataLoader:
        return loader(_Epoch(self))

    def forward(self, signals: dict[str, Tensor]) -> dict[str, Tensor]:
        scores: dict[str, Tensor] = self.network(signals)
        return scores

    @property
    def encoder_learns(self) -> bool:
        """The stock encoder learns in the first epoch. One of the user's own learns throughout."""
        if not self.schedule.learns("encoder", self.global_step):
            return False
        if type(self.network.encoder) is not Encoder:
            return True
        return self.settings["learn_codebook"] and self.current_epoch == 0

    @property
    def may_stop_early(self) -> bool:
        return self.schedule.learns("composite", self.global_step) and self.global_step < self.schedule.steps

    def on_train_start(self) -> None:
        if 0 < (steps := self.trainer.estimated_stepping_batches) < math.inf:
            self.schedule = replace(self.schedule, steps=int(steps))
        self.supply.plan(self.schedule.steps * self.trainer.accumulate_grad_batches)
        self._validation_limit = self.trainer.limit_val_batches
        if self._last_held_out_scores is not None:
            self._train_on_validation()
            return
        for output in self.network.outputs.values():
            output.set_blend()  # type: ignore[operator]

    def on_train_epoch_start(self) -> None:
        torch.manual_seed(hash((self.seed, self.current_epoch, self.global_rank)))

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """`batch` is a `Batch` while the encoder learns, and `Encoded` after that."""
        atomic_learns, composite_learns = (
            self.schedule.learns(x, self.global_step) for x in ("atomic", "composite")
        )
        if self.network.atomic.training != atomic_learns:
            self.network.atomic.train(atomic_learns)
        if is_fresh := "signals" in batch:
            batch = encode(self.network, batch)
            self.supply.forget()
            self.held_out.forget()
        losses = self.objective.losses(batch, atomic_learns, composite_learns)
        if (self.global_step + 1) % max(self.trainer.log_every_n_steps, 1) == 0:  # type: ignore[attr-defined]
            self.log_dict({f"train/{level}_loss": loss for level, loss in losses.items()}, batch_size=1)
        if len(losses) == 2:
            losses["atomic"] = losses["atomic"] * self.settings["atomic_weight"]
        total = torch.stack(list(losses.values())).sum()
        if self.trainer.world_size > 1:  # DDP waits for every gradient
            total = total + 0 * sum(p.sum() for p in self.network.parameters())
        self._encoder_learned = is_fresh
        return total

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if not self._encoder_learned:  # momentum would move it, even with gradients of zero
            self.network.encoder.zero_grad()

    def probabilities(self, batch: Batch, batch_idx: int) -> dict[str, Tensor]:
        if self.trainer.state.fn != "fit":
            return super().probabilities(batch, batch_idx)
        index = self.global_rank + batch_idx * self.trainer.world_size
        return self.network.probabilities(*self.held_out.features(index, batch))

    def on_train_epoch_end(self) -> None:
        if usage := [m.usage for m in self.network.modules() if isinstance(m, SoftCodebook)]:
            used = torch.cat([torch.special.entr(x).sum(1).exp() for x in usage]).mean()
            self.log("codebook/used", used, sync_dist=True)
        is_time = _CALIBRATED_AT * self.schedule.steps <= self.global_step < self.schedule.steps
        is_wanted = self.settings["finish_on_validation"] and self.data.val and not self.trainer.should_stop
        if is_time and is_wanted and self._last_held_out_scores is None:
            self._calibrate()
            self._last_held_out_scores = dict(self.results)
            self._train_on_validation()
            self.network.train()

    def _train_on_validation(self) -> None:
        """Its scores would now flatter the model, so there are no more of them."""
        self.supply.add(self.data.val)
        self.trainer.limit_val_batches = 0

    def _fit_readouts(self) -> set[str]:
        self.network.eval()
        replay = self.supply.replay(self.global_step * self.trainer.accumulate_grad_batches - 1)
        return fit_readouts(self.network, list(replay), self.settings["balance"])

    def _calibrate(self) -> None:
        fitted = self._fit_readouts()
        if self.trainer.should_stop:  # it may have gone back to an earlier encoder
            self.held_out.forget()
        logits = self.held_out.logits()
        self.choose_decoding(
            calibrate(self.network, self.spec, self.data.val, logits, fitted, self.settings["balance"])
        )

    def finish(self) -> None:
        self.trainer.limit_val_batches = self._validation_limit
        if self._last_held_out_scores is None:
            self._calibrate()
        else:
            self._fit_readouts()
        replay = self.supply.replay(self.global_step * self.trainer.accumulate_grad_batches - 1)
        self._memory = remember(self.network, map(replay.batch, range(_REMEMBERED_BATCHES)))
        reference = measure(self.runner(), [*self.data.train, *self.data.val])
        self._reference = reference.stored() if reference else None
        self.supply.forget()
        self.held_out.forget()
        if isinstance(encoder := self.network.encoder, Encoder) and self.architecture.scales_s:
            for board in figures.boards(self.trainer):
                board.add_image("codebook/codewords", figures.codeword_picture(encoder), self.global_step)

    def on_validation_start(self) -> None:
        if self.trainer.state.fn != "fit":
            self._warn_of_seen_data()

    def on_test_start(self) -> None:
        if self.data.test is self.data.val:
            self._warn_of_seen_data()

    def _warn_of_seen_data(self) -> None:
        if (scores := self._last_held_out_scores) is not None:
            before = ", ".join(f"{name} {x:.3f}" for name, x in scores.items() if name.endswith("macro_f1"))
            warn(
                "The model finished its training on the validation data, so these scores flatter it. "
                + (f"Before that, its heads alone had: {before}. " if before else "")
                + "To keep that data apart, train with `--model.finish_on_validation false`."
            )

    def runner(self) -> NetworkRunner:
        return NetworkRunner(self.spec, self.architecture, self.network, self._reference)

    def dump(self) -> dict[str, Any]:
        return self.runner().dump() | {
            "settings": self.settings | {"augmentation": asdict(self.augmentation)},
            "seed": self.seed,
            "memory": self._memory,
            "last_held_out_scores": self._last_held_out_scores,
        }

    def restore(self, spec: Spec, model: Mapping[str, Any]) -> None:
        runner = restore(spec, model)
        self.spec, self.architecture, self.network = spec, runner.architecture, runner.network
        self.seed, self._memory, self._reference = model["seed"], model["memory"], runner.reference
        self._last_held_out_scores = model.get("last_held_out_scores")

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if is_version_1(checkpoint["hiar"]["model"]):  # it goes on from its weights, with a new optimiser
            checkpoint["state_dict"] = self.state_dict()
            optimiser = make_optimiser(self.network, self.settings["learning_rate"])
            checkpoint["optimizer_states"] = [optimiser.state_dict()]


def _rate(task: Hierarchical, part: str, _: int) -> float:
    """The task counts the steps, since a checkpoint of version 1 has no scheduler that did."""
    return task.schedule.rate(part, task.global_step)


def _checked(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings as a checkpoint records them, if each is in its range."""
    for name, (low, high) in _RANGES.items():
        if settings[name] is not None and not low <= settings[name] <= high:
            raise HiarError(f"model.{name} is {settings[name]}. Choose a value from {low:g} to {high:g}.")
    if not all(0 < scale_s <= _LONGEST_SCALE_S for scale_s in settings["scales_s"] or ()):
        raise HiarError(
            f"model.scales_s is {list(settings['scales_s'])}. Choose lengths above 0 and up to "
            f"{_LONGEST_SCALE_S} seconds."
        )
    pooling = settings["pooling"]
    if isinstance(pooling, str) and "." not in pooling and pooling not in _STOCK_POOLINGS:
        raise HiarError(
            f"model.pooling is {pooling!r}. Choose `order`, `mean`, or the dotted path of a class."
        )
    own = [role for role in _ROLES if settings[role] is not None and settings[role] not in _STOCK_POOLINGS]
    if own and settings["delay_s"] is not None:
        raise HiarError(
            f"model.{own[0]} is a part of your own, and hiar cannot tell how far it looks ahead. "
            "A live model needs the stock parts: leave out the part, or model.delay_s."
        )
    return settings | {role: own_parts.recorded(role, settings[role]) for role in own}


class _Epoch:
    """The batches of whichever epoch is running."""

    def __init__(self, task: Hierarchical) -> None:
        self.task = task

    def __len__(self) -> int:
        return self.task.epoch_steps

    def __getitem__(self, index: int) -> Batch | Encoded:
        task = self.task
        number = task.current_epoch * task.epoch_steps + index
        source = task.supply.windows if task.encoder_learns else task.supply.replay(number)
        return source.batch(number, task.global_rank, task.trainer.world_size)
