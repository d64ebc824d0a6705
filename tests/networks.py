"""What the tests of training and of fine-tuning share."""

import shutil

import numpy as np
import pandas as pd
import torch

from hiar.inference.scores import score_tracks
from hiar.training.datamodule import DataModule

SMALL = {"codewords": 8, "width": 48, "scales_s": [0.5, 2], "batch_frames": 256}


def accuracy(model, root, level, only=None):
    """On the subject that is left out of training."""
    data = DataModule(root, test_subjects=["p03"])
    data.setup("test", model.spec)
    classes = model.spec.classes[level]
    best = np.concatenate([each[level].argmax(1) for each in score_tracks(model.runner, data.test)])
    if level == "atomic":
        true = np.concatenate([track.atomic(classes) == 1 for track in data.test])
    else:
        true = np.concatenate(
            [track.composite(classes)[:, None] == range(len(classes)) for track in data.test]
        )
    rows = true[:, [classes.index(name) for name in only or classes]].any(1)
    return true[rows, best[rows]].mean()


def relabelled(study, path, change):
    shutil.copytree(study, path)
    change(pd.read_csv(study / "labels.csv")).to_csv(path / "labels.csv", index=False)
    return path


def state(model, part=""):
    return {k: v for k, v in model.runner.network.state_dict().items() if k.startswith(part)}


def same(a, b):
    return all(torch.equal(a[key], b[key]) for key in a)
