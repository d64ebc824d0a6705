"""A classical model's torch module, against the NumPy code that it repeats."""

import numpy as np
import pytest
import torch

import hiar
from hiar.exporting.export import trials
from hiar.training.datamodule import DataModule
from hiar.training.run import make_task, train

STATISTICAL = {"name": "cells", "features": "statistical", "cell_s": 0.25}
LOGISTIC = {"name": "sklearn.linear_model.LogisticRegression", "max_iter": 20}


def fitted(study, folder, **settings):
    data = DataModule(study, test_subjects=["p02", "p03"], hop_s=0.5, sensors=["wrist_acc"])
    task = make_task("stats_rf", max_examples=150, max_frames=300, **settings)
    return hiar.load(train(task, data, folder, progress=False)).runner


@pytest.mark.filterwarnings("ignore:lbfgs failed")
@pytest.mark.parametrize(
    "settings",
    [
        {"classifier": {"name": "sklearn.ensemble.ExtraTreesClassifier", "n_estimators": 5}},
        {"encoder": STATISTICAL, "pooling": {"name": "mean"}, "classifier": LOGISTIC, "standardize": True},
        {"encoder": STATISTICAL, "classifier": {"name": "rbf_svm"}, "standardize": True},
    ],
)
def test_the_module_gives_the_runners_probabilities(settings, study, tmp_path):
    runner = fitted(study, tmp_path, **settings)
    module, differences = runner.module(), []
    for signals in trials(runner.spec):
        found = module({name: torch.from_numpy(x) for name, x in signals.items()})
        differences += [
            np.abs(found[level].numpy() - p).max(2).ravel() for level, p in runner(signals).items()
        ]
    assert np.quantile(np.concatenate(differences), 0.99) < 1e-4  # rounding may move a frame across a split


def test_a_part_with_no_such_form_is_named(study, tmp_path):
    runner = fitted(study, tmp_path, pooling={"name": "rank"}, classifier={"name": "prior"})
    with pytest.raises(hiar.HiarError, match="cannot be exported, because its pooling Rank"):
        runner.module()


def test_a_forest_is_exported_as_onnx(study, tmp_path):
    trees = {"name": "sklearn.ensemble.ExtraTreesClassifier", "n_estimators": 3, "max_depth": 4}
    fitted(study, tmp_path, classifier=trees)
    assert hiar.export(tmp_path / "model.ckpt", tmp_path / "model.onnx") < 1e-4
