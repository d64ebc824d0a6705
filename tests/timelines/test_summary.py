"""Clock times, time not worn, and the summary of each day."""

import math
from dataclasses import replace
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hiar.errors import HiarError, HiarWarning
from hiar.inference.segments import Segment
from hiar.io.clocks.stamps import Origin
from hiar.io.signal import Signal
from hiar.model import Model
from hiar.recordings.recording import Recording
from hiar.recordings.wear import not_worn
from hiar.timelines.clock import Clock, iso_text
from hiar.timelines.summary import summarise, without
from hiar.timelines.summary_plot import plot_days
from hiar.timelines.timeline import Timeline, to_frame
from tests.inference import toys

HOUR = 3600
BERLIN = ZoneInfo("Europe/Berlin")
SPEC = replace(toys.SPEC, classes={"composite": toys.SPEC.classes["composite"]})


def clock(start, zone=BERLIN):
    return Clock(datetime.fromisoformat(start).replace(tzinfo=zone).timestamp(), zone, ())


def timeline(clock, hours, segments, recorded=None, unworn=()):
    """Times are in hours."""
    found = [Segment("composite", name, start * HOUR, end * HOUR, 0.9) for name, start, end in segments]
    recorded, unworn = (np.reshape(x, (-1, 2)) * float(HOUR) for x in (recorded or [0, hours], unworn))
    return Timeline("p01", hours * HOUR, found, (), clock, recorded, unworn)


@pytest.mark.parametrize(
    ("origin", "zone", "expected", "doubt"),
    [
        (Origin(1.7e9, "utc"), BERLIN, "2023-11-14T23:13:21.500+01:00", ""),
        (Origin(1.7e9, "utc", utc_offset_s=-5 * HOUR), None, "2023-11-14T17:13:21.500-05:00", ""),
        (Origin(1.7e9, "utc"), None, "2023-11-14T22:13:21.500+00:00", "timezone"),
        (Origin(1.7e9, "local"), None, "2023-11-14T22:13:21.500", ""),
        (Origin(1.7e9, "local"), BERLIN, "2023-11-14T22:13:21.500+01:00", ""),
        (Origin(1.7e9, "local", swapped_s=1.6e9), None, "2023-11-14T22:13:21.500", "date_order"),
        (Origin(5000, "own"), BERLIN, "", "no dates"),
    ],
)
def test_each_kind_of_clock(origin, zone, expected, doubt):
    found = Clock.of(Recording("p01", {}, origin=origin, timezone=zone))
    assert iso_text(found.times([1.5])) == [expected]
    assert [doubt in x for x in found.doubts] == [True] * bool(doubt)


def test_the_hour_that_autumn_repeats_is_told_apart_by_its_offset():
    frame = to_frame([timeline(clock("2025-10-26 01:30"), 2, [("rest", 1, 2)])], clock=True)
    assert str(frame.start_time.dt.tz) == "Europe/Berlin"
    assert iso_text([frame.start_time[0], frame.end_time[0]]) == [
        "2025-10-26T02:30:00.000+02:00",
        "2025-10-26T02:30:00.000+01:00",
    ]


def test_recordings_keep_their_own_zones_in_one_table():
    clocks = [clock("2025-01-01 09:00"), clock("2025-01-01 09:00", ZoneInfo("Asia/Tokyo")), Clock()]
    with pytest.warns(HiarWarning, match="no dates"):
        frame = to_frame([timeline(x, 1, [("rest", 0, 1)]) for x in clocks], clock=True)
    assert [x[11:] for x in iso_text(frame.start_time)] == ["09:00:00.000+01:00", "09:00:00.000+09:00", ""]


@pytest.mark.parametrize(
    ("start", "zone", "hours"),
    [
        ("2025-03-29 12:00", "Europe/Berlin", [24, 23, 24]),
        ("2025-10-25 12:00", "Europe/Berlin", [24, 25, 24]),
        ("2025-09-06 12:00", "America/Santiago", [24, 23, 24]),  # there, midnight itself is skipped
    ],
)
def test_days_follow_summer_time(start, zone, hours):
    days = clock(start, ZoneInfo(zone)).days(48 * HOUR)
    assert [(x.end_s - x.start_s) / HOUR for x in days] == hours


