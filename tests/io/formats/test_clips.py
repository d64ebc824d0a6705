"""The same clips read alike from every archive format, and samples are not taken for clips."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from hiar import HiarError
from hiar.errors import Code
from tests.io.formats import files
from tests.io.samples import G, only, read, recordings, spans, write

NAMES = np.array(["sit", "walk", "NA"])


def clips(count=12, length=40, seed=0):
    """Acceleration as `(clip, time, axis)`, and each clip's class."""
    rng, classes = np.random.default_rng(seed), np.arange(count) % 3
    phases = (1 + classes)[:, None, None] * np.arange(length)[:, None] / 8 + rng.uniform(0, 6, (count, 1, 3))
    return np.round(np.sin(phases) + rng.normal([0, 0, G], 0.05, phases.shape), 3), classes


X, CODES = clips()
WORDS = NAMES[CODES].tolist()
ATTRIBUTES = "".join(f"@attribute att{i} numeric\n" for i in range(X.shape[1]))


def joined(values, mark=","):
    return mark.join(map(str, values))


def ts(values, labels):
    lines = (joined([*map(joined, clip.T), label], ":") for clip, label in zip(values, labels, strict=True))
    return "# made up\n@problemName a\n@classLabel true sit walk NA\n@data\n" + "\n".join(lines)


def nested_arff():
    cells = (joined(map(joined, clip.T), "\\n") for clip in X)
    lines = "\n".join(f"'{cell}',{word}" for cell, word in zip(cells, WORDS, strict=True))
    return (
        f"@relation a\n@attribute clip relational\n{ATTRIBUTES}@end clip\n@attribute c {{a}}\n@data\n{lines}"
    )


def wide(names, values):
    return pd.DataFrame(values.reshape(len(X), -1), columns=names).assign(activity=WORDS).to_csv()


def by_class(shaped):
    return [{"name": x, "recordings": [shaped(clip) for clip in X[x == NAMES[CODES]]]} for x in NAMES]


THREE_AXES = {
    "a.ts": lambda: ts(X, WORDS),
    "a.arff": nested_arff,
    "turns.csv": lambda: wide([f"acc_{axis}_{i}" for i in range(40) for axis in "xyz"], X),
    "blocks.csv": lambda: wide([f"a{axis}{i}" for axis in "xyz" for i in range(40)], X.swapaxes(1, 2)),
    "time_first.npz": lambda: files.arrays(X=X, y=WORDS),
    "time_last.npz": lambda: files.arrays(X=X.swapaxes(1, 2)[:, None], labels=WORDS),
    "splits.npz": lambda: files.arrays(X_test=X[:4], y_test=WORDS[:4], X_train=X[4:], y_train=WORDS[4:]),
    "clip_last.mat": lambda: files.matlab({"data": X.transpose(1, 2, 0), "labels": np.array(WORDS, object)}),
    "axes.json": lambda: json.dumps(
        by_class(lambda x: {"createdAt": 17, "data": dict(zip("xyz", x.T.tolist(), strict=True))})
    ),
    "rows.json": lambda: json.dumps(
        by_class(lambda x: [dict(zip("xyz", row, strict=True)) for row in x.tolist()])
    ),
    "matrices.json": lambda: json.dumps(by_class(np.ndarray.tolist)),
}


def contents(path, **settings):
    """Each clip's class and values, in the order of their first values."""
    found = recordings(path, **{"rate_hz": 50} | settings)[0].values()
    pairs = [(x.labels[0].name, *(signal.values for signal in x.signals.values())) for x in found]
    return sorted(pairs, key=lambda pair: pair[1][0, 0])


