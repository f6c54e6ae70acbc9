"""MATLAB's level 4 format, which Modelica's tools write: a row of matrices with short headers.

SciPy reads each one, once its size has been checked.
"""

import functools
import io
import struct
import warnings
from typing import Any, NamedTuple

from .variables import Variables, inside

# A header's first number has the byte order in its thousands, the precision in its tens, and the
# kind of matrix in its units. These are the bytes of an entry, by that precision.
_BYTES = (8, 4, 4, 2, 2, 1)
_TEXT, _SPARSE = 1, 2
_LONGEST_NAME = 4096
# A header is five 32-bit integers, and the name follows it.
_HEADER_BYTES = 20


class _Header(NamedTuple):
    name: str
    kind: int
    shape: tuple[int, int]
    end: int


def _header(data: bytes, start: int) -> _Header | None:
    """The header of the matrix at ``start``, in either byte order, or None if there is none."""
    for thousands, order in enumerate("<>" if len(data) >= start + _HEADER_BYTES else ""):
        code, rows, columns, is_complex, length = struct.unpack_from(order + "5I", data, start)
        precision, kind = divmod(code - 1000 * thousands, 10)
        if 0 <= precision < len(_BYTES) and kind <= _SPARSE and is_complex <= 1:
            name = data[start + _HEADER_BYTES : start + _HEADER_BYTES + min(length, _LONGEST_NAME)]
            if len(name) == length and name.endswith(b"\0"):
                size = rows * columns * _BYTES[precision] * (1 + is_complex)
                text = name.split(b"\0")[0].decode(errors="replace")
                return _Header(
                    inside("", text), kind, (rows, columns), start + _HEADER_BYTES + length + size
                )
    return None


def is_mat4(data: bytes) -> bool:
    """Whether the data begins with a level 4 header.

    The format has no signature, but few other files begin with such a header.
    """
    return _header(data, 0) is not None


def _read(data: memoryview, kind: int) -> Any:
    import scipy.io

    with warnings.catch_warnings(action="ignore"):
        (value,) = scipy.io.loadmat(io.BytesIO(data), spmatrix=False).values()
    if kind == _TEXT:
        return value.tolist() if len(value) > 1 else "".join(value)
    return value.toarray() if kind == _SPARSE else value


def read_mat4(data: bytes) -> Variables:
    """The variables of a file."""
    import scipy.io

    variables, start = Variables(from_matlab=True), 0
    while start < len(data):
        if (header := _header(data, start)) is None or header.end > len(data):
            raise ValueError("it ends too soon, or holds something other than matrices")
        (name, kind, shape, end), matrix_bytes = header, memoryview(data)[start : header.end]
        if kind == _SPARSE:
            shape = scipy.io.whosmat(io.BytesIO(matrix_bytes))[0][1]
        read = functools.partial(_read, matrix_bytes, kind)
        variables.add(name, variables.stored(name, shape, read, kind == _TEXT))
        start = end
    return variables
