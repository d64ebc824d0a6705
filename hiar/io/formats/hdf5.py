"""HDF5 files, through h5py. Only what the file itself stores is read: no link to another file is followed."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiar.io import limits
from hiar.io.formats.registry import Contents, Format, Hdf5, Request, container
from hiar.io.formats.variables import Variable, is_rate, read_variables
from hiar.io.sources import Source
from hiar.io.text import decode

MATLAB_REMEDY = "Save a table as CSV with writetable, a timetable with writetimetable, or else plain arrays."
_COLUMN_ATTRIBUTES = ("columns", "column_names", "channels", "channel_names")
_TEXT_BLOCK = 256  # Texts may share their bytes in the file, so their size shows only as they are read.
_MATLAB_NUMBERS = ("double", "single", "logical", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)))


def read_hdf5(source: Source, request: Request) -> Contents:
    try:
        import h5py
    except ImportError:
        raise source.error("is an HDF5 file, which needs h5py: pip install 'hiar[hdf5]'.") from None
    with (
        source.on_disk() as path,
        source.parsing("an HDF5 file"),
        h5py.File(path, "r", locking=False) as file,
    ):
        return request.read(Hdf5(file))


def _read_groups(content: Hdf5, request: Request) -> Contents:
    return read_variables(variables_in(content.file, (), request.source, set()), request)


def variables_in(group: Any, path: tuple[str, ...], source: Source, seen: set[Any]) -> Iterator[Variable]:
    """Those of a group and of the groups in it, but for the groups that are `seen` already."""
    import h5py

    seen.add(group.id)
    if len(path) > limits.NESTING or len(seen) > limits.PARTS:
        raise source.error(
            f"has more than the limit of {limits.PARTS} groups, or of {limits.NESTING} within each other. "
            "Split it."
        )
    yield from _rates(group, path)
    if "pandas_type" in group.attrs:
        yield from _pandas_frame(group, path, source)
        return
    for name in group:
        if str(name).startswith("#"):  # MATLAB keeps the contents of its cells and objects there.
            continue
        if (item := stored(group, name, source)) is None:
            continue
        if isinstance(item, h5py.Group) and item.id not in seen:
            yield from variables_in(item, (*path, str(name)), source, seen)
        elif isinstance(item, h5py.Dataset) and _holds_samples(item, source):
            yield from _rates(item, (*path, str(name)))
            yield _variable(item, (*path, str(name)), source)


def stored(group: Any, name: str, source: Source) -> Any:
    """The group or dataset of that name, or None if it is a link or keeps its values in other files."""
    import h5py

    link = group.get(name, getlink=True)
    if isinstance(link, h5py.SoftLink):  # Another name for something that is read under its own.
        return None
    item = group[name] if isinstance(link, h5py.HardLink) else None
    if item is None or (isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)):
        source.warn(f"{name!r} points to another file, which hiar never follows. It is left out.")
        return None
    return item


def _holds_samples(dataset: Any, source: Source) -> bool:
    import h5py

    matlab_class = text_attribute(dataset, "MATLAB_class")
    if matlab_class and matlab_class not in _MATLAB_NUMBERS:
        if matlab_class != "char":
            source.warn(f"{dataset.name!r} is a MATLAB {matlab_class}, so it is left out. {MATLAB_REMEDY}")
        return False
    # Of objects, only text is read. The others are references and ragged arrays.
    plain = not dataset.dtype.hasobject or h5py.check_string_dtype(dataset.dtype)
    return dataset.shape is not None and bool(plain)


def _variable(dataset: Any, path: tuple[str, ...], source: Source) -> Variable:
    attributes = {name.lower(): name for name in dataset.attrs}
    listed = next((dataset.attrs[attributes[x]] for x in _COLUMN_ATTRIBUTES if x in attributes), ())
    columns = listed.split(",") if isinstance(listed, str) else map(_as_text, np.ravel(listed))
    unit = text_attribute(dataset, attributes.get("units", attributes.get("unit", "unit")))
    load = partial(_load, dataset, source)
    return Variable(path, dataset.shape, dataset.dtype, load, tuple(x.strip() for x in columns), unit)


def _load(dataset: Any, source: Source) -> NDArray[Any]:
    # A chunk is unpacked whole, however little of it the dataset uses.
    source.check_expansion(math.prod(dataset.chunks or ()) * dataset.dtype.itemsize)
    if not _fields_fit(dataset.dtype):
        raise ValueError("a dataset's fields overlap")
    if not dataset.dtype.hasobject:
        return np.asarray(dataset[()])
    blocks, size = [], 0
    for start in range(0, len(dataset), _TEXT_BLOCK):
        blocks.append(dataset[start : start + _TEXT_BLOCK])
        source.check_expansion(size := size + sum(map(len, blocks[-1].flat)))
    return np.concatenate(blocks)


def _fields_fit(dtype: np.dtype[Any]) -> bool:
    """A damaged description can make a field wider than its place, and reading that crashes the process."""
    end = 0
    for field, offset, *_ in sorted((dtype.fields or {}).values(), key=lambda described: described[1]):
        if offset < end or not _fields_fit(field.base):
            return False
        end = offset + field.itemsize
    return end <= dtype.itemsize


def _rates(item: Any, path: tuple[str, ...]) -> list[Variable]:
    """The attributes that state a sampling rate, as if they were variables inside `item`."""
    return [Variable.of((*path, name), np.asarray(item.attrs[name])) for name in item.attrs if is_rate(name)]


def _pandas_frame(group: Any, path: tuple[str, ...], source: Source) -> Iterator[Variable]:
    """A DataFrame in pandas' fixed format: blocks of columns, the names of each block's, and an index."""
    if text_attribute(group, "pandas_type") != "frame":
        raise source.error(
            f"{group.name!r} is a pandas table, whose column names are pickles, which hiar never opens. "
            "Save it with to_parquet."
        )
    index = stored(group, "axis1", source) if "axis1" in group else None
    if index is not None and (kind := text_attribute(index, "kind")).startswith(
        ("datetime64", "timedelta64")
    ):
        dtype = np.dtype(kind if "[" in kind else f"{kind}[ns]")
        yield Variable((*path, "time"), index.shape, dtype, lambda: _load(index, source).view(dtype))
    elif index is not None and kind == "float":
        yield _variable(index, (*path, "time"), source)
    for name in (name for name in group if name.endswith("_values")):
        block, items = stored(group, name, source), stored(group, name.replace("values", "items"), source)
        if items.size > limits.COLUMNS:
            raise source.error(f"has more than the limit of {limits.COLUMNS} columns. Leave some out.")
        source.check_expansion(items.nbytes)
        columns = tuple(map(_as_text, _load(items, source)))
        if block.dtype.hasobject:
            source.warn(
                f"pandas has pickled the column {columns[0]!r}, so it is left out. Save it with to_parquet."
            )
        else:
            yield replace(_variable(block, (*path, ""), source), columns=columns)


def text_attribute(item: Any, attribute: str) -> str:
    values = np.ravel(item.attrs.get(attribute, ()))
    return _as_text(values[0]) if len(values) == 1 else ""


def _as_text(value: Any) -> str:
    return decode(value) if isinstance(value, bytes) else str(value)


FORMATS = [container(read_hdf5, ".h5", ".hdf5", ".hdf"), Format(Hdf5, lambda _: True, _read_groups)]
