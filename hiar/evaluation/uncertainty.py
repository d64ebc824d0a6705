"""Macro-F1 over a whole study, and how far it would move with other subjects and other seeds."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from hiar.inference.measures import f1

_SMALLEST_VARIANCE = 1e-24  # keeps the t statistic finite where all values are equal


@dataclass(frozen=True)
class Estimate:
    """A mean over seeds.

    Attributes:
        interval: Its 95 % interval. None where only one subject was tested.
        p: The two-sided p-value for the true value being 0. None where there is no interval.
        seed_sd: The standard deviation over seeds. None with one seed.
    """

    mean: float
    interval: tuple[float, float] | None = None
    p: float | None = None
    seed_sd: float | None = None


@dataclass(frozen=True)
class Jackknife:
    """A statistic of the whole study, and the same with each subject left out in turn.

    Attributes:
        whole: `(seed,)`.
        left_out: `(seed, subject)`, or None where there is only one subject.
    """

    whole: NDArray[np.float64]
    left_out: NDArray[np.float64] | None

    @classmethod
    def of_macro_f1(cls, counts: NDArray[np.float64]) -> "Jackknife":
        """`counts` is `(seed, subject, class, 3)`: the frames that are hit, true and found."""
        total = counts.sum(1, keepdims=True)
        return cls(macro_f1(total[:, 0]), macro_f1(total - counts) if counts.shape[1] > 1 else None)

    def __sub__(self, other: "Jackknife") -> "Jackknife":
        """The difference between two models, paired by subject and by seed."""
        if self.left_out is None or other.left_out is None:
            return Jackknife(self.whole - other.whole, None)
        return Jackknife(self.whole - other.whole, self.left_out - other.left_out)

    def estimate(self, limits: tuple[float, float]) -> Estimate:
        """A t interval from the sum of two variances: the jackknife's over subjects, and that over seeds.

        The degrees of freedom are Welch and Satterthwaite's. The interval is cut to `limits`.
        """
        mean, seeds = float(self.whole.mean()), len(self.whole)
        seed_sd = float(self.whole.std(ddof=1)) if seeds > 1 else None
        if self.left_out is None:
            return Estimate(mean, seed_sd=seed_sd)
        freedom = self.left_out.shape[1] - 1
        sources = [(max(freedom * float(self.left_out.mean(0).var()), _SMALLEST_VARIANCE), freedom)]
        if seed_sd is not None:
            sources.append((seed_sd**2 / seeds, seeds - 1))
        variance = sum(part for part, _ in sources)
        degrees = variance**2 / sum(part**2 / count for part, count in sources)
        half = variance**0.5 * float(stats.t.ppf(0.975, degrees))
        p = 2 * float(stats.t.sf(abs(mean) / variance**0.5, degrees))
        return Estimate(mean, (max(mean - half, limits[0]), min(mean + half, limits[1])), p, seed_sd)


def macro_f1(counts: NDArray[np.float64]) -> NDArray[np.float64]:
    """`(..., class, 3)` frames that are hit, true and found, to the mean F1 of the classes that are true."""
    hits, true, found = np.moveaxis(counts, -1, 0)
    return np.asarray(f1(hits, true, found).mean(-1, where=true > 0))
