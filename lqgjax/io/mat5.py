"""MATLAB's level 5 format, which ``save -v6`` and ``save -v7`` write.

SciPy and mat-io do the reading. They allocate whatever sizes a file declares, and a damaged or
deeply nested file can crash the interpreter in them. So this module finds where each array is and
checks its sizes, and hands over only the arrays that are needed.
"""

import contextlib
import functools
import io
import math
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..base.errors import InputError
from .matlab import MODEL_CLASSES, NOT_A_MATRIX, add_models, by_mat_io, matlab_object
from .variables import MAX_VARIABLES, Packed, Unreadable, Variables, check_nesting

# The types of data elements, and then the classes of arrays.
_DATA, _MATRIX, _COMPRESSED = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}, 14, 15
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _LAST_NUMERIC, _OPAQUE = 1, 2, 3, 4, 5, 15, 17
_COMPLEX_FLAG = 0x800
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
        if kind >> 16:
            kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
        else:
            start, end = 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > min(end, len(self.rest)):
            raise ValueError("it ends too soon")
        body, self.rest = self.rest[start : start + size], self.rest[end:]
        return kind, body

    def integers(self) -> list[int]:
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
        """Take them off the contents of a struct."""
        width, names = self.contents.integers()[0], bytes(self.contents.take()[1])
        if width < 1 or len(names) > MAX_VARIABLES * width:
            raise ValueError("bad field names")
        parts = (names[start : start + width] for start in range(0, len(names), width))
        return [part.split(b"\0")[0].decode(errors="replace") for part in parts]

    def members(self) -> Iterator[memoryview]:
        while self.contents.rest:
            kind, body = self.contents.take()
            if kind != _MATRIX:
                raise ValueError("it holds something other than arrays")
            yield body


def _array(body: bytes | memoryview, order: str) -> _Array:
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


