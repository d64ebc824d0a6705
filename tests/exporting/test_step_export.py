import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hiar
from hiar.cli.main import main
from hiar.data.track import frame_signals
from hiar.errors import HiarError
from tests.exporting.test_export import examples, run_without, small
from tests.inference import toys
from tests.streaming.test_stream import blocks

FILES = ["step.pt", "step.onnx"]


@pytest.fixture(scope="module")
def live(study, tmp_path_factory):
    """The shipped config, trained briefly on one IMU."""
    run = tmp_path_factory.mktemp("live")
    data = {"sensors": ["wrist_acc", "wrist_gyro"]}
    hiar.fit(study, config="live", out=run, model={"steps": 20}, data=data, progress=False)
    return run / "model.ckpt"


@pytest.fixture(scope="module", params=FILES)
def step_file(request, live):
    if request.param.endswith("onnx"):
        pytest.importorskip("onnxruntime", reason="ONNX needs hiar's `onnx` extra")
    main(["export", str(live), "--step", "--out", str(live.parent / request.param)])
    return live.parent / request.param


def test_the_live_config_decides_within_a_second(live):
    assert hiar.load(live).spec.ahead_s == 0.5
    assert hiar.Stream(live).delay_s == 1


def test_the_step_for_one_imu_is_small(step_file):
    assert step_file.stat().st_size <= 300_000


@pytest.mark.parametrize("step_file", ["step.onnx"], indirect=True)
def test_the_example_in_the_docs_gives_the_checkpoints_classes_with_its_runtime_alone(step_file, live, study):
    model, frames = hiar.load(live), 240
    signals = frame_signals(hiar.read(study / "p01-morning"), model.spec, 0, frames)
    np.savez(step_file.parent / "samples.npz", **signals)
    (code,) = [x for x in examples("live.md") if f'"{step_file.name}"' in x]
    banned = ["hiar", "lightning", "torch"]
    rows = [line.split(maxsplit=3) for line in run_without(banned, code, step_file.parent).splitlines()]
    count = frames - model.spec.ahead_frames
    for level, scores in model.runner({name: x[None] for name, x in signals.items()}).items():
        own, scores = [row for row in rows if row[1] == level], scores[0, :count]
        assert [float(row[0]) for row in own] == [i * model.spec.hop_s for i in range(count)]
        assert_allclose([float(row[2]) for row in own], scores.max(1), atol=6e-4)
        assert [row[3] for row in own] == [model.spec.classes[level][k] for k in scores.argmax(1)]


def test_hiar_predicts_and_streams_from_a_step(step_file, live, study):
    source, model = hiar.read(study / "p01-morning"), hiar.load(step_file)
    wanted = hiar.load(live).predict(source)
    assert model.spec == hiar.load(live).spec
    toys.assert_same_rows(model.predict(source).to_dict("records"), wanted)
    stream = hiar.Stream(model, recording=source.name)
    pushes = [push for push in blocks(source, 2) if push[0].startswith("wrist")]
    toys.assert_same_rows([row for push in pushes for row in stream.push(*push)] + stream.close(), wanted)


def test_a_step_holds_none_of_this_computers_paths(step_file):
    contents = step_file.read_bytes()
    if step_file.suffix == ".pt":
        with zipfile.ZipFile(step_file) as archive:
            contents = b"".join(map(archive.read, archive.namelist()))
    assert str(Path(hiar.__file__).parent).encode() not in contents


def test_a_step_whose_state_has_a_wild_size_is_refused(live, tmp_path):
    path = tmp_path / "step.pt"
    with zipfile.ZipFile(path, "w") as archive:
        about = hiar.load(live).spec.to_dict() | {"state_size": 10**12}
        archive.writestr("step/extra/hiar.json", json.dumps(about))
        archive.writestr("step/constants.pkl", "")
    with pytest.raises(HiarError, match=r"is damaged.*ValueError"):
        hiar.load(path)


def test_what_has_no_step_is_refused(live, tmp_path):
    with pytest.raises(HiarError, match="--config live"):
        hiar.export(small(toys.SPEC), tmp_path / "step.pt", step=True)
    with pytest.raises(HiarError, match="torchscript or onnx"):
        hiar.export(live, tmp_path / "step.pt2", step=True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"delay_s": 0.1}, "shorter than a frame"), ({"pooling": "torch.nn.Identity"}, "stock parts")],
)
def test_settings_that_cannot_be_live_are_refused(study, settings, message):
    with pytest.raises(HiarError, match=message):
        hiar.fit(study, config="live", model=settings, progress=False)
