"""``(sI - H)^-1 B`` at many points, for a Hessenberg H: n^2 work at each in place of n^3.

Rotations of neighbouring columns make sI - H triangular from the right. Back substitution uses each
column as it is finished, so the triangle is never stored. XLA vectorizes real arithmetic and not
complex, so every complex array here is a pair of real ones.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from ...run import in_parts
from ...run.method_sizes import LARGEST_ROTATED_SINGLY, ROTATION_BLOCK
from ..arithmetic.lanes import Lanes
from ..arithmetic.small import Matrix

# Every step passes over all of B, so the points are taken as many at a time as fit in the cache.
_ENTRIES_AT_ONCE = 2**15
# However large B is, a part may have this many points, since they are what is vectorized over.
_FEWEST_POINTS = 32


class ComplexParts(NamedTuple):
    """A complex array, held as two real ones."""

    real: Array
    imag: Array


def _combine(z: ComplexParts, x: ComplexParts, a: Array | float, y: ComplexParts) -> ComplexParts:
    """z x + a y, for a real a."""
    return ComplexParts(
        z.real * x.real - z.imag * x.imag + a * y.real,
        z.real * x.imag + z.imag * x.real + a * y.imag,
    )


def _subtract(B: ComplexParts, column: ComplexParts, y: ComplexParts) -> ComplexParts:
    """B - column y: what is left of B once the unknown y of this column is known."""
    return _combine(column, ComplexParts(-y.real, -y.imag), 1.0, B)


def _conjugate(z: ComplexParts) -> ComplexParts:
    return ComplexParts(z.real, -z.imag)


def shifted_solve(H: Matrix, s: Complex[Array, " points"], B: Array) -> Lanes:
    """``(sI - H)^-1 B`` with one lane for each point. There is no derivative.

    B is one matrix, or has a lane for each point. It may be real or complex.
    """
    n, columns = B.shape[:2]
    B = jnp.broadcast_to(B.reshape(n, columns, -1), (n, columns, len(s)))
    points_at_once = max(_ENTRIES_AT_ONCE // (columns * min(n, 4 * ROTATION_BLOCK)), _FEWEST_POINTS)
    parts = ComplexParts(s.real, s.imag), ComplexParts(B.real, B.imag)
    return jax.lax.complex(*in_parts(functools.partial(_solve, H), parts, points_at_once, axis=-1))


def _row(M: ComplexParts, k: Array | int) -> ComplexParts:
    take = functools.partial(jax.lax.dynamic_index_in_dim, allow_negative_indices=False)
    return ComplexParts(*(take(a, k, keepdims=False) for a in M))


def _column(entries: Array, k: Array | int, s: ComplexParts) -> ComplexParts:
    """Column k of sI - H, from the ``entries`` of column k of H."""
    here = jnp.arange(len(entries))[:, None, None] == k
    return ComplexParts(
        jnp.where(here, s.real, 0) - entries[:, None, None], jnp.where(here, s.imag, 0)
    )


def _eliminate(
    H: Matrix, s: ComplexParts, current: ComplexParts, B: ComplexParts
) -> tuple[ComplexParts, ComplexParts, tuple]:
    """Rotate the columns of sI - H into ``current``, one at a time from the last.

    H lacks its last column, and ``current`` starts as that column of sI - H. Step k rotates
    ``current`` and column k - 1, so that one of them is zero in row k and becomes ``current``. The
    other is a finished column of the triangle, which gives the unknown y of row k.

    Returns:
        The last ``current``, what is left of B, and each step's rotation and unknown, as
        ``(alpha, beta, y)``.
    """

    def eliminate(state: tuple, step: tuple) -> tuple:
        """One rotation. B is updated a step late, from the last step's ``finished`` and y.

        Otherwise XLA would compute the finished column again for each column of B.
        """
        (current, B, finished, y), (k, entries, link) = state, step
        B = _subtract(B, finished, y)
        # `link` and `corner` are the two columns' entries in row k.
        neighbour, corner = _column(entries, k - 1, s), _row(current, k)
        scale = 1 / jnp.sqrt(link * link + corner.real * corner.real + corner.imag * corner.imag)
        alpha, beta, y = jax.tree.map(lambda a: scale * a, (link, corner, _row(B, k)))
        finished = _combine(_conjugate(beta), current, alpha, neighbour)
        return (_combine(beta, neighbour, -alpha, current), B, finished, y), (alpha, beta, y)

    count = H.shape[1]
    steps: tuple = jnp.arange(1, count + 1), H.T, -jnp.diagonal(H, -1)
    start = current, B, *jax.tree.map(jnp.zeros_like, (current, _row(B, 0)))
    # XLA does not vectorize an update in place. Two steps at a time pass over B half as often.
    unroll = 1 if len(H) <= LARGEST_ROTATED_SINGLY else 2
    (current, *pending_update), steps = jax.lax.scan(
        eliminate, start, steps, reverse=True, unroll=unroll
    )
    return current, _subtract(*pending_update), steps


def _eliminate_blocks(
    H: Matrix, s: ComplexParts, current: ComplexParts, B: ComplexParts
) -> tuple[ComplexParts, ComplexParts, tuple]:
    """`_eliminate` for a large H, a block of columns at a time.

    The steps run on the rows of one block, with more rows below them that start as an identity and
    so record what the steps mix. The rows above then take that mix of ``current`` and the block's
    columns as one matrix product.
    """
    identity = jnp.eye(ROTATION_BLOCK + 1, dtype=H.dtype)

    def block(state: tuple[ComplexParts, ComplexParts], first: Array) -> tuple:
        def block_rows(M: Array, record: Array | float) -> Array:
            """The block's rows of M, on top of as many rows of ``record``."""
            M = jax.lax.dynamic_slice_in_dim(M, first, ROTATION_BLOCK + 1)
            return jnp.concatenate([M, jnp.broadcast_to(record, M.shape)])

        def apply_mix(M: ComplexParts, base: ComplexParts) -> ComplexParts:
            """``base`` plus the mix that M has recorded. The block's first row is M's own."""
            mix = ComplexParts(*(a[ROTATION_BLOCK + 1] for a in M))
            added = (jnp.tensordot(columns, a[ROTATION_BLOCK + 2 :], 1) for a in M)
            M_new = _combine(mix, current, 1.0, ComplexParts(*map(jnp.add, base, added)))
            is_first = jnp.arange(len(H))[:, None, None] == first
            return jax.tree.map(lambda a, b: jnp.where(is_first, a[0], b), M, M_new)

        (current, B), columns = state, jax.lax.dynamic_slice_in_dim(H, first, ROTATION_BLOCK, 1)
        start = ComplexParts(
            block_rows(current.real, identity[:, :1, None]), block_rows(current.imag, 0.0)
        )
        *eliminated, steps = _eliminate(
            block_rows(columns, identity[:, 1:]),
            s,
            start,
            ComplexParts(*(block_rows(a, 0.0) for a in B)),
        )
        return (apply_mix(eliminated[0], ComplexParts(0, 0)), apply_mix(eliminated[1], B)), steps  # type: ignore[arg-type]

    firsts = jnp.arange(0, H.shape[1], ROTATION_BLOCK)
    steps: tuple
    (current, B), steps = jax.lax.scan(block, (current, B), firsts, reverse=True)
    return current, B, jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), steps)


