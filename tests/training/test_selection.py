"""Leaving data out, and names that YAML would take for numbers."""

import json
import shutil

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

import hiar
from hiar.cli.main import main
from hiar.training import DataModule, names


def tracks_of(study, **settings):
    data = DataModule(study, hop_s=0.5, validation=0, **settings)
    data.setup("fit")
    return data.train


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"exclude_subjects": ["p01", "p03"]}, {"p02-morning", "p02-evening"}),
        (
            {"where": {"subject": ["p01", "p02"]}, "exclude_recordings": "*-evening"},
            {"p01-morning", "p02-morning"},
        ),
        ({"where": {"subject": "p01"}, "exclude_recordings": ["p01-evening/"]}, {"p01-morning"}),
    ],
)
def test_recordings_are_left_out(study, settings, expected):
    assert {track.recording for track in tracks_of(study, **settings)} == expected


def test_a_folder_of_a_study_with_its_own_layout_is_left_out(study, tmp_path):
    for site, subject in (("home", "p01"), ("home", "p02"), ("lab", "p03")):
        (tmp_path / site).mkdir(exist_ok=True)
        shutil.copy(study / f"{subject}-morning/wrist_acc.csv", tmp_path / site / f"{subject}.csv")
    (tmp_path / "dataset.yaml").write_text("paths: '{ignore}/{subject}.csv'")
    assert [x.subject for x in DataModule(tmp_path, exclude_recordings="home").summaries()] == ["p03"]


def test_the_time_of_an_excluded_class_is_unknown_even_with_a_background(study):
    whole = tracks_of(study, background="other")
    name = next(x.name for x in whole[0].labels if x.level == "composite")
    for before, after in zip(
        whole, tracks_of(study, background="other", exclude_classes=[name]), strict=True
    ):
        assert after.labels == tuple(x for x in before.labels if x.name != name)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"exclude_subjects": ["p9"]}, "no subject 'p9'.*p01, p02, p03"),
        ({"exclude_classes": ["fly"]}, "no class 'fly'"),
        ({"exclude_recordings": ["x*"]}, "no recording or folder"),
        ({"where": {"subject": ["p01", "p9"]}}, "no recording has subject = 'p9'"),
        ({"exclude_recordings": ["*"]}, "leave no recording"),
    ],
)
def test_a_name_that_matches_nothing_is_refused(study, settings, message):
    with pytest.raises(hiar.HiarError, match=message):
        tracks_of(study, **settings)


@given(
    st.lists(
        st.sampled_from(["01", "08", "1.10", "1e3", "no", "NA", "0x1F", "1_0", "2024-01-02"]), min_size=1
    )
)
def test_names_stay_as_they_were_typed(typed):
    listed = f"[{', '.join(typed)}]"
    config = names.load_config(f"data:\n  test_subjects: {listed}\n  where: {{day: {listed}}}\n  fold: 1")
    assert config["data"] == {"test_subjects": typed, "where": {"day": typed}, "fold": 1}
    for value in (listed, ",".join(typed)):
        assert json.loads(names.quoted("--data.exclude_classes", value)) == typed


def test_subjects_with_leading_zeros_go_through_a_run_and_its_config(study, tmp_path, capsys):
    root = shutil.copytree(study, tmp_path / "data")
    (root / "recordings.csv").write_text((root / "recordings.csv").read_text().replace(",p0", ",0"))
    options = [f"--data.root={root}", f"--trainer.default_root_dir={tmp_path}", "--trainer.logger=false"]
    main(
        [
            "fit",
            "-c",
            "majority",
            *options,
            "--data.test_subjects",
            "[01]",
            "--data.where",
            "{subject: [01,02]}",
        ]
    )
    main(["fit", "-c", str(tmp_path / "config.yaml"), "--data.exclude_subjects", "03"])
    data = yaml.safe_load((tmp_path / "config.yaml").read_text())["data"]
    assert (data["test_subjects"], data["where"]) == (["01"], {"subject": ["01", "02"]})
    main(["test", f"--ckpt_path={tmp_path / 'model.ckpt'}", "--trainer.logger=false"])
    assert "test/composite_accuracy" in capsys.readouterr().out


def test_test_signals_that_occur_in_training_are_warned_of(study, tmp_path):
    root = shutil.copytree(study, tmp_path / "data")
    shutil.copy(root / "p01-morning/wrist_acc.csv", root / "p03-evening/wrist_acc.csv")
    copied, clean = (DataModule(x, test_subjects=["p03"], hop_s=0.5) for x in (root, study))
    with pytest.warns(hiar.HiarWarning, match="'p03-evening' has samples that are also in.*'p01-morning'"):
        copied.setup("fit")
    clean.setup("fit")
    assert copied.leak and clean.leak is None
