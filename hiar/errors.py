"""How hiar tells a user that something is wrong."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from enum import StrEnum
from typing import Any


class Code(StrEnum):
    """The problems that other code acts on. Code compares these, and never searches a message's text."""

    NO_SAMPLES = "no-samples"  # A file holds no samples, so a recording that has other files does without it.
    ONLY_LABELS = "only-labels"  # A table has columns of labels, and none of samples.
    NO_RATE = (
        "no-rate"  # Samples have neither a clock nor a rate. `about` is empty if they may be no sensor's.
    )
    NOT_A_CLOCK = "not-a-clock"  # The column that was taken for the clock does not behave like one.
    TIME_UNIT_GUESSED = "time-unit-guessed"
    NO_LEVEL = "no-level"  # Labels do not say whether they are atomic or composite.
    KIND_GUESSED = "kind-guessed"  # Only its gravity shows that a sensor is an accelerometer.
    NO_UNIT = "no-unit"
    ZERO_LEVEL = "zero-level"  # Counts seem to have a zero level that nothing states.
    OTHER_SCALE = "other-scale"  # A recording shows gravity in another unit than the rest of its study.
    ROLE_GUESSED = "role-guessed"  # A column's values, and not its name, gave it its role.
    LIKE_LABELS = "like-labels"  # A column looks like labels, and is left out.
    BAD_LABEL_FILE = "bad-label-file"
    LAYOUT = "layout"  # The way in which a study's files were grouped fails a check of the result.


class Diagnostic(Exception):
    """What errors and warnings have in common. Its text is `place: reason`.

    Attributes:
        reason: What is wrong and what to do, in whole sentences.
        place: The file, with the sheet or line where that is known. Empty if `reason` says it all.
        code: Which problem it is, if any code needs to know.
        about: The sensor or the column that it concerns.
        setting: The keys and values of a `dataset.yaml` that would settle it. A value of None is one that
            only the user knows.
    """

    def __init__(
        self,
        reason: str = "",
        *,
        place: object = "",
        code: Code | None = None,
        about: str = "",
        setting: Mapping[str, Any] | None = None,
    ) -> None:
        self.reason, self.place, self.code, self.about = reason, str(place), code, about
        self.setting = dict(setting or {})
        super().__init__(f"{self.place}: {reason}" if self.place else reason)


class HiarError(Diagnostic):
    """A mistake that the user can correct. The message names the file, the place and the remedy."""


class HiarWarning(Diagnostic, UserWarning):
    """Something that hiar worked around, and that the user should know of."""


def warn(message: str | HiarWarning, **fields: Any) -> None:
    """`fields` are the attributes of a `Diagnostic`."""
    warnings.warn(HiarWarning(message, **fields) if isinstance(message, str) else message, stacklevel=2)


@contextmanager
def collecting_diagnostics() -> Iterator[list[HiarWarning]]:
    """Hold back hiar's warnings. The list has them once the block ends."""
    found: list[HiarWarning] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HiarWarning)
        yield found
    for item in caught:
        if isinstance(item.message, HiarWarning):
            found.append(item.message)
        else:
            warnings.warn_explicit(item.message, item.category, item.filename, item.lineno)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """`collecting_diagnostics`, for a caller that only shows or stores the messages."""
    messages: list[str] = []
    with collecting_diagnostics() as found:
        yield messages
    messages += map(str, found)
