"""The header of a saved file: its format version, and the type of everything in it."""

import json
import math
import re
from typing import Any

import numpy as np

from ...base.errors import InputError
from ..formats.values import as_array, as_matrix, unpack
from ..formats.variables import Variables, check_nesting
from ..limits import MAX_VARIABLES

FORMAT_VERSION = 1

_ARRAY = re.compile(r"(float32|float64|u?int32|int64|bool)\[((?:\d{1,9},?){0,32})\]")


def array_type(array: np.ndarray) -> str:
    """An array's type as the header writes it, such as ``float64[2,3]``."""
    return f"{array.dtype}[{','.join(map(str, array.shape))}]"


def _without_booleans(value: Any, depth: int = 0) -> Any:
    """Nested lists with 0 and 1 for JSON's false and true, which `as_array` would refuse."""
    check_nesting(depth)
    if isinstance(value, list):
        return [_without_booleans(entry, depth + 1) for entry in value]
    return int(value) if isinstance(value, bool) else value


class Layout:
    """The type of each value by its dotted name. The whole value has the empty name.

    JSON and MATLAB files keep neither the dtype nor every shape, so this does.
    """

    def __init__(self, types: dict[str, str]) -> None:
        self.types = types

    def kind(self, name: str) -> str:
        """The type of a value: a class's name, or an `array_type`."""
        if name not in self.types:
            raise InputError(f"The file is damaged: its layout has no entry for {name!r}.")
        return self.types[name]

    def fields(self, name: str) -> dict[str, str]:
        """The dotted name of each of a value's fields."""
        check_nesting(name.count("."))
        parts = ((full, *full.rpartition(".")) for full in self.types if full)
        return {key: full for full, parent, _, key in parts if parent == name}

    def _parse(self, name: str) -> tuple[np.dtype, tuple[int, ...]]:
        """The dtype and the shape of a saved array. A Python scalar is read as a float64."""
        if self.kind(name) in ("bool", "int", "float"):
            return np.dtype(np.float64), ()
        match = _ARRAY.fullmatch(self.kind(name))
        if match is None:
            raise InputError(f"{name} has the unknown type {self.kind(name)!r:.60}.")
        return np.dtype(match[1]), tuple(int(size) for size in match[2].split(",") if size)

    def dtype(self, name: str) -> np.dtype:
        """The dtype that an array was saved in."""
        return self._parse(name)[0]

    def array(self, variables: Variables, name: str) -> np.ndarray:
        """An array exactly as it was saved."""
        dtype, shape = self._parse(name)
        if name not in variables:
            raise InputError(f"The file is damaged: {name} is missing.")
        array = as_array(name, _without_booleans(variables[name]))
        # Axes of length 1 are not compared, nor are the shapes of two empty arrays.
        read_axes, saved_axes = ([size for size in s if size != 1] for s in (array.shape, shape))
        if read_axes != saved_axes and (array.size or math.prod(shape)):
            raise InputError(f"{name} was saved with shape {shape}, but now has {array.shape}.")
        # An empty array has no data to bound its other axes, so they count against the limit.
        variables.reserve(name, 0 if array.size else math.prod(max(size, 1) for size in shape))
        with np.errstate(all="ignore"):
            return array.astype(dtype).reshape(shape)


def header(types: dict[str, str]) -> dict[str, object]:
    """The variables that mark a file as ours."""
    return {"format_version": FORMAT_VERSION, "lqgjax_layout": json.dumps(types)}


def take_layout(variables: Variables) -> Layout | None:
    """Remove the header from a file of ours, and return its layout. Other files have none."""
    if "lqgjax_layout" not in variables:
        return None
    version = as_matrix("format_version", variables.pop("format_version", None)).ravel().tolist()
    if len(version) == 1 and version[0] > FORMAT_VERSION:
        raise InputError(
            f"The file has format version {version[0]:g}, and this lqgjax reads up to version "
            f"{FORMAT_VERSION}. Upgrade lqgjax."
        )
    text = unpack("lqgjax_layout", variables.pop("lqgjax_layout"))
    try:
        types = json.loads(text)
        valid = version == [1] and all(isinstance(kind, str) for kind in types.values())
    except (ValueError, TypeError, AttributeError, RecursionError):
        valid = False
    if not valid or len(types) > MAX_VARIABLES:
        raise InputError("The file is damaged: its format_version or lqgjax_layout is not valid.")
    return Layout(types)
