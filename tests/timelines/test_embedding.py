import numpy as np
import pandas as pd
import pytest
import torch

import hiar
from hiar import HiarError
from hiar.data.corpus import Corpus
from hiar.inference.blend import BlendRunner
from hiar.model import Model


def test_embed_gives_the_encoders_features_for_each_frame(study, checkpoint):
    model, recording = hiar.load(checkpoint), hiar.read(study).load("p01-morning")
    table = model.embed(recording)
    assert table.index.names == ["recording", "start_s", "end_s"]
    assert table.index[3] == ("p01-morning", 1.5, 2.0)
    signals = Corpus(recording).tracks(model.spec)[0].signals()
    expected, _ = model.runner.network.encoder({name: torch.tensor(x)[None] for name, x in signals.items()})
    assert abs(len(table) - expected.shape[1]) <= 1
    assert np.allclose(table.to_numpy()[:160], expected[0, :160].detach(), atol=1e-3)
    blend = Model(BlendRunner.of({"first": model.runner, "second": model.runner}))
    pd.testing.assert_frame_equal(blend.embed(recording), table)
    with pytest.raises(HiarError, match="Only hiar's network"):
        hiar.fit(study, config="majority", progress=False).embed(recording)
