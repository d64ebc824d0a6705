"""Platt scaling of a classifier's evidence (its margins or log-probabilities) to probabilities."""

from dataclasses import dataclass

import numpy as np

from hiar.baselines.frames import Array
from hiar.platt import fit_platt


@dataclass(frozen=True)
class Calibration:
    """A softmax of `slope * evidence` or, where classes overlap, a sigmoid of that plus `offset`."""

    exclusive: bool
    slope: float = 1.0
    offset: float = 0.0

    def __call__(self, evidence: Array) -> Array:
        """`(example, class)` probabilities. Evidence of minus infinity gives 0."""
        logits = self.slope * evidence.astype(np.float64) + self.offset
        if self.exclusive:
            odds = np.exp(logits - logits.max(1, keepdims=True))
            return odds / odds.sum(1, keepdims=True)
        return (1 + np.tanh(logits / 2)) / 2

    def fit(self, evidence: Array, targets: Array) -> "Calibration":
        """Minimise the log loss on held-out examples, leaving out classes that their model never saw."""
        known = np.isfinite(evidence)
        rows = (known & targets).any(1)
        evidence, targets, known = evidence[rows], targets[rows], known[rows]
        if not rows.any() or (unit := float(evidence[known].std())) < 1e-9:
            return self
        # As in Platt's method, flawless held-out results earn only the confidence that their number supports.
        smoothing = 1 / (len(targets) + 2)
        if self.exclusive:
            wanted = targets * (1 - smoothing) + smoothing * known / known.sum(1, keepdims=True)
            slopes, _ = fit_platt(evidence[..., None] / unit, wanted, softmax=True)
            return Calibration(True, float(slopes[0] / unit))
        mean = float(evidence[known].mean())
        z, wanted = (evidence[known] - mean) / unit, np.where(targets[known], 1 - smoothing, smoothing)
        (slope,), offset = fit_platt(z[:, None], wanted)
        return Calibration(False, float(slope / unit), float(offset - slope * mean / unit))
