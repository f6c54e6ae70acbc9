"""Lower-order controllers, by balanced truncation on the closed loop's Gramians.

The blocks P22 and Sigma22 say how much each controller state matters inside the loop, and they
exist even when the controller alone is unstable.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..base import checks
from ..base.derivatives import refuse_derivative
from ..base.errors import InputError
from ..base.powers import NOISE, SQUARED
from ..base.status import Status, first_failure, require
from ..base.trees import nan_unless, with_fields
from ..linalg.arithmetic.dense import eigh, svd
from ..linalg.arithmetic.small import Matrix
from ..run import Block, batched, compiled
from ..run.jobs import is_transformed
from .controller import Controller, check_pair, leading_states
from .costs.thorough_loop import thorough_loop
from .loop import ClosedLoop, closed_loop, loop_status, state_shares
from .plant import Plant
from .time_domain import time_domain

# A state may be round-off if its weight, as a share of the largest, is below eps to one of these
# powers. Each power drops more states than the one before it.
_ROUND_OFF = (0.8, 0.65, 0.5)


def _factor(M: Matrix) -> Matrix:
    """L with L L' = M, as accurate for states of small variance as for those of large."""
    info = jnp.finfo(M.dtype)
    scale = jnp.sqrt(jnp.maximum(jnp.diagonal(M), info.tiny))[:, None]
    # With a unit diagonal the entries are correlations, so only round-off is beyond 1 in size.
    values, vectors = eigh(jnp.clip(jnp.nan_to_num(M / scale / scale.T), -1, 1))
    return scale * vectors * jnp.sqrt(jnp.where(values > info.eps * values[-1], values, 0))


def balancing(P: Matrix, Sigma: Matrix) -> tuple[Matrix, Matrix, Float[Array, " states"]]:
    """``(left, right, values)`` with ``left Sigma left' = right' P right = diag(values)``.

    The values are in falling order. One within eight roundings of zero, beside the largest, is only
    round-off. It is then zero, and so are its row of left and its column of right.
    """
    observed, excited = _factor(P), _factor(Sigma)
    U, values, Vt = svd(observed.T @ excited)
    significant = values > 8 * jnp.finfo(P.dtype).eps * values[0]
    scale = jnp.where(significant, jax.lax.rsqrt(jnp.where(significant, values, 1)), 0)
    return (observed @ U * scale).T, excited @ Vt.T * scale, jnp.where(significant, values, 0)


@compiled(block=Block.IN_TURN)
def balanced(loop: ClosedLoop) -> tuple[Controller, Array]:
    """The loop's controller with its states in falling order of weight, and those weights."""
    plant, k, n = loop.plant, loop.controller, loop.plant.states
    shares = state_shares(loop)
    # A state whose share is round-off is left out, since `_factor` would magnify its noise.
    matters = shares > jnp.finfo(shares.dtype).eps ** SQUARED * shares.max()
    left, right, values = balancing(
        *(M[n:, n:] * matters * matters[:, None] for M in (loop.P, loop.Sigma))
    )
    left, right = left * matters, right * matters[:, None]
    domain = time_domain(plant)
    k = with_fields(
        k, A=domain.whole(left @ domain.increment(k.A) @ right), B=left @ k.B, C=k.C @ right
    )
    return truncated(k, (values > 0).sum()), values


@compiled()
def _balanced(plant: Plant, k: Controller) -> tuple[Controller, Array, Array]:
    """The balanced controller, the weights of its states, and the status of the loop."""
    loop = closed_loop(plant, k)
    return *balanced(loop), loop_status(loop)


@compiled()
def truncated(k: Controller, order: Array | int) -> Controller:
    """The controller with its states from ``order`` on made idle.

    The shapes do not change, so the order may be traced.
    """
    active = jnp.arange(k.order) < order
    A = k.A * active * active[:, None]
    idle = jnp.diag(~active * time_domain(k).idle_pole(A))
    return with_fields(k, A=A + idle, B=k.B * active[:, None], C=k.C * active)


@batched()
def reduce_controller(plant: Plant, k: Controller, order: int, *, throw: bool = True) -> Controller:
    """A stabilizing controller cut down to ``order`` states. It has no derivative.

    Truncation can raise the cost, so compare `cost` before and after.

    Args:
        plant: The plant.
        k: A stabilizing controller.
        order: The number of states to keep, from 1 to the order of k.
        throw: Whether `SolverError` is raised if k or the result does not stabilize the plant.
            Otherwise, and always under a JAX transform, the result is NaN.
    """
    plant, k = check_pair(plant, k)
    if checks.count("order", order, 1) > k.order:
        raise InputError(f"order must be at most the controller's, {k.order}, not {order}.")
    reduced, status, stabilizes = _reduce(plant, k, int(order))
    require(status, throw)
    detail = f"That is so after truncation to order {order}: keep more states."
    require(first_failure((stabilizes, Status.NOT_STABILIZING)), throw, detail=detail)
    return reduced


@compiled("order", block=Block.LONG)
def _reduce(plant: Plant, k: Controller, order: int) -> tuple[Controller, Array, Array]:
    """The reduced controller or NaN, the status of k's loop, and whether the result stabilizes."""
    plant, k = refuse_derivative((plant, k), "reduce_controller", "reduce after training")
    ordered, weights, status = _balanced(plant, k)
    # The first floor is zero, so the first attempt keeps every state that has any weight.
    floors = jnp.finfo(weights.dtype).eps ** jnp.array([jnp.inf, *_ROUND_OFF], weights.dtype)

    def attempt(state: tuple) -> tuple:
        """Truncate, with the states below the next floor made idle, and test for stability.

        A state that is only round-off can come out unstable, and a higher floor removes it.
        """
        *_, number = state
        above_floor = (weights > floors[number] * weights[0]).sum()
        reduced = truncated(leading_states(ordered, order), above_floor)
        return reduced, jnp.isfinite(thorough_loop(plant, reduced).cost), number + 1

    def is_running(state: tuple) -> Array:
        _, stabilizes, number = state
        return ~stabilizes & (number < len(floors))

    start = leading_states(ordered, order), jnp.array(False), 0
    reduced, stabilizes, _ = jax.lax.while_loop(is_running, attempt, start)
    return nan_unless((status == Status.OK) & stabilizes, reduced), status, stabilizes


def minimal_realization(plant: Plant, k: Controller) -> Controller:
    """A stabilizing controller without the states that have no effect beyond round-off.

    The order depends on the values, so this does not work under a transform; `reduce_controller`
    does. At least one state is kept, and the cost is checked to be unchanged.
    """
    plant, k = check_pair(plant, k)
    if is_transformed((plant, k)):
        raise InputError(
            "A minimal realization has no fixed shape, so it cannot be made under a JAX transform. "
            "Use reduce_controller with a fixed order."
        )
    if k.order <= 1:
        return k
    ordered, weights, status = _balanced(plant, k)
    require(status, throw=True)
    values, eps = np.asarray(weights), np.finfo(k.A.dtype).eps
    # The comparison is finer than the quick route vouches for, so it takes thorough costs.
    full = float(thorough_loop(plant, k).cost)
    for power in reversed(_ROUND_OFF):
        order = max(1, int((values > eps**power * values[0]).sum()))
        reduced = float(thorough_loop(plant, truncated(ordered, order)).cost)
        if abs(reduced - full) <= eps**NOISE * full:
            return leading_states(ordered, order)
    return k
