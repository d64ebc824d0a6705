"""What a user can say about files that do not say it themselves."""

import difflib
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from datetime import timedelta, timezone, tzinfo
from fnmatch import fnmatchcase, translate
from functools import cached_property
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import yaml

from hiar.errors import HiarError
from hiar.io import limits
from hiar.io.names import SHORT
from hiar.io.signal import LEVELS, NO_ACTIVITY, Kind
from hiar.io.text import read_text
from hiar.io.units import TIME_UNITS, parse_time_unit, parse_unit

READER_VERSION = 3


def _text(value: Any) -> str:
    if not isinstance(value, str | int | float | Path):
        raise ValueError("a single value")
    return str(value).strip()


def _choice(*choices: str, **aliases: str) -> Callable[[Any], str]:
    def parse(value: Any) -> str:
        text = _text(value).lower()
        if (text := aliases.get(text, text)) not in choices:
            raise ValueError(f"one of: {' '.join(choices)}")
        return text

    return parse


def _flag(value: Any) -> bool:
    yes, no = dict.fromkeys(("yes", "included", "1"), "true"), dict.fromkeys(("no", "removed", "0"), "false")
    return _choice("true", "false", **yes, **no)(value) == "true"


def _number(low: float, high: float, unit: str) -> Callable[[Any], float]:
    def parse(value: Any) -> float:
        text = _text(value).lower().removesuffix(unit.lower()).replace(",", ".")
        if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)? ?", text) or not low <= float(text) <= high:
            raise ValueError(f"a number from {low:g} to the limit of {high:g} {unit}")
        return float(text)

    return parse


def _zone(value: Any) -> tzinfo:
    if isinstance(value, tzinfo):
        return value
    try:
        if found := re.fullmatch(r"(?:UTC|GMT)?([-+])(\d\d?)(?::?(\d\d))?", _text(value), re.I):
            offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
            return timezone(-offset if found[1] == "-" else offset)
        return ZoneInfo("UTC" if _text(value).lower() == "utc" else _text(value))
    except (KeyError, ValueError, OSError):
        raise ValueError("a zone such as Europe/Berlin, UTC or +09:00") from None


def _encoding(value: Any) -> str:
    try:
        b"a,".decode(_text(value), "replace")
    except (LookupError, ValueError):
        raise ValueError("an encoding such as cp1252, cp1251, gbk or cp932") from None
    return _text(value)


def _columns(value: Any) -> tuple[str, ...]:
    return tuple(map(_text, value if isinstance(value, list | tuple) else _text(value).split(",")))


def _zero_level(value: Any) -> tuple[float, ...]:
    levels = tuple(map(_number(-1e10, 1e10, "counts"), _columns(value)))
    if len(levels) not in (1, 3):
        raise ValueError("one number, or one for each of x, y and z")
    return levels


def _patterns(value: Any) -> tuple[str, ...]:
    if isinstance(value, Mapping):
        raise ValueError('in quotes, as in "{subject}/{trial}.csv"')
    return tuple(map(_text, value if isinstance(value, list | tuple) else [value]))


def _time_unit(value: Any) -> str:
    return _choice(*TIME_UNITS)(parse_time_unit(_text(value)) or value)


def _parsed_by(parse: Callable[[Any], Any]) -> Any:
    return field(default=None, metadata={"parse": parse})


