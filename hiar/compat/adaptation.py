"""What earlier releases stored for adapting, in today's form."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor


def upgraded_reference(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Release 2 kept no spreads. Its networks standardise their features, so 0 and 1 are near enough."""
    if "centre" in stored:
        return dict(stored)
    some_means = next(iter(stored["means"].values()))[0].float()
    lacking = {"centre": torch.zeros_like(some_means), "spread": torch.ones_like(some_means)}
    return {**lacking, "slow_variance": math.inf, "brief_frames": {}, **stored}


def upgraded_memory(memory: Sequence[Mapping[str, Tensor]]) -> list[dict[str, Tensor]]:
    """Release 1 added nothing to the composite head's logits, so its remembered windows have no `rest`."""
    return [{"rest": torch.zeros_like(windows["present"]), **windows} for windows in memory]
