"""The public Riccati solvers: checked input, and an error that gives the cause of a failure."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..base import checks
from ..base.errors import InputError, SolverError
from ..base.meshes import on_host
from ..base.powers import HALF
from ..base.status import Status
from ..base.trees import is_traced
from ..run import Block, batched, compiled, quick_first
from ..run.fallback import failures
from ..run.placement import where_committed
from .arguments import all_definite, checked
from .arithmetic.lanes import symmetric
from .arithmetic.small import Matrix, dot
from .eigen.modes import least_reached
from .lyapunov.implicit import increment
from .riccati.causes import failure_cause
from .riccati.implicit_riccati import care, dare
from .riccati.pencil import pencil_fault
from .riccati.standard_form import is_invertible, unit_form, without_descriptor

_unit_form = compiled()(unit_form)
_NONE = "The Riccati equation has no stabilizing solution"


@where_committed
def solve_care(
    A: Any,
    B: Any,
    Q: Any,
    R: Any,
    N: Any = None,
    E: Any = None,
    *,
    safeguards: bool = True,
    throw: bool = True,
) -> Float[Array, "n n"]:
    """Solve ``A'X E + E'X A - (E'X B + N) R^-1 (E'X B + N)' + Q = 0`` for the stabilizing X.

    Args:
        A: The n by n state matrix.
        B: The n by m input matrix.
        Q: A symmetric matrix, which need not be definite. Under a JAX transform, Q and R stand for
            their symmetric parts.
        R: A symmetric invertible matrix, which need not be definite.
        N: The n by m cross weight, zero by default.
        E: The invertible matrix of ``E dx/dt = A x + B u``, the identity by default.
        safeguards: As in `solve_lyapunov`.
        throw: As in `solve_lyapunov`.

    Example:
        >>> float(solve_care(1.0, 1.0, 3.0, 1.0)[0, 0].round(6))
        3.0
    """
    A, B, Q, R, N, E = _checked_problem(A, B, Q, R, N, E)
    definite = all_definite(R)
    if not definite:
        _require_invertible("R", R)
    return _solve(A, B, Q, R, N, E, False, definite, checks.flag("safeguards", safeguards), throw)


@where_committed
def solve_dare(
    A: Any,
    B: Any,
    Q: Any,
    R: Any,
    N: Any = None,
    E: Any = None,
    *,
    safeguards: bool = True,
    throw: bool = True,
) -> Float[Array, "n n"]:
    """Solve ``A'X A - E'X E - (A'X B + N) (R + B'X B)^-1 (A'X B + N)' + Q = 0`` for X.

    X is the stabilizing solution, which puts the closed loop's poles inside the unit circle. The
    arguments are as in `solve_care`, but A and R may both be singular.

    Example:
        >>> float(solve_dare(2.0, 1.0, 0.0, 1.0)[0, 0].round(6))
        3.0
    """
    A, B, Q, R, N, E = _checked_problem(A, B, Q, R, N, E)
    return _solve(A, B, Q, R, N, E, True, False, checks.flag("safeguards", safeguards), throw)


def _checked_problem(A: Any, B: Any, Q: Any, R: Any, N: Any, E: Any) -> tuple:
    """A, B, Q, R, N and E, checked and in one dtype."""
    dtype = checks.working_dtype(A, B, Q, R, N, E)
    A = checked(checks.state_matrix, "A", A, dtype)
    B = checked(checks.matrix, "B", B, dtype, A.shape[-1], None, " to match A")
    if B.shape[-1] == 0:
        raise InputError("B has no columns. With no input, this is a Lyapunov equation.")
    n, m = B.shape[-2:]
    Q = checked(checks.weight, "Q", Q, dtype, n, " to match A")
    R = checked(checks.weight, "R", R, dtype, m, " to match the columns of B")
    N = None if N is None else checked(checks.matrix, "N", N, dtype, n, m, " like B")
    if E is not None:
        E = checked(checks.matrix, "E", E, dtype, n, n, " like A")
        _require_invertible("E", E)
    return A, B, Q, R, N, E


def _require_invertible(name: str, M: Any) -> None:
    if is_traced(M):
        return
    invertible = is_invertible(M.reshape(-1, *M.shape[-2:]))
    if not is_traced(invertible) and not on_host(invertible).all():
        name = checks.of_item(name, ~on_host(invertible).reshape(M.shape[:-2]))
        raise InputError(f"{name} must be invertible, but it is singular to working precision.")


@batched(A=2, B=2, Q=2, R=2, N=2, E=2)
def _solve(
    A: Any,
    B: Any,
    Q: Any,
    R: Any,
    N: Any,
    E: Any,
    discrete: bool,
    definite: bool,
    safeguards: bool,
    throw: bool,
) -> Array:
    options = {"discrete": discrete, "definite": definite, "safeguards": safeguards}
    X = quick_first(_riccati_equation, A, B, Q, R, N, E, **options)
    if throw and not is_traced(X) and failures(X):
        if not safeguards:
            raise SolverError(Status.NEEDS_SAFEGUARDS.message, Status.NEEDS_SAFEGUARDS)
        A, B, Q, N = _standard(A, B, Q, N, E, discrete)[1]
        raise _failure(A, B, Q, R, N, discrete)
    return X


@compiled("discrete")
def _standard(
    A: Matrix, B: Matrix, Q: Matrix, N: Matrix | None, E: Matrix | None, discrete: bool
) -> tuple[Matrix | None, tuple]:
    """S, and the A, B, Q and N of an equation with E = I. If Y solves that, X is S'Y S.

    S is None if there is no E. In discrete time the new A is the increment.
    """
    if E is None:
        return None, (increment(A, discrete), B, Q, N)
    return without_descriptor(E, A - E if discrete else A, B, Q, N)


@compiled("discrete", "definite", "thorough", block=Block.ONE_EQUATION)
def _riccati_equation(
    A: Any, B: Any, Q: Any, R: Any, N: Any, E: Any, discrete: bool, definite: bool, thorough: bool
) -> Matrix:
    S, (A, B, Q, N) = _standard(A, B, Q, N, E, discrete)
    X = dare(A, B, Q, R, N, thorough) if discrete else care(A, B, Q, R, N, definite, thorough)
    return X if S is None else symmetric(dot(S.T, X, S))


def _failure(A: Matrix, B: Matrix, Q: Matrix, R: Any, N: Any, discrete: bool) -> SolverError:
    """The error that says why an equation in `_standard` form has no stabilizing solution."""
    boundary = "its Hamiltonian has eigenvalues on or too near the imaginary axis"
    if discrete:
        boundary = "its symplectic pencil has eigenvalues on or too near the unit circle"
    definite = checks.is_definite(R, strict=True)
    # Under identity weights, only the plant can be at fault.
    identities = np.eye(len(Q), dtype=R.dtype), np.eye(len(R), dtype=R.dtype), None
    weights: tuple = (Q, R, N) if definite else identities
    cause = Status(int(failure_cause(A, B, *weights, discrete=discrete)))
    # The A, B and Q of the same equation with R = I and no cross weight.
    F, G, H = map(np.asarray, _unit_form(A, B, *weights))
    if cause == Status.NOT_STABILIZABLE:
        mode = least_reached(F, G, discrete)
        where = f" B cannot move {mode.described()}." if mode else ""
        return SolverError(
            f"{_NONE}: (A, B) is not stabilizable to working precision.{where}", cause
        )
    if cause == Status.NO_OPTIMUM:
        mode = least_reached(F.T, H, discrete, boundary=True)
        example = "as when Q does not weigh an undamped mode of A"
        if mode and mode.reach <= np.finfo(A.dtype).eps ** HALF:
            example += f". Here that is {mode.described()}"
        return SolverError(f"{_NONE} to working precision: {boundary}, {example}.", cause)
    fault = None if definite else pencil_fault(A, B, Q, R, N, discrete)
    reasons = {
        "singular": "R + B'X B is singular at any solution, as when some input costs nothing",
        "boundary": f"{boundary}, as when an H-infinity bound is too low or an undamped motion "
        "costs nothing",
        "infinite": "X is infinite, since the inputs of opposite weight cancel on an unstable mode",
    }
    if fault is None:
        return SolverError(cause.message, cause)
    return SolverError(f"{_NONE} to working precision: {reasons[fault]}.", Status.NO_OPTIMUM)
