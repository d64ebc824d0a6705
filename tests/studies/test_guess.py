"""Folders laid out like public data sets and people's own studies, read with no settings."""

import itertools
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hiar
from hiar import HiarError
from hiar.inspection.report import inspect
from hiar.io.patterns import Pattern
from hiar.studies.slots import cut
from tests.io.samples import EPOCH, G, frame, read, recordings, save, write

CONTENT = frame(60).to_csv(index=False)
TWO = ("1", "2")
NOBODY, NOTHING = ["unknown"], []


def lay_out(root, template, content=CONTENT, **values):
    """A file for each combination of `values`. A value that is a tuple gives `{name[0]}` and so on."""
    for number, chosen in enumerate(itertools.product(*values.values())):
        path = template.format(**dict(zip(values, chosen, strict=True)), day=f"{number + 1:02}")
        write(root / path, content(number) if callable(content) else content)
    return root


def facts(root, **stated):
    """How many recordings there are, and their subjects, classes and sets of sensors."""
    found = recordings(root, **stated)[0].values()
    classes = sorted({label.name for x in found for label in x.labels})
    return (
        len(found),
        sorted({x.subject for x in found}),
        classes,
        sorted({" ".join(x.signals) for x in found}),
    )


# fmt: off
# ruff: noqa: C408
LAYOUTS = [
    ("sub{n}/{c[0]}/{c[1]}/{c[1]}_{s}_{n}_{t}.txt",
     dict(n=TWO, c=[("ADL", "STD"), ("ADL", "WAL"), ("FALLS", "FOL"), ("FALLS", "BSC")],
          s=["acc", "ori"], t=TWO),
     (16, ["sub1", "sub2"], ["BSC", "FOL", "STD", "WAL"], ["acc ori"])),
    ("{c[0]}.{c[1]}/100{n}_{c[2]}_1.csv",
     dict(c=[(0, "Stand", "A"), (1, "Sit", "B"), (11, "Walk", "L")], n=TWO),
     (6, ["1001", "1002"], ["Sit", "Stand", "Walk"], ["acc"])),
    ("{p}/{c}/{w} 2024-01-{day} 17-37-36/Raw Data.csv",
     dict(p=["ana", "ben"], c=["jump", "walk"], w=["left_wrist", "on_the_chest"]),
     (8, ["ana", "ben"], ["jump", "walk"], ["Raw Data"])),
    ("{p}/{c}_{w}_{p}.csv", dict(p=["ana", "ben"], c=["jumping", "walking"], w=["front_pocket", "hand"]),
     (8, ["ana", "ben"], ["jumping", "walking"], ["acc"])),
    ("{p}{c}{w}.csv", dict(p=["AB", "CD"], c=["Jumping", "Walking"], w=["BackPocket", "Hand"]),
     (8, ["AB", "CD"], ["Jumping", "Walking"], ["acc"])),
    ("p{n}/{c}_{w}.csv", dict(n=TWO, c=["sit_down", "walk"], w=["left_wrist", "right_wrist"]),
     (4, ["p1", "p2"], ["sit_down", "walk"], ["left_wrist right_wrist"])),
    ("{c}/Accelerometer-2011-04-{day}-13-28-18-{c}-{p}.txt", dict(c=["brush_teeth", "walk"], p=["f1", "m1"]),
     (4, ["f1", "m1"], ["brush_teeth", "walk"], ["Accelerometer"])),
    ("Study_Subject_0{n}_{c[0]}_{c[1]}_{t}_2017-04-{day}_23-38-23.csv",
     dict(n=TWO, c=[("ADL", "Walking"), ("ADL", "Bending"), ("Fall", "forwardFall")], t=TWO),
     (12, ["Subject_01", "Subject_02"], ["ADL_Bending", "ADL_Walking", "Fall_forwardFall"], ["acc"])),
    ("{c}/U0{n}_R0{t}_{s}.csv", dict(c=["D01", "F01"], n=TWO, t=TWO, s=["accel", "gyro"]),
     (8, ["U01", "U02"], ["D01", "F01"], ["accel gyro"])),
    ("Subject{n}/Activity{c}/Subject{n}Activity{c}Trial{t}.csv", dict(n=TWO, c=TWO, t=TWO),
     (8, ["Subject1", "Subject2"], ["Activity1", "Activity2"], ["acc"])),
    ("Db_v1_{c}_0{n}_0{t}.txt", dict(c=["walking", "sitting_in_car"], n=TWO, t=TWO),
     (8, ["01", "02"], ["sitting_in_car", "walking"], ["acc"])),
    ("{w}/subject{n}_file_{n}{t}.csv", dict(w=["left_hip", "right_arm"], n=TWO, t=TWO),
     (4, ["subject1", "subject2"], NOTHING, ["left_hip right_arm"])),
    ("raw/{w}/{s}/data_160{n}_{s}_{w}.txt", dict(w=["phone", "watch"], s=["accel", "gyro"], n=TWO),
     (2, NOBODY, NOTHING, ["phone_accel phone_gyro watch_accel watch_gyro"])),
    ("{s}_exp{n}{t}_user0{n}.txt", dict(s=["acc", "gyro"], n=TWO, t=TWO),
     (4, ["user01", "user02"], NOTHING, ["acc gyro"])),
    ("{c[0]}_{c[1]}/person10{n}/ID{day}-acc.csv", dict(c=[(1, "stay"), (2, "walk")], n=TWO, t=TWO),
     (8, ["person101", "person102"], ["stay", "walk"], ["acc"])),
    ("{c}/{t}/Accelerometer.csv", dict(c=["walk", "sit"], t=TWO),
     (4, NOBODY, ["sit", "walk"], ["Accelerometer"])),
    ("{c}{t}.csv", dict(c=["walk", "sit_down"], t=TWO), (4, NOBODY, ["sit_down", "walk"], ["acc"])),
    ("{c}_{q}_{t}.csv", dict(c=["walk", "run"], q=["fast", "slow"], t=TWO),
     (8, NOBODY, ["run_fast", "run_slow", "walk_fast", "walk_slow"], ["acc"])),
    ("{c}.csv", dict(c=["walking", "walking_upstairs", "sit_down"]),
     (3, NOBODY, ["sit_down", "walking", "walking_upstairs"], ["acc"])),
    ("training/{c[0]}.{c[1]}.csv",
     dict(c=[("wave", "3k9xq1"), ("wave", "b7hh2a"), ("snake", "19fjak"), ("snake", "zz41o7")]),
     (4, NOBODY, ["snake", "wave"], ["acc"])),
    ("{g}/{g[0]}{n}/{c}.csv", dict(g=["Healthy", "Frail"], n=TWO, c=["walk", "sit"]),
     (8, ["F1", "F2", "H1", "H2"], ["sit", "walk"], ["acc"])),
    ("act{c}_loop{t}_{w}.csv", dict(c=TWO, t=TWO, w=["RightWrist", "LeftAnkle"]),
     (4, NOBODY, ["act1", "act2"], ["LeftAnkle RightWrist"])),
    ("class_{c}/P{n}.csv", dict(c=TWO, n=TWO), (4, ["P1", "P2"], ["class_1", "class_2"], ["acc"])),
    ("{p}/{c}.csv", dict(p=["Boris", "Sterling"], c=["walk", "sit"]),
     (4, ["Boris", "Sterling"], ["sit", "walk"], ["acc"])),
    ("p{n}/{d}.csv", dict(n=TWO, d=["monday", "friday"]), (4, ["p1", "p2"], NOTHING, ["acc"])),
    ("{p}/{c}/take{t}.csv", dict(p=["ana", "bo"], c=["knead", "grate"], t=TWO),
     (8, NOBODY, NOTHING, ["acc"])),
    ("p{n}/{c}/{c}_{w}.csv", dict(n=TWO, c=["knead", "grate"], w=["hip", "wrist"]),
     (4, ["p1", "p2"], ["grate", "knead"], ["hip wrist"])),
    ("{g}/{g}_{n}.csv", dict(g=["control", "patient"], n=TWO),
     (4, ["control_1", "control_2", "patient_1", "patient_2"], ["control", "patient"], ["acc"])),
    ("{c}.{t}.cbor.1q5{day}k.csv", dict(c=["idle", "wave"], t=TWO), (4, NOBODY, ["idle", "wave"], ["acc"])),
    ("P{n}_{c}.csv", dict(n=TWO, c=["left", "right", "up", "down"]),
     (8, ["P1", "P2"], ["down", "left", "right", "up"], ["acc"])),
    ("P{n}/{c}.csv", dict(n=TWO, c=["arm_raise", "head_nod"]),
     (4, ["P1", "P2"], ["arm_raise", "head_nod"], ["acc"])),
]
# fmt: on


