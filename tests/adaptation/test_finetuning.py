import shutil

import numpy as np
import pandas as pd
import pytest
import torch

import hiar
from hiar.cli.main import main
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


def test_an_added_activity_is_found_and_the_rest_is_kept(study, tmp_path):
    names = sorted(set(pd.read_csv(study / "labels.csv").query("level == 'composite'").label))
    new, *old = names
    hiar.fit(
        relabelled(study, tmp_path / "old", lambda x: x[x.label != new]),
        out=tmp_path,
        model=SMALL | {"steps": 160},
        data={"test_subjects": ["p03"]},
        progress=False,
    )
    before = hiar.load(tmp_path / "model.ckpt")
    examples = relabelled(
        study, tmp_path / "new", lambda x: x[(x.label == new) & ~x.recording.str.startswith("p03")].head(3)
    )
    after = hiar.adapt(tmp_path / "model.ckpt", examples, tmp_path / "added.ckpt", steps=80)
    assert after.spec.classes["composite"] == (*old, new)
    assert same(
        state(before, ("encoder", "atomic.stem", "atomic.convolutions", "outputs.atomic")), state(after)
    )
    assert accuracy(after, study, "composite", [new]) > 0.6
    assert accuracy(after, study, "composite", old) > accuracy(before, study, "composite", old) - 0.15


def test_fine_tuning_learns_a_wearer_who_does_things_the_other_way(study, tmp_path):
    hiar.fit(
        study, out=tmp_path, model=SMALL | {"steps": 100}, data={"test_subjects": ["p03"]}, progress=False
    )
    swap = {"make soup": "make salad", "make salad": "make soup"}
    wearer = relabelled(
        study, tmp_path / "wearer", lambda x: x[x.recording.str.startswith("p03")].replace(swap)
    )
    after = hiar.adapt(tmp_path / "model.ckpt", wearer, tmp_path / "tuned.ckpt", steps=100)
    before = hiar.load(tmp_path / "model.ckpt")
    assert accuracy(after, wearer, "composite", swap) > accuracy(before, wearer, "composite", swap) + 0.3
    with pytest.raises(hiar.HiarError, match="the model itself"):
        hiar.adapt(tmp_path / "model.ckpt", wearer, tmp_path / "model.ckpt")


def test_labelled_sensors_are_matched_as_in_prediction(checkpoint, study, tmp_path, capsys):
    def adapted(root, *flags):
        main(
            [
                "adapt",
                str(checkpoint),
                "--data",
                str(root),
                "--out",
                str(root / "new.ckpt"),
                "--steps=2",
                *flags,
            ]
        )
        return state(hiar.load(root / "new.ckpt"))

    plain, renamed = (shutil.copytree(study, tmp_path / name) for name in ("plain", "renamed"))
    for path in list(renamed.glob("*/wrist_*.csv")):
        path.rename(
            path.with_name(path.name.replace("wrist_acc", "Wrist_Acc").replace("wrist_gyro", "watch_gyro"))
        )
    assert same(adapted(plain), adapted(renamed, "--sensor", "wrist_gyro=watch_gyro.csv"))


def test_a_few_wrong_labels_do_little_harm(model, checkpoint, study, tmp_path):
    def five_seconds(labels):
        first = labels.query("level == 'composite'").head(1)
        other = next(x for x in model.spec.classes["composite"] if x != first.label.item())
        return first.assign(label=other, end_s=first.start_s + 5)

    tuned = hiar.adapt(
        checkpoint, relabelled(study, tmp_path / "few", five_seconds), tmp_path / "new.ckpt", steps=50
    )
    assert accuracy(tuned, study, "composite") > accuracy(model, study, "composite") - 0.05
