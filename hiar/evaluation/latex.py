"""`table.tex`: each level's ranking as a LaTeX table."""

import re
from collections.abc import Sequence
from pathlib import Path

from hiar.evaluation.ranking import Ranking
from hiar.evaluation.wording import formatted, printable
from hiar.files import write_text

_PREAMBLE = (
    "% Written by hiar compare. It needs \\usepackage{booktabs,graphicx}.\n"
    "% Names in a script other than Latin need XeLaTeX or LuaLaTeX, and a font that has their letters.\n"
)
_SHRINK_TO_FIT = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}"
_METRICS = {"accuracy": "Accuracy", "segmental_f1_50": "F1@50", "event_f1": "Event F1"}
_ESCAPES = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    # After the end of a row, LaTeX would read `[` or `*` as an option of that command.
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r"\texttt{\char34}",
}


def escape(text: str) -> str:
    """LaTeX that prints `text` as it is."""
    escaped = "".join(_ESCAPES.get(character, character) for character in printable(text))
    return re.sub(r"([-,])(?=\1)", r"\1{}", escaped)  # a pair of these would join into a dash or a quote


def write_latex(path: Path, rankings: Sequence[Ranking], split: str, notes: Sequence[str]) -> None:
    """`notes` are sentences for each caption."""
    write_text(path, "\n".join([_PREAMBLE, *(_table(ranking, split, notes) for ranking in rankings)]))


def _table(ranking: Ranking, split: str, notes: Sequence[str]) -> str:
    standings = ranking.standings
    columns = {
        "Model": [escape(x.model) for x in standings],
        "Macro-F1": _best_in_bold(ranking, "macro_f1"),
        r"95\,\% CI": ["--".join(f"{end:.3f}" for end in x.score.interval or ()) or "--" for x in standings],
        "SD": [_number("sd", x.score.seed_sd) for x in standings],
        "$p$": ["--", *(_number("p", x.behind.p) for x in standings[1:])],
        **{heading: _best_in_bold(ranking, metric) for metric, heading in _METRICS.items()},
    }
    caption = [
        escape(f"{ranking.level.capitalize()} level, over {ranking.sample}, with the split {split}."),
        "Macro-F1 is that of all test frames together, and $p$ tests the first model's lead.",
        "SD is the standard deviation over seeds.",
        f"Accuracy and F1@50 are means over {ranking.unit}s, and Event F1 over folds.",
        *map(escape, notes),
    ]
    if len(ranking.seeds) == 1:
        del columns["SD"], caption[2]
    heading, *rows = (" & ".join(cells) + r" \\" for cells in [columns, *zip(*columns.values(), strict=True)])
    lines = [
        *(r"\begin{table}", r"\centering\small\setlength{\tabcolsep}{4pt}"),
        rf"\caption{{{' '.join(caption)}}}",
        rf"\label{{tab:hiar-{ranking.level}}}\smallskip",
        _SHRINK_TO_FIT + "{%",
        rf"\begin{{tabular}}{{l{'r' * (len(columns) - 1)}}}",
        *(r"\toprule", heading, r"\midrule", *rows, r"\bottomrule"),
        *(r"\end{tabular}}", r"\end{table}"),
    ]
    return "\n".join(lines) + "\n"


def _number(metric: str, value: float | None) -> str:
    return "--" if value is None else formatted(metric, value).replace("< ", "$<$")


def _best_in_bold(ranking: Ranking, metric: str) -> list[str]:
    values = [x.metrics.get(metric) for x in ranking.standings]
    best = max((value for value in values if value is not None), default=None)
    texts = [_number(metric, value) for value in values]
    return [rf"\textbf{{{x}}}" if best is not None and x == _number(metric, best) else x for x in texts]
