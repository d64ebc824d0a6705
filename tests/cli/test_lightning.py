import errno
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import hiar
from hiar.cli.main import main
from hiar.training.run_folder import claiming

SMALL = ["--model.codewords=8", "--model.width=32", "--model.scales_s=[1]", "--model.batch_frames=256"]
TRAIN = [sys.executable, str(Path(__file__).parents[2] / "train.py")]


def fit_options(study, run, steps=20):
    places = [f"--data.root={study}", f"--trainer.default_root_dir={run}", "--data.test_subjects=[p03]"]
    return ["fit", *places, *SMALL, f"--model.steps={steps}", "--trainer.enable_progress_bar=false"]


def weights(run):
    return torch.load(run / "model.ckpt", weights_only=True)["hiar"]["model"]["state"]


def figures(output):
    return {name: float(value) for name, value in re.findall(r"(test/\w+)\W+([\d.]+)", output)}


@pytest.fixture(scope="module")
def run(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli") / "run"
    main(fit_options(study, folder))
    return folder


def test_a_run_has_logs_and_a_config_that_repeats_it(run, tmp_path):
    events = EventAccumulator(str(run / "logs/version_0")).Reload().Tags()
    assert {"train/atomic_loss", "val/composite_macro_f1", "codebook/used", "lr"} <= set(events["scalars"])
    settings = yaml.safe_load((run / "logs/version_0/hparams.yaml").read_text())
    assert (settings["width"], settings["data"]["test_subjects"]) == (32, ["p03"])
    assert {"val/atomic_confusion", "val/composite_confusion", "codebook/codewords"} <= set(events["images"])
    main(["fit", "--config", str(run / "config.yaml"), f"--trainer.default_root_dir={tmp_path}"])
    torch.testing.assert_close(weights(tmp_path), weights(run), atol=0, rtol=0)


@pytest.mark.parametrize(("command", "stage"), [("test", "test"), ("validate", "val")])
def test_a_checkpoint_alone_is_enough_to_score(run, capsys, command, stage):
    main([command, "--ckpt_path", str(run / "model.ckpt")])
    output = capsys.readouterr()
    assert f"{stage}/composite_macro_f1" in output.out
    assert "warning" not in output.err


def test_testing_on_a_training_subject_is_warned_of(run, capsys):
    main(["test", "--ckpt_path", str(run / "model.ckpt"), "--data.test_subjects=p01"])
    assert "trained on p01 too" in capsys.readouterr().err


def test_with_no_test_part_the_validation_part_is_scored_with_a_warning(run, capsys):
    main(
        [
            "test",
            "--ckpt_path",
            str(run / "model.ckpt"),
            "--data.test_subjects=[]",
            "--data.where={subject: p01}",
        ]
    )
    output = capsys.readouterr()
    assert "these are the validation" in output.err
    assert len(figures(output.out)) == 6


def test_another_data_set_is_scored_on_its_new_subjects(run, study, tmp_path, capsys):
    root = shutil.copytree(study, tmp_path / "data")
    listing = root / "recordings.csv"
    listing.write_text(listing.read_text().replace(",p03,", ",p07,"))
    main(["test", "--ckpt_path", str(run / "model.ckpt")])
    expected = figures(capsys.readouterr().out)
    main(["test", "--ckpt_path", str(run / "model.ckpt"), "--data.root", str(root)])
    assert figures(capsys.readouterr().out) == expected


def test_print_config_and_a_config_saved_as_utf_16(tmp_path, capsys):
    (tmp_path / "mine.yaml").write_text("model:\r\n  width: 64\r\n", "utf-16")
    with pytest.raises(SystemExit, match="0"):
        main(["fit", "--config", str(tmp_path / "mine.yaml"), "--model.steps=7", "--print_config"])
    settings = yaml.safe_load(capsys.readouterr().out)["model"]["init_args"]
    assert (settings["width"], settings["steps"]) == (64, 7)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--data.root=nowhere", "nowhere"),
        ("--data.sensors=[ankle_acc]", "ankle_acc.*Choose from: hip_acc"),
        ("--data.test_subjects=[p9]", "no subject 'p9'"),
        ("--model.dropout=2", "model.dropout is 2"),
        ("--model.widht=2", "widht"),
        ("--config=forest", "neither a file nor a config"),
        ("--ckpt_path=absent.ckpt", "absent.ckpt: no such file"),
        ("--trainer.accelerator=abacus", "abacus"),
        ("--device=abacus", "abacus.*cpu"),
        ("--data.exclude_classes=[a", "cannot be read"),
    ],
)
def test_a_mistake_gets_a_message_before_training(study, tmp_path, capsys, option, message):
    with pytest.raises(SystemExit, match=r"[12]"):
        main([*fit_options(study, tmp_path / "run"), option])
    assert re.search(message, capsys.readouterr().err)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--model.loss=NLLLoss"], "model.loss failed.*argmax"),
        (["--trainer.callbacks=EarlyStopping", "--trainer.callbacks.monitor=val_loss"], "val/atomic_loss"),
    ],
)
def test_a_loss_or_a_monitor_that_does_not_fit_gets_a_message(study, tmp_path, capsys, options, message):
    with pytest.raises(SystemExit):
        main([*fit_options(study, tmp_path, steps=1), *options, "--trainer.logger=false"])
    assert re.search(message, capsys.readouterr().err)


