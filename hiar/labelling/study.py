"""Opening a study, with labels or without, as the features of its frames."""

from collections.abc import Sequence

from hiar.data.corpus import Corpus
from hiar.data.describe import choose_sensors
from hiar.data.envelopes import with_envelopes
from hiar.data.spec import Spec
from hiar.errors import HiarError, warn
from hiar.io.signal import LEVELS
from hiar.labelling.frame_features import FrameFeatures, encode_tracks

MOST_RATE_HZ = 64.0  # as in training, so that both read the same cache
_NAMES_SHOWN = 10


def classes_by_level(corpus: Corpus) -> dict[str, list[str]]:
    """The classes that have timed labels, for each level that has any."""
    found = {(x.level, x.name) for summary in corpus.summaries for x in summary.labels if not x.weak}
    classes = {level: sorted(name for at, name in found if at == level) for level in LEVELS}
    return {level: names for level, names in classes.items() if names}


def encode_study(
    corpus: Corpus, hop_s: float, sensors: Sequence[str] | None, seed: int
) -> tuple[Spec, FrameFeatures]:
    """The frames of every recording, from the named sensors or else from those that all recordings have."""
    if seed < 0:
        raise HiarError(f"The seed is {seed}. Give 0 or more.")
    recorded = {name: own for name, own in corpus.sensors.items() if own}
    if not recorded:
        raise HiarError(f"{corpus.root}: has no samples. `hiar inspect` shows what hiar reads in it.")
    if unknown := sorted({*(sensors or ())} - (names := {s.name for own in recorded.values() for s in own})):
        raise HiarError(
            f"{corpus.root}: has no sensor {unknown[0]!r}. Choose from: {', '.join(sorted(names))}."
        )
    chosen = choose_sensors(recorded, sensors or _common_sensors(corpus), hop_s, MOST_RATE_HZ)
    spec = Spec(with_envelopes(chosen, corpus, list(recorded)), {}, hop_s)
    return spec, encode_tracks(corpus.tracks(spec), spec, seed, corpus.progress)


def _common_sensors(corpus: Corpus) -> list[str]:
    """Recordings that differ in their sensors would look like different kinds of movement."""
    having = {name: {(s.name, s.channels) for s in own} for name, own in corpus.sensors.items() if own}
    common = set.intersection(*having.values())
    if not common:
        first, *others = having
        other = min(others, key=lambda name: len(having[name] & having[first]))
        listed = [", ".join(sorted(sensor for sensor, _ in having[name])) for name in (first, other)]
        raise HiarError(
            f"{corpus.root}: its recordings have no sensor in common: {first!r} has {listed[0]}, and "
            f"{other!r} has {listed[1]}. Give each sensor one name and the same channels everywhere, with "
            "`names` in dataset.yaml, or choose sensors with --sensors."
        )
    if left_out := sorted({name for name, _ in set.union(*having.values()) - common}):
        warn(
            f"{corpus.root}: not every recording has {', '.join(left_out[:_NAMES_SHOWN])}, so only the other "
            "sensors are used. To choose them yourself, give --sensors."
        )
    return sorted(name for name, _ in common)
