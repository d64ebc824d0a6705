"""How earlier versions of the reader differed. A model expects its input as the reader of its day gave it.

A correction is undone by the signal's `EarlierReading` if that can describe it. Otherwise the signal's
`since` says which version brought it, and `compat` has the files read again with an earlier
`Options.reader_version`.
"""

import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

SAME_AXES = (1, 2, 3)
OPPOSITE_AXES = (-1, -2, -3)
# Of the columns of numbers that now have another role, release 1 took all but these as inputs.
NO_INPUTS_OF_RELEASE_1 = re.compile(
    r"((atomic|composite|activity|class|true) )?"
    r"(labels?|activity|class|action|gesture|annotation|behaviou?r|atomic|composite|operation|target|gt)"
    r"( (id|name|label|code|type|\d))?|(sensor|device|stream) ?(type|id)|type"
    r"|(subject|participant|user|person|recording|session|trial)( ?(id|name|no|number))?"
)


@dataclass(frozen=True)
class EarlierReading:
    """What the reader made of a sensor up to its version `until`.

    Attributes:
        axes: For each channel that it gave, the number of today's channel, negative for the opposite sign.
        unit: The unit that it took the file to have. Empty if that is still the same.
        factor: Its values over today's, which follows from that unit.
        missing: The number that it gave where a value is now missing.
    """

    axes: tuple[int, ...] = SAME_AXES
    unit: str = ""
    factor: float = 1.0
    missing: float = np.nan
    until: int = 1

    def values(self, today: NDArray[np.float32]) -> NDArray[np.float32]:
        """The `(sample, channel)` values that it gave."""
        axes = np.array(self.axes)
        values = today[:, np.abs(axes) - 1] * (np.sign(axes) * self.factor).astype(np.float32)
        return np.where(np.isnan(values), np.float32(self.missing), values)

    def with_stated_unit(self) -> "EarlierReading":
        """The same for a sensor whose `unit` is set, which every version obeys."""
        return replace(self, unit="", factor=1.0)
