import numpy as np
import pandas as pd
import pytest

from hiar import HiarError
from hiar.datasets.common import signal as make_signal
from hiar.recordings.recording import Recording
from hiar.studies.write import write_dataset
from tests.io.samples import G, dataset, motion, only, read, text, write
from tests.io.samples import recordings as load_all

T, ACC = motion()
XYZ = "time_s,x,y,z"


def test_a_simulated_data_set_reads_without_a_warning(study):
    recordings, said = load_all(study)
    assert not said
    assert all(x.labels and x.subject and x.signals["wrist_acc"].gravity for x in recordings.values())


@pytest.mark.parametrize(("unit", "size"), [("m/s2", 1), ("g", G), ("mg", G / 1000), ("1/4096 g", G / 4096)])
def test_gravity_tells_the_unit(tmp_path, unit, size):
    signal, said = only(write(tmp_path / "wrist_acc.csv", text(XYZ, T, ACC / size)))
    assert (signal.unit, signal.gravity, said) == (unit, True, "")
    np.testing.assert_allclose(signal.values, ACC, atol=1e-4)


def test_counts_of_an_unusual_size_need_a_unit(tmp_path):
    path = write(tmp_path / "wrist_acc.csv", text(XYZ, T, ACC / G * 340))
    with pytest.raises(HiarError, match="`unit`"):
        read(path)
    np.testing.assert_allclose(only(path, unit="1/340 g")[0].values, ACC, atol=1e-4)


def test_what_is_taken_as_si_is_told(tmp_path):
    signal, said = only(write(tmp_path / "wrist_acc.csv", text(XYZ, T, ACC - [0, 0, G])))
    assert (signal.unit, signal.gravity) == ("m/s2", False) and "taken as m/s2" in said
    assert "deg/s" in only(write(tmp_path / "wrist_gyro.csv", text(XYZ, T, ACC * 20)))[1]
    assert (
        "as if it were in g" in only(write(tmp_path / "hip_acc.csv", text(XYZ, T, ACC / G)), unit="m/s2")[1]
    )


def test_the_unit_is_judged_over_the_data_set(tmp_path):
    dataset(tmp_path, names="abcdef", seconds=1)
    for name in "abcde":
        write(tmp_path / name / "wrist_acc.csv", text(XYZ, T, ACC - [0, 0, G]))
    # On its own, this clip of a steady 1 m/s² would be gravity in g.
    write(tmp_path / "f" / "wrist_acc.csv", text(XYZ, T, ACC / G))
    for recording in (load_all(tmp_path)[0]["f"], read(tmp_path / "f")[0]):
        assert (recording.signals["wrist_acc"].unit, recording.signals["wrist_acc"].gravity) == (
            "m/s2",
            False,
        )


def test_recordings_may_differ_in_unit(tmp_path):
    dataset(tmp_path, names="abc", seconds=10)
    times, values = motion(500)
    write(tmp_path / "c" / "wrist_acc.csv", text(XYZ, times, values / G))
    np.testing.assert_allclose(load_all(tmp_path)[0]["c"].signals["wrist_acc"].values, values, atol=1e-4)


@pytest.mark.parametrize(
    "config",
    ["sensors:\n  imu:\n    kind: gyro\n    unit: deg/s\n    rate: 50 Hz", "imu: {unit: dps, rate_hz: 50}"],
)
def test_dataset_yaml_also_holds_for_a_recording_or_a_file_in_it(tmp_path, config):
    write(dataset(tmp_path) / "dataset.yaml", config.encode("utf-16"))
    path = write(tmp_path / "a" / "imu.csv", text("x,y,z", ACC))
    for recording in (load_all(tmp_path)[0]["a"], read(path.parent)[0], read(path)[0]):
        assert (recording.signals["imu"].kind, recording.signals["imu"].rate_hz) == ("gyroscope", 50)
        np.testing.assert_allclose(recording.signals["imu"].values, np.radians(ACC), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("dataset.yaml", "sensors:\n  wrist_acc:\n    unti: g", "Did you mean `unit`"),
        ("dataset.yaml", "sensors:\n  wrist_acc:\n    unit: deg/s", "no unit for the kind"),
        ("dataset.yaml", "a: [", "is not YAML"),
        ("recordings.csv", "recording,subject\na,1\na,2", "line 3 lists 'a' a second time"),
        ("recordings.csv", "recording,subject\nc,1", "line 2: there is no folder 'c'"),
        ("recordings.csv", "recording,subject\n../a,1", "not inside"),
        ("recordings.csv", "recording,subject\na,\n", "line 2 has no subject"),
        ("a/wrist_acc.tsv", text(XYZ, T, ACC), "both give the sensor"),
    ],
    ids=range(8),
)
def test_mistakes_name_their_place(tmp_path, name, content, message):
    write(dataset(tmp_path, seconds=1) / name, content)
    with pytest.raises(HiarError, match=message):
        load_all(tmp_path)


