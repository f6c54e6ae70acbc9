"""Models that are stored a matrix at a time: ``A(:, :, k)``, ``A{k}``, or NumPy's ``A[k]``."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from ...base.errors import InputError
from ..formats.values import as_array, shape_of
from ..formats.variables import Cells, Variables
from ..limits import MAX_MODELS


def _split(value: Any, last: bool) -> tuple[int | None, tuple[int, ...]]:
    """The number of matrices in a stack, or None for one matrix, and the shape of each."""
    if isinstance(value, Cells):
        return math.prod(value.shape), max(map(shape_of, value.entries()[:3]), default=())
    if len(shape := shape_of(value)) <= 2:
        return None, shape
    return (math.prod(shape[2:]), shape[:2]) if last else (math.prod(shape[:-2]), shape[-2:])


def matrix_shape(value: Any) -> tuple[int, ...]:
    """The shape of a matrix, or of the matrices in a stack.

    A stack may lie along the first axes or the last. A reading that makes them square wins.
    """
    shapes = [_split(value, last)[1] for last in (True, False)]
    return max(shapes, key=lambda shape: (len(set(shape)) == 1, shape))


@dataclasses.dataclass(frozen=True, eq=False)
class Stack:
    """A stack of ``count`` models, along the ``last`` axes of their arrays or else the first.

    ``arrays`` keeps each variable that has been unpacked, with the models along its first axis.
    """

    count: int
    last: bool
    remarks: list[str]
    arrays: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)


class Page(NamedTuple):
    """One model of a stack, or of an array of MATLAB's objects."""

    number: int
    stack: Stack | None = None

    def of(self, name: str, variables: Variables) -> Any:
        """This model's part of a variable. One that is no stack of this length is shared."""
        value, stack = variables[name], self.stack
        if stack is None or _split(value, stack.last)[0] != stack.count:
            return value
        if isinstance(value, Cells):
            return value.entries()[self.number]
        if name not in stack.arrays:
            array = as_array(name, value)
            # Reversing the axes puts the models first, in MATLAB's order. It also transposes each
            # matrix, which is undone below.
            array = array.T if stack.last else array
            array = array.reshape(stack.count, *array.shape[-2:])
            stack.arrays[name] = array.mT if stack.last else array
        return stack.arrays[name][self.number]


def stack_of(variables: Variables, names: list[str]) -> Stack | None:
    """The stack that an A, a B and any C form, or None if each is one matrix.

    Their shapes say which axes count the models.
    """

    def count(last: bool) -> int | None:
        """The number of models along the last or the first axes, if the shapes then fit."""
        counts, (A, *others) = zip(*(_split(variables[name], last) for name in names), strict=True)
        n = max(A, default=1)
        sides = (shape[side] for side, shape in enumerate(others) if len(shape) == 2)
        found = set(counts) - {None}
        return found.pop() if len(found) == 1 and {*A, *sides} <= {n} else None

    stacked = [name for name in names if _split(variables[name], True)[0] is not None]
    if not stacked:
        return None
    usual = variables.from_matlab
    counts = {last: found for last in (usual, not usual) if (found := count(last))}
    if not counts:
        shapes = (getattr(variables[name], "shape", shape_of(variables[name])) for name in names)
        listed = ", ".join(f"{name} {shape}" for name, shape in zip(names, shapes, strict=True))
        raise InputError(
            f"{stacked[0]} must be one matrix, or one for each model, but the shapes are {listed}."
        )
    last, found = next(iter(counts.items()))
    either = len(counts) > 1 and not all(isinstance(variables[name], Cells) for name in stacked)
    if either and len(stacked) == 1:
        raise InputError(
            f"{stacked[0]} must be one matrix, or else show which of its axes counts the models. "
            f"Give {names[1]} for each model too, or save the matrices in cells or structs."
        )
    if found > MAX_MODELS:
        raise InputError(f"{stacked[0]} holds {found} models, past the limit of {MAX_MODELS}.")
    remarks = []
    if either:
        remarks.append(
            f"The models lie along the {'last' if last else 'first'} axis of each array."
        )
    if shared := [name for name in names if name not in stacked]:
        remarks.append(f"All the models have the same {' and '.join(shared)}.")
    return Stack(found, last, remarks)
