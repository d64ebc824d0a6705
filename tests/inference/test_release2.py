"""What users stored with release 2 opens, and gives what it gave.

Release 2 itself wrote everything in `stored/release2.tar.xz`, from the simulated study and the input that
`stored/release1.tar.xz` holds. Never rewrite it: add newer archives.

    network.ckpt        a network with both levels, with its `config.yaml` and its three exports
    adapted.ckpt        that network adapted with no labels; `fine_tuned.ckpt` is adapted with labels
    live.ckpt           a live model, with its step exports `step.pt` and `step.onnx`
    own_part.ckpt       with `stored_cases.OwnHead` as its composite head
    stats_rf.ckpt       a classical model
    unfinished.ckpt     interrupted after 20 of its 40 steps
    *.pickle            a `ClipClassifier` of each kind, fitted on `stored_cases.clips()`
    layers.pt           the `state_dict` and the output of each of `stored_cases.layers()`
    probabilities.npz   what each model gave for release 1's input, and each classifier for its clips
    timelines.csv       each model's timeline of the recording `p02-evening`
"""

import functools
import pickle
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import hiar
from hiar.cli.main import main
from tests.inference import stored_cases

HERE = Path(__file__).parent
CHECKPOINTS = ("network", "adapted", "fine_tuned", "live", "own_part", "stats_rf", "unfinished")
EXPORTS = ("network.pt", "network.pt2", "network.onnx", "step.pt", "step.onnx")
MODELS = [*(f"{name}.ckpt" for name in CHECKPOINTS), *EXPORTS]
QUIET = ["--trainer.enable_progress_bar=false", "--trainer.logger=false"]
pytestmark = pytest.mark.filterwarnings("ignore:.*did not finish")


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release2")
    with tarfile.open(HERE / "stored" / "release1.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    (folder / "probabilities.npz").rename(folder / "input.npz")
    with tarfile.open(HERE / "stored" / "release2.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(HERE)  # where the user's part is imported from
        yield folder


@functools.cache
def opened(path):
    return hiar.load(path, trust=["stored_cases.OwnHead"])


def assert_same_probabilities(model, stored, name, atol=1e-4):
    with np.load(stored / "input.npz") as inputs, np.load(stored / "probabilities.npz") as arrays:
        scores = model.runner({sensor.name: inputs[f"input/{sensor.name}"] for sensor in model.spec.sensors})
        expected = {key.partition("/")[2]: arrays[key] for key in arrays if key.startswith(f"{name}/")}
    assert scores.keys() == expected.keys()
    for level in expected:
        np.testing.assert_allclose(scores[level], expected[level], atol=atol)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_gives_the_probabilities_and_the_timeline_it_gave(stored, name):
    model = opened(stored / name)
    assert_same_probabilities(model, stored, name)
    timeline = model.predict(hiar.read(stored / "study").load("p02-evening"))
    expected = pd.read_csv(stored / "timelines.csv").query("model == @name").drop(columns="model")
    pd.testing.assert_frame_equal(
        timeline[expected.columns], expected.reset_index(drop=True), check_dtype=False, atol=2e-3
    )


@pytest.mark.parametrize("name", ["network.pickle", "stats_rf.pickle"])
def test_a_pickled_classifier_gives_the_probabilities_it_gave(stored, name):
    classifier = pickle.loads((stored / name).read_bytes())
    with np.load(stored / "probabilities.npz") as arrays:
        np.testing.assert_allclose(classifier.predict_proba(stored_cases.clips()[0]), arrays[name], atol=1e-4)
    assert "wrist_acc" in repr(classifier.model_)


@pytest.mark.parametrize("name", stored_cases.layers())
def test_a_layer_takes_its_state_dict_and_gives_what_it_gave(stored, name):
    layer, x = stored_cases.layers()[name]
    kept = torch.load(stored / "layers.pt", weights_only=True)[name]
    layer.load_state_dict(kept["state"])
    with torch.no_grad():
        torch.testing.assert_close(layer.eval()(x), kept["output"], atol=1e-4, rtol=1e-4)


def test_the_config_of_a_run_trains_again(stored, tmp_path):
    places = [f"--data.root={stored / 'study'}", f"--trainer.default_root_dir={tmp_path}"]
    main(["fit", "--config", str(stored / "config.yaml"), "--model.steps=4", *places, *QUIET])
    assert hiar.load(tmp_path / "model.ckpt").spec.classes == opened(stored / "network.ckpt").spec.classes


def test_an_unfinished_run_resumes_to_its_last_step(stored, tmp_path):
    places = [f"--data.root={stored / 'study'}", f"--trainer.default_root_dir={tmp_path}"]
    main(["fit", "--ckpt_path", str(stored / "unfinished.ckpt"), *places, *QUIET])
    assert torch.load(stored / "unfinished.ckpt", weights_only=True)["global_step"] == 20
    assert torch.load(tmp_path / "model.ckpt", weights_only=True)["global_step"] == 40


def test_an_adapted_checkpoint_exports_with_the_probabilities_it_gave(stored, tmp_path):
    hiar.export(stored / "adapted.ckpt", tmp_path / "model.pt")
    assert_same_probabilities(hiar.load(tmp_path / "model.pt"), stored, "adapted.ckpt", atol=2e-4)


@pytest.mark.parametrize("name", ["network.ckpt", "adapted.ckpt"])
def test_a_checkpoint_can_still_be_adapted(stored, tmp_path, name):
    recording = hiar.read(stored / "study").load("p02-evening")
    assert len(opened(stored / name).predict(recording, adapt=True).attrs["adapted"]) == 1
    adapted = hiar.adapt(stored / name, stored / "study", tmp_path / "again.ckpt", steps=2)
    assert len(adapted.predict(recording))
