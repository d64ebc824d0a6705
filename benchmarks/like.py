"""How often an export made with `--like` decides as `hiar predict` does, on the authors' own raw files."""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import hiar
from benchmarks.tables import markdown, store
from benchmarks.tiny import parser, trained
from hiar.exporting.agreement import Decisions, Prediction, stepped
from hiar.exporting.c.running import build, decisions_from, find_compiler
from hiar.exporting.device import Device, Rows, recording_like
from hiar.exporting.export import write
from hiar.exporting.like_writers import open_like
from hiar.inference.runtimes import STATE_SIZE
from hiar.inference.segments import Rules
from hiar.model import Model
from hiar.recordings.recording import Recording

_PUSH_S = 1.0


def _tug(raw: Path) -> Iterator[Rows]:
    for watch in sorted(raw.glob("tug/DATA/*/*_01_sw.csv")):
        rows = {}
        for device, path in (("phone", watch.with_name(watch.name.replace("sw", "sp"))), ("watch", watch)):
            table = pd.read_csv(path).iloc[:, :7].to_numpy(float) / [1, 1, 1, 1, 1, 1, 1000]
            rows |= {f"{device}_acc": table[:, [6, 0, 1, 2]], f"{device}_gyro": table[:, [6, 3, 4, 5]]}
        yield rows


def _eating(raw: Path) -> Iterator[Rows]:
    for path in sorted(raw.glob("eating/MyoData/*/fork/*_IMU.txt"))[::8]:
        table = np.loadtxt(path, delimiter=",", encoding="utf-8-sig") / [1000, *[1] * 10]
        yield {"forearm_acc": table[:, [0, 5, 6, 7]], "forearm_gyro": table[:, [0, 8, 9, 10]]}


def _cooking(raw: Path) -> Iterator[Rows]:
    for clip in sorted(raw.glob("cooking2020/left_hip/*.csv"))[::12]:
        tables = {
            f"{x.parent.name}_acc": pd.read_csv(x) for x in sorted(raw.glob(f"cooking2020/*/{clip.name}"))
        }
        yield {
            k: x[["timestamp", "X", "Y", "Z"]].to_numpy(float) / [1000, 1, 1, 1] for k, x in tables.items()
        }


def _emg(raw: Path) -> Iterator[Rows]:
    for path in sorted(raw.glob("emg_gestures/*/1_raw_data_*.txt"))[::8]:
        yield {"emg": pd.read_csv(path, sep="\t").iloc[:, :9].to_numpy(float) / [1000, *[1] * 8]}


@dataclass(frozen=True)
class Source:
    """Raw files for a protocol's models, with what `hiar.read` must be told of each kind of sensor."""

    recordings: Callable[[Path], Iterator[Rows]]
    settings: dict[str, dict[str, object]]
    configs: tuple[str, ...] = ("hierarchical", "tiny")


SOURCES = {
    "tug": Source(_tug, {"acc": {"unit": "m/s2"}, "gyro": {"unit": "rad/s"}}),
    "eating-atomic": Source(_eating, {"acc": {"unit": "g"}, "gyro": {"unit": "deg/s"}}),
    "cooking": Source(_cooking, {"acc": {"unit": "m/s2", "gravity": False}}),
    "emg_gestures": Source(_emg, {"emg": {"kind": "other"}}, ("hierarchical",)),
}
# For each config: the format, whether it is a step, and whether it spots.
EXPORTS = {
    "hierarchical": [("torchscript", False, False), ("onnx", False, True)],
    "tiny": [("torchscript", True, True), ("onnx", True, False), ("c", False, False), ("c", False, True)],
}


def read(rows: Rows, settings: dict[str, dict[str, object]], model: Model) -> Recording:
    """What `hiar predict` reads from files that hold these rows as they are."""
    own = {name: x for name, x in rows.items() if len(x) > 1}
    columns = {sensor.name: ["time_s", *sensor.channel_names] for sensor in model.spec.sensors}
    with tempfile.TemporaryDirectory() as folder:
        for name, x in own.items():
            pd.DataFrame(x, columns=columns[name]).to_csv(Path(folder, f"{name}.csv"), index=False)
        recording = hiar.read(folder, sensors={name: settings[name.rpartition("_")[2]] for name in own})
    return recording_like(recording, model.spec)


def exported(
    model: Model, like: Recording, path: Path, format: str, step: bool, rules: Rules
) -> Callable[[Rows], Decisions]:
    about = write(model, path, format, step, like, rules).about
    if format == "c":
        example = build(find_compiler() or ["cc"], path)
        return lambda rows: decisions_from(example, rows, model.spec)
    run = open_like(path, format)

    def decisions(rows: Rows) -> Decisions:
        outputs = stepped(run, about[STATE_SIZE], rows, _PUSH_S) if step else run(rows)
        return Prediction.from_outputs(outputs, model.spec).decisions

    return decisions


def _summary(shares: np.ndarray, frames: np.ndarray) -> str:
    return f"{np.average(shares, weights=frames):.2%} ({frames.sum():,})" if len(frames) else ""


def measure(name: str, config: str, model: Model, scratch: Path) -> Iterator[dict[str, object]]:
    source, spec = SOURCES[name], model.spec
    given = [
        {s.name: rows[s.name] for s in spec.sensors}
        for rows in source.recordings(Path(os.environ["HIAR_DATA"]))
    ]
    if spec.ahead_s is not None:  # some files have their blocks shuffled, which no device does live
        given = [{k: x[x[:, 0].argsort(kind="stable")] for k, x in rows.items()} for rows in given]
    recordings = [read(rows, source.settings, model) for rows in given]
    filters = [[(s.oversampling, s.gap_s) for s in Device.of(x, spec).sensors] for x in recordings]
    usual = max(filters, key=filters.count)
    like, is_alike = recordings[filters.index(usual)], np.array([x == usual for x in filters])
    for number, (format, step, spot) in enumerate(EXPORTS[config]):
        rules = Rules(spot)
        decide = exported(model, like, scratch / f"{name}-{config}-{number}", format, step, rules)
        wanted = [Prediction.of(model.runner, recording, rules) for recording in recordings]
        frames = np.array([len(next(iter(x.decisions.values()))) for x in wanted])
        shares = np.array([each.agreement(decide(rows)) for each, rows in zip(wanted, given, strict=True)])
        yield {
            "Data": f"`{name}`",
            "Model": f"`{config}`",
            "Export": f"`{format}`" + " step" * step + ", spotting" * spot,
            "Agreement (frames)": _summary(shares[is_alike], frames[is_alike]),
            "At other rates": _summary(shares[~is_alike], frames[~is_alike]),
        }


def main() -> None:
    options = parser("like", __doc__)
    options.add_argument("--data", default=",".join(SOURCES), help="which of the sources to run")
    args = options.parse_args()
    warnings.simplefilter("ignore")  # of the files' flaws, for which they were chosen
    with tempfile.TemporaryDirectory() as scratch:
        for name in args.data.split(","):
            for config in SOURCES[name].configs:
                model = trained(name, config, args.prepared, args.keep or Path(scratch))
                rows = list(measure(name, config, model, Path(scratch)))
                store("like", rows, key=("Data", "Model", "Export"), folder=args.results, sort=True)
                print(markdown(rows), flush=True)


if __name__ == "__main__":
    main()
