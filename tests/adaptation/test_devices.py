"""Predicting and adapting on another device than the CPU."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import hiar
from hiar.adaptation.finetuning import add_classes
from hiar.adaptation.labelled import adapt_with_labels
from hiar.adaptation.sample import Sample
from hiar.cli.main import main
from hiar.fitting.windows import Windows
from hiar.inference.checkpoint import read_checkpoint
from hiar.inference.remoteness import metered
from hiar.inference.scores import score_track
from hiar.nn.network import Network
from tests.adaptation.test_wearer import tracks_of

GPU = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else None


class NoFloat64(TorchDispatchMode):
    """Apple's GPU has none."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        out = function(*args, **(kwargs or {}))
        assert all(x.dtype != torch.float64 for x in tree_leaves(out) if torch.is_tensor(x)), function
        return out


def test_adapting_makes_every_tensor_on_the_models_device(model, checkpoint, far_study, monkeypatch):
    """The default device is `meta` here, so a tensor that is made without naming one cannot be used."""

    def on_cpu(function):
        def wrapped(*args, **kwargs):
            with torch.device("cpu"):
                return function(*args, **kwargs)

        return wrapped

    for owner, name in ((Windows, "batch"), (Network, "add_wearer_readouts")):  # whose results are moved
        monkeypatch.setattr(owner, name, on_cpu(getattr(owner, name)))
    tracks, sample = tracks_of(far_study, model), Sample(model.spec)
    sample.add_tracks(tracks, with_labels=True)
    memory = read_checkpoint(checkpoint)["hiar"]["model"]["memory"]
    runner, meter = metered(model.runner)
    with torch.device("meta"), NoFloat64():
        score_track(runner, tracks[0])
        assert meter.remoteness() > 2.5
        adapted = adapt_with_labels(model.runner, memory, sample, tracks, steps=2)
        add_classes(adapted.runner, memory, tracks, ["cook"], steps=2, seed=0)
    assert "composite level is adapted only in part" not in adapted.note


def test_moving_a_model_copies_it_and_its_inputs_follow(model, study):
    moved = model.runner.to(torch.device("meta"))
    signals = {name: x[None] for name, x in tracks_of(study, model)[0].signals(0, 8).items()}
    assert {p.device.type for p in moved.classify(moved.features(signals)).values()} == {"meta"}
    assert model.runner.device.type == "cpu"


@pytest.mark.parametrize("name", ["cuda:99", "gpu", "meta", ""])
def test_an_absent_device_is_refused(model, checkpoint, study, tmp_path, name):
    for work in (
        lambda: hiar.load(checkpoint, device=name),
        lambda: model.predict(study, device=name),
        lambda: hiar.adapt(checkpoint, study, tmp_path / "new.ckpt", device=name),
    ):
        with pytest.raises(hiar.HiarError, match=f"no device '{name}'. Choose from: cpu"):
            work()


def test_the_flag_names_a_processor_or_the_sensors_device(checkpoint, study, capsys):
    command = ["predict", str(checkpoint), str(study / "p01-morning")]
    main([*command, "--device", "cpu", "--device", "wrist_acc=watch"])
    assert capsys.readouterr().out.startswith("recording,level")
    with pytest.raises(SystemExit):
        main([*command, "--device", "cuda:99"])
    assert "no device 'cuda:99'" in capsys.readouterr().err


@pytest.mark.skipif(GPU is None, reason="needs a GPU")
def test_a_gpu_gives_what_the_cpu_gives(model, checkpoint, far_study, tmp_path):
    track = tracks_of(far_study, model)[0]
    on_cpu, on_gpu = (score_track(x.runner, track) for x in (model, hiar.load(checkpoint, device=GPU)))
    np.testing.assert_allclose(on_gpu["composite"], on_cpu["composite"], atol=1e-2)
    assert len(model.predict(far_study, adapt=True, device=GPU))
    hiar.adapt(checkpoint, far_study, tmp_path / "new.ckpt", steps=2, device=GPU)
    assert len(hiar.load(tmp_path / "new.ckpt").predict(far_study))
