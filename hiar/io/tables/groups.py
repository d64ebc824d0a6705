"""Which of a table's columns of measurements belong together as one sensor."""

import re
from collections import Counter
from dataclasses import dataclass, replace

from hiar.io.names import SHORT, Column, is_linear, kind_of, without_kind, words_of
from hiar.io.settings import Settings
from hiar.io.signal import Kind
from hiar.io.tables.table import Table
from hiar.io.units import parse_unit
from hiar.io.vocabulary import VARIANT

_LETTERS: dict[str, Kind] = {"a": "accelerometer", "gf": "accelerometer", "g": "gyroscope", "w": "gyroscope"}
_LETTERS |= {"m": "magnetometer", "b": "magnetometer", "as": "gyroscope", "h": "magnetometer"}
_G_FORCE = (("g", "f"), ("gf",))
_ANGLES = {"roll", "pitch", "yaw", "azimuth"}
_MAGNITUDE = re.compile(
    r"(.* )?(absolute|abs|magnitude|norm|total|resultant|svm|vm)( .*)?|(tg f|a t|w t|b t|bt|mag)"
)


@dataclass(frozen=True)
class Group:
    """The columns of one sensor. `FileSensor` and `SampleBlock` describe the other attributes."""

    columns: tuple[int, ...]
    channels: tuple[str, ...]
    tag: str = ""
    kind: Kind | None = None
    unit: str = ""
    linear: bool = False
    place: str = ""
    since: int = 1


def group_columns(
    table: Table, columns: list[Column], values: list[int], settings: Settings, reader_version: int
) -> list[Group]:
    """The sensors that the columns `values` make up, motion sensors first."""
    if settings.kind == "other":
        return [_plain(columns, values)]
    if reader_version > 1:
        columns = _with_hidden_axes(columns, values)
    everywhere = [
        c for c, found in zip(columns, table.types, strict=True) if c.words and found in ("number", "stamp")
    ]
    common = set.intersection(*(set(c.words) for c in everywhere)) if everywhere else set()
    triples, quaternions = [], []
    for members in _axis_sets(table, columns, values):
        words = columns[members[0]].words
        if reader_version > 1 and (scalar := _scalar_part(columns, values, words)) is not None:
            tag = "_".join(
                "quat" if word in ("q", "element") else word for word in words if word not in common
            )
            quaternions.append(_plain(columns, sorted((scalar, *members)), tag or "quat"))
        elif not any("".join(c.words) == "".join(words) + "w" for c in columns):
            triples.append(_triple(table, columns, members, common))
    if reader_version > 2:
        triples = _without_moments(triples, columns)
    taken = {i for group in (*triples, *quaternions) for i in group.columns}
    rest = [i for i in values if i not in taken]
    if len(quaternions) == 1 and not triples and not rest:
        return quaternions
    if not triples or (
        len(triples) == 1 and triples[0].kind in (None, "other") and any(c.words == ("w",) for c in columns)
    ):
        return _without_axes(table, columns, values)
    others: dict[str, list[int]] = {}
    for i in rest:
        words = tuple(word for word in columns[i].words if word not in common)
        if table.types[i] != "empty" and not _is_magnitude(columns[i]):
            key = "orientation" if _ANGLES & set(words) else (words or ("value",))[0]
            others.setdefault("quat" if key in ("qw", "qx", "qy", "qz", "q") else key, []).append(i)
    groups = triples + quaternions + [_plain(columns, members, key) for key, members in others.items()]
    return sorted(_told_apart(groups, columns), key=lambda group: group.kind == "other")


def _without_moments(triples: list[Group], columns: list[Column]) -> list[Group]:
    """Mx, My and Mz beside Fx, Fy and Fz, or in newton metres, are a force plate's, and no magnetometer."""
    letters = ["".join(columns[x.columns[0]].words[-1:]) for x in triples]
    has_forces = {"f", "force"} & set(letters) and not any(x.kind == "accelerometer" for x in triples)
    if "m" not in letters or not (has_forces or any(re.fullmatch(r"N.?m+", x.unit) for x in triples)):
        return triples
    return [
        replace(x, kind="other", tag="_".join(columns[x.columns[0]].words), since=3)
        if own in ("f", "m")
        else x
        for x, own in zip(triples, letters, strict=True)
    ]


def _with_hidden_axes(columns: list[Column], values: list[int]) -> list[Column]:
    """Axes that only their company shows: ACC_0, ACC_1 and ACC_2; or alx, aly and alz."""
    numbered: dict[tuple[str, ...], list[int]] = {}
    lettered: dict[tuple[str, ...], list[int]] = {}
    for i in values:
        if (words := columns[i].words) and not columns[i].axis:
            if words[-1].isdigit() and kind_of(words[:-1]) in SHORT:
                numbered.setdefault(words[:-1], []).append(i)
            elif words[-1][-1] in "xyzw" and len(words[-1]) > 2:
                lettered.setdefault((*words[:-1], words[-1][:-1]), []).append(i)
    out = list(columns)
    for words, members in numbered.items():
        endings = {i: columns[i].words[-1] for i in members}
        # ACC_012 and ACC_01 beside them are the lengths of those axes together.
        lengths = [i for i, ending in endings.items() if ending in ("01", "02", "12", "012")]
        lengths = lengths if "012" in endings.values() else []
        axes = [i for i in members if i not in lengths]
        if [int(endings[i]) for i in axes] in ([0, 1, 2], [1, 2, 3]):
            for i, axis in zip(axes, "xyz", strict=True):
                out[i] = replace(columns[i], words=words, axis=axis)
            for i in lengths:
                out[i] = replace(columns[i], words=(*words, "magnitude"))
    for words, members in lettered.items():
        if sorted(columns[i].words[-1][-1] for i in members) == ["x", "y", "z"]:
            for i in members:
                out[i] = replace(columns[i], words=words, axis=columns[i].words[-1][-1])
    return out


