"""Seeds, sweeps and blends, and what a comparison notices about its data."""

import os
import pickle
import shutil
import signal

import cloudpickle
import numpy as np
import pandas as pd
import pytest
import yaml

import hiar
from hiar.cli.main import main
from hiar.evaluation import fold
from hiar.evaluation.plan import Request, make_plan
from tests.evaluation.toys import Page, compare, config

pytestmark = pytest.mark.filterwarnings("ignore::hiar.HiarWarning")
RANDOM_TREE = {"name": "sklearn.tree.ExtraTreeClassifier", "max_depth": 3}


@pytest.fixture
def table():
    """Three people, whose names a careless reader would change, walk and sit. One of them also jumps."""
    rng, parts = np.random.default_rng(0), []
    for subject in ("01", "NA", "=c"):
        labels = np.repeat(["walk", "sit"] * 3 + ["jump"] * (subject == "=c"), 40)
        x = rng.normal(size=len(labels)) + (labels == "walk")
        columns = {"subject": subject, "time_s": np.arange(len(x)) / 4, "emg": x, "activity": labels}
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def f1(comparison):
    return comparison.results.query("metric == 'macro_f1'").set_index(["model", "seed"])["value"]


def blend(path, members):
    model = {"class_path": "hiar.training.Blend", "init_args": {"members": members, "workers": 4}}
    path.write_text(yaml.safe_dump({"model": model}))
    return path


def test_no_seed_overwrites_another(table, tmp_path, trained):
    models, split = [config(tmp_path / "tree.yaml", classifier=RANDOM_TREE)], "column:subject=01"
    apart = [compare(table, models, tmp_path, split, seed=seed) for seed in (0, 1)]
    assert [pd.read_csv(tmp_path / f"seeds/{seed}/results.csv")["seed"].unique() for seed in (0, 1)] == [0, 1]
    together = compare(table, models, tmp_path, split, seeds=range(2))
    assert len(trained) == 2
    assert f1(together).tolist() == [f1(x).item() for x in apart]
    assert together.ranking["seed_sd"].item() == pytest.approx(f1(together).std(), abs=1e-5) != 0
    first, *by_seed = (
        (tmp_path / x / "predictions/tree.csv").read_text() for x in ("", "seeds/0", "seeds/1")
    )
    assert first == by_seed[0] != by_seed[1]


def test_a_sweep_ranks_each_combination_and_says_that_its_best_is_flattered(table, tmp_path, trained, capsys):
    table.to_csv(tmp_path / "study.csv", index=False)
    options = f"--split subjects:2 --jobs 1 --out {tmp_path} --models {config(tmp_path / 'v1.0.yaml')}"
    sweep = "--sweep v1.0.classifier.max_depth=1,4 --sweep v1.0.data.hop_s=0.5,1"
    main(["compare", "--data", str(tmp_path / "study.csv"), *options.split(), *sweep.split()])
    used = [(task.hparams["classifier"]["max_depth"], data.spec.hop_s) for task, data in trained]
    assert used == [(1, 0.5), (1, 1), (4, 0.5), (4, 1)] * 2
    subjects = pd.read_csv(tmp_path / "subjects.csv", dtype=str, keep_default_na=False)
    assert set(subjects["subject"]) == {"01", "NA", "'=c"}
    assert subjects["model"][0] == "v1.0 (classifier.max_depth=1, data.hop_s=0.5)"
    assert (tmp_path / "predictions/v1.0_classifier.max_depth_4_data.hop_s_1.csv").exists()
    for text in (
        " ".join(capsys.readouterr().out.split()),
        *((tmp_path / x).read_text() for x in ("report.html", "table.tex")),
    ):
        assert "is flattered" in text


def test_a_class_that_training_lacks_is_missed_unless_it_is_left_out(table, tmp_path):
    def recall(**data):
        models = [config(tmp_path / "tree.yaml", window_s=4)]
        return compare(table, models, tmp_path, "column:subject==c", data=data).ranking["event_recall"].item()

    table["emg"] += 10 * (table["activity"] == "walk")
    with pytest.warns(hiar.HiarWarning, match="training part lacks: jump"):
        assert recall() <= 6 / 7
    assert recall(exclude_classes=["jump"]) == 1


def test_copied_signals_are_named_and_can_be_left_out(table, tmp_path):
    table = pd.concat([table, table.query("subject == '01'").assign(subject="copy")])
    with pytest.warns(hiar.HiarWarning, match=r"Test signals occur in training in 2 of 4 folds \(01, copy\)"):
        report = compare(table, ["majority"], tmp_path, "loso").report
    assert "people it was not trained on" not in report.read_text("utf-8")
    assert "Test signals occur in training" in (tmp_path / "table.tex").read_text()
    data = {"exclude_subjects": "copy", "where": {"subject": ["01", "NA", "copy"]}}
    assert set(compare(table, ["majority"], tmp_path, "loso", data=data).subjects["subject"]) == {"01", "NA"}
    assert "Test signals" not in " ".join(Page(report).texts)
    assert "people it was not trained on" in report.read_text("utf-8")


