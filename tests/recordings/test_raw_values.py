"""Raw counts, rows of zeros, and files that share a sensor's clock."""

import numpy as np
import pandas as pd
import pytest

from hiar import HiarError
from tests.io.samples import EPOCH, G, frame, motion, only, read, save, text, write

T, ACC = motion()
XYZ = "time_s,x,y,z"


@pytest.mark.parametrize("counts", [64, 256, 4096, 8192, 16384])
def test_unnamed_axes_in_counts_are_an_accelerometer(tmp_path, counts):
    signal, said = only(write(tmp_path / "log.csv", text(XYZ, T, np.round(ACC / G * counts))))
    assert (signal.kind, signal.unit) == ("accelerometer", f"1/{counts} g") and "`kind`" in said
    np.testing.assert_allclose(signal.values, ACC, atol=G / counts)


def test_axes_that_show_no_gravity_ask_for_their_kind(tmp_path):
    path = write(tmp_path / "log.csv", text(XYZ, T, ACC / 4))
    signal, said = only(path)
    assert signal.kind == "other" and "`kind`" in said
    assert only(path, kind="other")[1] == only(path, kind="gyroscope", unit="rad/s")[1] == ""


@pytest.mark.parametrize(("zero", "counts"), [(2048, 256), (127, 63), (512, 102), (32768, 4096)])
def test_counts_with_a_zero_level_ask_for_it(tmp_path, zero, counts):
    path = write(tmp_path / "hip_acc.csv", text(XYZ, T, np.round(ACC / G * counts + zero)))
    with pytest.raises(HiarError, match="`zero_level`"):
        read(path)
    assert "`zero_level`" in only(path, unit=f"1/{counts} g")[1]
    signal, said = only(path, unit=f"1/{counts} g", zero_level=zero)
    np.testing.assert_allclose(signal.values, ACC, atol=G / counts)
    assert said == ""


def test_each_axis_may_have_its_own_zero_level(tmp_path):
    path = write(tmp_path / "hip_acc.csv", text(XYZ, T, np.round(ACC / G * 256 + [2000, 2050, 2100])))
    signal = only(path, unit="1/256 g", zero_level=[2000, 2050, 2100])[0]
    np.testing.assert_allclose(signal.values, ACC, atol=G / 256)


def test_a_gyroscope_in_counts_is_told_so(tmp_path):
    path = write(tmp_path / "hip_gyro.csv", text(XYZ, T, np.round(np.degrees(ACC) * 131)))
    assert "'1/131 deg/s'" in only(path)[1]
    np.testing.assert_allclose(only(path, unit="1/131 deg/s")[0].values, ACC, atol=1e-3)


def test_lively_movement_in_g_is_told(tmp_path):
    assert "probably g" in only(write(tmp_path / "hip_acc.csv", text(XYZ, T, ACC / G * 1.7)))[1]


@pytest.mark.parametrize(("scale", "zero", "settings"), [(1, 0, {}), (256 / G, 2048, {"zero_level": 2048})])
def test_rows_of_zeros_are_a_gap(tmp_path, scale, zero, settings):
    values = ACC * scale + zero
    values[50:80] = 0
    signal, said = only(write(tmp_path / "hip_acc.csv", text(XYZ, T, values)), **settings)
    np.testing.assert_allclose(signal.time_s, np.delete(T, slice(50, 80)))
    np.testing.assert_allclose(signal.values, np.delete(ACC, slice(50, 80), 0), atol=1e-3)
    assert "30 rows of zeros, the first at 1 s" in said


def test_zeros_without_gravity_are_samples(tmp_path):
    values = ACC - [0, 0, G]
    values[50:80] = 0
    assert len(only(write(tmp_path / "hip_acc.csv", text(XYZ, T, values)))[0].time_s) == 200


@pytest.mark.parametrize("blank", [slice(0, 5), slice(70, 90), slice(150, 200)])
def test_rows_whose_stamp_is_zero_too_are_left_out(tmp_path, blank):
    table = frame().assign(time_s=T + EPOCH)
    table.iloc[blank] = 0
    signal, said = only(save(tmp_path / "hip.csv", table))
    np.testing.assert_allclose(signal.values, np.delete(ACC, blank, 0), atol=1e-4)
    assert signal.rate_hz == 50 and "nothing but zeros" in said


def test_decimal_commas_may_first_show_after_many_rows_of_zeros(tmp_path):
    rows = [",".join(f'"{x / G:.4f}"'.replace(".", ",") for x in row) for row in ACC]
    path = write(tmp_path / "hip_acc.csv", "\n".join(["x,y,z", *["0,0,0"] * 2500, *rows, ""]))
    values = only(path, rate_hz=50)[0].values
    assert np.isnan(values[:2500]).all()
    np.testing.assert_allclose(values[2500:], ACC, atol=1e-3)


def test_a_slow_stretch_does_not_lower_the_rate(tmp_path):
    times = np.r_[T[:100], 2 + np.arange(60), 62 + T[:100]]
    assert only(write(tmp_path / "hip_acc.csv", text(XYZ, times, motion(260)[1])))[0].rate_hz == 50


def test_lost_packets_that_leave_no_gap_count_towards_the_rate(tmp_path):
    times = np.cumsum(np.where(np.arange(201) % 20 == 10, 0.1, 0.02))
    assert only(write(tmp_path / "hip_acc.csv", text(XYZ, times, motion(201)[1])))[
        0
    ].rate_hz == pytest.approx(200 / 4.8)


def stream(path, delay_s, sensor_start_s=0.0):
    arrived = pd.Timestamp("2024-03-14 10:00") + pd.to_timedelta(T + delay_s + sensor_start_s, "s")
    stamps = {"Phone timestamp": arrived, "sensor timestamp [ns]": 763 * 10**15 + (T + sensor_start_s) * 1e9}
    table = pd.DataFrame(stamps | dict(zip("XYZ", ACC.T, strict=True)))
    save(path, table.astype({"sensor timestamp [ns]": "int64"}), sep=";")


def test_the_files_of_one_device_are_aligned_by_its_own_clock(tmp_path):
    stream(tmp_path / "Band_ACC.txt", 0.1)
    stream(tmp_path / "Band_GYRO.txt", 0.5)
    stream(tmp_path / "Band_MAGN.txt", 1.3, sensor_start_s=0.5)
    stream(tmp_path / "Strap_ACC.txt", 0.8)
    starts = [signal.time_s[0] for signal in read(tmp_path)[0].signals.values()]
    assert starts == pytest.approx([0, 0, 0.5, 0.7], abs=1e-3)


def test_a_loggers_notes_on_itself_are_no_sensors(tmp_path):
    save(tmp_path / "sensors.csv", frame())
    write(tmp_path / "battery.csv", text("Time (s),Percentage (%)", T[::50], 93 - T[::50]))
    write(tmp_path / "Settings.txt", '/name, "IMU"\n/rate/sensors, 50\n/rate/battery, 1\n')
    assert "`ignore`" in only(tmp_path)[1]
    assert "battery" in read(tmp_path, sensors={"battery.csv": {"ignore": False}})[0].signals
