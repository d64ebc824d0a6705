"""A blend adapts wherever the network does, on a simulated wearer."""

import shutil

import numpy as np
import pandas as pd
import pytest

import hiar
from hiar.adaptation.sample import Sample
from hiar.adaptation.wearer import adapt_to
from hiar.inference.scores import score_track, score_tracks
from tests.adaptation.test_finetuning import relabelled
from tests.adaptation.test_running import run
from tests.adaptation.test_wearer import accuracy, gain, tracks_of

MEMBERS = {
    "hierarchical": {"model": {"steps": 40, "width": 24, "codewords": 8, "scales_s": [1.0]}},
    "boosted_trees": {"model": {"rounds": 8}},
    "majority": {"weight": 0.1},  # which has no features
}


@pytest.fixture(scope="module")
def path(study, tmp_path_factory):
    out = tmp_path_factory.mktemp("blend")
    hiar.fit(study, out=out, config="best", model={"members": MEMBERS}, data={"hop_s": 0.5}, progress=False)
    return out / "model.ckpt"


@pytest.fixture(scope="module")
def blend(path):
    return hiar.load(path)


def test_a_far_wearer_gains_and_a_near_one_loses_nothing(blend, study, far_study):
    assert gain(blend, tracks_of(far_study, blend), "composite") > 0.05
    assert gain(blend, tracks_of(study, blend), "composite") > -0.02


def test_the_trees_are_standardised_too_and_the_trained_blend_stays(blend, far_study):
    tracks, sample = tracks_of(far_study, blend), Sample(blend.spec)
    sample.add_tracks(tracks)
    before = score_track(blend.runner, tracks[0])["atomic"]
    old, new = (x.members["boosted_trees"] for x in (blend.runner, adapt_to(blend.runner, sample).runner))
    old_share, new_share = (accuracy(blend, score_tracks(x, tracks), tracks, "atomic") for x in (old, new))
    assert new_share > old_share + 0.05
    np.testing.assert_array_equal(score_track(blend.runner, tracks[0])["atomic"], before)


def test_the_checkpoint_gives_what_predict_does(blend, path, far_study, tmp_path):
    recording = shutil.copytree(far_study / "p01-morning", tmp_path / "p01-morning")
    with pytest.warns(hiar.HiarWarning, match="Try --adapt"):
        plain = blend.predict(recording)
    wanted = blend.predict(recording, adapt=True)
    assert not wanted.equals(plain)
    pd.testing.assert_frame_equal(
        hiar.adapt(path, recording, tmp_path / "new.ckpt").predict(recording), wanted
    )


def test_labels_outvote_the_members_that_cannot_learn_them(blend, path, study, tmp_path):
    swap = {"make soup": "make salad", "make salad": "make soup"}
    wearer = relabelled(study, tmp_path / "wearer", lambda x: x.replace(swap))
    tracks, tuned = tracks_of(wearer, blend), hiar.adapt(path, wearer, tmp_path / "new.ckpt", steps=60)
    before, after = (accuracy(x, score_tracks(x.runner, tracks), tracks, "composite") for x in (blend, tuned))
    assert list(tuned.runner.members) == list(MEMBERS)
    assert after > before + 0.3


def test_an_added_class_keeps_the_network_alone(path, study, tmp_path):
    renamed = relabelled(study, tmp_path / "new", lambda x: x.replace({"make soup": "cook"}))
    with pytest.warns(hiar.HiarWarning, match="network alone"):
        added = hiar.adapt(path, renamed, tmp_path / "new.ckpt", steps=2)
    assert added.spec.classes["composite"][-1] == "cook"
    assert len(added.predict(study / "p01-morning"))


def test_a_stream_adapts(blend, far_study):
    rows, notes = run(blend, hiar.read(far_study).load("p01-morning"), 30)
    assert rows
    assert notes[0].startswith("adapted from 1.0 min")
