"""``A X + X B + C = 0`` or ``X = A X B + C``, for any A and B that make X unique. B = None is A'.

Bartels and Stewart's method: in Schur coordinates, each column of X is a triangular solve. Computed
eigenvalues do not show whether the equation is singular, since repeated ones keep few digits. So it
is also solved for an arbitrary C. Both solutions must refine, and be insensitive to the rounding of
A and B.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...base.errors import InputError
from ...base.numerics import numerics
from ...base.powers import FINE, TOLERABLE, TRUSTED
from ...run import compiled
from ..arithmetic.dense import factorize
from ..arithmetic.extended import Wide, extended_product, extended_sum
from ..arithmetic.passes import until_settled
from ..arithmetic.real_form import from_real_form, real_form
from ..eigen.coordinates import state_scales
from .refinement import extended_residual, symmetric_like
from .smith import relative_size

# Refinement ends after this many passes, and X is then kept only if its last change was small.
_MOST_PASSES = 16
# The operations of a whole solve, for `factorize`: three times its allowance for one factorization.
_WORK = 120


def _operator(A: Array, B: Array | None, X: Array, discrete: bool) -> Array:
    """The C for which X is the solution."""
    B = A.conj().T if B is None else B
    return X - A @ X @ B if discrete else -A @ X - X @ B


@compiled("discrete")
def unique_solution(A: Array, B: Array | None, C: Array, discrete: bool) -> Array:
    """X with derivatives of any order, or NaN if the equation is singular to working precision."""

    def solve(A: Array, B: Array | None, C: Array) -> Array:
        def solve_one(C: Array, A: Array, B: Array | None) -> Array:
            return _balanced(A, B, C, discrete)

        return factorize(solve_one, C, A, B, work=_WORK, accelerated=_refuse_accelerator)

    return jax.lax.custom_linear_solve(
        numerics(lambda X: _operator(A, B, X, discrete)),
        C,
        lambda _, C: solve(A, B, C),
        lambda _, C: solve(A.T, None if B is None else B.T, C),
    )


def _refuse_accelerator(*_: Array) -> Array:
    raise InputError(
        "stable=False needs a CPU, since JAX has the Schur form only there. Put the matrices on "
        'jax.devices("cpu")[0].'
    )


def _balanced(A: Array, B: Array | None, C: Array, discrete: bool) -> Array:
    """X, solved in balanced units.

    It is NaN unless both it and the X of an arbitrary C refine, and are insensitive to rounding.
    """
    left = state_scales(abs(A))
    right = (left if B is None else state_scales(abs(B.T))).T
    A, B, C = A * (left.T / left), None if B is None else B * (right.T / right), C / (left * right)
    solve = _solver(A, B, discrete)
    # The given C may happen to miss a singular direction, and a random one almost surely does not.
    arbitrary = np.random.default_rng(0).normal(size=C.shape).astype(C.dtype)
    solutions = jax.vmap(lambda C: _refined(solve, A, B, C, discrete))(jnp.stack([C, arbitrary]))
    drift = jax.vmap(lambda X: _drift(solve, A, B, X, discrete))(solutions).max()
    X = symmetric_like(_lane(solutions[0]), B, _lane(C))[..., 0]
    insensitive = drift <= jnp.finfo(C.dtype).eps ** TOLERABLE
    return from_real_form(jnp.where(insensitive, X, jnp.nan), C) * (left * right)


def _lane(M: Array) -> Array:
    """The real form of M as a single lane, which is what the kernels on lanes take."""
    return real_form(M)[..., None]


def _schur(A: Array) -> tuple[Array, Array]:
    """The triangular T and unitary U with ``A = U T U*``. T is NaN if A is not finite."""
    finite = jnp.isfinite(A).all()
    T, U = jax.scipy.linalg.schur(jnp.where(finite, A, 0), output="complex")
    return jnp.where(finite, T, jnp.nan), U


def _solver(A: Array, B: Array | None, discrete: bool) -> Callable[[Array], Array]:
    """The map from C to X, with the round-off of the Schur forms.

    With ``A = U T U*`` and ``B = V S V*``, ``Y = U* X V`` solves the same equation in the
    triangular T and S. Its column j depends only on the columns before it.
    """
    T, U = _schur(A)
    # A* has the lower triangular form T*, and reversing the order of the states makes that upper.
    S, V = (T.conj().T[::-1, ::-1], U[:, ::-1]) if B is None else _schur(B)
    identity = jnp.eye(len(T), dtype=T.dtype)

    def add_column(Y: Array, step: tuple) -> tuple[Array, None]:
        j, s, c = step
        # The columns of Y from j on are still zero.
        known = Y @ s
        M, c = (
            (identity - s[j] * T, c + T @ known) if discrete else (-T - s[j] * identity, c + known)
        )
        return Y.at[:, j].set(jax.scipy.linalg.solve_triangular(M, c)), None

    def solve(C: Array) -> Array:
        right = U.conj().T @ C @ V
        Y, _ = jax.lax.scan(add_column, jnp.zeros_like(right), (jnp.arange(len(S)), S.T, right.T))
        X = U @ Y @ V.conj().T
        return X if jnp.iscomplexobj(C) else X.real

    return solve


def _residual(A: Array, B: Array | None, C: Array, X: Array, discrete: bool) -> Array:
    """``A X + X B + C``, or ``A X B - X + C`` in discrete time, in extended precision."""
    like, (A, B, C, X) = C, map(_lane, (A, A.conj().T if B is None else B, C, X))
    if not discrete:
        return from_real_form(extended_residual(Wide(A), B, Wide(C), Wide(X))[..., 0], like)
    AXB = extended_product(extended_product(A, X), B)
    return from_real_form(jnp.add(*extended_sum(AXB, -X, C))[..., 0], like)


def _refined(solve: Callable, A: Array, B: Array | None, C: Array, discrete: bool) -> Array:
    """X by iterative refinement, or NaN if that does not converge."""
    eps = jnp.finfo(C.dtype).eps

    def correct(state: tuple, _: Array) -> tuple[tuple, Array]:
        X, _ = state
        change = solve(_residual(A, B, C, X, discrete))
        error = relative_size(abs(change), abs(X + change))
        return (X + change, error), error > eps**FINE

    start = jnp.zeros_like(C), jnp.ones((), eps.dtype)
    (X, error), _ = until_settled(correct, start, jnp.array(True), _MOST_PASSES)
    return jnp.where(error <= eps**TRUSTED, X, jnp.nan)


def _drift(solve: Callable, A: Array, B: Array | None, X: Array, discrete: bool) -> Array:
    """The share of its size by which X can change when the entries of A and B are rounded."""
    info, B = jnp.finfo(X.dtype), A.conj().T if B is None else B
    X /= jnp.maximum(abs(X).max(), info.tiny)
    # By the chain rule, through C to A and B: the gradient of the share by which X grows along
    # itself.
    (adjoint,) = jax.vjp(solve, X)[1](X.conj() / jnp.maximum((abs(X) ** 2).sum(), 1))
    to_A, to_B = jax.vjp(lambda A, B: _operator(A, B, X, discrete), A, B)[1](adjoint)
    return info.eps * (abs(to_A * A).sum() + abs(to_B * B).sum())
