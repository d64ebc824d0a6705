"""`hiar export --like`, as an app uses it: the rows come from the device's files, and never from hiar."""

import json
import os
import re
import shutil
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hiar
from hiar.cli.main import main
from hiar.errors import HiarError
from hiar.exporting import like
from hiar.exporting.agreement import stepped
from hiar.exporting.device import Device, recording_like
from hiar.exporting.like_writers import open_like
from tests.exporting import devices
from tests.exporting.test_export import DOCS, examples
from tests.inference import toys

pytestmark = pytest.mark.filterwarnings("ignore::hiar.HiarWarning", "ignore:.*torch.jit")
SUFFIXES = {"torchscript": ".pt", "onnx": ".onnx"}
ROWS = devices.device_rows()


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    return devices.write_recording(tmp_path_factory.mktemp("device") / "walk", ROWS)


@pytest.fixture(scope="module")
def exported(recording, tmp_path_factory):
    """Gives a model and its export, and makes each once. A step spots, and a whole export does not."""
    made = {}

    def export(format, step):
        pytest.importorskip("onnxruntime" if format == "onnx" else "torch")
        if (format, step) not in made:
            path = tmp_path_factory.mktemp("like") / f"{'step' if step else 'recogniser'}{SUFFIXES[format]}"
            model = devices.model(live=step)
            assert hiar.export(model, path, step=step, like=recording, spot=step) <= 0.005
            made[format, step] = model, path, open_like(path, format)
        return made[format, step]

    return export


def decided(outputs, spec):
    starts_s = outputs.get("start_s", np.arange(len(outputs["atomic"])) * spec.hop_s)
    return [
        (level, start_s, [*names, None][k])
        for level, names in spec.classes.items()
        for start_s, k in zip(starts_s, outputs[f"{level}_decided"], strict=True)
    ]


def state_size(exported):
    return json.loads(exported("onnx", True)[1].with_name("hiar.json").read_text())["state_size"]


@pytest.mark.parametrize("format", SUFFIXES)
def test_a_whole_recording_gets_the_timeline(exported, recording, format):
    model, _, run = exported(format, False)
    outputs = run(ROWS)
    assert devices.share_alike(model, recording, decided(outputs, model.spec)) == 1
    in_gap = outputs["composite_decided"] == -1
    assert in_gap.sum() == pytest.approx((7 + 60) / 0.5, abs=4)
    assert_allclose(outputs["composite"].sum(1), ~in_gap, atol=1e-5)


@pytest.mark.parametrize("format", SUFFIXES)
def test_a_whole_export_takes_odd_rows(exported, format):
    _, _, run = exported(format, False)
    acc, gyro = ROWS.values()
    swapped = np.vstack([acc[:100], acc[101:110], acc[100:101], [[np.nan, 1, 1, 1]], acc[110:]])
    assert_array_equal(run(ROWS | {"wrist_acc": swapped})["composite"], run(ROWS)["composite"])
    for rows, frames in [((acc[:0], gyro[:0]), 0), ((acc[:1], gyro[:0]), 1), ((acc[:0], gyro[:90]), 7)]:
        outputs = run(dict(zip(ROWS, rows, strict=True)))
        assert outputs["composite"].shape == (frames, 3)
        assert (outputs["composite_decided"][:6] >= 0).all()
    with pytest.raises(Exception, match=r"span over 7 days|out of data bounds"):
        run({"wrist_acc": np.vstack([acc, acc[-1] + [1e6, 0, 0, 0]]), "wrist_gyro": gyro})


@pytest.mark.parametrize("format", SUFFIXES)
def test_misplaced_blocks_are_sorted_and_restarts_are_joined(exported, format):
    def scores(*blocks):
        return exported(format, False)[2]({"wrist_acc": np.vstack(blocks), "wrist_gyro": np.zeros((0, 4))})[
            "composite"
        ]

    first, second = np.split(ROWS["wrist_acc"][:1200].copy(), 2)
    assert_array_equal(scores(second, first), scores(first, second))
    assert len(scores(first, second, second)) == len(scores(first, second))
    second[:, 0] += first[-1, 0] + 0.02 - second[0, 0]
    restarted = second - [second[0, 0] - first[0, 0], 0, 0, 0]
    assert np.abs(scores(first, restarted) - scores(first, second)).mean() < 0.01  # the period is estimated


