"""Named arrays as tables, for MATLAB, HDF5, NumPy and JSON files.

The arrays of one group that have one length are the columns of a table, which is then read like a CSV file.
"""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiar.io import limits, vocabulary
from hiar.io.clocks.dates import DAY_S
from hiar.io.clocks.stamps import Device
from hiar.io.formats.clips import Clips, read_clips, time_step
from hiar.io.formats.parts import pattern_depth, read_named_parts
from hiar.io.formats.registry import Contents, Request, is_selected
from hiar.io.names import SHORT, kind_of, parse_column, spelling, words_of
from hiar.io.sources import Source
from hiar.io.tables.roles import role_by_name
from hiar.io.tables.table import check_size, check_width, memory_table
from hiar.io.text import decode

FEWEST_SAMPLES = 10  # A shorter array is taken as a parameter, such as a calibration matrix.
_RATE = re.compile(r"(fs|sr|srate|sfreq|hz|(sampl\w* ?)?(rate|freq|frequency))( ?hz)?")
_LONGEST_TEXT = 200  # of one cell
_NAMES = re.compile(r"(col(umn)?|ch(annel)?|field|var(iable)?|feature|signal)?s? ?(header|name|label)?s?")
# MATLAB counts days from the year 0. These are the years 1970 and 2100.
_DATENUMS = (719_529, 767_011)


@dataclass(frozen=True)
class Variable:
    """An array in a file, which is loaded only once its declared size has passed the limits.

    Attributes:
        path: The groups that hold it, and its name.
        columns: Names that the file gives its columns.
        unit: That which the file gives its values.
    """

    path: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    load: Callable[[], NDArray[Any]]
    columns: tuple[str, ...] = ()
    unit: str = ""

    @classmethod
    def of(cls, path: tuple[str, ...], array: NDArray[Any]) -> "Variable":
        return cls(path, array.shape, array.dtype, lambda: array)

    @classmethod
    def of_list(cls, path: tuple[str, ...], value: Any) -> list["Variable"]:
        """The variable that a number, or a list of numbers, short texts or equally long lists, makes."""
        if isinstance(value, list):
            first = next((x for x in value if x is not None), None)
            if isinstance(first, list) and len(first) <= FEWEST_SAMPLES:
                value = [[None] * len(first) if x is None else x for x in value]
        try:
            # Names such as 01 stay text.
            if not (isinstance(value, list) and isinstance(first, str) and role_by_name("".join(path[-1:]))):
                return [cls.of(path, np.array(value, np.float64))]
        except (ValueError, TypeError, OverflowError):
            if not isinstance(value, list):
                return []
        if any(isinstance(x, list | dict) or len(str(x)) > _LONGEST_TEXT for x in value):
            return [cls.of(path, np.zeros(len(value), "V1"))]  # It is left out with a warning.
        return [cls.of(path, np.array(["" if x is None else str(x) for x in value], object))]

    @property
    def name(self) -> str:
        return self.path[-1] if self.path else ""

    @property
    def group(self) -> tuple[str, ...]:
        return self.path[:-1]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def samples(self) -> int:
        """The longer axis is time, whichever it is."""
        return max(self.shape, default=1) if self.size else 0

    @property
    def lengths(self) -> list[int]:
        """The shape without its axes of length 1."""
        return [length for length in self.shape if length > 1]

    @property
    def role(self) -> str | None:
        """`label` for such as `y_train`, and `subject` for such as `subjects`, if it has one axis or two."""
        name = " ".join(word for word in words_of(self.name) if not vocabulary.SPLIT.fullmatch(word))
        role = "label" if name == "y" else role_by_name(name) or role_by_name(re.sub("e?s$", "", name))
        return ("subject" if name == "groups" else role) if 0 < len(self.lengths) < 3 else None

    @property
    def split(self) -> str:
        return "".join(filter(vocabulary.SPLIT.fullmatch, words_of(" ".join(self.path))))

    @property
    def is_clock(self) -> bool:
        return self.size == self.samples and parse_column(self.name).is_time


def is_rate(name: str) -> bool:
    """Whether a number of this name is a sampling rate."""
    return bool(_RATE.fullmatch(spelling(name)))


