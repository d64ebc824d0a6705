import json
import re
import shlex
import shutil
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.dummy import DummyClassifier

import hiar
from hiar.cli.main import main
from hiar.data.spec import SensorSpec, Spec
from hiar.data.track import Track
from hiar.evaluation import fold
from hiar.evaluation.metrics import frames_at_centres
from hiar.evaluation.scoring import model_inputs
from hiar.io.signal import Label
from tests.evaluation.toys import Page, compare, config

pytestmark = pytest.mark.filterwarnings("ignore::hiar.HiarWarning")


def scores(comparison):
    results = comparison.results
    return results[~results["metric"].isin(["fit_s", "predict_s", "size_bytes"])].reset_index(drop=True)


@pytest.fixture(scope="module")
def odd_study(study, tmp_path_factory):
    root = shutil.copytree(study, tmp_path_factory.mktemp("odd") / "my study")
    labels = (root / "labels.csv").read_text()
    (root / "labels.csv").write_text(labels.replace("make soup", "<b>").replace("make salad", "=1+1"))
    return root


@pytest.fixture(scope="module")
def first(odd_study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    return compare(odd_study, ["majority", config(folder / "tree.yaml")], folder / "out", "loso")


def test_results_hold_each_metric_for_each_model_fold_and_level(first):
    results = pd.read_csv(first.report.with_name("results.csv"))
    assert list(results) == ["model", "fold", "level", "metric", "value", "seed"]
    wide = results.pivot(index=["model", "fold", "level"], columns="metric", values="value")
    metrics = "accuracy macro_f1 balanced_accuracy top2 calibration_error segmental_f1_50 edit_score event_f1"
    assert np.isfinite(wide[[*metrics.split(), "fit_s", "predict_s", "size_bytes"]]).all().all()
    assert len(wide) == 2 * 3 * 2
    assert first.ranking["model"].tolist() == ["tree", "majority"] * 2


def test_the_predictions_give_the_reported_accuracy(first, odd_study):
    hop_s = float(re.search(r"scored on frames of ([\d.]+) s", first.report.read_text("utf-8"))[1])

    def by_frame(path):
        table = pd.read_csv(path).query("level == 'composite' and recording.str.startswith('p02')")
        centres = np.arange(hop_s / 2, 90, hop_s)
        return {
            (x.recording, t): x.label.lstrip("'")
            for x in table.itertuples()
            for t in centres[(centres >= x.start_s) & (centres < x.end_s)]
        }

    true, found = by_frame(odd_study / "labels.csv"), by_frame(first.report.parent / "predictions/tree.csv")
    row = first.results.query("model == 'tree' & fold == 'p02' & level == 'composite' & metric == 'accuracy'")
    assert row["value"].item() == pytest.approx(np.mean([found[k] == v for k, v in true.items()]), abs=1e-5)


def test_the_ranking_pools_the_folds_and_subjects_csv_has_each_subject(first):
    subjects = pd.read_csv(first.report.with_name("subjects.csv")).query(
        "model == 'tree' & level == 'composite'"
    )
    assert subjects["subject"].tolist() == ["p01", "p02", "p03"]
    by_fold = first.results.query("model == 'tree' & level == 'composite' & metric == 'macro_f1'")
    assert subjects["macro_f1"].tolist() == by_fold["value"].tolist()
    assert first.ranking["subject_macro_f1"][0] == pytest.approx(subjects["macro_f1"].mean(), abs=1e-5)
    texts = Page(first.report).texts
    worst = texts[texts.index("The worst subject for tree") :]
    assert next(x for x in worst if x.startswith("p0")) == subjects.set_index("subject")["macro_f1"].idxmin()
    assert len(list(first.report.with_name("figures").iterdir())) == 8
    assert first.report.with_name("table.tex").read_text().count(r"\begin{table}") == 2


def test_class_names_stay_text(first):
    page = Page(first.report)
    assert {"<b>", "=1+1"} <= set(page.texts)
    assert not page.tags & {"b", "script", "link", "img"}
    labels = set(pd.read_csv(first.report.parent / "predictions/tree.csv")["label"])
    assert {"<b>", "'=1+1"} <= labels


def test_the_reports_command_repeats_the_run_without_fitting_again(study, tmp_path, trained, capsys):
    models = [config(tmp_path / "tree.yaml")]
    data = {"where": {"session": ["morning"]}, "sensors": ["wrist_acc"], "background": "idle", "hop_s": 1.0}
    data["exclude_classes"] = ["make soup"]
    options = {"settings": {"tree": {"classifier": {"name": "prior"}}}, "sweep": {"tree": {"window_s": [2]}}}
    report = compare(study, models, tmp_path / "my out", data=data, seeds=[4, 2], **options).report
    (command,) = [text for text in Page(report).texts if text.startswith("hiar compare \\")]
    main([*shlex.split(command.replace("\\\n", ""))[1:], "--jobs", "1"])
    printed = capsys.readouterr()
    assert len(trained) == 2
    assert "2 of 2 fits are kept" in printed.err
    assert "Macro-F1" in printed.out


def test_it_resumes_after_an_interruption_and_notices_changes(study, tmp_path, trained, monkeypatch):
    models, spy = ["majority", config(tmp_path / "tree.yaml")], fold.train

    def interrupt(*args, **kwargs):
        if trained:
            raise KeyboardInterrupt
        return spy(*args, **kwargs)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(fold, "train", interrupt)
        compare(study, models, tmp_path / "out")
    assert set(compare(study, models, tmp_path / "out").results["model"]) == {"majority", "tree"}
    assert len(trained) == 2
    config(tmp_path / "tree.yaml", window_s=2)
    compare(study, models, tmp_path / "out")
    assert len(trained) == 3
    (tmp_path / "out/folds/majority.0.seed0.json").write_text('{"format_version": 1, "ke')
    compare(study, models, tmp_path / "out")
    assert len(trained) == 4


def test_a_failing_model_loses_no_other(study, tmp_path):
    broken = config(tmp_path / "broken.yaml", data={"sensors": ["ankle_acc"]})
    with pytest.warns(hiar.HiarWarning, match="broken failed on every fold: .*ankle_acc"):
        comparison = compare(study, [broken, "majority"], tmp_path / "out")
    assert (list(comparison.failures), set(comparison.ranking["model"])) == (["broken"], {"majority"})
    assert "broken failed" in comparison.report.read_text("utf-8")
    with pytest.raises(hiar.HiarError, match="No model could be scored"):
        compare(study, [broken], tmp_path / "out")


def test_a_shared_stage_is_computed_once_and_charged_to_each(study, tmp_path, trained, monkeypatch):
    models, spy = [config(tmp_path / "a.yaml"), config(tmp_path / "b.yaml", window_s=2)], fold.train

    def dear(task, *args, **kwargs):
        checkpoint = spy(task, *args, **kwargs)
        task.reused_s = 1e6 * bool(task.reused_s)
        return checkpoint

    monkeypatch.setattr(fold, "train", dear)
    fit_s = compare(study, models, tmp_path / "out").ranking.groupby("model")["fit_s"].max()
    assert (fit_s >= 1e6).to_dict() == {"a": False, "b": True}


def test_a_configs_own_sensors_are_scored_on_the_common_frames(study, tmp_path, trained):
    root = shutil.copytree(study, tmp_path / "data")
    hip = root / "p01-morning/hip_acc.csv"
    hip.write_text("".join(hip.read_text().splitlines(keepends=True)[:600]))
    own = {"root": "elsewhere", "test_subjects": ["p03"], "sensors": ["hip_acc"], "levels": ["composite"]}
    comparison = compare(root, [config(tmp_path / "hip.yaml", own), "majority"], tmp_path / "out")
    assert [len(data.spec.sensors) for _, data in trained] == [1, 3]
    assert set(comparison.results.query("model == 'hip'")["level"]) == {"composite"}
    hip, whole = (
        json.loads((tmp_path / f"out/folds/{x}.0.seed0.json").read_text()) for x in ("hip", "majority")
    )
    frames = [x["levels"]["composite"]["tallies"]["p01"][0] for x in (hip, whole)]
    assert frames[0] == frames[1] > [["frames"], 250]


def test_models_with_different_hops_are_scored_on_the_same_frames(study, tmp_path, trained):
    tree = config(tmp_path / "tree.yaml")
    models = {name: {"config": tree, "data": {"hop_s": hop_s}} for name, hop_s in (("a", 0.8), ("b", 0.25))}
    comparison = compare(study, {**models, "c": tree}, tmp_path / "out", "kfold:2", data={"validation": 0})
    assert [data.spec.hop_s for _, data in trained] == [0.8, 0.25, 0.5] * 2
    outcomes = [json.loads((tmp_path / f"out/folds/{name}.1.seed0.json").read_text()) for name in "abc"]
    truths = [
        {tuple(key): n for key, n in x["levels"]["composite"]["tallies"]["p01"] if key[0] == "true"}
        for x in outcomes
    ]
    assert truths[0] == truths[1] == truths[2] != {}
    assert comparison.ranking.query("level == 'composite'")["accuracy"].min() > 0.4
    assert "frames of 0.25 s. These decide at a hop of their own: a, 0.8 s; c, 0.5 s." in " ".join(
        Page(comparison.report).texts
    )
    (call,) = [text for text in Page(comparison.report).texts if text.startswith("hiar.compare(")]
    eval(call)
    assert len(trained) == 6


@given(st.sampled_from([0.0625, 0.1, 0.25, 0.5, 0.8, 2]), st.integers(0, 50), st.integers(1, 30))
def test_a_model_is_shown_the_time_that_is_scored_and_no_labels(hop_s, first, frames):
    spec = Spec((SensorSpec("clock", 1, 1 / hop_s),), {}, hop_s)
    labels = (Label("atomic", "a", 0, 100),)
    starts_s = np.arange(1000, dtype=np.float32)[:, None] * hop_s
    own = Track("r", "p", 0, 1000, hop_s, labels, (("clock", 1, 1),), starts_s)
    common = replace(own, first=first, frames=frames, hop_s=0.5)
    (shown,) = model_inputs([common], [own.cut(0, 7), own.cut(7, 1000)], spec)
    seen_s = shown.read_rows(0, shown.frames)[frames_at_centres(common, hop_s) - shown.first, 0]
    ahead_s = (first + np.arange(frames) + 0.5) * 0.5 - seen_s
    assert ((ahead_s > -1e-4) & (ahead_s < hop_s)).all()
    assert not shown.labels


def test_data_in_memory_and_a_scripts_class_reach_worker_processes(first, odd_study, tmp_path, monkeypatch):
    monkeypatch.setenv("HIAR_CACHE", str(tmp_path / "cache"))
    dataset = hiar.read(odd_study)
    recordings = [dataset.load(name) for name in dataset.names]
    models = {"majority": "majority", "tree": config(tmp_path / "tree.yaml")}
    # A class of a script or a notebook, which a worker cannot import.
    prior = type("Prior", (DummyClassifier,), {"__module__": "__main__"})
    monkeypatch.setattr(sys.modules["__main__"], "Prior", prior, raising=False)
    models["mine"] = {"config": "majority", "model": {"classifier": {"name": prior}}}
    parallel = compare(recordings, models, tmp_path / "out", "loso", jobs=2)
    assert not parallel.failures
    pd.testing.assert_frame_equal(scores(parallel).query("model != 'mine'"), scores(first))
    assert "Data in memory" in Page(parallel.report).texts
    assert not (tmp_path / "cache").exists()


def test_a_split_with_a_subject_on_both_sides_says_so(study, first, tmp_path):
    report = compare(study, ["majority"], tmp_path / "out", "column:session=evening").report
    assert "same subject in training and test" in report.read_text("utf-8")
    assert "same subject in training and test" not in first.report.read_text("utf-8")


def test_worker_processes_give_the_same_scores(first, odd_study, tmp_path):
    parallel = compare(
        odd_study, ["majority", config(tmp_path / "tree.yaml")], tmp_path / "out", "loso", jobs=2
    )
    pd.testing.assert_frame_equal(scores(parallel), scores(first))


def test_a_dask_cluster_gives_the_same_scores(first, odd_study, tmp_path):
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    models = ["majority", config(tmp_path / "tree.yaml")]
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **loopback) as cluster:
        comparison = compare(odd_study, models, tmp_path / "out", "loso", scheduler=cluster.scheduler_address)
        assert cluster.workers[0].state.executed_count == 3
    pd.testing.assert_frame_equal(scores(comparison), scores(first))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--models forest", "neither a model nor a file"),
        ("--split subjects:9", "Use subjects:3"),
        ("--split column:hand", "no column 'hand'"),
        ("--set majority.colour=red", "colour"),
        ("--set other.steps=1", "settings for 'other'"),
        ("--set steps=1", "MODEL.KEY=VALUE"),
        ("--data.sensors ankle", "ankle"),
        ("--jobs 0", "1 or more"),
        ("--seeds 1,1", "different whole numbers"),
        ("--seeds 0,-1", "The seed is -1"),
        ("--device cuda:99", "no device 'cuda:99'"),
        ("--sweep majority.window_s=", "Give a list of values"),
        ("--sweep majority.window_s=1,1", "the same name"),
        ("--sweep majority.window_s=1,long", "majority (window_s=long)"),
        ("--sweep majority.window_s=1 --sweep majority.window_s=2", "given twice"),
        ("--sweep majority.window_s=1,2 --set majority.window_s=2", "both set and swept"),
        ("--sweep majority.window_s.x=1,2", "Set it as a whole"),
        ("--sweep majority.data.hop_s=1,2 --data.hop_s 1", "for every model"),
        ("--sweep majority.data.background=a,b", "own data settings"),
        (f"--sweep majority.max_examples={','.join(map(str, range(201)))}", "the limit is 200"),
        ("--data.exclude_subjects 01", "no subject '01'"),
        ("--data.exclude_classes no", "no class 'no'"),
        ("--data.exclude_recordings pilot", "no recording or folder 'pilot'"),
        ("--adapt", "Add `hierarchical` or `best`"),
    ],
)
def test_a_mistake_is_reported_before_anything_trains(study, tmp_path, trained, capsys, options, message):
    with pytest.raises(SystemExit, match="1"):
        main(
            [
                "compare",
                "--data",
                str(study),
                "--models",
                "majority",
                "--out",
                str(tmp_path),
                *options.split(),
            ]
        )
    assert message in capsys.readouterr().err
    assert not trained


class Constant(ClassifierMixin, BaseEstimator):
    column = 0

    def fit(self, X, y):
        self.classes_ = np.unique(y)
        return self

    def predict_proba(self, X):
        return np.eye(len(self.classes_))[np.full(len(X), self.column)]

    def predict(self, X):
        return self.classes_[self.predict_proba(X).argmax(1)]


@pytest.mark.parametrize("name", [Constant, f"{__name__}.Constant"])
def test_a_users_class_is_fitted_again_since_it_may_have_been_edited(study, tmp_path, monkeypatch, name):
    def labels():
        models = {"mine": {"config": "majority", "model": {"classifier": {"name": name}}}}
        compare(study, models, tmp_path)
        return set(pd.read_csv(tmp_path / "predictions/mine.csv").query("level == 'composite'")["label"])

    before = labels()
    monkeypatch.setattr(Constant, "column", -1)
    assert labels().isdisjoint(before)
