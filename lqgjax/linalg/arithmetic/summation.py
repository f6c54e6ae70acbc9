"""A sum that is computed in one loop with its terms.

On a CPU, XLA hands a sum to a library, after storing all the terms. On small arrays that is several
times as slow. It does not recognize ``a - (-b)`` as a sum, and this primitive gives that form the
derivatives of one.
"""

from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array


def total(terms: Array, *axes: int) -> Array:
    """The sum over some axes, which are counted from the first."""
    return _total.bind(terms, axes=axes)


def _plain(terms: Array, *, axes: tuple[int, ...]) -> Array:
    return jax.lax.reduce_sum(terms, axes)


def _fused(terms: Array, *, axes: tuple[int, ...]) -> Array:
    return jax.lax.reduce(terms, np.zeros((), terms.dtype), _plus, axes)


def _plus(a: Array, b: Array) -> Array:
    """a + b, in the form that XLA does not recognize as a sum."""
    return jax.lax.sub(a, jax.lax.neg(b))


def _kept(ndim: int, axes: tuple[int, ...]) -> list[int]:
    """The axes that are not summed over."""
    return [axis for axis in range(ndim) if axis not in axes]


def _type(terms: Any, *, axes: tuple[int, ...]) -> Any:
    """The shape and dtype of the sum."""
    return terms.update(shape=tuple(terms.shape[axis] for axis in _kept(terms.ndim, axes)))


def _spread(cotangent: Any, terms: Any, *, axes: tuple[int, ...]) -> list:
    """The transpose rule: every term gets the cotangent of its sum."""
    return [jax.lax.broadcast_in_dim(cotangent, terms.aval.shape, _kept(terms.aval.ndim, axes))]


def _batch(_: Any, arguments: tuple, places: tuple, *, axes: tuple[int, ...]) -> tuple:
    """The vmap rule: the sum, and the position of the batch axis in it."""
    (terms,), (batch_axis,) = arguments, places
    if batch_axis is None:
        return total(terms, *axes), None
    shifted_axes = [axis + (axis >= batch_axis) for axis in axes]
    return total(terms, *shifted_axes), batch_axis - sum(axis < batch_axis for axis in shifted_axes)


_total = Primitive("lqgjax_total")
_total.def_impl(_plain)
_total.def_abstract_eval(_type)
ad.deflinear2(_total, _spread)
batching.fancy_primitive_batchers[_total] = _batch
mlir.register_lowering(_total, mlir.lower_fun(_plain, multiple_results=False))
mlir.register_lowering(_total, mlir.lower_fun(_fused, multiple_results=False), platform="cpu")
