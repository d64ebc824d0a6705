"""The features that a network's encoder gives each frame, for clustering and plots."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray

from hiar.data.runner import Runner
from hiar.data.spec import Spec
from hiar.errors import HiarError
from hiar.inference.members import members_of
from hiar.inference.scores import score_recording
from hiar.nn.runner import NetworkRunner
from hiar.timelines.timeline import matched, recordings_of

if TYPE_CHECKING:
    import pandas as pd

FEATURES = "features"


class EncoderRunner:
    """A network's encoder as a `Runner`, whose one level, `FEATURES`, has a class for each feature."""

    def __init__(self, runner: NetworkRunner) -> None:
        self._runner, encoder = runner, runner.network.encoder
        names = tuple(f"feature_{number}" for number in range(encoder.features))
        context_s = encoder.reach * runner.spec.hop_s
        self.spec: Spec = replace(runner.spec, classes={FEATURES: names}, context_s=context_s)

    def __call__(self, signals: Mapping[str, NDArray[np.float32]]) -> dict[str, NDArray[np.float32]]:
        tensors = {name: torch.tensor(x, device=self._runner.device) for name, x in signals.items()}
        with torch.inference_mode():
            features, _ = self._runner.network.encoder(tensors)
        return {FEATURES: features.cpu().numpy()}


def embed(runner: Runner, source: Any) -> "pd.DataFrame":
    """A row for each frame that has data. `recording`, `start_s` and `end_s` index the features."""
    import pandas as pd

    networks = [member for member in members_of(runner).values() if isinstance(member, NetworkRunner)]
    if not networks:
        raise HiarError(
            "Only hiar's network has an encoder whose features can be read, and only in its checkpoint. Give "
            "the model.ckpt of the network, or of a blend that has it, and not an export or a baseline."
        )
    encoder = EncoderRunner(networks[0])
    hop_s, columns = encoder.spec.hop_s, encoder.spec.classes[FEATURES]
    names, frames, blocks = [], [np.zeros(0, np.int64)], [np.zeros((0, len(columns)), np.float32)]
    for recording in matched(recordings_of(source), runner.spec):
        for chunk in score_recording(encoder, recording):
            frames.append(chunk.first + np.flatnonzero(chunk.present))
            blocks.append(chunk.scores[FEATURES][chunk.present])
            names += [recording.name] * len(frames[-1])
    start_s = np.concatenate(frames) * hop_s
    places = {"recording": names, "start_s": start_s.round(6), "end_s": (start_s + hop_s).round(6)}
    index = pd.MultiIndex.from_frame(pd.DataFrame(places))
    return pd.DataFrame(np.concatenate(blocks), index, list(columns), copy=False)