def read_variables(variables: Iterable[Variable], request: Request) -> Contents:
    source = request.source
    listed = list(islice(variables, limits.PARTS + 1))
    if len(listed) > limits.PARTS:
        raise source.error(f"has more than the limit of {limits.PARTS} variables. Split it.")
    rates = _rates(listed)
    listed = _with_names(listed, source)
    if stacks := _stacks_of_clips(listed, request):
        return _read_stacks(stacks, listed, request)
    series = [x for x in listed if x.samples >= FEWEST_SAMPLES]
    chosen = _chosen([x for x in series if not x.is_clock], request)
    check_size(sum(x.size * len(x.dtype.names or "1") for x in chosen), source)
    tables: dict[tuple[str, ...], dict[int, list[Variable]]] = {}
    for variable in chosen:
        group = variable.path[: max(len(variable.group), pattern_depth(request))]
        tables.setdefault(group, {}).setdefault(variable.samples, []).append(variable)
    clocks = [x for x in series if x.is_clock]
    for group, by_length in tables.items():
        for samples, columns in by_length.items():
            columns[:0] = _clocks_of(group, samples, clocks)
    # A clock that serves several groups is loaded for each.
    loaded = [x for by_length in tables.values() for columns in by_length.values() for x in columns]
    source.check_expansion(sum(x.size * max(x.dtype.itemsize, 1) for x in loaded))
    parts = {group: partial(_read_group, list(own.values()), rates) for group, own in tables.items()}
    return read_named_parts(parts, request)


def _stacks_of_clips(variables: list[Variable], request: Request) -> list[tuple[Variable, int]]:
    """The arrays that hold clips, each with the number of those. None do if the file is one of samples."""
    found = []
    labels = [x for x in variables if x.role == "label"]
    for x in variables if request.settings.clips is not False else ():
        if x.role or x.dtype.kind not in "iuf" or (x.path and not is_selected(request.settings, *x.path)):
            continue
        counts = [y.samples for y in labels if y.split == x.split and y.samples in x.lengths]
        # A matrix whose longer axis has the labels is a table, and `clips` judges its rows.
        has_rows = len(x.lengths) == 2 and counts and FEWEST_SAMPLES <= counts[0] < x.samples
        if len(x.lengths) == 3 or has_rows:
            found.append((x, (counts or x.lengths)[0]))
    stacked = {x.path for x, _ in found}
    others = [x for x in variables if not x.role and x.path not in stacked and x.samples >= FEWEST_SAMPLES]
    # Rotation matrices or joints, say, stand beside a clock or a matrix that has as many samples.
    lengths = {x.samples for x in others if x.is_clock or len(x.lengths) == 2}
    has_samples = any(count in lengths for _, count in found) and not request.settings.clips
    is_smaller = max((x.size for x, _ in found), default=0) < max((x.size for x in others), default=0)
    return [] if has_samples or is_smaller else found


def _read_stacks(stacks: list[tuple[Variable, int]], variables: list[Variable], request: Request) -> Contents:
    """Arrays of one split, such as `acc_train` and `gyro_train`, are channels of the same clips."""
    source, found, rates = request.source, Contents(), _rates(variables)
    check_size(sum(x.size for x, _ in stacks), source)
    source.check_expansion(sum(x.size * x.dtype.itemsize for x, _ in stacks))
    for split in dict.fromkeys(x.split for x, _ in stacks):
        own = [(x, count) for x, count in stacks if x.split == split]
        channels: dict[str, NDArray[Any]] = {}
        for stack, count in own:
            channels |= _channels(stack, count, len(own) > 1, request)
        beside = {x.role: x for x in variables if x.split == split and count in x.lengths}
        facts = [_one_for_each(beside[x], count, source) if x in beside else () for x in ("label", "subject")]
        length = next(iter(channels.values())).shape[1]
        source.warn(
            f"is read as {count} {'' if 'label' in beside else 'unlabelled '}clips of {length} samples. "
            "For another order of the axes, give the array to hiar.ClipClassifier."
        )
        rate_hz = rates.get(stack.path) or rates.get(stack.group) or rates.get(())
        for block in read_clips(Clips(channels, facts[0], facts[1], rate_hz), request).blocks:
            block.whose = (("split", split), *block.whose) if split else block.whose
            found.blocks.append(block)
    return found


def _channels(stack: Variable, count: int, needs_name: bool, request: Request) -> dict[str, NDArray[Any]]:
    """Each channel as `(clip, time)`. Beside the axis of the `count` clips, the longer one is time."""
    values = np.atleast_3d(np.moveaxis(stack.load().squeeze(), stack.lengths.index(count), 0))
    values = values if values.shape[1] >= values.shape[2] else values.swapaxes(1, 2)
    is_one_series = time_step(values[:200], 0) < time_step(values[:200], 1) == np.inf
    if (is_one_series or values.shape[1] < FEWEST_SAMPLES) and not request.settings.clips:
        raise request.source.error(
            f"{stack.name or 'its array'!r} has the shape {stack.shape}, but is unlike clips. "
            "Save it as (sample, channel) or, if it does hold clips, set `clips` to true."
        )
    width, words = values.shape[2], tuple(x for x in words_of(stack.name) if x != stack.split)
    names = [str(i + 1) for i in range(width)]
    if len(stack.columns) == width:
        names = list(stack.columns)
    elif needs_name or kind_of(words):
        names = [" ".join((*words, x)).strip() for x in {1: [""], 3: ["x", "y", "z"]}.get(width, names)]
    return dict(zip(names, values.transpose(2, 0, 1), strict=True))


