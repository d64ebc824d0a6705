"""Whether labels are atomic or composite."""

from hiar.errors import Code
from hiar.io.settings import Options, Settings, matches
from hiar.io.signal import LEVELS
from hiar.io.sources import Source


def level_of(tier: str, source: Source, settings: Settings, options: Options) -> str | None:
    """The level of a tier, a category or a label column; None if it is to be ignored."""
    if chosen := next(
        (level for pattern, level in options.tiers.items() if tier and matches(pattern, tier)), None
    ):
        return None if chosen == "ignore" else chosen
    said = [next((level for level in LEVELS if level in text.lower()), None) for text in (tier, source.stem)]
    if level := said[0] or settings.level or said[1]:
        return level
    remedy = f"`level`, or `tiers` for {tier!r}," if tier else "`level`"
    source.warn(
        f"its labels state no level, so they are taken as atomic. Set {remedy} to atomic or composite.",
        Code.NO_LEVEL,
        about=tier,
        setting={"level": "atomic"},
    )
    return "atomic"
