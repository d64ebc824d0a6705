"""Guesses about clocks, scales, names and label files give the right value, or a question."""

import json
import pickle
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hiar
from hiar import HiarError
from hiar.compat.recordings_v1 import as_read_by
from hiar.data.spec import SensorSpec
from hiar.errors import Code, collecting_diagnostics
from hiar.io.sources import tracking_files
from tests.io.formats import files
from tests.io.samples import EPOCH, G, frame, motion, only, read, recordings, save, spans, text, write

T, ACC = motion(500)
ROWS = np.arange(500)
XSENS = "PacketCounter,SampleTimeFine,Acc_X,Acc_Y,Acc_Z"
MTW = "// Start Time: Unknown\n// Update Rate: 50.0Hz\n"


def in_release_2(recording, *sensors):
    return as_read_by(recording, 2, sensors).signals


# Diagnostics.


def test_a_diagnostic_has_its_code_place_and_setting_after_pickling_too(tmp_path):
    path = save(tmp_path / "a: b.csv", frame(rate_hz=None, activity="walk"))
    with pytest.raises(HiarError) as caught:
        hiar.read(path)
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.code, error.place, error.setting) == (Code.NO_RATE, str(path), {"rate_hz": None})
    assert str(error) == f"{path}: {error.reason}"
    with collecting_diagnostics() as found:
        hiar.read(path, rate_hz=50)
    assert [(x.code, x.about) for x in found] == [(Code.NO_LEVEL, "activity")]


def test_a_file_that_was_looked_for_is_tracked(tmp_path):
    path = write(
        tmp_path / "Accelerometer.csv",
        text("time,seconds_elapsed,z,y,x", files.NANOSECONDS, files.T, files.ACC),
    )
    with tracking_files() as paths:
        read(path)
    assert {path, tmp_path / "Metadata.csv"} <= paths


# Names and columns.


def test_names_are_kept_as_text(tmp_path):
    people, classes = ["AB", "NA", "01", "Nan"], ["sit;MET 1.0", "NA"]
    path = save(tmp_path / "a.csv", *(frame(subject=x, activity=np.repeat(classes, 100)) for x in people))
    found, said = recordings(path)
    assert [x.subject for x in found.values()] == people and "`missing`" in said
    assert spans(found["NA"]) == [("sit;MET 1.0", 0, 2), ("NA", 2, 4)]
    assert spans(recordings(path, missing="NA", label_names={classes[0]: "sit"})[0]["01"]) == [("sit", 0, 2)]


def test_na_among_codes_and_below_a_name_is_empty(tmp_path):
    people = np.where(ROWS % 250, "NA", np.repeat(["ann", "bob"], 250))
    path = save(
        tmp_path / "a.csv", frame(500, subject=people, label=np.tile(np.repeat(["1.0", "NA"], 125), 2))
    )
    found = recordings(path)[0].values()
    assert [(x.subject, spans(x)) for x in found] == [(x, [("1", 0, 2.5)]) for x in ("ann", "bob")]


def test_classes_that_differ_only_in_case_are_told(tmp_path):
    assert (
        "'walk' and 'Walk'"
        in read(save(tmp_path / "a.csv", frame(label=np.repeat(["walk", "Walk"], 100))))[1]
    )


@pytest.mark.parametrize(
    ("name", "codes"),
    [
        ("step", [3, 1, 2, 1, 3, 2]),
        ("load", [1, 2, 3, 4, 5, 6]),
        ("part", [1.1, 1.2, 2.1, 2.2, 3.1, 3.2]),
        ("angle", [1, 2] * 3),
    ],
)
def test_coded_steps_are_inputs_only_of_release_2s_models(name, codes, tmp_path):
    table = frame(300, composite=np.repeat(["tea", "toast", "soup"], 100), **{name: np.repeat(codes, 50)})
    recording, said = read(save(tmp_path / "a.csv", table))
    assert list(recording.signals) == ["a"] and f"{name!r} looks like a label" in said
    np.testing.assert_allclose(in_release_2(recording)[f"a_{name}"].values[::50, 0], codes)