def _axis_sets(table: Table, columns: list[Column], values: list[int]) -> list[list[int]]:
    """Each x, y and z that go together, in that order."""
    by_words: dict[tuple[tuple[str, ...], str], list[int]] = {}
    for i in values:
        if columns[i].axis:
            kind = getattr(parse_unit(columns[i].unit), "kind", "")
            by_words.setdefault((columns[i].words, kind), []).append(i)
    found = []
    for alike in by_words.values():
        # One table may give an acceleration twice, in two units.
        units = dict.fromkeys(columns[i].unit for i in alike)
        sets = [[i for i in alike if columns[i].unit == unit] for unit in units]
        for members in sets if all(len(own) == 3 for own in sets) else [alike]:
            axes = sorted(columns[i].axis for i in members)
            if len(set(axes)) < len(axes):
                twice = next(i for i in reversed(members) if axes.count(columns[i].axis) > 1)
                raise table.source.error(
                    f"has several columns like {columns[twice].name!r}. Tell them apart in the header "
                    "or with `columns`, as in wrist_acc_x and hip_acc_x."
                )
            if axes == ["x", "y", "z"]:
                found.append(sorted(members, key=lambda i: columns[i].axis))
    return found


def _scalar_part(columns: list[Column], values: list[int], words: tuple[str, ...]) -> int | None:
    """The w that makes a quaternion of the x, y and z named `words`."""
    if kind_of(words) in SHORT:
        return None
    for i in values:
        own = columns[i].words
        apart = "w" in own and tuple(word for word in own if word != "w") == words
        if not columns[i].axis and (apart or "".join(own) in ("".join(words) + "w", "w" + "".join(words))):
            return i
    return None


def _told_apart(groups: list[Group], columns: list[Column]) -> list[Group]:
    """Sensors that would have one tag, such as two accelerations, get their own words or their units."""
    counts = Counter(group.tag for group in groups)
    if len(counts) == len(groups):
        return groups
    # Physics Toolbox writes the g-force, which has gravity, beside an acceleration that has none.
    has_g_force = any(columns[group.columns[0]].words in _G_FORCE for group in groups)
    out: list[Group] = []
    for group in groups:
        words = columns[group.columns[0]].words
        if has_g_force and counts[group.tag] > 1 and group.kind == "accelerometer" and words not in _G_FORCE:
            group = replace(group, tag=f"linear_{group.tag}", linear=True)
        if any(other.tag == group.tag for other in out):
            alike = [other for other in groups if columns[other.columns[0]].words == words]
            own = words if len(alike) == 1 else words_of(group.unit)
            group = replace(group, tag="_".join(filter(None, ("".join(own), group.tag))))
        out.append(group)
    return out


def _is_magnitude(column: Column) -> bool:
    return any(_MAGNITUDE.fullmatch(" ".join(words)) for words in (column.words, words_of(column.name)))


def _without_axes(table: Table, columns: list[Column], values: list[int]) -> list[Group]:
    """Columns such as acc1, acc2 and acc3 are axes too. Any others are the channels of one sensor."""
    by_words: dict[tuple[str, ...], list[int]] = {}
    for i in values:
        words = columns[i].words
        by_words.setdefault(words[:-1] if words and words[-1].isdigit() else (str(i),), []).append(i)
    if all(len(members) == 3 and kind_of(words) in SHORT for words, members in by_words.items()):
        bare = [Column(c.name, c.words[:-1], "", c.unit) for c in columns]
        return [_triple(table, bare, members, set()) for members in by_words.values()]
    return [_plain(columns, values)]


def _plain(columns: list[Column], members: list[int], tag: str = "") -> Group:
    if all(columns[i].axis for i in members) and len({columns[i].words for i in members}) == 1:
        members = sorted(members, key=lambda i: columns[i].axis)
    channels = tuple(columns[i].name or str(n + 1) for n, i in enumerate(members))
    units = {columns[i].unit for i in members}
    return Group(
        tuple(members), channels, tag, "other" if tag else None, units.pop() if len(units) == 1 else ""
    )


def _triple(table: Table, columns: list[Column], members: list[int], common: set[str]) -> Group:
    words = columns[members[0]].words
    units = {columns[i].unit for i in members} - {""}
    if len({parse_unit(unit) or unit for unit in units}) > 1:
        raise table.source.error(
            f"the axes of one sensor have different units ({', '.join(sorted(units))}). Use one."
        )
    unit = min(units, default="g" if words in _G_FORCE else "")
    letters = _LETTERS.get("".join(words)) or (_LETTERS.get(words[-1]) if words else None)
    kind = kind_of(words)
    if kind is None:
        words = (() if "".join(words) in _LETTERS else words[:-1]) if letters else words
        # G may be gravities or gauss, so a unit decides only against a name that it cannot fit.
        hinted = letters or (None if words else kind_of(words_of(table.source.name)))
        by_unit = getattr(parse_unit(unit), "kind", None)
        kind = (
            hinted
            if hinted and (letters or unit) and (not by_unit or hinted == "other" or parse_unit(unit, hinted))
            else by_unit
        )
    own = tuple(word for word in words if word not in common)
    if kind not in SHORT:
        return Group(tuple(members), ("x", "y", "z"), "_".join(own), kind, unit, place="_".join(own))
    own = without_kind(own)
    place = "_".join(word for word in own if not VARIANT.fullmatch(word))

    return Group(
        tuple(members), ("x", "y", "z"), "_".join((*own, SHORT[kind])), kind, unit, is_linear(words), place
    )
