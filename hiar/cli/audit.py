"""`hiar audit`."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from hiar.cli.study_options import add_study_arguments
from hiar.errors import HiarError

if TYPE_CHECKING:
    import pandas as pd

_PROBABLY_WRONG = 0.9  # of `doubt`
_LABELS_SHOWN = 10
_HEADER = b"recording,level,label,start_s,end_s,likelier,doubt"


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "hiar audit",
        description="List the labels that are probably wrong, and the recordings whose labels are shifted "
        "against their signals. No file of the study is changed.",
    )
    parser.add_argument("--out", metavar="FILE", type=Path, help="write every label's doubt to this CSV")
    add_study_arguments(parser)
    args = parser.parse_args(argv)
    if args.out and args.out.exists() and not _is_replaceable(args.out):
        raise HiarError(f"{args.out}: exists, and is no earlier audit. Delete it, or name another file.")

    from hiar.io.tables.writing import write_csv
    from hiar.labelling.auditing import audit

    table = audit(args.data, sensors=args.sensors, seed=args.seed)
    if args.out:
        write_csv(table, args.out)
    lines = [*_label_lines(table), *_shift_lines(table.attrs["label_offsets_s"])]
    print(*lines, *([f"Wrote {args.out}."] if args.out else []), sep="\n")


def _is_replaceable(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_HEADER)) in (b"", _HEADER)


def _label_lines(table: "pd.DataFrame") -> Iterator[str]:
    wrong = table[table["doubt"] >= _PROBABLY_WRONG]
    yield f"Probably wrong: {len(wrong)} of {len(table)} labels."
    for row in wrong.head(_LABELS_SHOWN).itertuples():
        place = f"{row.recording}, {row.start_s:.1f} to {row.end_s:.1f} s"
        yield f"- {place}: {row.label!r} looks like {row.likelier or 'another class'!r}."
    if len(wrong) > _LABELS_SHOWN:
        yield f"- And {len(wrong) - _LABELS_SHOWN} more, which --out lists."
    if unjudged := int(table["doubt"].isna().sum()):
        yield f"Not judged: {unjudged}, which have no samples, or whose class has too few other examples."


def _shift_lines(offsets_s: dict[str, float]) -> Iterator[str]:
    import yaml

    if not offsets_s:
        yield "No recording's labels look shifted against its signals."
        return
    yield "These recordings' labels look shifted in time. To correct them, put this in dataset.yaml:"
    yield f"\n{yaml.safe_dump({'label_offsets_s': offsets_s}, allow_unicode=True)}"
