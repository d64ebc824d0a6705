"""Writes the tutorial's simulated study into the working folder, in the shapes that real studies have.

- `my-study/` has five people, as zipped exports of the app Sensor Logger on an Android phone.
- `raw-study/` is the same before anything is labelled.
- `new-person.zip` is a sixth person's export, with no labels.
"""

import argparse
import shutil
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import hiar
from hiar.recordings.recording import Recording

STUDY, UNLABELLED_STUDY, NEW_PERSON = Path("my-study"), Path("raw-study"), Path("new-person.zip")
SUBJECTS = 6
NEW_SUBJECT = "p06"
EXPORT_NAMES = {"wrist_acc": "TotalAcceleration", "wrist_gyro": "Gyroscope"}
START_NS = pd.Timestamp("2025-03-03 09:00", tz="UTC").value


def write_export(recording: Recording, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("Metadata.csv", "version,platform,standardisation\n3,android,false\n")
        for sensor, name in EXPORT_NAMES.items():
            signal = recording.signals[sensor]
            stamps_ns = START_NS + np.round(signal.time_s * 1e9).astype(np.int64)
            columns = {"time": stamps_ns, "seconds_elapsed": signal.time_s}
            columns |= {axis: signal.values[:, "xyz".index(axis)] for axis in "zyx"}
            archive.writestr(f"{name}.csv", pd.DataFrame(columns).to_csv(index=False))


def write_studies() -> None:
    if existing := [path for path in (STUDY, UNLABELLED_STUDY, NEW_PERSON) if path.exists()]:
        raise SystemExit(f"{existing[0]} is there already. Run this in an empty folder.")
    with tempfile.TemporaryDirectory() as folder:
        simulated = hiar.simulate(Path(folder) / "data", subjects=SUBJECTS)
        data = hiar.read(simulated)
        for name in (name for name in data.names if not name.startswith(NEW_SUBJECT)):
            write_export(data.load(name), STUDY / name / "export.zip")
        write_export(data.load(f"{NEW_SUBJECT}-morning"), NEW_PERSON)
        for name in ("recordings.csv", "labels.csv"):
            rows = pd.read_csv(simulated / name)
            rows[~rows["recording"].str.startswith(NEW_SUBJECT)].to_csv(STUDY / name, index=False)
    (STUDY / "dataset.yaml").write_text("timezone: Europe/London\n", "utf-8")
    shutil.copytree(STUDY, UNLABELLED_STUDY, ignore=shutil.ignore_patterns("labels.csv"))
    print(f"Wrote simulated data: {STUDY}, {UNLABELLED_STUDY} and {NEW_PERSON}.")


def label_pieces(path: Path) -> None:
    """Stand in for the person who watches the video: copy the true activities of the suggested pieces."""
    truth = pd.read_csv(STUDY / "labels.csv").query("level == 'composite'")
    pieces = pd.read_csv(path)[["recording", "start_s", "end_s"]]
    pairs = truth.merge(pieces, on="recording", suffixes=("", "_piece"))
    pairs["start_s"] = pairs[["start_s", "start_s_piece"]].max(axis=1)
    pairs["end_s"] = pairs[["end_s", "end_s_piece"]].min(axis=1)
    labels, out = pairs.query("start_s < end_s")[truth.columns], UNLABELLED_STUDY / "labels" / path.name
    out.parent.mkdir(exist_ok=True)
    labels.to_csv(out, index=False)
    print(f"Wrote {len(labels)} labels to {out}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--label", metavar="FILE", type=Path, help="label the pieces in a CSV of `hiar suggest`"
    )
    if pieces := parser.parse_args().label:
        label_pieces(pieces)
    else:
        write_studies()


if __name__ == "__main__":
    main()
