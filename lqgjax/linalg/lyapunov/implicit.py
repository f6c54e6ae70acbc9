"""The linear solvers as differentiable functions of single matrices. A failure is NaN.

Each derivative is implicit, one more linear equation, so there are derivatives of every order in
both modes. Nothing here checks its input. In discrete time a matrix is given as its `increment`.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...base.numerics import numerics
from ...base.powers import NOISE, TRUSTED
from ...run import compiled, over_lanes
from ..arithmetic.extended import Wide
from ..arithmetic.lanes import symmetric
from ..arithmetic.real_form import from_real_form, real_form
from ..arithmetic.small import Matrix, dot
from ..eigen.spectrum import balanced_spectrum, growth_of
from .refinement import Refined, checked_smith, refine, refined_smith, smith_twice
from .smith import smith

# The slowest decay that counts as stable is eps**margin times the rate of the matrix. A loop has
# the stricter margin because it is formed with rounding, which can move a pole off the axis.
_EQUATION_MARGIN = 0.95
_LOOP_MARGIN = 0.82
# Two computations show only roughly how wrong an eigenvalue is. So a mode plainly grows only if its
# rate is this many times their difference.
_ERROR_FACTOR = 30


def increment(A: Matrix, discrete: bool) -> Matrix:
    """A - I in discrete time, which keeps the digits of slow modes, and else A."""
    return A - jnp.eye(len(A), dtype=A.dtype) if discrete else A


@compiled("kernel", "margin", "discrete")
def _smith(
    A: Matrix, B: Matrix | None, C: Matrix, kernel: Callable, margin: float, discrete: bool
) -> Matrix:
    """One of the kernels of `refinement.py`, on single matrices that may be complex."""
    if C.size == 0:
        return C
    kernel = functools.partial(kernel, margin=margin, discrete=discrete)
    real = jax.tree.map(real_form, (A, B, C))
    return from_real_form(over_lanes(kernel, max(real[2].shape), like=real[2])(*real), C)


def _lyapunov(A: Matrix, Q: Matrix, kernel: Callable, margin: float, discrete: bool) -> Matrix:
    """The Lyapunov equation as a linear solve, which JAX differentiates and transposes."""

    def operator(X: Matrix) -> Matrix:
        AX = dot(A, X)
        return -AX - dot(X + AX if discrete else X, A.conj().T)

    return jax.lax.custom_linear_solve(
        operator,
        Q,
        lambda _, C: _smith(A, None, C, kernel, margin, discrete),
        lambda _, C: _smith(A.T, None, C, kernel, margin, discrete),
    )


@compiled("discrete", "thorough")
def lyapunov(A: Matrix, Q: Matrix, discrete: bool = False, thorough: bool = True) -> Matrix:
    """X with A X + X A' + Q = 0, or X = (I + A) X (I + A)' + Q, for a stable A.

    Unless it is ``thorough``, X is also NaN where working precision is not plainly enough.
    """
    kernel = checked_smith if thorough else smith_twice
    return _lyapunov(A, Q, kernel, _EQUATION_MARGIN, discrete)


@compiled("discrete")
def gramian(A: Matrix, Q: Matrix, discrete: bool = False) -> Matrix:
    """`lyapunov` for a closed loop: always refined, and NaN if the loop is even marginal."""
    return _lyapunov(A, symmetric(Q), refined_smith, _LOOP_MARGIN, discrete)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
@compiled("discrete")
def wide_gramian(A: Wide, Q: Wide, weight: Matrix, discrete: bool) -> Refined:
    """`gramian` with about twice the digits, refined for its inner product with a weight.

    The weight only serves to measure the error, so it need not be exact.
    """

    def kernel(A: Wide, Q: Wide, weight: Matrix) -> Refined:
        return refine(A, None, Q, weight, _LOOP_MARGIN, discrete)

    like = Refined(Wide(weight, weight), weight.sum())
    return over_lanes(kernel, len(weight), like)(A, Q, weight) if weight.size else like


@wide_gramian.defjvp
@numerics
def _wide_gramian_jvp(discrete: bool, primals: tuple, tangents: tuple) -> tuple[Refined, Refined]:
    """The derivative solves the same equation in working precision.

    Its constant term is ``dA X + X dA' + dQ``, with ``X (I + A)'`` for the first X and its
    transpose for the second in discrete time.
    """
    refined, A, (dA, dQ, _) = wide_gramian(*primals, discrete), primals[0].high, tangents
    X = refined.X.high
    half = dot(dA.high, X + dot(X, A.T) if discrete else X)
    # `gramian` takes the symmetric part, which makes 2 * half into half + half'.
    dX = gramian(A, 2 * half + dQ.high, discrete)
    return refined, Refined(Wide(dX, jnp.zeros_like(dX)), jnp.zeros_like(refined.doubt))


def settled(value: Array, Sigma: Refined) -> Float[Array, ""]:
    """``value``, a weighted sum of Sigma's entries, or +inf unless refinement made it accurate."""
    return jnp.where(Sigma.doubt <= jnp.finfo(value.dtype).eps ** TRUSTED * value, value, jnp.inf)


@compiled("thorough")
def sylvester(A: Matrix, B: Matrix, C: Matrix, thorough: bool = True) -> Matrix:
    """X with A X + X B + C = 0, for stable A and B. ``thorough`` is as in `lyapunov`."""
    kernel = checked_smith if thorough else smith_twice
    return jax.lax.custom_linear_solve(
        lambda X: -dot(A, X) - dot(X, B),
        C,
        lambda _, C: _smith(A, B, C, kernel, _EQUATION_MARGIN, False),
        lambda _, C: _smith(A.T, B.T, C, kernel, _EQUATION_MARGIN, False),
    )


@compiled("discrete")
def is_stable(A: Matrix, discrete: bool = False) -> Bool[Array, ""]:
    """Whether plain doubling shows that A is stable, by the margin that `gramian` asks for."""
    return over_lanes(lambda A: smith(A, None, A, _LOOP_MARGIN, discrete=discrete)[1], len(A))(A)


@compiled("discrete")
def is_unstable(A: Matrix, discrete: bool = False) -> Bool[Array, ""]:
    """Whether some mode grows, or is marginal, by more than the error of the eigenvalues.

    The eigenvalues of A and of A' are rounded differently, which shows that error.
    """
    eps = jnp.finfo(A.dtype).eps
    poles = jax.vmap(balanced_spectrum)(jnp.stack([A, A.T]))
    growth = growth_of(poles, discrete).max(1, initial=-jnp.inf)
    rate, error = abs(poles).max(initial=discrete), abs(growth[0] - growth[1])
    # A double pole on the boundary is found only to the root of eps.
    marginal = (growth.max() >= -(eps**NOISE) * rate) & (error <= eps**TRUSTED * rate)
    return marginal | (growth.min() > _ERROR_FACTOR * error)
