"""Studies in one table, and in folders whose names carry the facts."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hiar
from hiar import HiarError
from hiar.io.sources import Reporter
from hiar.studies.layouts import bundles_of
from tests.io.samples import frame, motion, read, recordings, save, spans, write

WORDS = np.repeat(["walk", "sit"], 100)


def values_of(recording):
    (signal,) = recording.signals.values()
    return signal.values


@pytest.mark.parametrize("column", ["user", "pid", "Subject ID", "participant", "sbj_id", "ID", "name"])
@pytest.mark.parametrize("rate_hz", [50, None], ids=["clock", "no clock"])
def test_a_change_of_subject_begins_a_recording(tmp_path, column, rate_hz):
    people = ["Ana", "Bo", "Cy"] if column == "name" else ["3", "1", "2"]
    frames = [frame(200, rate_hz, seed, activity=WORDS, **{column: x}) for seed, x in enumerate(people)]
    found = recordings(save(tmp_path / "all.csv", *frames), rate_hz=50)[0]
    assert [x.subject for x in found.values()] == people
    for seed, recording in enumerate(found.values()):
        np.testing.assert_allclose(values_of(recording), motion(seed=seed)[1], atol=1e-5)
        assert spans(recording) == [("walk", 0, 2), ("sit", 2, 4)]


def test_a_data_frame_is_read_as_its_file_is():
    found = recordings(pd.concat([frame(subject=x, label=WORDS) for x in "ab"]))[0]
    assert {name: len(x.labels) for name, x in found.items()} == {"a": 2, "b": 2}


@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_a_table_with_no_header_and_a_semicolon_after_each_row(tmp_path, delimiter):
    lines = [
        f"{user},{WORDS[row]},{41 * 10**12 + row * 20_000_000},{x},{y},{z};"
        for user in (7, 8)
        for row, (x, y, z) in enumerate(motion()[1])
    ]
    path = write(tmp_path / "raw.txt", "\n".join(lines).replace(",", delimiter))
    for settings in ({}, {"columns": "user,activity,time_ns,x,y,z"}):
        found = recordings(path, **settings)[0]
        assert [(x.subject, spans(x)) for x in found.values()] == [
            (user, [("walk", 0, 2), ("sit", 2, 4)]) for user in "78"
        ]


@pytest.mark.parametrize("column", ["session", "trial", "Day", "rep"])
def test_a_change_of_session_begins_a_recording(tmp_path, column):
    path = save(tmp_path / "all.csv", *(frame(subject=x, **{column: n}) for x in "ab" for n in (1, 2)))
    found = recordings(path)[0]
    assert list(found) == ["a_1", "a_2", "b_1", "b_2"]
    assert found["b_2"].columns[column.lower()] == "2"


def test_a_subject_who_comes_again_has_another_recording(tmp_path):
    found = recordings(save(tmp_path / "all.csv", *(frame(subject=x) for x in "aba")))[0]
    assert {name: x.subject for name, x in found.items()} == {"a": "a", "b": "b", "a-2": "a"}


def test_tables_of_two_sensors_share_their_recordings(tmp_path):
    for kind in ("acc", "gyro"):
        save(tmp_path / f"{kind}.csv", *(frame(prefix="", subject=x) for x in "ab"))
    assert [list(x.signals) for x in recordings(tmp_path)[0].values()] == [["acc", "gyro"]] * 2


def test_codes_get_names_and_some_mean_no_activity(tmp_path):
    path = save(tmp_path / "imu.csv", frame(label=np.repeat([1.0, 0.0, -1.0, 2.0], 50)))
    recording, said = read(path, level="atomic", label_names={"01": "walk"}, no_activity=[0, -1])
    assert sorted(spans(recording)) == [("2", 3, 4), ("other", 1, 3), ("walk", 0, 1)]
    assert "'2', which `label_names` does not name" in said


@pytest.mark.parametrize("seed", range(20))
def test_blocks_are_never_sorted_into_each_other(tmp_path, seed):
    """Each activity's clock starts anywhere: before, within or after the others."""
    rng = np.random.default_rng(seed)
    frames = [frame(rng.integers(40, 200), seed=n, activity=f"a{n}") for n in range(rng.integers(2, 12))]
    for own in frames:
        own["time_s"] += rng.uniform(0, rng.choice([3, 30, 300]))
    path = save(tmp_path / "imu.csv", *frames)
    recording = read(path)[0]
    assert sorted(x.name for x in recording.labels) == sorted(own.activity[0] for own in frames)
    (signal,) = recording.signals.values()
    for label in recording.labels:
        inside = (signal.time_s > label.start_s - 1e-4) & (signal.time_s < label.end_s - 1e-4)
        np.testing.assert_allclose(signal.values[inside], frames[int(label.name[1:])].iloc[:, 1:4], atol=1e-5)
    assert len(recordings(path, session_column="activity")[0]) == len(frames)


@pytest.mark.parametrize("seed", range(10))
def test_a_drawn_study_comes_back_from_one_table(tmp_path, seed):
    rng = np.random.default_rng(seed)
    keys = list(itertools.product(range(1, rng.integers(3, 6)), range(1, rng.integers(2, 4))))
    frames = {
        f"{who}_{trial}": frame(rng.integers(50, 200), seed=n, subject=who, trial=trial, label=f"a{n % 3}")
        for n, (who, trial) in enumerate(keys)
    }
    table = pd.concat(frames.values())
    orders = [table, table.sort_values("time_s", kind="stable"), table.sample(frac=1, random_state=seed)]
    table = orders[seed % 3][rng.permutation(table.columns)]
    found = recordings(save(tmp_path / "all.csv", table))[0]
    by_key = {f"{x.subject}_{x.columns['trial']}": x for x in found.values()}
    assert by_key.keys() == frames.keys()
    for key, own in frames.items():
        np.testing.assert_allclose(values_of(by_key[key]), own.iloc[:, 1:4], atol=1e-5)
        assert spans(by_key[key]) == [(own.label[0], 0, len(own) / 50)]