def test_a_summary_worked_out_on_paper():
    segments = [("cook", 0, 1), ("rest", 1, 6), ("cook", 7, 7.5), ("clean", 7.5, 8), ("cook", 8, 10)]
    found = timeline(clock("2025-06-01 22:00"), 10, segments, [[0, 6], [7, 10]], [[4, 5]])
    table = summarise([found], SPEC).set_index(["date", "label"]).iloc[:, 3:]
    hours = (table / [HOUR, 1, HOUR, HOUR, HOUR]).astype(float).fillna(-1).T.to_dict("list")
    assert hours == {
        ("2025-06-01", "cook"): [1, 1, 1, 1, 1],
        ("2025-06-01", "clean"): [0, 0, -1, -1, -1],
        ("2025-06-01", "rest"): [1, 1, 3, 3, 3],
        ("2025-06-01", "not worn"): [0, 0, -1, -1, -1],
        ("2025-06-01", "not recorded"): [22, 1, 22, 22, 22],
        ("2025-06-02", "cook"): [2.5, 2, 1.25, 1.25, 2],
        ("2025-06-02", "clean"): [0.5, 1, 0.5, 0.5, 0.5],
        ("2025-06-02", "rest"): [3, 1, 1, 1, 1],
        ("2025-06-02", "not worn"): [1, 1, 1, 1, 1],
        ("2025-06-02", "not recorded"): [17, 2, 8.5, 8.5, 16],
    }


SPANS = st.sets(st.integers(0, 30)).map(lambda x: np.reshape(sorted(x)[len(x) % 2 :], (-1, 2)).astype(float))


@given(SPANS, SPANS)
def test_taking_holes_out_of_spans_is_a_difference_of_sets(spans, holes):
    def seconds(spans):
        return [t for start, end in spans for t in np.arange(start, end)]

    assert seconds(without(spans, holes)) == sorted({*seconds(spans)} - {*seconds(holes)})


def accelerometer(still_minutes, minutes=200, missing=(0, 0)):
    time_s = np.arange(minutes * 60 * 25) / 25
    spread = np.full(len(time_s), 0.5)
    for start, end in still_minutes:
        spread[start * 1500 : end * 1500] = 0.03
    values = np.random.default_rng(0).normal([0, 0, 9.8], spread[:, None], (len(time_s), 3))
    values[missing[0] * 1500 : missing[1] * 1500] = np.nan
    return Signal("acc", time_s, values.astype(np.float32), toys.XYZ, 25.0, "accelerometer")


def test_only_a_long_stillness_of_every_accelerometer_is_not_worn():
    wrist = accelerometer([(10, 50), (110, 190)])
    assert (not_worn([wrist]) / 60).tolist() == [[110, 190]]
    assert (not_worn([wrist], 1800) / 60).tolist() == [[10, 50], [110, 190]]
    assert (not_worn([wrist, accelerometer([(0, 175)])]) / 60).tolist() == [[110, 175]]
    assert not_worn([replace(wrist, kind="gyroscope")]) is None


def test_a_gap_neither_ends_nor_lengthens_a_stillness():
    assert (not_worn([accelerometer([(10, 110)], missing=(50, 80))]) / 60).tolist() == [[10, 110]]
    assert not len(not_worn([accelerometer([(10, 110)], missing=(30, 80))]))


@pytest.mark.parametrize("spot", [False, True])
def test_a_days_rows_add_up_to_the_day(spot, tmp_path):
    origin = Origin(clock("2025-03-29 23:59").start_s, "utc")
    recording = replace(toys.recording(200, gaps=[(100, 900)]), origin=origin, timezone=BERLIN)
    model = Model(toys.Toy())
    table = model.summary(recording, plot=tmp_path / "days.svg", spot=spot)
    by_day = table[table.level != "atomic"].groupby("date").time_s.sum()
    assert by_day.to_dict() == pytest.approx({"2025-03-29": 24 * HOUR, "2025-03-30": 23 * HOUR}, abs=0.02)
    assert ("(no class)" in table[table.level == "composite"].label.tolist()) == spot
    classes = table[(table.level != "missing") & (table.label != "(no class)")]
    assert classes.bouts.sum() == len(model.predict(recording, spot=spot))
    assert "2025-03-30 (23 h)" in (tmp_path / "days.svg").read_text()


def test_without_dates_days_count_from_the_start(tmp_path):
    found = replace(timeline(Clock(), 30, [("rest", 0, 30)]), not_worn=None)
    with pytest.warns(HiarWarning, match="no dates"):
        table = summarise([found], SPEC).set_index(["label", "day"]).time_s / HOUR
    assert (table["rest"].tolist(), table["not recorded"].tolist()) == ([24, 6], [0, 0])
    assert pd.isna(table["not worn"]).all()
    plot_days([found], SPEC, tmp_path / "days.svg")
    assert "day 2" in (tmp_path / "days.svg").read_text()


def test_a_recording_without_samples_has_no_days(tmp_path):
    with pytest.warns(HiarWarning):
        assert Model(toys.Toy()).summary(Recording("p01", {}), plot=tmp_path / "days.svg").empty
    assert "Nothing was recorded" in (tmp_path / "days.svg").read_text()


@pytest.mark.parametrize(
    "given", [{"not_worn_after_s": 5}, {"not_worn_after_s": math.nan}, {"plot": "a.doc"}]
)
def test_bad_arguments_are_refused(given):
    with pytest.raises(HiarError):
        Model(toys.Toy()).summary(toys.recording(10), **given)
