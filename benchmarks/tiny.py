"""`--config tiny` against `--config live` on four protocols with one IMU, and what 8-bit weights cost it."""

import argparse
import tempfile
from pathlib import Path
from statistics import mean

import hiar
from benchmarks.hiar_cell import count_timelines, held_out_tracks
from benchmarks.protocols import PROTOCOLS, metrics
from benchmarks.tables import RESULTS, markdown, store
from hiar.exporting.c.weights import with_rounded_weights
from hiar.inference.runtimes import ExportedRunner, on_arrays
from hiar.model import Model

ONE_IMU = ("hapt", "swimming", "eating-atomic", "tug")
_ONE_IMU_OF = {"tug": ["watch_acc", "watch_gyro"]}  # the others have only one


def trained(name: str, config: str, prepared: Path, keep: Path) -> Model:
    """A config trained on a protocol's development fold. A live one gets only one IMU."""
    if (checkpoint := keep / config / name / "model.ckpt").exists():
        return hiar.load(checkpoint)
    protocol = PROTOCOLS[name]
    data = protocol.data_settings(prepared, protocol.development_fold)
    if config != "hierarchical" and name in _ONE_IMU_OF:
        data["sensors"] = _ONE_IMU_OF[name]
    return hiar.fit(
        protocol.prepared(prepared), out=checkpoint.parent, config=config, data=data, progress=False
    )


def parser(name: str, description: str | None) -> argparse.ArgumentParser:
    """The options of the benchmarks that use `trained`."""
    made = argparse.ArgumentParser(f"python -m benchmarks.{name}", description=description)
    made.add_argument("--prepared", type=Path, required=True, help="the folder of prepared data sets")
    made.add_argument("--keep", type=Path, help="a folder in which trained models are kept, and found again")
    made.add_argument("--results", type=Path, default=RESULTS, help="the folder of the table")
    return made


def scores(name: str, prepared: Path, keep: Path) -> dict[str, float]:
    live, tiny = (trained(name, config, prepared, keep).runner for config in ("live", "tiny"))
    rounded = ExportedRunner(tiny.spec, on_arrays(with_rounded_weights(tiny.module(), 8)))
    protocol = PROTOCOLS[name]
    tracks = held_out_tracks(protocol, prepared, protocol.development_fold, tiny)
    runners = {"`live`": live, "`tiny`": tiny, "`tiny`, 8 bits": rounded}
    return {
        column: metrics(*count_timelines(protocol, runner, tracks).values())["macro_f1"]
        for column, runner in runners.items()
    }


def main() -> None:
    args = parser("tiny", __doc__).parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        found = {f"`{name}`": scores(name, args.prepared, args.keep or Path(scratch)) for name in ONE_IMU}
    found["Mean"] = {column: mean(x[column] for x in found.values()) for column in next(iter(found.values()))}
    rows = [{"Protocol": name} | {k: f"{f1:.3f}" for k, f1 in each.items()} for name, each in found.items()]
    store("tiny", rows, folder=args.results)
    print(markdown(rows))


if __name__ == "__main__":
    main()
