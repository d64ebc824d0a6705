from dataclasses import asdict, replace
from itertools import groupby

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics as reference

from hiar.data.spec import Spec
from hiar.data.track import Track
from hiar.evaluation.metrics import Tally, frames_of
from hiar.inference.decoding import Decoding
from hiar.inference.smoothing import Smoothing
from hiar.io.signal import Label


def track(labels, frames):
    return Track("r", "p", 0, frames, 1.0, tuple(labels), (), np.zeros((frames, 0), np.float32))


def tally(true, scores, classes="abc"):
    """`true` has a letter for each frame, and a dot where it is unlabelled. So may `scores`, for one-hot."""
    labels, start = [], 0
    for name, run in groupby(true):
        start += (length := len(list(run)))
        labels += [Label("composite", name, start - length, start)] * (name != ".")
    if isinstance(scores, str):
        scores = np.eye(len(classes))[[classes.index(x) for x in scores]]
    spec = Spec((), {"composite": tuple(classes)}, 1.0)
    out = Tally()
    out.add(frames_of(spec, "composite", np.asarray(scores), track(labels, len(true))))
    return out


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(st.text("abcz.", min_size=1, max_size=40), st.integers(0, 99))
def test_frame_metrics_equal_scikit_learns(true, seed):
    true += "a"
    scores = np.random.default_rng(seed).dirichlet(np.ones(3), len(true))
    known = np.array(list(true)) != "."
    y, ranked = np.array(list(true))[known], np.array(list("abc"))[np.argsort(-scores[known])]
    found = tally(true, scores).metrics()
    assert found["accuracy"] == pytest.approx(reference.accuracy_score(y, ranked[:, 0]))
    assert found["macro_f1"] == pytest.approx(
        reference.f1_score(y, ranked[:, 0], labels=np.unique(y), average="macro")
    )
    assert found["balanced_accuracy"] == pytest.approx(reference.balanced_accuracy_score(y, ranked[:, 0]))
    assert found["top2"] == pytest.approx((ranked[:, :2] == y[:, None]).any(1).mean())


def test_a_class_that_training_lacked_is_an_error():
    counts = tally("aazz", "aaab")
    assert counts.class_f1() == {"a": 0.8, "b": 0, "z": 0}
    assert counts.counts["confusion", "z", "a"] == 1


def test_the_most_confused_pairs_are_those_that_take_most_of_a_class():
    counts = tally("a" * 10 + "bb" + "cc", "bbb" + "a" * 7 + "cc" + "cc")
    assert counts.most_confused(5) == [("b", "c", 2, 1), ("a", "b", 3, 0.3)]


def test_segmental_f1_and_edit_score():
    # The found a's overlap the true one by 3/10 and 2/10, and only one may match; the long b by 10/14.
    found = tally("a" * 10 + "b" * 10, "aaacaa" + "b" * 14).metrics()
    assert [found[f"segmental_f1_{k}"] for k in (10, 25, 50)] == pytest.approx([4 / 6, 4 / 6, 2 / 6])
    assert found["edit_score"] == 0.5


def test_unlabelled_frames_count_for_nothing():
    found = tally("aa..aabb", "aacbaabb").metrics()
    assert found["accuracy"] == found["edit_score"] == found["segmental_f1_50"] == 1
    assert tally("...", "abc").metrics() == {}


def test_calibration_error():
    scores = [[0.95, 0.05, 0]] * 4 + [[0.55, 0.45, 0]] * 2
    expected = (4 * (0.95 - 0.5) + 2 * (1 - 0.55)) / 6
    assert tally("aabbaa", scores).metrics()["calibration_error"] == pytest.approx(expected)


def test_a_clip_gets_one_decision_from_its_mean_scores():
    clip = tally("bbb", [[0.51, 0.49, 0], [0.51, 0.49, 0], [0, 1, 0]])
    assert Tally.total([clip, tally("aa", "cc")]).metrics()["clip_accuracy"] == 0.5
    assert "clip_accuracy" not in Tally.total([clip, tally("ab", "ab")]).metrics()


def test_overlapping_atomic_labels_are_scored_one_against_all():
    spec = Spec((), {"atomic": ("stir", "walk")}, 1.0, atomic_overlap=True)
    labels = [Label("atomic", "stir", 0, 3), Label("atomic", "walk", 1, 3)]
    counts = Tally()
    counts.add(frames_of(spec, "atomic", np.array([[0.9, 0.6], [0.6, 0.9], [0.9, 0.1]]), track(labels, 3)))
    assert counts.class_f1() == {"stir": 1, "walk": 0.5}
    assert counts.metrics()["accuracy"] == 1


@pytest.mark.parametrize("hop_s", [0.125, 0.25, 1 / 3, 1, 2])
def test_a_model_with_another_hop_is_scored_on_the_same_frames(hop_s):
    labels = [Label("composite", "a", 4, 10), Label("composite", "b", 10, 16)]
    common = replace(track(labels, 12), first=4)
    first, stop = round(4 / hop_s), round(16 / hop_s)
    # The model changes from a to b at 12 s, which is two seconds late.
    scores = np.eye(2)[((np.arange(first, stop) + 0.5) * hop_s > 12).astype(int)]
    counts = Tally()
    counts.add(frames_of(Spec((), {"composite": ("a", "b")}, hop_s), "composite", scores, common, first))
    assert (counts.counts["frames",], counts.counts["correct",]) == (12, 10)


def test_the_timeline_is_scored_with_the_smoothing_that_the_model_chose():
    plain = Spec((), {"composite": ("a", "b")}, 1.0)
    decoding = asdict(
        replace(Decoding.of(plain, "composite"), smoothing=Smoothing(switch_cost=4, block_frames=8))
    )
    scores = np.array([[0.9, 0.1]] * 2 + [[0.4, 0.6]] + [[0.9, 0.1]] * 2)
    for spec, accuracy in ((plain, 0.8), (replace(plain, decoding={"composite": decoding}), 1)):
        counts = Tally()
        counts.add(frames_of(spec, "composite", scores, track([Label("composite", "a", 0, 5)], 5)))
        assert counts.metrics()["accuracy"] == counts.metrics()["balanced_accuracy"] == accuracy
