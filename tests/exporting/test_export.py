import re
import subprocess
import sys
import zipfile
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import torch

import hiar
from hiar.cli.main import main
from hiar.data.spec import SensorSpec
from hiar.errors import HiarError
from hiar.exporting import export
from hiar.inference.blend import BlendRunner
from hiar.inference.runtimes import ExportedRunner
from hiar.model import Model
from hiar.nn.architecture import Architecture
from hiar.nn.network import Network
from hiar.nn.runner import NetworkRunner
from tests.inference import toys

FILES = {"torchscript": "model.pt", "pt2": "model.pt2", "onnx": "model.onnx"}
DOCS = Path(__file__).parents[2] / "docs"


def examples(page):
    return re.findall(r"```python\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)


def run_without(modules, code, folder):
    """Run code in a Python that cannot import some modules."""
    ban = (
        "import sys\nclass Ban:\n  def find_spec(name, *_):\n"
        f"    if name in {modules}: raise ModuleNotFoundError(name)\nsys.meta_path.insert(0, Ban)\n"
    )
    done = subprocess.run([sys.executable, "-c", ban + code], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def small(spec, **settings):
    """An untrained network with few operations, as their number decides how long an export takes."""
    settings = {"scales_s": (1.0,), "width": 16, "composite_context_s": 2.0} | settings
    architecture = Architecture(**settings)
    torch.manual_seed(0)
    network = Network(spec, architecture).eval()
    return Model(NetworkRunner(replace(spec, context_s=network.reach * spec.hop_s), architecture, network))


@pytest.fixture(scope="module")
def sources(checkpoint):
    """What is exported in each format. pt2 is slow to write and to load, so it gets a small network."""
    model = hiar.load(checkpoint)
    spec = replace(model.spec, sensors=tuple(s for s in model.spec.sensors if "wrist" in s.name))
    return {"torchscript": model, "onnx": model, "pt2": small(spec, handcrafted=True, subspace=True)}


@pytest.fixture(scope="module")
def exported(checkpoint, sources, tmp_path_factory):
    """Gives a format's file, and makes each once."""
    folder = tmp_path_factory.mktemp("exports")

    def file(name):
        if name == "onnx":
            pytest.importorskip("onnxruntime", reason="ONNX needs hiar's `onnx` extra")
        if not (path := folder / FILES[name]).exists():
            if name == "pt2":
                hiar.export(sources[name], path)
            else:
                main(["export", str(checkpoint), "--format", name, "--out", str(path)])
        return path

    return file


@pytest.mark.parametrize("name", FILES)
def test_an_export_gives_the_checkpoints_timeline(exported, sources, study, name):
    model, source = hiar.load(exported(name)), hiar.read(study / "p01-morning")
    assert model.spec == sources[name].spec
    toys.assert_same_rows(model.predict(source).to_dict("records"), sources[name].predict(source))


@pytest.mark.parametrize("name", ["torchscript", "onnx"])
def test_the_example_in_the_docs_runs_with_its_runtime_alone(exported, name):
    (code,) = [x for x in examples("export.md") if f'"{FILES[name]}"' in x]
    assert len(code.splitlines()) <= 10
    out = run_without(["hiar", "lightning", *["torch"] * (name == "onnx")], code, exported(name).parent)
    assert [(x.split()[0], x.count(",") + 1) for x in out.splitlines()] == [("atomic", 60), ("composite", 60)]


BRANCHES = [
    dict(zip(("handcrafted", "subspace", "skip"), on, strict=True)) for on in product([False, True], repeat=3)
]


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        *(("torchscript", settings) for settings in BRANCHES),
        ("onnx", {"handcrafted": True, "subspace": True, "skip": False, "pooling": "mean"}),
    ],
    ids=str,
)
def test_the_branches_export(name, settings, tmp_path):
    pytest.importorskip("onnxruntime" if name == "onnx" else "torch")
    spec = replace(toys.SPEC, sensors=toys.SPEC.sensors[:1])
    assert hiar.export(small(spec, upright=False, **settings), tmp_path / "model", name) < 1e-4


@pytest.mark.parametrize("name", ["torchscript", "onnx"])
@pytest.mark.parametrize("level", ["atomic", "composite"])
def test_one_level_and_any_sensor_export(name, level, tmp_path):
    pytest.importorskip("onnxruntime" if name == "onnx" else "torch")
    sensors = (SensorSpec("1", 1, 2.0), SensorSpec("Puls (ü).x", 2, 8.0))
    spec = replace(toys.SPEC, sensors=sensors, classes={level: ("a", "b")})
    assert hiar.export(small(spec), tmp_path / "model", name) < 1e-4


