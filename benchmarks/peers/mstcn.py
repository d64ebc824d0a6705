"""MS-TCN (Abu Farha and Gall, CVPR 2019) on a strided, learned front end.

As in the paper, four stages of dilated residual layers each refine the probabilities of the stage before, and
each stage's loss is cross-entropy plus a truncated squared change of the log-probabilities. The paper reads
video features. Here convolutions make the frames' features from the signals. So that it trains on one core,
a stage has 6 layers and not 10, and the refining stages have 32 maps and not 64.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.peers.frames import Rows, at_positions
from benchmarks.peers.windowed import FLIP_SHARE, Task
from benchmarks.protocols import TICK_S, UNLABELLED
from hiar.training.optimiser import Muon

STEPS = 700
_MAPS = (64, 32, 32, 32)  # of each stage
_LAYERS = 6
_DROPOUT = 0.25
_SMOOTHING_WEIGHT, _LARGEST_CHANGE = 0.15, 4.0  # the paper's lambda and tau
_BATCH_FRAMES, _CROP_FRAMES = 768, 96
# Where labels outlast a crop, each crop shows one class, and a batch needs more and shorter ones.
_SHORT_CROP_FRAMES = 12
_PEAK_RATE, _WEIGHT_DECAY = 8e-3, 0.05
_HELD_OUT_SHARE = 0.7  # of the steps; the rest train on the validation subjects too
# hiar's augmentation, as in release 1.
_ROTATION_DEG, _TEMPO, _STRENGTH, _MISSING = 10.0, 0.15, 0.15, 0.3
_SLIP_SHARE, _SLIP_FACTOR = 0.15, 3.0


def _taps(x: Tensor, step: int) -> Tensor:
    """`(batch, frame, map)` beside its neighbours. A product with this is a convolution of three taps."""
    padded = functional.pad(x, (0, 0, step, step))
    return torch.cat([padded[:, : -2 * step], x, padded[:, 2 * step :]], 2)


class _Strided(nn.Module):
    """A convolution of three strides' width, with batch norm, on `(batch, time, input)`."""

    def __init__(self, inputs: int, maps: int, stride: int) -> None:
        super().__init__()
        self.width = stride * inputs
        self.linear, self.norm = nn.Linear(3 * self.width, maps, bias=False), nn.BatchNorm1d(maps)

    def forward(self, x: Tensor) -> Tensor:
        x = self.linear(_taps(x.reshape(len(x), -1, self.width), 1))
        return self.norm(x.flatten(0, 1)).relu().view_as(x)


class _Stage(nn.Module):
    """`(batch, frame, input)` to `(batch, frame, class)` logits."""

    def __init__(self, inputs: int, maps: int, classes: int) -> None:
        super().__init__()
        self.first, self.last = nn.Linear(inputs, maps), nn.Linear(maps, classes)
        self.dilated = nn.ModuleList(nn.Linear(3 * maps, maps) for _ in range(_LAYERS))
        self.pointwise = nn.ModuleList(nn.Linear(maps, maps) for _ in range(_LAYERS))

    def forward(self, x: Tensor) -> Tensor:
        x = self.first(x)
        for depth, (dilated, pointwise) in enumerate(zip(self.dilated, self.pointwise, strict=True)):
            change = pointwise(dilated(_taps(x, 2**depth)).relu())
            if self.training:
                change = change * functional.dropout(torch.ones_like(change[:, :1]), _DROPOUT)
            x = x + change
        return self.last(x)


class Network(nn.Module):
    """`(batch, channel, time)` to each stage's `(batch, frame, class)` logits."""

    def __init__(self, channels: int, classes: int, tick_samples: int, frame_ticks: int) -> None:
        super().__init__()
        maps, stride = _MAPS[0], 2 if frame_ticks % 2 == 0 else 1
        self.pooled = frame_ticks // stride
        self.front = nn.Sequential(_Strided(channels, maps, tick_samples), _Strided(maps, maps, stride))
        self.stages = nn.ModuleList(_Stage(classes if i else maps, n, classes) for i, n in enumerate(_MAPS))

    def forward(self, x: Tensor) -> Tensor:
        features = self.front(x.transpose(1, 2)).unflatten(1, (-1, self.pooled)).mean(2)
        logits = [self.stages[0](features)]
        for stage in self.stages[1:]:
            logits.append(stage(logits[-1].softmax(2)))
        return torch.stack(logits)

    def parameter_groups(self) -> list[dict[str, Any]]:
        """For `Muon`: the hidden layers' matrices, and the rest."""
        hidden = [x.linear for x in self.front]
        hidden += [x for stage in self.stages for x in (*stage.dilated, *stage.pointwise)]
        matrices = [x.weight for x in hidden]
        rest = [p for p in self.parameters() if all(p is not x for x in matrices)]
        return [{"params": matrices, "matrices": True, "weight_decay": _WEIGHT_DECAY}, {"params": rest}]


