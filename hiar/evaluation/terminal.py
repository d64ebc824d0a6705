"""A ranking as a table in the terminal."""

from collections.abc import Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from hiar.evaluation.ranking import Ranking
from hiar.evaluation.wording import formatted, printable

_COLUMNS = {"accuracy": "Acc.", "segmental_f1_50": "F1@50", "event_f1": "Event", "fit_s": "Fit"}
_LOG_WIDTH = 120
_MOST_NAMED = 3  # of the worst subjects, and of the most confused pairs


def show(ranking: Ranking, notes: Sequence[str]) -> None:
    """`notes` are sentences that follow the verdict."""
    title = f"{ranking.level.capitalize()} level, over {ranking.sample}"
    table = Table(title=title, title_justify="left", title_style="bold", box=box.SIMPLE_HEAD, padding=0)
    table.add_column(justify="right", no_wrap=True)
    table.add_column("Model", overflow="fold")
    for heading in ("Macro-F1", "95 %", *["Seed SD"] * (len(ranking.seeds) > 1), *_COLUMNS.values()):
        table.add_column(f" {heading}", justify="right", no_wrap=True)
    for place, x in enumerate(ranking.standings, 1):
        cells = [f"{x.score.mean:.3f}", "–".join(f"{end:.2f}" for end in x.score.interval or ()) or "–"]
        cells += [] if x.score.seed_sd is None else [f"{x.score.seed_sd:.3f}"]
        cells += [formatted(name, x.metrics.get(name)) for name in _COLUMNS]
        style = "bold" if place == 1 else None
        table.add_row(str(place), Text(printable(x.model)), *(f" {cell}" for cell in cells), style=style)
    lines = [" ".join([ranking.verdict, *notes]), *_weaknesses(ranking)]
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:  # a log has no edge, so a long name need not be folded
        console.width = max(console.width, _LOG_WIDTH)
    console.print("", table, *map(printable, lines), sep="\n")


def _weaknesses(ranking: Ranking) -> list[str]:
    """The winner's worst subjects, and the classes that it confuses most."""
    winner, lines = ranking.standings[0], []
    if worst := [f"{unit} ({f1:.2f})" for unit, f1, _ in winner.worst_units(_MOST_NAMED)]:
        lines.append(f"Worst {ranking.unit}{'s' * (len(worst) > 1)} for {winner.model}: {', '.join(worst)}.")
    if mistakes := winner.tally.most_confused(_MOST_NAMED):
        lines.append(f"Most confused by {winner.model}:")
    return lines + [f"{100 * x.share:5.0f} % of '{x.true}' is taken for '{x.found}'" for x in mistakes]
