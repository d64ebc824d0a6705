import os
import pickle
import random

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import estimator_checks

import hiar
from hiar.estimator import ClipClassifier
from hiar.training.configs import config_names, read_config
from tests.quick import QUICK

RATE_HZ = 20
SENSORS = {"wrist_gyro": 3, "wrist_acc": 3}  # not in the order of their names, as the model has them
CHEAP = {"config": "majority", "model": {"classifier": {"name": "sklearn.naive_bayes.GaussianNB"}}}
SMALL_NETWORK = {"steps": 20, "width": 16, "codewords": 4, "batch_frames": 64}


def simulated_clips(count=36, samples=40, seed=0):
    """Three classes that differ in how the wrist is tilted and in how fast it swings, from three people."""
    rng = np.random.default_rng(seed)
    y, time_s = np.arange(count) % 3, np.arange(samples) / RATE_HZ
    X = rng.normal(0, 0.1, (count, 6, samples))
    X[:, 0] += (1 + y[:, None]) * np.sin(
        2 * np.pi * (1 + y[:, None]) * time_s + rng.uniform(0, 6, (count, 1))
    )
    X[np.arange(count), 3 + y] += 9.81
    return X, y, np.arange(count) * 3 // count


X, Y, GROUPS = simulated_clips()


@pytest.fixture(scope="module")
def network():
    return ClipClassifier(RATE_HZ, SENSORS, model=SMALL_NETWORK).fit(
        X, np.array(["sit", "run", "é"])[Y], GROUPS
    )


class OnTables(ClipClassifier):
    """scikit-learn's checks make tables. Here each column becomes a channel that is constant in time."""

    def _clips(self, X, reset):
        if isinstance(X, list) or hasattr(X, "__array__"):
            X = np.asarray(X)
            X = np.repeat(X[:, :, None], 2, axis=2) if X.ndim == 2 and X.size else X
        return super()._clips(X, reset)

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = True
        return tags


# Some checks come again with other types of array. The last of each name is the strictest.
CHECKS = {
    check.func.__name__: (estimator, check)
    for estimator, check in estimator_checks.estimator_checks_generator(OnTables(4, **CHEAP))
}


@pytest.mark.parametrize(("estimator", "check"), CHECKS.values(), ids=CHECKS)
@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "name", ["check_fit_idempotent", "check_methods_subset_invariance", "check_estimators_pickle"]
)
def test_scikit_learns_checks_on_the_network(name):
    getattr(estimator_checks, name)("ClipClassifier", OnTables(4, model={**SMALL_NETWORK, "steps": 2}))


def test_the_network_learns_and_exports(network, tmp_path):
    new, y, _ = simulated_clips(seed=1)
    assert network.score(new, np.array(["sit", "run", "é"])[y]) > 0.9
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(network)).predict_proba(new), network.predict_proba(new)
    )
    accelerometer, gyroscope = network.model_.spec.sensors
    assert (accelerometer.kind, accelerometer.gravity, gyroscope.device) == ("accelerometer", True, "wrist")
    hiar.export(network.model_, tmp_path / "clips.pt")
    exported = pickle.loads(pickle.dumps(network))
    exported.model_ = hiar.load(tmp_path / "clips.pt")
    np.testing.assert_allclose(exported.predict_proba(new), network.predict_proba(new), atol=1e-4)


def test_padding_changes_nothing(network):
    padded = np.pad(X[:4], [(0, 0), (0, 0), (3, 25)], constant_values=np.nan)
    np.testing.assert_allclose(network.predict_proba(padded), network.predict_proba(X[:4]), atol=1e-6)
    assert network.predict_proba(X[:2, :, :1]).sum(1) == pytest.approx(1)


