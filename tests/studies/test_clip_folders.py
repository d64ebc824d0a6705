"""Folders of clips, laid out as the field's archives are."""

import numpy as np
import pytest

from hiar import HiarError
from tests.io.samples import G, motion, recordings, spans, write

CLIPS = {
    split: np.stack([motion(128, seed=4 * n + i)[1] for i in range(4)])
    for n, split in enumerate(("train", "test"))
}
SUBJECTS = {"train": [1, 1, 3, 3], "test": [2, 2, 2, 2]}
CODES = [1, 4, 1, 4]


def check(root, classes):
    found = list(recordings(root, rate_hz=50)[0].values())
    found.sort(key=lambda recording: recording.columns["split"], reverse=True)
    assert [x.subject for x in found] == list("11332222")
    assert [spans(x) for x in found] == [[(name, 0, 2.56)] for name in classes * 4]
    values = [signal.values for x in found for signal in x.signals.values()]
    np.testing.assert_allclose(values, np.concatenate(list(CLIPS.values())), atol=1e-4)


def test_a_file_for_each_channel_with_a_clip_in_each_row(tmp_path):
    root = tmp_path / "Dataset"
    write(root / "activity_labels.txt", "1 WALKING\n4 SITTING\n")
    for split, clips in CLIPS.items():
        (root / split / "Inertial Signals").mkdir(parents=True)
        for i, axis in enumerate("xyz"):
            np.savetxt(
                root / split / "Inertial Signals" / f"total_acc_{axis}_{split}.txt", clips[:, :, i] / G
            )
        np.savetxt(root / split / f"X_{split}.txt", np.ones((4, 561)))
        np.savetxt(root / split / f"y_{split}.txt", CODES, "%d")
        np.savetxt(root / split / f"subject_{split}.txt", SUBJECTS[split], "%d")
    check(tmp_path, ["WALKING", "SITTING"])
    write(root / "test" / "y_test.txt", "1\n4\n")
    with pytest.raises(HiarError, match=r"y_test\.txt: has 2 lines, but total_acc_x has 4 clips"):
        recordings(root, rate_hz=50)


def test_arrays_of_each_split(tmp_path):
    for split, clips in CLIPS.items():
        for name, values in (("X", clips), ("y", CODES), ("subject", SUBJECTS[split])):
            np.save(tmp_path / f"{name}_{split}.npy", values)
    check(tmp_path, ["1", "4"])
