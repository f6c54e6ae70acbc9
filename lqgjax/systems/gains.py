"""The two gains of the optimal controller, together or alone, and their Riccati solutions."""

import functools
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..base import checks
from ..base.errors import InputError
from ..base.status import Result, Status, first_failure, require, unless_unguarded
from ..base.trees import all_finite, nan_unless, with_fields
from ..linalg.arithmetic.small import Matrix, dot, solve_definite
from ..linalg.riccati.causes import failure_cause
from ..run import Block, batched, compiled, only_if, quick_first, staged
from .optimum import Optimum, Solutions, optimum_of, riccati_solutions
from .plant import Plant, check_plant, dual, is_valid
from .time_domain import time_domain

Half = Literal["state", "observer"]

# For each half, the matrices that it has no use for: the weights, and then the others.
_UNUSED = {
    "state": (("W", "V"), ("C", "D", "WV")),
    "observer": (("Q", "R"), ("B", "D", "N")),
}


class OptimalGains(Result):
    """What `optimal_gains` returns. Unless the status is OK, its numbers are NaN.

    The fields of a half that ``only`` left out are None.

    Attributes:
        state_gain: K in ``u = -K x``, as from MATLAB's ``lqr`` or ``dlqr``.
        observer_gain: L, by which the error ``e = y - C z - D u`` moves the estimate z, as from
            ``kalman``. In discrete time z is the prediction, made before y is known.
        cost_to_go: P, the solution of the control Riccati equation.
        error_covariance: H, the solution of the filter's, which is the covariance of ``x - z``.
        filter_gain: M, the gain of the current estimator. In discrete time ``z + M e`` is the
            estimate once y is known, and ``M = H C' (C H C' + V)^-1``. Continuous time has only one
            estimate, so there M is L. It is None in a result that was saved before version 0.4.
    """

    state_gain: Float[Array, "m n"]
    observer_gain: Float[Array, "n r"]
    cost_to_go: Float[Array, "n n"]
    error_covariance: Float[Array, "n n"]
    filter_gain: Float[Array, "n r"] = None  # type: ignore[assignment]


def optimal_gains(
    plant: Plant, *, only: Half | None = None, safeguards: bool = True, throw: bool = True
) -> OptimalGains:
    """The LQR gain, the Kalman gains and both Riccati solutions, with derivatives in the plant.

    Args:
        plant: The plant, in either time domain.
        only: One half of the problem, with no demand on the other. "observer" is the Kalman filter,
            which reads only A, C, W, V and WV, so the plant need not be stabilizable. "state" is
            the LQR gain, which reads only A, B, Q, R and N, so it need not be detectable.
        safeguards: False leaves the thorough methods out of the program, as in `cost`.
        throw: Whether a concrete status other than OK raises `SolverError`.

    Example:
        >>> import lqgjax as lj
        >>> gains = lj.optimal_gains(lj.Plant(0, 1, 1, Q=4, W=9))
        >>> print(f"{gains.state_gain[0, 0]:.1f} {gains.observer_gain[0, 0]:.1f}")
        2.0 3.0
        >>> no_input = lj.Plant(1, 0, 1, W=1, V=2, dt=1)
        >>> print(f"{lj.optimal_gains(no_input, only='observer').filter_gain[0, 0]:.1f}")
        0.5
    """
    if only is not None and not (isinstance(only, str) and only in _UNUSED):
        raise InputError(f'only must be "state", "observer" or None, not {only!r:.60}.')
    if only is not None and isinstance(plant, Plant):
        plant = _without_other_half(plant, only)
    return _checked_gains(plant, only, checks.flag("safeguards", safeguards), throw)


def _without_other_half(plant: Plant, only: Half) -> Plant:
    """The plant with identities for the weights that only the other half uses.

    The other half's remaining matrices are zero. What is unused can then neither make the plant
    invalid, nor be blamed in an error.
    """
    weights, others = _UNUSED[only]
    neutral = {}
    for name in weights + others:
        M = getattr(plant, name)
        value = np.eye(M.shape[-1]) if name in weights else np.zeros(M.shape[-2:])
        neutral[name] = np.broadcast_to(value.astype(M.dtype), M.shape)
    return with_fields(plant, **neutral)