@dataclass(frozen=True)
class Settings:
    """The settings of one file or sensor; None leaves the matter to the file. docs/data.md describes them."""

    kind: Kind | None = _parsed_by(_choice(*SHORT, "other", **{x: kind for kind, x in SHORT.items()}))  # noqa: RUF009
    unit: str | None = _parsed_by(_text)
    rate_hz: float | None = _parsed_by(_number(1e-5, limits.RATE_HZ, "Hz"))
    device: str | None = _parsed_by(_text)
    gravity: bool | None = _parsed_by(_flag)
    time_column: str | None = _parsed_by(_text)
    time_unit: str | None = _parsed_by(_time_unit)
    time_format: str | None = _parsed_by(_text)
    date_order: str | None = _parsed_by(_choice("dmy", "mdy", "ymd"))
    timezone: tzinfo | None = _parsed_by(_zone)  # noqa: RUF009
    restarts: str | None = _parsed_by(_choice("join", "sort"))
    bursts: str | None = _parsed_by(_choice("spread", "keep"))
    offset_s: float | None = _parsed_by(_number(-1e7, 1e7, "s"))
    columns: tuple[str, ...] | None = _parsed_by(_columns)
    decimal: str | None = _parsed_by(_choice(".", ",", point=".", comma=","))
    encoding: str | None = _parsed_by(_encoding)
    level: str | None = _parsed_by(_choice(*LEVELS))
    ignore: bool | None = _parsed_by(_flag)
    zero_level: tuple[float, ...] | None = _parsed_by(_zero_level)
    subject_column: str | None = _parsed_by(_text)
    session_column: tuple[str, ...] | None = _parsed_by(_columns)
    label_column: tuple[str, ...] | None = _parsed_by(_columns)
    sensor_column: tuple[str, ...] | None = _parsed_by(_columns)
    missing: tuple[str, ...] | None = _parsed_by(_columns)
    inputs: tuple[str, ...] | None = _parsed_by(_columns)
    select: tuple[str, ...] | None = _parsed_by(_columns)
    parts: str | None = _parsed_by(lambda value: "".join(_patterns(value)[:1]))
    clips: bool | None = _parsed_by(_flag)
    sign: str | None = _parsed_by(_choice("ios", "android"))


NOTHING_SET = Settings()
_NO_RULES: frozenset[int] = frozenset()
_PARSERS = {x.name: x.metadata["parse"] for x in fields(Settings)}
_ALIASES = {"rate": "rate_hz", "units": "unit", "time_zone": "timezone", "zero": "zero_level"}
_ALIASES |= {"session_columns": "session_column", "label_columns": "label_column"}
_ALIASES |= {"sensor_columns": "sensor_column"}
_MAPPINGS = ("sensors", "names", "tiers", "label_names", "label_offsets_s")
_OF_A_STUDY = (*_MAPPINGS, "paths", "root", "no_activity")
_FOR_PEOPLE = ("name", "title", "description", "source", "license", "licence", "citation", "credit", "notes")


def _mapping(value: Any, place: str) -> dict[str, Any]:
    if value in (None, ""):
        return {}
    if not isinstance(value, Mapping):
        raise HiarError(f"{place} must be a mapping, written as `key: value`.")
    return {str(key): item for key, item in value.items()}


def _checked(parse: Callable[[Any], Any], value: Any, place: str) -> Any:
    try:
        return parse(value)
    except ValueError as error:
        given = f", not {value!r}" if isinstance(value, str | int | float) else ""
        raise HiarError(f"{place} must be {error}{given}.") from None


def _parse(given: Any, place: str) -> dict[str, Any]:
    out = {}
    for key, value in _mapping(given, place).items():
        name = key.strip().lower().replace("-", "_")
        if (name := _ALIASES.get(name, name)) not in _PARSERS:
            close = difflib.get_close_matches(name, [*_PARSERS, *_OF_A_STUDY], 1)
            remedy = f"Did you mean `{close[0]}`?" if close else f"Choose from: {', '.join(_PARSERS)}."
            raise HiarError(f"{place}: {key!r} is not a setting. {remedy}")
        if value is not None and not (isinstance(value, str) and value in ("", "null", "~")):
            out[name] = _checked(_PARSERS[name], value, f"{place}: `{key}`")
    return out


def code_key(code: str) -> str:
    """A label's code without what a spreadsheet changes, so that 01, 1 and 1.0 are one code."""
    return re.sub(r"^(-?)0*(\d+)([.,]0+)?$", r"\1\2", code)


def _label_names(given: dict[str, Any], place: str) -> dict[tuple[str, str], str]:
    names = {}
    for key, value in given.items():
        level, own = (
            (key, _mapping(value, place))
            if key in LEVELS and isinstance(value, Mapping)
            else ("", {key: value})
        )
        for code, name in own.items():
            names[level, code_key(code)] = _checked(_text, name, f"{place}: label_names: {code}")
            if not names[level, code_key(code)]:
                raise HiarError(f"{place}: label_names: {code} has no name. Give it one.")
    return names