def _one_for_each(variable: Variable, count: int, source: Source) -> Any:
    """The `count` names in a vector. One-hot rows give the number of their class, from 0."""
    source.check_expansion(variable.size * variable.dtype.itemsize)
    values = np.moveaxis(variable.load(), variable.shape.index(count), 0).reshape(count, -1)
    if values.shape[1] > 1 and not _is_one_hot(values):
        raise source.error(
            f"{variable.name!r} has several values a row, and is not one-hot. Give one label a row."
        )
    return np.where(values.any(1), values.argmax(1), np.nan) if values.shape[1] > 1 else _plain(values[:, 0])


def _is_one_hot(values: NDArray[Any]) -> bool:
    has_flags = values.dtype.kind in "biuf" and np.isin(values, (0, 1)).all()
    return bool(has_flags and values.sum() <= max(values.shape))


def _rates(variables: list[Variable]) -> dict[tuple[str, ...], float]:
    """The rates that the file states, by the path that each applies to."""
    stated = (x for x in variables if x.size == 1 and x.dtype.kind in "iuf" and is_rate(x.name))
    return {x.group: rate_hz for x in stated if 0 < (rate_hz := float(x.load().item())) < math.inf}


def _with_names(variables: list[Variable], source: Source) -> list[Variable]:
    """A list such as `colheaders` names the columns of the matrix beside it, and `y` beside `X` is labels."""
    lists = {
        (x.group, x.size): x
        for x in variables
        if x.dtype.kind in "SUO" and 1 < x.size <= limits.COLUMNS and _NAMES.fullmatch(spelling(x.name))
    }
    beside_a_matrix = {x.group for x in variables if x.size > x.samples >= FEWEST_SAMPLES}
    y_is_labels = beside_a_matrix - {x.group for x in variables if x.name.lower() == "z"}
    named, used = [], set()
    for variable in variables:
        width = variable.size // max(variable.samples, 1)
        columns: tuple[str, ...] = ()
        if names := lists.get(
            (variable.group, min(variable.lengths) if len(variable.lengths) == 3 else width)
        ):
            source.check_expansion(names.size * names.dtype.itemsize)
            columns = tuple(str(x).strip() for x in _plain(names.load().ravel()))
        # A list called `labels` in which names come again has the classes of clips.
        if names and (names.role != "label" or len(set(columns)) == len(columns)):
            used.add(names.path)
            variable = replace(variable, columns=columns)
        elif variable.role == "label" and variable.group in y_is_labels and not role_by_name(variable.name):
            variable = replace(variable, columns=("label",))
        named.append(variable)
    return [x for x in named if x.path not in used]


