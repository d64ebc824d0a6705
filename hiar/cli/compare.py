"""`hiar compare`."""

import argparse
from typing import Any

import yaml

from hiar.errors import HiarError


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _texts(text: str) -> Any:
    """YAML whose scalars all stay text, so that `01` and `no` are names."""
    try:
        return yaml.load(text, yaml.BaseLoader)
    except yaml.YAMLError:
        return None


def _list(text: str) -> list[str]:
    value = _texts(text)
    return [str(name) for name in value] if isinstance(value, list) else _names(text)


def _conditions(text: str) -> dict[str, str | list[str]]:
    value = _texts(text)
    if not isinstance(value, dict) or not all(x and not isinstance(x, dict) for x in value.values()):
        raise argparse.ArgumentTypeError(
            "write it as '{hand: left}' or '{site: [a, b]}', with a space after the colon"
        )
    return value


def _seeds(text: str) -> list[int]:
    try:
        return [int(name) for name in _list(text)]
    except ValueError:
        raise argparse.ArgumentTypeError("write whole numbers with commas between, as in 0,1,2") from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "hiar compare", description="Cross-validate several models on the same folds, and write a report."
    )
    add = parser.add_argument
    add(
        "--data", required=True, metavar="PATH", help="the data set folder, or one table that holds the study"
    )
    add(
        "--models",
        type=_names,
        metavar="A,B",
        help="shipped configs, YAML files, or `all` (default: the network and six others)",
    )
    add(
        "--split",
        help="loso, subjects:K, column:NAME, column:NAME=A,B, kfold:K or holdout:SHARE "
        "(default: loso; subjects:5 for more than ten subjects; kfold:5 for one)",
    )
    add("--out", default="comparison", metavar="OUT", help="where results go (default: %(default)s)")
    add(
        "--set",
        action="append",
        default=[],
        metavar="MODEL.KEY=VALUE",
        help="override a model's setting, such as hierarchical.steps=200; may be repeated",
    )
    add(
        "--sweep",
        action="append",
        default=[],
        metavar="MODEL.KEY=A,B",
        help="rank a model once for each value, as in hierarchical.codewords=16,32; if repeated, "
        "once for each combination",
    )
    add(
        "--adapt",
        action="store_true",
        help="also score each network or blend adapted to each test subject's signals, without their labels",
    )
    seeding = parser.add_mutually_exclusive_group().add_argument
    seeding("--seed", type=int, default=0, help="seeds the models (default: 0)")
    seeding(
        "--seeds", type=_seeds, metavar="A,B", help="fit with each of these seeds, and count their spread"
    )
    add("--device", default="cpu", help="where the networks run: cpu, cuda, cuda:N or mps (default: cpu)")
    add("--fresh", action="store_true", help="repeat the fits that OUT already holds")
    add(
        "--jobs",
        type=int,
        metavar="N",
        help="folds to run at once (default: one a core, up to 4; 1 on a GPU)",
    )
    add("--scheduler", metavar="ADDRESS", help="run the folds on this Dask scheduler's cluster")
    add = parser.add_argument_group("data settings of every model, as in hiar fit").add_argument
    add(
        "--data.where",
        type=_conditions,
        metavar="'{COLUMN: VALUE}'",
        help="use only these rows of recordings.csv; VALUE may be a list, as in '{site: [a, b]}'",
    )
    add("--data.exclude_subjects", type=_list, metavar="A,B", help="subjects to leave out")
    add("--data.exclude_classes", type=_list, metavar="A,B", help="classes whose time counts as unlabelled")
    add(
        "--data.exclude_recordings",
        type=_list,
        metavar="A,B",
        help="recordings to leave out: by name, by folder, or by a pattern such as 'pilot*'",
    )
    add("--data.sensors", type=_list, metavar="A,B", help="the sensors to use (default: all)")
    add(
        "--data.levels",
        type=_list,
        metavar="A,B",
        help="the labels to use: atomic, composite (default: both)",
    )
    add("--data.background", metavar="NAME", help="a class for unlabelled time (default: it is left out)")
    add("--data.hop_s", type=float, metavar="S", help="the length of a frame (default: each model's own)")
    add("--data.max_rate_hz", type=float, metavar="HZ", help="faster sensors are resampled to this")
    add("--data.validation", type=float, metavar="SHARE", help="of training data, held out to calibrate")
    add("--data.window_s", type=float, metavar="S", help="the length of a network's training windows")
    add("--data.batch_size", type=int, metavar="N", help="the windows in a network's training batch")
    return parser


def _assignments(flag: str, texts: list[str]) -> dict[str, Any]:
    """`MODEL.KEY` to its value, or for `--sweep` to the list of its values."""
    is_sweep, assignments = flag == "--sweep", {}
    for text in texts:
        target, equals, value = text.partition("=")
        model, _, key = target.rpartition(".")
        if not (equals and model and key):
            form = (
                "A,B, as in hierarchical.codewords=16,32"
                if is_sweep
                else "VALUE, as in hierarchical.steps=200"
            )
            raise HiarError(f"write MODEL.KEY={form}.", place=f"{flag} {text}")
        if is_sweep and target in assignments:
            raise HiarError("is given twice. List all its values once.", place=f"{flag} {target}")
        loader = yaml.BaseLoader if target.endswith(".data.sensors") else yaml.SafeLoader  # names stay text
        try:
            assignments[target] = yaml.load(f"[{value}]" if is_sweep else value, loader)
        except yaml.YAMLError as error:
            raise HiarError(
                "the value is not YAML. Check its quotes and brackets.", place=f"{flag} {text}"
            ) from error
    return assignments


def main(argv: list[str]) -> None:
    args = _parser().parse_args(argv)
    settings, sweep = _assignments("--set", args.set), _assignments("--sweep", args.sweep)
    data = {
        k.removeprefix("data."): v for k, v in vars(args).items() if k.startswith("data.") and v is not None
    }

    from hiar.evaluation.compare import compare

    comparison = compare(
        args.data,
        args.models,
        args.split,
        args.out,
        settings=settings,
        data=data,
        seed=args.seed,
        jobs=args.jobs,
        scheduler=args.scheduler,
        fresh=args.fresh,
        adapt=args.adapt,
        seeds=args.seeds,
        sweep=sweep,
        device=args.device,
    )
    print(f"\nReport: {comparison.report}")
