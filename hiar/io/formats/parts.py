"""The sheets of a workbook and the groups of other files, in which people keep sensors or recordings."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

from hiar.io import limits
from hiar.io.file_contents import RawLabel, SampleBlock
from hiar.io.formats.registry import Contents, Request
from hiar.io.levels import level_of
from hiar.io.names import kind_of, words_of
from hiar.io.patterns import LABEL_FIELDS, Pattern
from hiar.io.vocabulary import token_meaning

PartPath = tuple[str, ...]
_NUMBERED = ("{subject}", "{session}", "{trial}")
_LONGEST_PATH = 200  # A longer one fits no pattern.


def read_named_parts(parts: Mapping[PartPath, Callable[[Request], Contents]], request: Request) -> Contents:
    """Each part is a sensor, unless the setting `parts`, or names such as `P01`, make it a recording."""
    shared = _shared_depth(list(parts), request.source.stem)
    paths = {"_".join(path[shared:]): path for path in parts}
    are_numbered = any(_field_for(set(names)) in _NUMBERED for names in zip(*parts, strict=False))
    if len(parts) > limits.SENSORS and not pattern_depth(request) and not are_numbered:
        raise request.source.error(
            f"has more than the limit of {limits.SENSORS} sensors. If its sheets or groups are recordings, "
            'set `parts` to a pattern such as "{subject}_{label}".'
        )
    found = request.read_parts({name: parts[path] for name, path in paths.items()})
    sampled = [paths[name] for name in dict.fromkeys(block.source.part for block in found.blocks)]
    pattern = request.settings.parts or _guessed_pattern(sampled, request)
    if pattern and pattern.lower() != "none":
        depth = pattern.count("/") + 1
        names = {name for path in sampled if len(name := "/".join(path[:depth])) <= _LONGEST_PATH}
        fitted = Pattern(pattern, f"{request.source}: `parts`").fit(sorted(names), request.source.warn)
        for block in found.blocks:
            path = paths[block.source.part]
            if (values := fitted.get("/".join(path[:depth]))) is not None:
                _apply(values, path[depth:], block, request)
        if any(sampled) and not fitted:
            have = ", ".join(repr("/".join(path)) for path in sampled[:20])
            raise request.source.error(f"has no sheet or group that fits `parts`. They are: {have}.")
    if not request.settings.parts:
        _doubt_look_alikes(found.blocks, request)
    return found


def pattern_depth(request: Request) -> int:
    """How many levels of names the setting `parts` describes."""
    pattern = request.settings.parts or "none"
    return 0 if pattern.lower() == "none" else pattern.count("/") + 1


def _shared_depth(paths: Sequence[PartPath], stem: str) -> int:
    """The groups that hold everything say nothing of any one sensor, unless only they name its kind."""
    lacks_kind = len(paths) == 1 and not kind_of(words_of(stem))
    for depth, names in enumerate(zip(*paths, strict=False)):
        if len(set(names)) > 1 or (lacks_kind and kind_of(words_of(names[0]))):
            return depth
    return min(map(len, paths), default=0)


def _guessed_pattern(paths: Sequence[PartPath], request: Request) -> str:
    fields = [_field_for(set(names)) for names in zip(*paths, strict=False)]
    while fields and fields[-1] not in _NUMBERED:
        fields.pop()
    if len({path[: len(fields)] for path in paths}) < 2:
        return ""
    pattern = "/".join(fields)
    request.source.warn(
        f"has parts such as {'/'.join(paths[0])!r}, so it is read as several recordings. To confirm that, "
        f'set `parts` to "{pattern}". If they are sensors that were worn at the same time, set it to none.'
    )
    return pattern


def _field_for(names: set[str]) -> str:
    meanings = {name: token_meaning(name) for name in names}
    # One letter, as in S1 or R2, may as well name a sensor.
    fields = {
        f"{{{x.role}}}" if x and (x.certain or name[:3].isalpha()) else "" for name, x in meanings.items()
    }
    if len(fields) == 1 and fields <= set(_NUMBERED):
        return fields.pop()
    return "*" if len(names) == 1 else "{sensor}" if any(kind_of(words_of(x)) for x in names) else "{group}"


def _apply(values: dict[str, str], below: PartPath, block: SampleBlock, request: Request) -> None:
    """Give samples what the pattern makes of their part's names. The names `below` are their sensor's."""
    said = [(field, name) for field, name in values.items() if not field.removeprefix("ignore").isdigit()]
    sensor = [*(name for field, name in said if field == "sensor"), *below]
    block.source = replace(block.source, part="_".join(sensor))
    block.whose = (*(pair for pair in said if pair[0] != "sensor"), *block.whose)
    for field, name in said if request.options.labels else ():
        if field in LABEL_FIELDS and (
            level := level_of(field, request.source, request.settings, request.options)
        ):
            block.labels.append(RawLabel(block.source, 0, "", level, name, (math.nan,), (math.nan,)))


def _doubt_look_alikes(blocks: Iterable[SampleBlock], request: Request) -> None:
    """Parts that have the same columns may be recordings, whatever their names."""
    by_layout: dict[object, dict[str, None]] = {}
    for block in blocks:
        if not kind_of(words_of(block.source.part)):
            layout = tuple((sensor.tag, sensor.kind, sensor.channels) for sensor in block.sensors)
            by_layout.setdefault((block.whose, layout), {})[block.source.part] = None
    for first, second, *_ in (names for names in by_layout.values() if len(names) > 1):
        request.source.warn(
            f"{first!r} and {second!r} are taken as sensors that were worn at the same time. To confirm "
            'that, set `parts` to none. If they are recordings, set it to a pattern such as "{subject}" or '
            '"{subject}_{label}". To read only one, set `select`.'
        )
