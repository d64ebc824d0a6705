"""`hiar fit`, `validate` and `test`: the Lightning CLI."""

import json
import os
import sys
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from hiar.data.spec import Spec
from hiar.errors import HiarError
from hiar.files import short_path
from hiar.inference.checkpoint import read_checkpoint, restore
from hiar.training import trainer as trainers
from hiar.training.base import Task
from hiar.training.building import with_hop_of
from hiar.training.configs import CLASSES, class_paths, parser_error, read_config, stored_config, unwrapping
from hiar.training.datamodule import DataModule
from hiar.training.run_folder import RunFolder, new_run_folder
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

    def instantiate_classes(self) -> None:
        with unwrapping():
            super().instantiate_classes()

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        own = self.config_init[str(self.subcommand)]
        settings = {**own["trainer"], **kwargs}
        run = settings["default_root_dir"] or (Path(own["ckpt_path"]).parent if own["ckpt_path"] else None)
        if run is None:
            if "LOCAL_RANK" not in os.environ or _RUN not in os.environ:
                os.environ[_RUN] = str(new_run_folder())
            run = os.environ[_RUN]
        try:
            return trainers.make_trainer(Path(run), **settings)
        except (RuntimeError, ValueError, MisconfigurationException) as error:
            raise HiarError(f"trainer: {error}") from error

    def _load(self, stage: str, path: str | None) -> None:
        if self._entry is not None:
            if self._entry["kind"] != self.model.kind:
                raise HiarError(f"{path}: holds another kind of model than the config. Leave out --config.")
            self.model.restore(Spec.from_dict(self._entry["spec"], path), self._entry["model"])
        self.datamodule.hop_s = with_hop_of(self.model, {"hop_s": self.datamodule.hop_s})["hop_s"]
        self.datamodule.setup(stage, getattr(self.model, "spec", None))

    def fit(self, model: Task, datamodule: DataModule, ckpt_path: str | None) -> None:
        self._load("fit", ckpt_path)
        if self.trainer.is_global_zero:
            print(datamodule.describe(), file=sys.stderr)
        config = self.config["fit"].clone()
        config["data.root"], config["ckpt_path"] = str(datamodule.root.resolve()), None
        folder = next(x for x in self.trainer.checkpoint_callbacks if isinstance(x, RunFolder))
        folder.config = self._parser("fit").dump(config, skip_unset=False, skip_validation=True)
        self.trainer.fit(model, datamodule=datamodule, ckpt_path=ckpt_path, weights_only=True)
        if self.trainer.is_global_zero:
            trial = "This was only a trial, so no model was written."
            print(f"Wrote {short_path(folder.path)}." if folder.written else trial)

    def validate(self, model: Task, datamodule: DataModule, ckpt_path: str | None, verbose: bool) -> None:
        self._load("validate", ckpt_path)
        if not any(track.labels for track in datamodule.val):
            raise HiarError(
                f"{datamodule.root}: no labelled data is held out for validation. Use `hiar test`."
            )
        self.trainer.validate(model, datamodule=datamodule, verbose=verbose)

    def test(self, model: Task, datamodule: DataModule, ckpt_path: str | None, verbose: bool) -> None:
        self._load("test", ckpt_path)
        assert self._entry is not None
        datamodule.choose_test(self._entry.get("trained_on", {}))
        self.trainer.test(model, datamodule=datamodule, verbose=verbose)


def _expanded(options: list[str]) -> tuple[list[str], list[dict[str, Any]], str | None]:
    """The options with each config's text in the place of its name; those configs; and `--ckpt_path`."""
    out: list[str] = []
    configs: list[dict[str, Any]] = []
    checkpoint = None
    rest = iter(options)
    for option in rest:
        name, equals, value = option.partition("=")
        if name not in ("-c", "--config", "--ckpt_path"):
            out.append(option)
            continue
        if not (value := value if equals else next(rest, "")):
            raise HiarError(f"{name} needs a value.")
        if name == "--ckpt_path":
            checkpoint = value
        else:
            configs.append(read_config(value))
            checkpoint = configs[-1].pop("ckpt_path", None) or checkpoint
            out += ["--config", json.dumps(configs[-1], default=str)]
    return out, configs, checkpoint


def _stored_settings(entry: dict[str, Any], checkpoint: str, options: list[str]) -> dict[str, Any]:
    """The config that a checkpoint brings. Its choice of recordings goes if the options make another."""
    config = stored_config(entry, checkpoint)
    data = config["data"]
    given = {
        x.partition("=")[0]: x.partition("=")[2] if "=" in x else after
        for x, after in zip(options, [*options[1:], ""], strict=False)
    }
    data["root"] = data["root"] or None  # a model that was trained on data in memory has none
    if str(Path(given.get("--data.root", data["root"] or "")).resolve()) != data["root"]:
        data |= {"test_subjects": None, "split": None, "where": None}
    elif given.keys() & {"--data.test_subjects", "--data.split"}:
        data |= {"test_subjects": None, "split": None}
    return config


def _open(checkpoint: str, command: str) -> dict[str, Any]:
    """The `hiar` entry of a checkpoint that is sound, trusted, and of use to this command."""
    stored = read_checkpoint(checkpoint, expect_finished=command != "fit")
    restore(stored["hiar"], checkpoint)
    if command == "fit" and not stored.get("optimizer_states"):
        raise HiarError(
            f"{checkpoint}: is a classical or an adapted model, so it has no training to resume. "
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
        first = _stored_settings(entry, checkpoint, options)
        options += ["--ckpt_path", checkpoint]
    elif command != "fit" and not any(x.startswith(("-h", "--help", "--print_config")) for x in options):
        raise HiarError(f"`hiar {command}` needs a model. Give it with `--ckpt_path RUN/model.ckpt`.")
    elif not any(isinstance(x.get("model"), dict) and "class_path" in x["model"] for x in configs):
        first = {"model": {"class_path": CLASSES["network"]}}
    has_stored_model_settings = entry is not None and entry["kind"] == "network"
    with trainers.quiet_lightning(), using_stored_settings() if has_stored_model_settings else nullcontext():
        Cli([command, "--config", json.dumps(first), *options], entry)