@pytest.mark.parametrize("name", THREE_AXES)
def test_every_archive_gives_the_clips_and_their_classes(name, tmp_path):
    labels, values = zip(*contents(write(tmp_path / name, THREE_AXES[name]())), strict=True)
    order = np.argsort(X[:, 0, 0])
    assert list(labels) == [WORDS[i] for i in order]
    np.testing.assert_allclose(values, X[order], atol=1e-5)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("first.tsv", pd.DataFrame(X[:, :, 0], CODES).to_csv(sep="\t", header=False)),
        ("last.csv", pd.DataFrame(X[:, :, 0]).assign(label=CODES).to_csv(index=False, header=False)),
        ("pandas.csv", pd.DataFrame(X[:, :, 0]).assign(label=CODES).to_csv()),
        (
            "flat.arff",
            f"{ATTRIBUTES}@attribute target {{0,1,2}}\n@data\n"
            + pd.DataFrame(X[:, :, 0]).assign(c=CODES).to_csv(index=False, header=False),
        ),
        ("matrix.npz", files.arrays(X=X[:, :, 0], y=CODES)),
        ("one_hot.npz", files.arrays(X=X[:, :, :1], y=np.eye(3)[CODES])),
    ],
    ids=lambda value: value if len(value) < 20 else "",
)
def test_clips_of_one_channel(name, content, tmp_path):
    labels, values = zip(*contents(write(tmp_path / name, content)), strict=True)
    order = np.argsort(X[:, 0, 0])
    assert list(labels) == [str(CODES[i]) for i in order]
    np.testing.assert_allclose(values, X[order, :, :1], atol=1e-5)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(lengths=st.lists(st.integers(2, 30), min_size=2, max_size=5), channels=st.integers(1, 2))
def test_clips_keep_their_own_lengths(lengths, channels, tmp_path_factory):
    values = [X[i, :length, :channels] for i, length in enumerate(lengths)]
    path = write(tmp_path_factory.mktemp("clips") / "a.ts", ts(values, WORDS[: len(values)]))
    for recording, clip in zip(recordings(path, rate_hz=10)[0].values(), values, strict=True):
        np.testing.assert_allclose(recording.signals["a"].values, clip, atol=1e-5)
        assert recording.labels[0].end_s == pytest.approx(len(clip) / 10)


def test_labels_and_subjects_beside_an_array_are_found(tmp_path):
    for name, array in {"X": X, "y": CODES, "subject": np.repeat(["01", "02"], 6)}.items():
        np.save(tmp_path / f"{name}_train.npy", array)
    found = recordings(tmp_path / "X_train.npy", rate_hz=50)[0].values()
    assert [(x.subject, x.labels[0].name) for x in found][5:7] == [("01", "2"), ("02", "0")]


def test_clips_ask_for_their_rate_and_a_bad_line_is_named(tmp_path):
    with pytest.raises(HiarError, match="12 clips") as caught:
        read(write(tmp_path / "a.ts", ts(X, WORDS)))
    assert caught.value.code == Code.NO_RATE
    with pytest.raises(HiarError, match=r"line 17 .*1 channels"):
        read(write(tmp_path / "a.ts", ts(X, WORDS) + "\n1,2,3:sit"), rate_hz=50)


def test_many_channels_are_no_clips_unless_that_is_set(tmp_path):
    noise = np.random.default_rng(0).normal(size=(60, 32)).round(3)
    for values in (noise, noise.cumsum(0)):
        path = write(tmp_path / "emg.csv", pd.DataFrame(values).add_prefix("ch").to_csv(index=False))
        assert only(path, rate_hz=50)[0].values.shape == (60, 32)
    assert len(recordings(path, rate_hz=50, clips=True)[0]) == 60


def test_the_sensors_of_one_labelled_document_are_no_clips(tmp_path):
    document = {"label": "walk", "acc": X[0].tolist(), "gyro": X[1].tolist()}
    signals = read(write(tmp_path / "a.json", json.dumps(document)), rate_hz=50)[0].signals
    assert [x.kind for x in signals.values()] == ["accelerometer", "gyroscope"]


def test_rotation_matrices_beside_samples_are_no_clips(tmp_path):
    signal, said = only(write(tmp_path / "a.npz", files.arrays(acc=X[0], turns=np.ones((40, 3, 3)), fs=50)))
    assert signal.values.shape == (40, 3) and "'turns'" in said