class MSTCN:
    max_hop_s = 1.0

    def __init__(self, task: Task, training_factor: float = 1) -> None:
        torch.manual_seed(task.seed)
        self.steps = round(training_factor * STEPS)
        self.task, self.frames, self.rng = task, task.frames, np.random.default_rng(task.seed)
        study = task.frames.study
        self._has_long_labels = task.label_s > _CROP_FRAMES * task.frames.hop_s
        self._crop_frames = _SHORT_CROP_FRAMES if self._has_long_labels else _CROP_FRAMES
        x = task.frames.windows(np.sort(self.rng.choice(task.train, 5000)), 1)
        self._mean, self._scale = x.mean(0), x.std(0) + 1e-6
        sizes = round(TICK_S * study.rate_hz), round(task.frames.hop_s / TICK_S)
        self.network = Network(x.shape[1], len(task.frames.classes), *sizes)

    def train(self) -> tuple[NDArray, str]:
        """Give probabilities for the validation frames from before it had seen them, and a note."""
        optimiser = Muon(self.network.parameter_groups(), _PEAK_RATE)
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimiser, _PEAK_RATE, self.steps, pct_start=0.1, cycle_momentum=False
        )
        first_steps = round(_HELD_OUT_SHARE * self.steps)
        self._fit(np.setdiff1d(self.task.train, self.task.validation), first_steps, schedule)
        held_out = self.predict(self.task.validation)
        self._fit(self.task.train, self.steps - first_steps, schedule)
        return held_out, f"{self.steps} steps"

    @torch.no_grad()
    def predict(self, rows: Rows) -> NDArray:
        self.network.eval()
        out = []
        pieces = self.frames.by_recording(rows, rows)
        if self._has_long_labels:
            # Short crops leave the widest dilations untrained, so a recording is read in such crops too.
            pieces = [
                x for own in pieces for x in np.array_split(own, math.ceil(len(own) / self._crop_frames))
            ]
        for own in pieces:
            recording = self.frames.owner[own[0]]
            samples = np.arange(len(own) * self.frames.hop_samples)
            first = (own[0] - self.frames.firsts[recording]) * self.frames.hop_samples
            x = at_positions(self.frames.study.series[recording].values, first + samples)
            out.append(self.network(torch.from_numpy((x - self._mean) / self._scale)[None])[-1, 0].softmax(1))
        return torch.cat(out).double().numpy()

    def _fit(self, rows: Rows, steps: int, schedule: torch.optim.lr_scheduler.LRScheduler) -> None:
        """Crops are drawn evenly over time, and the loss balances the classes."""
        self.network.train()
        targets = np.full(len(self.frames.y), UNLABELLED)
        targets[rows] = self.frames.y[rows]
        labelled = np.flatnonzero(targets != UNLABELLED)
        counts = np.bincount(targets[labelled], minlength=len(self.frames.classes))
        weights = torch.tensor(1 / np.maximum(counts, 1), dtype=torch.float32)
        for _ in range(steps):
            drawn = self.rng.choice(labelled, _BATCH_FRAMES // self._crop_frames)
            x, y = zip(*(self._crop(row, targets) for row in drawn), strict=True)
            log_p = self.network(torch.from_numpy(self._reworn(np.stack(x)))).log_softmax(3)
            true = torch.from_numpy(np.stack(y)).flatten().repeat(len(log_p))
            change = (log_p[:, :, 1:] - log_p[:, :, :-1].detach()).abs().clamp(max=_LARGEST_CHANGE)
            loss = functional.nll_loss(log_p.flatten(0, 2), true, weights, ignore_index=UNLABELLED)
            schedule.optimizer.zero_grad()
            (loss + _SMOOTHING_WEIGHT * change.square().mean()).backward()
            nn.utils.clip_grad_norm_(self.network.parameters(), 1.0, foreach=True)
            schedule.optimizer.step()
            schedule.step()

    def _crop(self, row: int, targets: NDArray) -> tuple[NDArray, NDArray]:
        """The signal around a frame at a random tempo, kept within its recording, and its frames' classes."""
        recording, hop = self.frames.owner[row], self.frames.hop_samples
        first, stop = self.frames.firsts[recording : recording + 2]
        speed = math.exp(math.log1p(_TEMPO) * self.rng.uniform(-1, 1))
        span = speed * self._crop_frames
        start = np.clip(row - first - span * self.rng.random(), 0, max(stop - first - span, 0))
        positions = start * hop + speed * np.arange(self._crop_frames * hop)
        places = first + (start + speed * (np.arange(self._crop_frames) + 0.5)).astype(int)
        y = np.where(places < stop, targets[np.minimum(places, stop - 1)], UNLABELLED)
        return at_positions(self.frames.study.series[recording].values, positions), y

    def _reworn(self, x: NDArray) -> NDArray:
        """`(crop, channel, time)` with its devices turned, flipped, scaled or absent, and standardised."""
        channels, rng = self.frames.study.channels, self.rng
        devices = channels.device.max() + 1
        x *= channels.flips(len(x), FLIP_SHARE, rng)[..., None]
        angles = rng.normal(0, _ROTATION_DEG, (len(x) * devices, 3))
        angles *= np.where(rng.random((len(angles), 1)) < _SLIP_SHARE, _SLIP_FACTOR, 1)
        turns = Rotation.from_rotvec(angles, degrees=True).as_matrix().reshape(len(x), devices, 3, 3)
        for axes in channels.vectors:
            x[:, axes] = turns[:, channels.device[axes[0]]].astype(np.float32) @ x[:, axes]
        gains = np.exp(rng.normal(0, _STRENGTH, (len(x), devices)))[:, channels.device, None]
        level = x.mean(2, keepdims=True)
        x = (level - self._mean + (x - level) * gains.astype(np.float32)) / self._scale
        if devices > 1:
            absent = rng.integers(devices, size=(len(x), 1)) == channels.device
            x[absent & (rng.random((len(x), 1)) < _MISSING)] = 0
        return x
