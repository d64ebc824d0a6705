"""Labels written for ELAN, Audacity and Label Studio, and what those tools and BORIS write."""

import csv
import io
import json
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hiar import HiarError
from hiar.io.signal import Label
from hiar.timelines.tool_files import TOOLS, write_labels
from tests.io.samples import motion, read, text, write

T, ACC = motion(1000)
LABELS = [
    Label("composite", "make tea", 1, 12),
    Label("atomic", "stir", 2, 5),
    Label("atomic", "talk", 4, 8.25),
]
AWKWARD = [
    '<b>&amp;"',
    "=1+1",
    "atomic: start,end",
    "'x",
    "お茶",
    "12",
    "$(ls)",
    "\\",
    "# total",
    "NA",
    "]]>",
]


def labels_beside(folder, first_s=0, **given):
    write(folder / "wrist_acc.csv", text("time_s,x,y,z", T + first_s, ACC))
    recording, said = read(folder, **given)
    return sorted(recording.labels, key=lambda x: (x.start_s, x.name)), said


@pytest.mark.parametrize("tool", TOOLS)
@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.sampled_from(AWKWARD), st.integers(0, 99), st.integers(1, 60)), max_size=30))
def test_written_labels_read_back_with_their_levels_and_text(tmp_path_factory, tool, drawn):
    labels = {*LABELS, *(Label("atomic", name, at / 8, (at + length) / 8) for name, at, length in drawn)}
    folder = tmp_path_factory.mktemp(tool)
    write_labels(list(labels), folder / f"timeline{TOOLS[tool].suffix}", tool)
    found, said = labels_beside(folder, first_s=3)
    assert set(found) == labels and "level" not in said


@pytest.mark.parametrize("tool", TOOLS)
def test_a_name_that_a_tool_cannot_hold_is_refused_before_writing(tool, tmp_path):
    with pytest.raises(HiarError, match="control character"):
        write_labels([Label("atomic", "a\rb", 0, 1)], tmp_path / "a", tool)
    assert not list(tmp_path.iterdir())


def test_elan_gets_no_overlap_within_a_tier(tmp_path):
    (path,) = write_labels(LABELS, tmp_path / "a.eaf", "elan")
    tiers = {
        tier.get("TIER_ID"): "".join(tier.itertext()).strip() for tier in ElementTree.parse(path).iter("TIER")
    }
    assert tiers == {"composite": "make tea", "atomic": "stir", "atomic 2": "talk"}


def test_a_label_added_in_audacity_takes_the_level_of_its_name(tmp_path):
    (path,) = write_labels(LABELS, tmp_path / "a.txt", "audacity")
    write(path, path.read_text() + "13,5\t15,0\tmake tea\r\n\\\t100\t200\r\n")
    assert labels_beside(tmp_path)[0] == [*LABELS, Label("composite", "make tea", 13.5, 15)]


def test_label_studio_gets_curves_and_an_interface_and_its_corrections_win(tmp_path):
    signals = read(write(tmp_path / "wrist_acc.csv", text("time_s,x,y,z", T, ACC)))[0].signals
    path, interface = write_labels(
        LABELS, tmp_path / "a.json", "labelstudio", "a", signals, {"atomic": ["sip"]}
    )
    (task,), view = json.loads(path.read_text()), ElementTree.parse(interface)
    series = task["data"][view.find("TimeSeries").get("value").removeprefix("$")]
    assert 8 < series[view.find("TimeSeries/Channel").get("column")][0] < 12
    assert [x.get("value") for x in view.iter("Label")] == ["make tea", "sip", "stir", "talk"]
    assert "predictions are read" in labels_beside(tmp_path)[1]
    results = task["predictions"][0]["result"]
    task["annotations"] = [{"result": results[:2]}, {"result": [], "was_cancelled": True}]
    write(path, json.dumps([task]))
    assert labels_beside(tmp_path) == (LABELS[:2], "")


def label_studio_export(form, scale):
    regions = [{"start": 4 * scale, "end": 5.5 * scale, "instant": False, "timeserieslabels": ["walk"]}]
    rows = [
        {
            "annotation_id": i,
            "annotator": 1,
            "csv": f"/data/upload/1/0a1b2c3d-{name}.csv",
            "id": i,
            "atomic": own,
        }
        for i, (name, own) in enumerate([("day1", regions), ("day2", [regions[0] | {"start": 3 * scale}])])
    ]
    if form == "min.json":
        return json.dumps(rows)
    if form == "full.json":
        results = ([{"from_name": "atomic", "value": row["atomic"][0]}] for row in rows)
        pairs = zip(rows, results, strict=True)
        return json.dumps([{"data": {"csv": row["csv"]}, "annotations": [{"result": x}]} for row, x in pairs])
    out = io.StringIO()
    csv.writer(out).writerows(
        [rows[0], *((row | {"atomic": json.dumps(row["atomic"])}).values() for row in rows)]
    )
    return out.getvalue()


