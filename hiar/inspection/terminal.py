"""A report as text."""

from collections.abc import Iterator, Sequence

from hiar.inspection.report import Report
from hiar.inspection.signals import clock_text
from hiar.inspection.suggestion import Suggestion
from hiar.io.sources import printable

_SUBJECT_COLUMNS = 8


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _table(rows: Sequence[Sequence[str]], left: int) -> Iterator[str]:
    """Columns after the first `left` are set to the right. Nothing is wrapped or cut."""
    from rich.cells import cell_len

    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    yield ""
    for row in rows:
        pads = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        yield "  ".join(
            c + p if i < left else p + c for i, (c, p) in enumerate(zip(row, pads, strict=True))
        ).rstrip()


def suggestion_lines(suggestion: Suggestion) -> Iterator[str]:
    yield f"\n{printable(suggestion.summary)}"
    yield f"Check this dataset.yaml, and save it as {printable(str(suggestion.path))}:\n"
    yield "```yaml"
    yield from map(printable, suggestion.text.splitlines())
    yield "```"


def lines(report: Report, title: str) -> Iterator[str]:
    subjects = list(dict.fromkeys(x.subject for x in report.recordings))
    sensors, label_time = report.sensors(), report.label_time()
    parts = [
        _count(len(report.recordings), "recording"),
        _count(len(subjects), "subject"),
    ] * bool(report.dataset)
    if sensors:
        parts += [_count(len(sensors), "sensor"), clock_text(sum(x.duration_s for x in report.recordings))]
    yield (
        f"{printable(title)}: "
        f"{', '.join([*parts, _count(sum(len(x.labels) for x in report.recordings), 'label')])}"
    )
    if sensors:
        last = "recordings" if report.dataset else "starts at"
        rows = [
            ["sensor", "kind", "unit", "gravity", "channels", "rate", "samples", "duration", "gaps", last]
        ]
        rows += [
            [
                x.name, x.kind, x.unit or "-", {True: "included", False: "removed", None: "-"}[x.gravity],
                str(x.channels), f"{x.rate_hz:.5g} Hz", str(x.samples), clock_text(x.duration_s),
                f"{x.gaps} ({clock_text(x.gaps_s)})" if x.gaps else "0",
                str(count) if report.dataset else f"{x.start_s:.2f} s",
            ]
            for x, count in sensors
        ]  # fmt: skip
        yield from _table(rows, 4)
    # Many subjects take several tables; the first has the totals.
    named = subjects if report.dataset else []
    for first in range(0, max(len(named), 1) if label_time else 0, _SUBJECT_COLUMNS):
        some = named[first : first + _SUBJECT_COLUMNS]
        rows = [["level", "class", *(["labels", "seconds"] if not first else []), *some]]
        for key, own in label_time.items():
            totals = [str(sum(n for n, _ in own.values())), f"{sum(s for _, s in own.values()):.1f}"]
            rows.append(
                [
                    *key,
                    *(totals if not first else []),
                    *(f"{own[x][1]:.1f}" if x in own else "-" for x in some),
                ]
            )
        yield from _table(rows, 2)
    if report.warnings or not report.errors:
        yield f"\n{_count(len(report.warnings), 'warning')}:" if report.warnings else "\nNothing looks wrong."
    yield from (f"- {printable(message)}" for message in report.warnings)