@pytest.mark.parametrize(("format", "push_s"), [("torchscript", 40), ("onnx", 0.17)])
def test_a_step_gets_the_timeline_however_the_rows_are_cut(exported, recording, format, push_s):
    model, _, run = exported(format, True)
    outputs = stepped(run, state_size(exported), ROWS, push_s)
    assert devices.share_alike(model, recording, decided(outputs, model.spec), spot=True) == 1
    assert len(outputs["start_s"]) == pytest.approx(72 / 0.5, abs=4)


@pytest.mark.parametrize("format", SUFFIXES)
def test_a_step_goes_on_without_a_sensor_and_after_a_restart(exported, format):
    _, _, run = exported(format, True)
    acc, nothing = ROWS["wrist_acc"][:500], np.zeros((0, 4))
    state = run({"wrist_acc": nothing, "wrist_gyro": nothing, "state": np.zeros(state_size(exported))})
    first = run({"wrist_acc": acc, "wrist_gyro": nothing, "state": state["next_state"]})
    assert first["start_s"].tolist() == [0.5 * i for i in range(len(first["start_s"]))]
    assert first["start_s"][-1] > acc[-1, 0] - acc[0, 0] - 4
    assert len(first["next_state"]) < state_size(exported) + 6 * 50 * 4
    restarted = acc - [1000, 0, 0, 0]
    again = run({"wrist_acc": restarted, "wrist_gyro": nothing, "state": first["next_state"]})
    assert_allclose(again["composite"], first["composite"], atol=1e-4)


def test_a_step_spreads_bursts(exported):
    run, steady = (
        exported("onnx", True)[2],
        np.column_stack([np.arange(700) / 50, ROWS["wrist_acc"][:700, 1:]]),
    )
    bursts = steady.copy()
    bursts[:, 0] = steady[::20, 0].repeat(20) + np.arange(700) % 20 * 0.001
    wanted, found = (
        stepped(
            run,
            state_size(exported),
            {"wrist_acc": x, "wrist_gyro": ROWS["wrist_gyro"][:1] * [0, 1, 1, 1]},
            0.4,
        )
        for x in (steady, bursts)
    )
    assert np.abs(found["composite"] - wanted["composite"]).mean() < 0.01


@pytest.mark.parametrize("step", [False, True])
def test_onnxruntime_opens_the_file_without_a_warning(exported, step, capfd):
    pytest.importorskip("onnxruntime").InferenceSession(exported("onnx", step)[1])
    assert capfd.readouterr().err == ""


def test_onnx_has_its_description_beside_it_and_a_name_for_each_node(exported):
    import onnx

    _, path, _ = exported("onnx", True)
    about, file = json.loads(path.with_name("hiar.json").read_text()), onnx.load(path)
    assert about == json.loads(file.metadata_props[0].value)
    assert [sensor["unit"] for sensor in about["device"].values()] == ["g", "deg/s"]
    assert len({node.name for node in file.graph.node} - {""}) == len(file.graph.node)
    with pytest.raises(HiarError, match="give it the checkpoint"):
        hiar.load(path)


@pytest.mark.parametrize(("format", "step"), [("torchscript", False), ("onnx", True)])
def test_the_python_examples_in_the_docs(exported, recording, format, step, monkeypatch, capsys):
    model, path, _ = exported(format, step)
    shutil.copytree(recording, path.parent, dirs_exist_ok=True)
    monkeypatch.chdir(path.parent)
    (code,) = [x for x in examples("export.md") if f'"{path.name}"' in x]
    exec(code, {})
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    found = [(level, float(start_s), None if label == "-" else label) for level, start_s, label in rows]
    assert devices.share_alike(model, recording, found, spot=step) == 1


