"""What the strong baselines do beyond tests/test_contract.py."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

import hiar
from hiar.baselines.strong.minirocket import LinearClassifier
from hiar.baselines.strong.runner import restore, untrained
from hiar.data.spec import SensorSpec, Spec
from hiar.data.track import Track, layout_of
from hiar.fitting.augment import Augmentation
from hiar.fitting.boosting import fit_trees
from hiar.fitting.calibrating import calibrate
from hiar.fitting.feature_table import Examples, examples_of
from hiar.fitting.pipelines import default_strides, fit_pipeline
from hiar.fitting.ridge import fit_ridge
from hiar.inference.scores import score_tracks
from hiar.io.signal import Label
from hiar.training.datamodule import DataModule
from hiar.training.run import make_task, train

SMALL = {
    "boosted_trees": {"rounds": 6, "max_examples": 300},
    "minirocket": {"dilations": 2, "biases": 1, "max_examples": 300},
    "mstcn": {"steps": 12, "layers": 2, "width": 16, "batch_frames": 128},
}
CLASSES = {"atomic": ("first", "second"), "composite": ("early", "late")}
SPEC = Spec((SensorSpec("pads", 2, 8),), CLASSES, 0.5, atomic_overlap=True)
STILL = Augmentation(0, 0, 0, 0, 0, 0, 0)


def pads(seed, frames=240):
    """Each atomic class raises its own channel, and the two overlap. The later activity is noisier."""
    labels = [Label("composite", "early", 0, frames / 4), Label("composite", "late", frames / 4, frames / 2)]
    rows = np.random.default_rng(seed).normal(0, 0.05, (frames, 2, 4)).astype(np.float32)
    rows[frames // 2 :] *= 5
    for start in range(0, frames, 12):
        for channel, name in enumerate(CLASSES["atomic"]):
            first = start + 4 * channel
            rows[first : first + 8, channel] += 2
            labels.append(Label("atomic", name, first / 2, first / 2 + 4))
    return Track(
        f"r{seed}", f"s{seed}", 0, frames, 0.5, tuple(labels), layout_of(SPEC), rows.reshape(frames, 8)
    )


@pytest.fixture(scope="module", params=["boosted_trees", "minirocket"])
def pipeline(request):
    """The kind, and its runner trained on `pads`."""
    torch.manual_seed(0)
    sizes, fit = {"dilations": 2, "biases": 1, "block_outputs": 4}, lambda *x: fit_ridge(*x, 0.01)
    if request.param == "boosted_trees":
        sizes = {"rounds": dict.fromkeys(CLASSES, 12), "depth": 2, "softness": 0.5}
        fit = lambda *x: fit_trees(*x, 0.5)  # noqa: E731
    runner = untrained(request.param, SPEC, {"strides": default_strides(SPEC, [pads(0)]), **sizes})
    stages = fit_pipeline(runner, [pads(0), pads(1)], [pads(2)], fit, 600, 0.5, Augmentation())
    next(stages)
    calibrate(runner, [pads(2)], 0.5)
    assert len(list(stages)) == 1
    return request.param, runner


def test_overlapping_classes_and_a_level_with_longer_blocks_are_learned(pipeline):
    runner, track = pipeline[1], pads(9)
    assert runner.architecture["strides"] == {"atomic": 1, "composite": 4}
    (scores,) = score_tracks(runner, [track])
    assert ((scores["atomic"] > 0.5) == track.atomic(CLASSES["atomic"])).mean() > 0.95
    assert (scores["composite"].argmax(1) == track.composite(CLASSES["composite"])).mean() > 0.9


def test_rescaled_features_are_classified_as_such_and_survive_storing(pipeline):
    kind, runner = pipeline
    signals = {"pads": pads(9).signals(0, 37)["pads"][None]}
    features, before = runner.features(signals), runner(signals)
    scale, shift = torch.linspace(0.5, 2, features.shape[2]), torch.linspace(1, -1, features.shape[2])
    adapted = restore(kind, SPEC, runner.rescaled(scale, shift).dump())
    for level, expected in runner.classify(features * scale + shift).items():
        assert_allclose(adapted(signals)[level], expected, atol=1e-4)
        assert_allclose(runner.classify(features)[level], before[level], atol=1e-4)
        assert np.abs(expected.numpy() - before[level]).max() > 1e-3


def test_a_tree_that_tests_no_feature_is_refused_on_loading():
    sizes = {
        "strides": dict.fromkeys(CLASSES, 1),
        "rounds": dict.fromkeys(CLASSES, 2),
        "depth": 1,
        "softness": 1,
    }
    stored = untrained("boosted_trees", SPEC, sizes).dump()
    stored["state"]["branches.0.heads.atomic.classifier.columns"].fill_(10**6)
    with pytest.raises((ValueError, RuntimeError), match="out of range"):
        restore("boosted_trees", SPEC, stored)


def test_examples_are_the_features_of_their_frames_though_tracks_are_read_in_pieces():
    sizes = {"strides": dict.fromkeys(CLASSES, 1), "dilations": 1, "biases": 1, "block_outputs": 4}
    runner, tracks = untrained("minirocket", SPEC, sizes), [pads(0, 300), pads(1, 60)]
    model = runner.model
    model.branches[0].features.initialise(torch.randn(4, 2, 32))
    tables = examples_of(
        model.channels, model.branches[0], runner.spec, tracks[:1], tracks[1:], 10**4, 1, STILL
    )
    examples = tables["composite"]
    whole = [runner.features({"pads": x.signals()["pads"][None]})[0] for x in tracks]
    assert (examples.training, len(examples.targets)) == (900, 1080)  # each piece is read three times
    assert_allclose(examples.features[:300], whole[0], atol=1e-3)
    assert_allclose(examples.features[900:960], whole[1], atol=1e-3)
    assert examples.targets[:300].argmax(1).tolist() == [0] * 150 + [1] * 150


def test_both_ridge_fits_are_scikit_learns():
    random = np.random.default_rng(0)
    x, targets = random.normal(size=(30, 50)).astype(np.float32), np.eye(3)[random.integers(3, size=30)]
    weights = random.uniform(0.5, 2, 30).astype(np.float32)
    centred, classifier = x - np.average(x, 0, weights), LinearClassifier(torch.ones(50), 3)
    stages = fit_ridge(classifier, Examples(x.copy(), targets.astype(np.float32), weights, 20, True), 0.1)
    for count, _ in zip((20, 30), stages, strict=True):
        wanted = targets[:count] - np.average(targets[:count], 0, weights[:count])
        expected = Ridge(0.1 * 50, fit_intercept=False).fit(centred[:count], wanted, weights[:count])
        assert_allclose(classifier.weight, 6 * expected.coef_, atol=1e-4)


@pytest.mark.parametrize("name", SMALL)
def test_held_out_scores_do_not_depend_on_the_validation_labels(name, study, tmp_path):
    """Calibration scales the logits, so it is the order of the classes that must stay the same."""
    tasks = []
    for shift in (0, 1):
        data = DataModule(study, test_subjects=["p03"], levels=["composite"], sensors=["wrist_acc"])
        data.setup("fit")
        names = data.spec.classes["composite"]
        renamed = {x: names[(i + shift) % len(names)] for i, x in enumerate(names)}
        data.val = [
            replace(t, labels=tuple(replace(x, name=renamed[x.name]) for x in t.labels)) for t in data.val
        ]
        # With no limit and no balance, the same examples are chosen whatever the labels are.
        settings = SMALL[name] | ({} if name == "mstcn" else {"max_examples": 3000, "balance": 0})
        tasks.append(make_task(name, **settings))
        train(tasks[-1], data, tmp_path / str(shift), progress=False)
    held_out = [np.vstack([x["composite"] for x in task.held_out_scores]) for task in tasks]
    assert (held_out[0].argmax(1) == held_out[1].argmax(1)).mean() > 0.99
    final = np.vstack([x["composite"] for x in score_tracks(tasks[1].runner(), data.val)])
    assert tasks[1].has_seen_validation and np.abs(final - held_out[1]).max() > 1e-4


@pytest.mark.parametrize(
    ("name", "setting", "value"), [("boosted_trees", "depth", 20), ("minirocket", "max_examples", 10**5)]
)
def test_a_setting_out_of_range_is_named(name, setting, value):
    with pytest.raises(hiar.HiarError, match=f"model.{setting} is {value}. Choose a value from"):
        make_task(name, **{setting: value})
