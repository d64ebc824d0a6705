"""The inputs and the layers behind `stored/release2.tar.xz`, built only from names that release 2 offered."""

import numpy as np
import torch
from torch import nn

from hiar.nn import (
    AtomicHead,
    CompositeHead,
    Encoder,
    HandcraftedBranch,
    MeanPooling,
    OrderPooling,
    Sensor,
    SoftCodebook,
    SubspaceBranch,
)


class OwnHead(nn.Module):
    """A user's composite head."""

    reach = 2

    def __init__(self, inputs, outputs, width=4):
        super().__init__()
        self.convolution = nn.Conv1d(inputs, width, 5, padding=2)
        self.out = nn.Linear(width, outputs)

    def forward(self, x):
        return self.out(self.convolution(x.transpose(1, 2)).transpose(1, 2).relu())


def waves(*shape):
    """A fixed signal that needs no random numbers, so it is the same under every version of NumPy."""
    index = np.arange(np.prod(shape), dtype=np.float64).reshape(shape)
    return torch.tensor(np.sin(0.37 * index) + 0.5 * np.sin(0.0021 * index**1.5), dtype=torch.float32)


def layers():
    """Each public layer, newly built, with the arguments of a call."""
    sensors = [
        Sensor("acc", 3, 20, kind="accelerometer", device="wrist", gravity=True),
        Sensor("gyro", 3, 20, kind="gyroscope", device="wrist"),
    ]
    signals = {
        "acc": waves(2, 3, 200) + torch.tensor([[0.0], [0.0], [9.8]]),
        "gyro": waves(2, 3, 200).flip(2),
    }
    frames, scores = waves(2, 20, 8), waves(2, 20, 3).sigmoid()
    branches = [HandcraftedBranch(3, 8, 4), SubspaceBranch(3, 8, 4, rank=2)]
    return {
        "SoftCodebook": (SoftCodebook(3, 4, 10, 5), signals["gyro"]),
        "Encoder": (Encoder(sensors, scales_s=(0.5, 1.0), codewords=4), signals),
        "Encoder, live": (Encoder(sensors, scales_s=(1.0,), codewords=4, causal=True, texture=True), signals),
        "AtomicHead": (AtomicHead(8, 3, width=8), frames),
        "CompositeHead": (
            CompositeHead(3, 2, width=8, pooling=OrderPooling(8, 7), branches=branches),
            scores,
        ),
        "OrderPooling": (OrderPooling(8, 7), frames),
        "MeanPooling": (MeanPooling(8, 3), frames),
        "HandcraftedBranch": (HandcraftedBranch(3, 8, 4), scores),
        "SubspaceBranch": (SubspaceBranch(3, 8, 4, rank=2), scores),
    }


def clips():
    """Twenty-four clips of two classes, `(clip, channel, time)` at 20 Hz, and their labels."""
    labels = np.array(["slow", "fast"] * 12)
    speed = np.where(labels == "slow", 0.3, 0.9)[:, None, None]
    return 0.3 * waves(24, 3, 60).numpy() + np.sin(speed * np.arange(60)).astype(np.float32), labels
