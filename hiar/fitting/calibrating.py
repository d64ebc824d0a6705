"""Calibrating a strong baseline on the validation tracks."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import logit

from hiar.baselines.frames import evenly_spaced
from hiar.baselines.strong.calibration import Calibration
from hiar.baselines.strong.runner import BaselineRunner
from hiar.data.track import Track
from hiar.inference.decoding import frame_targets
from hiar.inference.scores import Scores, score_tracks
from hiar.platt import fit_platt

_MOST_FRAMES = 4000
_PRIOR_FRAMES = 40  # leaving the logits as they are counts for this many held-out frames
_LEAST_PROBABILITY = 1e-30
_HIGHEST_PROBABILITY = 1 - 1e-7  # float32 cannot tell more from 1


def calibrate(runner: BaselineRunner, tracks: Sequence[Track], balance: float) -> list[Scores]:
    """Scale each level's logits so that its probabilities are right on held-out tracks. Give their scores.

    As in training, a class's frames together weigh their number to the power `1 - balance`.
    """
    calibrations = {x.level: x for x in runner.model.modules() if isinstance(x, Calibration)}
    for calibration in calibrations.values():
        calibration.set(1.0, 0.0)
    scores = score_tracks(runner, tracks)
    for level, calibration in calibrations.items() if tracks else ():
        p = np.concatenate([each[level] for each in scores]).astype(np.float64).clip(_LEAST_PROBABILITY)
        logits = np.log(p) if calibration.exclusive else logit(p.clip(max=_HIGHEST_PROBABILITY))
        targets = np.concatenate([frame_targets(runner.spec, level, track) for track in tracks])
        if not len(rows := _balanced_rows(targets, balance)):
            continue
        terms, wanted = logits[rows, :, None], targets[rows]
        if not calibration.exclusive:
            terms, wanted = terms.reshape(-1, 1), wanted.ravel()
        (slope,), offset = fit_platt(terms, wanted, softmax=calibration.exclusive, prior=_PRIOR_FRAMES)
        calibration.set(float(slope), offset)
        calibrated = calibration(torch.from_numpy(logits).to(calibration.slope)).cpu().numpy()
        ends = np.cumsum([track.frames for track in tracks])
        for each, own in zip(scores, np.split(calibrated, ends[:-1]), strict=True):
            each[level] = own
    return scores


def _balanced_rows(targets: NDArray[np.float32], balance: float) -> NDArray[np.int64]:
    """Evenly spaced frames of each class, among those whose `(frame, class)` targets are all known."""
    positive = (targets == 1) & ~np.isnan(targets).any(1, keepdims=True)
    counts = positive.sum(0)
    weights = (counts > 0) * counts ** (1.0 - balance)
    quotas = np.ceil(min(counts.sum(), _MOST_FRAMES) * weights / max(weights.sum(), 1)).astype(int)
    return np.concatenate(
        [evenly_spaced(np.flatnonzero(x), n) for x, n in zip(positive.T, quotas, strict=True)]
    )
