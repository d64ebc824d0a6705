import errno
import os
import pickle
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import hiar
from hiar.data.corpus import Corpus, _within
from hiar.io.signal import Label, Signal
from hiar.recordings.recording import Recording
from hiar.training.datamodule import DataModule
from tests.io.samples import EPOCH, dataset, motion, text, write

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
    opened = hiar.read(study)
    recordings = [opened.load(name) for name in opened.names]
    in_memory = [tracks_of(source) for source in (opened, recordings)]
    assert not cache.exists()
    for expected, *found in zip(tracks_of(study), *in_memory, strict=True):
        for track in found:
            assert replace(track, rows=None) == replace(expected, rows=None)
            np.testing.assert_array_equal(track.rows, expected.read_rows(0, expected.frames))


def test_recordings_of_one_name_are_all_kept_and_a_changed_value_is_noticed(study):
    opened = hiar.read(study)
    recording = replace(opened.load(opened.names[0]), name="a")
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


def test_a_file_that_reading_looked_for_in_vain_counts_once_it_appears(tmp_path, cache):
    root = dataset(tmp_path / "study", names="a", seconds=1)
    rows = [f"{1_700_000_000 * 10**9 + i * 10**8},{i / 10},{i % 3 / 10},0.2,0.1" for i in range(50)]
    (root / "a" / "wrist_acc.csv").unlink()
    write(root / "a" / "Accelerometer.csv", "\n".join(["time,seconds_elapsed,z,y,x", *rows]))
    with pytest.warns(hiar.HiarWarning, match="Metadata.csv"):
        before = Corpus(root)
    seen = []
    for platform in ("ios", "android"):
        write(root / "a" / "Metadata.csv", f"version,device name,platform\n3,Phone,{platform}\n")
        seen.append(Corpus(root))
    assert [x.sensors["a"][0].source_opposite for x in seen] == [True, False]
    assert seen[0].fingerprint != before.fingerprint


@pytest.mark.parametrize("name", ["labels.csv", "a/labels.csv"])
def test_an_edited_label_is_noticed_where_the_file_keeps_its_size_and_times(
    tmp_path, cache, monkeypatch, name
):
    monkeypatch.setattr("hiar.data.cache._stamps", lambda name: (1, 1, 1))
    root, found = dataset(tmp_path / "study", seconds=3), []
    for label in ("stir", "pour"):
        write(root / name, f"recording,level,label,start_s,end_s\na,atomic,{label},0,1\n")
        found.append(Corpus(root))
    assert [x.summaries[0].labels[0].name for x in found] == ["stir", "pour"]
    assert found[0].fingerprint != found[1].fingerprint


def test_a_copy_of_a_study_has_its_fingerprint_and_a_link_to_it_its_cache(tmp_path, cache, monkeypatch):
    root = dataset(tmp_path / "study", seconds=3)
    fingerprint = Corpus(root).fingerprint
    assert Corpus(shutil.copytree(root, tmp_path / "copy")).fingerprint == fingerprint
    (tmp_path / "link").symlink_to(root)
    monkeypatch.delattr(Corpus, "_read")
    monkeypatch.chdir(root)
    assert Corpus(tmp_path / "link").fingerprint == Corpus(".").fingerprint == fingerprint


@pytest.mark.parametrize("step", ["mkdir", "write_bytes", "write_text"])
def test_a_full_disk_names_the_cache(tmp_path, cache, monkeypatch, step):
    root, real = dataset(tmp_path / "study", seconds=1), getattr(type(cache), step)

    def fail(path, *args, **kwargs):
        if step != "mkdir" or path.name == "readers":
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(path, *args, **kwargs)

    monkeypatch.setattr(type(cache), step, fail)
    with pytest.raises(hiar.HiarError, match="No space left") as caught:
        Corpus(root)
    assert str(cache) in str(caught.value)


def recording_of(name, values):
    signal = Signal("acc", np.arange(len(values)) / 50, values.astype(np.float32), ("x", "y", "z"), 50.0)
    return Recording(name, {"acc": signal})


@given(st.integers(0, 33_000), st.integers(0, 200), st.integers(63, 300))
@example(32_740, 5, 63)  # across the edge of a block
@settings(max_examples=15, deadline=None)
def test_a_stretch_of_a_test_recording_is_found_in_training(first, second, length):
    a, b, c = (np.random.default_rng(n).normal(size=(size, 3)) for n, size in enumerate((34_000, 500, 500)))
    b[second : second + length] = a[first : first + length]
    corpus = Corpus([recording_of(*x) for x in zip("abc", (a, b, c), strict=True)])
    (overlap,) = corpus.overlaps
    assert overlap.starts_s == pytest.approx((first / 50, second / 50), abs=0.7)
    assert "'b' has samples that are also in the training recording 'a'" in corpus.leak_warning("ac", "b")
    assert corpus.leak_warning("ab", "c") is corpus.leak_warning("a", "a") is None


def test_sensors_at_rest_are_no_copies_of_each_other():
    rng = np.random.default_rng(0)
    flickers = [(rng.random((20_000, 3)) < [0.3, 0.02, 0]) + [0, 0, 31.0] for _ in range(4)]
    assert not Corpus([recording_of("a", values) for values in flickers]).overlaps


@pytest.mark.parametrize("zone", ["Europe/Berlin", "-03:30"])
def test_the_cache_keeps_each_recordings_clock(tmp_path, cache, zone):
    root = dataset(tmp_path / "study", names="a", seconds=1)
    write(root / "dataset.yaml", f"timezone: '{zone}'")
    times, values = motion()
    write(root / "a" / "wrist_acc.csv", text("time,x,y,z", times + EPOCH, values))
    (cold,), (warm,) = Corpus(root).summaries, Corpus(root).summaries
    assert warm == cold and warm.origin.seconds == EPOCH and warm.timezone is not None