def test_fits_are_repeated_after_an_edit_that_keeps_the_label_files_size_and_time(study, tmp_path, trained):
    root = shutil.copytree(study, tmp_path / "data")
    compare(root, ["majority"], tmp_path / "out")
    compare(study, ["majority"], tmp_path / "out")
    assert len(trained) == 1
    labels, before = root / "labels.csv", (root / "labels.csv").stat()
    labels.write_text(labels.read_text().replace("make soup", "make stew"))
    os.utime(labels, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert "make stew" in Page(compare(root, ["majority"], tmp_path / "out").report).texts
    assert len(trained) == 2


def test_a_blend_and_its_members_share_their_fits(table, tmp_path, trained):
    tree = config(tmp_path / "tree.yaml", classifier=RANDOM_TREE)
    mix = blend(tmp_path / "mix.yaml", {"tree": {"config": str(tree)}, "majority": None})

    def run(models, out="out", **options):
        trained.clear()
        comparison = compare(table, models, tmp_path / out, "column:subject=01", **options)
        assert not comparison.failures
        return comparison, [task.kind for task, _ in trained]

    together, kinds = run([mix, tree])
    assert kinds == ["classical", "classical", "blend"]
    fit_s = together.ranking.set_index("model")["fit_s"]
    assert fit_s["mix"] > fit_s["tree"]
    reverse, kinds = run([tree, mix], "reverse")
    assert (kinds, f1(reverse).to_dict()) == (["classical", "classical", "blend"], f1(together).to_dict())
    assert run([mix, "majority"])[1] == []
    assert len(run([mix, tree], seed=1)[1]) == len(run([mix, tree], fresh=True)[1]) == 3
    assert run([mix, tree], settings={"tree": {"data.validation": 0.2}})[1] == ["classical"]
    config(tree, window_s=2)
    assert run([mix])[1] == ["classical", "blend"]
    table.loc[table.index[-5:], "activity"] = "sit"
    assert len(run([mix])[1]) == 3


def test_a_blend_adapts_on_the_device_and_is_the_model_that_fit_gives(study, tmp_path, trained, monkeypatch):
    small, data = {"steps": 3, "width": 16}, {"sensors": ["wrist_acc"], "hop_s": 1.0}
    mix = blend(tmp_path / "mix.yaml", {"hierarchical": {"model": small}, "majority": None})
    moved, move = [], fold.on_device
    monkeypatch.setattr(
        fold, "on_device", lambda runner, name: moved.append((runner, name)) or move(runner, name)
    )
    models = {"net": {"model": small}, "mix": mix, "floor": "majority"}
    comparison = compare(study, models, tmp_path / "out", data=data, adapt=True, seed=3, device="cpu")
    assert set(comparison.ranking["model"]) == {"net", "net+adapted", "mix", "mix+adapted", "floor"}
    assert [task.kind for task, _ in trained] == ["network", "classical", "blend"]
    assert [name for _, name in moved] == ["cpu"] * 4
    data["test_subjects"] = ["p01"]
    alone = hiar.fit(study, config=mix, model={"workers": 1}, data=data, seed=3, progress=False)
    signals = {name: x[None] for name, x in trained[0][1].test[0].signals().items()}
    np.testing.assert_allclose(moved[-1][0](signals)["atomic"], alone.runner(signals)["atomic"], atol=1e-5)


@pytest.mark.skipif(os.name == "nt", reason="Windows has no SIGTERM to handle")
def test_sigterm_ends_a_comparison_and_it_resumes(table, tmp_path, trained, monkeypatch):
    def terminate(*args):
        assert callable(signal.getsignal(signal.SIGTERM))  # or the signal would end pytest
        signal.raise_signal(signal.SIGTERM)

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="143"):
        patch.setattr(fold, "score_tracks", terminate)
        compare(table, ["majority"], tmp_path, "holdout")
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert not compare(table, ["majority"], tmp_path, "holdout").failures


def test_a_worker_agrees_on_the_key_of_a_model_that_holds_a_function(table, tmp_path):
    def loss(logits, targets):
        return logits.square()

    request = Request.of({"mine": {"model": {"loss": loss}}}, {}, {}, adapt=False)
    plan = make_plan(table, tmp_path, request, "holdout", {}, (0,), "cpu", progress=False)
    sent = pickle.loads(cloudpickle.dumps(plan))
    assert sent.key(sent.trials[0]) == plan.key(plan.trials[0])
