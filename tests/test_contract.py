"""What every shipped config promises, whatever kind of model it is."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import hiar
from hiar.cli.main import main
from hiar.inference.scores import score_tracks
from hiar.training.configs import config_names
from hiar.training.datamodule import DataModule
from hiar.training.run import make_task, train
from hiar.training.trainer import make_trainer, quiet_lightning
from tests.quick import QUICK

CLOSE = {"atol": 2e-4, "rtol": 0}
QUICK_CLASSICAL = {"max_examples": 250}
EXPORTED = {*QUICK, "stats_rf"}


@pytest.fixture(scope="module")
def data(study):
    """One for all models, as in a fold of a comparison."""
    data = DataModule(study, test_subjects=["p03"])
    data.setup("fit")
    return data


@pytest.fixture(scope="module", params=config_names())
def fitted(request, data, tmp_path_factory):
    """The config's name, its task and its checkpoint."""
    name = request.param
    task = make_task(name, **QUICK.get(name, QUICK_CLASSICAL))
    return name, task, train(task, data, tmp_path_factory.mktemp(name), progress=False)


@pytest.fixture(scope="module")
def runner(fitted):
    return hiar.load(fitted[2]).runner


@pytest.fixture(scope="module")
def signals(data):
    return {name: x[None] for name, x in data.test[0].signals(0, 40).items()}


def run(*arguments):
    assert not main([str(each) for each in arguments])


def test_it_learns_and_the_test_loop_reports_what_the_file_scores(fitted, runner, data):
    name, task, checkpoint = fitted
    with quiet_lightning():
        trainer = make_trainer(checkpoint.parent, enable_progress_bar=False, logger=False)
        (results,) = trainer.test(task, datamodule=data, verbose=False)
    classes = runner.spec.classes["composite"]
    true = np.hstack([track.composite(classes) for track in data.test])
    found = np.vstack([each["composite"] for each in score_tracks(runner, data.test)]).argmax(1)
    accuracy = (found == true)[true >= 0].mean()
    assert results["test/composite_accuracy"] == pytest.approx(accuracy, abs=0.01)
    assert len(set(found)) == 1 if name == "majority" else accuracy > 1.5 / len(classes)


def test_the_checkpoint_is_plain_data_and_gives_the_trained_model(fitted, runner, signals):
    _, task, checkpoint = fitted
    assert torch.load(checkpoint, weights_only=True)["hiar"]["kind"] == task.kind
    assert runner.spec.classes == task.spec.classes and set(runner.spec.decoding) == {"atomic", "composite"}
    for level, scores in task.runner()(signals).items():
        assert_allclose(runner(signals)[level], scores, **CLOSE)


@pytest.mark.parametrize("frames", [0.3, 7.5])
def test_each_hop_begun_has_probabilities_whatever_is_missing(runner, signals, frames):
    spec = runner.spec
    sizes = {s.name: int(np.ceil(frames * spec.frame_samples(s))) for s in spec.sensors}
    batch = {name: x[..., : sizes[name]].repeat(4, 0) for name, x in signals.items()}
    batch["wrist_acc"][1] = np.nan
    for x in batch.values():
        x[2], x[3] = np.nan, 0
    scores = runner(batch)
    for level, names in spec.classes.items():
        assert scores[level].shape == (4, np.ceil(frames), len(names)) and scores[level].dtype == np.float32
        assert ((scores[level] >= 0) & (scores[level] <= 1)).all()
        assert_allclose(runner({name: x[:1] for name, x in batch.items()})[level], scores[level][:1], **CLOSE)
    assert_allclose(scores["composite"].sum(2), 1, **CLOSE)


def test_missing_samples_at_the_ends_change_nothing(runner, signals):
    spec, shift = runner.spec, 3 * runner.spec.align_frames
    padded = {
        s.name: np.pad(
            signals[s.name], [(0, 0), (0, 0), [shift * spec.frame_samples(s)] * 2], constant_values=np.nan
        )
        for s in spec.sensors
    }
    expected = runner(signals)
    for level, scores in runner(padded).items():
        assert_allclose(scores[:, shift:-shift], expected[level], **CLOSE)


def test_nothing_beyond_the_context_counts(runner, data):
    context = runner.spec.context_frames
    margin = 4 * runner.spec.align_frames
    near, far = (
        runner({name: x[None] for name, x in data.test[0].signals(88 - reach, 89 + reach).items()})
        for reach in (context, context + margin)
    )
    for level, scores in near.items():
        assert_allclose(scores[0, context], far[level][0, context + margin], **CLOSE)


def test_predict_writes_both_levels(fitted, runner, study, tmp_path):
    run("predict", fitted[2], study / "p03-morning", "--out", tmp_path / "timeline.csv")
    timeline = pd.read_csv(tmp_path / "timeline.csv")
    assert list(timeline) == ["recording", "level", "label", "start_s", "end_s", "confidence"]
    assert timeline.confidence.between(0, 1).all()
    for level, names in runner.spec.classes.items():
        rows = timeline[timeline.level == level]
        assert set(rows.label) <= set(names) and (rows.end_s - rows.start_s).sum() > 85


def test_it_is_exported_or_says_why_not(fitted, runner, signals, tmp_path):
    name, _, checkpoint = fitted
    out = tmp_path / "model.pt"
    if name not in EXPORTED:
        with pytest.raises(hiar.HiarError, match="cannot be exported"):
            hiar.export(checkpoint, out)
        assert not out.exists()
    else:
        hiar.export(checkpoint, out)
        assert_allclose(hiar.load(out).runner(signals)["composite"], runner(signals)["composite"], **CLOSE)


def test_a_users_classifier_from_the_command_line(study, tmp_path, capsys):
    config = tmp_path / "mine.yaml"
    config.write_text(
        "model:\n  class_path: hiar.tasks.classical.Classical\n  init_args:\n"
        "    encoder: {name: cells, features: statistical, cell_s: 1}\n"
        "    classifier: {name: sklearn.neighbors.KNeighborsClassifier, weights: distance}\n"
    )
    options = "--data.root", study, "--data.test_subjects", "p03", "--trainer.default_root_dir", tmp_path
    run("fit", "--config", config, "--model.classifier.n_neighbors", 3, *options)
    (neighbours,) = hiar.load(tmp_path / "model.ckpt").runner.heads["composite"].trained.classifier.fitted
    assert (neighbours.n_neighbors, neighbours.weights) == (3, "distance")
    logs = EventAccumulator(str(next(tmp_path.rglob("events.*")))).Reload()
    assert logs.Scalars("val/composite_accuracy")[-1].value > 0.3
    run("test", "--ckpt_path", tmp_path / "model.ckpt")
    assert "test/composite_accuracy" in capsys.readouterr().out


def test_a_classical_model_predicts_without_lightning_or_scikit_learn(study, data, tmp_path):
    checkpoint = train(make_task("handcrafted_svm", max_examples=250), data, tmp_path, progress=False)
    code = "import sys, hiar; hiar.load(sys.argv[1]).predict(sys.argv[2]); print(*sys.modules)"
    command = [sys.executable, "-c", code, checkpoint, study / "p03-morning"]
    modules = set(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())
    assert "hiar.baselines.runner" in modules and not {"lightning", "sklearn", "skops", "hmmlearn"} & modules
