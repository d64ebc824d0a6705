import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import accuracy_score, f1_score

import hiar
from hiar.fitting.windows import Windows
from hiar.inference.scores import score_tracks
from hiar.training.datamodule import DataModule
from hiar.training.metrics import LevelMetrics
from hiar.training.run import make_task, train
from tests.networks import SMALL, accuracy, relabelled, same, state


def fit(root, seed=0, data=None, **model):
    return hiar.fit(
        root, model=SMALL | model, data={"test_subjects": ["p03"], **(data or {})}, seed=seed, progress=False
    )


@pytest.mark.parametrize("settings", [{}, {"two_stage": True, "skip": False}])
def test_both_levels_carry_over_to_a_new_subject(study, settings):
    model = fit(study, steps=160, **settings)
    assert accuracy(model, study, "atomic") > 0.8
    assert accuracy(model, study, "composite") > 0.7


@pytest.mark.parametrize(("level", "least"), [("atomic", 0.8), ("composite", 0.5)])
def test_one_level_alone(study, level, least):
    model = fit(study, steps=120, data={"levels": [level]})
    assert list(model.spec.classes) == [level]
    assert accuracy(model, study, level) > least


def test_one_level_gives_the_same_probabilities_whatever_it_is_called(study, tmp_path):
    found = {}
    for level in ("atomic", "composite"):
        root = relabelled(study, tmp_path / level, lambda x: x[x.level == "composite"].assign(level=level))  # noqa: B023
        model = fit(root, steps=40)
        data = DataModule(root, test_subjects=["p03"])
        data.setup("test", model.spec)
        found[level] = score_tracks(model.runner, data.test[:1])[0][level]
    np.testing.assert_allclose(found["atomic"], found["composite"], atol=1e-3)


@pytest.mark.parametrize("finish", [True, False])
def test_the_validation_data_is_trained_on_only_if_the_run_finishes_on_it(
    study, tmp_path, monkeypatch, finish
):
    read, make = set(), Windows._made

    def noting(self, windows, *arguments):
        read.update(id(track) for track, _ in windows)
        return make(self, windows, *arguments)

    monkeypatch.setattr(Windows, "_made", noting)
    data = DataModule(study, test_subjects=["p03"])
    train(
        make_task("hierarchical", **SMALL, steps=80, finish_on_validation=finish),
        data,
        tmp_path,
        progress=False,
    )
    assert bool(read & set(map(id, data.val))) == finish
    assert not read & set(map(id, data.test))


def test_weak_labels_teach_when_an_action_happens(study, tmp_path):
    def weaken(labels):
        atomic = labels[labels.level == "atomic"].assign(start_s=lambda x: x.start_s // 12 * 12)
        atomic = atomic.assign(end_s=atomic.start_s + 12, weak=1).drop_duplicates()
        return atomic[atomic.end_s < 85]

    model = fit(relabelled(study, tmp_path / "weak", weaken), steps=200)
    assert accuracy(model, study, "atomic") > 0.25  # twice chance


def test_atomic_clips_beside_composite_recordings(study, tmp_path):
    root = relabelled(study, tmp_path / "clips", lambda x: x)
    labels, recordings = pd.read_csv(root / "labels.csv"), pd.read_csv(root / "recordings.csv")
    actions = labels[(labels.level == "atomic") & labels.recording.isin(["p01-morning", "p02-morning"])]
    clips = actions.assign(source=actions.recording, recording=[f"clip{i}" for i in range(len(actions))])
    tables = {path: pd.read_csv(path) for path in root.glob("*-morning/*.csv")}
    for clip in clips.itertuples():
        (root / clip.recording).mkdir()
        for path, table in tables.items():
            if path.parent.name == clip.source:
                table[table.time_s.between(clip.start_s, clip.end_s)].to_csv(
                    root / clip.recording / path.name, index=False
                )
    whole = clips[["recording", "level", "label"]]
    pd.concat([labels[labels.level == "composite"], whole]).to_csv(root / "labels.csv", index=False)
    subjects = pd.DataFrame({"recording": clips.recording, "subject": clips.source.str[:3]})
    pd.concat([recordings, subjects]).to_csv(root / "recordings.csv", index=False)
    model = fit(root, steps=160)
    assert accuracy(model, study, "atomic") > 0.4
    assert accuracy(model, study, "composite") > 0.45


def test_a_seed_gives_one_model_whatever_the_test_subject_holds(study, tmp_path):
    other = relabelled(
        study, tmp_path / "other", lambda x: x[(x.index % 2 == 0) | ~x.recording.str.startswith("p03")]
    )
    shutil.copy(other / "p03-morning/wrist_acc.csv", other / "p03-evening/wrist_acc.csv")
    first = state(fit(study, steps=6))
    assert same(first, state(fit(other, steps=6)))
    assert not same(first, state(fit(study, steps=6, seed=1)))


def test_the_second_stage_leaves_the_first_alone(study, tmp_path):
    task, seen = make_task(**SMALL, steps=10, two_stage=True), {}

    def keep(batch, index):
        seen[task.global_step] = {k: v.clone() for k, v in task.network.named_parameters()}

    task.on_train_batch_start = keep
    train(task, DataModule(study), tmp_path, progress=False)

    def moved(a, b):
        return {k.partition(".")[0] for k in seen[a] if not torch.equal(seen[a][k], seen[b][k])}

    assert moved(0, 5) == {"encoder", "atomic"}
    assert moved(5, 9) == {"composite"}


def test_early_stopping_returns_to_the_best_epoch(study, tmp_path):
    task, kept = make_task(**SMALL, steps=100, patience=1), {}

    original = task.on_validation_epoch_start

    def before_validation():
        if task.current_epoch == 0:
            kept["weight"] = task.network.composite.out.weight.clone()
        else:
            for head in (task.network.atomic, task.network.composite):
                head.out.weight.data.mul_(-30)
        original()

    task.on_validation_epoch_start = before_validation
    path = train(task, DataModule(study), tmp_path, progress=False)
    assert task.global_step == 40
    assert torch.equal(hiar.load(path).runner.network.composite.out.weight, kept["weight"])


@pytest.mark.parametrize(
    ("settings", "message"), [({"dropout": 3}, "dropout is 3"), ({"widht": 3}, "'widht'")]
)
def test_a_wrong_setting_is_a_hiar_error(study, settings, message):
    with pytest.raises(hiar.HiarError, match=message):
        hiar.fit(study, model=settings)


def test_metrics_equal_scikit_learns():
    random = np.random.default_rng(0)
    true, scores = (
        random.choice([0, 1, 2, 4], 200),
        random.dirichlet([1, 1, 1, 1e-3], 200),
    )  # 4 is not trained
    targets = torch.eye(5)[true, :4]
    targets[:30] = torch.nan
    metrics = LevelMetrics(4, exclusive=True, overlap=False)
    metrics.update(torch.tensor(scores)[None], targets[None])
    found, _ = metrics.finish()
    assert found["accuracy"] == pytest.approx(accuracy_score(true[30:], scores[30:].argmax(1)))
    assert found["macro_f1"] == pytest.approx(f1_score(true[30:], scores[30:].argmax(1), average="macro"))