@pytest.mark.parametrize(("template", "values", "expected"), LAYOUTS, ids=[x[0] for x in LAYOUTS])
def test_each_part_of_a_path_gets_its_role(tmp_path, template, values, expected):
    assert facts(lay_out(tmp_path, template, **values)) == expected


def test_runs_are_no_classes_where_a_column_looks_like_labels(tmp_path):
    content = frame(60, code=np.repeat([0, 4, 2], 20)).to_csv(index=False)
    lay_out(tmp_path, "S{n}-{r}.csv", content, n=TWO, r=["ADL1", "ADL2", "Drill"])
    assert facts(tmp_path) == (6, ["S1", "S2"], NOTHING, ["acc"])


def test_short_trials_of_about_one_length_are_no_sensors(tmp_path):
    rows = [50, 70, 60, 60, 80, 62]
    lay_out(tmp_path, "{c}/{t}.csv", lambda i: frame(rows[i]).to_csv(), c=["up", "down", "left"], t=TWO)
    assert facts(tmp_path) == (6, NOBODY, ["down", "left", "up"], ["acc"])


def test_a_part_that_could_be_a_class_or_a_person_is_asked_about(tmp_path):
    lay_out(tmp_path, "{c}/take{t}.csv", c=["knead", "grate"], t=TWO)
    assert "write {label} if it is a class, or {subject}" in recordings(tmp_path)[1]


