"""MATLAB's .mat files: versions 5 to 7 through SciPy, and 7.3, which is HDF5.

SciPy trusts the sizes and types that a file declares, and a damaged file can crash it. So it is given a copy
in which each declaration has been checked, and which holds only numbers, text, structs and cells.
"""

import io
import math
import struct
import warnings
import zlib
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiar.io import limits
from hiar.io.formats.hdf5 import MATLAB_REMEDY, read_hdf5
from hiar.io.formats.registry import Contents, Request, container
from hiar.io.formats.variables import FEWEST_SAMPLES, Variable, read_variables
from hiar.io.sources import Source
from hiar.io.text import decode

_HEADER_BYTES = 128
_VERSION_5, _VERSION_7_3 = 0x0100, 0x0200
# The types of a file's elements ...
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
# ... and the classes of its matrices.
_CELL, _STRUCT, _CHAR, _NUMBERS = 1, 2, 4, range(6, 16)
_OBJECT = 17
_COMPLEX_FLAG = 0x800
_UNPACK_BYTES = 1 << 22


def _read(source: Source, request: Request) -> Contents:
    from scipy.io import loadmat

    header = source.first_bytes(_HEADER_BYTES)
    order = {b"IM": "<", b"MI": ">"}.get(header[126:], "")
    version = struct.unpack(f"{order}H", header[124:126])[0] if order else None
    if version == _VERSION_7_3:
        return read_hdf5(source, request)
    if version != _VERSION_5:
        raise source.error("is no MATLAB file of version 5 or later. Save it again with -v7.")
    with source.parsing("a MATLAB file"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="scipy")
        body = memoryview(source.read(limits.FILE_BYTES))[_HEADER_BYTES:]
        checker = _Checker(source, order)
        checked = io.BytesIO(b"".join([header, *checker.file(body)]))
        del body
        loaded = loadmat(checked)
        del checked
        found = [x for name in loaded if not name.startswith("__") for x in _variables(loaded[name], (name,))]
        for said in checker.left_out[:1]:
            message = f"{said}, which hiar cannot read. {MATLAB_REMEDY}"
            if all(x.samples < FEWEST_SAMPLES or x.dtype == np.uint8 for x in found):
                raise source.error(message)
            source.warn(f"{message} It is left out.")
        return read_variables(_with_cells_stacked(found), request)


def _with_cells_stacked(variables: list[Variable]) -> list[Variable]:
    """A cell array beside a vector that has a label for each cell becomes one array of clips."""
    counts = {x.size for x in variables if x.role == "label" and x.size == x.samples}
    members = defaultdict(list)
    for x in variables:
        is_clip = x.name.isdigit() and x.dtype.kind in "iuf" and len(x.shape) == 2
        members[x.group if is_clip else x.path].append(x)
    out = []
    for path, cells in members.items():
        if len(cells) > 1 and len(cells) in counts and len(widths := {min(x.shape) for x in cells}) == 1:
            shape = len(cells), max(x.samples for x in cells), widths.pop()
            cells = [Variable(path, shape, np.dtype(np.float32), partial(_padded, cells, shape))]
        out += cells
    return out


def _padded(cells: list[Variable], shape: tuple[int, int, int]) -> NDArray[np.float32]:
    """The cells as `(clip, time, channel)`, with NaN after the end of the shorter ones."""
    clips = np.full(shape, np.nan, np.float32)
    for clip, cell in zip(clips, cells, strict=True):
        clip[: cell.samples] = cell.load() if cell.shape[0] == cell.samples else cell.load().T
    return clips


def _variables(value: NDArray[Any], path: tuple[str, ...]) -> Iterator[Variable]:
    """The arrays in a variable. The members of a struct array or a cell array are numbered from 1."""
    if not value.dtype.hasobject:
        yield Variable.of(path, value)
        return
    items = value.ravel()
    for name in value.dtype.names or ("",):
        cells = items[name] if name else items
        own = (name,) if name else ()
        are_single = len(cells) > 1 and all(
            x is not None and x.size <= 1 and not x.dtype.hasobject for x in cells
        )
        if are_single:
            # One number or word for each sample, such as a label, or for each column.
            yield from Variable.of_list((*path, *own), [x.item() if x.size else None for x in cells])
            continue
        for index, cell in enumerate(cells):
            if cell is not None:  # A struct with no fields.
                yield from _variables(cell, (*path, *([str(index + 1)] if len(cells) > 1 else []), *own))


