"""The DataModule and the modules apart from each other, and in Lightning's own Trainer."""

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader

import hiar
from hiar.errors import collecting_warnings
from hiar.inference.scores import score_tracks
from hiar.training import Classical, DataModule, Hierarchical

SMALL = {"codewords": 4, "width": 16, "scales_s": (1,), "batch_frames": 64}
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
SHORT = {"max_epochs": 4, "limit_train_batches": 2}
pytestmark = pytest.mark.filterwarnings("ignore:.*many workers", "ignore:.*LeafSpec")


def new_data(study, **settings):
    data = DataModule(study, test_subjects=["p03"], hop_s=0.5, **settings)
    data.setup("fit")
    return data


@pytest.fixture(scope="module")
def data(study):
    return new_data(study)


@pytest.fixture
def fit(tmp_path):
    def fit(model, *data, **settings):
        trainer = lightning.Trainer(default_root_dir=tmp_path, **QUIET | settings)
        trainer.fit(model, *data)
        return trainer

    return fit


def same(a, b):
    return torch.equal(a["signals"]["wrist_acc"].nan_to_num(), b["signals"]["wrist_acc"].nan_to_num())


def test_the_loaders_need_no_trainer_and_no_model(study):
    data = new_data(study, window_s=8, batch_size=5)
    loader = data.train_dataloader()
    first = next(iter(loader))
    for sensor in data.spec.sensors:
        assert first["signals"][sensor.name].shape == (5, sensor.channels, 8 * sensor.rate_hz)
    for level, classes in data.spec.classes.items():
        assert first["targets"][level].shape == (5, 16, len(classes))
    assert not same(first, next(iter(loader))), "each epoch has other windows"
    classes = data.spec.classes["composite"]
    for tracks, batches in ((data.val, data.val_dataloader()), (data.test, data.test_dataloader())):
        labelled = sum((track.composite(classes) >= 0).sum() for track in tracks)
        assert sum((x["targets"]["composite"] == 1).sum() for x in batches) == labelled


def test_workers_give_the_same_batches(study):
    alone, helped = (new_data(study, num_workers=count).train_dataloader() for count in (0, 1))
    assert helped.num_workers == 1
    for _ in range(2):
        assert all(same(a, b) for a, b in zip(alone, helped, strict=True))


def test_a_stock_trainer_gets_its_epochs_and_a_finished_checkpoint(fit, data, study):
    model = Hierarchical(steps=40, **SMALL)
    with collecting_warnings() as messages:
        trainer = fit(model, data)
        opened = hiar.load(trainer.checkpoint_callback.best_model_path)
    assert (trainer.max_epochs, trainer.global_step, trainer.limit_val_batches, messages) == (2, 40, 1.0, [])
    assert opened.spec.decoding and opened.runner.network.outputs["atomic"].readout_slope > 0
    for kept, scored in zip(model.held_out_scores, score_tracks(opened.runner, data.val), strict=True):
        torch.testing.assert_close(kept, scored, atol=5e-3, rtol=0)

    predicted = trainer.predict(model, data)
    expected = score_tracks(opened.runner, data.test)
    for found, scores in zip(predicted, expected, strict=True):
        torch.testing.assert_close(found["composite"][0].numpy(), scores["composite"], atol=1e-4, rtol=0)
    signals = next(iter(data.predict_dataloader()))["signals"]
    torch.testing.assert_close(model.to_torchscript()(signals), predicted[0], atol=1e-4, rtol=0)
    again = Hierarchical.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    torch.testing.assert_close(again(signals), predicted[0], atol=1e-4, rtol=0)


def test_a_classical_model_in_a_stock_trainer(fit, study):
    data = DataModule(study, test_subjects=["p03"])
    model = Classical(encoder={"name": "means"}, classifier={"name": "prior"})
    with pytest.warns(hiar.HiarWarning, match="in one step"):
        trainer = fit(model, data, max_epochs=5)
    assert (trainer.current_epoch, data.spec.hop_s, len(model.held_out_scores)) == (1, 0.5, len(data.val))
    assert hiar.load(trainer.checkpoint_callback.best_model_path).spec.decoding
    assert len(trainer.predict(model, data)) == len(data.test)
    with pytest.raises(hiar.HiarError, match="fitted on whole recordings"):
        fit(Classical(), data.train_dataloader())


