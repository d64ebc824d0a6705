import logging
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hiar.adaptation.hmm_classes import add_activity
from hiar.baselines.examples import inner_folds, labelled_sample
from hiar.baselines.frames import TRACK_STRIDE
from hiar.baselines.runner import restore
from hiar.data.spec import SensorSpec, Spec
from hiar.data.track import layout_of
from hiar.errors import HiarError, HiarWarning
from hiar.inference.scores import score_track
from hiar.io.signal import Label
from tests.baselines.toys import CONFIGS, GRID, accuracy, only, stored, track, train, training

TRACKS = [track(subject) for subject in "abc"]
TEST = track("d")
# Between them, these have every encoder, pooling and classifier.
KINDS = [
    *("codebook_svm", "handcrafted_rf", "pca_svm", "rank_pooling_svm", "participation_svm", "score_hmm"),
    *("primitives_svm", "string_matching", "multi_hmm", "stats_rf"),
]
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def clips(tracks, level):
    spans = [(only(t, level), t.span(x)) for t in tracks for x in t.labels if x.level == level]
    return [t.cut(span.start, span.stop) for t, span in spans]


def blanked(track, columns, value):
    rows = track.rows.copy()
    rows[:, columns] = value
    return replace(track, rows=rows)


def weakly(track):
    """Each activity's actions, known only to happen somewhere in it."""
    spans = [x for x in track.labels if x.level == "composite"]
    weak = {
        Label("atomic", x.name, span.start_s, span.end_s, weak=True)
        for span in spans
        for x in track.labels
        if x.level == "atomic" and span.start_s <= x.start_s < span.end_s
    }
    return replace(track, labels=(*spans, *sorted(weak, key=repr)))


def with_rare_class(track):
    return replace(
        track, labels=(*track.labels, Label("composite", "rare", 0, 1), Label("atomic", "blip", 0, 1))
    )


