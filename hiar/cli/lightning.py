"""`hiar fit`, `validate` and `test`: the Lightning CLI."""

import json
import os
import sys
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, LRSchedulerTypeTuple
from torch.optim import Optimizer

from hiar.errors import HiarError
from hiar.files import short_path
from hiar.inference.checkpoint import read_checkpoint, restore
from hiar.training import names
from hiar.training import trainer as trainers
from hiar.training.base import Task
from hiar.training.configs import CLASSES, class_paths, parser_error, read_config, stored_config, unwrapping
from hiar.training.datamodule import SELECTION, DataModule
from hiar.training.hierarchical import Hierarchical
from hiar.training.run import prepare, run_trainer
from hiar.training.run_folder import new_run_folder
from hiar.trust import named_class, using_stored_settings

_RUN = "HIAR_RUN_FOLDER"  # DDP starts the command again for each process, and they must agree on a new folder


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> Any:
        if not self.exit_on_error:
            super().error(message, ex)
        raise HiarError(parser_error(message))


class Cli(LightningCLI):
    """Lightning's CLI, where a checkpoint brings its own model and data, and can name no class to build."""

    model: Task
    datamodule: DataModule

    def __init__(self, argv: list[str], entry: dict[str, Any] | None) -> None:
        self._command, self._entry = argv[0], entry
        super().__init__(
            Task,
            DataModule,
            save_config_callback=None,
            trainer_defaults=trainers.DEFAULTS,
            seed_everything_default=0,
            subclass_mode_model=True,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            parser_class=_Parser,
            parser_kwargs={"prog": "hiar"},
            args=argv,
        )

    def subcommands(self) -> dict[str, set[str]]:  # type: ignore[override]
        """Only the one that runs, since each takes a tenth of a second to set up."""
        return {self._command: {*LightningCLI.subcommands()[self._command], "weights_only"}}

    def _parse_ckpt_path(self) -> None:
        """`main` has read the checkpoint."""

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--device",
            type=str | None,
            help="cpu, cuda, cuda:N, mps or auto. It sets trainer.accelerator and trainer.devices.",
        )
        parser.add_optimizer_args((Optimizer,))
        parser.add_lr_scheduler_args(LRSchedulerTypeTuple)

    def instantiate_classes(self) -> None:
        """Lightning would build the optimiser now, but the network's parameters follow from the data."""
        with unwrapping():
            super().instantiate_classes()
        own = self.config[self._command].as_dict()
        chosen = {role: own.get(role) for role in ("optimizer", "lr_scheduler")}
        if isinstance(self.model, Hierarchical):
            # By its class path, a checkpoint can record the loss.
            loss = own["model"].get("init_args", {}).get("loss")
            self.model.use_components(**chosen, loss=loss if isinstance(loss, dict) else None)
        elif given := [role for role, value in chosen.items() if value]:
            raise HiarError(f"A {self.model.kind} model takes no --{given[0]}. Leave it out.")

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        own = self.config_init[str(self.subcommand)]
        settings = {**own["trainer"], **kwargs}
        if own["device"] is not None:
            chosen = trainers.device_settings(own["device"])
            if clash := [x for x in chosen if settings[x] not in (chosen[x], trainers.DEFAULTS[x])]:
                raise HiarError(f"--device and --trainer.{clash[0]} disagree. Give only one of them.")
            settings |= chosen
        run = settings["default_root_dir"] or (Path(own["ckpt_path"]).parent if own["ckpt_path"] else None)
        if run is None:
            if "LOCAL_RANK" not in os.environ or _RUN not in os.environ:
                os.environ[_RUN] = str(new_run_folder())
            run = os.environ[_RUN]
        return trainers.make_trainer(Path(run), **settings)

    def fit(self, model: Task, datamodule: DataModule, ckpt_path: str | None) -> None:
        def describe() -> None:
            if self.trainer.is_global_zero:
                print(datamodule.describe(), file=sys.stderr)

        config = self.config["fit"].clone()
        config["data.root"], config["ckpt_path"] = str(datamodule.root.resolve()), None
        text = self._parser("fit").dump(config, skip_unset=False, skip_validation=True)
        folder = run_trainer(self.trainer, model, datamodule, text, ckpt_path, on_read=describe)
        if self.trainer.is_global_zero:
            trial = "This was only a trial, so no model was written."
            print(f"Wrote {short_path(folder.path)}." if folder.written else trial)

    def validate(self, model: Task, datamodule: DataModule, ckpt_path: str | None, verbose: bool) -> None:
        prepare(model, datamodule, "validate", ckpt_path)
        if not any(track.labels for track in datamodule.val):
            raise HiarError(
                f"{datamodule.root}: no labelled data is held out for validation. Use `hiar test`."
            )
        self.trainer.validate(model, datamodule=datamodule, verbose=verbose)

    def test(self, model: Task, datamodule: DataModule, ckpt_path: str | None, verbose: bool) -> None:
        prepare(model, datamodule, "test", ckpt_path)
        assert self._entry is not None
        datamodule.choose_test(self._entry.get("trained_on", {}))
        self.trainer.test(model, datamodule=datamodule, verbose=verbose)


