"""The batches of a training run: fresh windows while the encoder learns, and replayed ones after that."""

import math
from collections.abc import Sequence

from hiar.data.spec import Spec
from hiar.data.track import Track
from hiar.fitting.augment import Augmentation
from hiar.fitting.feature_cache import MOST_VALUES, FeatureCache
from hiar.fitting.windows import Windows
from hiar.nn.network import Network
from hiar.training.sizing import labelled_frames

_SHOWINGS = 3  # of an encoded window to the heads, on average
_FEWEST_FRAMES = 2048
_LATE_WEIGHT = 2  # the validation data joins late, so it gets this many times its share


class BatchSource:
    """Everything here depends on the seed, the encoder and a batch's number alone, so a run can be resumed.

    Attributes:
        windows: Draws fresh batches.
    """

    def __init__(
        self,
        network: Network,
        spec: Spec,
        tracks: Sequence[Track],
        batch_frames: int,
        balance: float,
        augmentation: Augmentation,
        seed: int,
    ) -> None:
        self.network, self._tracks = network, list(tracks)
        self.windows = Windows(tracks, spec, network.window_frames, batch_frames, balance, augmentation, seed)
        self._replay: FeatureCache | None = None
        self._round = 0
        self._round_frames, self._round_batches = _FEWEST_FRAMES, 1
        self._first_windows = self.windows
        self._added: tuple[Windows, float] | None = None

    def plan(self, batches: int) -> None:
        """Size the replay for a run. One too long for the memory has rounds, each with new windows."""
        frames = batches * self.windows.batch_frames / _SHOWINGS
        rounds = math.ceil(frames * self.network.encoder.features / MOST_VALUES)
        self._round_frames = max(round(frames / rounds), _FEWEST_FRAMES)
        self._round_batches = math.ceil(batches / rounds)

    def add(self, tracks: Sequence[Track]) -> None:
        """Train on these too from now on."""
        if not (frames := labelled_frames(tracks)):
            return
        self._added = self.windows.on(tracks), _LATE_WEIGHT * frames / labelled_frames(self._tracks)
        self.windows = self.windows.on([*self._tracks, *tracks])
        if self._replay is not None:
            self._fill(self._replay, *self._added)

    def forget(self) -> None:
        """The encoder has changed."""
        self._replay = None

    def replay(self, number: int) -> FeatureCache:
        """The encoded windows from which that batch is drawn."""
        if self._replay is None or number // self._round_batches != self._round:
            self._round, self._replay = number // self._round_batches, None
            replay = FeatureCache(self.network, self.windows.batch_frames, self.windows.seed)
            self._fill(replay, self._first_windows, 1.0)
            if self._added:
                self._fill(replay, *self._added)
            self._replay = replay
        return self._replay

    def _fill(self, replay: FeatureCache, windows: Windows, share: float) -> None:
        was_training = self.network.encoder.training
        self.network.encoder.eval()
        replay.add(windows.many(round(self._round_frames * share), self._round))
        self.network.encoder.train(was_training)
