import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, logit, softmax

import hiar
from hiar.cli.main import main
from hiar.inference import blend
from hiar.inference.checkpoint import is_finished, read_checkpoint
from hiar.inference.scores import score_track
from hiar.training import Blend, DataModule, members
from hiar.training.blend import weights_by_error
from hiar.training.members import TrainedMember
from hiar.training.run import make_task, train

NETWORK = {"steps": 8, "width": 8, "codewords": 4}
MEMBERS = {"hierarchical": {"model": NETWORK}, "prior": {"config": "majority", "weight": 3}}
DATA = {"hop_s": 0.5, "sensors": ["wrist_acc"]}


def fit(study, out, **more):
    return hiar.fit(
        study, out=out, config="best", model={"members": MEMBERS}, data=DATA, progress=False, **more
    )


@pytest.fixture(scope="module")
def data(study):
    data = DataModule(study, **DATA)
    data.setup("fit")
    return data


@pytest.fixture(scope="module")
def blended(study, tmp_path_factory):
    return fit(study, tmp_path_factory.mktemp("blend"))


def assert_same(model, other, data):
    ours, theirs = (score_track(x.runner, data.val[0]) for x in (model, other))
    for level in ours:
        np.testing.assert_allclose(ours[level], theirs[level], atol=1e-6)
    assert model.spec == other.spec


@given(st.integers(0, 99), st.booleans())
def test_mixing_adds_log_probabilities_or_log_odds(seed, exclusive):
    random = np.random.default_rng(seed)
    p = random.uniform(0.1, 0.9, (3, 7, 4)).astype(np.float32)
    weights, bias = random.uniform(0, 1, 3), random.normal(size=4)
    mixing = blend.Mixing(weights.tolist(), bias.tolist(), exclusive)
    total = np.tensordot(weights, np.log(p) if exclusive else logit(p), 1) + bias
    found = blend.mix({"atomic": mixing}, [{"atomic": each} for each in p])["atomic"]
    np.testing.assert_allclose(found, softmax(total, 1) if exclusive else expit(total), atol=2e-3)


def test_a_member_is_the_model_that_its_config_gives_and_can_be_reused(blended, data, tmp_path, monkeypatch):
    task = make_task("best", members=MEMBERS)
    for name, alone in {"hierarchical": make_task(**NETWORK), "prior": make_task("majority")}.items():
        train(alone, data, tmp_path / name, progress=False)
        task.reuse(name, TrainedMember.of(alone))
    monkeypatch.setattr(members, "train", None)
    assert_same(hiar.load(train(task, data, tmp_path / "blend", progress=False)), blended, data)


def test_a_member_with_twice_the_error_gets_a_quarter_of_the_weight():
    true = np.arange(20_000) % 2
    frames = np.arange(len(true)) // 2 % 100
    found = np.stack([np.where(frames < mistakes, 1 - true, true) for mistakes in (9, 19)], 1)
    targets = np.eye(2, dtype=np.float32)[true]
    p = np.eye(2)[found].swapaxes(1, 2)
    np.testing.assert_allclose(weights_by_error(p, targets), [0.8, 0.2], atol=1e-3)
    np.testing.assert_allclose(weights_by_error(p, targets * np.nan), [0.5, 0.5])


def test_calibration_scales_stated_weights_together(blended):
    for level, mixing in blended.runner.mixings.items():
        assert mixing.weights[1] == pytest.approx(3 * mixing.weights[0]) and sum(mixing.weights) != 1
        assert blended.spec.decoding[level]["smoothing"] is not None


def test_a_stopped_run_keeps_its_finished_members(study, blended, data, tmp_path, monkeypatch):
    trained, stop_at = [], ["classical"]

    def counting(task, *args, **options):
        if task.kind in stop_at:
            raise MemoryError
        trained.append(task.kind)
        return train(task, *args, **options)

    monkeypatch.setattr(members, "train", counting)
    with pytest.raises(MemoryError):
        fit(study, tmp_path)
    assert not is_finished(read_checkpoint(tmp_path / "model.ckpt", expect_finished=False))
    stop_at.clear()
    main(["fit", "--ckpt_path", str(tmp_path / "model.ckpt")])
    assert trained == ["network", "classical"]
    assert_same(hiar.load(tmp_path / "model.ckpt"), blended, data)


def test_members_trained_side_by_side_give_the_same_blend(blended, data, tmp_path):
    checkpoint = train(Blend(MEMBERS, workers=2), data, tmp_path, progress=False)
    assert_same(hiar.load(checkpoint), blended, data)


def test_a_checkpoint_cannot_name_a_config_file(study, tmp_path, capsys):
    fit(study, tmp_path)
    checkpoint = torch.load(tmp_path / "model.ckpt", weights_only=True)
    checkpoint["hiar"]["model"]["settings"]["members"]["prior"] = {"config": "other.yaml"}
    torch.save(checkpoint, tmp_path / "model.ckpt")
    with pytest.raises(SystemExit):
        main(["fit", "--ckpt_path", str(tmp_path / "model.ckpt")])
    assert "the settings in it are damaged" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["hierarchical"], "fewer than two"),
        (["hierarchical", "best"], "members.best is a blend itself"),
        (["hierarchical", "nonesuch"], "nonesuch: is neither a file nor a config"),
        ({"majority": {"weight": 0}, "stats_rf": None}, "members.majority.weight is 0"),
        ({"hierarchical": {"steps": 5}, "stats_rf": None}, "only the keys"),
        ({"hierarchical": {"model": {"stepz": 5}}, "stats_rf": None}, "members.hierarchical: .*stepz"),
    ],
)
def test_a_mistake_in_the_members_is_named(given, message):
    with pytest.raises(hiar.HiarError, match=message):
        make_task("best", members=given)
