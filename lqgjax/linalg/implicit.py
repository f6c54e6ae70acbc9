"""The solvers as differentiable functions of single matrices. A failure is NaN.

Each derivative is implicit, one more linear equation, so there are derivatives of every order in
both modes. Nothing here checks its input; `equations` does that for callers outside the package.
"""

import functools

import jax
from jaxtyping import Array, Bool

from ..base.compile import compiled
from ..base.contexts import numerics
from .batching import over_lanes
from .lanes import symmetric
from .refinement import checked_smith, refined_smith
from .riccati import stabilizing_solution
from .small import Matrix, cholesky, dot, solve_lower
from .smith import smith

# The slowest decay that counts as stable is eps**margin times the rate of the matrix. A loop has
# the stricter margin because it is formed with rounding, which can move a pole off the axis.
_EQUATION_MARGIN = 0.95
_LOOP_MARGIN = 0.82


@compiled("of_loop")
def _smith(A: Matrix, B: Matrix | None, C: Matrix, of_loop: bool) -> Matrix:
    if C.size == 0:
        return C
    kernel, margin = (refined_smith, _LOOP_MARGIN) if of_loop else (checked_smith, _EQUATION_MARGIN)
    return over_lanes(functools.partial(kernel, margin=margin), max(C.shape), like=C)(A, B, C)


def _lyapunov(A: Matrix, Q: Matrix, of_loop: bool) -> Matrix:
    return jax.lax.custom_linear_solve(
        lambda X: -dot(A, X) - dot(X, A.T),
        Q,
        lambda _, C: _smith(A, None, C, of_loop),
        lambda _, C: _smith(A.T, None, C, of_loop),
    )


@compiled()
def lyapunov(A: Matrix, Q: Matrix) -> Matrix:
    """X with A X + X A' + Q = 0, for a stable A."""
    return _lyapunov(A, Q, of_loop=False)


@compiled()
def gramian(A: Matrix, Q: Matrix) -> Matrix:
    """`lyapunov` for a closed loop: always refined, and NaN if the loop is even marginal."""
    return _lyapunov(A, symmetric(Q), of_loop=True)


@compiled()
def sylvester(A: Matrix, B: Matrix, C: Matrix) -> Matrix:
    """X with A X + X B + C = 0, for stable A and B."""
    return jax.lax.custom_linear_solve(
        lambda X: -dot(A, X) - dot(X, B),
        C,
        lambda _, C: _smith(A, B, C, False),
        lambda _, C: _smith(A.T, B.T, C, False),
    )


@compiled()
def is_stable(A: Matrix) -> Bool[Array, ""]:
    """Whether A is stable by the margin that `gramian` asks for."""
    return over_lanes(lambda A: smith(A, None, A, _LOOP_MARGIN)[1], len(A))(A)


@jax.custom_jvp
def _unit_care(A: Matrix, B: Matrix, Q: Matrix) -> Matrix:
    """The stabilizing X with A'X + X A - X B B' X + Q = 0."""
    return over_lanes(stabilizing_solution, len(A), like=A)(A, B, Q)


@_unit_care.defjvp
@numerics
def _unit_care_jvp(primals: tuple, tangents: tuple) -> tuple[Matrix, Matrix]:
    (A, B, Q), (dA, dB, dQ) = primals, tangents
    X = _unit_care(A, B, Q)
    gain = dot(B.T, X)
    half = dot(X, dA - dot(dB, gain))
    return X, lyapunov((A - dot(B, gain)).T, half + half.T + dQ)


@compiled()
def care(A: Matrix, B: Matrix, Q: Matrix, R: Matrix, N: Matrix | None = None) -> Matrix:
    """The stabilizing X with A'X + X A - (X B + N) R^-1 (X B + N)' + Q = 0."""
    return _unit_care(*unit_form(A, B, Q, R, N))


def unit_form(
    A: Matrix, B: Matrix, Q: Matrix, R: Matrix, N: Matrix | None
) -> tuple[Matrix, Matrix, Matrix]:
    """A, B and Q of the Riccati equation with the same X, R = I and no cross weight."""
    L = cholesky(R)
    B = solve_lower(L, B.T).T
    if N is not None:
        cross = solve_lower(L, N.T)
        A, Q = A - dot(B, cross), Q - dot(cross.T, cross)
    return A, B, symmetric(Q)
