"""What `hiar predict` writes besides the plain timeline."""

import io
import shutil

import pandas as pd
import pytest

import hiar
from hiar.cli.main import main
from hiar.timelines.tool_files import TOOLS

RECORDING = "p01-morning"


@pytest.fixture
def predict(checkpoint, capsys):
    def command(*arguments):
        main(["predict", str(checkpoint), *map(str, arguments)])
        return capsys.readouterr()

    return command


@pytest.fixture
def dated(study, tmp_path):
    """A recording whose stamps are Unix time. It begins half a minute before midnight in Berlin."""
    (folder := tmp_path / "night").mkdir()
    shutil.copy(study / "dataset.yaml", folder)
    for path in (study / RECORDING).glob("*.csv"):
        table = pd.read_csv(path)
        table.isetitem(0, table.iloc[:, 0] + pd.Timestamp("2025-06-01 23:59:30+02:00").timestamp())
        table.to_csv(folder / path.name, index=False)
    return folder


def rows(labels):
    return sorted((level, name, round(start_s, 2), round(end_s, 2)) for level, name, start_s, end_s in labels)


def assert_labels_are(recording, timeline):
    assert rows((x.level, x.name, x.start_s, x.end_s) for x in recording.labels) == rows(
        timeline[["level", "label", "start_s", "end_s"]].to_numpy()
    )


def test_clock_times_are_added_and_the_file_still_reads_as_labels(predict, dated):
    plain = pd.read_csv(io.StringIO(predict(dated).out))
    (dated / "labels.csv").write_text(predict(dated, "--clock", "--timezone", "Europe/Berlin").out)
    timed = pd.read_csv(dated / "labels.csv")
    assert timed.drop(columns=["start_time", "end_time"]).equals(plain)
    assert timed.start_time[0].startswith("2025-06-01T23:59:30") and timed.start_time[0].endswith("+02:00")
    assert_labels_are(hiar.read(dated), plain)


def test_the_summary_is_a_table_and_a_picture(predict, dated, checkpoint, tmp_path):
    said = predict(dated, "--timezone", "Europe/Berlin", "--summary", tmp_path / "days.csv")
    assert "2 days" in said.out and not said.err
    assert (tmp_path / "days.png").read_bytes().startswith(b"\x89PNG")
    expected = hiar.load(checkpoint).summary(hiar.read(dated, timezone="Europe/Berlin"))
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "days.csv"), expected, check_dtype=False)
    in_utc = predict(dated, "--summary")
    assert set(pd.read_csv(io.StringIO(in_utc.out)).date) == {"2025-06-01"}
    assert "UTC" in in_utc.err


@pytest.mark.parametrize("tool", ["elan", "audacity", "labelstudio"])
@pytest.mark.filterwarnings("ignore:.*nobody has submitted")
def test_corrected_files_read_back_and_train(predict, study, checkpoint, tmp_path, tool):
    root = shutil.copytree(study, tmp_path / "study", ignore=shutil.ignore_patterns("labels.csv"))
    timeline = hiar.load(checkpoint).predict(root)
    wrong = timeline[timeline.level == "composite"].label.mode()[0]
    predict(root, "--format", tool, "--out", tmp_path / "labels")
    for path in (tmp_path / "labels").glob(f"*{TOOLS[tool].suffix}"):
        (root / path.stem / path.name).write_text(path.read_text().replace(wrong, "corrected"))
    own = timeline[timeline.recording == RECORDING]
    assert_labels_are(
        hiar.read(root).load(RECORDING), own.assign(label=own.label.str.replace(wrong, "corrected"))
    )
    assert "corrected" in hiar.fit(root, config="majority", progress=False).spec.classes["composite"]


def test_corrections_are_never_written_over(predict, study, tmp_path, capsys):
    predict(study / RECORDING, "--out", tmp_path / "p01.eaf")
    assert "<ANNOTATION_DOCUMENT" in (tmp_path / "p01.eaf").read_text()
    with pytest.raises(SystemExit):
        predict(study / RECORDING, "--out", tmp_path / "p01.eaf")
    assert "may hold corrections" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--out all.eaf", "Name a folder"),
        ("--format elan", "needs --out"),
        ("--out days.csv --summary days.csv", "two outputs"),
        ("--summary days.png", "--plot names the picture"),
        ("--not-worn-after 600", "needs --summary"),
    ],
)
def test_flags_that_do_not_fit_are_refused(predict, study, tmp_path, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit):
        predict(study, *flags.split())
    assert message in " ".join(capsys.readouterr().err.split())
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("row", ["nobody,composite,cook,0,1", f"{RECORDING},composite,cook,soon,later"])
def test_a_bad_label_file_stops_nothing(predict, study, checkpoint, tmp_path, row):
    root = shutil.copytree(study, tmp_path / "study")
    with (root / "labels.csv").open("a") as file:
        file.write(f"{row}\n")
    good = predict(study / RECORDING)
    assert predict(root / RECORDING) == good
    drawn = predict(root / RECORDING, "--plot", tmp_path / "timeline.png")
    assert drawn.out == good.out and "labels.csv" in drawn.err
    assert len(hiar.load(checkpoint).predict(root))
