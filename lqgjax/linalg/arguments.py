"""The checks of `base.checks` for a solver's matrices, without taking a batch off its devices.

Those checks read a matrix in NumPy. A batch on an accelerator or on a mesh is tested where it is,
and one flag comes back. Only a batch that fails is read, to find the words for its error.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..base import checks
from ..base.errors import InputError
from ..base.meshes import has_mesh, on_host
from ..base.trees import is_traced
from ..run import compiled
from ..run.jobs import is_inside_jit
from ..run.placement import is_on_accelerator
from .arithmetic.small import is_definite


def checked(check: Callable, name: str, value: Any, dtype: np.dtype, *sizes: Any) -> checks.Matrix:
    """``check(name, value, dtype, *sizes)``, for `checks.matrix`, `state_matrix` or `weight`."""
    if _stays_on_devices(value):
        try:  # One item of zeros has the same shape and dtype.
            check(name, np.zeros(value.shape[-2:], value.dtype), dtype, *sizes)
        except InputError:
            return check(name, value, dtype, *sizes)
        converted, is_valid = _on_all(_converted, value, dtype, check is checks.weight)
        if on_host(is_valid):
            return converted
    return check(name, value, dtype, *sizes)


def all_definite(M: checks.Matrix) -> bool:
    """Whether a checked symmetric matrix, or each of a batch, is known to be positive definite."""
    if is_traced(M):
        return False
    if _stays_on_devices(M):
        return bool(on_host(_on_all(_all_definite, M)))
    return bool(checks.is_definite(M, strict=True).all())


def _stays_on_devices(value: Any) -> bool:
    """Whether the value is a concrete batch that NumPy cannot read for free, outside any jit."""
    if not isinstance(value, jax.Array) or is_traced(value) or value.ndim < 3 or not value.size:
        return False
    return (has_mesh(value) or is_on_accelerator(value)) and not is_inside_jit()


def _on_all(function: Any, M: Array, *static: Any) -> Any:
    """Call a compiled function on a whole batch.

    On a mesh the runner would gather the batch as one item, so there the call is plain `jax.jit`.
    """
    return (function.jitted if has_mesh(M) else function)(M, *static)


@compiled(long=True)
def _all_definite(M: Array) -> Array:
    test = functools.partial(is_definite, strict=True)
    return jnp.vectorize(test, signature="(n,n)->()")(M).all()


@compiled("dtype", "symmetric", long=True)
def _converted(M: Array, dtype: np.dtype, symmetric: bool) -> tuple[Array, Array]:
    """The whole batch as its check would return it, and whether its values would pass."""
    M = M.astype(dtype)
    is_valid = jnp.isfinite(M).all()
    if symmetric:
        return M / 2 + M.mT / 2, is_valid & ~checks.is_asymmetric(M).any()
    return M, is_valid
