from dataclasses import fields

import numpy as np
import pytest
import skops.io
import torch
from numpy.testing import assert_array_equal
from sklearn.tree import DecisionTreeClassifier

from hiar.baselines import parts, storage
from hiar.errors import HiarError
from hiar.inference.checkpoint import restore
from hiar.trust import UntrustedError
from tests.baselines.toys import GRID, stored, track, training

TREE = {"name": "sklearn.tree.DecisionTreeClassifier"}
BAYES = {"name": "sklearn.naive_bayes.GaussianNB"}
CLASSIFIERS = [
    TREE,
    BAYES,
    {"name": "sklearn.svm.SVC", "C": 4},
    {"name": "sklearn.linear_model.LogisticRegression"},
    {"name": "sklearn.linear_model.RidgeClassifier"},
    {"name": "sklearn.linear_model.SGDClassifier"},
    {"name": "sklearn.neighbors.KNeighborsClassifier"},
    {"name": "sklearn.discriminant_analysis.LinearDiscriminantAnalysis"},
    {"name": "sklearn.neural_network.MLPClassifier", "hidden_layer_sizes": [8], "learning_rate_init": 0.1},
    {"name": "sklearn.ensemble.HistGradientBoostingClassifier", "max_iter": 3},
    {"name": "sklearn.ensemble.GradientBoostingClassifier", "n_estimators": 3},
    {"name": "sklearn.ensemble.AdaBoostClassifier", "n_estimators": 3, "estimator": TREE},
    {"name": "sklearn.calibration.CalibratedClassifierCV", "estimator": BAYES, "cv": 2},
    {"name": "sklearn.ensemble.VotingClassifier", "estimators": [["a", TREE], ["b", BAYES]]},
]


@pytest.mark.parametrize("settings", CLASSIFIERS, ids=lambda s: s["name"].split(".")[-1])
def test_a_scikit_learn_classifier_learns_and_comes_back_from_a_file(settings):
    y = np.arange(90) % 3
    x = (np.random.default_rng(0).normal(size=(90, 3)) + 6 * np.eye(3)[y]).astype(np.float32)
    classifier = parts.build(parts.CLASSIFIERS, settings, "model.classifier")
    classifier.fit(x, np.eye(3, dtype=bool)[y], np.zeros(90), 0)
    assert (classifier(x).argmax(1) == y).mean() > 0.9
    assert_array_equal(storage.load(stored(storage.dump(classifier)), GRID)(x), classifier(x))


@pytest.fixture(scope="module")
def runner():
    return training("stats_rf", [track("a")]).run()


def reopen(runner, model):
    return restore({"kind": "classical", "spec": runner.spec.to_dict(), "model": model}, "model.ckpt")


def skops_model(value):
    state = torch.frombuffer(bytearray(skops.io.dumps(value)), dtype=torch.uint8)
    return {"version": 1, "parts": {"class": "skops", "state": state}}


def test_a_class_outside_the_closed_list_is_refused(runner):
    with pytest.raises(HiarError, match=r"model\.ckpt: the model in it is damaged"):
        reopen(runner, {"version": 1, "parts": {"class": "Path", "state": {}}})
    with pytest.raises(
        UntrustedError, match=r"model\.ckpt: the model uses the class tests.baselines.toys.track"
    ):
        reopen(runner, skops_model(track))


def test_a_tree_that_points_outside_its_arrays_is_refused(runner):
    tree = DecisionTreeClassifier().fit([[0], [1]], [0, 1])
    assert storage.load(skops_model(tree), GRID).predict([[1]]) == 1
    tree.tree_.feature[0] = 7
    with pytest.raises(ValueError, match="a tree is damaged"):
        storage.load(skops_model(tree), GRID)


def test_a_forest_with_a_cycle_is_refused(runner):
    model = runner.dump()
    head = model["parts"][2]["state"]["atomic"]["state"]
    head["trained"]["state"]["classifier"]["state"]["fitted"][0]["state"]["left"][0] = 0
    with pytest.raises(HiarError, match="damaged"):
        reopen(runner, model)


def test_a_later_version_asks_for_an_upgrade(runner):
    with pytest.raises(HiarError, match="Upgrade hiar"):
        reopen(runner, {**runner.dump(), "version": storage.VERSION + 1})


def test_what_version_1_stores():
    """Files hold these names. A change to them needs a new version, and a way to read this one."""
    layout = {
        "Codebook": "codewords width_s stride_s centre codebooks scales",
        "Cells": "features cell_s rounding",  # older files lack the last, and get its default
        "Means": "sensor",
        "Mean": "",
        "Context": "",
        "Handcrafted": "",
        "Subspace": "centre components select mean axes kept",
        "Rank": "ridge",
        "Participation": "threshold one_vs_all chosen",
        "Bag": "size vocabulary knee mean scale centres radii precisions offsets weighting",
        "String": "size vocabulary knee mean scale centres radii precisions offsets",
        "Unpooled": "",
        "RbfSvm": "C gamma fitted_gamma support weights bias",
        "Hmms": (
            "states covariance decode selection criterion max_features iterations "
            "floor features axes scale background chains"
        ),
        "Templates": "candidates templates",
        "Prior": "shares",
        "Head": "window trained calibration choice",
        "Histograms": "offsets",
        "Scaler": "mean scale",
        "Trained": "classifier seen",
        "Vote": "members",
        "Window": "offsets pooling scaler",
        "Calibration": "exclusive slope offset",
        "Chain": "start transitions means covariances typical",  # files without `typical` get its default
        "Forest": "classes roots left right feature threshold starts labels shares",
        "Linear": "weights bias",
        "Sklearn": "estimator columns fitted",
    }
    found = {name: " ".join(f.name for f in fields(part)) for name, part in storage._CLASSES.items()}
    assert (storage.VERSION, found) == (1, layout)
