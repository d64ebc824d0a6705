"""Writes the tutorial's simulated study into the working folder, in the shapes that real studies have.

- `my-study/` has five people, as zipped exports of the app Sensor Logger on an Android phone.
- `one-table/everybody.csv` has the same people as one table.
- `new-person.zip` is a sixth person's export, with no labels.
"""

import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import hiar
from hiar.recordings.recording import Recording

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


def as_table(recording: Recording) -> pd.DataFrame:
    """A row for each sample of the accelerometer, with the composite activity of that moment."""
    signal = recording.signals["wrist_acc"]
    facts = {"subject": recording.subject, "session": recording.columns["session"], "activity": ""}
    table = pd.DataFrame(facts | {"time_s": signal.time_s})
    table[["acc_x", "acc_y", "acc_z"]] = signal.values
    for label in recording.labels:
        if label.level == "composite":
            table.loc[table["time_s"].between(label.start_s, label.end_s, "left"), "activity"] = label.name
    return table


def main() -> None:
    study, table, new_person = Path("my-study"), Path("one-table/everybody.csv"), Path("new-person.zip")
    if existing := [path for path in (study, table.parent, new_person) if path.exists()]:
        raise SystemExit(f"{existing[0]} is there already. Run this in an empty folder.")
    with tempfile.TemporaryDirectory() as folder:
        simulated = hiar.simulate(Path(folder) / "data", subjects=SUBJECTS)
        data = hiar.read(simulated)
        known = [data.load(name) for name in data.names if not name.startswith(NEW_SUBJECT)]
        for recording in known:
            write_export(recording, study / recording.name / "export.zip")
        write_export(data.load(f"{NEW_SUBJECT}-morning"), new_person)
        for name in ("recordings.csv", "labels.csv"):
            rows = pd.read_csv(simulated / name)
            rows[~rows["recording"].str.startswith(NEW_SUBJECT)].to_csv(study / name, index=False)
    table.parent.mkdir()
    pd.concat(map(as_table, known)).to_csv(table, index=False)
    print(f"Wrote simulated data: {study}, {table} and {new_person}.")


if __name__ == "__main__":
    main()
