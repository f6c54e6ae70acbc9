"""The public solvers: checked input, and an error that gives the cause of a failure."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..base import checks
from ..base.batches import batched
from ..base.errors import InputError, SolverError
from ..base.status import Status
from ..base.trees import is_traced
from . import implicit
from .causes import failure_cause

_RICCATI_FAILURES = {
    Status.NOT_STABILIZABLE: (
        "The Riccati equation has no stabilizing solution: (A, B) is not stabilizable to working "
        "precision."
    ),
    Status.NO_OPTIMUM: (
        "The Riccati equation has no stabilizing solution to working precision: its Hamiltonian "
        "has eigenvalues on or too near the imaginary axis, as when Q does not weigh an undamped "
        "mode of A."
    ),
}


def solve_lyapunov(A: Any, Q: Any, *, throw: bool = True) -> Float[Array, "n n"]:
    """Solve ``A X + X A' + Q = 0`` for a stable A.

    Args:
        A: A matrix with all its eigenvalues in the open left half-plane.
        Q: Any matrix of the same shape. X is symmetric if Q is.
        throw: Whether a failure raises `SolverError`. Otherwise, and always under a JAX
            transform, the result is NaN.

    Example:
        >>> float(solve_lyapunov([[-2.0]], [[1.0]])[0, 0].round(6))
        0.25
    """
    dtype = checks.working_dtype(A, Q)
    A = _state_matrix("A", A, dtype)
    n = A.shape[-1]
    return _lyapunov(A, checks.matrix("Q", Q, dtype, n, n, " to match A"), throw)


@batched(A=2, Q=2)
def _lyapunov(A: Any, Q: Any, throw: bool) -> Array:
    X = implicit.lyapunov(A, Q)
    if throw and _failed(X):
        raise _linear_failure(A=A)
    return X


def solve_sylvester(A: Any, B: Any, C: Any, *, throw: bool = True) -> Float[Array, "n m"]:
    """Solve ``A X + X B + C = 0`` for stable A and B. ``throw`` is as in `solve_lyapunov`."""
    dtype = checks.working_dtype(A, B, C)
    A, B = _state_matrix("A", A, dtype), _state_matrix("B", B, dtype)
    C = checks.matrix("C", C, dtype, A.shape[-1], B.shape[-1], " to match A and B")
    return _sylvester(A, B, C, throw)


@batched(A=2, B=2, C=2)
def _sylvester(A: Any, B: Any, C: Any, throw: bool) -> Array:
    X = implicit.sylvester(A, B, C)
    if throw and _failed(X):
        raise _linear_failure(A=A, B=B)
    return X


def solve_care(
    A: Any, B: Any, Q: Any, R: Any, *, N: Any = None, throw: bool = True
) -> Float[Array, "n n"]:
    """Solve ``A'X + X A - (X B + N) R^-1 (X B + N)' + Q = 0`` for the stabilizing X.

    Args:
        A: The n by n state matrix.
        B: The n by m input matrix.
        Q: A symmetric matrix, which need not be definite. Under a JAX transform, Q and R stand for
            their symmetric parts.
        R: A symmetric positive definite matrix.
        N: The n by m cross weight, zero by default.
        throw: As in `solve_lyapunov`.

    Example:
        >>> float(solve_care(1.0, 1.0, 3.0, 1.0)[0, 0].round(6))
        3.0
    """
    dtype = checks.working_dtype(A, B, Q, R, N)
    A = _state_matrix("A", A, dtype)
    B = checks.matrix("B", B, dtype, A.shape[-1], None, " to match A")
    n, m = B.shape[-2:]
    Q = checks.weight("Q", Q, dtype, n, " to match A")
    R = checks.weight("R", R, dtype, m, " to match the columns of B")
    N = None if N is None else checks.matrix("N", N, dtype, n, m, " like B")
    checks.require_definite("R", R, strict=True)
    return _care(A, B, Q, R, N, throw)


@batched(A=2, B=2, Q=2, R=2, N=2)
def _care(A: Any, B: Any, Q: Any, R: Any, N: Any, throw: bool) -> Array:
    X = implicit.care(A, B, Q, R, N)
    if throw and _failed(X):
        cause = Status(int(failure_cause(A, B, Q, R, N)))
        raise SolverError(_RICCATI_FAILURES.get(cause, cause.message), cause)
    return X


def _state_matrix(name: str, value: Any, dtype: np.dtype) -> checks.Matrix:
    A = checks.square(name, value, dtype)
    if A.size == 0:
        raise InputError(f"{name} is empty.")
    return A


def _failed(X: Array) -> bool:
    return not is_traced(X) and not np.isfinite(X).all()


def _linear_failure(**matrices: np.ndarray) -> SolverError:
    for name, M in matrices.items():
        if not implicit.is_stable(jnp.asarray(M)):
            return SolverError(
                f"{name} is not stable to working precision: it has an eigenvalue with real part "
                f"{np.linalg.eigvals(M).real.max():.3g}. This solver needs them all negative.",
                Status.NOT_STABILIZING,
            )
    return SolverError(Status.ILL_CONDITIONED.message, Status.ILL_CONDITIONED)