def test_the_javascript_example_in_the_docs(exported, recording, tmp_path):
    folders = [*os.environ.get("NODE_PATH", "").split(os.pathsep), Path(sys.prefix, "node_modules")]
    modules = [Path(x).resolve() for x in folders if Path(x, "onnxruntime-web").is_dir()]
    if not modules or not shutil.which("node"):
        pytest.skip("needs Node, and `npm install --prefix .venv onnxruntime-web`")
    model, path, _ = exported("onnx", True)
    (tmp_path / "node_modules").symlink_to(modules[0])
    (code,) = re.findall(r"```js\n(.*?)```", (DOCS / "export.md").read_text("utf-8"), re.DOTALL)
    (tmp_path / "recogniser.mjs").write_text(code)
    pushes = [
        {name: x[(x[:, 0] - devices.START_S) // 3 == i].tolist() for name, x in ROWS.items()}
        for i in range(50)
    ]
    pushes.append({"wrist_acc": [[devices.START_S + 600, np.nan, np.nan, np.nan]]})
    (tmp_path / "app.mjs").write_text(
        f"""import * as ort from "onnxruntime-web";
        import {{ recogniser }} from "./recogniser.mjs";
        ort.env.wasm.numThreads = 1;
        const push = await recogniser({json.dumps(str(path))}, {path.with_name("hiar.json").read_text()});
        for (const rows of {json.dumps(pushes)}) console.log(JSON.stringify(await push(rows)));"""
    )
    # Optimising the runtime's WebAssembly would take longer than the test.
    done = subprocess.run(["node", "--liftoff-only", "app.mjs"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    frames = [frame for line in done.stdout.splitlines() for frame in json.loads(line)]
    found = [(x["level"], x["start_s"], x.get("label")) for x in frames]
    assert devices.share_alike(model, recording, found, spot=True) == 1


def test_the_devices_sign_and_zero_level_are_undone(tmp_path):
    rows = np.column_stack([np.arange(500) / 50, np.random.default_rng(0).normal([0, 0, 9.8], 0.1, (500, 3))])
    phone, header = np.column_stack([1.7e18 + rows[:, 0] * 1e9, rows]), "time,seconds_elapsed,x,y,z"
    np.savetxt(tmp_path / "Accelerometer.csv", phone, "%.0f" + ",%.5f" * 4, header=header, comments="")
    counts = (rows * [1, 26, 26, 26] + [0, 2048, 2048, 2048]).round(2)
    np.savetxt(tmp_path / "board.csv", counts, "%.2f", ",", header="time_s,acc_x,acc_y,acc_z", comments="")
    sources = [(hiar.read(tmp_path / "Accelerometer.csv", sign="ios"), rows, -1, 0)]
    sources += [
        (hiar.read(tmp_path / "board.csv", unit="1/256 g", zero_level=2048), counts, 9.80665 / 256, 2048)
    ]
    for source, given, gain, zero in sources:
        matched = recording_like(source, toys.SPEC)
        device = Device.of(matched, toys.SPEC)
        assert [(x.gain, x.zero) for x in device.sensors] == [(pytest.approx(gain), (zero,) * 3)]
        assert_allclose(device.rows(matched)["wrist_acc"], given, atol=1e-3)


def test_the_command_exports_for_a_device_with_fewer_sensors(checkpoint, study, tmp_path, capsys):
    file, out = study / "p01-morning" / "wrist_acc.csv", tmp_path / "m.pt"
    with warnings.catch_warnings():
        warnings.simplefilter("always", hiar.HiarWarning)
        main(["export", str(checkpoint), "--like", str(file), "--spot", "--out", str(out)])
    printed = capsys.readouterr()
    assert "cannot be found" in printed.err
    assert "decides as `hiar predict` does on 100.00% of the frames" in printed.out
    assert printed.out.count(" takes seconds, then x, y, z") == 1


@pytest.mark.parametrize(("fault", "message"), [("gain", "probabilities differ"), ("rules", "are needed")])
def test_an_export_that_disagrees_is_not_kept(recording, tmp_path, monkeypatch, fault, message):
    def faulty(export, path):
        sensors = tuple(replace(sensor, gain=1.0) for sensor in export.device.sensors)
        faults = {"gain": {"device": replace(export.device, sensors=sensors)}}
        return write(replace(export, **faults.get(fault, {"rules": replace(export.rules, spot=True)})), path)

    write = like.LIKE_WRITERS["torchscript"]
    monkeypatch.setitem(like.LIKE_WRITERS, "torchscript", faulty)
    with pytest.raises(HiarError, match=message):
        hiar.export(devices.model(live=False), tmp_path / "m.pt", like=recording)
    assert not list(tmp_path.iterdir())


def test_what_does_not_go_together_is_refused(recording, study, tmp_path):
    for name, settings, message in [
        ("m.pt", {"spot": True}, "Give a recording from it with --like"),
        ("board", {"format": "c"}, "Give a recording from it with --like"),
        ("m.pt2", {"like": recording}, "torchscript or onnx"),
        ("m.pt", {"like": recording, "spot": "abreu"}, "Use spot=True"),
        ("m.pt", {"like": study}, "Give one of them"),
        ("m.pt", {"like": recording, "step": True}, "--config live"),
        ("board", {"like": recording, "format": "c"}, "--config tiny"),
    ]:
        with pytest.raises(HiarError, match=message):
            hiar.export(devices.model(live=False), tmp_path / name, **settings)
    assert not list(tmp_path.iterdir())
