"""``(sI - H)^-1 B`` at many points, for a Hessenberg H: n^2 work at each in place of n^3.

Rotations of neighbouring columns make sI - H triangular from the right. Back substitution uses each
column as it is finished, so the triangle is never stored. XLA vectorizes real arithmetic and not
complex, so every complex array here is a pair of real ones.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...run import in_parts
from ..arithmetic.small import Matrix

# Every step passes over all of B, so the points are taken as many at a time as fit in the cache.
_ENTRIES_AT_ONCE = 2**15
# A matrix of more than four blocks is eliminated a block at a time.
_BLOCK = 12


class ComplexParts(NamedTuple):
    """A complex array."""

    real: Array
    imag: Array


def _combine(z: ComplexParts, x: ComplexParts, a: Array | float, y: ComplexParts) -> ComplexParts:
    """z x + a y, for a real a."""
    return ComplexParts(
        z.real * x.real - z.imag * x.imag + a * y.real,
        z.real * x.imag + z.imag * x.real + a * y.imag,
    )


def _subtract(B: ComplexParts, column: ComplexParts, y: ComplexParts) -> ComplexParts:
    return _combine(column, ComplexParts(-y.real, -y.imag), 1.0, B)


def _conjugate(z: ComplexParts) -> ComplexParts:
    return ComplexParts(z.real, -z.imag)


def shifted_solve(H: Matrix, s: ComplexParts, B: ComplexParts) -> ComplexParts:
    """The solution for a B with the axes (n, columns, points). There is no derivative."""
    n, columns, _ = B.real.shape
    most = max(_ENTRIES_AT_ONCE // (columns * min(n, 4 * _BLOCK)), 32)
    return in_parts(functools.partial(_solve, H), (s, B), most, axis=-1)


def _row(M: ComplexParts, k: Array | int) -> ComplexParts:
    take = functools.partial(jax.lax.dynamic_index_in_dim, allow_negative_indices=False)
    return ComplexParts(*(take(a, k, keepdims=False) for a in M))


def _column(entries: Array, k: Array | int, s: ComplexParts) -> ComplexParts:
    """Column k of sI - H, from that of H."""
    here = jnp.arange(len(entries))[:, None, None] == k
    return ComplexParts(
        jnp.where(here, s.real, 0) - entries[:, None, None], jnp.where(here, s.imag, 0)
    )


def _eliminate(
    H: Matrix, s: ComplexParts, current: ComplexParts, B: ComplexParts
) -> tuple[ComplexParts, ComplexParts, tuple]:
    """Rotate the columns of H into ``current``, from the last. It returns that, B and the steps."""

    def eliminate(state: tuple, step: tuple) -> tuple:
        """B is updated a step late, or XLA would make the finished column for each of B's."""
        (current, B, finished, y), (k, entries, link) = state, step
        B = _subtract(B, finished, y)
        neighbour, corner = _column(entries, k - 1, s), _row(current, k)
        scale = 1 / jnp.sqrt(link * link + corner.real * corner.real + corner.imag * corner.imag)
        alpha, beta, y = jax.tree.map(lambda a: scale * a, (link, corner, _row(B, k)))
        finished = _combine(_conjugate(beta), current, alpha, neighbour)
        return (_combine(beta, neighbour, -alpha, current), B, finished, y), (alpha, beta, y)

    count = H.shape[1]
    steps: tuple = jnp.arange(1, count + 1), H.T, -jnp.diagonal(H, -1)
    start = current, B, *jax.tree.map(jnp.zeros_like, (current, _row(B, 0)))
    # XLA does not vectorize an update in place. Two steps at a time pass over B half as often.
    unroll = 1 if len(H) <= 8 else 2
    (current, *last), steps = jax.lax.scan(eliminate, start, steps, reverse=True, unroll=unroll)
    return current, _subtract(*last), steps


def _eliminate_blocks(
    H: Matrix, s: ComplexParts, current: ComplexParts, B: ComplexParts
) -> tuple[ComplexParts, ComplexParts, tuple]:
    """`_eliminate` on the rows of one block, with more rows that record what the steps mix.

    The rows above then take that mix of ``current`` and the block's columns as one matrix product.
    """
    mixed = jnp.eye(_BLOCK + 1, dtype=H.dtype)

    def block(state: tuple[ComplexParts, ComplexParts], first: Array) -> tuple:
        def own(M: Array, record: Array | float) -> Array:
            M = jax.lax.dynamic_slice_in_dim(M, first, _BLOCK + 1)
            return jnp.concatenate([M, jnp.broadcast_to(record, M.shape)])

        def above(M: ComplexParts, kept: ComplexParts) -> ComplexParts:
            mix = ComplexParts(*(a[_BLOCK + 1] for a in M))
            added = (jnp.tensordot(columns, a[_BLOCK + 2 :], 1) for a in M)
            M_new = _combine(mix, current, 1.0, ComplexParts(*map(jnp.add, kept, added)))
            is_first = jnp.arange(len(H))[:, None, None] == first
            return jax.tree.map(lambda a, b: jnp.where(is_first, a[0], b), M, M_new)

        (current, B), columns = state, jax.lax.dynamic_slice_in_dim(H, first, _BLOCK, 1)
        start = ComplexParts(own(current.real, mixed[:, :1, None]), own(current.imag, 0.0))
        *found, steps = _eliminate(
            own(columns, mixed[:, 1:]), s, start, ComplexParts(*(own(a, 0.0) for a in B))
        )
        return (above(found[0], ComplexParts(0, 0)), above(found[1], B)), steps  # type: ignore[arg-type]

    firsts = jnp.arange(0, H.shape[1], _BLOCK)
    steps: tuple
    (current, B), steps = jax.lax.scan(block, (current, B), firsts, reverse=True)
    return current, B, jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), steps)


def _solve(H: Matrix, s: ComplexParts, B: ComplexParts) -> ComplexParts:
    n, eliminate = len(H), _eliminate
    if n > 4 * _BLOCK:
        # More states fill the last block. They are not driven, and their pole is past every point.
        extra = (1 - n) % _BLOCK
        far = 1 + 2 * jnp.nan_to_num(abs(s.real) + abs(s.imag), posinf=0).max()
        H = jax.scipy.linalg.block_diag(H, far * jnp.eye(extra, dtype=H.dtype))
        B = ComplexParts(*(jnp.pad(a, ((0, extra), (0, 0), (0, 0))) for a in B))
        eliminate = _eliminate_blocks

    def rotate_back(carried: ComplexParts, step: tuple) -> tuple[ComplexParts, ComplexParts]:
        alpha, beta, y = step
        return _combine(_conjugate(beta), y, -alpha, carried), _combine(beta, carried, alpha, y)

    current, B, steps = eliminate(H[:, :-1], s, _column(H[:, -1], len(H) - 1, s), B)
    corner, top = _row(current, 0), _row(B, 0)
    square = corner.real * corner.real + corner.imag * corner.imag
    first = _combine(ComplexParts(corner.real / square, -corner.imag / square), top, 0.0, top)
    last, others = jax.lax.scan(rotate_back, first, steps)
    return ComplexParts(
        *(jnp.concatenate([a, b[None]])[:n] for a, b in zip(others, last, strict=True))
    )
