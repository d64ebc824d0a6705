"""The validation data, encoded once for all its uses."""

from collections.abc import Sequence

import torch
from torch import Tensor

from hiar.data.spec import Spec
from hiar.data.track import Track
from hiar.fitting.batches import Batch, Chunks
from hiar.fitting.feature_cache import MOST_VALUES, encode
from hiar.nn.network import Network


class EncodedChunks:
    """Keeps the features of the validation data's `Chunks` for as long as the encoder does not change."""

    def __init__(self, network: Network, tracks: Sequence[Track], spec: Spec) -> None:
        self.network, self.tracks, self.chunks = network, tracks, Chunks(tracks, spec)
        self._kept: dict[int, tuple[Tensor, Tensor]] = {}

    def forget(self) -> None:
        self._kept.clear()

    def features(self, index: int, batch: Batch | None = None) -> tuple[Tensor, Tensor]:
        """The encoder's output for a chunk. `batch` is that chunk, where the caller has read it already."""
        if index in self._kept:
            features, present = self._kept[index]
            return features.float(), present
        encoded = encode(self.network, batch or self.chunks[index])
        features, present = encoded["features"].half(), encoded["present"]
        if sum(x.numel() for x, _ in self._kept.values()) < MOST_VALUES // 2:
            self._kept[index] = features, present
        return features.float(), present

    @torch.no_grad()
    def logits(self) -> list[dict[str, Tensor]]:
        """For each track, level to `(frame, class, 2)`: the heads' logits, and the readout's or zeros."""
        pieces: dict[int, dict[str, list[Tensor]]] = {id(track): {} for track in self.tracks}
        for index, (windows, frames, margin) in enumerate(self.chunks.items):
            features, present = self.features(index)
            for level, heads in self.network.head_logits(features, present).items():
                readout = self.network.outputs[level].readout
                both = torch.stack([heads, readout(features, present) if readout else 0 * heads], 3).cpu()  # type: ignore[operator]
                for row, (track, start) in enumerate(windows):
                    stop = min(frames - margin, track.frames - start)
                    pieces[id(track)].setdefault(level, []).append(both[row, margin:stop])
        return [{level: torch.cat(x) for level, x in pieces[id(track)].items()} for track in self.tracks]