@pytest.mark.parametrize(
    ("pattern", "path", "facts"),
    [
        (
            "{label}/{subject}/{trial}.csv",
            "walk/p03/t2.CSV.gz",
            {"label": "walk", "subject": "p03", "trial": "t2"},
        ),
        ("{activity}_{user}", "sit_down_p03.csv", {"label": "sit_down", "subject": "p03"}),
        ("{subject}{trial}.txt", "S01R02.txt", {"subject": "S01", "trial": "R02"}),
        ("S{subject}R{trial}.txt", "S01R02.txt", {"subject": "01", "trial": "02"}),
        ("{subject}/{subject}_{device}.csv", "p1/p1_hip.csv", {"subject": "p1"}),
        ("{subject}/{subject}_{device}.csv", "p1/p2_hip.csv", None),
        ("{subject}/{session}", "p1/monday/deep/acc.csv", {"subject": "p1", "session": "monday"}),
        ("{subject}_{ignore}.csv", "p1_anything_else.csv", {"subject": "p1"}),
        (r"raw (1)\{subject}.csv", "raw (1)/p1.csv", {"subject": "p1"}),
    ],
)
def test_what_a_pattern_makes_of_a_path(pattern, path, facts):
    rows = [bundle.row for bundle, _ in bundles_of(Path(), [path], [pattern], Reporter())]
    assert [{k: v for k, v in row.items() if k != "recording"} for row in rows] == [facts] * bool(facts)


@pytest.fixture
def clips(tmp_path):
    for seed, (label, who) in enumerate(itertools.product(("1", "2"), ("p1", "p2"))):
        for device in ("wrist", "hip"):
            save(tmp_path / label / f"{who}_{device}.log", frame(seed=seed))
    config = 'paths: "{label}/{subject}_{device}.log"\nlevel: composite\nlabel_names: {1: walk, 2: sit}\n'
    write(tmp_path / "dataset.yaml", config)
    return tmp_path


def test_paths_give_subjects_labels_and_devices(clips):
    found, said = recordings(clips)
    assert [(name, x.subject, list(x.signals), spans(x)) for name, x in found.items()] == [
        (f"{code}_{who}", who, ["hip", "wrist"], [(label, 0, 4)])
        for code, label in (("1", "walk"), ("2", "sit"))
        for who in ("p1", "p2")
    ]
    assert said == ""


def test_a_part_of_a_study_is_read_with_its_settings(clips):
    assert spans(read(clips / "2" / "p1_hip.log")[0]) == [("sit", 0, 4)]
    assert hiar.read(clips / "1").names == ["1_p1", "1_p2"]


def test_the_settings_may_be_kept_apart_from_the_data(clips, tmp_path_factory):
    config = (clips / "dataset.yaml").rename(tmp_path_factory.mktemp("elsewhere") / "study.yaml")
    write(config, f"{config.read_text()}root: '{clips}'\n")
    assert len(hiar.read(config).names) == 4


def test_files_that_do_not_fit_are_told(clips):
    save(clips / "stray.csv", frame())
    assert "'stray.csv' does not fit" in recordings(clips)[1]
    with pytest.raises(HiarError, match="no file fits"):
        read(clips, paths="raw/{subject}.csv")


@pytest.mark.parametrize("pattern", ["../{subject}.csv", "/{subject}.csv", "{subject.csv"])
def test_a_mistaken_pattern_is_refused(clips, pattern):
    with pytest.raises(HiarError, match="from the data set's folder down"):
        read(clips, paths=pattern)


def test_paths_none_keeps_a_folder_one_recording(tmp_path):
    for name in ("p1", "p2"):
        save(tmp_path / f"{name}.csv", frame())
    assert read(tmp_path)[0].names == ["p1", "p2"]
    recording, said = read(tmp_path, paths="none")
    assert (list(recording.signals), said) == (["p1", "p2"], "")


def test_a_listed_recording_is_never_parted(tmp_path):
    save(tmp_path / "a" / "imu.csv", frame(trial=np.repeat([1, 2], 100)))
    write(tmp_path / "recordings.csv", "recording,subject\na,p1\n")
    found, said = recordings(tmp_path)
    assert len(values_of(found["a"])) == 200 and "is read as one recording" in said
    assert recordings(tmp_path, subject_column="none", session_column="none")[1] == ""


@pytest.mark.filterwarnings("ignore::hiar.HiarWarning")
def test_a_model_trains_on_one_table_and_predicts_on_another(tmp_path):
    def table(name, people):
        frames = [frame(2000, seed=n, subject=x, composite=np.tile(WORDS, 10)) for n, x in enumerate(people)]
        return save(tmp_path / name, *frames)

    model = hiar.fit(table("everybody.csv", "abc"), out=tmp_path / "run", model={"steps": 10}, progress=False)
    assert list(model.spec.classes["composite"]) == ["sit", "walk"]
    assert set(model.predict(table("later.csv", "de"))["recording"]) == {"d", "e"}
