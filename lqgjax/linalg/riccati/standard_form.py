"""Riccati equations with the same solution, in which E and R are trivial."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...base.trees import nan_unless
from ...run import compiled, only_if
from ..arithmetic.dense import eigh, solve
from ..arithmetic.extended import power_of_two
from ..arithmetic.lanes import symmetric
from ..arithmetic.small import Matrix, cholesky, dot, signed_cholesky, solve_lower

# A sweep of equilibration about halves the exponent of an imbalance, and 2^12 is more than the
# range of float64's exponents.
_SWEEPS = 12
# Without pivoting, the factor of an indefinite R can be far larger than R, and its terms cancel.
# Past this ratio of those terms to R's diagonal, R is turned to its principal axes first.
_LARGEST_GROWTH = 16


def _equilibration(M: Matrix) -> tuple[Matrix, Matrix]:
    """Powers of two for the rows and the columns that bring the largest entry of each near 1."""

    def sweep(_: Array, scales: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        rows, columns = scales
        sizes = jnp.sqrt(abs(rows * M * columns))
        largest = (power_of_two(sizes.max(axis, keepdims=True)) for axis in (1, 0))
        return rows / next(largest), columns / next(largest)

    return jax.lax.fori_loop(0, _SWEEPS, sweep, (jnp.ones_like(M[:, :1]), jnp.ones_like(M[:1])))


def _diagonalizers(E: Matrix) -> tuple[Matrix, Matrix]:
    """S and T for which S E T has one entry in each row, or NaN if E is singular. No derivative.

    This is elimination with complete pivoting. An entry that is round-off beside the terms that it
    came from is no pivot, which is a rule that no change of units affects.
    """
    E = jax.lax.stop_gradient(E)
    n, (rows, columns) = len(E), _equilibration(E)
    # An entry goes through up to n updates, and each is allowed 16 roundings of its terms.
    index, tolerance = jnp.arange(n), 16 * n * jnp.finfo(E.dtype).eps

    def eliminate(_: Array, state: tuple) -> tuple:
        """Clear one pivot's row and column. ``terms`` has the size of each entry's terms."""
        M, terms, S, T = state
        sizes = jnp.where(abs(M) > tolerance * terms, abs(M), 0)
        i, j = jnp.divmod(sizes.argmax(), n)
        pivot = jnp.where(sizes[i, j] > 0, M[i, j], jnp.nan)
        S -= jnp.outer(jnp.where(index == i, 0, M[:, j]) / pivot, S[i])
        T -= jnp.outer(T[:, j], jnp.where(index == j, 0, M[i]) / pivot)
        update = jnp.outer(M[:, j] / pivot, M[i])
        # The update inherits the round-off of both the pivot's row and its column.
        spread = jnp.outer(abs(M[:, j] / pivot), terms[i]) + jnp.outer(
            terms[:, j], abs(M[i] / pivot)
        )
        return (
            (M - update) * jnp.outer(index != i, index != j),
            jnp.maximum(terms, spread / 2),
            S,
            T,
        )

    M = rows * E * columns
    start = M, abs(M), jnp.diag(rows[:, 0]), jnp.diag(columns[0])
    return jax.lax.fori_loop(0, n, eliminate, start)[2:]


@compiled()
def is_invertible(M: Array) -> Bool[Array, " items"]:
    """Whether each matrix of a stack is invertible to working precision, in any units."""
    return jax.vmap(lambda M: jnp.isfinite(_diagonalizers(M)[0]).all())(M)


def without_descriptor(
    E: Matrix, A: Matrix, B: Matrix, Q: Matrix, N: Matrix | None
) -> tuple[Matrix, tuple]:
    """S, and the A, B, Q and N of an equation with E = I. If Y solves that, X is S'Y S.

    ``E^-1 A`` alone would bury the slow modes under the round-off of the fast ones. So E is made
    diagonal first, which leaves each in its own rows.
    """
    S, T = _diagonalizers(E)
    # This makes S E T = I.
    S = solve(dot(S, E, T), S)
    return S, (dot(S, A, T), dot(S, B), dot(T.T, Q, T), None if N is None else dot(T.T, N))


def unit_form(
    A: Matrix, B: Matrix, Q: Matrix, R: Matrix, N: Matrix | None
) -> tuple[Matrix, Matrix, Matrix]:
    """A, B and Q of the equation with R = I and no cross weight, for a positive definite R."""
    return _by_factor(A, B, Q, N, cholesky(R), 1)


def signed_form(A: Matrix, B: Matrix, Q: Matrix, R: Matrix, N: Matrix | None) -> tuple:
    """A, B, Q and the column of signs of an equation with ``R = diag(signs)`` and no cross weight.

    This is `unit_form` for any invertible R. A singular one gives NaN.
    """
    R = symmetric(R)
    L, _ = signed_cholesky(jax.lax.stop_gradient(R))
    little_growth = ((L * L).sum(1) <= _LARGEST_GROWTH * abs(jnp.diagonal(R))).all()
    T = only_if(~little_growth, _principal_axes, R, otherwise=jnp.eye(len(R), dtype=R.dtype))
    L, signs = signed_cholesky(dot(T.T, R, T))
    invertible = (jnp.diagonal(L) ** 2 > len(R) * jnp.finfo(R.dtype).eps * (L * L).sum(1)).all()
    N = None if N is None else dot(N, T)
    return *_by_factor(A, dot(B, T), Q, N, nan_unless(invertible, L), signs), signs


def _principal_axes(R: Matrix) -> Matrix:
    """A T that makes T'R T diagonal, or NaN if R is singular."""
    d, _ = _equilibration(R)
    values, vectors = eigh(jnp.nan_to_num(d * R * d.T))
    least = len(R) * jnp.finfo(R.dtype).eps * abs(values).max()
    return nan_unless(abs(values).min() > least, d * vectors)


def _by_factor(
    A: Matrix, B: Matrix, Q: Matrix, N: Matrix | None, L: Matrix, signs: Matrix | int
) -> tuple[Matrix, Matrix, Matrix]:
    """A, B and Q for the input L'u, where ``R = L diag(signs) L'``, without the cross weight.

    They are ``A - B R^-1 N'``, ``B L'^-1`` and ``Q - N R^-1 N'``.
    """
    B = solve_lower(L, B.T).T
    if N is not None:
        cross = solve_lower(L, N.T)
        A, Q = A - dot(B, signs * cross), Q - dot(cross.T, signs * cross)
    return A, B, symmetric(Q)