def _check(body: memoryview, order: str, depth: int = 0) -> bool:
    """Refuse an array that declares more than it holds. The result is whether it has a model."""
    if not body:
        return False
    check_nesting(depth // 2)
    array = _array(body, order)
    count = math.prod(array.shape)
    if _CHAR <= array.kind <= _LAST_NUMERIC:
        parts = (3 if array.kind == _SPARSE else 1) + bool(array.flags[0] & _COMPLEX_FLAG)
        if not (count or array.contents.rest):
            return False
        kinds = {array.contents.take()[0] for _ in range(parts)}
        if kinds - _DATA or (array.kind != _SPARSE and count > len(body) + _MOST_EMPTY):
            raise ValueError("its data does not match its header")
        return False
    fields = len(array.field_names()) if array.kind in (_STRUCT, _OBJECT) else 1
    models = [_check(member, order, depth + 1) for member in array.members()]
    if len(models) != count * fields or count > len(models) + _MOST_EMPTY:
        raise ValueError("it has the wrong number of members")
    return any(models) or (array.kind == _OPAQUE and array.class_name in MODEL_CLASSES)


class _File:
    """One file, as its variables are added."""

    def __init__(self, data: bytes) -> None:
        self.header, self.order = data[:128], "<" if data[126:128] == b"IM" else ">"
        self.variables = Variables()
        self.variables.from_matlab = True
        # MATLAB keeps the contents of objects in a variable with no name.
        self.objects: Callable[[], memoryview] | None = None

    def element(self, kind: int, body: bytes | memoryview) -> bytes:
        return struct.pack(self.order + "II", kind, len(body)) + body + bytes(-len(body) % 8)

    def read(self, body: memoryview) -> Any:
        """An array of numbers, text or cells, by SciPy."""
        import scipy.io

        _check(body, self.order)
        array = _array(body, self.order)
        parts = (np.array(part, self.order + "i4").tobytes() for part in (array.flags, array.shape))
        start = b"".join(map(self.element, (6, 5, 1), (*parts, b"x")))
        file = io.BytesIO(self.header + self.element(_MATRIX, start + array.contents.rest))
        with warnings.catch_warnings(action="ignore"):
            value = scipy.io.loadmat(file, spmatrix=False)["x"]
        if array.kind == _SPARSE:
            value.check_format(full_check=True)
            return value.toarray()
        return "".join(value.ravel()) if array.kind == _CHAR else value

    def read_with_objects(self, body: memoryview) -> Any:
        """A whole variable, by mat-io."""
        if self.objects is None:
            raise ValueError("the file lacks the contents of its objects")
        objects = self.objects()
        inner = _Elements(_array(objects, self.order).contents.take()[1][8:], self.order)
        for part in body, objects, inner.take()[1]:
            _check(part, self.order)
        variable = self.element(_MATRIX, body)
        offset = struct.pack(self.order + "Q", 128 + len(variable))
        data = self.header[:116] + offset + self.header[124:] + variable
        return by_mat_io(data + self.element(_MATRIX, objects), _array(body, self.order).name)

    def put(self, name: str, value: Any) -> None:
        """A name that is given twice is an error only if it is needed."""
        if self.variables.pop(name, None) is not None:
            value = Unreadable("is given twice. Remove one.")
        self.variables.add(name, value)

    def add(self, name: str, array: _Array, whole: Callable[[], memoryview]) -> None:
        """Add an array, given its header and a way to get all its bytes."""
        if array.kind in (_OPAQUE, _OBJECT):
            readable = array.kind == _OPAQUE and "." not in name
            read = functools.cache(lambda: self.read_with_objects(whole())) if readable else None
            self.put(name, matlab_object(name, array.class_name, read))
        elif array.kind == _CHAR and math.prod(array.shape[:1]) > 1:
            self.put(name, "several lines of text")
        elif _CHAR <= array.kind <= _LAST_NUMERIC:
            is_text = array.kind == _CHAR
            shape = array.shape[is_text:]
            self.put(name, self.variables.stored(name, shape, lambda: self.read(whole()), is_text))
        elif array.kind == _STRUCT and math.prod(array.shape) == 1 and "." in name:
            self.add_fields(name, whole())
        elif array.kind in (_STRUCT, _CELL):
            cells = (lambda: self.read(whole())) if array.kind == _CELL else None
            other = Unreadable(NOT_A_MATRIX.reason, read=cells)
            unpack = functools.partial(self.unpack, name, whole, other)
            self.put(
                name, other if "." in name else Packed(other.reason, read=cells, unpack=unpack)
            )
        else:
            self.put(name, NOT_A_MATRIX)

    def add_fields(self, name: str, body: memoryview) -> None:
        check_nesting(name.count(".") + 1)
        array = _array(body, self.order)
        for field, member in zip(array.field_names(), array.members(), strict=True):
            if member:
                self.add(f"{name}.{field}", _array(member, self.order), member.toreadonly)
            else:
                self.put(f"{name}.{field}", [])

    def unpack(self, name: str, whole: Callable[[], memoryview], otherwise: Unreadable) -> None:
        """Add the fields of a struct, and the models at any depth of a struct or a cell array."""
        try:
            body = whole()
            array = _array(body, self.order)
        except InputError as error:
            return self.put(name, Unreadable(str(error).removeprefix(f"{name} ")))
        except (ValueError, zlib.error) as error:
            damaged = Unreadable(f"is damaged ({error!s:.100}).")
            return self.put(name, otherwise if otherwise.read else damaged)
        if array.kind == _STRUCT and math.prod(array.shape) == 1:
            self.add_fields(name, body)
        else:
            self.put(name, otherwise)
        # An object that cannot be read keeps the entry that says how to export it.
        with contextlib.suppress(Exception):
            if _check(body, self.order):
                add_models(self.variables, name, self.read_with_objects(body))

    def inflated(self, name: str, packed: memoryview, size: int) -> memoryview:
        self.variables.reserve(name, size)
        stream = zlib.decompressobj()
        data = stream.decompress(packed, size + 8)
        # Only at its end is the checksum compared, but MATLAB sometimes leaves that end out.
        if not stream.eof and (len(data) != size or stream.unconsumed_tail):
            raise ValueError("its compressed data has the wrong length")
        return memoryview(data)[8:size]

    def add_variable(self, kind: int, body: memoryview) -> None:
        whole: Callable[[], memoryview] = body.toreadonly
        if kind == _COMPRESSED:
            start = zlib.decompressobj().decompress(body[: 2**16], _HEADER_BYTES)
            array, size = (
                _array(start[8:], self.order),
                struct.unpack_from(self.order + "II", start),
            )
            name = array.name or "The contents of the objects"
            whole = functools.cache(lambda: self.inflated(name, body, 8 + size[1]))
        else:
            array = _array(body, self.order)
        if array.name:
            self.add(array.name, array, whole)
        else:
            self.objects = whole


def read_mat5(data: bytes) -> Variables:
    """The variables of a file of either byte order. Its structs are still `Packed`."""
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