def _expanded(options: list[str]) -> tuple[list[str], list[dict[str, Any]], str | None]:
    """The options with each config's text in the place of its name; those configs; and `--ckpt_path`.

    Names in the options are quoted, so that they stay text.
    """
    out: list[str] = []
    configs: list[dict[str, Any]] = []
    checkpoint = None
    rest = iter(options)
    for option in rest:
        name, equals, value = option.partition("=")
        if name not in ("-c", "--config", "--ckpt_path") and not names.holds_names(name):
            out.append(option)
            continue
        value = value if equals else next(rest, "")
        if names.holds_names(name):
            out.append(f"{name}={names.quoted(name, value)}")
        elif not value:
            raise HiarError(f"{name} needs a value.")
        elif name == "--ckpt_path":
            checkpoint = value
        else:
            configs.append(read_config(value))
            checkpoint = configs[-1].pop("ckpt_path", None) or checkpoint
            out += ["--config", json.dumps(configs[-1], default=str)]
    return out, configs, checkpoint


def _stored_settings(
    entry: dict[str, Any], checkpoint: str, command: str, options: list[str]
) -> dict[str, Any]:
    """The config that a checkpoint brings. Its choice of recordings goes if the options make another."""
    config = stored_config(entry, checkpoint, resuming=command == "fit")
    data = config["data"]
    given = {
        x.partition("=")[0]: x.partition("=")[2] if "=" in x else after
        for x, after in zip(options, [*options[1:], ""], strict=False)
    }
    data["root"] = data["root"] or None  # a model that was trained on data in memory has none
    if str(Path(given.get("--data.root", data["root"] or "")).resolve()) != data["root"]:
        if command != "fit":  # a resumed run must keep its parts, though its data may have moved
            data |= dict.fromkeys(("test_subjects", "split", *SELECTION))
    elif given.keys() & {"--data.test_subjects", "--data.split"}:
        data |= {"test_subjects": None, "split": None}
    return config


def _open(checkpoint: str, command: str) -> dict[str, Any]:
    """The `hiar` entry of a checkpoint that is sound, trusted, and of use to this command."""
    stored = read_checkpoint(checkpoint, expect_finished=command != "fit")
    restore(stored["hiar"], checkpoint)
    if command == "fit" and not stored.get("optimizer_states"):
        raise HiarError(
            f"{checkpoint}: is an adapted model, so it has no training to resume. "
            "Leave out --ckpt_path to start again."
        )
    return dict(stored["hiar"])


def _import_named_classes(configs: list[dict[str, Any]]) -> None:
    """Trust the classes in the user's own configs, and find those that lie in the working folder."""
    for path in class_paths(configs):
        # jsonargparse also takes a class's name alone, and has the better message for a mistake.
        with suppress(HiarError):
            named_class(path, object)


def main(argv: list[str]) -> None:
    command, *options = argv
    options, configs, checkpoint = _expanded(options)
    _import_named_classes(configs)
    entry, first = None, {}
    if checkpoint is not None:
        entry = _open(checkpoint, command)
        first = _stored_settings(entry, checkpoint, command, options)
        options += ["--ckpt_path", checkpoint]
    elif command != "fit" and not any(x.startswith(("-h", "--help", "--print_config")) for x in options):
        raise HiarError(f"`hiar {command}` needs a model. Give it with `--ckpt_path RUN/model.ckpt`.")
    elif not any(isinstance(x.get("model"), dict) and "class_path" in x["model"] for x in configs):
        first = {"model": {"class_path": CLASSES["network"]}}
    has_stored_model_settings = entry is not None and bool(first["model"]["init_args"])
    with trainers.quiet_lightning(), using_stored_settings() if has_stored_model_settings else nullcontext():
        Cli([command, "--config", json.dumps(first), *options], entry)