@batched()
def _checked_gains(plant: Plant, only: Half | None, safeguards: bool, throw: bool) -> OptimalGains:
    plant = check_plant(plant)
    result = _both_halves(plant, safeguards) if only is None else _one_half(plant, only, safeguards)
    require(result.status, throw, result)
    return result


@staged("safeguards")
def _both_halves(plant: Plant, safeguards: bool) -> OptimalGains:
    X = riccati_solutions(plant, safeguards=safeguards)
    return _gathered(plant, optimum_of(plant, X, safeguards), X)


@compiled(block=Block.ARITHMETIC)
def _gathered(plant: Plant, best: Optimum, X: Solutions) -> OptimalGains:
    """The result for both halves, from the optimum and the Riccati solutions X = [P, H]."""
    P, H = nan_unless(best.status == Status.OK, X)
    M = _filter_gain(plant, best.gains.L, H, best.gains.V)
    return OptimalGains(best.status, best.gains.K, best.gains.L, P, H, M)


def _filter_gain(plant: Plant, L: Matrix, H: Matrix, innovation_covariance: Matrix) -> Matrix:
    """The current estimator's gain ``M = H C' (C H C' + V)^-1``, or L in continuous time."""
    if plant.dt is None:
        return L
    return solve_definite(innovation_covariance, dot(plant.C, H)).T


def _as_control_problem(plant: Plant, only: Half) -> Plant:
    """The plant whose state feedback solves this half: itself, or for the observer its dual.

    A Kalman gain is the transpose of the state feedback of the dual plant.
    """
    return plant if only == "state" else dual(plant)


def _equation(plant: Plant, only: Half) -> tuple[Matrix, Matrix, Matrix, Matrix, Matrix]:
    """A, B, Q, R and N of this half's Riccati equation."""
    side = _as_control_problem(plant, only)
    return time_domain(side).of_plant(side), side.B, side.Q, side.R, side.N


@staged("only", "safeguards")
def _one_half(plant: Plant, only: Half, safeguards: bool) -> OptimalGains:
    X = quick_first(_solution, plant, only=only, safeguards=safeguards)
    result, unsolved = _gains_of_half(plant, X, only, safeguards)
    if not safeguards:
        return result
    cause = functools.partial(_cause, only=only)
    return with_fields(result, status=only_if(unsolved, cause, plant, X, otherwise=result.status))


@compiled("only", "thorough", block=Block.ONE_EQUATION)
def _solution(plant: Plant, only: Half, thorough: bool) -> Matrix:
    return time_domain(plant).riccati(*_equation(plant, only), thorough)


@compiled("only", "safeguards", block=Block.ARITHMETIC)
def _gains_of_half(
    plant: Plant, X: Matrix, only: Half, safeguards: bool
) -> tuple[OptimalGains, Array]:
    """The result, and whether a valid plant failed, in which case `_cause` has its status."""
    side = _as_control_problem(plant, only)
    # The state feedback does not depend on the error covariance, so zero can stand for it.
    gains = time_domain(side).gains(side, dot(side.B.T, X), jnp.zeros_like(side.WV))
    fields: tuple[Any, ...] = (gains.K, None, X, None, None)
    if only == "observer":
        fields = (None, gains.K.T, None, X, _filter_gain(plant, gains.K.T, X, gains.R))
    valid, solved = is_valid(plant), all_finite(fields)
    status = first_failure((valid, Status.INVALID_INPUT), (solved, Status.ILL_CONDITIONED))
    status = unless_unguarded(status, safeguards)
    return OptimalGains(status, *nan_unless(valid & solved, fields)), valid & ~solved


@compiled("only", block=Block.SAFEGUARD)
def _cause(plant: Plant, X: Matrix, only: Half) -> Int[Array, ""]:
    """Why a valid plant has no gain. If its equation was solved, only round-off can be at fault."""
    cause = failure_cause(*_equation(plant, only), discrete=time_domain(plant).discrete)
    hidden_mode = Status.NOT_STABILIZABLE if only == "state" else Status.NOT_DETECTABLE
    return first_failure(
        (~all_finite(X), Status.ILL_CONDITIONED),
        # A mode that the dual plant's input cannot move is one that the plant's output cannot see.
        (cause != Status.NOT_STABILIZABLE, hidden_mode),
        (False, cause),
    )