def test_one_hot_labels_of_samples_are_no_sensor(tmp_path):
    path = write(tmp_path / "a.npz", files.arrays(X=np.concatenate(X[:2]), y=np.eye(3)[[2] * 40 + [0] * 40]))
    recording = read(path, rate_hz=40)[0]
    assert (len(recording.signals), spans(recording)) == (1, [("2", 0, 1), ("0", 1, 2)])


def classes_of(found):
    return [label.name for recording in found.values() for label in recording.labels]


@pytest.mark.parametrize(
    "names",
    [("X", "Y", "pid"), ("data", "labels", "users"), ("train_x", "train_y", "train_subject")],
    ids="-".join,
)
def test_arrays_of_labels_and_subjects_are_found_beside_the_clips(tmp_path, names):
    for name, array in zip(names, (X, CODES, np.repeat(["ana", "bo"], 6)), strict=True):
        np.save(tmp_path / f"{name}.npy", array)
    found, said = recordings(tmp_path, rate_hz=20)
    assert classes_of(found) == list(map(str, CODES))
    assert [x.subject for x in found.values()] == ["ana"] * 6 + ["bo"] * 6
    assert "left out" not in said and "`paths`" not in said


def test_a_matrix_of_samples_gets_the_labels_beside_it(tmp_path):
    np.save(tmp_path / "X.npy", X[0])
    np.save(tmp_path / "y.npy", np.repeat([3, 5], 20))
    assert spans(read(tmp_path, rate_hz=20)[0]) == [("3", 0, 1), ("5", 1, 2)]


def test_cells_of_unequal_length_beside_their_labels_are_clips(tmp_path):
    cells = np.empty((len(X), 1), object)
    for i, clip in enumerate(X):
        cells[i, 0] = clip[: 20 + i].T
    scipy.io.savemat(tmp_path / "a.mat", {"XTrain": cells, "YTrain": CODES})
    found, _ = recordings(tmp_path / "a.mat", rate_hz=20)
    assert classes_of(found) == list(map(str, CODES))
    for i, recording in enumerate(found.values()):
        np.testing.assert_allclose(recording.signals["a"].values, X[i, : 20 + i], atol=1e-5)


def test_an_array_of_codes_named_for_a_sensor_is_no_sensor(tmp_path):
    scipy.io.savemat(tmp_path / "acc_data.mat", {"acc_data": X[0]})
    scipy.io.savemat(tmp_path / "acc_labels.mat", {"acc_labels": np.c_[CODES, CODES + 1, np.arange(12)]})
    recording, said = read(tmp_path, rate_hz=20)
    assert list(recording.signals) == ["acc_data"] and "acc_labels.mat: is named like labels" in said


def test_an_archive_is_read_once_from_its_ts_files(tmp_path):
    for split in ("TEST", "TRAIN"):
        write(tmp_path / f"Motions_{split}.ts", ts(X, WORDS))
        for name in ("Motions", "MotionsDimension1", "MotionsDimension2"):
            write(tmp_path / f"{name}_{split}.arff", nested_arff())
    assert classes_of(recordings(tmp_path, rate_hz=20)[0]) == WORDS * 2


def test_targets_of_a_regression_are_no_classes(tmp_path):
    path = write(tmp_path / "a.ts", ts(X, CODES + 0.5).replace("@classLabel", "@targetLabel"))
    found, said = recordings(path, rate_hz=20)
    assert len(found) == len(X) and not classes_of(found) and "no class" in said


def test_a_long_table_of_numbered_clips_gets_their_labels_from_y_train(tmp_path):
    samples = pd.DataFrame(X.reshape(-1, 3), columns=["acc_x", "acc_y", "acc_z"])
    samples.assign(series_id=np.arange(len(X)).repeat(40)).to_csv(tmp_path / "X_train.csv", index=False)
    listed = {"series_id": range(len(X)), "group_id": range(5, 17), "surface": ["wood", "tiles"] * 6}
    pd.DataFrame(listed).to_csv(tmp_path / "y_train.csv", index=False)
    found, said = recordings(tmp_path, rate_hz=20)
    assert classes_of(found) == listed["surface"] and "`paths`" not in said
