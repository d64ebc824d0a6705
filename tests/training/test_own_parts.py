import subprocess
import sys
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import hiar
from hiar.cli.main import main
from hiar.evaluation import fold
from hiar.exporting.export import largest_difference
from hiar.inference.scores import score_tracks
from hiar.nn import CompositeHead, SoftCodebook

SMALL = {"codewords": 8, "width": 16, "scales_s": [1], "batch_frames": 128, "steps": 20}


class GruHead(nn.Module):
    def __init__(self, inputs, outputs, width=16):
        super().__init__()
        self.gru = nn.GRU(inputs, width, batch_first=True, bidirectional=True)
        self.out = nn.Linear(2 * width, outputs)

    def forward(self, x):
        return self.out(self.gru(x)[0])


def test_a_gru_head_gives_the_same_probabilities_throughout(study, tmp_path):
    settings = SMALL | {"composite_head": GruHead}
    model = hiar.fit(study, out=tmp_path, model=settings, data={"test_subjects": ["p03"]}, progress=False)
    loaded = hiar.load(tmp_path / "model.ckpt", trust=GruHead)
    assert any(isinstance(module, GruHead) for module in loaded.runner.network.modules())
    hiar.export(loaded, tmp_path / "model.pt")
    for other in (loaded, hiar.load(tmp_path / "model.pt")):
        assert largest_difference(model.runner, other.runner) < 1e-5
    scored = []
    with patch.object(
        fold, "score_tracks", lambda runner, tracks: scored.append(runner) or score_tracks(runner, tracks)
    ):
        hiar.compare(study, {"gru": {"model": settings}}, "column:subject=p03", tmp_path / "compared", jobs=1)
    assert largest_difference(model.runner, scored[-1]) < 1e-5


class Convolution(nn.Module):
    reach = 1

    def __init__(self, width):
        super().__init__()
        self.layer = nn.Conv1d(width, width, 3, padding=1)

    def forward(self, x, present):
        return self.layer(x.transpose(1, 2)).transpose(1, 2).relu() * present


class Linear(nn.Module):
    reach = 0

    def __init__(self, inputs, outputs, bias):
        super().__init__()
        self.layer = nn.Linear(inputs, outputs, bias)

    def forward(self, x):
        return self.layer(x)


class OneCodebook(nn.Module):
    reach = 1

    def __init__(self, channels, hop_samples):
        super().__init__()
        self.codebook = SoftCodebook(channels["wrist_acc"], 8, 8, hop_samples["wrist_acc"])

    def forward(self, signals: dict[str, torch.Tensor]):
        return self.codebook(signals["wrist_acc"])


class WiderHead(CompositeHead):
    def __init__(self, **settings):
        super().__init__(**settings)
        self.score_gain = 8.0


PARTS = {
    "pooling": Convolution,
    "atomic_head": {"class_path": Linear, "init_args": {"bias": False}},
    "encoder": OneCodebook,
    "composite_head": WiderHead,
}


@pytest.fixture(scope="module")
def run(study, tmp_path_factory):
    """A model whose every part is the user's own."""
    folder = tmp_path_factory.mktemp("own")
    hiar.fit(study, out=folder, model=SMALL | PARTS | {"steps": 40}, progress=False)
    return folder


@pytest.mark.parametrize("suffix", ["pt", "onnx"])
def test_own_parts_are_restored_and_export(run, tmp_path, suffix):
    model = hiar.load(run / "model.ckpt")
    assert {type(x) for x in model.runner.network.modules()} > {Convolution, Linear, OneCodebook, WiderHead}
    assert hiar.export(model, tmp_path / f"model.{suffix}") < 1e-4


def test_own_parts_stream_and_are_explained(run, study, tmp_path):
    model, recording = hiar.load(run / "model.ckpt"), hiar.read(study / "p01-morning")
    stream, rows = hiar.Stream(model), []
    for start_s in range(0, 90, 10):
        for name, signal in recording.signals.items():
            now = (signal.time_s >= start_s) & (signal.time_s < start_s + 10)
            rows += stream.push(name, signal.time_s[now], signal.values[now])
    found = pd.DataFrame([*rows, *stream.close()]).sort_values(["level", "start_s"])
    expected = model.predict(recording).sort_values(["level", "start_s"])
    assert list(found.label) == list(expected.label)
    np.testing.assert_allclose(found.start_s, expected.start_s)
    model.explain(recording, tmp_path / "page.html")
    assert "make soup" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_a_part_named_in_a_config_resumes_and_needs_trust_elsewhere(study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = "from torch import nn\nclass Head(nn.Linear):\n"
    source += (
        "    def __init__(self, inputs, outputs, bias):\n        super().__init__(inputs, outputs, bias)\n"
    )
    (tmp_path / "my_own_head.py").write_text(source)
    head = "{class_path: my_own_head.Head, init_args: {bias: true}}"
    (tmp_path / "own.yaml").write_text(f"model:\n  steps: 40\n  width: 16\n  composite_head: {head}\n")
    quiet = ["--trainer.enable_progress_bar=false", "--trainer.logger=false"]
    main(
        [
            "fit",
            "-c",
            "own.yaml",
            f"--data.root={study}",
            "--trainer.default_root_dir=run",
            "--trainer.max_epochs=1",
            *quiet,
        ]
    )
    resume = [sys.executable, "-m", "hiar", "fit", "--ckpt_path", "run/model.ckpt", *quiet]
    refused = subprocess.run(resume, capture_output=True, text=True)
    assert refused.returncode != 0
    assert "--trust my_own_head.Head" in refused.stderr
    main([*resume[3:], "--trust", "my_own_head.Head"])
    stored = torch.load("run/model.ckpt", weights_only=True)
    assert stored["global_step"] == 40
    assert (
        stored["hiar"]["model"]["architecture"]["parts"]["composite_head"]["class_path"] == "my_own_head.Head"
    )


class Flat(nn.Module):
    def forward(self, x):
        return x.mean(1)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (Flat, r"must give one tensor of \(batch, frame, \d+\)"),
        (Linear, "cannot be built.*bias"),
        (Flat(), "not an instance"),
        ({"class_path": Linear, "init_args": {"bias": object()}}, "cannot record"),
    ],
)
def test_a_part_that_does_not_fit_gets_a_message_before_training(study, part, message):
    with pytest.raises(hiar.HiarError, match=message):
        hiar.fit(study, model=SMALL | {"composite_head": part}, progress=False)