def test_predicting_from_onnx_imports_no_torch(exported, study):
    code = f"from hiar.cli.main import main; main(['predict', 'model.onnx', {str(study / 'p01-morning')!r}])"
    assert "p01-morning,composite," in run_without(["torch"], code, exported("onnx").parent)


def test_the_pt2_example_in_the_docs_gives_a_model_for_every_size(exported, sources, monkeypatch):
    (code,) = [x for x in examples("export.md") if '"model.pt"' in x]
    loading = re.search(r"`(torch\.export\.load\(.*?)`", (DOCS / "export.md").read_text("utf-8"))[1]
    code = re.sub(r"torch\.jit\.load.*", loading, code)
    monkeypatch.chdir(exported("pt2").parent)
    exec(code, names := {})
    runner, module = sources["pt2"].runner, names["model"]

    def run(signals):
        return {k: v.numpy() for k, v in module({k: torch.tensor(v) for k, v in signals.items()}).items()}

    assert export.largest_difference(runner, ExportedRunner(runner.spec, run)) < 1e-4


@pytest.mark.parametrize("name", FILES)
def test_an_export_holds_none_of_this_computers_paths(exported, name):
    contents = exported(name).read_bytes()
    if name != "onnx":
        with zipfile.ZipFile(exported(name)) as archive:
            contents = b"".join(map(archive.read, archive.namelist()))
    assert str(Path(hiar.__file__).parent).encode() not in contents


@pytest.mark.parametrize("name", FILES)
def test_a_cut_off_export_gets_a_message(exported, name, tmp_path):
    (tmp_path / "cut").write_bytes(exported(name).read_bytes()[:2000])
    with pytest.raises(HiarError, match="cut: is damaged"):
        hiar.load(tmp_path / "cut")


@pytest.mark.parametrize("change", [lambda x: x + 2e-4, lambda x: x * np.nan, lambda x: x[:, 1:]])
def test_a_file_that_differs_is_not_kept(checkpoint, tmp_path, monkeypatch, change):
    model, out = hiar.load(checkpoint), tmp_path / "model.pt"
    wrong = ExportedRunner(model.spec, lambda x: {k: change(v) for k, v in model.runner(x).items()})
    monkeypatch.setattr(export, "open_model", lambda _: wrong)
    monkeypatch.setitem(export.WRITERS, "torchscript", lambda *given: given[-1].write_text("new"))
    out.write_text("old")
    with pytest.raises(HiarError, match="is not written"):
        hiar.export(model, out)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_what_cannot_be_exported_is_refused(exported, checkpoint, tmp_path):
    for model, out, name, message in [
        (Model(toys.Toy()), tmp_path / "model.pt", None, "classical model"),
        (exported("torchscript"), tmp_path / "model.onnx", None, "an export already"),
        (checkpoint, tmp_path / "model.bin", None, "give its format"),
        (checkpoint, checkpoint, "pt2", "is the checkpoint"),
    ]:
        with pytest.raises(HiarError, match=message):
            hiar.export(model, out, name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["torchscript", "onnx"])
def test_a_blend_exports_as_one_file(name, tmp_path):
    pytest.importorskip("onnxruntime" if name == "onnx" else "torch")
    spec = replace(toys.SPEC, sensors=toys.SPEC.sensors[:1])
    members = {pooling: small(spec, upright=False, pooling=pooling).runner for pooling in ("order", "mean")}
    assert hiar.export(Model(BlendRunner.of(members)), tmp_path / "model", name) < 1e-4


def test_a_blend_names_the_member_that_cannot_be_exported(tmp_path):
    blend = BlendRunner.of({"network": small(toys.SPEC).runner, "toy": toys.Toy()})
    with pytest.raises(HiarError, match="member 'toy' cannot be exported"):
        hiar.export(Model(blend), tmp_path / "model.pt")


def test_a_torch_without_torchscript_names_the_remedy_and_writes_onnx(exported, tmp_path, monkeypatch):
    pytest.importorskip("onnxruntime")
    sound = exported("torchscript")
    model = small(replace(toys.SPEC, sensors=toys.SPEC.sensors[:1]), upright=False)
    for function in ("script", "trace", "freeze", "save", "load"):
        monkeypatch.delattr(torch.jit, function)
    for attempt in (lambda: hiar.load(sound), lambda: hiar.export(model, tmp_path / "model.pt")):
        with pytest.raises(HiarError, match=r'pip install "torch<2\.16"'):
            attempt()
    assert hiar.export(model, tmp_path / "model.onnx") < 1e-4