SHAPES = {
    "composite labels only": ([only(t, "composite") for t in TRACKS[:2]], "composite"),
    "atomic labels only": ([only(t, "atomic") for t in TRACKS[:2]], "atomic"),
    "clips": (clips(TRACKS[:2], "composite"), "composite"),
    "atomic clips beside recordings": (
        [*clips(TRACKS[:1], "atomic"), only(TRACKS[1], "composite")],
        "composite",
    ),
    "weak labels": ([weakly(t) for t in TRACKS[:2]], "composite"),
    "a sensor that is missing once": ([blanked(TRACKS[0], slice(24, 48), np.nan), TRACKS[1]], "composite"),
    "a class with two examples": ([with_rare_class(TRACKS[0]), TRACKS[1]], "composite"),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_every_kind_of_method_learns_from(shape):
    tracks, level = SHAPES[shape]
    memo = {}
    tests = clips([TEST], level) if shape == "clips" else [TEST]
    runners = {config: train(config, tracks, memo=memo) for config in KINDS}
    found = {config: float(np.mean([accuracy(r, t, level) for t in tests])) for config, r in runners.items()}
    assert min(found.values()) > 0.65, found


def test_every_kind_of_method_learns_beside_a_constant_channel_and_a_dead_sensor():
    values = np.r_[np.zeros(8), np.full(12, np.nan), np.full(12, np.inf)]
    tracks, memo = [blanked(t, np.r_[0:8, 24:48], values) for t in (*TRACKS[:2], TEST)], {}
    found = {
        config: accuracy(train(config, tracks[:2], memo=memo), tracks[2], "composite") for config in KINDS
    }
    assert min(found.values()) > 0.65, found


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("frames", [1, 72])
def test_signals_that_say_nothing_give_probabilities(frames):
    labels = [
        (Label("composite", name, 0, frames / 2), Label("atomic", name, 0, frames / 2)) for name in "xy"
    ]
    tracks, memo = [replace(blanked(TEST, slice(None), 1).cut(0, frames), labels=each) for each in labels], {}
    for config in KINDS:
        assert_allclose(score_track(train(config, tracks, memo=memo), TEST)["composite"].sum(1), 1, rtol=1e-5)


def test_no_samples_at_all_get_a_message():
    with pytest.raises(HiarError, match="hiar inspect"):
        train("stats_rf", [blanked(TEST, slice(None), np.nan)])


@pytest.mark.parametrize(
    ("config", "part", "settings"),
    [
        ("codebook_svm", "encoder", {"centre": True}),
        ("svd_svm", "pooling", {"select": 20, "components": None}),
        ("participation_rf", "pooling", {"threshold": 0.5, "one_vs_all": True}),
        ("score_hmm", "classifier", {"covariance": "full", "max_features": 2}),
        ("primitives_svm", "encoder", {"features": "statistical"}),
        ("stats_rf", "encoder", {"cell_s": 1e-9}),
        ("primitives_svm", "pooling", {"vocabulary": "gmm", "weighting": "binary", "size": 40}),
        ("multi_hmm", "classifier", {"selection": "backward", "criterion": "arithmetic", "states": 2}),
    ],
)
def test_options(config, part, settings):
    runner = train(config, TRACKS[:2], **{part: CONFIGS[config][part] | settings})
    assert accuracy(runner, TEST, "composite") > 0.65


def test_the_papers_durations_give_18_scores_in_a_window():
    runner = train("handcrafted_svm", TRACKS, window_s=45, atomic_window_s=5, score_hop_s=2.5)
    assert_array_equal(runner.heads["composite"].window.offsets, np.arange(-9, 9) * 5)


def test_overlapping_atomic_labels_are_scored_one_by_one():
    def with_posture(t):
        extra = [replace(x, level="atomic", name="stand") for x in t.labels if x.name == "cook"]
        return replace(t, labels=(*t.labels, *extra))

    for config in ("codebook_svm", "stats_rf", "primitives_svm"):
        runner = train(config, [with_posture(t) for t in TRACKS])
        true = with_posture(TEST).atomic(runner.spec.classes["atomic"])
        assert ((score_track(runner, TEST)["atomic"] > 0.5) == true).mean() > 0.87, config


def test_a_sensor_of_scores_replaces_the_atomic_stage():
    grid = Spec((SensorSpec("mine", 3, 2),), {}, 0.5)
    *tracks, test = (
        replace(t, layout=layout_of(grid), rows=t.atomic(("lift", "shake", "stir"))) for t in (*TRACKS, TEST)
    )
    runner = train("handcrafted_rf", tracks, grid=grid, scores="mine")
    assert list(runner.spec.classes) == ["composite"]
    assert accuracy(runner, test, "composite") > 0.9
    with pytest.raises(HiarError, match=r"no sensor 'theirs'\. It has: mine"):
        train("handcrafted_rf", tracks, grid=grid, scores="theirs")


def test_physical_features_without_an_accelerometer_say_what_is_used():
    grid = replace(GRID, sensors=tuple(replace(s, kind="other") for s in GRID.sensors))
    with pytest.warns(HiarWarning, match="Statistical features are used"):
        assert accuracy(train("primitives_svm", TRACKS, grid=grid), TEST, "composite") > 0.8


def test_majority_gives_the_class_with_the_most_time():
    scores = score_track(train("majority", [track("a", ("cook", "mix", "mix", "mix"))]), TEST)
    assert_allclose(scores["composite"], np.tile([0.25, 0.75], (TEST.frames, 1)), rtol=1e-5)


def test_the_search_chooses_by_held_out_subjects(caplog):
    classifier = {"name": "sklearn.tree.DecisionTreeClassifier"}
    with caplog.at_level(logging.INFO, "hiar"):
        runner = train("pca_rf", TRACKS, classifier=classifier, search={"min_samples_leaf": [999, 2, 998]})
    assert "{'min_samples_leaf': 2}" in caplog.text
    assert accuracy(runner, TEST, "composite") > 0.8


def test_search_true_is_the_papers_grid():
    def grid(config):
        return training(config, TRACKS, search=True).method.grid("model")

    assert [each["C"] for each in grid("pca_svm")] == [2**power for power in range(-6, 7)]
    assert [each["n_estimators"] for each in grid("pca_rf")] == list(range(600, 2001, 200))


def test_inner_folds_keep_subjects_whole():
    tracks = [track(subject) for subject in "abcabd"]
    folds = inner_folds(tracks, "atomic", np.arange(6) * TRACK_STRIDE)
    assert folds.tolist() == [0, 1, 2, 0, 1, 0]


def test_the_second_stage_learns_from_scores_of_subjects_that_the_first_has_not_seen():
    """Only one subject taps, so no out-of-fold score of that subject can say so."""
    tracks, memo = [track("a", ("cook", "type", "mix")), *TRACKS[1:]], {}
    runner = training("handcrafted_rf", tracks, memo).run()
    tap = runner.spec.classes["atomic"].index("tap")
    (scores,) = (value for key, (value, _) in memo.items() if '"scores"' in key)
    assert scores.values[20:34, 0, tap].max() == 0
    assert score_track(runner, tracks[0])["atomic"][20:34, tap].min() > 0.5


def test_shared_stages_are_computed_once_and_change_no_result():
    memo = {}
    first = training("codebook_svm", TRACKS, memo).run()
    second = training("pca_svm", TRACKS, memo)
    shared = second.run()
    assert shared.encoder is first.encoder and shared.scorer is first.heads["atomic"]
    assert second.reused_s > 0
    alone = training("pca_svm", TRACKS).run()
    assert_array_equal(score_track(shared, TEST)["composite"], score_track(alone, TEST)["composite"])


def test_a_bound_on_the_frames_keeps_every_class():
    tracks = [*[only(TEST, "composite")] * 200, only(track("e", ("type",)), "composite")]
    kept = labelled_sample(tracks, 500, seed=0)
    assert sum(t.frames for t in kept) < 600
    assert {x.name for t in kept for x in t.labels} == {"cook", "mix", "type"}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pooling": {"name": "max"}}, r"model\.pooling\.name is 'max'\. Choose from: mean"),
        ({"pooling": {"name": "mean", "size": 3}}, r"model\.pooling\.size is not a setting"),
        ({"pooling": {"name": "participation", "threshold": 90}}, "positive number up to 1"),
        ({"pooling": {"name": "sequence"}}, "reads vectors"),
        ({"encoder": {"name": "codebook", "codewords": 0}}, "whole number from 1"),
        ({"classifier": {"name": "collections.Counter"}}, "Counter is not a scikit-learn classifier"),
        ({"classifier": {"name": "sklearn.svm.SVR"}}, "not a scikit-learn classifier"),
        ({"classifier": {"name": "sklearn.svm.SVC", "c": 1}}, "page on SVC"),
        ({"classifier": {"name": "sklearn.svm.SVC", "C": -1}}, "SVC could not be trained"),
        (
            {"classifier": {"name": "sklearn.ensemble.ExtraTreesClassifier", "random_state": "x"}},
            "not be trained",
        ),
        ({"search": {"C": 1}}, "list the values"),
        ({"vote": ["svm"]}, r"model\.vote\[0\] is 'svm'"),
        ({"window_s": float("nan")}, r"model\.window_s"),
    ],
)
def test_a_wrong_setting_is_named(settings, message):
    with pytest.raises(HiarError, match=message):
        train("codebook_svm", TRACKS[:1], **settings)


