"""Label files that lie in a study are read in every layout, and go to the right recording."""

import json

import numpy as np
import pandas as pd
import pytest

import hiar
from hiar import HiarError
from hiar.cli.main import main
from hiar.data.corpus import Corpus
from hiar.errors import collecting_warnings
from hiar.studies.folder import as_dataset
from tests.io.samples import EPOCH, dataset, frame, read, recordings, save, spans, write

PEOPLE = ("p1", "p2")
HEADER = "recording,level,label,start_s,end_s\n"
EAF = """<ANNOTATION_DOCUMENT><HEADER TIME_UNITS="milliseconds"/><TIME_ORDER>
<TIME_SLOT TIME_SLOT_ID="a" TIME_VALUE="1000"/><TIME_SLOT TIME_SLOT_ID="b" TIME_VALUE="2000"/></TIME_ORDER>
<TIER TIER_ID="atomic"><ANNOTATION><ALIGNABLE_ANNOTATION ANNOTATION_ID="1" TIME_SLOT_REF1="a"
TIME_SLOT_REF2="b"><ANNOTATION_VALUE>stir</ANNOTATION_VALUE></ALIGNABLE_ANNOTATION></ANNOTATION></TIER>
</ANNOTATION_DOCUMENT>"""


def tasks(data, start=1, end=2):
    result = {"from_name": "atomic", "value": {"start": start, "end": end, "timeserieslabels": ["stir"]}}
    return json.dumps([{"annotations": [{"result": [result]}], "data": data}])


def study_in(root, layout):
    """Two recordings, p1 and p2, with no labels."""
    write(root / "dataset.yaml", "level: atomic\n" + 'paths: "{subject}.csv"\n' * (layout == "paths"))
    if layout == "listed":
        return dataset(root, names=PEOPLE, seconds=4)
    if "table" in layout:
        table = save(root / "all.csv", *(frame(seed=n, subject=x) for n, x in enumerate(PEOPLE)))
        return table if layout == "table" else root
    for seed, name in enumerate(PEOPLE):
        save(root / (f"{name}/imu.csv" if layout == "folders" else f"{name}.csv"), frame(seed=seed))
    return root


def labels_of(source, **settings):
    return {name: spans(x) for name, x in recordings(source, **settings)[0].items()}


@pytest.mark.parametrize("layout", ["listed", "paths", "guessed", "folders", "table", "folder of a table"])
def test_label_files_are_read_in_every_layout(tmp_path, layout):
    source = study_in(tmp_path, layout)
    assert labels_of(source) == {"p1": [], "p2": []}
    for name, content in (
        ("p2.eaf", EAF),
        ("p2.txt", "1.0\t2.0\tstir\n"),
        ("P2_labels.csv", "start,end,label\n1,2,stir\n"),
        ("project-3-at-2025.json", tasks({"csv": "/upload/1a2b3c4d-p2.csv"})),
        ("labels.csv", f"{HEADER}p2,atomic,stir,1,2\n"),
        ("labels/round1/p2.eaf", EAF),
    ):
        path = write(tmp_path / name, content)
        assert labels_of(source) == {"p1": [], "p2": [("stir", 1, 2)]}, name
        path.unlink()


def test_rounds_of_labels_add_up_and_renew_the_cache_but_a_copy_of_labels_csv_does_not(tmp_path):
    root = dataset(tmp_path, f"{HEADER}a,atomic,sit,0,1\n", seconds=4)
    assert len(Corpus(root).summaries[0].labels) == 1
    write(root / "labels" / "round1" / "a.eaf", EAF)
    write(root / "labels" / "round2.csv", f"{HEADER}a,atomic,pour,2,3\n")
    write(root / "labels_old.csv", f"{HEADER}a,atomic,stand,0,1\n")
    write(root / "predicted" / "elan" / "b.eaf", EAF)
    with collecting_warnings() as said:
        found = [sorted(x.name for x in own.labels) for own in Corpus(root).summaries]
    assert found == [["pour", "sit", "stir"], []] and len(said) == 1
    assert "may be a copy of labels.csv" in said[0]


@pytest.mark.parametrize("cell", ["F01/U0{}_R01", "U0{}_R01_accel.csv", "C:\\videos\\U0{}.mp4", "u{}"])
def test_events_that_are_listed_by_file_name(tmp_path, cell):
    for n in (1, 2):
        save(tmp_path / "F01" / f"U0{n}_R01_accel.csv", frame(seed=n))
    rows = "".join(f"{cell.format(n)},fall,{n},3.5\n" for n in (1, 2))
    rows += "F02/U01_R01,fall,0,1\n"  # of a folder that is not there
    write(tmp_path / "times.csv", f"recording,label,start_time,end_time\n{rows}")
    assert labels_of(tmp_path) == {"U01": [("fall", 1, 3.5)], "U02": [("fall", 2, 3.5)]}


