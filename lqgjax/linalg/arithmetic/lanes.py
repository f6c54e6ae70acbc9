"""Arithmetic on many small matrices at once, stacked along a last axis of *lanes*.

With the batch last, each vector instruction works on one entry of several matrices. For small
matrices that beats XLA's batched ``dot`` and LAPACK by a wide margin; for large ones the same
functions call those. A lane is a plant in the solvers and a frequency in the Youla problem.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ...base.trees import Tree
from ...run import MOST_LANES
from ...run.method_sizes import (
    ELIMINATION_BLOCK,
    FEWEST_LANES,
    LARGEST_UNPIVOTED_ON_LANES,
    LONGEST_FUSED_SUM_ON_LANES,
)
from .dense import invert
from .summation import total

Lanes = Inexact[Array, "rows columns lanes"]
PerLane = Float[Array, " lanes"]


def product(*factors: Lanes) -> Lanes:
    """The matrix product in each lane, from left to right."""
    return functools.reduce(_product, factors)


def _product(A: Lanes, B: Lanes) -> Lanes:
    if not 0 < len(B) <= LONGEST_FUSED_SUM_ON_LANES:
        return _dot(A, B)
    return _fused_product(A, B)


def _dot(A: Lanes, B: Lanes) -> Lanes:
    A, B = (jnp.moveaxis(M, -1, 0) for M in (A, B))
    return jnp.moveaxis(jnp.matmul(A, B, precision="highest"), 0, -1)


@jax.jit
def _fused_product(A: Lanes, B: Lanes) -> Lanes:
    if jnp.iscomplexobj(A) and jnp.iscomplexobj(B):
        # XLA vectorizes real arithmetic, and not complex.
        real = _fused_product(A.real, B.real) - _fused_product(A.imag, B.imag)
        return jax.lax.complex(
            real, _fused_product(A.real, B.imag) + _fused_product(A.imag, B.real)
        )
    return total(jax.lax.expand_dims(A, [2]) * jax.lax.expand_dims(B, [0]), 1)


def reversible_product(*factors: Lanes) -> Lanes:
    """`product` for a kernel that takes a `jax.vjp`. It has no other derivative.

    JAX's own transpose of a fused product is a plain sum, which is several times as slow on a CPU.
    """
    return functools.reduce(_reversible_product, factors)


_reversible_product = jax.custom_vjp(_product)
_reversible_product.defvjp(
    lambda A, B: (_product(A, B), (A, B)),
    lambda AB, C: (_product(C, transpose(AB[1])), _product(transpose(AB[0]), C)),
)


def while_multiplying(unfinished: Callable, step: Callable, state: Tree, size: int) -> Tree:
    """`jax.lax.while_loop` for products of matrices of this size, until no lane is unfinished.

    XLA's ``dot`` needs the lanes first, so large matrices are turned once and not at every product.

    Only an accelerator has more than `MOST_LANES` lanes. Its host waits at each test of the loop's
    condition, so there three steps are taken between tests. A step must therefore leave the results
    of a finished lane as they are.
    """
    if size <= LONGEST_FUSED_SUM_ON_LANES:
        many = jax.tree.leaves(state)[0].shape[-1] > MOST_LANES
        steps = (lambda state: step(step(step(state)))) if many else step
        return jax.lax.while_loop(lambda state: unfinished(state).any(), steps, state)
    state = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0)[..., None], state)
    state = jax.lax.while_loop(lambda state: unfinished(state).any(), jax.vmap(step), state)
    return jax.tree.map(lambda a: jnp.moveaxis(a[..., 0], 0, -1), state)


def transpose(A: Lanes) -> Lanes:
    """The transpose in each lane."""
    return A.swapaxes(0, 1)


def symmetric(A: Lanes) -> Lanes:
    """The symmetric part in each lane, or of one matrix."""
    return (A + transpose(A)) / 2


def eye(size: int, dtype: Any) -> Any:
    """The identity. A small one is a constant, which needs no code."""
    return (np if size <= LARGEST_UNPIVOTED_ON_LANES else jnp).eye(size, dtype=dtype)


def diagonal(A: Array) -> Array:
    """The diagonal of the first two axes. Unlike `jnp.diagonal`, it fuses with what uses it."""
    return A.reshape(len(A) ** 2, *A.shape[2:])[:: len(A) + 1]


def identity_like(A: Lanes) -> Lanes:
    """The identity that multiplies A from the left, as one lane that broadcasts."""
    return eye(len(A), A.dtype)[..., None]


def largest(A: Lanes) -> PerLane:
    """The largest magnitude in each lane."""
    return abs(A).max((0, 1))


def size_of_sum(terms: Lanes) -> PerLane:
    """The sum in each lane of entries that are not negative."""
    if terms.shape[2] > 1 or len(terms) <= LONGEST_FUSED_SUM_ON_LANES:
        return total(terms, 0, 1)
    # With no lanes to vectorize over, the columns serve. The abs keeps XLA from joining the sums.
    return total(abs(total(terms, 0)), 0)


def squared_norm(A: Lanes) -> PerLane:
    """The squared Frobenius norm in each lane."""
    return size_of_sum(A * A)


def inverse(A: Lanes, pivot: bool | Array = True) -> Lanes:
    """The inverse in each lane.

    Leaving out the pivoting is several times faster on small matrices. That is safe for a definite
    matrix, and for a first try whose result is checked.
    """
    # With few lanes, elimination has little to vectorize over. It is then kept only for a matrix of
    # one block that is known to need no pivoting.
    too_few_lanes = A.shape[2] < FEWEST_LANES and (pivot is not False or len(A) > ELIMINATION_BLOCK)
    if pivot is True or too_few_lanes or len(A) > LARGEST_UNPIVOTED_ON_LANES:
        return jax.vmap(invert, 2, 2)(A)
    # The flag is traced, so the program has both methods.
    if pivot is not False:
        return jax.lax.cond(pivot, inverse, functools.partial(inverse, pivot=False), A)
    size = len(A)
    if size <= 2 * ELIMINATION_BLOCK:
        return _gauss_jordan(A, 1)
    # An identity in the corner fills the last block, and leaves the inverse of A as it is.
    extra = -size % ELIMINATION_BLOCK
    filler = np.diag(np.arange(size + extra) >= size).astype(A.dtype)[..., None]
    padded = jnp.pad(A, ((0, extra), (0, extra), (0, 0))) + filler
    return _gauss_jordan(padded, ELIMINATION_BLOCK)[:size, :size]


def _gauss_jordan(A: Lanes, width: int) -> Lanes:
    """Invert in place, eliminating ``width`` columns at a step."""
    block: Any = np.arange(len(A))[:, None, None] // width
    identities: Any = np.tile(np.eye(width, dtype=A.dtype), len(A) // width)[..., None]

    def eliminate(k: Array, M: Lanes) -> Lanes:
        def part(M: Lanes, axis: int) -> Lanes:
            return jax.lax.dynamic_slice_in_dim(
                M, k * width, width, axis, allow_negative_indices=False
            )

        in_pivot_columns = transpose(block) == k
        corner = part(part(M, 0), 1)
        corner_inverse = 1 / corner if width == 1 else _gauss_jordan(corner, 1)
        # The eliminated columns are not needed again, so those of the inverse take their place.
        row = product(corner_inverse, jnp.where(in_pivot_columns, identities, part(M, 0)))
        if width == 1:
            return jnp.where(
                block == k, row, jnp.where(in_pivot_columns, 0, M) - product(part(M, 1), row)
            )
        column = jnp.where(block == k, -transpose(identities), part(M, 1))
        return jnp.where(in_pivot_columns | (block == k), 0, M) - product(column, row)

    return jax.lax.fori_loop(0, len(A) // width, eliminate, A)
