"""The inverse of small matrices by Gauss-Jordan elimination with partial pivoting, on lanes.

Each lane has its own pivots, so no row is moved until the end: masks pick the rows out. A complex
matrix is held as its two parts, because XLA vectorizes only real arithmetic.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .summation import total


def _times(x: tuple, y: tuple) -> tuple:
    """The product of two arrays that are each ``(real,)`` or ``(real, imaginary)``."""
    if len(x) == 1:
        return (x[0] * y[0],)
    return x[0] * y[0] - x[1] * y[1], x[0] * y[1] + x[1] * y[0]


def pivoted_inverse(A: Array) -> Array:
    """The inverse in each lane. There is no derivative."""
    n, parts = len(A), (A.real, A.imag) if jnp.iscomplexobj(A) else (A,)
    index, one = jnp.arange(n)[:, None, None], (1, 0)[: len(parts)]

    def eliminate(state: tuple, k: Array) -> tuple[tuple, Array]:
        """Eliminate column k, and store a column of the inverse in its place.

        ``free`` masks the rows that have not yet been a pivot's.
        """
        M, free = state
        column = [jax.lax.dynamic_slice_in_dim(a, k, 1, 1, allow_negative_indices=False) for a in M]
        sizes = jnp.where(free, sum(map(abs, column)), -1)
        is_pivot_row = index == sizes.argmax(0)
        pivot = [total(jnp.where(is_pivot_row, a, 0), 0) for a in column]
        # Dividing by the size first keeps the square within range.
        size = sum(map(abs, pivot))
        scale = size * sum((a / size) ** 2 for a in pivot)
        reciprocal = tuple(sign * a / size / scale for sign, a in zip((1, -1), pivot, strict=False))
        is_column_k = index[:, 0] == k
        row = (
            jnp.where(is_column_k, e, total(jnp.where(is_pivot_row, a, 0), 0))
            for a, e in zip(M, one, strict=True)
        )
        pivot_row = _times(tuple(row), reciprocal)
        changes = zip(M, pivot_row, _times(tuple(column), pivot_row), strict=True)
        M = tuple(
            jnp.where(is_pivot_row, r, jnp.where(is_column_k, 0, a) - d) for a, r, d in changes
        )
        return (M, free & ~is_pivot_row), is_pivot_row[:, 0]

    free = jnp.ones((n, 1, A.shape[2]), bool)
    (parts, _), is_pivot_row = jax.lax.scan(eliminate, (parts, free), jnp.arange(n))

    def in_order(M: Array) -> Array:
        """Apply the row swaps that were put off, to the rows and then to the columns."""
        rows = total(jnp.where(is_pivot_row[:, :, None], M, 0), 1)
        return total(jnp.where(is_pivot_row, rows[:, :, None], 0), 1)

    return jax.lax.complex(*map(in_order, parts)) if len(parts) == 2 else in_order(*parts)