def test_labels_of_a_missing_recording_go_to_no_other(tmp_path):
    for name in ("p1_walk", "p2_retest"):
        save(tmp_path / f"{name}.csv", frame())
    write(tmp_path / "p9_walk.eaf", EAF)
    write(tmp_path / "labels.csv", f"{HEADER}p2,atomic,sit,0,1\np2_retest,atomic,pour,0,1\n")
    found, said = recordings(tmp_path, paths="{subject}_{session}.csv")
    assert [spans(x) for x in found.values()] == [[], [("pour", 0, 1)]]
    assert "p9_walk.eaf: does not say which recording" in said and "'p2' is no recording" in said


def test_a_diary_with_dates_labels_each_recording_that_it_covers(tmp_path):
    for day in (0, 1):
        save(tmp_path / "p1" / f"day{day}.csv", frame(time_s=EPOCH + day * 86400 + np.arange(200) / 50))
    rows = [(EPOCH + 1, EPOCH + 2, "sit"), (EPOCH + 86403, EPOCH + 90000, "walk")]
    save(tmp_path / "p1" / "diary.csv", pd.DataFrame(rows, columns=["start", "end", "activity"]))
    found = labels_of(tmp_path, paths="{subject}/day{day}.csv", level="atomic")
    assert found == {"p1_0": [("sit", 1, 2)], "p1_1": [("walk", 3, 4)]}


def test_a_lone_file_takes_only_the_label_files_of_its_name(tmp_path):
    path = save(tmp_path / "p1.csv", frame())
    write(tmp_path / "p10.eaf", EAF)
    write(tmp_path / "labels.csv", "start,end,label\n0,1,sit\n")
    assert not read(path)[0].labels
    write(tmp_path / "p1.eaf", EAF)
    assert spans(read(path)[0]) == [("stir", 1, 2)]


@pytest.mark.parametrize("rate_hz", [None, 25], ids=["no clock", "clock"])
def test_label_studios_row_numbers_are_not_seconds(tmp_path, rate_hz):
    save(tmp_path / "wrist_acc.csv", frame(200, rate_hz))
    write(tmp_path / "project.json", tasks({"csv": "wrist_acc.csv"}, 25, 100))
    recording, said = read(tmp_path, rate_hz=25)
    assert spans(recording) == [("stir", 1, 4)] and "row numbers" in said


def test_one_recordings_labels_can_be_shifted(tmp_path):
    rows = "".join(f"{x},atomic,stir,0,1\n{x},atomic,pour,1,3\n{x},atomic,sit,3,4\n" for x in "ab")
    root = dataset(tmp_path, f"{HEADER}{rows}b,composite,cook,,\n", seconds=4)
    found, said = recordings(root, label_offsets_s={"b": 1.5})
    assert spans(found["a"]) == [("stir", 0, 1), ("pour", 1, 3), ("sit", 3, 4)] and not said
    assert spans(found["b"]) == [("stir", 1.5, 2.5), ("pour", 2.5, 4), ("cook", 0, 4)]
    assert "has no recording 'c'" in recordings(root, label_offsets_s={"c": 1})[1]


@pytest.mark.parametrize("layout", ["listed", "paths", "table"])
def test_a_bad_labels_csv_is_reported_once_and_need_not_stop_a_prediction(tmp_path, capsys, layout):
    source = study_in(tmp_path, layout)
    write(tmp_path / "labels.csv", f"{HEADER}p1,atomar,stir,0,1\n")
    with pytest.raises(SystemExit):
        main(["inspect", str(source)])
    assert capsys.readouterr().err.count("atomar") == 1
    with pytest.raises(HiarError, match="atomar"):
        recordings(source)
    with pytest.warns(hiar.HiarWarning, match="true labels are left out") as caught:
        opened = as_dataset(source, "if sound")
        assert [opened.load(name).labels for name in opened.names] == [(), ()]
    assert len(caught) == 1


def test_a_part_of_a_study_gets_only_its_own_labels(tmp_path):
    write(study_in(tmp_path, "paths") / "p2.eaf", EAF)
    assert [spans(read(tmp_path / f"{name}.csv")[0]) for name in PEOPLE] == [[], [("stir", 1, 2)]]


def test_what_lies_beside_a_table_and_names_none_of_its_recordings_is_passed_over(tmp_path):
    table = study_in(tmp_path, "table")
    write(tmp_path / "interview.eaf", EAF)
    write(tmp_path / "other_labels" / "p1.eaf", EAF)
    found, said = recordings(table)
    assert not said and not any(x.labels for x in found.values())


def test_the_only_listed_recording_does_not_get_the_labels_of_another(tmp_path):
    root = dataset(tmp_path, f"{HEADER}b,atomic,sit,0,1\n", seconds=4)
    write(root / "recordings.csv", "recording,subject\na,1\n")
    write(root / "b.eaf", EAF)
    write(root / "labels.json", tasks({"recording": "b"}))
    assert labels_of(root) == {"a": []}
