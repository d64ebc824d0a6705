"""A recording's files as named sensors: what each is called, and what is stated of it."""

from collections import Counter
from dataclasses import dataclass, field
from functools import lru_cache

from hiar.errors import HiarError
from hiar.io.file_contents import FileSensor, RawLabel, SampleBlock
from hiar.io.names import SHORT, is_linear, kind_of, split_stem, without_kind, words_of
from hiar.io.settings import Options, matches
from hiar.io.signal import Kind
from hiar.io.sources import Source
from hiar.io.units import parse_unit, to_si
from hiar.io.vocabulary import VARIANT
from hiar.recordings.contents import File, RecordingFiles, is_file


@dataclass
class Named:
    """A sensor with its name. `aliases` are what else a setting may call it."""

    name: str
    device: str
    aliases: list[str]
    sensor: FileSensor
    block: SampleBlock


@dataclass
class Gathered:
    """A recording's sensors, and those of its `housekeeping` files. `RecordingFiles` describes the rest."""

    labels: list[RawLabel]
    seen: set[str]
    empty: list[HiarError]
    sensors: list[Named] = field(default_factory=list)
    housekeeping: list[Named] = field(default_factory=list)


def gather(contents: RecordingFiles, options: Options) -> Gathered:
    """Name the sensors of a recording's files, and apply the settings to them."""
    out = Gathered(contents.labels, contents.seen, contents.empty)
    holders = {}
    for file in contents.files:
        for named in _of_file(file):
            holders[id(named)] = file.holder
            (out.housekeeping if file.housekeeping else out.sensors).append(named)
    _tell_apart(out.sensors, [holders[id(x)] for x in out.sensors])
    _rename(out.sensors, options)
    for named in (*out.sensors, *out.housekeeping):
        out.seen.update(named.aliases, [named.name])
    if options.sets("ignore"):
        out.sensors = [x for x in out.sensors if not options.of(x.name, *x.aliases).ignore]
    sources: dict[str, Source] = {}
    for named in out.sensors:
        if named.name in sources:
            raise HiarError(
                f"{sources[named.name]} and {named.block.source} both give the sensor {named.name!r}. Rename "
                "one, set `ignore` for one, or make them two recordings."
            )
        sources[named.name] = named.block.source
    alone = sum(x.sensor.kind != "other" for x in out.sensors) == 1
    for named in out.sensors:
        _state(named, options, alone)
    return out


def _of_file(file: File) -> list[Named]:
    """A part of a file, such as a sheet, is named as a file of that stem would be."""
    parts: dict[str, list[SampleBlock]] = {}
    for block in file.blocks:
        parts.setdefault(block.source.part if file.has_sensor_parts else "", []).append(block)
    return [
        named
        for part, blocks in parts.items()
        for named in _name(blocks, part or file.stem, [*file.aliases, part] if part else file.aliases)
    ]


@lru_cache(maxsize=1024)
def _device_and_kind(name: str) -> tuple[str, Kind | None]:
    """Of `wrist_acc`, or of a freer name such as `Wrist Accelerometer`."""
    device, kind = split_stem(name)
    if not kind and (kind := kind_of(words := words_of(name))) in SHORT:
        device = "_".join(word for word in without_kind(words) if not VARIANT.fullmatch(word))
    return device, kind


def _name(blocks: list[SampleBlock], stem: str, aliases: list[str]) -> list[Named]:
    """The stem names a file's only sensor, or its only motion sensor. Others get the stem and their tags."""
    pairs = [(sensor, block) for block in blocks for sensor in block.sensors]
    main = [sensor for sensor, _ in pairs if sensor.kind != "other"] or [sensor for sensor, _ in pairs]
    device, stem_kind = _device_and_kind(stem)
    words = words_of(stem)
    found = []
    for sensor, block in pairs:
        if len(main) == 1 and sensor is main[0]:
            name = stem or sensor.tag or "sensor"
            if sensor.kind and split_stem(stem)[1] not in (None, sensor.kind):
                block.source.warn(
                    f"is named like a {stem_kind}, but its columns are of the kind {sensor.kind}, which is "
                    "used."
                )
            sensor.kind = sensor.kind or stem_kind
            sensor.linear |= is_linear(without_kind(words)[-1:])
            place = ""
        else:
            name, place = "_".join(filter(None, (device, sensor.tag))) or "sensor", sensor.place
            sensor.kind = sensor.kind or (stem_kind if stem_kind in SHORT else None)
        found.append(
            Named(name, "_".join(filter(None, (device, place))) or "device", list(aliases), sensor, block)
        )
    return found


