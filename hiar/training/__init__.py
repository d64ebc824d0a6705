"""The Lightning parts: the DataModule, the LightningModules and their callbacks.

The public names are imported on first use, because importing Lightning takes seconds.
"""

import importlib
from typing import Any

_PUBLIC = {
    "DataModule": "hiar.training.datamodule",
    "Hierarchical": "hiar.training.hierarchical",
    "Classical": "hiar.training.classical",
    "BoostedTrees": "hiar.training.pipelines",
    "MiniRocket": "hiar.training.pipelines",
    "MSTCN": "hiar.training.mstcn",
    "Blend": "hiar.training.blend",
}
__all__ = list(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module 'hiar.training' has no attribute {name!r}")
    return getattr(importlib.import_module(_PUBLIC[name]), name)


def __dir__() -> list[str]:
    return __all__