def test_cross_validation_pipelines_and_searches():
    classifier, folds = ClipClassifier(RATE_HZ, SENSORS, **CHEAP), GroupKFold(3)
    scores = cross_val_score(classifier, X, Y, groups=GROUPS, cv=folds, params={"groups": GROUPS})
    assert scores.tolist() == [1, 1, 1]
    pipeline = make_pipeline(FunctionTransformer(np.negative), clone(classifier))
    classifiers = [{"name": "prior"}, CHEAP["model"]["classifier"]]
    grid = {
        "clipclassifier__model__classifier": classifiers,
        "clipclassifier__model__max_examples": np.array([500]),
    }
    search = GridSearchCV(pipeline, grid, cv=GroupKFold(2), error_score="raise").fit(X, Y, groups=GROUPS)
    assert (search.best_index_, search.score(X, Y)) == (1, 1)
    assert classifier.model == CHEAP["model"] == {"classifier": classifiers[1]}


@pytest.mark.parametrize(
    "labels",
    [[10, 9, -1], [2.0, 1.0, 10.0], ["b", " b", ""], [True, False, True], pd.Categorical(["z", "y", "x"])],
)
def test_labels_come_back_as_they_were_given(labels):
    y = pd.Series(labels).iloc[Y]
    found = ClipClassifier(RATE_HZ, **CHEAP).fit(X, y).predict(X)
    assert found.tolist() == y.tolist()
    assert found.dtype == np.asarray(y).dtype


@pytest.mark.parametrize("config", config_names())
def test_every_shipped_config_runs(config):
    is_network = "Hierarchical" in str(read_config(config))
    settings = {"steps": 2} if is_network else QUICK.get(config)
    classifier = ClipClassifier(RATE_HZ, SENSORS, config=config, model=settings)
    probabilities = classifier.fit(X, Y, GROUPS).predict_proba(X[:5])
    assert probabilities.shape == (5, 3)
    assert probabilities.sum(1) == pytest.approx(1)


def test_it_leaves_no_trace(tmp_path, monkeypatch, capfd, recwarn):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HIAR_CACHE", str(tmp_path / "cache"))

    def states():
        return pickle.dumps((random.getstate(), np.random.get_state(), torch.get_rng_state().tolist()))

    before, seed, clips = states(), os.environ.get("PL_GLOBAL_SEED"), X.astype(np.float32)
    classifier = ClipClassifier(RATE_HZ, SENSORS, model={**SMALL_NETWORK, "steps": 2}, random_state=None)
    classifier.fit(clips, Y).predict(clips)
    assert (states(), os.environ.get("PL_GLOBAL_SEED")) == (before, seed)
    np.testing.assert_array_equal(clips, X.astype(np.float32))
    assert (list(tmp_path.iterdir()), tuple(capfd.readouterr()), list(recwarn)) == ([], ("", ""), [])


@pytest.mark.parametrize(
    ("settings", "clips", "message"),
    [
        ({}, X[:, 0], r"must be \(clip, channel, time\)"),
        ({"sensors": SENSORS}, X.transpose(0, 2, 1), "sensors names 6 channels.*transpose"),
        ({"sensors": ["wrist_acc"]}, X, "Give names and numbers"),
        ({"rate_hz": 0}, X, "rate_hz is 0"),
        ({}, X * np.where(np.arange(len(X)) == 7, np.nan, 1)[:, None, None], "Clip 7"),
    ],
)
def test_a_mistake_gets_its_remedy(settings, clips, message):
    with pytest.raises(ValueError, match=message):
        ClipClassifier(**settings).fit(clips, Y)


def test_acceleration_in_g_is_pointed_out():
    with pytest.warns(hiar.HiarWarning, match="wrist_acc shows gravity as if it were in g"):
        ClipClassifier(RATE_HZ, SENSORS, **CHEAP).fit(X / 9.81, Y)


def test_time_before_channels_is_warned_of():
    clips = np.random.default_rng(0).normal(size=(8, 50, 3))
    with pytest.warns(hiar.HiarWarning, match=r"\(8, 50, 3\), which looks like \(clip, time, channel\)"):
        hiar.ClipClassifier(rate_hz=25, config="majority").fit(clips, [0, 1] * 4)
