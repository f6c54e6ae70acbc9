"""The Riccati solvers as differentiable functions of single matrices. A failure is NaN.

Each derivative is a Lyapunov equation of the closed loop. Nothing here checks its input.
"""

import functools

import jax
import jax.numpy as jnp

from ...base.numerics import numerics
from ...run import compiled, over_lanes
from ..arithmetic.dense import invert
from ..arithmetic.lanes import symmetric
from ..arithmetic.small import Matrix, dot
from ..lyapunov.implicit import lyapunov
from .riccati_forms import Continuous, Discrete, Riccati
from .stabilizing import stabilizing_solution
from .standard_form import signed_form, unit_form


def _solution(equation: Riccati, thorough: bool) -> Matrix:
    """`stabilizing_solution` for an equation of single matrices."""
    kernel = functools.partial(stabilizing_solution, thorough=thorough)
    return over_lanes(kernel, len(equation.A), like=equation.A)(equation)


@functools.partial(jax.custom_jvp, nondiff_argnums=(4,))
def _care(A: Matrix, B: Matrix, Q: Matrix, signs: Matrix | None, thorough: bool) -> Matrix:
    """X for the equation of `Continuous`, whose R is a column of signs or None."""
    return _solution(Continuous(A, B, Q, signs), thorough)


@_care.defjvp
@numerics
def _care_jvp(thorough: bool, primals: tuple, tangents: tuple) -> tuple[Matrix, Matrix]:
    """With the loop ``F = A - B K`` and ``M = X (dA - dB K)``, the derivative solves

    F'dX + dX F + M + M' + dQ = 0.
    """
    (A, B, _, signs), (dA, dB, dQ, _) = primals, tangents
    X = _care(*primals, thorough)
    K = dot(B.T if signs is None else signs * B.T, X)
    half = dot(X, dA - dot(dB, K))
    return X, lyapunov((A - dot(B, K)).T, half + half.T + dQ, thorough=thorough)


@compiled("definite", "thorough")
def care(
    A: Matrix, B: Matrix, Q: Matrix, R: Matrix, N: Matrix | None, definite: bool, thorough: bool
) -> Matrix:
    """The stabilizing X with A'X + X A - (X B + N) R^-1 (X B + N)' + Q = 0.

    The program compiles sooner if R is said to be positive ``definite``.
    """
    if definite:
        return _care(*unit_form(A, B, Q, R, N), None, thorough)
    return _care(*signed_form(A, B, Q, R, N), thorough)


def _discrete_gain(A: Matrix, B: Matrix, R: Matrix, N: Matrix, X: Matrix) -> Matrix:
    """``K = (R + B'X B)^-1 (B'X (I + A) + N')``, for the increment A."""
    BX = dot(B.T, X)
    weight, right = R + dot(BX, B), BX + dot(BX, A) + N.T
    inverse = invert(weight)
    K = dot(inverse, right)
    # One step of refinement, since the weight may be nearly singular.
    return K + dot(inverse, right - dot(weight, K))


@functools.partial(jax.custom_jvp, nondiff_argnums=(5,))
def _dare(A: Matrix, B: Matrix, Q: Matrix, R: Matrix, N: Matrix, thorough: bool) -> Matrix:
    return _solution(Discrete(A, B, Q, R, N), thorough)


@_dare.defjvp
@numerics
def _dare_jvp(thorough: bool, primals: tuple, tangents: tuple) -> tuple[Matrix, Matrix]:
    """With the loop ``F = I + A - B K`` and ``M = F'X (dA - dB K) - dN K``, the derivative solves

    dX = F'dX F + M + M' + dQ + K'dR K.
    """
    (A, B, _, R, N), (dA, dB, dQ, dR, dN) = primals, tangents
    X = _dare(*primals, thorough)
    K = _discrete_gain(A, B, R, N, X)
    loop = A - dot(B, K)
    half = dot(X + dot(loop.T, X), dA - dot(dB, K)) - dot(dN, K)
    drive = half + half.T + dQ + dot(K.T, dR, K)
    return X, lyapunov(loop.T, drive, discrete=True, thorough=thorough)


@compiled("thorough")
def dare(A: Matrix, B: Matrix, Q: Matrix, R: Matrix, N: Matrix | None, thorough: bool) -> Matrix:
    """The stabilizing X of the discrete equation, for the increment A."""
    return _dare(A, B, symmetric(Q), symmetric(R), jnp.zeros_like(B) if N is None else N, thorough)
