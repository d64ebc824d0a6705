"""Each format gives the samples that were put into it."""

import gzip
import json
import re
import sys

import numpy as np
import pytest
from scipy.io import wavfile

from hiar import HiarError
from hiar.compat.recordings_v1 import as_read_by
from hiar.io.signal import Label
from tests.io.formats import files
from tests.io.formats.files import ACC, FILES, GYRO, IN_G, TABLE, T
from tests.io.samples import G, only, read, text, write

KEYED = [("t=", T), *zip(("ax=", "ay=", "az="), ACC.T, strict=True), ("label=step", (T // 2).astype(int))]


def acceleration(recording):
    return next(signal for signal in recording.signals.values() if signal.kind == "accelerometer")


@pytest.mark.parametrize("name", FILES)
def test_a_file_gives_its_acceleration_packed_or_not(name, tmp_path):
    path = write(tmp_path / name, FILES[name]())
    coarse = path.suffix in (".gt3x", ".bin")
    for source in (path, write(tmp_path / f"{name}.gz", gzip.compress(path.read_bytes()))):
        recording, said = read(source)
        signal = acceleration(recording)
        assert signal.rate_hz == 50
        np.testing.assert_allclose(signal.time_s, T, atol=1e-6)
        np.testing.assert_allclose(signal.values, ACC, atol=0.04 if coarse else 1e-3)
        assert "left out" not in said and "damaged" not in said and "cut off" not in said


@pytest.mark.parametrize(
    ("name", "sensors"),
    [
        ("logger.json", {"TotalAcceleration": 50}),
        ("logbook.json", {"logbook_acc": 50, "logbook_gyro": 50}),
        ("new.mat", {"new": 50}),
        ("arrays.npz", {"arrays_acc": 50, "arrays_gyro": 50}),
        ("sleep.edf", {"sleep": 50, "sleep_emg": 200}),
        ("biosemi.bdf", {"biosemi": 50}),
        ("emgworks.csv", {"emgworks": 50, "emgworks_r_tibialis_emg": 200}),
        ("discover.csv", {"discover": 50, "discover_avanti_sensor_1_emg": 200}),
        ("opal.csv", {f"opal_{x}_{kind}": 50 for x in ("left_foot", "chest") for kind in ("acc", "gyro")}),
        ("opal.h5", {f"{x}_{kind}": 50 for x in ("left_foot", "lumbar") for kind in ("acc", "gyro")}),
        ("two_clocks.mat", {"two_clocks_acc": 50, "two_clocks_gyro": 50}),
        ("bars.txt", {"bars_acc": 50, "bars_gyro": 50}),
        ("lines.txt", {"lines_acc": 50, "lines_gyro": 50, "lines_temperature": 50}),
        ("words.txt", {"words_acc": 50, "words_gyro": 50}),
    ],
)
def test_a_file_gives_its_sensors_and_no_others(name, sensors, tmp_path):
    recording, _ = read(write(tmp_path / name, FILES[name]()))
    assert {name: signal.rate_hz for name, signal in recording.signals.items()} == sensors


@pytest.mark.parametrize("name", ["emgworks.csv", "discover_2.csv", "opal.csv", "monitor.txt"])
def test_an_export_may_be_saved_with_semicolons_and_decimal_commas(name, tmp_path):
    content = re.sub(r"(?<=\d)\.(?=\d+([;\s]|e-|$))(?!\d+ ->)", ",", FILES[name]().replace(",", ";"))
    signal = acceleration(read(write(tmp_path / name, f"sep=;\n{content}"))[0])
    np.testing.assert_allclose(signal.values, ACC, atol=1e-3)


def test_a_damaged_cell_of_a_delsys_export_is_named_by_its_line(tmp_path):
    with pytest.raises(HiarError, match="line 7: 'oops'"):
        read(write(tmp_path / "a.csv", files.emgworks().replace("\n0.005,", "\noops,")))


def test_a_movesense_gyroscope_is_in_degrees(tmp_path):
    recording, _ = read(write(tmp_path / "a.json", FILES["logbook.json"]()))
    np.testing.assert_allclose(recording.signals["a_gyro"].values, np.radians(GYRO), atol=1e-6)


def test_firmware_1_6_0_is_turned_back_except_for_a_model_of_release_1(tmp_path):
    stored = np.round(IN_G * 256)
    log = b"".join(files.gt3x_records(stored))
    recording, _ = read(write(tmp_path / "a.gt3x", files.gt3x(log, firmware="1.6.0")))
    x, y, z = stored.T * G / 256
    np.testing.assert_allclose(recording.signals["a"].values, np.c_[y, -x, z], atol=1e-5)
    np.testing.assert_allclose(as_read_by(recording, 1).signals["a"].values, np.c_[x, y, z], atol=1e-5)


def test_a_gt3x_goes_on_after_a_damaged_record(tmp_path):
    records = list(files.gt3x_records(np.round(IN_G * 256)))
    records[2] = b"\x07" + records[2][1:100]
    signal, said = only(write(tmp_path / "a.gt3x", files.gt3x(b"".join(records))))
    np.testing.assert_allclose(signal.time_s, np.r_[T[:100], T[150:]], atol=1e-6)
    assert "damaged" in said


def test_a_geneactiv_file_with_too_few_pages_says_so(tmp_path):
    signal, said = only(write(tmp_path / "a.bin", files.geneactiv(pages=600)))
    assert len(signal.time_s) == 300 and "cut off" in said


def test_opensignals_counter_is_no_clock_but_shows_lost_samples(tmp_path):
    kept = np.r_[:100, 107:300]
    signal, _ = only(write(tmp_path / "a.txt", files.opensignals(kept)))
    assert signal.channels == ("A1", "A2") and signal.rate_hz == pytest.approx(50, rel=0.03)
    np.testing.assert_allclose(signal.time_s, T[kept], atol=1e-6)


def test_activpal_counts_have_a_zero_level_and_the_advice_works(tmp_path):
    counts = np.round(IN_G * 63 + 127).astype(int)
    path = write(tmp_path / "a.csv", text("", 45365.5 + T / 86400, counts))
    signal, said = only(path)
    np.testing.assert_allclose(signal.values, (counts - 127) / 63 * G, atol=1e-5)
    assert "`unit` and `zero_level`" in said
    closed = write(tmp_path / "b.csv", path.read_text().replace("\n", ",\n"))
    np.testing.assert_array_equal(only(closed)[0].values, signal.values)
    signal, said = only(path, unit="1/64 g", zero_level=128)
    np.testing.assert_allclose(signal.values, (counts - 128) / 64 * G, atol=1e-5)
    assert not said


def test_a_compressed_activpal4_export_gets_the_samples_back_that_it_omits(tmp_path):
    counts = np.round(IN_G * 127.375 + 513.5).astype(int)
    counts[100:250] = counts[100]
    kept = np.r_[:101, 250:300]
    content = text("sep=;\nTime;Index;X;Y;Z", 45365.5 + T[kept] / 86400, kept, counts[kept], delimiter=";")
    signal, _ = only(write(tmp_path / "a.csv", content))
    np.testing.assert_allclose(signal.time_s, T, atol=1e-4)
    np.testing.assert_allclose(signal.values, (counts - 513.5) / 127.375 * G, atol=1e-5)


@pytest.mark.parametrize(("labels", "expected"), [(T >= 2, [("0", 0, 2), ("1", 2, 6)]), (T < 0, [])])
def test_sensorlog_has_its_users_labels_and_not_the_phones(labels, expected, tmp_path):
    axes = ",".join(f"accelerometerAcceleration{axis}(G)" for axis in "XYZ")
    header = f"loggingSample(N),accelerometerTimestamp_sinceReboot(s),{axes},activity(txt),label(N)"
    header += ",locationLatitude(WGS84)"
    content = text(header, np.arange(300), T + 900, IN_G, ["walking"] * 300, labels.astype(int), GYRO[:, 0])
    recording, _ = read(write(tmp_path / "a.csv", content))
    assert list(recording.signals) == ["a"]
    assert [(x.name, x.start_s, x.end_s) for x in recording.labels] == expected


def test_a_serial_monitor_with_a_line_for_each_sensor_and_no_clock(tmp_path):
    content = files.printed("Acc X: {} Y: {} Z: {}\nGyro X: {} Y: {} Z: {}", stamps=False)
    path = write(tmp_path / "a.txt", content)
    with pytest.raises(HiarError, match="rate_hz"):
        read(path)
    recording, _ = read(path, rate_hz=50)
    np.testing.assert_allclose(recording.signals["a_acc"].values, ACC, atol=1e-5)
    np.testing.assert_allclose(recording.signals["a_gyro"].values, GYRO, atol=1e-5)


def test_sheets_are_sensors_and_labels(tmp_path):
    gyro = [("t", "x (rad/s)", "y (rad/s)", "z (rad/s)"), *np.c_[T, GYRO].tolist()]
    labels = [("level", "label", "start_s", "end_s"), ("composite", "stir, slowly", 1, 2.5)]
    sheets = {"Accelerometer": TABLE, "Gyroscope": gyro, "Events": labels}
    recording, said = read(write(tmp_path / "a.xlsx", files.workbook(sheets)))
    assert list(recording.signals) == ["Accelerometer", "Gyroscope"] and not said
    assert [(x.name, x.start_s, x.end_s) for x in recording.labels] == [("stir, slowly", 1, 2.5)]


@pytest.mark.parametrize("name", ["a.xlsx", "a.mat"])
def test_parts_that_may_be_recordings_are_doubted_and_select_settles_it(name, tmp_path):
    trials = {person: {"time": T, "acc": ACC} for person in ("anna", "ben")}
    content = files.matlab(trials) if name == "a.mat" else files.workbook(dict.fromkeys(trials, TABLE))
    path = write(tmp_path / name, content)
    recording, said = read(path)
    assert list(recording.signals) == ["anna", "ben"] and "`select`" in said
    recording, said = read(path, select="ben")
    assert list(recording.signals) == ["a"] and not said
    with pytest.raises(HiarError, match="Choose from: anna"):
        read(path, select="carl")


@pytest.mark.parametrize("name", ["a.xlsx", "a.mat"])
def test_a_pattern_makes_a_study_of_sheets_or_variables(name, tmp_path):
    names = ("anna_walk", "anna_sit", "ben_sit")
    workbook, variables = dict.fromkeys(names, TABLE), dict.fromkeys(names, np.c_[T, ACC])
    path = write(tmp_path / name, files.matlab(variables) if name == "a.mat" else files.workbook(workbook))
    study, _ = read(path, parts="{subject}_{composite}", kind="accelerometer")
    assert study.subjects == {"anna_walk": "anna", "anna_sit": "anna", "ben_sit": "ben"}
    recording = study.load("ben_sit")
    assert recording.labels == (Label("composite", "sit", 0, 6),)
    np.testing.assert_allclose(recording.signals["a"].values, ACC, atol=1e-5)
    with pytest.raises(HiarError, match=r"fits `parts`\. They are: 'anna_walk'"):
        read(path, parts="{subject}-{label}")


def test_groups_that_are_named_like_people_are_recordings_unless_parts_is_none(tmp_path):
    def fill(file):
        for group in (f"study/P0{i}/trial1/{place}" for i in (1, 2) for place in ("hip", "wrist")):
            file.create_group(group).update(time=T, acc=ACC)

    path = write(tmp_path / "a.h5", files.hdf5(fill))
    study, said = read(path)
    assert list(study.subjects.values()) == ["P01", "P02"] and '"*/{subject}/{trial}"' in said
    confirmed, said = read(path, parts="*/{subject}/{trial}")
    assert list(confirmed.load(study.names[0]).signals) == ["hip", "wrist"] and not said
    recording, said = read(path, parts="none")
    assert len(recording.signals) == 4 and not said


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.npz", lambda: files.arrays(X=ACC, y=(T // 2).astype(int), fs=50)),
        ("a.edf", lambda: files.edf(codes=["Activity", "Marker"])),
        ("a.txt", lambda: text("", *(np.char.add(key, x.astype(str)) for key, x in KEYED), delimiter=" ")),
    ],
)
def test_labels_and_markers_among_the_channels_are_no_inputs(name, content, tmp_path):
    recording, _ = read(write(tmp_path / name, content()))
    assert set(recording.signals) - {"a_emg"} == {"a"}
    assert [(x.name[-1], x.start_s) for x in recording.labels] == [("0", 0), ("1", 2), ("2", 4)]


def test_json_lines_may_be_cut_off_but_not_damaged(tmp_path):
    content = FILES["records.jsonl"]()
    signal, said = only(write(tmp_path / "a.jsonl", content[:-9]))
    assert len(signal.time_s) == 299 and "cut off" in said
    with pytest.raises(HiarError, match="line 2 is no JSON"):
        read(write(tmp_path / "a.jsonl", content.replace("\n{", "\n", 1)))


def test_sound_from_edge_impulse_reads_like_a_wav_file(tmp_path):
    tone = np.round(9000 * np.sin(np.arange(8000) / 5)).astype(np.int16)
    payload = {"interval_ms": 0.0625, "sensors": [{"name": "audio", "units": "wav"}], "values": tone.tolist()}
    signal, _ = only(write(tmp_path / "a.json", json.dumps({"payload": payload})))
    twin, _ = only(write(tmp_path / "a.wav", files.saved(lambda file: wavfile.write(file, 16_000, tone))))
    np.testing.assert_allclose(signal.values, twin.values, atol=1e-3)


def test_arrays_may_hold_labels_and_a_whole_study(tmp_path):
    names = np.where(T % 3 < 1, "sit", "walk")
    variables = {"t": T % 3, "acc": ACC, "subject": 1 + T // 3, "activity": names.astype(object)}
    study, _ = read(write(tmp_path / "a.mat", files.matlab(variables)), level="atomic")
    assert len(study.names) == 2
    assert [(x.name, x.start_s) for x in study.load(study.names[1]).labels] == [("sit", 0), ("walk", 1)]


def test_a_matrix_with_no_names_takes_columns_and_a_rate(tmp_path):
    path = write(tmp_path / "a.mat", files.matlab({"data": np.c_[ACC, GYRO], "events": np.arange(12.0)}))
    recording, said = read(path, rate_hz=50, columns="ax,ay,az,gx,gy,gz")
    np.testing.assert_allclose(recording.signals["a_gyro"].values, GYRO, atol=1e-6)
    assert len(recording.signals) == 2 and "'events' is shorter" in said


def test_edf_annotations_that_last_are_labels(tmp_path):
    path = write(tmp_path / "a.edf", files.edf([(1, 2.5, "walk"), (4, None, "beep")]))
    assert [(x.name, x.start_s, x.end_s) for x in read(path)[0].labels] == [("walk", 1, 3.5)]


def test_files_beside_a_table_that_hold_no_further_samples_do_not_stop_it(tmp_path):
    write(tmp_path / "wrist_acc.csv", text("time,x,y,z", T, ACC))
    write(tmp_path / "wrist_acc.xlsx", FILES["sheet.xlsx"]())
    write(tmp_path / "device.json", '{"serial": 7, "bias": [0, 0, 1]}')
    write(tmp_path / "broken.mat", b"nothing")
    recording, said = read(tmp_path)
    assert list(recording.signals) == ["wrist_acc"]
    assert "a copy of wrist_acc.csv" in said and "broken.mat" in said


def test_hdf5_names_its_extra_where_h5py_is_missing(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(HiarError, match=r"pip install 'hiar\[hdf5\]'"):
        read(write(tmp_path / "a.h5", b"\x89HDF"))