@pytest.mark.filterwarnings("error::hiar.errors.HiarWarning")
@pytest.mark.parametrize(
    ("config", "level", "name"), [("score_hmm", "composite", "type"), ("multi_hmm", "atomic", "tap")]
)
def test_an_added_activity_is_recognised_and_leaves_the_others_as_they_were(config, level, name):
    before = train(config, [only(t, level) for t in TRACKS])
    count = len(before.spec.classes[level])
    lists = dict.fromkeys(("thresholds", "abreu_thresholds", "min_duration_s"), [0.4] * count)
    before.spec = replace(before.spec, decoding={level: lists})
    after = add_activity(before, [track("e", ("type", "cook", "type"))], level, [name])
    after = restore(after.spec, stored(after.dump()))
    assert after.spec.classes[level] == (*before.spec.classes[level], name)
    assert after.spec.decoding[level]["thresholds"] == [0.4] * (count + 1)
    assert accuracy(after, track("f", ("type",)), level) > 0.9
    kept = score_track(after, TEST)[level][:, :-1]
    assert_allclose(kept / kept.sum(1, keepdims=True), score_track(before, TEST)[level], atol=1e-5)


def test_an_added_activity_that_the_features_cannot_tell_apart_gets_a_warning():
    before = train("multi_hmm", [only(t, "composite") for t in TRACKS])
    with pytest.warns(HiarWarning, match="recognises only"):
        add_activity(before, [track("e", ("type", "cook", "type"))], "composite", ["type"])


@pytest.mark.filterwarnings("ignore::hiar.errors.HiarWarning")
def test_an_activity_can_be_added_behind_an_atomic_stage_of_the_same_level():
    after = add_activity(
        train("score_hmm", [only(TEST, "atomic")]), [track("e", ("type",))], "atomic", ["tap"]
    )
    assert score_track(after, TEST)["atomic"].shape == (TEST.frames, 4)


@pytest.mark.parametrize(
    ("config", "name", "message"),
    [("majority", "type", "no HMM"), ("score_hmm", "mix", "already has"), ("score_hmm", "nap", "No samples")],
)
def test_an_activity_that_cannot_be_added_gets_a_message(config, name, message):
    with pytest.raises(HiarError, match=message):
        add_activity(train(config, TRACKS[:1]), [TEST], "composite", [name])
