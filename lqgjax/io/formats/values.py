"""A variable, as a file or a person gave it, as an array of numbers."""

import contextlib
import re
from typing import Any

import numpy as np

from ...base.errors import InputError
from ..limits import MAX_NESTING, MAX_ORDER
from .variables import Cells, Stored, Unreadable, check_nesting

_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?|inf(inity)?|nan)", re.I | re.ASCII)
_PLAIN_NUMBERS = re.compile(r"[\d.eE+-]*", re.ASCII)
_COMPLEX = re.compile(r"\(?[\d.e+\- ]*[\d.][ij]\)?", re.I)


def _plain(text: str) -> str:
    return text.strip().replace("\N{MINUS SIGN}", "-")


def _number(name: str, value: Any) -> float:
    if isinstance(value, str):
        text = _plain(value)
        if _NUMBER.fullmatch(text):
            return float(text.lower().replace("d", "e"))
        if _COMPLEX.fullmatch(text):
            raise InputError(f"{name} is complex, {value!r:.40}; it must be real.")
        hint = " Write a decimal point, and no commas." if "," in text else ""
        raise InputError(f"{name} is {value!r:.40}, which is not a number.{hint}")
    if isinstance(value, Unreadable):
        raise InputError(f"{name} {value.reason}")
    if value is None:
        raise InputError(f"{name} is null, which stands for NaN or a missing entry.")
    if isinstance(value, bool) or not isinstance(value, int | float):
        what = "an object" if isinstance(value, dict | tuple) else f"{value!s:.40}"
        raise InputError(f"{name} is {what}, which is not a number.")
    try:
        return float(value)
    except OverflowError:
        raise InputError(f"{name} is too large for a float.") from None


def _from_lists(name: str, value: Any) -> np.ndarray:
    """A number or nested lists of numbers as an array. An error names the entry at fault."""
    if not isinstance(value, list):
        return np.array(_number(name, value))
    kinds = set(map(type, value))
    # Whatever this fails on, the slow way below finds and names.
    with contextlib.suppress(ValueError, OverflowError):
        if kinds <= {float, int}:
            return np.array(value, float)
        if kinds == {str} and _PLAIN_NUMBERS.fullmatch("".join(value)):
            return np.array(list(map(float, value)))
    if kinds == {list} and len(set(map(len, value))) > 1:
        i = next(i for i, row in enumerate(value) if len(row) != len(value[0]))
        lengths = f"{name}[0] has {len(value[0])} entries, but {name}[{i}] has {len(value[i])}"
        raise InputError(f"{name} is ragged: {lengths}.")
    rows = [_from_lists(f"{name}[{i}]", entry) for i, entry in enumerate(value)]
    for i, row in enumerate(rows):
        if row.shape != rows[0].shape:
            raise InputError(
                f"{name} is ragged: {name}[0] has shape {rows[0].shape}, but {name}[{i}] has "
                f"shape {row.shape}."
            )
    return np.array(rows)


def parse_matrix(name: str, text: str) -> np.ndarray:
    """A number, a flat list ``1,2``, or a matrix as ``[1 2; 3 4]`` or ``[[1, 2], [3, 4]]``."""
    body = re.sub(r"\]\s*,?\s*\[", ";", text.strip()).strip("[] \t\n;")
    rows = [re.split(r"\s*,\s*|\s+", row.strip()) for row in re.split(r";\s*|\n\s*", body)]
    if max(len(rows), *map(len, rows)) > MAX_ORDER:
        raise InputError(f"{name} is past the limit of {MAX_ORDER} rows or columns.")
    if len(rows) > 1 or text.count("[") > 1:
        return _from_lists(name, rows)
    return _from_lists(name, rows[0] if len(rows[0]) > 1 else rows[0][0])


