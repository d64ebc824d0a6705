"""One movement reads the same from every phone, setting and kind of export."""

import json

import numpy as np
import pandas as pd
import pytest

from hiar.compat.recordings_v1 import as_read_by
from hiar.data.spec import SensorSpec
from hiar.io.formats.sensor_logger_push import pushed_signals
from tests.io.formats.files import ACC, GYRO, NANOSECONDS, T, archive
from tests.io.samples import G, read, text, write

GRAVITY = np.tile([0, 0.6 * G, 0.8 * G], (len(T), 1))
LINEAR = ACC - [0, 0, G]
PHONES = {"android": ("android", "false"), "standardised": ("ios", "true"), "ios": ("ios", "false")}
EXPECTED = {
    "Accelerometer": LINEAR,
    "AccelerometerUncalibrated": ACC,
    "Gravity": GRAVITY,
    "Gyroscope": GYRO,
    **{f"{x}_acc": LINEAR for x in ("WristMotion", "Headphone")},
    **{f"{x}_gyro": GYRO for x in ("WristMotion", "Headphone")},
    **{f"{x}_gravity": GRAVITY for x in ("WristMotion", "Headphone")},
}
NOTES = [(50, "stir"), (125, ""), (200, "pour, slowly")]


def fields(values, prefix=""):
    return {prefix + (x.upper() if prefix else x): values[:, "xyz".index(x)] for x in "zyx"}


def sensors(phone):
    """Each file's columns, in the units and signs of the app's UNITS.md and CROSSPLATFORM.md."""
    sign, g = (-1, G) if phone == "ios" else (1, 1)
    turns = dict.fromkeys(("roll", "pitch", "yaw"), GYRO[:, 0])
    wearable = fields(GYRO, "rotationRate") | fields(sign * LINEAR / g, "acceleration")
    wearable |= {f"quaternion{axis}": GYRO[:, i % 3] for i, axis in enumerate("WXYZ")}
    return {
        "Accelerometer": fields(sign * LINEAR),
        "AccelerometerUncalibrated": fields(sign * ACC / g),
        "Gravity": fields(sign * GRAVITY),
        "Gyroscope": fields(GYRO),
        "Orientation": turns | {f"q{axis}": GYRO[:, 1] for axis in "zyxw"},
        "WristMotion": wearable | fields(sign * GRAVITY / g, "gravity"),
        "Headphone": wearable | fields(sign * GRAVITY, "gravity") | turns,
    }


def csv_files(phone):
    found = {
        f"{name}.csv": text(",".join(["time,seconds_elapsed", *own]), NANOSECONDS, T, *own.values())
        for name, own in sensors(phone).items()
    }
    notes = "".join(f'{NANOSECONDS[i]},{T[i]},"{note}",{80 + i}\n' for i, note in NOTES)
    return found | {
        "Metadata.csv": "version,platform,standardisation\n3,{},{}".format(*PHONES[phone]),
        "Annotation.csv": f"time,seconds_elapsed,text,millisecond_press_duration\n{notes}",
    }


def export(folder, phone, form):
    if form == "zip":
        return write(folder / "export.zip", archive({f"day/{k}": v for k, v in csv_files(phone).items()}))
    if form == "folder":
        for name, content in csv_files(phone).items():
            write(folder / name, content)
        return folder
    rows = [
        {"sensor": name, "time": str(NANOSECONDS[i]), "seconds_elapsed": str(T[i])}
        | {field: str(values[i]) for field, values in own.items()}
        for name, own in sensors(phone).items()
        for i in range(len(T))
    ]
    rows += [{"sensor": "Annotation", "time": str(NANOSECONDS[i]), "text": note} for i, note in NOTES]
    rows += [{"sensor": "Metadata", "platform": PHONES[phone][0], "standardisation": PHONES[phone][1]}]
    return write(folder / "export.json", json.dumps(rows))


@pytest.mark.parametrize("form", ["folder", "zip", "json"])
@pytest.mark.parametrize("phone", PHONES)
def test_every_export_gives_androids_values_and_the_notes_as_labels(phone, form, tmp_path):
    recording, said = read(export(tmp_path, phone, form))
    for name, values in EXPECTED.items():
        np.testing.assert_allclose(recording.signals[name].values, values, atol=1e-5, err_msg=name)
    assert "Annotation" not in recording.signals and "`sign`" not in said
    assert [(x.name, x.start_s, x.end_s) for x in recording.labels] == [
        ("stir", 1, 2.5),
        ("pour, slowly", 4, 6),
    ]


