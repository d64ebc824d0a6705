"""Writes docs/results.md, the one page of figures, from the stored tables.

python -m benchmarks.page

A benchmark's section is `benchmarks/results/NAME.md`: a `##` heading, the method and the command. The table
`NAME.csv` takes the place of the line `{table}`, or follows the text. A section with no table is left out.
The README's table of accuracy is written too, between the two comments of `README_MARKS`.
"""

from collections.abc import Callable, Mapping
from pathlib import Path

from benchmarks import accuracy_report
from benchmarks.tables import MACHINE, RESULTS, Row, load, markdown
from hiar.files import write_text

PAGE = Path(__file__).parents[1] / "docs" / "results.md"
README = Path(__file__).parents[1] / "README.md"
README_MARKS = ("<!-- accuracy: written by python -m benchmarks.page -->", "<!-- end of accuracy -->")
_INTRODUCTION = """# Results

Every measured figure of hiar stands on this page, with its method and its command.
`python -m benchmarks.page` writes the page from the tables and texts in `benchmarks/results/`.
[benchmark.md](benchmark.md) says how to get the data and run the benchmarks.
Each section ends with the version that it was measured with. Some have not been run again since release 2."""
# These sections come first, and the others follow by name.
_FIRST = ("accuracy", "training", "prediction", "growth")
# Tables that need summing up: each function gives the text for its section's `{placeholders}`.
_SUMMARIES: dict[str, Callable[[list[Row]], Mapping[str, str]]] = {"accuracy": accuracy_report.summarise}


def write_page(folder: Path = RESULTS, page: Path = PAGE) -> None:
    names = dict.fromkeys([*_FIRST, *sorted(path.stem for path in folder.glob("*.csv"))])
    sections = [_section(name, rows, folder) for name in names if (rows := load(name, folder))]
    write_text(page, "\n\n".join([_INTRODUCTION, *sections]) + "\n")


def write_readme_table(folder: Path = RESULTS, readme: Path = README) -> None:
    """Replace what stands between `README_MARKS`. A README that lacks either is left as it is."""
    first, last = README_MARKS
    before, _, rest = readme.read_text("utf-8").partition(first)
    _, found, after = rest.partition(last)
    if found:
        table = accuracy_report.headline(load("accuracy", folder))
        write_text(readme, f"{before}{first}\n\n{table}\n\n{last}{after}")


def _section(name: str, rows: list[Row], folder: Path) -> str:
    path = folder / f"{name}.md"
    text = path.read_text("utf-8").strip() if path.exists() else f"## {name}"
    if name in _SUMMARIES:
        parts = _SUMMARIES[name](rows)
    else:
        parts = {"table": markdown([{k: v for k, v in row.items() if k != MACHINE} for row in rows])}
        text += "" if "{table}" in text else "\n\n{table}"
    for placeholder, part in parts.items():
        text = text.replace(f"{{{placeholder}}}", part)
    return f"{text}\n\nMeasured on: {'; '.join(sorted({row[MACHINE] for row in rows}))}."


if __name__ == "__main__":
    write_page()
    write_readme_table()
    print(f"Wrote {PAGE}, and the table in {README}.")
