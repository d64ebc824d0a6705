"""The examples of docs/lightning.md run."""

from pathlib import Path

import pytest
import torch

from tests.docs.test_examples import follow


@pytest.mark.filterwarnings("ignore")
def test_the_page_for_lightning_users(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = follow("lightning.md")
    assert len(names["batch"]["targets"]["atomic"]) == 8
    assert len(names["probabilities"]) == len(names["data"].test)
    assert set(names["scripted"](names["batch"]["signals"])) == set(names["timeline"]["level"])
    assert names["own"].finished
    (path,) = Path("checkpoints").glob("*/model.ckpt")
    settings = torch.load(path, weights_only=True)["hiar"]["model"]["settings"]
    assert settings["optimizer"]["class_path"].endswith("AdamW")