def test_the_network_learns_from_a_loader_of_ones_own(fit, data):
    spec = data.spec

    def clip(number):
        """One level only, whose class is the signals' mean."""
        signals = {
            s.name: torch.randn(s.channels, 8 * spec.frame_samples(s)) + 5 * number for s in spec.sensors
        }
        return {
            "signals": signals,
            "targets": {"atomic": torch.eye(len(spec.classes["atomic"]))[[number] * 8]},
        }

    loader = DataLoader([clip(i % 2) for i in range(32)], batch_size=8)
    model = Hierarchical(spec=spec, steps=14, **SMALL)
    trainer = fit(model, loader, loader)
    assert trainer.global_step == 14 and model.finished
    assert trainer.validate(model, loader, verbose=False)[0]["val/atomic_accuracy"] > 0.9
    with pytest.raises(hiar.HiarError, match=r"Hierarchical\(spec="):
        fit(Hierarchical(), loader)
    with pytest.raises(hiar.HiarError, match="is a list, but must be one DataLoader"):
        fit(model, list(loader))


def test_callbacks_that_follow_a_metric_get_held_out_data_and_a_finished_best_file(fit, data):
    model = Hierarchical(finish_on_validation=True, **SMALL)
    saver = ModelCheckpoint(monitor="epoch", mode="min", save_last=True)
    stopper = EarlyStopping("val/atomic_loss", min_delta=100, patience=3)
    with collecting_warnings() as messages:
        trainer = fit(model, data, callbacks=[saver, stopper], max_epochs=5, limit_train_batches=1)
    assert trainer.current_epoch == 4 and model.finished and model.results_before_joining is None
    assert len(messages) == 1 and "EarlyStopping follows val/atomic_loss" in messages[0]

    with collecting_warnings() as messages:
        best = hiar.load(saver.best_model_path).runner
    assert not messages and best.spec.decoding and best.network.outputs["atomic"].readout_slope > 0
    assert torch.load(saver.best_model_path, weights_only=True)["global_step"] == 1
    assert not torch.equal(best.network.atomic.out.weight, model.network.atomic.out.weight)


def test_a_run_resumes_after_the_validation_data_has_joined(fit, data, tmp_path):
    saver, whole = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1), Hierarchical(**SMALL)
    fit(whole, data, callbacks=[saver], **SHORT)
    resumed = Hierarchical(**SMALL)
    trainer = lightning.Trainer(enable_checkpointing=False, **QUIET, **SHORT)
    trainer.fit(resumed, data, ckpt_path=tmp_path / "epoch=2.ckpt")
    assert resumed.results_before_joining and not resumed.results
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)
    torch.testing.assert_close(resumed.held_out_scores, whole.held_out_scores)


def test_a_loss_and_an_optimiser_as_objects(fit, data, tmp_path):
    shapes = set()

    def loss(logits, targets):
        shapes.add(logits.shape[1:])
        return nn.functional.cross_entropy(logits, targets)

    model = Hierarchical(
        loss=loss, optimizer=lambda x: torch.optim.SGD(x, 0.1), cache_features=False, **SMALL
    )
    trainer = fit(model, data, max_epochs=2, limit_train_batches=1)
    assert shapes == {(len(names),) for names in data.spec.classes.values()}
    assert type(trainer.optimizers[0]) is torch.optim.SGD and not trainer.lr_scheduler_configs
    with pytest.raises(hiar.HiarError, match="began with an object from Python as its loss"):
        lightning.Trainer(default_root_dir=tmp_path, **QUIET).fit(
            Hierarchical(), data, ckpt_path=trainer.checkpoint_callback.best_model_path
        )


def test_a_precision_that_changes_the_weights_is_refused(fit, data):
    with pytest.raises(hiar.HiarError, match="32-bit weights"):
        fit(Hierarchical(), data, precision="bf16-true")
