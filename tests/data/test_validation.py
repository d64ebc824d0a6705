import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hiar.data.track import Track
from hiar.data.validation import split_validation
from hiar.io.signal import Label
from hiar.training.datamodule import DataModule


def tracks(subjects, recordings, frames):
    labels = tuple(Label("atomic", "ab"[i // 5 % 2], i, i + 5) for i in range(0, frames // 2, 5))
    return [
        Track(f"{s}-{r}", str(s), 0, frames, 0.5, labels, (("x", 1, 1),), np.zeros((frames, 1), "f4"))
        for s in range(subjects)
        for r in range(recordings)
    ]


def frames_of(some):
    return [(t.recording, t.first + i) for t in some for i in range(t.frames)]


@pytest.mark.parametrize(
    ("subjects", "recordings", "unit"), [(6, 1, "subjects"), (2, 5, "recordings"), (2, 1, "blocks of time")]
)
def test_the_largest_unit_that_fits_is_held_out(subjects, recordings, unit):
    train, held, found = split_validation(tracks(subjects, recordings, 600), 0.1)
    assert found == unit
    assert held
    assert bool({t.subject for t in train} & {t.subject for t in held}) == (unit != "subjects")


@given(st.integers(1, 8), st.integers(1, 3), st.integers(20, 500), st.floats(0, 0.5))
def test_every_frame_is_on_one_side_and_training_keeps_every_class(subjects, recordings, frames, share):
    everything = tracks(subjects, recordings, frames)
    train, held, _ = split_validation(everything, share)
    assert sorted(frames_of(train) + frames_of(held)) == sorted(frames_of(everything))
    assert {x.name for t in train for x in t.labels} == {"a", "b"}


def test_the_cache_notices_a_changed_file(study, tmp_path):
    root = shutil.copytree(study, tmp_path / "data")

    def gyroscope():
        data = DataModule(root, validation=0)
        data.setup()
        assert isinstance(data.train[0].rows, tuple)  # on disk, and not in memory
        return data.train[0].recording, data.train[0].signals()["wrist_gyro"]

    recording, before = gyroscope()
    path = root / recording / "wrist_gyro.csv"
    table = pd.read_csv(path)
    table.iloc[:, 1:] *= -1
    table.to_csv(path, index=False)
    np.testing.assert_allclose(gyroscope()[1], -before, atol=1e-5)
