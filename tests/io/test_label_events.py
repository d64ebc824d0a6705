"""Labels that are logged as starts and stops, or listed under a name that hides them."""

import json

import pytest

from hiar import HiarError
from tests.io.samples import frame, read, recordings, save, spans, write

SPANS = [("walk", 1, 2), ("sit", 3, 3.5)]


@pytest.mark.parametrize(
    "table",
    [
        "time,activity,event\n1,walk,start\n2,walk,stop\n3,sit,start\n3.5,sit,stop\n",
        "time,event,label\n1,ON,walk\n2,OFF,walk\n3,ON,sit\n3.5,OFF,sit\n",
        "time_ms,event\n1000,walk_start\n2000,walk_end\n3000,sit_start\n3500,sit_end\n",
        "time,label\n1,Begin walk\n2,End walk\n3,Begin sit\n3.5,End sit\n",
        "start,length,label\n1,1,walk\n3,0.5,sit\n",
    ],
)
def test_an_event_ends_at_its_stop_and_not_at_the_next_start(tmp_path, table):
    save(tmp_path / "acc.csv", frame())
    write(tmp_path / "events.csv", table)
    assert spans(read(tmp_path)[0]) == SPANS


def test_classes_that_end_in_on_and_off_are_no_starts_and_stops(tmp_path):
    save(tmp_path / "acc.csv", frame())
    write(tmp_path / "events.csv", "time,label\n1,coat on\n2,coat off\n")
    assert spans(read(tmp_path)[0]) == [("coat on", 1, 2), ("coat off", 2, 4)]


def test_a_start_with_no_stop_is_refused(tmp_path):
    save(tmp_path / "acc.csv", frame())
    write(tmp_path / "labels.csv", "time,label\n1,walk_start\n2,walk_end\n3,sit_start\n")
    with pytest.raises(HiarError, match="never stops"):
        read(tmp_path)


def test_json_may_list_labels_under_the_names_of_recordings(tmp_path):
    listed = {
        name: [{"label": label, "start": start, "end": end}]
        for name, (label, start, end) in zip(("r1", "r2"), SPANS, strict=True)
    }
    for name in listed:
        save(tmp_path / f"{name}.csv", frame())
    write(tmp_path / "labels.json", json.dumps(listed))
    assert [spans(x) for x in recordings(tmp_path)[0].values()] == [SPANS[:1], SPANS[1:]]


@pytest.mark.parametrize("name", ["tags", "metadata"])
def test_labels_named_like_an_apps_notes_are_not_lost_in_silence(tmp_path, name):
    save(tmp_path / "acc.csv", frame())
    path = write(tmp_path / f"{name}.csv", "label,start,end\nwalk,1,2\nsit,3,3.5\n")
    assert f"rename it to {name}_labels.csv" in read(tmp_path)[1]
    path.rename(tmp_path / f"{name}_labels.csv")
    assert spans(read(tmp_path)[0]) == SPANS
