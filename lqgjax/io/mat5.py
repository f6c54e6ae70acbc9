"""MATLAB's level 5 format, which ``save -v6`` and ``save -v7`` write.

SciPy's reader allocates whatever sizes a file declares, and a damaged or deeply nested file can
crash the interpreter in it. This one reads only numbers, text and structs, and checks each size.
"""

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError
from .matlab import NOT_A_MATRIX, densify, matlab_object
from .variables import MAX_VARIABLES, Unreadable, Variables, check_nesting

# The types of data elements, and then the classes of arrays.
_DTYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_DTYPES |= {13: "u8", 16: "u1", 17: "u2", 18: "u4"}
_MATRIX, _COMPRESSED = 14, 15
_STRUCT, _OBJECT, _CHAR, _SPARSE, _LAST_NUMERIC, _OPAQUE = 2, 3, 4, 5, 15, 17
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_HEADER_BYTES = 1024


class _Elements:
    """A cursor over tagged data elements."""

    def __init__(self, data: bytes | memoryview, order: str) -> None:
        self.rest, self.order = memoryview(data), order

    def take(self) -> tuple[int, memoryview]:
        """The next element's type and bytes."""
        kind, size = struct.unpack_from(self.order + "II", self.rest)
        if kind >> 16:
            kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
        else:
            start, end = 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > min(end, len(self.rest)):
            raise ValueError("it ends too soon")
        body, self.rest = self.rest[start : start + size], self.rest[end:]
        return kind, body

    def numbers(self) -> np.ndarray:
        kind, body = self.take()
        return np.frombuffer(body, self.order + _DTYPES[kind])

    def text(self) -> str:
        return bytes(self.take()[1]).decode(errors="replace")


class _Header(NamedTuple):
    kind: int
    flags: int
    shape: tuple[int, ...]
    name: str


def _header(array: _Elements) -> _Header:
    flags = int(array.numbers()[0])
    shape = () if flags & 0xFF == _OPAQUE else tuple(map(int, array.numbers()[:64]))
    return _Header(flags & 0xFF, flags, shape, array.text())


def _values(array: _Elements) -> np.ndarray | str:
    """The contents of a numeric, sparse or character array."""
    head = _header(array)
    if head.kind == _CHAR:
        if not math.prod(head.shape):
            return ""
        kind, body = array.take()
        unit = np.dtype(_DTYPES[kind]).itemsize
        wide = f"utf-{8 * unit}-{'le' if array.order == '<' else 'be'}"
        return bytes(body).decode("utf-8" if unit == 1 else wide, errors="replace")
    indices = [array.numbers(), array.numbers()] if head.kind == _SPARSE else []
    if indices and head.flags & _LOGICAL_FLAG:
        # MATLAB stores these values as bytes, whatever type their tag gives.
        return densify(head.shape, indices[0], indices[1], np.ones(len(indices[0]), bool))
    values = array.numbers()
    if head.flags & _COMPLEX_FLAG:
        values = values.astype(complex)
        values.imag = array.numbers()
    if indices:
        return densify(head.shape, indices[0], indices[1], values)
    return values.reshape(head.shape, order="F")


def _fields(array: _Elements) -> Iterator[tuple[str, memoryview]]:
    _header(array)
    width, names = int(array.numbers()[0]), array.take()[1]
    if width < 1 or len(names) > MAX_VARIABLES * width:
        raise ValueError("bad field names")
    for start in range(0, len(names), width):
        name = bytes(names[start : start + width]).split(b"\0")[0].decode(errors="replace")
        yield name, array.take()[1]


def _add(
    variables: Variables, name: str | None, start: _Elements, whole: Callable[[], _Elements]
) -> None:
    """Add an array, given its first bytes and a way to get all of them."""
    head = _header(start)
    name = head.name if name is None else name
    check_nesting(name.count("."))
    if not name:  # MATLAB keeps the contents of objects in a variable with no name.
        return
    if head.kind == _OPAQUE:
        start.text()
    if head.kind in (_OPAQUE, _OBJECT):
        variables.add(name, matlab_object(name, start.text()))
    elif head.kind == _CHAR and math.prod(head.shape[:1]) > 1:
        variables.add(name, "several lines of text")
    elif head.kind == _CHAR:
        variables.add_array(name, head.shape[1:], lambda: _values(whole()), is_text=True)
    elif _SPARSE <= head.kind <= _LAST_NUMERIC:
        variables.add_array(name, head.shape, lambda: _values(whole()))
    elif head.kind == _STRUCT and math.prod(head.shape) == 1:
        _add_struct(variables, name, whole)
    else:
        variables.add(name, NOT_A_MATRIX)


def _add_struct(variables: Variables, name: str, whole: Callable[[], _Elements]) -> None:
    try:
        array = whole()
    except InputError as error:
        variables.add(name, Unreadable(str(error).removeprefix(f"{name} ")))
        return
    for field, body in _fields(array):
        _add_plain(variables, f"{name}.{field}", body, array.order)


def _add_plain(variables: Variables, name: str | None, body: memoryview, order: str) -> None:
    if body:
        _add(variables, name, _Elements(body, order), lambda: _Elements(body, order))
    elif name is not None:
        variables.add(name, [])


def _add_compressed(variables: Variables, packed: memoryview, order: str) -> None:
    start = zlib.decompressobj().decompress(packed[: 2**16], _HEADER_BYTES)
    size = 8 + struct.unpack_from(order + "II", start)[1]

    def whole() -> _Elements:
        variables.reserve(_header(_Elements(start[8:], order)).name, size)
        stream = zlib.decompressobj()
        data = stream.decompress(packed, size + 8)
        if not stream.eof:  # Only at its end is the checksum compared.
            raise ValueError("its compressed data has the wrong length")
        return _Elements(memoryview(data)[8:], order)

    _add(variables, None, _Elements(start[8:], order), whole)


def read_mat5(data: bytes) -> Variables:
    """The variables of a file of either byte order."""
    order = "<" if data[126:128] == b"IM" else ">"
    variables, elements = Variables(), _Elements(memoryview(data)[128:], order)
    variables.from_matlab = True
    for _ in range(MAX_VARIABLES + 1):
        if not elements.rest:
            return variables
        kind, body = elements.take()
        if kind == _COMPRESSED:
            _add_compressed(variables, body, order)
        elif kind == _MATRIX:
            _add_plain(variables, None, body, order)
        else:
            break
    raise ValueError("it holds something other than variables")
