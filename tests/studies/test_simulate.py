from collections import Counter

import numpy as np
import pandas as pd
import pytest

import hiar
from hiar.cli.main import main


@pytest.fixture(scope="module")
def labels(study):
    return pd.read_csv(study / "labels.csv")


def test_every_recording_holds_every_class(labels):
    assert labels.groupby("recording")["label"].nunique().tolist() == [13] * 6


def test_only_order_tells_some_composites_apart(labels):
    one = labels[labels["recording"] == "p01-morning"]

    def actions(name):
        row = one[one["label"] == name].iloc[0]
        inside = one["start_s"].between(row.start_s, row.end_s, "left") & (one["level"] == "atomic")
        return one[inside]["label"].tolist()

    for a, b in [("make soup", "make salad"), ("load dishes", "unload dishes")]:
        assert Counter(actions(a)) == Counter(actions(b))
        assert actions(a) != actions(b)


def test_walking_overlaps_other_actions(labels):
    atomic = labels[labels["level"] == "atomic"]
    assert set(atomic[atomic.duplicated(["recording", "start_s"])]["label"]) == {"walk"}


def test_sensors_have_their_own_rates_and_subjects_wear_them_differently(study):
    data = hiar.read(study)
    recordings = [data.load(name) for name in ("p01-morning", "p01-evening", "p02-morning")]
    rates = {name: round(s.rate_hz) for name, s in recordings[0].signals.items()}
    assert rates == {"hip_acc": 20, "wrist_acc": 50, "wrist_gyro": 25}
    a, again, b = (np.median(r.signals["hip_acc"].values, axis=0) for r in recordings)
    assert np.linalg.norm(a) == pytest.approx(9.81, abs=0.4)
    assert np.linalg.norm(a - b) > 2 * np.linalg.norm(a - again)


def test_the_seed_decides_the_files(tmp_path):
    def made(name, seed):
        main(["simulate", str(tmp_path / name), "--subjects", "1", "--minutes", "0.5", "--seed", seed])
        return (tmp_path / name / "p01-morning" / "wrist_acc.csv").read_bytes()

    assert made("a", "1") == made("b", "1") != made("c", "2")


@pytest.mark.parametrize(
    "setting", [{"subjects": 0}, {"minutes": float("nan")}, {"minutes": 1e9}, {"seed": -1}]
)
def test_settings_out_of_range_are_refused(tmp_path, setting):
    with pytest.raises(hiar.HiarError, match=f"{next(iter(setting))} is"):
        hiar.simulate(tmp_path / "data", **setting)


def test_a_folder_in_use_is_left_alone(tmp_path):
    (tmp_path / "mine.txt").write_text("mine")
    with pytest.raises(hiar.HiarError, match="not an empty folder"):
        hiar.simulate(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["mine.txt"]
