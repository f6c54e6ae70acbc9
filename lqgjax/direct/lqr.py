"""The paper's LQR section: static state feedback ``u = +K x``.

These functions use a plant's A, B, Q, R, N and W. With a definite W, every stationary gain is the
optimum, which is what dynamic output feedback lacks.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..base import checks
from ..base.status import History, Status, first_failure, require
from ..base.trees import all_finite, nan_unless, with_fields
from ..linalg.arithmetic.small import Matrix
from ..run import batched, compiled
from ..systems.controller import Controller
from ..systems.loop import closed_loop
from ..systems.plant import Plant, check_plant, is_valid
from ..systems.statespace import StateSpace, from_increments
from ..systems.time_domain import time_domain
from .gradient_descent import check_steps, descend
from .policy import cost_and_gradient

__all__ = ["GainDescent", "cost", "cost_gradient", "optimality_condition", "policy_gradient"]


class GainDescent(History):
    """What `policy_gradient` returns: ``costs``, ``gain`` and ``status``, as in `PolicyDescent`."""

    gain: Float[Array, "m n"]


def _checked(plant: Plant, K: Any) -> tuple[Plant, Matrix]:
    plant = check_plant(plant)
    K = checks.matrix("K", K, plant.A.dtype, plant.inputs, plant.states, " to match B")
    checks.require_single("K", K)
    return plant, K


def _as_loop(plant: Plant, K: Matrix) -> tuple[Plant, Controller]:
    """The plant and the controller of ``u = K x``, as output feedback.

    The controller has no states, and the plant measures x with no noise.
    """
    m, n = K.shape
    identity, zero = jnp.eye(n, dtype=K.dtype), jnp.zeros((n, n), K.dtype)
    sensed = with_fields(plant, C=identity, D=jnp.zeros((n, m), K.dtype), V=zero, WV=zero)
    return sensed, Controller(zero[:0, :0], zero[:0], K[:, :0], K, dt=plant.period)


@compiled()
def _analyse(plant: Plant, K: Matrix) -> tuple[Array, StateSpace, Array]:
    """The cost of a checked gain, its `optimality_condition`, and a status."""
    domain, loop = time_domain(plant), closed_loop(*_as_loop(plant, K))
    A, P, Sigma = domain.of_plant(plant) + plant.B @ K, loop.P, loop.Sigma
    status = first_failure(
        (is_valid(plant) & all_finite(K), Status.INVALID_INPUT),
        (all_finite((P, Sigma)), Status.NOT_STABILIZING),
    )
    # This is B'P + R K + N'. In discrete time A is an increment, and `advanced` multiplies by I +
    # A.
    C = domain.advanced(A.T, P @ plant.B).T + plant.R @ K + plant.N.T
    D = C @ Sigma if domain.discrete else None
    condition, ok = from_increments(plant, A, domain.advanced(A, Sigma), C, D), status == Status.OK
    return jnp.where(ok, loop.cost, jnp.inf), nan_unless(ok, condition), status


@batched(K=2)
def cost(plant: Plant, K: Any) -> Float[Array, ""]:
    """The steady-state cost of ``u = K x``, or +inf unless ``A + B K`` is stable."""
    return _analyse(*_checked(plant, K))[0]


@batched(K=2)
def optimality_condition(plant: Plant, K: Any, *, throw: bool = True) -> StateSpace:
    """``(B'P + R K + N')(sI - A - B K)^-1 Sigma``, which is zero exactly when K is optimal.

    In discrete time it is ``(B'P (A + B K) + R K + N') z (zI - A - B K)^-1 Sigma``.
    A gain that does not stabilize raises `SolverError`, or gives NaN without ``throw`` and under a
    JAX transform.
    """
    _, condition, status = _analyse(*_checked(plant, K))
    require(status, throw)
    return condition


@batched(K=2)
def cost_gradient(plant: Plant, K: Any, *, throw: bool = True) -> Float[Array, "m n"]:
    """The gradient of `cost` in K: twice the first impulse of `optimality_condition`."""
    return _gradient(optimality_condition(plant, K, throw=throw))


@compiled()
def _gradient(condition: StateSpace) -> Matrix:
    return 2 * time_domain(condition).first_impulse(condition)


@batched(allowed=Status.DIVERGED, K0=2, step_size=0)
def policy_gradient(
    plant: Plant, K0: Any, steps: int = 14, step_size: Any = None, *, throw: bool = True
) -> GainDescent:
    """Gradient descent on a stabilizing gain. The options are those of `lqgjax.policy_gradient`."""
    plant, K0 = _checked(plant, K0)
    run = GainDescent(
        *descend(_cost_and_gradient, plant, K0, *check_steps(plant, step_size, steps))
    )
    require(run.status, throw, run, allowed=Status.DIVERGED)
    return run


def _cost_and_gradient(
    plant: Plant, K: Matrix, to_beat: Array | float, safeguards: bool
) -> tuple[Array, Matrix]:
    """`policy.cost_and_gradient` for a gain, which is the D of `_as_loop`'s controller."""
    value, gradient = cost_and_gradient(*_as_loop(plant, K), to_beat, safeguards)
    return value, gradient.D