def _chosen(series: list[Variable], request: Request) -> list[Variable]:
    """The variables that `select` names, by their own name or a group's, if they can be columns."""
    source, chosen, refused = request.source, [], []
    for variable in series:
        paths = ["/".join(variable.path[: i + 1]) for i in range(len(variable.path))]
        if variable.path and not is_selected(request.settings, *variable.path, *paths):
            continue
        title = repr(paths[-1]) if paths else "its array"
        if len(variable.lengths) > 2:
            refused.append(
                f"{title} has the shape {variable.shape}, not (sample, channel) or (clip, time, channel)."
            )
        elif variable.dtype.kind not in "biufMmSUO" and not variable.dtype.names:
            refused.append(f"{title} holds neither real numbers nor text.")
        else:
            check_width(variable.size // variable.samples * len(variable.dtype.names or "1"), source)
            chosen.append(variable)
    if refused and all(x.role for x in chosen):
        raise source.error(f"{refused[0]} Save it again.")
    if not chosen and series:
        names = ", ".join("/".join(x.path) for x in series[:20])
        raise source.error(f"has nothing that `select` names. Choose from: {names}.")
    if not chosen:
        raise source.no_samples(f"has no samples: no array in it has {FEWEST_SAMPLES} numbers in a row.")
    for reason in refused:
        source.warn(f"{reason} It is left out.")
    return chosen


def _clocks_of(group: tuple[str, ...], samples: int, clocks: list[Variable]) -> list[Variable]:
    """The clocks of that length in the group or, failing those, in the nearest group around it."""
    for depth in range(len(group), -1, -1):
        if found := [x for x in clocks if x.group == group[:depth] and x.samples == samples]:
            return found
    return []


def _read_group(
    tables: list[list[Variable]], rates: dict[tuple[str, ...], float], request: Request
) -> Contents:
    if len(tables) == 1:
        return _read_table(tables[0], rates, request)
    # A rate is stated for one length only, and nothing says which. Short arrays are often lists of events.
    longest = max(columns[0].samples for columns in tables)
    found, untimed = Contents(), []
    for columns in tables:
        values = [x for x in columns if not x.is_clock]
        timed = len(values) < len(columns) or any(x.path in rates or x.dtype.names for x in values)
        if not timed and columns[0].samples < 0.99 * longest:
            untimed.append(values[0].name)
            continue
        contents = _read_table(columns, rates, request)
        for block in contents.blocks:
            for sensor in block.sensors:
                if len(values) == len(block.sensors) == 1 or not sensor.tag:
                    sensor.tag = _tag(values[0].name)
                    sensor.place = sensor.tag.rpartition("_")[0]
        found.blocks += contents.blocks
    if untimed:
        request.source.warn(
            f"{untimed[0]!r} is shorter than the other arrays and has no clock ({len(untimed)} in all), "
            "so it is left out. To read it, set `select` and `rate_hz`."
        )
    return found


def _tag(name: str) -> str:
    words = words_of(name)
    kind = kind_of(words[-1:])
    return "_".join((*words[:-1], SHORT[kind]) if kind in SHORT else words)


def _read_table(
    variables: Sequence[Variable], rates: dict[tuple[str, ...], float], request: Request
) -> Contents:
    import pandas as pd

    names, columns = [], []
    check_width(len(variables), request.source)
    for variable in variables:
        if variable.role == "label" and variable.size > variable.samples and _is_one_hot(variable.load()):
            variable = Variable.of(("label",), _one_for_each(variable, variable.samples, request.source))
        for name, column in _columns(variable, unnamed=len(variables) == 1):
            names.append(f"{name} ({variable.unit})" if name and variable.unit else name)
            is_date = request.source.suffix == ".mat" and parse_column(name).is_time and _is_datenum(column)
            columns.append(_dates(column) if is_date else _plain(column))
    check_width(len(columns), request.source)
    frame = pd.DataFrame(dict(enumerate(columns)), copy=False)
    if any(names):
        frame.columns = names
    path = variables[-1].path
    rate_hz = next((rates[path[:i]] for i in range(len(path), -1, -1) if path[:i] in rates), None)
    table = memory_table(frame, request.source, request.settings)
    motion = request.motion or any(kind_of(words_of(x.name)) in SHORT for x in variables)
    return replace(request, motion=motion).read(replace(table, device=Device(rate_hz=rate_hz)))


def _columns(variable: Variable, unnamed: bool) -> list[tuple[str, NDArray[Any]]]:
    """A variable's columns with their names. If they stay `unnamed`, the first may prove a clock."""
    array = variable.load()
    if array.dtype.names:
        fields = [Variable.of((name,), array.reshape(-1)[name]) for name in array.dtype.names]
        return [column for field in fields for column in _columns(field, False)]
    array = np.moveaxis(array, array.shape.index(variable.samples), 0).reshape(variable.samples, -1)
    width, name = array.shape[1], variable.name
    if len(variable.columns) == width:
        names = [f"{name} {x}" if x.lower() in ("x", "y", "z") else x for x in variable.columns]
    elif width == 1:
        names = [name]
    elif width == 3 and name:
        names = [f"{name} {axis}" for axis in "xyz"]
    elif width == 4 and kind_of(words_of(name)) in SHORT and _rises(array[:, 0]):
        names = ["time", *(f"{name} {axis}" for axis in "xyz")]
    else:
        names = ["" if unnamed else f"{name} {i + 1}" for i in range(width)]
    return list(zip(names, array.T, strict=True))


def _rises(column: NDArray[Any]) -> bool:
    return column.dtype.kind in "iuf" and bool((column[1:] >= column[:-1]).all() and column[-1] > column[0])


def _is_datenum(column: NDArray[Any]) -> bool:
    if column.dtype.kind != "f" or not _DATENUMS[0] < column[0] <= column[-1] < _DATENUMS[1]:
        return False
    # A clock in seconds could have such values too, but it would be too fast for any sensor.
    return bool((column[-1] - column[0]) / len(column) < 1 / limits.RATE_HZ)


def _dates(datenums: NDArray[Any]) -> NDArray[Any]:
    """To the tenth of a millisecond, which is all that such numbers hold."""
    microseconds = np.round((datenums - _DATENUMS[0]) * DAY_S * 1e6, -2)
    known = np.abs(microseconds) < 1e17
    return np.where(known, np.where(known, microseconds, 0).astype("M8[us]"), np.datetime64("NaT", "us"))


def _plain(column: NDArray[Any]) -> NDArray[Any]:
    """A column in a type that Arrow takes."""
    if column.dtype.kind in "SO":
        return np.array([decode(x) if isinstance(x, bytes) else str(x) for x in column.tolist()], object)
    if column.dtype.kind == "f" and column.dtype.itemsize not in (4, 8):
        return column.astype(np.float64)
    return column.astype(column.dtype.newbyteorder("="), copy=False)
