"""MATLAB's level 5 format, which ``save -v6`` and ``save -v7`` write.

SciPy and mat-io do the reading. They allocate whatever sizes a file declares, and a damaged or
deeply nested file can crash the interpreter in them. So this module finds where each array is and
checks its sizes, and hands over only the arrays that are needed.
"""

import functools
import io
import itertools
import math
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ...base.errors import InputError
from ..limits import MAX_ARRAY_VARIABLES, MAX_VARIABLES
from .matlab import Place, by_mat_io, matlab_object, matlab_struct
from .variables import Struct, Unreadable, Variables, cells, check_nesting, inside

# The types of data elements, and then the classes of arrays.
_DATA, _MATRIX, _COMPRESSED = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}, 14, 15
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _LAST_NUMERIC = 1, 2, 3, 4, 5, 15
_FUNCTION, _OPAQUE = 16, 17
_COMPLEX_FLAG = 0x800
# So much of a compressed variable is unpacked to find its name and shape.
_HEADER_BYTES = 1024
# An array of nothing, such as blanks or structs with no fields, may have so many entries.
_MOST_EMPTY = 2**16


class _Elements:
    """A cursor over tagged data elements."""

    def __init__(self, data: bytes | memoryview, order: str) -> None:
        self.rest, self.order = memoryview(data), order

    def take(self) -> tuple[int, memoryview]:
        """The next element's type and bytes."""
        kind, size = struct.unpack_from(self.order + "II", self.rest)
        # An element of up to 4 bytes has its size in the upper half of its type, and its data in
        # place of the size. Any other is padded to a multiple of 8 bytes, unless it is compressed.
        if kind >> 16:
            kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
        else:
            start, end = 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > min(end, len(self.rest)):
            raise ValueError("it ends too soon")
        body, self.rest = self.rest[start : start + size], self.rest[end:]
        return kind, body

    def integers(self) -> list[int]:
        """The next element as 32-bit integers, of which only the first 64 are kept."""
        return np.frombuffer(self.take()[1], self.order + "i4")[:64].tolist()

    def text(self) -> str:
        return bytes(self.take()[1]).decode(errors="replace")


class _Array(NamedTuple):
    """An array's header, and the elements after it."""

    kind: int
    flags: list[int]
    shape: tuple[int, ...]
    name: str
    class_name: str
    contents: _Elements

    def field_names(self) -> list[str]:
        """The names of a struct's fields, which this takes off the front of its contents."""
        width, names = self.contents.integers()[0], bytes(self.contents.take()[1])
        if width < 1 or len(names) > MAX_VARIABLES * width:
            raise ValueError("bad field names")
        parts = (names[start : start + width] for start in range(0, len(names), width))
        return [part.split(b"\0")[0].decode(errors="replace") for part in parts]

    def members(self) -> Iterator[memoryview]:
        """The bytes of each array that is left in the contents."""
        while self.contents.rest:
            kind, body = self.contents.take()
            if kind != _MATRIX:
                raise ValueError("it holds something other than arrays")
            yield body


def _array(body: bytes | memoryview, order: str) -> _Array:
    """An array with its header parsed, from the bytes of its element."""
    elements = _Elements(body, order)
    flags = elements.integers()
    kind = flags[0] & 0xFF
    shape, name = () if kind == _OPAQUE else tuple(elements.integers()), elements.text()
    if kind == _OPAQUE:
        elements.text()
    if len(flags) != 2 or min(shape, default=0) < 0:
        raise ValueError("it has a bad header")
    class_name = elements.text() if kind in (_OPAQUE, _OBJECT) else ""
    return _Array(kind, flags, shape, name, class_name, elements)


