"""OpenPack (Yoshimura et al., PerCom 2024): workers packing boxes, with four IMUs each."""

import math
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from hiar.datasets.common import DEGREE, G, cut, find, reading, signal, whole
from hiar.errors import HiarError, warn
from hiar.io.signal import Label
from hiar.recordings.recording import Recording

_DEVICES = {"atr01": "right_wrist", "atr02": "left_wrist", "atr03": "right_arm", "atr04": "left_arm"}
_OPERATIONS = {
    100: "Picking",
    200: "Relocate Item Label",
    300: "Assemble Box",
    400: "Insert Items",
    500: "Close Box",
    600: "Attach Box Label",
    700: "Scan Label",
    800: "Attach Shipping Label",
    900: "Put on Back Table",
    1000: "Fill out Order",
}
_FIRST_NON_ACTION = 8000  # ids from here on are Null, Ignore and the like


def convert(src: Path, boxes: int | None = None) -> Iterator[Recording]:
    """One recording a session or, with `boxes`, one for each block of that many consecutive boxes."""
    if boxes is not None and boxes < 1:
        raise HiarError(f"boxes is {boxes}. A block needs at least 1.")
    seen = set()
    # Where two releases have one session, the later release is read.
    paths = sorted(find(src, "atr/atr01/*.csv"), reverse=True)
    for path in sorted(paths, key=lambda p: (p.parents[2].name, p.stem)):
        user, session = path.parents[2], path.stem
        if (user.name, session) in seen:
            continue
        seen.add((user.name, session))
        recording, box_starts_s = _session(user, session)
        if boxes is None or not box_starts_s:
            yield whole(recording)
            continue
        edges = [-math.inf, *box_starts_s[boxes::boxes], math.inf]
        for block in range(1, len(edges)):
            yield cut(
                recording, f"{recording.name}-{block}", edges[block - 1], edges[block], {"block": str(block)}
            )


def _session(user: Path, session: str) -> tuple[Recording, list[float]]:
    """The session, and when each of its boxes starts."""
    signals, zero_ms = {}, None
    for folder, device in _DEVICES.items():
        with reading(path := user / "atr" / folder / f"{session}.csv"):
            table = pd.read_csv(path)
            zero_ms = int(table["unixtime"].iloc[0]) if zero_ms is None else zero_ms
            for kind, scale in (("acc", G), ("gyro", DEGREE)):
                values = table[[f"{kind}_{axis}" for axis in "xyz"]].to_numpy(float) * scale
                name = f"{device}_{kind}"
                signals[name] = signal(name, (table["unixtime"] - zero_ms) / 1000, values)
    assert zero_ms is not None
    labels: list[Label] = []
    box_starts_s: list[float] = []
    operations, actions, seconds = (
        user / "annotation" / folder / f"{session}.csv"
        for folder in ("openpack-operations", "openpack-actions", "activity-1s")
    )
    if operations.exists() or seconds.exists():
        with reading(path := operations if operations.exists() else seconds):
            table = _timed(path, zero_ms) if path == operations else _by_second(path, zero_ms)
            table = table[table["id"].isin(list(_OPERATIONS))]
            labels += [Label("composite", _OPERATIONS[i], a, b) for i, a, b in _columns(table, "id")]
            box_starts_s = sorted(table.groupby("box")["start_s"].min())
    else:
        warn(f"{operations}: is missing, so {user.name} {session} has no operations.")
    # The actions in `activity-1s` have ids of an earlier scheme and no names, so they are left out.
    if actions.exists():
        with reading(actions):
            table = _timed(actions, zero_ms)
            table = table[table["id"] < _FIRST_NON_ACTION]
            # Some names serve two ids, which are different classes.
            labels += [
                Label("atomic", f"{i} {name}", a, b) for i, name, a, b in _columns(table, "id", "action")
            ]
    recording = Recording(f"{user.name}-{session}", signals, user.name, tuple(labels), {"session": session})
    return recording, box_starts_s


def _columns(table: pd.DataFrame, *names: str) -> Iterator[tuple]:
    return table[[*names, "start_s", "end_s"]].itertuples(index=False, name=None)


def _timed(path: Path, zero_ms: int) -> pd.DataFrame:
    table = pd.read_csv(path)
    zero = pd.Timestamp(zero_ms, unit="ms", tz="UTC")
    for edge in ("start", "end"):
        table[f"{edge}_s"] = (
            pd.to_datetime(table[edge], format="ISO8601", utc=True) - zero
        ).dt.total_seconds()
    return table


def _by_second(path: Path, zero_ms: int) -> pd.DataFrame:
    """Runs of one operation, from rows that each label the second which starts at their stamp."""
    table = pd.read_csv(path)
    table["time_s"] = (table["unixtime"] - zero_ms) / 1000
    changes = table[["operation", "box"]].diff().ne(0).any(axis=1) | (table["time_s"].diff() > 1.5)
    runs = table.groupby(changes.cumsum()).agg(
        id=("operation", "first"), box=("box", "first"), start_s=("time_s", "min"), end_s=("time_s", "max")
    )
    return runs.assign(end_s=runs["end_s"] + 1)
