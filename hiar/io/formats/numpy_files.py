"""NumPy's .npy and .npz files. Pickled objects are refused, since opening one can run code."""

import re
import zipfile
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import IO, Any

from numpy.lib import format as npy
from numpy.typing import NDArray

from hiar.io import limits
from hiar.io.formats.registry import Contents, Request, container
from hiar.io.formats.variables import Variable, read_variables
from hiar.io.names import kind_of, words_of
from hiar.io.sources import Source

_Opener = Callable[[], AbstractContextManager[IO[bytes]]]
_PICKLED = "pickled Python objects, which hiar never opens. Save plain arrays of numbers or text."
# The labels and the subjects of X_train.npy are in files that have another word in place of its X.
_SAMPLE_WORDS = ("X", "x", "data", "samples", "signals", "windows", "segments", "clips")
_FACT_WORDS = ("y", "Y", "label", "labels", "subject", "subjects", "pid", "groups", "users", "participants")
_SAMPLE_WORD = re.compile(rf"(?<![^\W_])({'|'.join(_SAMPLE_WORDS)})(?![^\W_])")
_FACT_WORD = re.compile(rf"(?<![^\W_])({'|'.join(_FACT_WORDS)})(?![^\W_])")


def _read_npy(source: Source, request: Request) -> Contents:
    with source.parsing("a NumPy file"):
        if (variable := _variable(source.open, ())).dtype.hasobject:
            raise source.error(f"holds {_PICKLED}")
        if request.options.reader_version < 3 and len(variable.lengths) < 3:
            return read_variables([variable], request)
        if not request.alone and is_read_with_another(source):
            return Contents()
        files = _files_beside(source, variable)
        beside = _without_pickled([_variable(x.open, (word,)) for word, x in files.items()], source)
        if not beside or len(variable.lengths) == 3:
            return read_variables([variable, *beside], request)
        found = read_variables([replace(variable, path=("sensor",)), *beside], request)
        return Contents([replace(block, since=3) for block in found.blocks])


def is_read_with_another(source: Source) -> bool:
    """Whether a file has the labels or the subjects of an array beside it, as y_train.npy has."""
    if source.suffix != ".npy" or not _FACT_WORD.search(source.filename):
        return False
    for word in _SAMPLE_WORDS:
        if other := source.beside(_FACT_WORD.sub(word, source.filename, count=1)):
            with other.parsing("a NumPy file"):
                if source in _files_beside(other, _variable(other.open, ())).values():
                    return True
    return False


def _files_beside(source: Source, variable: Variable) -> dict[str, Source]:
    """The files with the labels and the subjects of clips or of a matrix X, by the word that says so."""
    name = source.filename
    if len(variable.lengths) < 2 or not (word := _SAMPLE_WORD.search(name) or re.match(r"[^\W_]+", name)):
        return {}
    before, after = name[: word.start()], name[word.end() :]
    is_an_axis = kind_of(words_of(source.stem)) or any(source.beside(before + z + after) for z in "zZ")
    if len(variable.lengths) != 3 and (is_an_axis or word[0] not in ("x", "X")):
        return {}
    return {x: file for x in _FACT_WORDS if (file := source.beside(before + x + after)) and file != source}


def _without_pickled(variables: list[Variable], source: Source) -> list[Variable]:
    for pickled in (x for x in variables if x.dtype.hasobject):
        source.warn(f"{pickled.name!r} holds {_PICKLED} It is left out.")
    return [x for x in variables if not x.dtype.hasobject]


def _read_npz(source: Source, request: Request) -> Contents:
    with source.on_disk() as path, source.parsing("a NumPy archive"):
        members = [x for x in source.members(path) if x.endswith(".npy")][: limits.PARTS + 1]
        with zipfile.ZipFile(path) as archive:
            variables = [_variable(partial(archive.open, x), tuple(x[:-4].split("/"))) for x in members]
            return read_variables(_without_pickled(variables, source), request)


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
