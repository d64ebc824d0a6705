"""The time to train: the network and the blend against release 2, and the blend on two cores.

python -m benchmarks.training --prepared DIR --release CHECKOUT [--protocols openpack,tug]
"""

import argparse
import tempfile
import warnings
from pathlib import Path
from statistics import geometric_mean

from benchmarks.protocols import PROTOCOLS
from benchmarks.tables import RESULTS, load, markdown, store
from benchmarks.timed_fit import THIS_CHECKOUT, timed_fit
from hiar.errors import HiarWarning

_TABLE, _MEAN = "training", "Geometric mean"
_RATIOS = ("The network, over that", "`best`, over that", "`best` on two cores, over one")


def measure(name: str, args: argparse.Namespace) -> dict[str, object]:
    protocol, fold = PROTOCOLS[name], PROTOCOLS[name].development_fold
    root, settings = protocol.prepared(args.prepared), protocol.data_settings(args.prepared, fold)
    with tempfile.TemporaryDirectory() as scratch:

        def seconds(checkout: Path, config: str, cores: int = 1) -> float:
            out = Path(scratch) / ("now" if checkout == THIS_CHECKOUT else "release")  # each has its cache
            return timed_fit(root, out, cores, checkout, config=config, data=settings, warm=True)["fit_s"]

        release_s, network_s = (seconds(x, "hierarchical") for x in (args.release, THIS_CHECKOUT))
        best_s, two_cores_s = (seconds(THIS_CHECKOUT, "best", cores) for cores in (1, 2))
    ratios = (network_s / release_s, best_s / release_s, two_cores_s / best_s)
    return {
        "Protocol": name,
        "Release 2's network, s": round(release_s, 1),
        **{title: round(ratio, 2) for title, ratio in zip(_RATIOS, ratios, strict=True)},
    }


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.training", description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--prepared", type=Path, required=True, help="the folder for the prepared data sets")
    add("--release", type=Path, required=True, help="a checkout of release 2")
    add(
        "--protocols",
        default="openpack,tug,utd_mhad",
        help="with commas between (default: %(default)s)",
    )
    add("--results", type=Path, default=RESULTS, help="another folder for the table")
    args = parser.parse_args()
    if unknown := set(args.protocols.split(",")) - set(PROTOCOLS):
        parser.error(f"{unknown.pop()!r} is not one of: {', '.join(PROTOCOLS)}.")
    warnings.simplefilter("ignore", HiarWarning)
    for name in args.protocols.split(","):
        store(_TABLE, [measure(name, args)], ["Protocol"], args.results)
        rows = [row for row in load(_TABLE, args.results) if row["Protocol"] != _MEAN]
        means = {ratio: round(geometric_mean(float(row[ratio]) for row in rows), 2) for ratio in _RATIOS}
        store(_TABLE, [{"Protocol": _MEAN, **means}], ["Protocol"], args.results)
    print(markdown(load(_TABLE, args.results)))


if __name__ == "__main__":
    main()
