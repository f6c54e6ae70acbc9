"""The public linear solvers: checked input, and an error that gives the cause of a failure."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Inexact

from ..base import checks
from ..base.errors import SolverError
from ..base.status import Status
from ..base.trees import is_traced
from ..run import Block, batched, compiled
from ..run.fallback import failures
from ..run.placement import where_committed
from .arguments import checked
from .arithmetic.real_form import real_form
from .lyapunov.implicit import increment, lyapunov
from .lyapunov.schur import unique_solution
from .lyapunov.stability import is_unstable


class _Method(NamedTuple):
    """The static options of a solver."""

    discrete: bool
    stable: bool
    safeguards: bool


def _method(discrete: bool, stable: Any, safeguards: Any) -> _Method:
    return _Method(discrete, checks.flag("stable", stable), checks.flag("safeguards", safeguards))


@where_committed
def solve_lyapunov(
    A: Any, Q: Any, *, stable: bool = True, safeguards: bool = True, throw: bool = True
) -> Inexact[Array, "n n"]:
    """Solve ``A X + X A' + Q = 0``. For complex data, ``'`` is the conjugate transpose.

    Args:
        A: A square matrix.
        Q: Any matrix of the same shape. X is symmetric, or Hermitian, if Q is.
        stable: Whether A must have all its eigenvalues in the open left half-plane. With False, any
            A will do for which X is unique. That is slower, and needs a CPU.
        safeguards: False leaves the thorough method out of the program, as in `lqgjax.cost`. It
            changes nothing with ``stable=False``, which has only one method.
        throw: Whether a failure raises `SolverError`. Otherwise, and always under a JAX
            transform, the result is NaN.

    Example:
        >>> float(solve_lyapunov([[-2.0]], [[1.0]])[0, 0].round(6))
        0.25
    """
    return _lyapunov(A, Q, _method(False, stable, safeguards), throw)


@where_committed
def solve_discrete_lyapunov(
    A: Any, Q: Any, *, stable: bool = True, safeguards: bool = True, throw: bool = True
) -> Inexact[Array, "n n"]:
    """Solve ``X = A X A' + Q``.

    The arguments are as in `solve_lyapunov`. A stable A has its eigenvalues inside the unit circle.

    Example:
        >>> float(solve_discrete_lyapunov(0.5, 3.0)[0, 0].round(6))
        4.0
    """
    return _lyapunov(A, Q, _method(True, stable, safeguards), throw)


@where_committed
def solve_sylvester(
    A: Any, B: Any, C: Any, *, stable: bool = True, safeguards: bool = True, throw: bool = True
) -> Inexact[Array, "n m"]:
    """Solve ``A X + X B + C = 0``, for real or complex data.

    ``stable`` asks for a stable A and a stable B. The options are as in `solve_lyapunov`.
    """
    dtype = checks.real_or_complex_dtype(A, B, C)
    A, B = checked(checks.state_matrix, "A", A, dtype), checked(checks.state_matrix, "B", B, dtype)
    C = checked(checks.matrix, "C", C, dtype, A.shape[-1], B.shape[-1], " to match A and B")
    return _solve(A, B, C, _method(False, stable, safeguards), throw)


def _lyapunov(A: Any, Q: Any, method: _Method, throw: bool) -> Array:
    dtype = checks.real_or_complex_dtype(A, Q)
    A = checked(checks.state_matrix, "A", A, dtype)
    Q = checked(checks.matrix, "Q", Q, dtype, A.shape[-1], A.shape[-1], " to match A")
    return _solve_lyapunov(A, Q, method, throw)


@batched(A=2, Q=2)
def _solve_lyapunov(A: Any, Q: Any, method: _Method, throw: bool) -> Array:
    return _solution(A, None, Q, method, throw)


@batched(A=2, B=2, C=2)
def _solve(A: Any, B: Any, C: Any, method: _Method, throw: bool) -> Array:
    return _solution(A, B, C, method, throw)


def _solution(A: Any, B: Any, C: Any, method: _Method, throw: bool) -> Array:
    """X for one checked equation, in which B = None means A'. With ``throw``, a failure raises."""
    discrete, stable, safeguards = method
    if stable:
        X = _stable_solution(A, B, C, discrete, safeguards)
    else:
        X = unique_solution(A, B, C, discrete)
    if throw and not is_traced(X) and failures(X):
        if stable and not safeguards:
            raise SolverError(Status.NEEDS_SAFEGUARDS.message, Status.NEEDS_SAFEGUARDS)
        raise (_instability if stable else _singularity)(A, B, discrete)
    return X


@compiled("discrete", "thorough", block=Block.ARITHMETIC)
def _stable_solution(A: Array, B: Array | None, C: Array, discrete: bool, thorough: bool) -> Array:
    return lyapunov(increment(A, discrete), C, B, discrete=discrete, thorough=thorough)


def _instability(A: np.ndarray, B: np.ndarray | None, discrete: bool) -> SolverError:
    """The error for a failure with ``stable=True``: an unstable matrix, or else round-off."""
    for name, M in ("A", A), ("B", B):
        if M is None or not is_unstable(increment(real_form(M), discrete), discrete):
            continue
        values = np.linalg.eigvals(M)
        worst = f"real part {values.real.max():.3g}. This solver needs them all negative"
        if discrete:
            worst = f"modulus {abs(values).max():.6g}. This solver needs them all below 1"
        return SolverError(
            f"{name} is not stable to working precision: it has an eigenvalue with {worst}, "
            "unless it is given stable=False.",
            Status.NOT_STABILIZING,
        )
    return SolverError(Status.ILL_CONDITIONED.message, Status.ILL_CONDITIONED)


def _singularity(A: np.ndarray, B: np.ndarray | None, discrete: bool) -> SolverError:
    """The error for a failure with ``stable=False``, which names the eigenvalues most at fault."""
    left = np.linalg.eigvals(A)[:, None]
    right = left.T.conj() if B is None else np.linalg.eigvals(B)[None]
    misses = abs(left * right - 1 if discrete else left + right)
    i, j = np.unravel_index(misses.argmin(), misses.shape)
    other, rule = "A'" if B is None else "B", "product of 1" if discrete else "sum of 0"
    return SolverError(
        "The equation is singular to working precision, so it has no unique X. No eigenvalue of A "
        f"and one of {other} may have a {rule}. The nearest are {left[i, 0]:.6g} and "
        f"{right[0, j]:.6g}, which miss it by {misses[i, j]:.3g}.",
        Status.ILL_CONDITIONED,
    )