def shape_of(value: Any) -> tuple[int, ...]:
    """The shape that a variable claims, found without unpacking it."""
    if isinstance(value, Stored | np.ndarray):
        return value.shape
    shape: list[int] = []
    while isinstance(value, list) and len(shape) <= MAX_NESTING:
        shape.append(len(value))
        value = value[0] if value else None
    check_nesting(len(shape))
    return tuple(shape)


def is_description(value: Any) -> bool:
    """Whether a variable is text that cannot be meant as numbers."""
    while isinstance(value, list) and value:
        value = value[0]
    if isinstance(value, str):
        return not re.fullmatch(r"[\s\[]*[+-]?\.?\d[\d\s.,;eE+\-\[\]]*", _plain(value))
    return isinstance(value, Stored) and value.is_text


def texts_of(value: Any) -> list[str]:
    """The strings of one text, or of a list, a block or cells of them. Anything else has none."""
    if isinstance(value, Cells):
        return ["".join(texts_of(entry)[:1]) for entry in value.entries()]
    if isinstance(value, Stored) and value.is_text:
        value = value.read()
    entries = value if isinstance(value, list) else [value]
    entries = [e[0] if isinstance(e, list) and len(e) == 1 else e for e in entries]
    return entries if all(isinstance(entry, str) for entry in entries) else []


def unpack(name: str, value: Any) -> Any:
    """The contents of a variable, read now if it is `Stored`. An `Unreadable` one raises."""
    if isinstance(value, Unreadable):
        raise InputError(f"{name} {value.reason}")
    return value.read() if isinstance(value, Stored) else value


def as_array(name: str, value: Any) -> np.ndarray:
    """A real array of any shape, in float64. It may hold NaN."""
    value = unpack(name, value)
    if isinstance(value, str) and value.lstrip().startswith("["):
        return parse_matrix(name, value)
    if not isinstance(value, np.ndarray):
        try:
            return _from_lists(name, value)
        except (RecursionError, ValueError) as error:
            if not isinstance(error, InputError):
                check_nesting(MAX_NESTING + 1)
            raise
    if value.dtype.kind == "c" and value.imag.any():
        raise InputError(f"{name} has complex entries; it must be real.")
    with np.errstate(all="ignore"):
        return np.array(value.real, np.float64, order="C")


def numbers_of(name: str, value: Any) -> np.ndarray:
    """`as_array` for a setting, which may be null for 0, or a truth value."""
    value = unpack(name, value)
    return as_array(name, int(bool(value)) if isinstance(value, bool | None) else value)


def as_roots(name: str, value: Any) -> np.ndarray:
    """A flat list of roots, which may be complex. A text file has those as strings, like "1+2j"."""
    if sum(size > 1 for size in shape_of(value)) > 1:
        raise InputError(f"{name} must be one list of roots, but it has shape {shape_of(value)}.")
    value = unpack(name, value)
    if isinstance(value, np.ndarray):
        return value.ravel()

    def root(entry: Any) -> complex:
        if isinstance(entry, str) and _COMPLEX.fullmatch(_plain(entry)):
            with contextlib.suppress(ValueError):
                return complex(_plain(entry).lower().replace(" ", "").replace("i", "j"))
        return _number(name, entry)

    entries = value if isinstance(value, list) else [value]
    return np.array([root(e[0] if isinstance(e, list) and len(e) == 1 else e) for e in entries])


def as_matrix(name: str, value: Any) -> np.ndarray:
    """A finite array of at most two axes, within the limit on order."""
    shape = shape_of(value)
    if max(shape, default=0) > MAX_ORDER:
        raise InputError(
            f"{name} has shape {shape}, past the limit of {MAX_ORDER} rows or columns."
        )
    if len(shape) > 2:
        raise InputError(f"{name} must be one matrix, but it has shape {shape}.")
    array = as_array(name, value)
    if not np.isfinite(array).all():
        where = "".join(f"[{i}]" for i in np.argwhere(~np.isfinite(array))[0])
        raise InputError(f"{name}{where} is NaN or infinite.")
    return array
