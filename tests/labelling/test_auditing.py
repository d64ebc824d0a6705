import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from hiar import HiarError, HiarWarning
from hiar.cli.main import main
from hiar.io.signal import Label
from hiar.labelling.auditing import audit
from hiar.labelling.shifts import Evidence, find_shift_s


def contents(root):
    return {path: path.read_bytes() for path in root.rglob("*") if path.is_file()}


def test_it_finds_a_swap_and_a_shift_and_its_setting_corrects_the_shift(study, tmp_path, capsys):
    root, out = shutil.copytree(study, tmp_path / "study"), tmp_path / "audit.csv"
    labels = pd.read_csv(root / "labels.csv")
    swapped = labels.index[labels.label == "chop"][0]
    labels.loc[swapped, "label"] = "bend"
    labels.loc[labels.recording == "p02-evening", ["start_s", "end_s"]] += 2.3
    labels[labels.end_s < 90].to_csv(root / "labels.csv", index=False)
    (root / "dataset.yaml").write_text("label_offsets_s: {p02-evening: -0.5}\n")
    before = contents(root)
    main(["audit", str(root), "--out", str(out)])
    assert contents(root) == before
    table = pd.read_csv(out)
    assert list(table) == ["recording", "level", "label", "start_s", "end_s", "likelier", "doubt"]
    assert len(table) == (labels.end_s < 90).sum()
    assert table.doubt.dropna().is_monotonic_decreasing
    first = table[table.level == "atomic"].iloc[0]
    assert (first.start_s, first.label, first.likelier) == (labels.start_s[swapped], "bend", "chop")
    setting = capsys.readouterr().out.split("\n\n")[1]
    assert yaml.safe_load(setting) == {"label_offsets_s": {"p02-evening": pytest.approx(-2.3, abs=0.2)}}
    (root / "dataset.yaml").write_text(setting)
    main(["audit", str(root), "--out", str(out)])
    assert "No recording's labels look shifted" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        main(["audit", str(root), "--out", str(root / "labels.csv")])
    assert "is no earlier audit" in capsys.readouterr().err


def test_a_class_of_one_recording_is_not_judged(recordings):
    first, *others = recordings
    renamed = replace(first, labels=(replace(first.labels[0], name="juggle"), *first.labels[1:]))
    table = audit([renamed, *others], progress=False)
    assert table.label[table.doubt.isna()].tolist() == ["juggle"] == table.label.tolist()[-1:]


def test_one_recording_is_judged_label_by_label(recordings):
    with pytest.warns(HiarWarning, match="no shift can be found"):
        table = audit(recordings[0], progress=False)
    assert len(table) == len(recordings[0].labels)
    assert table.doubt.notna().any()


@pytest.mark.parametrize(
    ("labels", "message"), [((), "no timed labels"), ((Label("atomic", "walk", 0, 9),), "one class, 'walk'")]
)
def test_too_few_classes_get_a_message(recordings, labels, message):
    with pytest.raises(HiarError, match=message):
        audit([replace(x, labels=labels) for x in recordings], progress=False)


@given(st.integers(0, 1000), st.floats(0.5, 10) | st.floats(-10, -0.5) | st.just(0.0))
def test_a_shift_is_found_to_within_a_fraction_of_a_frame(seed, shift_s):
    random = np.random.default_rng(seed)
    edges_s, classes = 12 + random.uniform(1, 6, 41).cumsum(), random.integers(1, 3, 40).cumsum() % 3
    frame_edges_s = np.arange(0, edges_s[-1] + 12, 0.5)
    label = np.clip(np.searchsorted(edges_s, frame_edges_s[:-1] + 0.25) - 1, 0, 39)
    p = 0.6 * np.eye(3)[classes[label]] + 0.4 * random.dirichlet(np.ones(3), len(label))
    evidence = Evidence(frame_edges_s, p, np.c_[edges_s[:-1], edges_s[1:]] + shift_s, classes)
    assert find_shift_s([evidence]) == pytest.approx(-shift_s, abs=0.2 if shift_s else 0)
