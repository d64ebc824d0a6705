"""A seeded fuzz: whatever is done to a study, it gives a result or a clear error."""

import numpy as np
import pandas as pd
import pytest

from hiar import HiarError
from hiar.errors import Code
from hiar.inspection.report import inspect
from tests.io.samples import frame, read, recordings, save, write

ROWS = 60
HALVES = np.repeat(["walk", "sit"], ROWS // 2)
TABLES = [
    pd.concat([frame(ROWS, subject=x, trial=n, activity=HALVES, foo=n) for x in "ab" for n in (1, 2)]),
    pd.concat([frame(ROWS, prefix="", name=x, unit="g", user=n) for n in (1, 2) for x in ("acc", "gyro")]),
    frame(ROWS).melt("time_s").assign(label="walk"),
    pd.concat([frame(ROWS, None, pid=x, note="", y=1) for x in ("P1", "P2")]),
]
CELLS = ["", "0", "-1", "nan", "inf", "1e40", "x", "acc", "{subject}", "../a", '"', "\0", "é", "2024-01-01"]
SETTINGS = {
    "subject_column": ["subject", "time_s", "acc_x", "none", "9", "name"],
    "session_column": ["trial", "activity", "subject", "acc_x", "none", "variable"],
    "label_column": ["foo", "subject", "acc_y", "none", "time_s", "unit"],
    "sensor_column": ["name", "subject", "activity", "acc_z", "none", "time_s"],
    "inputs": ["foo", "activity", "*", "user"],
    "zero_level": ["5", "1,2,3"],
    "no_activity": ["walk", "1"],
    "rate_hz": ["50"],
}
PIECES = [
    "{subject}",
    "{label}",
    "{device}",
    "{ignore}",
    "{trial}",
    "*",
    "**/",
    "/",
    "_",
    ".csv",
    "{",
    "p",
    "{}",
]


def check(path, **settings):
    found = read(path, **settings)[0]
    for recording in recordings(found)[0].values() if hasattr(found, "names") else [found]:
        for signal in recording.signals.values():
            assert len(signal.time_s) == len(signal.values) and (np.diff(signal.time_s) > 0).all()
        assert all(0 <= x.start_s < x.end_s <= recording.duration_s + 1e-6 for x in recording.labels)


@pytest.mark.parametrize("seed", range(8))
def test_a_damaged_table_with_any_settings(tmp_path, seed):
    rng, readable = np.random.default_rng(seed), 0
    for turn in range(30):
        table = TABLES[turn % len(TABLES)].astype(str).reset_index(drop=True)
        for _ in range(rng.integers(3)):
            first = rng.integers(len(table))
            rows = slice(first, first + rng.choice([1, 5, 1000]))
            table.iloc[rows, rng.integers(table.shape[1])] = CELLS[rng.integers(len(CELLS))]
        table = table.head(rng.choice([1, 2, 11, 1000, 1000, 1000]))
        chosen = rng.choice(list(SETTINGS), rng.integers(3), replace=False)
        settings = {str(key): str(rng.choice(SETTINGS[key])) for key in chosen}
        try:
            check(save(tmp_path / "all.csv", table, header=rng.random() < 0.8), **settings)
            readable += 1
        except HiarError as error:
            assert "all.csv" in str(error)
    assert readable


@pytest.mark.parametrize("seed", range(4))
def test_any_names_of_files_with_any_pattern(tmp_path, seed):
    rng, content = np.random.default_rng(seed), frame(ROWS).to_csv(index=False)
    words = ["p1", "p2", "walk", "sit down", "1", "02", "acc", "labels", "{a}", "[x]", "é", "s1t2", "a.b"]
    for turn in range(8):
        root, marks = tmp_path / str(turn), rng.choice(["/", "_", "-"], rng.integers(3))
        for _ in range(rng.integers(2, 7)):
            write(
                root / ("".join(rng.choice(words) + x for x in marks) + f"{rng.choice(words)}.csv"), content
            )
        for settings in ({}, {"paths": "".join(rng.choice(PIECES, rng.integers(1, 6)))}):
            report = inspect(root, settings)
            assert report.recordings or all(str(root) in str(error) for error in report.errors)
        if suggestion := inspect(root, {}).suggestion:
            write(suggestion.path, suggestion.text)
            again = inspect(root, {})
            assert Code.LAYOUT not in {x.code for x in (*again.errors, *again.diagnostics)}
