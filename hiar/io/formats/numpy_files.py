"""NumPy's .npy and .npz files. Pickled objects are refused, since opening one can run code."""

import re
import zipfile
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import IO, Any

from numpy.lib import format as npy
from numpy.typing import NDArray

from hiar.io import limits
from hiar.io.formats.registry import Contents, Request, container
from hiar.io.formats.variables import Variable, read_variables
from hiar.io.sources import Source

_Opener = Callable[[], AbstractContextManager[IO[bytes]]]
_PICKLED = "pickled Python objects, which hiar never opens. Save plain arrays of numbers or text."


def _read_npy(source: Source, request: Request) -> Contents:
    with source.parsing("a NumPy file"):
        if (variable := _variable(source.open, ())).dtype.hasobject:
            raise source.error(f"holds {_PICKLED}")
        variables = [variable]
        # The clips of X_train.npy have their labels in y_train.npy.
        for name in ("y", "Y", "labels", "subject", "subjects") if len(variable.lengths) == 3 else ():
            if (file := source.beside(name + re.sub(r"^[^\W_]+", "", source.filename))) and file != source:
                variables.append(_variable(file.open, (name,)))
        return read_variables([x for x in variables if not x.dtype.hasobject], request)


def _read_npz(source: Source, request: Request) -> Contents:
    with source.on_disk() as path, source.parsing("a NumPy archive"):
        members = [x for x in source.members(path) if x.endswith(".npy")][: limits.PARTS + 1]
        with zipfile.ZipFile(path) as archive:
            variables = [_variable(partial(archive.open, x), tuple(x[:-4].split("/"))) for x in members]
            for pickled in (x for x in variables if x.dtype.hasobject):
                source.warn(f"{pickled.name!r} holds {_PICKLED} It is left out.")
            return read_variables([x for x in variables if not x.dtype.hasobject], request)


def _variable(opener: _Opener, path: tuple[str, ...]) -> Variable:
    with opener() as stream:
        first_version = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0)(stream)
    if min(shape, default=0) < 0:
        raise ValueError("it declares a negative length")
    return Variable(path, shape, dtype, partial(_load, opener))


def _load(opener: _Opener) -> NDArray[Any]:
    with opener() as stream:
        return npy.read_array(stream, allow_pickle=False)


FORMATS = [container(_read_npy, ".npy"), container(_read_npz, ".npz")]
