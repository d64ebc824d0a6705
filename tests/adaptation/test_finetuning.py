import shutil

import pandas as pd
import pytest

import hiar
from hiar.cli.main import main
from tests.networks import SMALL, accuracy, relabelled, same, state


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
