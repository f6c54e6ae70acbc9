"""`lyapunov`, the one entry for a Lyapunov or a Sylvester equation of single matrices.

The derivative is implicit, one more equation of the same kind, so there are derivatives of every
order in both modes. Nothing here checks its input.
"""

import functools

import jax
import jax.numpy as jnp

from ...base.trees import is_traced
from ...run import compiled, over_lanes
from ..arithmetic.real_form import from_real_form, real_form
from ..arithmetic.small import Matrix, dot
from .refinement import quick_solution, thorough_solution


def increment(A: Matrix, discrete: bool) -> Matrix:
    """A - I in discrete time, which keeps the digits of slow modes, and else A."""
    return A - jnp.eye(len(A), dtype=A.dtype) if discrete else A


@compiled("discrete", "thorough")
def lyapunov(
    A: Matrix, C: Matrix, B: Matrix | None = None, *, discrete: bool = False, thorough: bool = True
) -> Matrix:
    """X with ``A X + X B + C = 0``, or NaN unless A and B are stable. B = None means A'.

    In discrete time A and B are each an `increment`, and the equation also has the term ``A X B``.
    Unless it is ``thorough``, X is also NaN where working precision is not plainly enough.
    """
    solve = functools.partial(_solve, discrete=discrete, thorough=thorough)
    if not is_traced((A, B, C)):
        # Only under `jax.disable_jit`. The call below would trace the solver even then.
        return solve(A, B, C)

    def constant_term(X: Matrix) -> Matrix:
        """The C for which X is the solution."""
        AX = dot(A, X)
        return -AX - dot(X + AX if discrete else X, A.conj().T if B is None else B)

    return jax.lax.custom_linear_solve(
        constant_term,
        C,
        solve=lambda _, C: solve(A, B, C),
        transpose_solve=lambda _, C: solve(A.T, None if B is None else B.T, C),
    )


@compiled("discrete", "thorough")
def _solve(A: Matrix, B: Matrix | None, C: Matrix, discrete: bool, thorough: bool) -> Matrix:
    """X with no derivative, by a kernel on lanes. Complex matrices go in their real form."""
    if C.size == 0:
        return C
    kernel = functools.partial(thorough_solution if thorough else quick_solution, discrete=discrete)
    real_A, real_B, real_C = jax.tree.map(real_form, (A, B, C))
    solve = over_lanes(kernel, max(real_C.shape), like=real_C)
    return from_real_form(solve(real_A, real_B, real_C), C)