@pytest.mark.parametrize("form", ["full.json", "min.json", "export.csv"])
@pytest.mark.parametrize(("unit", "scale"), [("s", 1), ("ms", 1000)])
def test_label_studio_times_are_values_of_the_time_column(form, unit, scale, tmp_path):
    write(tmp_path / "day1" / form, label_studio_export(form, scale))
    labels, _ = labels_beside(tmp_path / "day1", first_s=3, sensors={form: {"time_unit": unit}})
    assert labels == [Label("atomic", "walk", 1, 2.5)]


@pytest.mark.parametrize(("scale", "given"), [(1, {}), (1000, {}), (1000, {"time_unit": "ms"})])
def test_label_studio_times_take_the_unit_of_the_sensors_clock(scale, given, tmp_path):
    write(tmp_path / "day1/acc.csv", text("time_ms,x,y,z", np.arange(1000) * 20, ACC))
    write(tmp_path / "day1/export.json", label_studio_export("full.json", scale))
    assert read(tmp_path / "day1", **given)[0].labels == (Label("atomic", "walk", 4, 5.5),)


def test_a_list_of_spans_in_json_is_labels(tmp_path):
    spans = [{"level": x.level, "label": x.name, "start": x.start_s, "end": x.end_s} for x in LABELS]
    write(tmp_path / "coded.json", json.dumps({"segments": spans}))
    assert labels_beside(tmp_path) == (LABELS, "")


BORIS = (
    "Observation id,Time offset (s),Subject,Observation duration by subject by observation,"
    "Behavior,Behavior type"
)
BORIS_ROWS = {
    "Start (s),Stop (s),Duration (s)": ["stir,STATE,1.5,4,2.5", "clap,POINT,5,5,NA"],
    "Time": ["stir,START,1.5", "stir,STOP,4", "clap,POINT,5"],
}


@pytest.mark.parametrize("times", BORIS_ROWS)
def test_boris_time_offset_is_no_end_and_points_are_no_labels(times, tmp_path):
    write(
        tmp_path / "coded.csv", f"{BORIS},{times}\n" + "".join(f"o,30,P1,20,{x}\n" for x in BORIS_ROWS[times])
    )
    labels, said = labels_beside(tmp_path, level="atomic")
    assert labels == [Label("atomic", "stir", 1.5, 4)] and "point events" in said


def test_elan_subdivisions_with_no_times_are_weak_within_what_is_known(tmp_path):
    def note(kind, name, attributes):
        value = f"<ANNOTATION_VALUE>{name}</ANNOTATION_VALUE>"
        tag = f"{kind}_ANNOTATION"
        return f'<ANNOTATION><{tag} ANNOTATION_ID="{name}" {attributes}>{value}</{tag}></ANNOTATION>'

    def aligned(name, first, last):
        return note("ALIGNABLE", name, f'TIME_SLOT_REF1="{first}" TIME_SLOT_REF2="{last}"')

    def referring(name, parent):
        return note("REF", name, f'ANNOTATION_REF="{parent}"')

    tiers = {
        "composite": aligned("tea", "a", "d"),
        "atomic symbolic": referring("fill", "tea") + referring("pour", "tea"),
        "atomic gloss": referring("kettle", "fill") + referring("kitchen", "tea"),
        "atomic timed": aligned("reach", "a", "b") + aligned("lift", "b", "c") + aligned("sip", "c", "d"),
    }
    slots = "".join(f'<TIME_SLOT TIME_SLOT_ID="{x}" TIME_VALUE="{ms}000"/>' for x, ms in ("a1", "b3", "d9"))
    body = "".join(f'<TIER TIER_ID="{name}">{notes}</TIER>' for name, notes in tiers.items())
    write(
        tmp_path / "a.eaf",
        f'<ANNOTATION_DOCUMENT>{slots}<TIME_SLOT TIME_SLOT_ID="c"/>{body}</ANNOTATION_DOCUMENT>',
    )
    assert {x.name: (x.start_s, x.end_s, x.weak) for x in labels_beside(tmp_path)[0]} == {
        **dict.fromkeys(("tea", "kitchen"), (1, 9, False)),
        **dict.fromkeys(("fill", "pour", "kettle"), (1, 9, True)),
        **dict.fromkeys(("lift", "sip"), (3, 9, True)),
        "reach": (1, 3, False),
    }