def test_a_class_that_only_the_test_subject_has_is_refused(study, tmp_path, capsys):
    root = shutil.copytree(study, tmp_path / "data")
    with (root / "labels.csv").open("a") as file:
        file.write("p03-morning,atomic,juggle,1,2\n")
    with pytest.raises(SystemExit):
        main(fit_options(root, tmp_path / "run"))
    assert "no training example of the atomic class 'juggle'" in capsys.readouterr().err


def test_a_damaged_checkpoint_is_refused(run, tmp_path, capsys):
    stored = bytearray((run / "model.ckpt").read_bytes())
    stored[len(stored) // 2 : len(stored) // 2 + 400] = b"\xff" * 400
    (tmp_path / "bad.ckpt").write_bytes(stored)
    with pytest.raises(SystemExit):
        main(["test", "--ckpt_path", str(tmp_path / "bad.ckpt")])
    assert "bad.ckpt: is damaged" in capsys.readouterr().err


def test_a_checkpoint_cannot_name_a_class_to_build(run, tmp_path, capsys):
    stored = torch.load(run / "model.ckpt", weights_only=True)
    making = {"class_path": "logging.FileHandler", "init_args": {"filename": str(tmp_path / "made")}}
    stored["hyper_parameters"] = {"_class_path": making["class_path"], **making["init_args"]}
    stored["hiar"]["data"]["where"] = {"subject": making}
    torch.save(stored, tmp_path / "odd.ckpt")
    with pytest.raises(SystemExit):
        main(["test", "--ckpt_path", str(tmp_path / "odd.ckpt")])
    assert not (tmp_path / "made").exists()


def test_a_full_disk_leaves_the_earlier_run_whole(study, run, tmp_path, monkeypatch, capsys):
    again = shutil.copytree(run, tmp_path / "run")

    def fill(path, data):
        with path.open("wb") as file:
            file.write(data[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill)
    with pytest.raises(SystemExit):
        main(fit_options(study, again, steps=2))
    assert "No space left" in capsys.readouterr().err
    assert {p.name for p in again.iterdir()} == {p.name for p in run.iterdir()}
    for name in ("model.ckpt", "config.yaml"):
        assert (again / name).read_bytes() == (run / name).read_bytes()


def test_a_full_disk_under_the_logs_names_the_folder(study, tmp_path, monkeypatch, capsys):
    def fill(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("lightning.pytorch.loggers.TensorBoardLogger.save", fill)
    with pytest.raises(SystemExit):
        main(fit_options(study, tmp_path))
    assert f"{tmp_path}: cannot be written (No space left" in capsys.readouterr().err


def test_of_two_runs_into_one_folder_the_second_is_refused(study, tmp_path, capsys):
    with claiming(tmp_path):
        for _ in range(2):  # a refused run must leave the first one's lock in place
            with pytest.raises(SystemExit):
                main(fit_options(study, tmp_path))
            assert "another run is training into this folder" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_run_resumes_with_its_loss_optimiser_and_scheduler_on_the_same_data_only(study, tmp_path, capsys):
    root, path = shutil.copytree(study, tmp_path / "data"), tmp_path / "model.ckpt"
    chosen = "--optimizer AdamW --optimizer.lr 0.004 --lr_scheduler ExponentialLR --lr_scheduler.gamma 0.5"
    chosen += " --model.loss CrossEntropyLoss --model.loss.label_smoothing 0.1 --device cpu"
    short = [
        "--trainer.limit_train_batches=1",
        "--trainer.logger=false",
        "--trainer.enable_progress_bar=false",
    ]
    main([*fit_options(root, tmp_path), *chosen.split(), *short, "--trainer.max_epochs=1"])
    root = root.rename(tmp_path / "moved")
    resume = ["fit", f"--ckpt_path={path}", f"--data.root={root}", *short]
    main([*resume, "--trainer.max_epochs=2"])
    stored = torch.load(path, weights_only=True)
    (group,) = stored["optimizer_states"][0]["param_groups"]
    assert (stored["global_step"], group["lr"], group["betas"][1]) == (2, 0.001, 0.999)
    assert stored["hiar"]["model"]["settings"]["loss"]["init_args"]["label_smoothing"] == 0.1
    assert stored["hiar"]["trained_on"]["subjects"] == ["p01", "p02"]

    lines = (root / "labels.csv").read_text().splitlines()
    (root / "labels.csv").write_text("\n".join(lines[:2] + lines[3:]))
    with pytest.raises(SystemExit):
        main([*resume, "--trainer.max_epochs=3"])
    assert "cannot be resumed, because the labels or the signals" in capsys.readouterr().err
    assert torch.load(path, weights_only=True)["global_step"] == 2


def test_a_killed_run_loads_and_resumes_to_the_same_model(study, tmp_path):
    killed, whole = tmp_path / "killed", tmp_path / "whole"
    with subprocess.Popen([*TRAIN, *fit_options(study, killed, 100)], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (killed / "model.ckpt").exists():
            time.sleep(0.02)
        process.kill()
    assert 0 < torch.load(killed / "model.ckpt", weights_only=True)["global_step"] < 100
    assert len(hiar.load(killed / "model.ckpt").predict(study / "p03-morning"))
    main(["fit", "--ckpt_path", str(killed / "model.ckpt")])
    main(fit_options(study, whole, 100))
    torch.testing.assert_close(weights(killed), weights(whole), atol=0, rtol=0)


def test_two_processes_share_one_model_and_score_as_one_does(study, tmp_path, capsys):
    script = Path(__file__).with_name("two_processes.py")
    options = [*fit_options(study, tmp_path / "run"), "--trainer.devices=2", "--trainer.strategy=ddp"]
    options += ["--trainer.max_epochs=4", "--trainer.limit_train_batches=3"]
    done = subprocess.run(
        [sys.executable, script, tmp_path, *options], capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    for moment in ("start", "end"):
        first, second = (torch.load(tmp_path / f"{moment}{rank}.pt") for rank in (0, 1))
        torch.testing.assert_close(first, second, atol=0, rtol=0)
    first, second = (torch.load(tmp_path / f"cached{rank}.pt") for rank in (0, 1))
    assert first["steps"] == second["steps"] == 6
    assert first["frames"] == second["frames"] < 1600, "one process would encode 2,048 frames or more"
    assert first["sum"] != second["sum"]
    assert [path.name for path in (tmp_path / "run").rglob("*.ckpt")] == ["model.ckpt"]
    main(["test", "--ckpt_path", str(tmp_path / "run/model.ckpt")])
    one = figures(capsys.readouterr().out)
    assert len(one) == 6
    assert figures(done.stdout) == pytest.approx(one, abs=1e-5)


@pytest.mark.parametrize("command", ["test", "fit"])
@pytest.mark.parametrize("as_text", [False, True])
def test_a_class_in_stored_settings_is_not_taken_for_the_users_word(run, tmp_path, capsys, command, as_text):
    stored = torch.load(run / "model.ckpt", weights_only=True)
    part = {"class_path": "unheard_of.Pooling"}
    stored["hiar"]["model"]["settings"]["pooling"] = yaml.safe_dump(part) if as_text else part
    torch.save(stored, tmp_path / "odd.ckpt")
    with pytest.raises(SystemExit):
        main([command, "--ckpt_path", str(tmp_path / "odd.ckpt")])
    assert "add `--trust unheard_of.Pooling`" in capsys.readouterr().err
