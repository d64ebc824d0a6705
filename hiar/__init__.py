"""Hierarchical activity recognition from wearable sensors.

The public names are those in `__all__`. They are imported on first use, so `import hiar` is quick.
"""

import importlib
from typing import Any

__version__ = "0.3.0"

_PUBLIC = {
    "HiarError": "hiar.errors",
    "HiarWarning": "hiar.errors",
    "trusting": "hiar.trust",
    "read": "hiar.studies.folder",
    "register_format": "hiar.io.formats.own",
    "simulate": "hiar.studies.simulate",
    "fit": "hiar.training.run",
    "adapt": "hiar.model",
    "load": "hiar.model",
    "export": "hiar.exporting.export",
    "Stream": "hiar.streaming.stream",
    "compare": "hiar.evaluation.compare",
    "suggest": "hiar.labelling.suggestions",
    "audit": "hiar.labelling.auditing",
    "ClipClassifier": "hiar.estimator",
}
__all__ = list(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module 'hiar' has no attribute {name!r}")
    return getattr(importlib.import_module(_PUBLIC[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
