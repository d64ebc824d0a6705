"""The accuracy benchmark's peers, on simulated data."""

import shutil
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hiar
from benchmarks.peers import mstcn, smoothing, statistics
from benchmarks.peers.frames import cut_frames
from benchmarks.peers.run import make_task, run_peer
from benchmarks.peers.statistics import features_of
from benchmarks.protocols import Protocol, metrics
from benchmarks.variations import read_table
from hiar.studies.write import write_dataset

PROTOCOL = Protocol("simulated", "atomic")


@pytest.fixture(scope="module")
def prepared(study, tmp_path_factory):
    data, parent = hiar.read(study), tmp_path_factory.mktemp("prepared")
    write_dataset(parent / PROTOCOL.folder, map(data.load, data.names))
    return parent


@pytest.fixture(scope="module")
def task(prepared):
    return make_task(PROTOCOL, prepared, 0)[0]


def test_a_peer_beats_the_majority_and_reads_no_test_label(prepared, tmp_path):
    counts, note = run_peer("forest", PROTOCOL, prepared, 0, 0)
    majority, _ = run_peer("majority", PROTOCOL, prepared, 0, 0)
    assert metrics(*counts.values())["macro_f1"] > metrics(*majority.values())["macro_f1"] + 0.3
    root, folds = (
        shutil.copytree(prepared / PROTOCOL.folder, tmp_path / PROTOCOL.folder),
        PROTOCOL.test_folds(prepared),
    )
    labels = read_table(root / "labels.csv")
    tested = (labels["recording"].map(folds) == 0) & (labels["level"] == "atomic")
    labels.loc[tested, "label"] = labels.loc[tested, "label"].iloc[0]
    labels.to_csv(root / "labels.csv", index=False)
    again, same_note = run_peer("forest", PROTOCOL, tmp_path, 0, 0)
    predicted = [
        {name: x[1] for each in found.values() for name, x in each.items()} for found in (counts, again)
    ]
    assert again != counts and (predicted[0], note) == (predicted[1], same_note)


@pytest.mark.parametrize("hop_s", [0.5, None])
def test_flipped_features_are_those_of_flipped_signals(task, hop_s, monkeypatch):
    # The median of a window of even length is one of its two middle values, and a flip gives the other.
    monkeypatch.setattr(statistics, "_QUANTILES", np.array([0, 0.1, 0.25, 0.75, 0.9, 1]))
    study = replace(task.frames.study, series=task.frames.study.series[:1])
    (series,), flips = study.series, study.channels.flips(1, 1.0, np.random.default_rng(0))
    assert (flips < 0).sum() in (2, 4)  # two axes of each of one device's sensors
    turned = replace(study, series=[replace(series, values=series.values * flips.T)])
    features, expected = (features_of(cut_frames(each, "atomic", hop_s)) for each in (study, turned))
    found = features.flipped(features.values, flips.repeat(len(features.values), 0), study.channels)
    np.testing.assert_allclose(found, expected.values, atol=1e-3, rtol=1e-3)


def test_a_cap_takes_frames_from_the_commonest_classes(task):
    y = task.frames.y
    before = np.bincount(y[task.train][y[task.train] >= 0])
    after = np.bincount(
        y[task.frames.sample(task.train, len(before) * before.min(), np.random.default_rng(0))]
    )
    assert before.max() > before.min() and set(after) == {before.min()}


@given(st.integers(0, 99))
def test_viterbi_finds_each_recordings_best_path(seed):
    rng = np.random.default_rng(seed)
    each, moves = [rng.dirichlet(np.ones(3), n) for n in (4, 1, 3)], np.log(rng.dirichlet(np.ones(3), 3))
    for p, found in zip(each, smoothing.viterbi(each, moves, 1), strict=True):
        paths = np.array(list(product(range(3), repeat=len(p))))
        totals = np.log(p + 1e-3)[np.arange(len(p)), paths].sum(1) + moves[paths[:, :-1], paths[:, 1:]].sum(1)
        assert found.argmax(1).tolist() == paths[totals.argmax()].tolist()


def test_smoothing_is_chosen_only_where_it_helps(task):
    exact = np.eye(len(task.frames.classes))[task.frames.y[task.validation]]
    noisy = exact + 1.5 * np.random.default_rng(0).random(exact.shape)
    assert smoothing.choose(task, exact).name.endswith("none")
    assert not smoothing.choose(task, noisy).name.endswith("none")


@pytest.mark.parametrize("label_s", [2, 200])
def test_mstcn_gives_each_frame_probabilities(task, label_s):
    held_out, _ = mstcn.MSTCN(replace(task, label_s=label_s), training_factor=4 / mstcn.STEPS).train()
    assert held_out.shape == (len(task.validation), len(task.frames.classes))
    np.testing.assert_allclose(held_out.sum(1), 1, atol=1e-5)


def test_the_faster_transform_gives_aeons_features(task):
    pytest.importorskip("aeon")
    from benchmarks.peers.minirocket import MiniRocket

    peer, rows = MiniRocket(task), task.frames.sample(task.train, 40, np.random.default_rng(0))
    peer.fit_with(peer.options, rows, small=True)
    x = np.random.default_rng(0).normal(size=task.frames.windows(rows, peer.length).shape).astype(np.float32)
    np.testing.assert_allclose(peer.transform(x), peer.aeon.transform(x), atol=1e-6)
