"""Scaling a model's logits, so that its probabilities are right on the validation tracks."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import logit
from torch import Tensor

from hiar.baselines.strong.calibration import Calibration
from hiar.baselines.strong.runner import BaselineRunner
from hiar.data.track import Track
from hiar.inference.decoding import frame_targets
from hiar.inference.scores import Scores, score_tracks
from hiar.platt import fit_platt

_MOST_CALIBRATION_VALUES = 1 << 17
_PRIOR_FRAMES = 40  # leaving the logits as they are counts for this many held-out frames
_LEAST_PROBABILITY = 1e-30
_HIGHEST_PROBABILITY = 1 - 1e-7  # float32 cannot tell more from 1


def spread_evenly(weights: Tensor, count: int) -> Tensor:
    """Up to `count` indices, spread evenly over the weights. These must be on the CPU, for its float64."""
    cumulative = weights.double().cumsum(0)
    marks = (torch.arange(count) + 0.5) * cumulative[-1] / count
    return torch.searchsorted(cumulative, marks).unique()


def rarity(targets: Tensor, balance: float) -> Tensor:
    """A weight for each row of `(frame, class)` targets: that of its rarest class, or 0 if it has none."""
    positive = (targets == 1) & ~targets.isnan().any(1, keepdim=True)
    return (positive * positive.sum(0).clamp(min=1) ** -balance).amax(1)


def fit_scale(
    logits: np.ndarray, targets: np.ndarray, exclusive: bool, balance: float
) -> tuple[float, float]:
    """The slope and offset that make `(frame, class)` logits right about held-out frames.

    As in training, a class's frames together weigh their number to the power `1 - balance`.
    """
    if not (weights := rarity(torch.from_numpy(targets), balance)).any():
        return 1.0, 0.0
    rows = spread_evenly(weights, _MOST_CALIBRATION_VALUES // targets.shape[1]).numpy()
    terms, wanted = logits[rows, :, None], targets[rows]
    if not exclusive:
        terms, wanted = terms.reshape(-1, 1), wanted.ravel()
    (slope,), offset = fit_platt(terms, wanted, softmax=exclusive, prior=_PRIOR_FRAMES)
    return float(slope), offset


def calibrate(runner: BaselineRunner, tracks: Sequence[Track], balance: float) -> list[Scores]:
    """Calibrate a strong baseline's levels on held-out tracks. Give those tracks' calibrated scores."""
    calibrations = {x.level: x for x in runner.model.modules() if isinstance(x, Calibration)}
    for calibration in calibrations.values():
        calibration.set(1.0, 0.0)
    scores = score_tracks(runner, tracks)
    for level, calibration in calibrations.items() if tracks else ():
        p = np.concatenate([each[level] for each in scores]).astype(np.float64).clip(_LEAST_PROBABILITY)
        logits = np.log(p) if calibration.exclusive else logit(p.clip(max=_HIGHEST_PROBABILITY))
        targets = np.concatenate([frame_targets(runner.spec, level, track) for track in tracks])
        calibration.set(*fit_scale(logits, targets, calibration.exclusive, balance))
        calibrated = calibration(torch.from_numpy(logits).to(calibration.slope)).cpu().numpy()
        ends = np.cumsum([track.frames for track in tracks])
        for each, own in zip(scores, np.split(calibrated, ends[:-1]), strict=True):
            each[level] = own
    return scores