@pytest.mark.parametrize(
    ("archive", "member", "sensors"),
    [
        ("acc_{c}_csv", "acc_{c}_{w}", "acc_chest acc_shin"),
        ("{c}_{w}", "Accelerometer", "chest_Accelerometer shin_Accelerometer"),
    ],
)
def test_the_class_stays_out_of_the_names_of_sensors_in_archives(tmp_path, archive, member, sensors):
    for n, c, w in itertools.product(TWO, ("sitting", "standing"), ("chest", "shin")):
        (folder := tmp_path / f"person{n}" / "data").mkdir(parents=True, exist_ok=True)
        with zipfile.ZipFile(folder / f"{archive.format(c=c, w=w)}.zip", "a") as file:
            file.writestr(f"{member.format(c=c, w=w)}.csv", CONTENT)
    assert facts(tmp_path) == (4, ["person1", "person2"], ["sitting", "standing"], [sensors])


@pytest.mark.parametrize("names", [("S006", "S008"), ("ana", "bo"), TWO])
def test_files_with_the_same_stamps_and_other_labels_are_people(tmp_path, names):
    for name, label in zip(names, ("walk", "sit"), strict=True):
        save(tmp_path / f"{name}.csv", frame(60, time_s=EPOCH + np.arange(60) / 50, label=label))
    assert facts(tmp_path) == (2, list(names), ["sit", "walk"], ["acc"])


