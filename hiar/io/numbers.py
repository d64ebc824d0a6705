"""Numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Iterable

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "null", "NULL", "None", "-", "--", "?")
_MISSING = {text.casefold() for text in MISSING} | {"<na>", "nat", "-nan", "#nv", "—", "–"}
# As C programs write them on Windows.
_MISSING |= {f"{sign}{x}" for sign in ("", "-") for x in ("1.#qnan", "1.#ind", "1.#inf", "nan(ind)")}
_LOOSE = re.compile(r"[-+−(]?(\d([\d.,']|[ \u00a0\u202f](?=\d{3}(?!\d)))*|[.,]\d+)([eE][-+−]?\d+)?[-)]?")
_CLOSED = re.compile(r"-?\d*\.\d+([eE]-?\d+)?;")  # It once ended a row, as in WISDM's files.
_PLAIN = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)", re.I | re.A)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
DAMAGE = "A spreadsheet may have damaged it: use the original export, or correct the cell"


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def looks_numeric(cell: str) -> bool:
    return bool(_LOOSE.fullmatch(cell) or _CLOSED.fullmatch(cell))


def decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """The decimal mark of a table's cells, or None if every comma might as well separate thousands."""
    marked = [cell for cell in cells if ("," in cell or "." in cell) and looks_numeric(cell)]
    if not any("," in cell for cell in marked):
        return "."
    clear = [max(".,", key=cell.rfind) for cell in marked if not _EITHER.fullmatch(cell)]
    if clear:
        return max(".,", key=clear.count)
    return "," if delimiter == ";" and not any("." in cell for cell in marked) else None


def parse_number(cell: str, decimal: str | None = ".", stated: bool = False) -> float:
    """A cell's value, or NaN if it is missing. A `ValueError` says why it has none.

    `decimal` is the table's decimal mark. Only if the user `stated` it is the other mark trusted to separate
    thousands in a whole number, because that is also what a spreadsheet leaves of a foreign decimal mark.
    """
    text = cell.strip().removesuffix(";")
    if decimal == "." and _PLAIN.fullmatch(text):
        return float(text)
    if is_missing(text):
        return math.nan
    text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("∞", "inf")
    text = re.sub(r"(?<=\d)[ '’](?=\d{3}(?!\d))", "", text)
    for mark, other in (".,", ",."):
        if _GROUPED[mark].fullmatch(text) and (mark in text or (stated and mark == decimal)):
            return float(text.replace(other, "").replace(",", "."))
    if _EITHER.fullmatch(text) and (decimal is None or decimal not in text):
        raise ValueError(
            f"{cell!r} may have a decimal mark or a thousands separator. Set `decimal` to . or ,"
        )
    if _PLAIN.fullmatch(text := text.replace(",", ".")):
        return float(text)
    hint = (
        ". If these are thousands separators, set `decimal`"
        if re.fullmatch(r"-?\d+([.,]\d{3})+", text)
        else ""
    )
    raise ValueError(f"{cell[:40]!r} is not a number. {DAMAGE}{hint}")
