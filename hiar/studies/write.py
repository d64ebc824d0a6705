"""Writing a data set folder."""

from collections.abc import Iterable
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import yaml

from hiar.errors import HiarError
from hiar.files import replacing
from hiar.io.signal import SI_UNITS, Signal
from hiar.io.tables.writing import write_csv
from hiar.recordings.recording import Recording


def write_dataset(
    dst: str | Path, recordings: Iterable[Recording], form: Literal["parquet", "csv"] = "parquet"
) -> Path:
    """Write recordings, one at a time, to a new folder. It appears only when it is complete."""
    dst = Path(dst)
    if dst.exists() and (not dst.is_dir() or any(dst.iterdir())):
        raise HiarError(f"{dst}: exists and is not an empty folder. Remove it, or choose another place.")
    rows, labels, sensors = [], [], {}
    with replacing(dst) as root:
        root.mkdir()
        for recording in recordings:
            (root / recording.name).mkdir()
            rows.append({"recording": recording.name, "subject": recording.subject, **recording.columns})
            labels += [
                (recording.name, x.level, x.name, round(x.start_s, 4), round(x.end_s, 4), x.weak)
                for x in recording.labels
            ]
            for name, signal in recording.signals.items():
                _write_signal(signal, root / recording.name / f"{name}.{form}")
                sensors[name] = _declaration(signal)
        table = pd.DataFrame(labels, columns=["recording", "level", "label", "start_s", "end_s", "weak"])
        write_csv(table if table["weak"].any() else table.drop(columns="weak"), root / "labels.csv")
        write_csv(pd.DataFrame(rows), root / "recordings.csv")
        (root / "dataset.yaml").write_text(yaml.safe_dump({"sensors": sensors}), encoding="utf-8")
    return dst


def _declaration(signal: Signal) -> dict[str, str | bool]:
    stated = {"kind": signal.kind, "unit": SI_UNITS.get(signal.kind), "device": signal.device}
    gravity = {} if signal.gravity is None else {"gravity": signal.gravity}
    return {**{key: value for key, value in stated.items() if value}, **gravity}


def _write_signal(signal: Signal, path: Path) -> None:
    columns = dict(zip(signal.channels, np.ascontiguousarray(signal.values.T), strict=True))
    table = pa.table({"time_s": signal.time_s, **columns})
    if path.suffix == ".parquet":
        pyarrow.parquet.write_table(table, path, use_dictionary=False, write_statistics=False)
        return
    with path.open("wb") as file:
        file.write(",".join(table.column_names).encode() + b"\n")
        pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(include_header=False))