def test_a_setting_for_no_sensor_is_told(tmp_path):
    write(dataset(tmp_path) / "dataset.yaml", "sensors:\n  wirst_acc: {unit: g}")
    assert "'wirst_acc'" in load_all(tmp_path)[1]
    with pytest.raises(HiarError, match="'hip_acc'"):
        read(tmp_path / "a", sensors={"hip_acc": {"unit": "g"}})


@pytest.mark.parametrize("content", ["", XYZ, f"Firmware:,2.0\nRate:,60\n\n{XYZ}\n", f"{XYZ}\n0,1,2,3\n"])
def test_an_empty_sensor_file_is_left_out(tmp_path, content):
    path = write(dataset(tmp_path) / "a" / "wrist_gyro.csv", content)
    recording, said = read(path.parent)
    assert list(recording.signals) == ["wrist_acc"] and "wrist_gyro.csv" in said
    with pytest.raises(HiarError, match="sample"):
        read(path)


def test_names_survive_a_spreadsheet(tmp_path):
    dataset(tmp_path, "recording,level,label\n1,atomic,stir\n", names=("001", "Day"))
    write(tmp_path / "recordings.csv", "Recording;Participant;Hand\n1;7;left\nday;8;right\n")
    recordings, _ = load_all(tmp_path)
    assert recordings["Day"].columns == {"recording": "Day", "subject": "8", "hand": "right"}
    assert [x.name for x in recordings["001"].labels] == ["stir"]


def test_files_named_after_their_recording_give_the_same_sensors(tmp_path):
    write(tmp_path / "recordings.csv", "recording,subject\nday1,p1\nday2,p2\nday3,p3\n")
    for path in ("day1/p1_wrist_acc.csv", "day2/day2-wrist_acc.csv"):
        write(tmp_path / path, text(XYZ, T, ACC))
    write(tmp_path / "day3.csv", text("time,wrist_acc_x,wrist_acc_y,wrist_acc_z", T, ACC))
    assert [list(x.signals) for x in load_all(tmp_path)[0].values()] == [["wrist_acc"]] * 3


def test_files_named_by_serial_number_need_names(tmp_path):
    write(tmp_path / "recordings.csv", "recording,subject\na,p1\nb,p2\n")
    for path in ("a/6011.csv", "b/7204.csv"):
        write(tmp_path / path, text("t,ax,ay,az", T, ACC))
    assert "set `names`" in load_all(tmp_path)[1]
    recordings, said = load_all(tmp_path, names={"hip_acc": "*.csv"})
    assert ([list(x.signals) for x in recordings.values()], said) == ([["hip_acc"]] * 2, "")


def test_names_say_which_file_is_which_sensor(tmp_path):
    write(tmp_path / "one.csv", text(XYZ, T, ACC))
    write(tmp_path / "two.csv", text("t,ax,ay,az,gx,gy,gz", T, -ACC, ACC))
    signals = read(tmp_path, names={"hip_acc": "one.csv", "wrist": "two.*"})[0].signals
    assert {k: s.device for k, s in signals.items()} == {
        "hip_acc": "hip",
        "wrist_acc": "wrist",
        "wrist_gyro": "wrist",
    }
    assert read(tmp_path, names={"arm_gyro": "two.csv"})[0].signals["arm_gyro"].kind == "gyroscope"
    assert "Gyroscope" in read(tmp_path, names={"Gyroscope": "two.csv"})[0].signals
    assert list(read(tmp_path, sensors={"two*": {"ignore": True}})[0].signals) == ["one"]


def test_a_workbook_may_stand_in_for_labels_csv(tmp_path):
    table = pd.DataFrame({"recording": ["b"], "level": "atomic", "label": "stir", "start_s": 1, "end_s": 2})
    table.to_excel(dataset(tmp_path) / "labels.xlsx", index=False)
    assert [[x.name for x in own.labels] for own in load_all(tmp_path)[0].values()] == [[], ["stir"]]


def test_a_labels_json_of_something_else_stops_nothing(tmp_path):
    write(dataset(tmp_path) / "labels.json", '["stir", "pour"]')
    recordings, said = load_all(tmp_path)
    assert len(recordings) == 2 and "labels.json" in said


def test_a_written_data_set_keeps_stamps_that_come_in_bursts(tmp_path):
    stamps = np.arange(1000) // 5 / 10 + np.arange(1000) % 5 / 1000
    signals = {"hip_acc": make_signal("hip_acc", stamps, motion(1000)[1])}
    root = write_dataset(tmp_path / "data", [Recording("a", signals, "p1")])
    kept, said = load_all(root)
    np.testing.assert_allclose(kept["a"].signals["hip_acc"].time_s, stamps)
    spread = load_all(root, bursts="spread")[0]["a"].signals["hip_acc"]
    assert not said and np.diff(spread.time_s).min() > 0.015
