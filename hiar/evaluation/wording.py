"""How names and numbers are written, alike in the terminal, the report, the table and the figures."""

from collections.abc import Sequence

_MOST_LISTED = 10


def printable(text: str) -> str:
    """Text with its control characters spelled out, so that no name can steer a terminal or spoil a file."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(names: Sequence[object]) -> str:
    """The first few names, and how many more there are."""
    more = len(names) - _MOST_LISTED
    return ", ".join(map(str, names[:_MOST_LISTED])) + f" and {more} more" * (more > 0)


def formatted(metric: str, value: float | None) -> str:
    """A metric's value, with its unit if it has one."""
    if value is None:
        return "–"
    if metric == "size_bytes":
        return f"{value / 1e6:.1f} MB" if value >= 1e6 else f"{value / 1e3:.0f} kB"
    if metric.endswith("_s"):
        return f"{value:.{2 if value < 1 else 1 if value < 100 else 0}f} s"
    return "< 0.001" if metric == "p" and value < 0.001 else f"{value:.3f}"
