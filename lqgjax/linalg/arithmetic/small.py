"""Dense operations on one matrix, written to stay fast under vmap when the matrix is small."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...base.checks import definiteness_scale
from ...base.numerics import numerics
from ...base.powers import HALF
from ...run.method_sizes import LARGEST_UNROLLED_FACTOR, LONGEST_FUSED_SUM
from .dense import eigh, solve, svd
from .lanes import diagonal, eye, symmetric, transpose
from .summation import total
from .updates import not_overwritten

Matrix = Float[Array, "rows columns"]


def dot(*factors: Array) -> Array:
    """A matrix product at full precision, from left to right."""
    return functools.reduce(_dot, factors)


@jax.jit
def _dot(A: Array, B: Array) -> Array:
    if len(B) > LONGEST_FUSED_SUM or A.size * B.shape[1] > LONGEST_FUSED_SUM**3 // 2:
        return jnp.matmul(A, B, precision="highest")
    return total(A[:, :, None] * B[None], 1)


def apply(M: Matrix, x: Array) -> Array:
    """The product of a matrix and a vector."""
    return dot(M, x[:, None])[:, 0]


def cholesky(M: Matrix) -> Matrix:
    """The lower triangular L with ``L L* = M``, or NaN if M is not positive definite."""
    return _symmetric_elimination((M + M.conj().T) / 2, signed=False)[0]


def signed_cholesky(M: Matrix) -> tuple[Matrix, Matrix]:
    """L and a column of signs, with ``L diag(signs) L' = M`` for a symmetric M. No pivoting."""
    L, signs = _symmetric_elimination(M, signed=True)
    return L, signs[:, None]


def _symmetric_elimination(M: Matrix, signed: bool) -> tuple[Matrix, Array]:
    """L and the sign of each pivot. Unless it is ``signed``, a negative pivot gives NaN."""
    rows = jnp.arange(len(M))

    def eliminate(rest: Matrix, k: Array) -> tuple[Matrix, tuple]:
        pivot = rest[k, k].real
        sign = jnp.sign(pivot) if signed else jnp.ones_like(pivot)
        column = sign * jnp.where(rows >= k, rest[k].conj(), 0) / jnp.sqrt(sign * pivot)
        return rest - sign * column[:, None] * column.conj()[None], (column, sign)

    _, (columns, signs) = jax.lax.scan(eliminate, M, rows, unroll=len(M) <= LARGEST_UNROLLED_FACTOR)
    return columns.T, signs


def solve_lower(L: Matrix, B: Matrix) -> Matrix:
    """L^-1 B for a lower triangular L."""

    def substitute(rest: Matrix, k: Array) -> tuple[Matrix, Array]:
        row = rest[k] / L[k, k]
        return rest - L[:, k, None] * row[None], row

    return jax.lax.scan(
        substitute, B, jnp.arange(len(L)), unroll=len(L) <= LARGEST_UNROLLED_FACTOR
    )[1]


def solve_definite(M: Matrix, B: Matrix) -> Matrix:
    """M^-1 B for a positive definite M."""
    L = cholesky(M)
    # Reversing the rows and the columns makes L' lower triangular.
    return solve_lower(L.T[::-1, ::-1], solve_lower(L, B)[::-1])[::-1]


def solve_semidefinite(M: Matrix, B: Matrix, damping: Array | float = 0.0) -> Matrix:
    """An X with M X = B, for a Gramian M that may be singular and a B in its range.

    M is scaled to a unit diagonal. Then ``damping`` and a few roundings for each row are added to
    that diagonal, which makes it invertible. The damping may differ from row to row, and a row of X
    is zero where it is infinite.
    """
    diagonal, info = jnp.diagonal(M), jnp.finfo(M.dtype)
    present = (diagonal > info.tiny) & (damping < jnp.inf)
    scale = jnp.where(present, jax.lax.rsqrt(jnp.where(present, diagonal, 1)), 0)[:, None]
    added = jnp.where(present, 4 * len(M) * info.eps + damping, 1).astype(M.dtype)
    return scale * solve(scale * M * scale.T + jnp.diag(added), scale * B)