def _is_glob(pattern: str) -> bool:
    return "*" in pattern or "?" in pattern or "[" in pattern


def matches(pattern: str, *names: str) -> bool:
    """Whether any name is `pattern`, or fits it as a glob, in any letter case."""
    pattern, folded = pattern.casefold(), [name.casefold() for name in names]
    return pattern in folded or (_is_glob(pattern) and any(fnmatchcase(name, pattern) for name in folded))


@dataclass(frozen=True)
class Options:
    """All that `dataset.yaml` and the caller have said.

    Attributes:
        rules: A pattern of sensor or file names (None for all) and its settings. Later rules win.
        names: A sensor's name, to the file or sensor that gets it.
        tiers: A label tier or column, to its level or to `ignore`.
        label_names: A level (empty for both) and a label's code, to the name of its class.
        label_offsets_s: A recording's name, to the seconds that are added to its labels.
        paths: Patterns that say what the names of folders and files mean.
        root: Where the data is, for a YAML file that is kept apart from it.
        labels: Whether labels are read at all.
        split: Whether a change of subject or session within a table begins a recording.
        listed: Whether the data set states its recordings and labels, so that no column is guessed to.
        reader_version: 1 or 2 gives the inputs and clocks that the release of that number gave.
    """

    rules: tuple[tuple[str | None, dict[str, Any]], ...] = ()
    names: dict[str, str] = field(default_factory=dict)
    tiers: dict[str, str] = field(default_factory=dict)
    label_names: dict[tuple[str, str], str] = field(default_factory=dict)
    paths: tuple[str, ...] = ()
    root: str = ""
    labels: bool = True
    split: bool = True
    listed: bool = False
    reader_version: int = READER_VERSION
    label_offsets_s: dict[str, float] = field(default_factory=dict)

    @classmethod
    def parse(cls, given: Any, place: str) -> "Options":
        common = _mapping(given, place)
        study = {k.lower(): common.pop(k) for k in list(common) if k.lower() in _OF_A_STUDY}
        sensors, names, tiers, label_names, offsets = (
            _mapping(study.get(k), f"{place}: `{k}`") for k in _MAPPINGS
        )
        no_activity = study.get("no_activity")
        idle = () if no_activity in (None, "") else _checked(_columns, no_activity, f"{place}: `no_activity`")
        rules = [
            (None, _parse(common, place)),
            *((k, _parse(v, f"{place}: {k}")) for k, v in sensors.items()),
        ]
        if (unit := rules[0][1].get("unit")) and not parse_unit(unit):
            raise HiarError(f"{place}: `unit` must be such as g, mg, m/s2, '1/256 g' or deg/s, not {unit!r}.")
        for key in ("ignore", "offset_s"):
            if key in rules[0][1]:
                raise HiarError(
                    f"{place}: `{key}` is for one sensor or file. Name it under `sensors`, or as NAME=VALUE."
                )
        return cls(
            tuple(sorted(rules, key=lambda rule: (rule[0] is not None, "*" not in (rule[0] or "")))),
            {k: _checked(_text, v, f"{place}: names: {k}") for k, v in names.items()},
            {k: _checked(_choice(*LEVELS, "ignore"), v, f"{place}: tiers: {k}") for k, v in tiers.items()},
            _label_names(label_names | dict.fromkeys(idle, NO_ACTIVITY), place),
            _checked(_patterns, study.get("paths") or (), f"{place}: `paths`"),
            _checked(_text, study.get("root") or "", f"{place}: `root`"),
            label_offsets_s={
                k: _checked(_PARSERS["offset_s"], v, f"{place}: label_offsets_s: {k}")
                for k, v in offsets.items()
            },
        )

    @classmethod
    def load(cls, path: Path) -> "Options":
        try:
            # Every value stays text: YAML's own rules would make 60 of the zone +01:00.
            given = _mapping(yaml.load(read_text(path), yaml.BaseLoader), str(path))
        except (yaml.YAMLError, RecursionError) as error:
            mark = getattr(error, "problem_mark", None)
            place = f"{path}, line {mark.line + 1}" if mark else path
            problem = getattr(error, "problem", None) or "it has characters or nesting that YAML cannot"
            raise HiarError(
                f"{place}: is not YAML ({problem}). Indent with spaces, and quote what starts with * or {{."
            ) from None
        given = {key: value for key, value in given.items() if key.lower() not in _FOR_PEOPLE}
        # A sensor's settings may also stand at the top, under its name.
        loose = [
            k
            for k, v in given.items()
            if isinstance(v, dict) and not any(isinstance(x, dict) for x in v.values())
        ]
        sensors = {key: given.pop(key) for key in loose if key.lower() not in (*_MAPPINGS, "paths", "parts")}
        return cls.parse(given, str(path)) | cls.parse({"sensors": sensors}, str(path))

    def __or__(self, later: "Options") -> "Options":
        return Options(
            self.rules + later.rules,
            self.names | later.names,
            self.tiers | later.tiers,
            self.label_names | later.label_names,
            later.paths or self.paths,
            later.root or self.root,
            self.labels and later.labels,
            self.split and later.split,
            self.listed or later.listed,
            min(self.reader_version, later.reader_version),
            self.label_offsets_s | later.label_offsets_s,
        )

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """A cache of layouts and plans, which spares working them out for each of many similar files."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {own.name: getattr(self, own.name) for own in fields(self)}

    @cached_property
    def _patterns(self) -> tuple[dict[str, list[int]], list[tuple[int, re.Pattern[str]]]]:
        """The indices of the rules by their pattern in lower case, and those of the globs among them."""
        exact: dict[str, list[int]] = {}
        for index, (pattern, _) in enumerate(self.rules):
            if pattern is not None:
                exact.setdefault(pattern.casefold(), []).append(index)
        return exact, [(i, re.compile(translate(x))) for x, own in exact.items() if _is_glob(x) for i in own]

    def _fitting(self, names: tuple[str, ...]) -> frozenset[int]:
        """The rules whose pattern fits any of `names`."""
        exact, globs = self._patterns
        if not exact:
            return _NO_RULES
        folded = list(map(str.casefold, names))
        if not globs and exact.keys().isdisjoint(folded):
            return _NO_RULES
        found = [index for name in exact.keys() & folded for index in exact[name]]
        return frozenset(found + [index for index, glob in globs if any(map(glob.match, folded))])

    def _merged(self, fitting: frozenset[int], for_all: bool) -> Settings:
        if (settings := self.memo.get((fitting, for_all))) is None:
            merged: dict[str, Any] = {}
            for index, (pattern, values) in enumerate(self.rules):
                if index in fitting or (for_all and pattern is None):
                    merged |= values
            settings = self.memo[fitting, for_all] = Settings(**merged) if merged else NOTHING_SET
        return settings

    @cached_property
    def _stated(self) -> frozenset[str]:
        return frozenset(setting for _, values in self.rules for setting in values)

    def sets(self, setting: str) -> bool:
        """Whether `setting` is given for any file or sensor."""
        return setting in self._stated

    def of(self, *names: str) -> Settings:
        """The settings of what goes by any of `names`."""
        return self._merged(self._fitting(names), True)

    def named(self, *names: str) -> Settings:
        """Only the settings that were given for one of `names`, and not those for all files."""
        return self._merged(self._fitting(names), False)

    def unused(self, seen: set[str]) -> list[str]:
        """The patterns of sensors and files that fit none of the names `seen`."""
        patterns = [
            *(rule[0] for rule in self.rules if rule[0]),
            *(Path(x).name for x in self.names.values()),
        ]
        return [pattern for pattern in dict.fromkeys(patterns) if not matches(pattern, *seen)]

    def units(self, *names: str) -> list[tuple[str, bool]]:
        """The units set for a sensor, in order of precedence, and whether each was set by its own name."""
        fitting = self._fitting(names)
        return [
            (values["unit"], pattern is not None and pattern.casefold() == names[0].casefold())
            for index, (pattern, values) in reversed(list(enumerate(self.rules)))
            if "unit" in values and (pattern is None or index in fitting)
        ]
