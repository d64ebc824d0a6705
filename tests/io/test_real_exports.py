"""Real exports against their MANIFEST.tsv, in the folder that HIAR_EXPORTS names."""

import csv
import os
import re
from pathlib import Path

import pytest

from hiar.studies.folder import OnlyLabels
from tests.io.samples import G, read

FOLDER = Path(os.environ.get("HIAR_EXPORTS", ""))
MANIFEST = FOLDER / "MANIFEST.tsv"
ROWS = list(csv.DictReader(MANIFEST.read_text().splitlines(), delimiter="\t")) if MANIFEST.is_file() else []


@pytest.mark.skipif(not ROWS, reason="HIAR_EXPORTS does not name a folder of real exports")
@pytest.mark.parametrize("row", ROWS or [{"file": "none"}], ids=lambda row: row["file"])
def test_an_export_gives_its_manifest_values(row):
    if first := re.match(r"first: \((.+?), (.+?), (.+?)\)", row["quirks"]):
        with pytest.raises(OnlyLabels) as caught:
            read(FOLDER / row["file"])
        marks = caught.value.labels
        assert len(marks) == int(row["rows"])
        assert (*marks[0].start, *marks[0].end, marks[0].name) == (float(first[1]), float(first[2]), first[3])
        span_s = max(x.end[0] for x in marks) - min(x.start[0] for x in marks)
        assert span_s == pytest.approx(float(row["duration_s"]), abs=1e-3)
        return
    signal = next(iter(read(FOLDER / row["file"])[0].signals.values()))
    assert len(signal.time_s) == int(row["rows"])
    assert signal.rate_hz == pytest.approx(float(row["rate_hz"]), rel=1e-3)
    assert signal.time_s[-1] - signal.time_s[0] == pytest.approx(float(row["duration_s"]), abs=2e-3)
    assert signal.unit == re.sub(r"NA \((.*)\)", r"\1", row["accel_unit"])
    assert signal.gravity == {"yes": True, "no": False, "NA": None}[row["gravity_included"]]
    if row["first_accel_xyz"] != "NA":
        factor = {"m/s2": 1, "g": G, "1/64 g": G / 64}[signal.unit]
        assert signal.values[0] == pytest.approx(
            [float(x) * factor for x in row["first_accel_xyz"].split(",")], rel=1e-5
        )