def _tell_apart(sensors: list[Named], holders: list[str]) -> None:
    """Files of one name in different subfolders or archives are of different devices."""
    if len({x.name for x in sensors}) == len(sensors):
        return
    counts = Counter(x.name for x in sensors)
    clashing = {holder for x, holder in zip(sensors, holders, strict=True) if counts[x.name] > 1}
    for named, holder in zip(sensors, holders, strict=True):
        if len(clashing) > 1 and holder in clashing:
            named.aliases.append(named.name)
            named.name, named.device = (
                f"{holder}_{named.name}",
                f"{holder}_{named.device}".removesuffix("_device"),
            )


def _rename(sensors: list[Named], options: Options) -> None:
    """Apply `names`. A name with no kind, given to a file of several sensors, is their device's."""
    chosen = []
    for name, pattern in options.names.items():
        device, kind = _device_and_kind(name)
        device, kind = device or "device", kind if kind in SHORT else None
        hits = [x for x in sensors if matches(pattern, x.name)]
        hits = hits or [x for x in sensors if is_file(pattern, x.block.source, x.aliases)]
        if len(hits) > 1 and kind:
            hits = [x for x in hits if x.sensor.kind in (kind, None)] or hits
        if len(hits) > 1 and (kind or len({x.sensor.tag for x in hits}) < len(hits)):
            raise HiarError(
                f"{hits[0].block.source}: {pattern!r} fits several sensors "
                f"({', '.join(x.name for x in hits)}). Give one of them as {name!r}."
            )
        chosen += [
            (x, "_".join(filter(None, (name, x.sensor.tag))) if len(hits) > 1 else name, device, kind)
            for x in hits
        ]
    for named, name, device, kind in chosen:
        if kind and named.sensor.kind not in (None, kind) and not options.named(name).kind:
            raise named.block.source.error(
                f"is of the kind {named.sensor.kind}, so it cannot be {name!r}. Check `names` or --sensor."
            )
        # Two files may swap names, and must not keep each other's settings.
        named.aliases = [x for x in (*named.aliases, named.name) if x not in options.names]
        named.name, named.device, named.sensor.kind = name, device, named.sensor.kind or kind


def _state(named: Named, options: Options, alone: bool) -> None:
    """Put the settings over what the file says. Those for all files apply only where they fit."""
    sensor, source = named.sensor, named.block.source
    names = (named.name, *named.aliases)
    settings = options.of(*names)
    several = len(named.block.sensors) > 1
    own = settings.kind and (options.named(named.name) if several else options.named(*names)).kind
    overrides = alone and sensor.kind != "other"
    sensor.kind = own or (settings.kind if overrides else None) or sensor.kind or settings.kind
    axes = len(sensor.channels) == 3
    units = options.units(*names) if settings.unit else []
    if sensor.kind is None and axes:
        stated = [unit for unit, exact in units if exact or alone] + [sensor.unit]
        sensor.kind = getattr(parse_unit(stated[0]), "kind", None)
    if sensor.kind in SHORT and not axes:
        source.warn(
            f"{named.name} has {len(sensor.channels)} channels, not x, y and z, so they are plain channels."
        )
    if not axes or (sensor.kind is None and not set("".join(sensor.channels)) <= set("xyz123")):
        sensor.kind = "other"
    if sensor.kind in SHORT:
        sensor.channels = ("x", "y", "z")
    written = sensor.unit or sensor.usual_units.get(sensor.kind or "", "")
    fitting = (unit for unit, exact in units if exact or getattr(parse_unit(unit), "kind", "") == sensor.kind)
    if unit := next(fitting, None):
        try:
            factor = to_si(sensor.kind or "other", unit)
        except HiarError as error:
            raise source.error(f"`unit` of {named.name}: {error}") from None
        if sensor.kind in SHORT and (said := parse_unit(sensor.unit, sensor.kind)) and said.factor != factor:
            source.warn(f"its header has {named.name} in {said.name}, but `unit` says {unit}, which is used.")
    sensor.unit = unit or written
    if unit and sensor.former:
        sensor.former = sensor.former.with_stated_unit()
    # A zero level for all files is not meant for those whose values are in a unit already.
    in_counts = sensor.kind != "other" and (bool(sensor.zero) or not parse_unit(written))
    if zero := settings.zero_level and (
        options.named(*names).zero_level or (in_counts and settings.zero_level)
    ):
        if len(zero) not in (1, len(sensor.channels)):
            raise source.error(f"`zero_level` has 3 numbers, but {named.name} has no 3 axes. Give one.")
        sensor.zero = zero
    sensor.gravity = settings.gravity
    named.device = settings.device or named.device
