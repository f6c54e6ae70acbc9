"""Dense operations on one matrix, written to stay fast under vmap when the matrix is small."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..base.checks import definiteness_scale
from ..base.compile import numerics

Matrix = Float[Array, "rows columns"]

_LARGEST_FUSED = 8


def dot(*factors: Array) -> Array:
    """A matrix product at full precision, from left to right."""
    return functools.reduce(_dot, factors)


def _dot(A: Array, B: Array) -> Array:
    if len(B) > _LARGEST_FUSED or A.size * B.shape[1] > 4 * _LARGEST_FUSED**3:
        return jnp.matmul(A, B, precision="highest")
    return (A[:, :, None] * B[None]).sum(1)


def symmetric(A: Matrix) -> Matrix:
    """(A + A') / 2."""
    return (A + A.T) / 2


def cholesky(M: Matrix) -> Matrix:
    """The lower triangular L with L L' = M, or NaN if M is not positive definite."""
    return jnp.linalg.cholesky(M)


def solve_lower(L: Matrix, B: Matrix) -> Matrix:
    """L^-1 B for a lower triangular L."""
    if len(L) > 4:
        return jax.scipy.linalg.solve_triangular(L, B, lower=True)
    rows: list[Array] = []
    for i in range(len(L)):
        rows.append((B[i] - sum(L[i, j] * row for j, row in enumerate(rows))) / L[i, i])
    return jnp.stack(rows)


def solve_definite(M: Matrix, B: Matrix) -> Matrix:
    """M^-1 B for a positive definite M."""
    L = cholesky(M)
    return solve_lower(L.T[::-1, ::-1], solve_lower(L, B)[::-1])[::-1]


@jax.custom_jvp
def invert(A: Array) -> Array:
    """The inverse of each real or complex matrix in a stack, with partial pivoting."""
    if jax.default_backend() != "cpu":
        return jnp.linalg.inv(A)
    # Factoring [A, I] carries the row swaps along, which saves XLA a loop over the pivots.
    size = A.shape[-1]
    identity = jnp.broadcast_to(jnp.eye(size, dtype=A.dtype), A.shape)
    both = jax.lax.linalg.lu(jnp.concatenate([A, identity], axis=-1))[0]
    return jax.lax.linalg.triangular_solve(both[..., :size], both[..., size:], left_side=True)


@invert.defjvp
@numerics
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    X = invert(*primals)
    return X, -X @ tangents[0] @ X


def solve_semidefinite(M: Matrix, B: Matrix) -> Matrix:
    """An X with M X = B, for a Gramian M that may be singular and a B in its range.

    Directions that hold only round-off, once M has a unit diagonal, are damped.
    """
    diagonal = jnp.diagonal(M)
    present = diagonal > jnp.finfo(M.dtype).tiny ** 0.5
    scale = jnp.where(present, jax.lax.rsqrt(jnp.where(present, diagonal, 1)), 0)[:, None]
    damping = 4 * len(M) * jnp.finfo(M.dtype).eps * jnp.eye(len(M), dtype=M.dtype)
    return scale * jnp.linalg.solve(scale * M * scale.T + damping, scale * B)


def is_definite(M: Matrix, *, strict: bool) -> Bool[Array, ""]:
    """The traced form of `checks.require_definite`."""
    M = jax.lax.stop_gradient(M)
    scale, slack = definiteness_scale(M, strict)
    shifted = M / scale[:, None] / scale[None] + slack * jnp.eye(len(M), dtype=M.dtype)
    return jnp.isfinite(cholesky(shifted)).all()


def root(M: Matrix) -> Matrix:
    """The symmetric square root of a semidefinite M.

    Its derivative is finite at repeated eigenvalues. Along the null space of M, where the root has
    no derivative, it is taken as zero.
    """
    return _root(symmetric(M))


@jax.custom_jvp
def _root(M: Matrix) -> Matrix:
    values, vectors = jnp.linalg.eigh(M)
    return dot(vectors * jnp.sqrt(jnp.maximum(values, 0))[None], vectors.T)


@_root.defjvp
def _root_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    S = _root(*primals)
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(S))
    sums = values[:, None] + values[None]
    usable = sums > jnp.finfo(S.dtype).eps ** 0.5 * values[-1]
    inverse_sums = jnp.where(usable, 1 / jnp.where(usable, sums, 1), 0)
    return S, jax.lax.custom_linear_solve(
        lambda X: dot(S, X) + dot(X, S),
        tangents[0],
        lambda _, C: dot(vectors, dot(vectors.T, C, vectors) * inverse_sums, vectors.T),
        symmetric=True,
    )


def eigenvalues(A: Matrix) -> Array:
    """The eigenvalues of A, with no derivative. NaN for a matrix that is not finite."""
    A = jax.lax.stop_gradient(A)
    finite = jnp.isfinite(A).all()
    return jnp.where(finite, jnp.linalg.eigvals(jnp.where(finite, A, 0)), jnp.nan)


def safe_sqrt(x: Array) -> Array:
    """The root of a sum of squares: 0, with a finite derivative, where that is not positive."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))