@pytest.mark.parametrize("phone", ["ios", "android"])
def test_a_push_gives_what_the_export_gives(phone, tmp_path):
    exported = read(export(tmp_path, phone, "folder"))[0].signals
    names = {"WristMotion": "wrist motion"}
    pushed = [
        signal
        for name, columns in sensors(phone).items()
        for signal in pushed_signals(names.get(name, name.lower()), T, columns, phone)
    ]
    assert {signal.name for signal in pushed} == set(exported)
    for signal in pushed:
        twin = exported[signal.name]
        for attribute in ("kind", "unit", "device", "gravity"):
            assert getattr(signal, attribute) == getattr(twin, attribute), signal.name
        order = [signal.channels.index(channel) for channel in twin.channels]
        np.testing.assert_allclose(signal.values[:, order], twin.values, atol=1e-5)


@pytest.mark.parametrize(("file", "sensor"), [("Accelerometer",) * 2, ("WristMotion", "WristMotion_acc")])
def test_a_lone_file_keeps_its_sign_and_names_the_setting(file, sensor, tmp_path):
    path = write(tmp_path / f"{file}.csv", csv_files("ios")[f"{file}.csv"])
    recording, said = read(path)
    np.testing.assert_allclose(recording.signals[sensor].values, -LINEAR, atol=1e-5)
    assert "`sign`" in said
    recording, said = read(path, sign="ios")
    np.testing.assert_allclose(recording.signals[sensor].values, LINEAR, atol=1e-5)
    assert not said


def test_a_model_of_release_1_gets_the_values_as_the_app_wrote_them(tmp_path):
    recording, _ = read(export(tmp_path, "ios", "folder"))
    presses = SensorSpec("Annotation", 1, 1.0, channel_names=("millisecond_press_duration",))
    gravity = SensorSpec("Gravity", 3, 50.0, channel_names=("x", "y", "z"))
    signals = as_read_by(recording, 1, [presses, gravity]).signals
    written = {
        "Accelerometer": -LINEAR,
        "AccelerometerUncalibrated": -ACC,
        "Gravity": -GRAVITY,
        "WristMotion_acc": -LINEAR / G,
        "WristMotion_gravity": -GRAVITY / G,
        "Headphone_acc": -LINEAR / G,
        "Annotation": [[130], [205], [280]],
    }
    for name, values in written.items():
        np.testing.assert_allclose(signals[name].values, values, atol=1e-5, err_msg=name)
    assert signals["WristMotion_acc"].unit == "m/s2"


def test_a_unit_that_was_set_was_obeyed_by_release_1_too(tmp_path):
    recording, _ = read(export(tmp_path, "ios", "folder"), sensors={"WristMotion_acc": {"unit": "g"}})
    np.testing.assert_allclose(as_read_by(recording, 1).signals["WristMotion_acc"].values, -LINEAR, atol=1e-5)


def test_an_export_that_pandas_saved_again_is_still_known(tmp_path):
    path = export(tmp_path, "ios", "folder") / "WristMotion.csv"
    pd.read_csv(path).sort_index(axis=1).to_csv(path)
    np.testing.assert_allclose(read(path)[0].signals["WristMotion_acc"].values, LINEAR, atol=1e-5)


def test_whereabouts_are_no_inputs_except_for_a_model_of_release_1(tmp_path):
    names = ("speed", "longitude", "latitude")
    path = write(
        tmp_path / "Location.csv", text(f"time,seconds_elapsed,{','.join(names)}", NANOSECONDS, T, GYRO)
    )
    recording, said = read(path)
    assert recording.signals["Location"].channels == ("speed",) and "`inputs`" in said
    assert read(path, inputs="latitude,longitude")[0].signals["Location"].channels == names
    learned = SensorSpec("Location", 3, 50.0, channel_names=names)
    np.testing.assert_allclose(
        as_read_by(recording, 1, [learned]).signals["Location"].values, GYRO, atol=1e-6
    )


def test_a_note_after_the_last_sample_does_not_stop_a_shortened_export(tmp_path):
    files = csv_files("android")
    write(tmp_path / "Annotation.csv", files["Annotation.csv"])
    write(tmp_path / "Gyroscope.csv", "".join(files["Gyroscope.csv"].splitlines(keepends=True)[:151]))
    recording, said = read(tmp_path)
    assert [x.name for x in recording.labels] == ["stir"] and "lies outside" in said


def test_notes_can_be_ignored_and_an_empty_file_of_them_is_no_news(tmp_path):
    for form in ("folder", "json"):
        path = export(tmp_path / form, "android", form)
        assert not read(path, sensors={"Annotation": {"ignore": True}})[0].labels
    write(tmp_path / "folder/Annotation.csv", "")
    assert "Annotation" not in read(tmp_path / "folder")[1]