def is_definite(M: Array, *, strict: bool) -> Bool[Array, "*lanes"]:
    """The traced form of `checks.require_definite`, for one matrix or in each lane."""
    M = jax.lax.stop_gradient(M)
    scale, slack = definiteness_scale(diagonal(M).T, strict)
    scale, identity = scale.T, eye(len(M), M.dtype).reshape(M.shape[:2] + (1,) * (M.ndim - 2))

    def eliminate(k: Array, state: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        """Take out the last row of the Cholesky factor, and find row k.

        In the other order, XLA would not store the row, and would not vectorize its product.
        """
        rest, last = state
        rest = not_overwritten(rest) - transpose(last) * last
        row = jax.lax.dynamic_index_in_dim(rest, k, allow_negative_indices=False)
        pivot = jax.lax.dynamic_index_in_dim(row, k, 1, allow_negative_indices=False)
        return rest, row / jnp.sqrt(jnp.where(pivot > 0, pivot, jnp.nan))

    shifted = symmetric(M) / (scale[:, None] * scale) + slack * identity
    # A pivot that fails, or an entry that is not finite, spoils every later row.
    last = jax.lax.fori_loop(0, len(M), eliminate, (shifted, jnp.zeros_like(shifted[:1])))[1]
    return jnp.isfinite(last).all((0, 1))


def are_definite(first: Array, second: Array, *, strict: bool) -> Bool[Array, "*lanes"]:
    """Whether two matrices are both `is_definite`. If they have one shape, they share its code."""
    test = functools.partial(is_definite, strict=strict)
    if first.shape != second.shape:
        return test(first) & test(second)
    if first.ndim == 2:
        return jax.vmap(test)(jnp.stack([first, second])).all()
    return test(jnp.concatenate([first, second], 2)).reshape(2, -1).all(0)


def root(M: Matrix) -> Matrix:
    """The symmetric square root S of a semidefinite M. S'S keeps M's digits in any units.

    The derivative is finite at repeated eigenvalues. Along the null space of M, where the root has
    no derivative, it is taken as zero.
    """
    return _root(symmetric(M))


@jax.custom_jvp
@numerics
def _root(M: Matrix) -> Matrix:
    """The symmetric root: a factor F with F'F = M, rotated until it is symmetric.

    F comes from M scaled to a unit diagonal, which keeps the digits of small entries.
    """
    d = jnp.sqrt(jnp.where(jnp.diagonal(M) > 0, jnp.diagonal(M), 1))
    # That scaling would magnify a diagonal entry that is only round-off.
    d = jnp.where(is_definite(M / d / d[:, None], strict=False), d, 1)
    values, vectors = eigh(M / d / d[:, None])
    factor = (vectors * jnp.sqrt(jnp.maximum(values, 0))).T * d
    U, _, Vt = svd(factor)
    # U Vt is the rotation in the polar decomposition of the factor.
    return dot(dot(U, Vt).T, factor)


@_root.defjvp
@numerics
def _root_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    """The derivative solves ``S dS + dS S = dM``, which is diagonal in the eigenvectors of S."""
    S = _root(*primals)
    values, vectors = eigh(S)
    sums = values[:, None] + values[None]
    # An eigenvalue of M that is round-off gives S one of about the root of eps.
    usable = sums > jnp.finfo(S.dtype).eps ** HALF * values[-1]
    inverse_sums = jnp.where(usable, 1 / jnp.where(usable, sums, 1), 0)
    return S, jax.lax.custom_linear_solve(
        lambda X: dot(S, X) + dot(X, S),
        tangents[0],
        lambda _, C: dot(vectors, dot(vectors.T, C, vectors) * inverse_sums, vectors.T),
        symmetric=True,
    )


def safe_sqrt(x: Array) -> Array:
    """The root of a sum of squares: 0, with a finite derivative, where that is not positive."""
    # The inner `where` keeps the root's infinite slope at 0 from making the gradient NaN.
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))