class _Checker:
    """Copies the elements of a version 5 file, uncompressed. A `ValueError` says which is damaged."""

    def __init__(self, source: Source, order: str) -> None:
        self._source, self._order = source, order
        self._unpacked_bytes = self._matrices = 0
        self.left_out: list[str] = []

    def file(self, body: memoryview) -> Iterator[bytes]:
        for kind, content in self._elements(body):
            if kind == _COMPRESSED:
                kind, content = next(self._elements(self._unpack(content)))
            if kind != _MATRIX:
                raise ValueError("it has something other than a variable")
            yield self._matrix(content, 0)

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        at = 0
        while at + 8 <= len(data):
            kind, size = struct.unpack_from(f"{self._order}II", data, at)
            if kind >> 16:  # An element of up to four bytes shares eight with its type and size.
                yield kind & 0xFFFF, data[at + 4 : at + 4 + min(kind >> 16, 4)]
                at += 8
                continue
            if at + 8 + size > len(data):
                raise ValueError("it is cut off")
            yield kind, data[at + 8 : at + 8 + size]
            at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)

    def _unpack(self, packed: memoryview) -> memoryview:
        unpacker, data = zlib.decompressobj(), bytearray()
        for start in range(0, len(packed), _UNPACK_BYTES):
            pending: bytes | memoryview = packed[start : start + _UNPACK_BYTES]
            while block := unpacker.decompress(pending, _UNPACK_BYTES):
                self._unpacked_bytes += len(block)
                self._source.check_expansion(self._unpacked_bytes)
                data += block
                pending = unpacker.unconsumed_tail
        return memoryview(data)

    def _element(self, kind: int, content: bytes | memoryview) -> bytes:
        return b"".join(
            [struct.pack(f"{self._order}II", kind, len(content)), content, bytes(-len(content) % 8)]
        )

    def _matrix(self, content: memoryview, depth: int) -> bytes:
        """A matrix has its flags, shape and name; a struct, its field names; and then values or matrices."""
        self._matrices += 1
        if depth > limits.NESTING or self._matrices > limits.LABELS:
            raise ValueError(f"its cells pass the limit of {limits.LABELS}, or of {limits.NESTING} levels")
        if not len(content):
            return self._element(_MATRIX, b"")
        elements = self._elements(content)
        head = [next(elements) for _ in range(3)]
        flags, _ = struct.unpack(f"{self._order}II", head[0][1])
        kind = flags & 0xFF
        if kind not in (_CELL, _STRUCT, _CHAR, *_NUMBERS) or flags & _COMPLEX_FLAG:
            # An object has its name, the word MCOS and its class where a matrix has its shape and name.
            name, what = (
                (head[1][1], next(elements)[1])
                if kind == _OBJECT
                else (head[2][1], b"sparse or complex matrix")
            )
            self.left_out.append(
                f"{decode(bytes(name[:99])) or 'a member'!r} is a MATLAB {decode(bytes(what[:99]))}"
            )
            return self._element(_MATRIX, b"") if depth else b""
        shape = np.frombuffer(head[1][1], f"{self._order}i4").tolist()
        count = math.prod(shape)
        head += [next(elements) for _ in range({_STRUCT: 2, _CELL: 0}.get(kind, 1))]
        if min(shape) < 0 or count > len(content) or any(own not in _PLAIN_TYPES for own, _ in head):
            raise ValueError("a variable declares more values than it has, or an unknown type")
        if kind == _STRUCT:
            (name_bytes,) = struct.unpack(f"{self._order}i", head[3][1])
            count *= len(head[4][1]) // name_bytes
        parts = [self._element(*element) for element in head]
        for _ in range(count if kind in (_CELL, _STRUCT) else 0):
            own, member = next(elements, (None, content))
            if own != _MATRIX:
                raise ValueError("a cell or struct lacks some of its members")
            parts.append(self._matrix(member, depth + 1))
        return self._element(_MATRIX, b"".join(parts))


FORMATS = [container(_read, ".mat")]