def _solve(H: Matrix, s: ComplexParts, B: ComplexParts) -> ComplexParts:
    """(sI - H)^-1 B at one part of the points."""
    n, eliminate = len(H), _eliminate
    if n > 4 * ROTATION_BLOCK:
        # More states fill the last block. They are not driven, and their pole is past every point.
        extra = (1 - n) % ROTATION_BLOCK
        far = 1 + 2 * jnp.nan_to_num(abs(s.real) + abs(s.imag), posinf=0).max()
        H = jax.scipy.linalg.block_diag(H, far * jnp.eye(extra, dtype=H.dtype))
        B = ComplexParts(*(jnp.pad(a, ((0, extra), (0, 0), (0, 0))) for a in B))
        eliminate = _eliminate_blocks

    def rotate_back(carried: ComplexParts, step: tuple) -> tuple[ComplexParts, ComplexParts]:
        """Undo one rotation on the unknowns: the entry to carry on, and a finished row of X."""
        alpha, beta, y = step
        return _combine(_conjugate(beta), y, -alpha, carried), _combine(beta, carried, alpha, y)

    current, B, steps = eliminate(H[:, :-1], s, _column(H[:, -1], len(H) - 1, s), B)
    # One equation is left, in the first row: corner times the first unknown is top.
    corner, top = _row(current, 0), _row(B, 0)
    square = corner.real * corner.real + corner.imag * corner.imag
    first = _combine(ComplexParts(corner.real / square, -corner.imag / square), top, 0.0, top)
    last, others = jax.lax.scan(rotate_back, first, steps)
    return ComplexParts(
        *(jnp.concatenate([a, b[None]])[:n] for a, b in zip(others, last, strict=True))
    )
