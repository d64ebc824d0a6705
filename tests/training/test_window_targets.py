import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hiar.data.spec import SensorSpec, Spec
from hiar.data.track import Track, layout_of
from hiar.fitting.augment import Augmentation
from hiar.fitting.windows import Windows
from hiar.io.signal import Label

SPEC = Spec((SensorSpec("clock", 1, 15.0),), {"atomic": ("early", "late")}, hop_s=1.0)


def windows_of(labels, seed):
    """The signal is the time in seconds, so a window tells where each of its frames was taken from."""
    rows = ((np.arange(40 * 15, dtype=np.float32) + 0.5) / 15).reshape(40, 15)
    track = Track("r", "s", 0, 40, 1.0, labels, layout_of(SPEC), rows)
    batch = Windows([track], SPEC, 20, 640, 0.5, Augmentation(), seed).batch(0)
    return batch["signals"]["clock"][:, 0, 7::15], batch["targets"]["atomic"][..., 1]


@given(st.floats(15, 25), st.integers(0, 99))
def test_a_change_of_tempo_keeps_an_edge_within_a_fifth_of_a_frame(edge_s, seed):
    time_s, late = windows_of(
        (Label("atomic", "early", 0, edge_s), Label("atomic", "late", edge_s, 40)), seed
    )
    is_clear = ((time_s - edge_s).abs() > 0.2) & ~late.isnan()
    assert is_clear.sum() > 400
    assert ((time_s > edge_s) == late)[is_clear].all()


def test_a_label_that_is_briefer_than_a_frame_still_gets_one():
    time_s, late = windows_of((Label("atomic", "late", 20.0, 20.05),), 0)
    assert (late == 1).any(1).float().mean() > 0.7
    assert ((time_s[late == 1] - 20).abs() < 0.7).all()
