from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import hiar
from hiar.fitting.augment import Augmentation
from hiar.training.building import has_code, plain
from hiar.training.hierarchical import Hierarchical
from hiar.training.run_folder import RunFolder

SMALL = {"width": 16, "codewords": 4, "batch_frames": 64, "steps": 4}
pytestmark = pytest.mark.filterwarnings("ignore::hiar.HiarWarning")


@pytest.fixture(scope="module")
def recordings(study):
    dataset = hiar.read(study)
    return [dataset.load(name) for name in dataset.names]


def test_data_in_memory_gives_the_model_that_its_folder_gives(study, recordings, tmp_path):
    from_folder = hiar.fit(root=study, model=SMALL, progress=False)
    from_memory = hiar.fit(recordings, out=tmp_path, model=SMALL, progress=False)
    pd.testing.assert_frame_equal(from_memory.predict(recordings[0]), from_folder.predict(recordings[0]))
    assert yaml.safe_load((tmp_path / "config.yaml").read_text())["data"]["root"] == ""


def test_a_run_resumes_to_the_model_that_it_would_have_given(recordings, tmp_path, monkeypatch):
    options = {"model": {**SMALL, "steps": 21}, "progress": False, "resume": True}
    whole = hiar.fit(recordings[:2], out=tmp_path / "whole", **options)
    steps, end_epoch, step = [], RunFolder.on_train_epoch_end, Hierarchical.training_step

    def interrupt(*args):
        end_epoch(*args)
        raise MemoryError

    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(RunFolder, "on_train_epoch_end", interrupt)
        hiar.fit(recordings[:2], out=tmp_path / "cut", **options)
    monkeypatch.setattr(Hierarchical, "training_step", lambda *args: steps.append(1) or step(*args))
    resumed = hiar.fit(recordings[:2], out=tmp_path / "cut", **options)
    assert 0 < len(steps) < 21
    pd.testing.assert_frame_equal(resumed.predict(recordings[2]), whole.predict(recordings[2]), atol=1e-3)
    steps.clear()
    hiar.fit(recordings[:2], out=tmp_path / "cut", **options)
    assert not steps
    with pytest.raises(hiar.HiarError, match="began with other settings under 'model'"):
        hiar.fit(recordings[:2], out=tmp_path / "cut", **{**options, "model": SMALL})
    relabelled = [replace(recordings[0], labels=recordings[0].labels[1:]), recordings[1]]
    with pytest.raises(hiar.HiarError, match=r"labels or the signals .* have changed"):
        hiar.fit(relabelled, out=tmp_path / "cut", **options)


def test_settings_become_plain_values():
    given = {
        "a": np.int64(3),
        "b": (1, np.float32(0.5)),
        "c": Path("x"),
        "d": {"class_path": dict},
        "e": list,
    }
    assert plain(given) == {
        "a": 3,
        "b": [1, 0.5],
        "c": "x",
        "d": {"class_path": "builtins.dict"},
        "e": {"class_path": "builtins.list"},
    }
    assert [name for name, value in given.items() if has_code(value)] == ["d", "e"]
    assert not has_code(Augmentation())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"root": []}, "list of recordings is empty"),
        ({"model": {"head": dict}}, "no setting 'head'"),
        ({"data": {"hop": 1}}, "hop"),
        ({"seed": -1}, "seed is -1"),
        ({"resume": True}, "Give it as `out`"),
        (
            {"root": pd.DataFrame({"time": np.arange(99) / 10, "emg": np.arange(99.0) % 7})},
            "in memory.*no .*labels",
        ),
    ],
)
def test_a_mistake_gets_its_remedy(recordings, arguments, message):
    with pytest.raises(hiar.HiarError, match=message):
        hiar.fit(**{"root": recordings, "progress": False, **arguments})
