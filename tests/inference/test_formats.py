"""A model file that a user has must open in every later release, and give what it gave."""

import json
from pathlib import Path

import numpy as np
import pytest

import hiar
from hiar.data.spec import Spec
from tests.inference import toys

STORED = Path(__file__).with_name("stored")


@pytest.mark.parametrize("name", ["network-1.ckpt", "codebook_svm-1.ckpt"])
def test_a_checkpoint_of_format_1_gives_the_scores_it_gave(name):
    """Both were trained for a moment on simulated data. Never rewrite them: add newer ones."""
    runner = hiar.load(STORED / name).runner
    signals = {}
    for sensor in runner.spec.sensors:
        time_s = np.arange(round(4 * sensor.rate_hz)) / sensor.rate_hz
        signals[sensor.name] = (np.sin(np.outer([3, 7, 11], time_s)) + np.c_[[0, 0, 9.8]])[None].astype("f4")
    expected = json.loads((STORED / "scores.json").read_text())[name]
    for level, scores in runner(signals).items():
        np.testing.assert_allclose(scores[0, 3], expected[level], atol=1e-4)


def test_a_model_file_names_the_hiar_that_wrote_it():
    stored = toys.SPEC.to_dict()
    assert (stored["format_version"], stored["hiar_version"]) == (3, hiar.__version__)
    assert Spec.from_dict(stored, "model.ckpt") == toys.SPEC
    with pytest.raises(hiar.HiarError, match=r"model\.ckpt: has format version 4.*Upgrade hiar to 9\.1"):
        Spec.from_dict(stored | {"format_version": 4, "hiar_version": "9.1"}, "model.ckpt")
