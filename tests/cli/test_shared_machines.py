"""Runs under a scheduler, runs that are stopped or only tried, and Windows' consoles and drives."""

import io
import os
import shutil
import signal
import sys

import pytest
import torch
from lightning import Callback

import hiar
from hiar.cli.main import main
from hiar.errors import collecting_warnings
from hiar.training import run_folder

SMALL = ["--model.codewords=4", "--model.width=16", "--model.scales_s=[1]", "--model.batch_frames=64"]
QUIET = ["--trainer.enable_progress_bar=false", "--trainer.logger=false"]


def fit(study, run, *options):
    places = [f"--data.root={study}", f"--trainer.default_root_dir={run}"]
    main(["fit", *places, *SMALL, *QUIET, "--model.steps=2", *options])


def warnings_on_opening(path):
    with collecting_warnings() as messages:
        hiar.load(path)
    return " ".join(messages)


def terminate_at(monkeypatch, hook, epoch):
    """Send this process a SIGTERM from one of Lightning's hooks, while Lightning's handler is in place."""

    def terminate(self, trainer, *_):
        if trainer.current_epoch == epoch:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(run_folder.RunFolder, hook, terminate)


@pytest.fixture(scope="module")
def finished(study, tmp_path_factory):
    run = tmp_path_factory.mktemp("finished")
    fit(study, run)
    return run


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


@pytest.mark.skipif(os.name == "nt", reason="Windows has no SIGTERM to handle")
def test_a_terminated_run_fails_and_its_checkpoint_warns_until_it_is_finished(
    study, finished, run, monkeypatch, capsys
):
    checkpoint = run / "model.ckpt"
    limits = ["--trainer.max_epochs=3", "--trainer.limit_train_batches=2", "--model.patience=0"]
    for _ in range(2):
        terminate_at(monkeypatch, "on_train_batch_start", epoch=1)
        with pytest.raises(SystemExit) as stopped:
            fit(study, run, *limits)
        assert stopped.value.code == 143
    assert "Resume it with" in capsys.readouterr().err
    assert "did not finish" in warnings_on_opening(checkpoint)
    assert (run / "previous.ckpt").read_bytes() == (finished / "model.ckpt").read_bytes()
    main(["validate", f"--ckpt_path={checkpoint}", *QUIET])
    assert "did not finish" in capsys.readouterr().err

    monkeypatch.setattr(run_folder.RunFolder, "on_train_batch_start", Callback.on_train_batch_start)
    main(["fit", f"--ckpt_path={checkpoint}", *limits, *QUIET])
    assert "did not finish" not in capsys.readouterr().err
    assert not warnings_on_opening(checkpoint)


@pytest.mark.skipif(os.name == "nt", reason="Windows has no SIGTERM to handle")
def test_a_sigterm_after_the_last_step_still_ends_the_program(study, tmp_path, monkeypatch):
    terminate_at(monkeypatch, "on_train_end", epoch=1)
    with pytest.raises(SystemExit, match="143"):
        hiar.fit(study, out=tmp_path, config="majority", progress=False)
    assert not warnings_on_opening(tmp_path / "model.ckpt")


@pytest.mark.parametrize("trial", ["fast_dev_run=true", "max_epochs=0"])
def test_a_trial_leaves_the_run_as_it_was(study, finished, run, capsys, trial):
    fit(study, run, f"--trainer.{trial}")
    assert "no model was written" in capsys.readouterr().out
    assert {p.name: p.read_bytes() for p in run.iterdir()} == {
        p.name: p.read_bytes() for p in finished.iterdir()
    }


def test_a_slurm_job_of_several_tasks_fits_and_compares(study, tmp_path, monkeypatch):
    for name, value in {"NTASKS": "4", "JOB_NAME": "job", "JOB_ID": "7", "PROCID": "0"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    fit(study, tmp_path / "run")
    assert (tmp_path / "run/model.ckpt").exists()
    comparison = hiar.compare(study, ["majority"], "subjects:2", tmp_path / "comparison", jobs=1)
    assert "majority" in str(comparison.ranking)


@pytest.mark.parametrize("precision", ["16-true", "bf16-true", "64-true"])
def test_another_type_of_weights_is_warned_of_and_trains_in_32_bits(
    study, finished, tmp_path, capsys, precision
):
    fit(study, tmp_path, f"--trainer.precision={precision}")
    assert "It uses 32-true" in capsys.readouterr().err
    states = [torch.load(x / "model.ckpt", weights_only=True)["state_dict"] for x in (tmp_path, finished)]
    torch.testing.assert_close(*states)


@pytest.mark.parametrize(("console", "expected"), [(True, rb"\u0141ukasz"), (False, "Łukasz".encode())])
def test_a_name_outside_the_code_page_is_printed(study, finished, tmp_path, monkeypatch, console, expected):
    recording = shutil.copytree(study / "p01-morning", tmp_path / "Łukasz")
    output = type("Output", (io.BytesIO,), {"isatty": lambda self: console})()
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(output, "cp1252", write_through=True))
    main(["predict", str(finished / "model.ckpt"), str(recording)])
    assert expected in output.getvalue()


def test_a_run_on_another_drive_is_named_in_full(study, tmp_path, monkeypatch, capsys):
    def relpath(*_):
        raise ValueError("path is on mount 'D:', start on mount 'C:'")

    with monkeypatch.context() as patch:
        patch.setattr(os.path, "relpath", relpath)
        fit(study, tmp_path)
    assert f"Wrote {tmp_path / 'model.ckpt'}." in capsys.readouterr().out
