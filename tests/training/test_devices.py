"""Training on other devices. Without a GPU, torch's `meta` device stands in for one.

A `meta` tensor has no values, so reading one on the CPU fails, and so does mixing it with a CPU tensor.
"""

import pytest
import torch
from lightning import Callback
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

import hiar
from hiar.fitting.feature_cache import FeatureCache, as_batch
from hiar.training import DataModule, Hierarchical, calibration
from hiar.training.metrics import LevelMetrics
from hiar.training.schedule import make_optimiser
from hiar.training.trainer import make_trainer, quiet_lightning

SMALL = {"codewords": 4, "width": 16, "scales_s": (1,), "batch_frames": 64}


class StrictDevice(TorchDispatchMode):
    """Fails where a GPU would: on float64, which Apple's lacks, and on tensors of two devices."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        tensors = [x for x in tree_leaves((args, kwargs, result)) if isinstance(x, torch.Tensor)]
        if any(x.is_meta for x in tensors) and "copy" not in str(operation):
            assert all(x.is_meta or x.ndim == 0 for x in tensors), f"{operation} mixes devices"
        assert not any(x.is_meta and x.dtype == torch.float64 for x in tensors), f"{operation} is in float64"
        return result


def on_meta(batch):
    return tree_map(lambda x: x.to("meta"), batch)


@pytest.fixture(scope="module")
def data(study):
    data = DataModule(study, hop_s=0.5)
    data.setup("fit")
    return data


@pytest.fixture
def started(data):
    """A model whose encoder has its first codewords, and a batch."""
    task, batch = Hierarchical(spec=data.spec, **SMALL), next(iter(data.train_dataloader()))
    task.network.encoder.initialise([batch["signals"]])
    return task, batch


@pytest.mark.parametrize("cached", [False, True])
def test_a_step_stays_on_the_device_and_never_waits_for_it(started, cached):
    task, batch = started
    batch["weak"] = {level: x == 1 for level, x in batch["targets"].items()}
    cache = FeatureCache(task.network, 64, seed=0)
    cache.add([batch])
    cache.by_length = on_meta(cache.by_length)
    for module in task.modules():
        if hasattr(module, "revive_every"):
            module.revive_every = 1
    optimiser = make_optimiser(task.to("meta").network, 0.01)
    with StrictDevice():
        loss = task.training_step(as_batch(cache.batch(0)) if cached else on_meta(batch))["loss"]
        loss.backward()
        optimiser.step()
    assert loss.is_meta and optimiser.state


def test_a_validation_step_stays_on_the_device_and_never_waits_for_it(started):
    task, batch = started[0].eval().to("meta"), on_meta(started[1])
    metrics = LevelMetrics(len(task.spec.classes["atomic"]), exclusive=False, overlap=True).to("meta")
    with StrictDevice(), torch.no_grad():
        metrics.update(task(batch["signals"])["atomic"], batch["targets"]["atomic"])
    assert metrics.loss.is_meta


def test_the_readouts_examples_are_gathered_on_the_device_in_32_bits(started, monkeypatch):
    task, batch = started
    cache = FeatureCache(task.network, 64, seed=0)
    cache.add([batch])
    windows = [on_meta(held) | {"targets": held["targets"]} for held in cache]
    readout = task.to("meta").network.outputs["atomic"].readout
    monkeypatch.setattr(torch.Tensor, "cpu", lambda x: x)  # a meta tensor has no values to bring back
    with StrictDevice():
        examples, targets = calibration._labelled_examples(readout, windows, "atomic", 0.5, most=50)
    assert examples.is_meta and len(examples) == len(targets) > 1


class NoteCachedSteps(Callback):
    def __init__(self):
        self.cached = []

    def on_train_batch_end(self, trainer, task, outputs, batch, index):
        assert outputs["loss"].isfinite()
        self.cached.append("wrist_acc" not in batch["signals"])


def test_mixed_precision_trains_from_the_feature_cache_too(data, study, tmp_path):
    steps, limits = NoteCachedSteps(), {"max_epochs": 4, "limit_train_batches": 2}
    with quiet_lightning():
        trainer = make_trainer(
            tmp_path,
            precision="bf16-mixed",
            callbacks=steps,
            logger=False,
            enable_progress_bar=False,
            **limits,
        )
        trainer.fit(task := Hierarchical(**SMALL), datamodule=data)
    assert steps.cached == [False] * 4 + [True] * 4 and task.results_before_joining
    assert len(hiar.load(tmp_path / "model.ckpt").predict(study / "p01-morning"))


@pytest.mark.parametrize("device", ["cuda", "mps"])
def test_a_gpu_trains_or_is_said_to_be_missing(study, device):
    if not getattr(torch, device).is_available():
        with pytest.raises(hiar.HiarError, match=f"{device}.*cpu"):
            hiar.fit(study, device=device)
        pytest.skip(f"There is no {device} device.")
    model = hiar.fit(study, model={**SMALL, "steps": 80}, device=device, progress=False)
    assert len(model.predict(study / "p01-morning"))
