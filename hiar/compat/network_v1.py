"""Networks of format version 1, in today's modules and with the same probabilities."""

from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor


def is_version_1(model: Mapping[str, Any]) -> bool:
    return "calibration" in model["state"]


def from_version_1(levels: Collection[str], model: Mapping[str, Any]) -> dict[str, Any]:
    """A checkpoint's `model` entry, as it would be stored today."""
    architecture = dict(model["architecture"])
    has_readout = architecture.pop("readout") and "atomic" in levels
    architecture |= {
        "context_level": "composite" if "composite" in levels else None,
        "direct": False,
        "readouts": ("atomic",) * has_readout,
        "one_vs_all": True,
        "steadying_frames": 2,
    }
    return {**model, "architecture": architecture, "state": _state(levels, model["state"])}


def _state(levels: Collection[str], old: Mapping[str, Tensor]) -> dict[str, Tensor]:
    state = {"encoder.started": torch.tensor(True)}
    for key, value in old.items():
        key = key.replace(".scales.", ".codebooks.").replace(".codebook.", ".")
        key = key.replace("composite.convolutions.", "composite.pooling.")
        if key.startswith("readout."):
            key = f"outputs.atomic.{key}"
        if key.endswith("readout.weight"):  # it had no weights for the trends
            value = torch.cat([value, torch.zeros_like(value[:1])])
        if key.endswith(".usage"):
            state[key.replace(".usage", ".batches_seen")] = torch.tensor(1)
        state[key] = value
    atomic_slope, readout_slope, atomic_offset, composite_slope = state.pop("calibration")
    zero = torch.zeros(())
    blends = {
        "atomic": (atomic_slope, readout_slope, atomic_offset),
        "composite": (composite_slope, zero, zero),
    }
    for level in levels:
        names = (f"outputs.{level}.{name}" for name in ("head_slope", "readout_slope", "offset"))
        state |= zip(names, blends[level], strict=True)
    return state
