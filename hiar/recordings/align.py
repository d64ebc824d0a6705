"""A recording's files on one clock."""

from collections.abc import Sequence
from dataclasses import replace

from hiar.io.clocks.stamps import Origin
from hiar.io.file_contents import SampleBlock
from hiar.io.names import words_of
from hiar.io.settings import Options
from hiar.recordings.gather import Named

_LONGEST_DELAY_S = 10.0


def align(sensors: Sequence[Named], options: Options) -> tuple[Origin, list[SampleBlock]]:
    """Move all times in place so that 0 is the earliest sample, and say when that was."""
    firsts = {id(x.block): x for x in reversed(sensors)}
    blocks = [x.block for x in reversed(firsts.values())]
    if not blocks:
        return Origin(), []
    if len(blocks) == 1 and not blocks[0].time_s[0]:
        return blocks[0].origin, blocks
    offsets = [options.named(x.name, *x.aliases).offset_s for x in reversed(firsts.values())]
    origins = _comparable(blocks)
    if len(blocks) > 1 and not any(offsets):
        origins = _by_sensor_clocks(list(reversed(firsts.values())), origins)
    kinds = ["absolute" if origin.absolute else origin.kind for origin in origins]
    # Clocks of different sorts cannot be compared, so each sort counts from its own earliest sample.
    bases = {kind: origins[kinds.index(kind)].seconds for kind in kinds}
    starts = [
        o.seconds - bases[kind] + float(s.time_s[0])
        for s, o, kind in zip(blocks, origins, kinds, strict=True)
    ]
    earliest = {kind: min(x for x, own in zip(starts, kinds, strict=True) if own == kind) for kind in kinds}
    starts = [
        round(x - earliest[kind], 6) + (offset or 0)
        for x, kind, offset in zip(starts, kinds, offsets, strict=True)
    ]
    lead = min(
        range(len(blocks)),
        key=lambda i: (["absolute", "own", "none"].index(kinds[i]), offsets[i] is not None),
    )
    zero = min(starts)
    origin = origins[lead].plus(float(blocks[lead].time_s[0]) - starts[lead] + zero)
    for block, start, kind, offset in zip(blocks, starts, kinds, offsets, strict=True):
        if shift := start - zero - float(block.time_s[0]):
            block.time_s += shift
            block.labels = [replace(x, shift_s=shift) for x in block.labels]
        if kind != kinds[lead] and offset is None:
            block.source.warn(
                "shares no clock with the recording's other files, so it is taken to start with them. "
                "Set its `offset_s` to confirm or correct that."
            )
    for block, offset in zip(blocks, offsets, strict=True):
        others = [other for other in blocks if other is not block]
        apart = all(o.time_s[0] > block.time_s[-1] or o.time_s[-1] < block.time_s[0] for o in others)
        if others and apart and offset is None and block.time_s[0] > 0:
            block.source.warn(
                f"starts at {block.time_s[0]:.6g} s, and overlaps no other sensor. If their clocks differ, "
                "set its `offset_s` or `timezone`."
            )
    return origin, blocks


def _by_sensor_clocks(sensors: Sequence[Named], origins: list[Origin]) -> list[Origin]:
    """The origins, with the files of one device put in step by its own clock.

    A phone stamps samples when they arrive, and each stream has its own delay. The shortest is the truest.
    """
    leads_s = {
        i: origin.seconds + float(x.block.time_s[0]) - x.block.sensor_clock_s
        for i, (x, origin) in enumerate(zip(sensors, origins, strict=True))
        if x.block.sensor_clock_s is not None
    }
    moved = list(origins)
    for i, lead_s in leads_s.items():
        shared = [
            s
            for j, s in leads_s.items()
            if abs(s - lead_s) < _LONGEST_DELAY_S and _one_device(sensors[i], sensors[j])
        ]
        moved[i] = origins[i].plus(min(shared) - lead_s)
    return moved


def _one_device(first: Named, second: Named) -> bool:
    """Two devices have two clocks, however well they were set. A plain sensor's device is its whole name."""
    shorter, longer = sorted((words_of(x.device) for x in (first, second)), key=len)
    is_plain = "other" in (first.sensor.kind, second.sensor.kind)
    return shorter == longer or (is_plain and longer[:-1] in (shorter, shorter[:-1]))


def _unwrapped(origins: list[Origin]) -> list[Origin]:
    """Devices that share a clock may start on either side of the moment at which it wraps round to 0."""
    firsts_s = {origin.wraps_s: origin.seconds for origin in reversed(origins)}
    return [
        x.plus(round((firsts_s[x.wraps_s] - x.seconds) / x.wraps_s) * x.wraps_s) if x.wraps_s else x
        for x in origins
    ]


def _comparable(blocks: Sequence[SampleBlock]) -> list[Origin]:
    """The origins, with ambiguous dates read so as to bring them together, and local times in UTC."""
    origins = _unwrapped([block.origin for block in blocks])
    dated = [origin for origin in origins if origin.absolute]
    if len(dated) < 2:
        return origins

    def spread(seconds: float) -> float:
        return sum(min(abs(x - seconds) for x in origin.readings) for origin in dated)

    anchors = sorted(dated[0].readings, key=spread)
    undecided = len(anchors) > 1 and abs(spread(anchors[0]) - spread(anchors[1])) < 1
    for i, origin in enumerate(origins):
        if origin.absolute:
            best, *other = sorted(origin.readings, key=lambda x: abs(x - anchors[0]))
            origins[i] = replace(origin, seconds=best, swapped_s=other[0] if other and undecided else None)
    zoned = [i for i, origin in enumerate(origins) if origin.kind == "utc"]
    for i, origin in enumerate(origins):
        if origin.kind != "local" or not zoned:
            continue
        offset_s = next((origins[j].utc_offset_s for j in zoned if origins[j].utc_offset_s is not None), None)
        starts = [origins[j].seconds + blocks[j].time_s[0] for j in (i, zoned[0])]
        if abs(starts[0] - (offset_s or 0) - starts[1]) > 900 and offset_s is None:
            raise blocks[i].source.error(
                f"its times name no zone, and those of {blocks[zoned[0]].source.filename} are in UTC. Set "
                "`timezone` to where it was recorded, such as Europe/Berlin."
            )
        origins[i] = replace(origin.plus(-(offset_s or 0)), kind="utc", utc_offset_s=offset_s)
    return origins