def test_a_file_of_states_is_an_input_only_of_release_2s_models(tmp_path):
    save(tmp_path / "wrist.csv", frame(500))
    write(tmp_path / "protocol.csv", text("time_s,state", T, ROWS // 250))
    recording, said = read(tmp_path)
    assert list(recording.signals) == ["wrist"] and "`label_column`" in said
    assert "protocol" in in_release_2(recording, SensorSpec("protocol", 1, 50.0, channel_names=("state",)))
    assert spans(read(tmp_path, sensors={"protocol": {"label_column": "state"}})[0]) == [
        ("0", 0, 5),
        ("1", 5, 10),
    ]


def test_a_second_clock_is_no_input(tmp_path):
    recording = read(write(tmp_path / "a.csv", text("", T, ACC, T + 0.002, ACC / 9)))[0]
    assert recording.signals["a"].values.shape == (500, 6)
    assert in_release_2(recording)["a"].values.shape == (500, 7)


def test_a_force_plates_moments_are_no_magnetometer(tmp_path):
    recording = read(write(tmp_path / "a.csv", text("time,Fx,Fy,Fz,Mx,My,Mz", T, ACC, ACC)))[0]
    assert [x.kind for x in recording.signals.values()] == ["other", "other"]
    assert "magnetometer" in [x.kind for x in in_release_2(recording).values()]


def test_quoted_rows_that_end_in_a_semicolon_keep_their_last_column(tmp_path):
    rows = (f'"1","walk","{i * 20_000_000}","{x}","{y}","{z};"\n' for i, (x, y, z) in enumerate(ACC))
    np.testing.assert_allclose(only(write(tmp_path / "a.txt", "".join(rows)))[0].values, ACC, atol=1e-5)


# Clocks.


def test_an_axis_that_rises_at_first_is_no_clock(tmp_path):
    drifting = np.r_[10:40, np.random.default_rng(0).integers(35, 40, 470)]
    path = write(tmp_path / "a.txt", text("", drifting, drifting[::-1], ROWS % 3, delimiter=" "))
    with pytest.raises(HiarError, match="3 channels and no clock") as caught:
        read(path)
    assert caught.value.code == Code.NO_RATE
    assert only(path, **caught.value.setting | {"rate_hz": 32})[0].values.shape == (500, 3)


def test_two_clocks_that_take_turns_stop_the_reading(tmp_path):
    with pytest.raises(HiarError, match="`sensor_column`"):
        read(save(tmp_path / "a.csv", frame(500, time_s=T + ROWS % 2 * 100)))


@settings(max_examples=10, derandomize=True, deadline=None)
@given(size=st.integers(2, 12), gap_s=st.sampled_from([0, 3]), seed=st.integers(0, 99))
def test_bursts_are_spaced_evenly_and_gaps_stay(size, gap_s, seed, tmp_path_factory):
    true = T + gap_s * (20 * size <= ROWS)
    delays = np.random.default_rng(seed).uniform(0, 0.004, 500)
    stamps = np.round((true + delays)[ROWS // size * size] + ROWS % size * 0.001, 4)
    path = save(tmp_path_factory.mktemp("bursts") / "a.csv", frame(500, time_s=stamps))
    recording, said = read(path)
    np.testing.assert_allclose(recording.signals["a"].time_s, true, atol=0.006)
    assert "bursts" in said
    for kept in (in_release_2(recording)["a"], only(path, bursts="keep")[0]):
        np.testing.assert_allclose(kept.time_s, stamps - stamps[0], atol=1e-6)


def test_stamps_that_only_jitter_are_kept(tmp_path):
    stamps = np.cumsum(np.tile([0.001] * 4 + [0.02, 0.03, 0.02, 0.04], 50))
    signal, said = only(save(tmp_path / "a.csv", frame(400, time_s=stamps)))
    np.testing.assert_allclose(signal.time_s, stamps - stamps[0], atol=1e-9)
    assert "bursts" not in said


def test_an_mtis_clock_counts_tenths_of_a_millisecond(tmp_path):
    recording = read(
        write(tmp_path / "a.txt", text(f"// MTi-300\n{XSENS}", ROWS, 1234567 + ROWS * 100, ACC))
    )[0]
    assert (recording.signals["a"].rate_hz, in_release_2(recording)["a"].rate_hz) == (100, 10)


def test_an_mtws_gyroscope_is_in_radians_and_its_free_acceleration_has_axes(tmp_path):
    header = f"{MTW}PacketCounter,SampleTimeFine,FreeAcc_E,FreeAcc_N,FreeAcc_U,Gyr_X,Gyr_Y,Gyr_Z"
    recording = read(write(tmp_path / "a.txt", text(header, ROWS, [""] * 500, ACC - [0, 0, G], ACC / 9)))[0]
    free, gyro = recording.signals.values()
    assert (free.kind, free.gravity) == ("accelerometer", False)
    np.testing.assert_allclose(gyro.values, ACC / 9, atol=1e-6)
    np.testing.assert_allclose(in_release_2(recording)["a"].values, np.radians(ACC / 9), atol=1e-6)


@pytest.mark.parametrize("first", [3000, 65520, 65400])
def test_an_mtws_packets_show_its_start_and_its_gaps(first, tmp_path):
    for name, rows in {"thigh": ROWS, "shank": np.r_[25:100, 200:500]}.items():
        write(
            tmp_path / f"{name}.txt", text(MTW + XSENS, (first + rows) % 2**16, [""] * len(rows), ACC[rows])
        )
    np.testing.assert_allclose(
        read(tmp_path)[0].signals["shank"].time_s, T[np.r_[25:100, 200:500]], atol=1e-6
    )


def test_dots_that_start_on_either_side_of_their_clocks_wrap(tmp_path):
    for name, first in {"thigh": -(10**6), "shank": 10**6}.items():
        write(
            tmp_path / f"{name}.csv",
            text(f"OutputRate:,50Hz\n{XSENS}", ROWS, (first + ROWS * 20_000) % 2**32, ACC),
        )
    assert [x.time_s[0] for x in read(tmp_path)[0].signals.values()] == pytest.approx([2, 0])


def test_a_compressed_activpal_row_in_g_holds_until_the_next(tmp_path):
    kept = np.r_[0:100, 400:500]
    content = text("Time;Index;X;Y;Z", 45000.4 + kept / 20 / 86400, kept, ACC[kept] / G, delimiter=";")
    signal = only(write(tmp_path / "a.csv", content))[0]
    assert signal.rate_hz == 20
    np.testing.assert_allclose(signal.values, ACC[np.r_[0:100, [99] * 300, 400:500]], atol=1e-4)


# Scales.


def test_counts_of_six_bits_ask_for_their_zero_level(tmp_path):
    counts = np.round(np.random.default_rng(0).normal([22, 49, 35], 1, (500, 3))).astype(int)
    path = write(tmp_path / "Accelerometer.txt", text("", counts))
    with pytest.raises(HiarError, match=r"near 31\.5") as caught:
        read(path, rate_hz=32)
    assert caught.value.code == Code.ZERO_LEVEL
    signal = only(path, rate_hz=32, zero_level=31.5, unit="1/21 g")[0]
    np.testing.assert_allclose(signal.values, (counts - 31.5) / 21 * G, atol=1e-4)
    np.testing.assert_allclose(signal.values, (counts - signal.file_zero[0]) * signal.file_gain, atol=1e-4)


def test_linear_acceleration_with_a_bias_gets_no_advice_to_use_g(tmp_path):
    signal, said = only(write(tmp_path / "a_acc.csv", text("time_s,x,y,z", T, ACC - [-1, 1, G - 1.5])))
    assert (signal.unit, signal.gravity) == ("m/s2", False) and "probably g" not in said


def test_an_older_watch_is_not_standardised_with_its_phone(tmp_path):
    write(tmp_path / "Metadata.csv", "platform,appVersion,standardisation\nios,1.62,true")
    header = "time,seconds_elapsed," + ",".join(
        f"{x}{axis}" for x in ("gravity", "acceleration") for axis in "XYZ"
    )
    down = np.tile([0, 0, -1.0], (len(files.T), 1))
    recording = read(
        write(tmp_path / "WristMotion.csv", text(header, files.NANOSECONDS, files.T, down, down / 9))
    )[0]
    assert recording.signals["WristMotion_gravity"].values[0, 2] == pytest.approx(G)
    assert in_release_2(recording)["WristMotion_gravity"].values[0, 2] == pytest.approx(-G)


def test_a_speed_of_minus_one_is_missing(tmp_path):
    speeds = np.where(files.T < 1, -1, files.T)
    recording = read(
        write(
            tmp_path / "Location.csv", text("time,seconds_elapsed,speed", files.NANOSECONDS, files.T, speeds)
        )
    )[0]
    np.testing.assert_allclose(
        recording.signals["Location"].values[:, 0], np.where(speeds < 0, np.nan, speeds), 1e-6
    )
    np.testing.assert_allclose(in_release_2(recording)["Location"].values[:, 0], speeds, 1e-6)


# Label files.

WORDS, MILLISECONDS = np.repeat(["walk", "sit"], [200, 300]), EPOCH * 1000 + ROWS * 20
LABEL_FILES = {
    "first.txt": "walk,0,4\nsit,4,10\n",
    "last.csv": "Study 3\n\n0,4,walk\n4,10,sit\n",
    "spaces.txt": "walk 0 4\nsit 4 10\n",
    "german.csv": "Von;Bis;Tätigkeit\n0;4,0;walk\n4,0;10;sit\n",
    "phases.csv": "t0,t1,phase,comment\n0,4,walk,good\n4,10,sit,poor\n",
    "events.csv": "Timestamp (ms),AnnotationId,EventType,AuthorId,"
    "Start Timestamp (ms),Stop Timestamp (ms),Value\n"
    + "".join(
        f"17,,NOTE,me,{EPOCH + a}000,{EPOCH + b}000,{x}\n" for a, b, x in [(0, 4, "walk"), (4, 10, "sit")]
    ),
    "samples.csv": "start_sample,end_sample,label\n0,200,walk\n200,500,sit\n",
    "changes.csv": "time,activity\n0,walk\n4,sit\n",
    "stamps.csv": text(",timestamp,label", ROWS[::50], MILLISECONDS[::50], WORDS[::50]),
    "rows_labels.txt": text("", WORDS),
}


@pytest.mark.parametrize("name", LABEL_FILES)
def test_a_label_file_with_another_header_or_none(name, tmp_path):
    write(tmp_path / "wrist_acc.csv", text("timestamp,x,y,z", MILLISECONDS, ACC))
    write(tmp_path / name, LABEL_FILES[name])
    recording = read(tmp_path, rate_hz=50)[0]
    assert (list(recording.signals), spans(recording)) == (["wrist_acc"], [("walk", 0, 4), ("sit", 4, 10)])


def test_codes_in_a_label_file_never_become_a_sensor(tmp_path):
    save(tmp_path / "wrist.csv", frame(500))
    write(tmp_path / "y.txt", text("", 1 + ROWS // 250))
    write(tmp_path / "more_labels.txt", "1 1 5 0 100\n1 1 7 100 250\n")
    recording, said = read(tmp_path, rate_hz=50)
    assert (list(recording.signals), spans(recording)) == (["wrist"], [("1", 0, 5), ("2", 5, 10)])
    assert "`columns`" in said
    stated = {"y": {"ignore": True}, "more_labels": {"columns": "run,user,label,first_row,last_row"}}
    assert spans(read(tmp_path, rate_hz=50, sensors=stated)[0]) == [("5", 0, 2), ("7", 2, 5)]


def test_events_listed_by_file_name_are_named_after_their_list(tmp_path):
    with pytest.raises(HiarError) as caught:
        read(write(tmp_path / "fall_times.csv", "filename,start_time,end_time\nF1/U1,4.7,7.7\nF1/U2,3,6.5\n"))
    assert [(x.recording, x.name, *x.start) for x in caught.value.labels] == [
        ("F1/U1", "fall", 4.7),
        ("F1/U2", "fall", 3),
    ]


def test_a_skipped_task_and_an_unconfirmed_guess_give_no_labels(tmp_path):
    def task(name, label, **more):
        result = [{"from_name": "atomic", "value": {"start": 1, "end": 4, "timeserieslabels": [label]}}]
        return {"data": {"recording": name}, "predictions": [7], "annotations": [{"result": result} | more]}

    tasks = [task("a", "sit", was_cancelled=True), task("b", "walk"), task("c", "?? run")]
    with pytest.raises(HiarError) as caught:
        read(write(tmp_path / "export.json", json.dumps(tasks)))
    assert [(x.recording, x.name) for x in caught.value.labels] == [("b", "walk")]


# Messages.


def test_a_cell_that_is_not_a_number_is_missing_in_a_workbook(tmp_path):
    book = files.workbook({"a": [files.TABLE[0], (0, 12345, 0, 9.8), *files.TABLE[2:]]})
    content = files.with_member(
        book, "xl/worksheets/sheet1.xml", lambda xml: xml.replace(b">12345<", b">1.#QNAN<")
    )
    assert np.isnan(only(write(tmp_path / "a.xlsx", content))[0].values).sum() == 1


def test_a_timetable_is_named_with_its_remedy(tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    parts = element(6, struct.pack("<II", 17, 0)) + b"".join(
        element(1, x) for x in (b"acc", b"MCOS", b"timetable")
    )
    with pytest.raises(HiarError, match=r"'acc' is a MATLAB timetable.*writetable"):
        read(write(tmp_path / "a.mat", files.matlab({}) + element(14, parts)))


def test_a_missing_sensor_and_a_missing_suffix_are_named(tmp_path):
    rows = [{"sensor": "Gravity", "seconds_elapsed": 0}, {"seconds_elapsed": 1}]
    with pytest.raises(HiarError, match="entry 2 has no `sensor`"):
        read(write(tmp_path / "a.json", json.dumps(rows)))
    with pytest.raises(HiarError, match="suffix"):
        read(write(tmp_path / "walk", files.matlab({"acc": ACC})))


@pytest.mark.parametrize("saved_as", ["semicolons", "reordered", "frame"])
def test_numbers_that_kept_the_semicolon_of_their_row_stay_an_axis(tmp_path, saved_as):
    table = frame()
    expected = table[["acc_x", "acc_y", "acc_z"]].to_numpy()
    table["acc_z"] = table["acc_z"].astype(str) + ";"
    source = table[["acc_z", "time_s", "acc_x", "acc_y"]] if saved_as == "reordered" else table
    if saved_as != "frame":
        source = save(tmp_path / "a.csv", source, sep=";")
    np.testing.assert_allclose(only(source)[0].values, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "codes"),
    [("exercise_step", np.repeat([1.1, 1.2, 2.1, 3.1], 50)), ("gait_phase", np.arange(200) // 12 % 4)],
)
def test_steps_with_decimals_and_phases_that_come_round_are_asked_about(tmp_path, name, codes):
    signal, said = only(save(tmp_path / "a.csv", frame(**{name: codes})))
    assert signal.channels == ("x", "y", "z") and f"{name!r} looks like a label" in said


def test_samples_that_a_counter_skips_are_told_of_and_can_be_a_gap(tmp_path):
    path = save(tmp_path / "a.csv", frame(rate_hz=None, packet_counter=np.r_[0:100, 150:250]))
    assert "skips 50 samples" in only(path, rate_hz=50)[1]
    signal, said = only(path, rate_hz=50, time_column="packet_counter")
    assert signal.time_s[100] == pytest.approx(3) and "skips" not in said
