"""Picking, replacing and testing the rows of arrays that must stay on their device.

Each operation is one small program for a whole list of arrays, which the cache keeps. The same
lines of `jax.numpy` outside a program would compile for each array, and again in every process.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.meshes import has_mesh, on_host
from .executables import Call, program_of, type_of_whole
from .placement import is_on_accelerator


def _program(*static: str, consumes: str | None = None) -> Callable[[Callable], Callable]:
    """Make a function of lists of arrays into a program, called as ``f(device, **arguments)``.

    ``static`` names its static parameters. The program may write its result over the argument that
    it ``consumes``.
    """

    def decorate(function: Callable) -> Callable:
        jitted = jax.jit(function, static_argnames=static)

        @functools.wraps(function)
        def run(device: Any, **arguments: Any) -> Any:
            fixed = tuple((name, arguments.pop(name)) for name in static)
            leaves, structure = jax.tree.flatten(arguments)
            types = tuple(map(type_of_whole, leaves))
            program = program_of(Call(jitted, fixed, structure, types, device, consumes=consumes))
            return jax.tree.unflatten(program.structure, program.executable.result()(*leaves))

        run.jitted = jitted  # type: ignore[attr-defined]
        return run

    return decorate


@_program()
def take_rows(arrays: list, rows: jax.Array) -> list:
    """These rows of each array."""
    return [a[rows] for a in arrays]


def _with_rows(arrays: list, rows: jax.Array, values: list) -> list:
    return [a.at[rows].set(new, mode="drop") for a, new in zip(arrays, values, strict=True)]


@_program()
def replace_rows(arrays: list, rows: jax.Array, values: list) -> list:
    """Copies of the arrays with new values in these rows. A row past the end is left out."""
    return _with_rows(arrays, rows, values)


@_program(consumes="arrays")
def overwrite_rows(arrays: list, rows: jax.Array, values: list) -> list:
    """`replace_rows` with no copy. The arrays that were given cannot be used again."""
    return _with_rows(arrays, rows, values)


@_program("shapes")
def broadcast(arrays: list, shapes: tuple) -> list:
    """Each array, broadcast to its shape."""
    return [jnp.broadcast_to(a, shape) for a, shape in zip(arrays, shapes, strict=True)]


@_program("shapes")
def reshape(arrays: list, shapes: tuple) -> list:
    """Each array in its new shape."""
    return [a.reshape(shape) for a, shape in zip(arrays, shapes, strict=True)]


def _any_not_finite(xp: Any, arrays: list, batch_axes: int) -> Any:
    """The flags of `not_finite`, computed with ``xp``, which is NumPy or `jax.numpy`."""
    flags = (~xp.isfinite(a).all(tuple(range(batch_axes, a.ndim))) for a in arrays)
    return functools.reduce(xp.logical_or, flags)


@_program("batch_axes")
def _flag_not_finite(arrays: list, batch_axes: int) -> jax.Array:
    return _any_not_finite(jnp, arrays, batch_axes)


def not_finite(arrays: list, batch_axes: int) -> np.ndarray:
    """A flag on the host for each item with an entry that is NaN or infinite in any array."""
    if has_mesh(arrays):
        flags = _flag_not_finite.jitted(arrays, batch_axes)  # type: ignore[attr-defined]
    elif accelerated := list(filter(is_on_accelerator, arrays)):
        flags = _flag_not_finite(accelerated[0].device, arrays=arrays, batch_axes=batch_axes)
    else:
        flags = _any_not_finite(np, list(map(np.asarray, arrays)), batch_axes)
    return on_host(flags)
