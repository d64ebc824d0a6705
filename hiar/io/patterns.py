"""Patterns such as `{label}/{subject}_{trial}`, which say what the names of files, folders or sheets mean."""

import re
import unicodedata
from collections.abc import Callable, Iterable

from hiar.errors import HiarError
from hiar.io.signal import LEVELS

LABEL_FIELDS = ("label", *LEVELS)
DATE = (
    r"(?<!\d)(?:(?:20\d\d[-_.]?[01]\d[-_.]?[0-3]\d|\d\d[-.]\d\d[-.](?:20)?\d\d)"
    r"(?:[-_ T]{0,2}\d\d[-_.:]?\d\d(?:[-_.:]?\d\d(?:\.\d+)?)?)?|\d{10,})(?!\d)"
)
_SYNONYMS = {"activity": "label", "class": "label", "participant": "subject", "user": "subject"}
_TOKEN = re.compile(r"(\{[^{}/]*\}|\*\*/|\*)")
_SHORTEST, _LONGEST = "[^/]+?", "[^/]+"
# What may follow a colon in a field, besides a list of texts such as `sit|walk`.
SHAPES = {"date": DATE, "number": r"[^\W\d_]*[-_ ]?\d+", "word": r"[^\W_]+?", "words": _LONGEST}
_WILDCARDS = {"**/": "(?:[^/]+/)*", "*": "[^/]*?"}
_CAMEL_EDGE = r"(?-i:(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]))"
_MOST_FIELDS = 12
Values = dict[str, str]


class Pattern:
    """A pattern. What it makes of a name is each field's text, in which `*` and `{ignore}` are numbered.

    Args:
        place: Where the pattern was given, with the setting's name, for messages.
        ending: A regular expression for what may follow the pattern. Its named groups count as fields.
    """

    def __init__(self, text: str, place: str, ending: str = "") -> None:
        self.text = unicodedata.normalize("NFC", text).replace("\\", "/").removeprefix("./").rstrip("/")
        self._parts, self._place, self._ending = _TOKEN.split(self.text), place, ending
        if (
            text.startswith("/")
            or ".." in self.text.split("/")
            or re.search("[{}]", "".join(self._parts[::2]))
        ):
            raise HiarError(
                f"{place} has {text!r}. Write it from the data set's folder down, with each field in braces, "
                'as in "{label}/{subject}/{trial}.csv".'
            )
        if len(self._parts) // 2 > _MOST_FIELDS:
            raise HiarError(f"{place} has more than the limit of {_MOST_FIELDS} fields. Use fewer.")
        self._groups: dict[str, str] = {}
        self._long_labels, self._short_labels = self._compile(_LONGEST), self._compile(_SHORTEST)

    def fit(self, names: Iterable[str], warn: Callable[[str], None]) -> dict[str, Values]:
        """The values of the names that fit.

        `walk_front_pocket` fits `{label}_{trial}` in two ways. If the field after the label is a number, the
        label takes the rest. Otherwise the reading that needs fewer different values over all the names is
        taken, and `warn` is told.
        """
        long = {name: values for name in names if (values := self._fit(self._long_labels, name)) is not None}
        if self._long_labels == self._short_labels:
            return long
        short = {name: self._fit(self._short_labels, name) or values for name, values in long.items()}
        if (doubtful := next((name for name in long if _in_doubt(long[name], short[name])), None)) is None:
            return long
        chosen, other = sorted((long, short), key=_different_values)
        field = next(x for x in LABEL_FIELDS if chosen[doubtful].get(x) != other[doubtful].get(x))
        warn(
            f"{doubtful!r} is read as the class {chosen[doubtful][field]!r}, and could also be "
            f"{other[doubtful][field]!r}. In the pattern, write {{{field}:word}} if each class is one word, "
            f"or {{{field}:words}} if it takes all the words that it can."
        )
        return chosen

    def _fit(self, regex: re.Pattern[str], name: str) -> Values | None:
        found = regex.fullmatch(unicodedata.normalize("NFC", name))
        return found and {self._groups.get(group, group): x for group, x in found.groupdict("").items()}

    def _compile(self, for_labels: str) -> re.Pattern[str]:
        groups: dict[str, str] = {}
        pieces = list(map(re.escape, self._parts))
        for i in range(1, len(pieces), 2):
            token = self._parts[i]
            field, _, shape = (x.strip() for x in token[1:-1].lower().partition(":"))
            field = _SYNONYMS.get(field, field) if token[0] == "{" else ""
            if shape and shape not in SHAPES and "|" not in shape:
                raise HiarError(
                    f"{self._place} has {token}. After a colon, write one of: {', '.join(SHAPES)}."
                )
            if field in groups:
                pieces[i] = f"(?P={groups[field]})"
                continue
            is_last = not "".join(self._parts[i + 1 :])
            usual = for_labels if field in LABEL_FIELDS and not is_last else _SHORTEST
            text = SHAPES.get(shape, "|".join(map(re.escape, shape.split("|"))))
            text = text or _WILDCARDS.get("*" if field == "ignore" else token, usual)
            if not (self._parts[i + 1] or is_last or token in _WILDCARDS) and shape in ("", "word", "words"):
                # Fields that touch are parted after a number or before a capital: S01R02, or ABWalking.
                numbered = "" if shape == "words" else r"[^\W\d_]*\d+(?!\d)|"
                text = rf"{numbered}{text}(?:{_CAMEL_EDGE}|(?<=[a-z])(?=\d))|{text}"
            if field in ("", "ignore"):
                field += str(sum(x.removeprefix(field).isdigit() for x in groups))
            groups[field] = f"field{i}"
            pieces[i] = f"(?P<field{i}>{text})"
        self._groups = {group: field for field, group in groups.items()}
        return re.compile("".join(pieces) + self._ending, re.I | re.S)


def _in_doubt(long: Values, short: Values) -> bool:
    """False if the readings agree, and for one such as `sit_down_3`, whose words end at a number."""
    return any(
        any(map(str.isdigit, text.removeprefix(short[field]))) == (field in LABEL_FIELDS)
        for field, text in long.items()
        if text != short[field]
    ) and any(long.get(field) != short.get(field) for field in LABEL_FIELDS)


def _different_values(fitted: dict[str, Values]) -> tuple[int, int]:
    """How many there are in all, and how many of them are classes."""
    pairs = {pair for values in fitted.values() for pair in values.items()}
    return len(pairs), sum(field in LABEL_FIELDS for field, _ in pairs)