def _check(body: memoryview, order: str, depth: int = 0) -> None:
    """Refuse an array that declares more than it holds."""
    if not body:
        return
    check_nesting(depth // 2)
    array = _array(body, order)
    count = math.prod(array.shape)
    if _CHAR <= array.kind <= _LAST_NUMERIC:
        # A sparse array has row indices, column starts and values. Imaginary parts follow.
        parts = (3 if array.kind == _SPARSE else 1) + bool(array.flags[0] & _COMPLEX_FLAG)
        if not (count or array.contents.rest):
            return
        kinds = {array.contents.take()[0] for _ in range(parts)}
        if kinds - _DATA or (array.kind != _SPARSE and count > len(body) + _MOST_EMPTY):
            raise ValueError("its data does not match its header")
        return
    fields = len(array.field_names()) if array.kind in (_STRUCT, _OBJECT) else 1
    members = 0
    for member in array.members():
        _check(member, order, depth + 1)
        members += 1
    if members != count * fields or count > members + _MOST_EMPTY:
        raise ValueError("it has the wrong number of members")


def _not_decoded() -> None:
    raise ValueError("it is a function, or an array of objects of before 2010")


class _File:
    """One file, as its variables are added."""

    def __init__(self, data: bytes) -> None:
        self.header, self.order = data[:128], "<" if data[126:128] == b"IM" else ">"
        self.variables = Variables(from_matlab=True)
        # MATLAB keeps the contents of objects in a variable with no name.
        self.objects: Callable[[], memoryview] | None = None

    def element(self, kind: int, body: bytes | memoryview) -> bytes:
        """The bytes of a data element: its tag, its body, and padding to a multiple of 8."""
        return struct.pack(self.order + "II", kind, len(body)) + body + bytes(-len(body) % 8)

    def read(self, body: memoryview) -> Any:
        """An array of numbers or text, which SciPy reads from a file that holds it alone, as x."""
        import scipy.io

        _check(body, self.order)
        array = _array(body, self.order)
        parts = (np.array(part, self.order + "i4").tobytes() for part in (array.flags, array.shape))
        # The flags, the shape and the name have the element types uint32, int32 and int8.
        start = b"".join(map(self.element, (6, 5, 1), (*parts, b"x")))
        file = io.BytesIO(self.header + self.element(_MATRIX, start + array.contents.rest))
        with warnings.catch_warnings(action="ignore"):
            value = scipy.io.loadmat(file, spmatrix=False)["x"]
        if array.kind == _SPARSE:
            value.check_format(full_check=True)
            return value.toarray()
        if array.kind == _CHAR:
            return value.tolist() if len(value) > 1 else "".join(value.ravel())
        return value

    def read_with_objects(self, body: memoryview) -> Any:
        """A whole variable, which mat-io reads from a file of it and the objects' contents."""
        if self.objects is None:
            raise ValueError("the file lacks the contents of its objects")
        objects = self.objects()
        inner = _Elements(_array(objects, self.order).contents.take()[1][8:], self.order)
        for part in body, objects, inner.take()[1]:
            _check(part, self.order)
        variable = self.element(_MATRIX, body)
        # Bytes 116 to 123 of the header say where the objects' contents begin.
        offset = struct.pack(self.order + "Q", 128 + len(variable))
        data = self.header[:116] + offset + self.header[124:] + variable
        return by_mat_io(data + self.element(_MATRIX, objects), _array(body, self.order).name)

    def value(self, place: Place, array: _Array, whole: Callable[[], memoryview]) -> Any:
        """The value of an array, given its header and a way to get all its bytes."""
        name, count = place.name, math.prod(array.shape)
        if array.kind == _OBJECT and count == 1:
            contents = Struct(fields=lambda: self.structs(whole(), [place])[0].fields())
            return matlab_object(place, array.class_name, contents)
        if array.kind in (_OPAQUE, _OBJECT, _FUNCTION):
            place = place if array.kind == _OPAQUE else place._replace(read=_not_decoded)
            return matlab_object(place, array.class_name or "function_handle")
        if _CHAR <= array.kind <= _LAST_NUMERIC:
            is_text = array.kind == _CHAR
            return self.variables.stored(name, array.shape, lambda: self.read(whole()), is_text)
        if array.kind == _STRUCT and count == 1:
            return matlab_struct(lambda: self.structs(whole(), [place])[0].fields())

        def entries() -> list:
            places = [place.entry(index) for index in range(count)]
            if array.kind == _STRUCT:
                return self.structs(whole(), places)
            members = zip(places, _array(whole(), self.order).members(), strict=True)
            return [self.member(*pair) for pair in members]

        if array.kind in (_STRUCT, _CELL):
            return cells(name, array.shape, entries)
        return Unreadable("is of a class that is not known.")

    def member(self, place: Place, body: memoryview) -> Any:
        """The value of a cell or a field. One that has no bytes is an empty list."""
        return self.value(place, _array(body, self.order), body.toreadonly) if body else []

    def structs(self, body: memoryview, places: list[Place]) -> list[Struct]:
        """The entries of an array of structs."""
        array = _array(body, self.order)
        keys = array.field_names()
        if (count := len(keys) * len(places)) > MAX_ARRAY_VARIABLES:
            raise InputError(f"Its {count} fields are past the limit of {MAX_ARRAY_VARIABLES}.")
        members = list(itertools.islice(array.members(), count + 1))
        if len(members) != count:
            raise ValueError("it has the wrong number of members")

        def fields(index: int) -> list[tuple[str, Any]]:
            own = zip(keys, members[index * len(keys) : (index + 1) * len(keys)], strict=True)
            return [(key, self.member(places[index].field(key), part)) for key, part in own]

        return [matlab_struct(functools.partial(fields, index)) for index in range(len(places))]

    def inflated(self, name: str, packed: memoryview, size: int) -> memoryview:
        """The body of the element, of ``size`` bytes with its tag, that ``packed`` compresses."""
        self.variables.reserve(name, size)
        stream = zlib.decompressobj()
        data = stream.decompress(packed, size + 8)
        # Only at its end is the checksum compared, but MATLAB sometimes leaves that end out.
        if not stream.eof and (len(data) != size or stream.unconsumed_tail):
            raise ValueError("its compressed data has the wrong length")
        return memoryview(data)[8:size]

    def add_variable(self, kind: int, body: memoryview) -> None:
        """Add the variable in one element at the top of the file, with only its header read."""
        whole: Callable[[], memoryview] = body.toreadonly
        if kind == _COMPRESSED:
            start = zlib.decompressobj().decompress(body[: 2**16], _HEADER_BYTES)
            array, size = (
                _array(start[8:], self.order),
                struct.unpack_from(self.order + "II", start),
            )
            whole = functools.cache(lambda: self.inflated(name, body, 8 + size[1]))
        else:
            array = _array(body, self.order)
        name = inside("", array.name) or "The contents of the objects"
        if array.name:
            place = Place(name, functools.cache(lambda: self.read_with_objects(whole())))
            self.variables.add(name, self.value(place, array, whole))
        else:
            self.objects = whole


def read_mat5(data: bytes) -> Variables:
    """The variables of a file of either byte order. Nothing is unpacked yet."""
    file = _File(data)
    elements = _Elements(memoryview(data)[128:], file.order)
    for _ in range(MAX_VARIABLES + 1):
        if not elements.rest:
            return file.variables
        kind, body = elements.take()
        if kind not in (_COMPRESSED, _MATRIX):
            break
        if body:
            file.add_variable(kind, body)
    raise ValueError("it holds something other than variables")
