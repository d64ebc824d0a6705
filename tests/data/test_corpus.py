import os
import pickle
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hiar
from hiar.data.corpus import Corpus, _within
from hiar.io.signal import Label
from hiar.training.datamodule import DataModule

# Opens a data set, waits for a line, and only then reads its samples.
SLOW_READER = """
import sys
from hiar.data.corpus import Corpus
from hiar.data.spec import SensorSpec, Spec
track = Corpus(sys.argv[1]).tracks(Spec((SensorSpec("wrist_acc", 3, 16.0),), {}, 0.5))[0]
print("opened", flush=True)
input()
print(track.signals()["wrist_acc"].shape[0], flush=True)
input()
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("HIAR_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def change(root):
    stat = (root / "labels.csv").stat()
    os.utime(root / "labels.csv", ns=(stat.st_atime_ns, stat.st_mtime_ns + 10**10))


def tracks_of(source):
    data = DataModule.of(source, validation=0)
    data.setup()
    return data.train


@pytest.mark.parametrize("event", ["changed", "moved"])
def test_a_second_run_keeps_the_cache_that_a_first_is_reading(study, tmp_path, cache, event):
    root = shutil.copytree(study, tmp_path / "data")
    command = [sys.executable, "-c", SLOW_READER, str(root)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as first:
        try:
            assert first.stdout.readline().strip() == "opened"
            (rows,) = cache.rglob("*.f32")
            root = root.rename(tmp_path / "elsewhere") if event == "moved" else root
            change(root)
            Corpus(root)
            print(file=first.stdin, flush=True)
            assert first.stdout.readline().strip() == "3"
        finally:
            first.kill()
    change(root)
    Corpus(root)
    assert not rows.exists()  # a run that was killed holds nothing back


def test_tracks_outlive_a_later_reading_in_the_same_process(study, tmp_path, cache):
    root = shutil.copytree(study, tmp_path / "data")
    track = tracks_of(root)[0]
    before = track.read_rows(0, 5)
    change(root)
    tracks_of(root)
    np.testing.assert_array_equal(track.read_rows(0, 5), before)


def test_a_warm_cache_reads_no_recording_and_a_damaged_one_is_rebuilt(study, cache, monkeypatch):
    cold = Corpus(study)
    expected = tracks_of(cold)
    with monkeypatch.context() as patch:
        patch.delattr(Corpus, "_read")
        for warm in (Corpus(study), pickle.loads(pickle.dumps(cold))):
            assert (warm.summaries, warm.sensors) == (cold.summaries, cold.sensors)
            assert tracks_of(warm) == expected
    for path in [*cache.rglob("index.json"), *cache.rglob("*.f32")]:
        path.write_bytes(path.read_bytes()[:100])
    assert np.isfinite(tracks_of(study)[-1].read_rows(5, 6)).all()


def test_data_in_memory_gives_the_same_tracks_and_writes_nothing(study, cache):
    dataset = hiar.read(study)
    recordings = [dataset.load(name) for name in dataset.names]
    in_memory = [tracks_of(source) for source in (dataset, recordings)]
    assert not cache.exists()
    for expected, *found in zip(tracks_of(study), *in_memory, strict=True):
        for track in found:
            assert replace(track, rows=None) == replace(expected, rows=None)
            np.testing.assert_array_equal(track.rows, expected.read_rows(0, expected.frames))


def test_recordings_of_one_name_are_all_kept_and_a_changed_value_is_noticed(study):
    dataset = hiar.read(study)
    recording = replace(dataset.load(dataset.names[0]), name="a")
    recordings = [recording, recording, replace(recording, name="a-1")]
    corpus = Corpus(recordings)
    assert len({summary.name for summary in corpus.summaries}) == 3
    assert corpus.fingerprint == Corpus(recordings).fingerprint
    recording.signals["wrist_acc"].values[7, 0] += 1
    assert corpus.fingerprint != Corpus(recordings).fingerprint


def test_reading_shows_a_bar_on_a_terminal(study, cache, monkeypatch, capsys):
    monkeypatch.setattr("hiar.studies.progress._PATIENCE_S", -1)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    Corpus(study)
    assert "Reading" in capsys.readouterr().err


@given(st.lists(st.tuples(st.integers(0, 40), st.integers(1, 20))))
def test_each_track_gets_the_labels_that_overlap_it(times):
    labels = [Label("atomic", "a", start, start + length) for start, length in times]
    spans = [(2, 10), (15, 16), (30, 45)]
    assert _within(labels, spans) == [[x for x in labels if x.end_s > a and x.start_s < b] for a, b in spans]


@pytest.mark.parametrize("platform", ["ios", "android"])
def test_a_model_remembers_that_its_files_had_an_iphones_sign(tmp_path, cache, platform):
    folder = tmp_path / "study" / "walk"
    folder.mkdir(parents=True)
    samples = np.random.default_rng(0).normal(size=(200, 3))
    rows = [
        f"{1_700_000_000 * 10**9 + i * 10**8},{i / 10},{z},{y},{x}" for i, (x, y, z) in enumerate(samples)
    ]
    for name in ("Accelerometer", "Gyroscope"):
        (folder / f"{name}.csv").write_text("\n".join(["time,seconds_elapsed,z,y,x", *rows]))
    (folder / "Metadata.csv").write_text(f"version,device name,platform\n3,Phone,{platform}\n")
    (folder.parent / "recordings.csv").write_text("recording,subject\nwalk,p01\n")
    # The second reading comes from the cache.
    for source in (folder.parent, folder.parent, hiar.read(folder)):
        data = DataModule.of(source, validation=0)
        data.setup("test")
        opposite = {sensor.kind: sensor.source_opposite for sensor in data.spec.sensors}
        assert opposite == {"accelerometer": platform == "ios", "gyroscope": False}
