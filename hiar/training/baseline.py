"""What the strong baselines' LightningModules share."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from hiar.data.spec import Spec
from hiar.training.base import Task, check_ranges

# The lowest and the highest value of each numeric setting.
_RANGES = {
    "rounds": (2, 5000),
    "learning_rate": (1e-6, 1),
    "depth": (1, 8),
    "softness": (1e-3, 4),
    "dilations": (1, 32),
    "biases": (1, 32),
    "block_outputs": (1, 1024),
    "penalty": (1e-4, 1e3),
    "max_examples": (50, 10**6),
    "balance": (0, 1),
    "steps": (1, 10**8),
    "batch_frames": (16, 10**6),
    "stages": (1, 8),
    "layers": (1, 10),
    "width": (4, 4096),
    "dropout": (0, 0.9),
    "smoothing_weight": (0, 10),
}


class BaselineTask(Task):
    """A strong baseline. Its checkpoint has its settings, and `has_seen_validation`."""

    def check_settings(self, **ranges: tuple[float, float]) -> None:
        """Refuse a setting that is outside its range. `ranges` replace the usual ones."""
        check_ranges(self.hparams, _RANGES | ranges)

    def dump(self) -> dict[str, Any]:
        runner: Any = self.runner()
        settings = {name: value for name, value in self.hparams.items() if not name.startswith("_")}
        return {
            **runner.dump(),
            "settings": settings | {"augmentation": asdict(self.hparams["augmentation"])},
            "has_seen_validation": self.has_seen_validation,
        }

    def restore(self, spec: Spec, model: Mapping[str, Any]) -> None:
        self.has_seen_validation = bool(model.get("has_seen_validation"))