@pytest.mark.parametrize("has_dates", [True, False])
def test_files_that_cover_the_same_time_are_devices(tmp_path, has_dates):
    def content(number):
        count, start_s = 60 + 30 * (number // 2), has_dates * (EPOCH + 100 * (number // 2))
        return frame(count, time_s=start_s + np.arange(count) / 50).to_csv(index=False)

    lay_out(tmp_path, "{n}-{t}_{w}.csv", content, n=TWO, t=TWO, w=["lb", "rf"])
    assert facts(tmp_path) == (4, ["1", "2"], NOTHING, ["lb rf"])


def test_a_place_that_differs_with_the_class_is_no_sensor(tmp_path):
    lay_out(tmp_path, "p{n}/{c[0]}_{c[1]}.csv", n=TWO, c=[("walk", "hip"), ("sit", "hip"), ("wave", "wrist")])
    assert len(facts(tmp_path)[3]) == 1


def test_look_alike_files_with_no_evidence_are_one_recording_and_a_study_is_offered(tmp_path):
    recording, said = read(lay_out(tmp_path, "{p}.csv", p=["ana", "bo"]))
    assert list(recording.signals) == ["ana", "bo"] and "If its names say more, set `paths`" in said
    assert "paths:" in inspect(tmp_path, {}).suggestion.text


def test_a_guess_that_fails_a_check_stops_and_is_not_offered(tmp_path):
    message = "sensors follow its classes"
    lay_out(tmp_path, "p{n}/{c[0]}/{c[1]}.csv", n=TWO, c=[("walk", "acc"), ("sit", "gyro")])
    with pytest.raises(HiarError, match=message):
        recordings(tmp_path)
    report = inspect(tmp_path, {})
    assert report.suggestion is None and len(report.errors) == 1
    assert message in recordings(tmp_path, paths="{subject}/{label}")[1]


def test_a_class_for_each_file_is_told(tmp_path):
    lay_out(tmp_path, "{p}_{c}.csv", p=["ana", "bo"], c=["walk", "sit"])
    assert "a class of its own" in recordings(tmp_path, paths="{label}.csv")[1]


def test_a_study_in_several_scales_is_told(tmp_path):
    for (n, size), label in itertools.product((("1", 256), ("2", 1024)), ("walk", "sit")):
        table = frame(200).set_index("time_s")
        save(tmp_path / "counts" / f"p{n}_{label}.csv", (table / G * size).round(), index=True)
        turns = table.rename(columns=lambda x: x.replace("acc", "gyro")) / 10 * (57 if n == "1" else 1)
        save(tmp_path / "turns" / f"p{n}_{label}.csv", turns, index=True)
    with pytest.raises(HiarError, match="57 times as large for 'p1'"):
        recordings(tmp_path / "turns")
    lay_out(
        tmp_path / "counts", "p3_{c}.csv", (tmp_path / "counts/p2_sit.csv").read_text(), c=["walk", "sit"]
    )
    with pytest.raises(HiarError, match="several units"):
        recordings(tmp_path / "counts")


def test_files_with_no_suffix_get_a_remedy(tmp_path):
    with pytest.raises(HiarError, match=r"such as 'p\d' need a suffix"):
        hiar.read(lay_out(tmp_path, "p{n}", n=TWO))


@pytest.mark.parametrize(
    ("pattern", "names", "classes", "is_told"),
    [
        ("{label}_{trial}", "walk_front_pocket walk_hand jump_front_pocket jump_hand", "jump walk", True),
        ("{label}_{subject}", "sit_down_ana sit_down_bo walk_ana walk_bo", "sit_down walk", True),
        (
            "{label}_{trial}",
            "walk_1 walk_up_1 ramp_up_1 ramp_down_1",
            "ramp_down ramp_up walk walk_up",
            False,
        ),
        ("{label}_{ignore}", "walk_01_17 walk_02_18 sit_03_19", "sit walk", True),
        ("{label:word}_{trial}", "sit_down_ana walk_ana", "sit walk", False),
        ("{label:words}_{trial}", "walk_front_pocket", "walk_front", False),
        ("{subject}{label}{place}", "ABSitBackPocket ABSitHand CDRunBackPocket CDRunHand", "Run Sit", True),
    ],
)
def test_where_a_label_ends(pattern, names, classes, is_told):
    said = []
    fitted = Pattern(pattern, "").fit(names.split(), said.append)
    assert (" ".join(sorted({x["label"] for x in fitted.values()})), bool(said)) == (classes, is_told)


PIECES = st.sampled_from(["p1", "02", "walk", "Sit", "acc", "_", "-", ".", "é", "AB", "(", "20240101"])


@given(st.lists(st.lists(PIECES, min_size=1), min_size=1))
@settings(max_examples=150, deadline=None, derandomize=True)
def test_the_pieces_of_names_make_the_names(parts):
    names = list(map("".join, parts))
    assert list(map("".join, zip(*cut(names), strict=True))) == names


def test_a_list_of_classes_does_not_take_the_labels_from_the_paths(tmp_path):
    write(lay_out(tmp_path, "{c}/p{n}.csv", c=["walk", "sit"], n=TWO) / "labels.txt", "walk\nsit\n")
    assert facts(tmp_path) == (4, ["p1", "p2"], ["sit", "walk"], ["acc"])


@pytest.mark.parametrize("name", ["acc", "wrist", "shimmer"])
def test_a_sensor_that_is_named_like_an_activity_stays_a_sensor(tmp_path, name):
    save(tmp_path / "breathing.csv", frame()[["time_s"]].assign(volts=np.sin(np.arange(200))))
    assert set(read(save(tmp_path / f"{name}.csv", frame()).parent)[0].signals) == {"breathing", name}
