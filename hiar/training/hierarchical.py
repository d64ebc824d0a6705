"""Training the hierarchical network."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from lightning import Callback
from torch import Tensor, nn

from hiar.adaptation.reference import measure
from hiar.compat.network_v1 import is_version_1
from hiar.data.spec import Spec
from hiar.data.track import Track, layout_of
from hiar.errors import HiarError, warn
from hiar.fitting.augment import Augmentation
from hiar.fitting.batches import Batch, some_batches
from hiar.fitting.feature_cache import Encoded, encode, features_of
from hiar.nn import own_parts
from hiar.nn.architecture import Architecture
from hiar.nn.encoder import Encoder
from hiar.nn.network import Network
from hiar.nn.runner import NetworkRunner, keep_freed_memory, restore
from hiar.training import components, sizing
from hiar.training.base import OTHER_WEIGHT_TYPES, Task, check_ranges
from hiar.training.calibration import remember
from hiar.training.callbacks.caching import CacheFeatures
from hiar.training.callbacks.finishing import Calibrate, FinishOnValidation
from hiar.training.callbacks.freezing import FreezeParts
from hiar.training.callbacks.logs import LogTraining
from hiar.training.callbacks.stopping import StopWhenWorse
from hiar.training.loaders import Sampling
from hiar.training.objective import Objective
from hiar.training.pseudo_labels import guess_unlabelled_time
from hiar.training.schedule import PARTS, Schedule, epochs_of, make_optimiser

_ROLES = ("encoder", "atomic_head", "composite_head", "pooling")
_STOCK_POOLINGS = ("order", "mean")
_INITIAL_FRAMES = 2048  # on which the scaling and the first codewords are fitted
_ENCODER_SHARE = 0.5  # of the epochs, in which the stock encoder learns; a user's own learns throughout
_LEARNING_RATE = 0.01
_LONGEST_SCALE_S = 16
_LONG_RECORDING_FRAMES = 1 << 20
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
            By default it never stops early: a few held-out wearers favour an early epoch by chance.
        augmentation: Random changes to the training windows.
        scales_s: The lengths of the subsequences, each with its codebooks. By default they follow the hop.
        codewords: In each codebook.
        hard: Assigns each subsequence to its nearest codeword alone.
        learn_codebook: The codewords learn in the first half of the run. If false, they stay where k-means
            put them.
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
            trains on that too. It is on by default, unless a callback or scheduler follows a
            validation metric.
        encoder: An own part in the place of the codebook encoder.
        atomic_head: An own part in the place of the atomic head.
        composite_head: An own part in the place of the composite head.
        delay_s: Makes it a live model, which can decide a frame this long after the frame's start. Its
            contexts then lie behind the frame. `--config live` sets this.
        texture: Adds each channel's roughness at several lags, and the correlations between channels.
        loss: Takes the place of the stock losses. It gets the labelled frames' logits and their targets of 0
            and 1, both `(frame, class)`, as `torch.nn.CrossEntropyLoss` does.
        optimizer: Takes the place of Muon and its schedule. Give it as an own part, by the name of one of
            torch's, or as a function of the parameters. `--optimizer` sets this.
        lr_scheduler: Takes the place of the schedule, and steps once an epoch. Give it in the same ways, or
            as a function of the optimiser. `--lr_scheduler` sets this.
        cache_features: Once the encoder is frozen, the DataModule's batches hold its output as their
            `signals`, which trains several times as fast. Turn it off if your own code reads the signals.
        spec: The sensors, classes and hop, for training from a loader of your own. The network is then built
            at once, in sizes that do not follow the labels. By default it is the DataModule's.
        self_train: Where under 40 % of the training time has labels, a first network guesses those of the
            rest, and this one trains on the guesses too. Not with `data.exclude_classes`.
    """

    kind = "network"

    def __init__(
        self,
        steps: int | None = None,
        learning_rate: float = _LEARNING_RATE,
        batch_frames: int = 640,
        balance: float = 0.5,
        atomic_weight: float = 1.0,
        two_stage: bool = False,
        patience: int = 0,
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
        finish_on_validation: bool | None = None,
        encoder: str | dict[str, Any] | None = None,
        atomic_head: str | dict[str, Any] | None = None,
        composite_head: str | dict[str, Any] | None = None,
        delay_s: float | None = None,
        texture: bool = True,
        loss: nn.Module | None = None,
        optimizer: str | dict[str, Any] | None = None,
        lr_scheduler: str | dict[str, Any] | None = None,
        cache_features: bool = True,
        spec: Spec | None = None,
        self_train: bool = True,
    ) -> None:
        super().__init__()
        as_objects = (*_ROLES, *components.ROLES, "spec")  # Lightning would try to copy and pickle these
        self.save_hyperparameters(ignore=as_objects, logger=False)
        parts = dict(zip(_ROLES, (encoder, atomic_head, composite_head, pooling), strict=True))
        settings = {name: x for name, x in self.hparams.items() if name[0] != "_"}
        self.settings = _checked(settings | parts | {"augmentation": asdict(augmentation)})
        self.augmentation = augmentation
        self.components: dict[str, components.Component] = {}
        self.use_components(loss=loss, optimizer=optimizer, lr_scheduler=lr_scheduler)
        self.network: Network
        self.architecture: Architecture
        self.learning = frozenset(PARTS)
        # The validation metrics from just before that data joined the training data, once it has.
        self.results_before_joining: dict[str, float] | None = None
        self._memory: list[dict[str, Tensor]] = []
        self._reference: Mapping[str, Any] | None = None
        self._encoder_is_started = False
        self._guessed_tracks: list[Track] = []
        self._epoch_batches: int | None = None
        if spec is not None:
            self._build(spec, [_unlabelled_track(spec)])

    def use_components(self, **given: Any) -> None:
        """Set the `loss`, the `optimizer` or the `lr_scheduler`. None changes nothing."""
        self.components |= {role: components.component(role, x) for role, x in given.items() if x is not None}
        for role in components.ROLES:
            self.settings[role] = self.components[role].record if role in self.components else None
        self.save_hyperparameters(json.loads(json.dumps(self.settings, default=str)))  # as plain YAML

    def _build(self, spec: Spec, tracks: Sequence[Track]) -> None:
        """Make the network, in the sizes that suit these training tracks."""
        parts = {role: self.settings[role] for role in _ROLES if isinstance(self.settings[role], dict)}
        stock = self.settings | {"parts": parts} | ({"pooling": None} if "pooling" in parts else {})
        self.architecture = sizing.architecture_for(stock, spec, tracks)
        self.network = Network(spec, self.architecture)
        self.spec = replace(spec, context_s=self.network.reach * spec.hop_s)
        if (ahead_frames := self.network.ahead_frames) is not None:
            self.spec = replace(self.spec, ahead_s=ahead_frames * spec.hop_s)
        self.seed = torch.initial_seed()
        self._make_objective()

    def _make_objective(self) -> None:
        own_loss = self.components["loss"].make() if "loss" in self.components else None
        balance, pace = self.settings["balance"], self.augmentation.pace
        self.objective = Objective(self.network, self.spec.atomic_overlap, balance, pace, own_loss)

    @property
    def sampling(self) -> Sampling:
        """The training windows that the network asks the DataModule for."""
        return Sampling(
            self.network.window_frames,
            self.settings["batch_frames"],
            self.settings["balance"],
            self.augmentation,
            self._epoch_batches,
            self.seed,
            self._guessed_tracks,
        )

    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        keep_freed_memory()
        if self.trainer.precision in OTHER_WEIGHT_TYPES:
            raise HiarError(
                f"The precision is {self.trainer.precision}, but hiar's models hold 32-bit weights. "
                "Use 32-true, bf16-mixed or 16-mixed."
            )
        tracks = self.data.train if self.has_data else []
        if not hasattr(self, "network"):
            if not self.has_data:
                raise HiarError(
                    "A DataLoader does not tell the model its sensors and classes. Give them with "
                    "`Hierarchical(spec=...)`, or train with `datamodule=hiar.training.DataModule(root)`."
                )
            self._build(self.data.spec, tracks)
        steps = self.settings["steps"] or sizing.default_steps(tracks, self.settings["batch_frames"])
        self.epochs, self._epoch_batches = epochs_of(steps)
        two_stage = self.settings["two_stage"] and len(self.spec.classes) == 2
        steps = self.epochs * self._epoch_batches if self.has_data else steps
        self.schedule = Schedule(steps, two_stage)
        # The time of excluded classes has no labels either, but any guess there would be wrong.
        if self.has_data and self.settings["self_train"] and not self.data.exclude_classes:
            make_teacher = partial(Hierarchical, steps=self.settings["steps"], self_train=False)
            self._guessed_tracks = guess_unlabelled_time(self, make_teacher, self.seed)
        if self.has_data and not self._encoder_is_started:
            self._start_encoder(self.data.windows(self.spec, self.sampling).many(_INITIAL_FRAMES))

    def _start_encoder(self, batches: Iterable[Batch]) -> None:
        """Fit the encoder's scaling and its first codewords."""
        device = next(self.network.buffers()).device
        signals = [{name: x.to(device) for name, x in batch["signals"].items()} for batch in batches]
        self.network.train().encoder.initialise(signals)
        self._encoder_is_started = True

    def phases(self) -> list[Callback]:
        cache = CacheFeatures(serve=self.settings["cache_features"])
        callbacks = [FreezeParts(), cache, calibrate := Calibrate(cache), LogTraining()]
        if (finish := self.settings["finish_on_validation"]) is not False:
            callbacks.append(FinishOnValidation(calibrate, asked_for=finish is True))
        if self.settings["patience"]:
            callbacks.append(StopWhenWorse(self.settings["patience"]))
        return callbacks

    def configure_optimizers(self) -> Any:
        own_optimiser, own_scheduler = self.components.get("optimizer"), self.components.get("lr_scheduler")
        if own_optimiser is None:
            optimiser = make_optimiser(self.network, self.settings["learning_rate"])
        else:
            optimiser = own_optimiser.make(self.parameters())
            if self.settings["learning_rate"] != _LEARNING_RATE:
                warn("model.learning_rate is for the stock optimiser. Give yours its rate with `lr`.")
        if own_scheduler is not None:
            scheduler = {"scheduler": own_scheduler.make(optimiser), "monitor": own_scheduler.monitor}
        elif own_optimiser is None:
            rates: list[Any] = [partial(_rate, self, group["part"]) for group in optimiser.param_groups]
            scheduler = {"scheduler": torch.optim.lr_scheduler.LambdaLR(optimiser, rates), "interval": "step"}
        else:
            return optimiser
        return {"optimizer": optimiser, "lr_scheduler": scheduler}

    def limit_training(self) -> None:
        if self.has_data:
            super().limit_training()
        else:  # an epoch of a user's loader may have any length
            self.trainer.fit_loop.epoch_loop.max_steps = self.schedule.steps

    def on_fit_start(self) -> None:
        super().on_fit_start()
        self.network.train()
        if isinstance(self.objective.own_loss, nn.Module):
            self.objective.own_loss.to(self.device)

    def stretch_schedule(self) -> None:
        """Fit the schedule to the Trainer's limits, which are known only once it has its loader."""
        trainer, steps, encoder_epochs = self.trainer, self.schedule.steps, math.inf
        if 0 < trainer.estimated_stepping_batches < math.inf:
            steps = int(trainer.estimated_stepping_batches)
        if type(self.network.encoder) is Encoder:
            epoch_steps = math.ceil(
                min(trainer.num_training_batches / trainer.accumulate_grad_batches, steps)
            )
            epochs = math.ceil(steps / epoch_steps)
            encoder_epochs = math.ceil(_ENCODER_SHARE * epochs) if self.settings["learn_codebook"] else 0
        self.schedule = replace(self.schedule, steps=steps, encoder_epochs=encoder_epochs)

    def on_train_start(self) -> None:
        super().on_train_start()
        # Lightning takes a list or a dict for several loaders, and an iterator could be read only once.
        if isinstance(loader := self.trainer.train_dataloader, list | tuple | Mapping | Iterator):
            raise HiarError(
                f"The training data is a {type(loader).__name__}, but must be one DataLoader. "
                "Wrap a list of ready batches in `DataLoader(batches, batch_size=None)`."
            )
        if not self._encoder_is_started:
            self._start_encoder_from_loader(loader)

    def _start_encoder_from_loader(self, loader: Any) -> None:
        self._start_encoder(some_batches(loader, _INITIAL_FRAMES))
        if getattr(loader, "persistent_workers", False):
            iter(loader)  # such a loader has one iterator, which must be back at its start
        if self.trainer.world_size > 1:
            state = {name: x.cpu() for name, x in self.network.encoder.state_dict().items()}
            self.network.encoder.load_state_dict(self.trainer.strategy.broadcast(state))

    def on_train_epoch_start(self) -> None:
        """Seed each epoch by itself, so that a resumed run draws the same dropout."""
        torch.manual_seed(hash((self.seed, self.current_epoch, self.global_rank)))

    def forward(self, signals: dict[str, Tensor]) -> dict[str, Tensor]:
        """Sensor name to `(batch, channel, time)`, to level to `(batch, frame, class)` probabilities."""
        return self._built_network().probabilities(*features_of(self.network, signals))

    def training_step(self, batch: Batch, batch_idx: int = 0) -> dict[str, Tensor]:
        """The `loss` to minimise, and beside it each level's own."""
        with torch.set_grad_enabled("encoder" in self.learning):
            encoded = encode(self.network, batch)
        losses = self.objective.losses(encoded, "atomic" in self.learning, "composite" in self.learning)
        if not losses:
            raise HiarError(
                f"The batch has targets for {list(batch['targets'])}. "
                f"Give it those of the model's levels: {', '.join(self.spec.classes)}."
            )
        weights = {"atomic": self.settings["atomic_weight"]} if len(losses) == 2 else {}
        total = torch.stack([loss * weights.get(level, 1) for level, loss in losses.items()]).sum()
        if self._trainer is not None and self.trainer.world_size > 1:  # DDP waits for every gradient
            total = total + 0 * sum(p.sum() for p in self.network.parameters())
        return {"loss": total} | {f"{level}_loss": loss.detach() for level, loss in losses.items()}

    def keep_for_adapting(self, batches: Iterable[Encoded]) -> None:
        """Keep some training windows, for adding classes, and statistics of the training wearers."""
        self._memory = remember(self.network, batches)
        stored = None
        if self.has_data and self.trainer.is_global_zero:
            reference = measure(self.runner(), [*self.data.train, *self.data.val])
            stored = reference.stored() if reference else None
        self._reference = self.trainer.strategy.broadcast(stored)

    @property
    def has_seen_validation(self) -> bool:  # type: ignore[override]
        return self.results_before_joining is not None

    def seen_validation_warning(self) -> str:
        results = self.results_before_joining or {}
        before = ", ".join(f"{name} {x:.3f}" for name, x in results.items() if name.endswith("macro_f1"))
        return super().seen_validation_warning() + (f" Its heads alone had: {before}." if before else "")

    def _built_network(self) -> Network:
        if not hasattr(self, "network"):
            raise HiarError("The network is not built yet. Train it, load a checkpoint, or give it a `spec`.")
        return self.network

    def runner(self) -> NetworkRunner:
        network = self._built_network()
        return NetworkRunner(self.spec, self.architecture, network, self._reference)

    def dump(self) -> dict[str, Any]:
        return self.runner().dump() | {
            "settings": self.settings,
            "unrecorded": [role for role, chosen in self.components.items() if chosen.record is None],
            "seed": self.seed,
            "memory": self._memory,
            "last_held_out_scores": self.results_before_joining,
        }

    def restore(self, spec: Spec, model: Mapping[str, Any]) -> None:
        runner = restore(spec, model)
        self.spec, self.architecture, self.network = spec, runner.architecture, runner.network
        self.seed, self._memory, self._reference = model["seed"], model["memory"], runner.reference
        self.results_before_joining = model.get("last_held_out_scores")
        self._encoder_is_started = True
        self._make_objective()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        model = checkpoint["hiar"]["model"]
        checkpoint.setdefault("state_dict", self.state_dict())  # an adapted model's file has none
        if self._trainer is not None and self.trainer.state.fn == "fit":
            self._check_same_components(model)
        if is_version_1(model):  # it goes on from its weights, with a new optimiser
            checkpoint["state_dict"] = self.state_dict()
            optimiser = make_optimiser(self.network, self.settings["learning_rate"])
            checkpoint["optimizer_states"] = [optimiser.state_dict()]

    def _check_same_components(self, model: Mapping[str, Any]) -> None:
        """A run must resume with the kinds of loss, optimiser and scheduler that it began with."""
        for role in components.ROLES:
            stored, given = model["settings"].get(role), self.settings[role]
            had_own = stored is not None or role in model.get("unrecorded", ())
            differs = stored and given and stored["class_path"] != given["class_path"]
            if differs or had_own != (role in self.components):
                before = stored["class_path"] if stored else "an object from Python" if had_own else "hiar's"
                raise HiarError(
                    f"{self.trainer.ckpt_path}: the run began with {before} as its {role}. "
                    "Resume it with the same, or start a new run."
                )


def _rate(task: Hierarchical, part: str, _: int) -> float:
    """The task counts the steps, since a checkpoint of version 1 has no scheduler that did."""
    return task.schedule.rate(part, task.global_step)


def _unlabelled_track(spec: Spec) -> Track:
    """Stands in for the training data where only a spec is known, so that every size gets its default."""
    rows = np.empty((0, 0), np.float32)
    return Track("", "", 0, _LONG_RECORDING_FRAMES, spec.hop_s, (), layout_of(spec), rows)


def _checked(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings as a checkpoint records them, if each is in its range."""
    check_ranges(settings, _RANGES)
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
