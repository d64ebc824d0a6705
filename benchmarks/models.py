"""The models of the accuracy benchmark: the network and its variants, the blend, and the other configs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from benchmarks.protocols import PROTOCOLS
from hiar.errors import HiarError

VARIANTS = Path(__file__).parent / "variants.yaml"
DEFAULT, BEST = "hiar", "best"
ADAPTED = {DEFAULT: "hiar-adapted", BEST: "best-adapted"}
# The yardstick is stored counts alone. docs/benchmark.md says what ran to give them.
PEERS = {
    "peer-majority": "Majority",
    "peer-lightgbm": "LightGBM",
    "peer-forest": "Forest",
    "peer-minirocket": "MiniRocket",
    "peer-mstcn": "MS-TCN",
}
STANDARDISED, RELEASE_2 = "peer-lightgbm-standardised", "release-2"
# The configs of the strong baselines, each with the peer that it stands for.
BASELINES = {"boosted_trees": "peer-lightgbm", "minirocket": "peer-minirocket", "mstcn": "peer-mstcn"}
_SUBJECTS_APART = [name for name, protocol in PROTOCOLS.items() if protocol.subject is None]
_ON_ATOMIC_SCORES = ["openpack", "gait-composite", "eating-composite"]
# The shipped configs of the papers' methods, and where each can run.
PAPERS = {"codebook_svm": list(PROTOCOLS), "primitives_svm": list(PROTOCOLS), "pca_rf": _ON_ATOMIC_SCORES}


@dataclass(frozen=True)
class Entrant:
    """How a model is run. The fields are the keys of `variants.yaml`.

    Attributes:
        protocols: Where it runs.
        config, model, data: A config, and overrides of its model's and its data's settings.
        labels: The arguments of `Relabelling`, which thins or swaps the training labels.
        about: Its description on the page of results.
        against: The model that it is compared with.
        adapts: The model whose kept checkpoints it adapts to each test subject. It then trains nothing.
    """

    protocols: Sequence[str] = tuple(PROTOCOLS)
    config: str = "hierarchical"
    model: Mapping[str, Any] = field(default_factory=dict)
    data: Mapping[str, Any] = field(default_factory=dict)
    labels: Mapping[str, Any] = field(default_factory=dict)
    about: str = ""
    against: str = DEFAULT
    adapts: str = ""

    @property
    def everywhere(self) -> bool:
        return set(self.protocols) == set(PROTOCOLS)


def read_variants(path: Path = VARIANTS) -> dict[str, Entrant]:
    try:
        return {f"hiar-{k}": Entrant(**v) for k, v in (yaml.safe_load(path.read_bytes()) or {}).items()}
    except TypeError as error:
        raise HiarError(
            f"{path}: a variant may have only these keys: {', '.join(vars(Entrant()))}."
        ) from error


def entrants(variants: Path = VARIANTS) -> dict[str, Entrant]:
    """Every model, by the name that `--models` takes."""
    return {
        **{name: Entrant(config=name) for name in BASELINES},
        DEFAULT: Entrant(),
        BEST: Entrant(config=BEST),
        **{name: Entrant(_SUBJECTS_APART, adapts=model) for model, name in ADAPTED.items()},
        **{name: Entrant(protocols, config=name) for name, protocols in PAPERS.items()},
        **read_variants(variants),
    }
