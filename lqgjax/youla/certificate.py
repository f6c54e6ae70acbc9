"""Whether a controller is globally optimal."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..base import checks
from ..base.compile import compiled
from ..base.status import Result, Status, first_failure, require
from ..base.trees import all_finite
from ..linalg.batching import chunked
from ..systems.controller import Controller, check_pair
from ..systems.cost import cost as cost_of
from ..systems.loop import closed_loop, optimality_system
from ..systems.plant import Plant, is_valid
from ..systems.statespace import StateSpace
from .round import Round, best_saving, set_up


class Certificate(Result):
    """What `certify` returns.

    Attributes:
        optimal: Whether ``excess_cost <= rtol * cost``. It is false unless the status is OK.
        excess_cost: The cost that one Youla round saves. It is a lower bound on the distance to
            the optimal cost, and zero exactly when S0 is. It is +inf for an unstable loop.
        cost: The controller's cost.
        rtol: The tolerance of the verdict.
        S0: The transfer matrix of the paper's theorem. Its ``markov_parameters()`` and
            ``h2_norm()`` depend on coordinates and units, so the verdict does not use them.
        status: OK if a verdict was reached, whichever it is.
    """

    optimal: Bool[Array, ""]
    excess_cost: Float[Array, ""]
    cost: Float[Array, ""]
    rtol: Float[Array, ""]
    S0: StateSpace


def tolerance(rtol: Any, dtype: np.dtype) -> Any:
    """The checked tolerance, or the default for this dtype."""
    default = 1e-8 if dtype == np.float64 else 1e-4
    return checks.positive("rtol", default if rtol is None else rtol, dtype)


def chunk_width(plant: Plant) -> int:
    """How many plants of this size take a round together on a CPU."""
    return 32 // plant.states if plant.states <= 8 else 1


def certify(plant: Plant, k: Controller, *, rtol: Any = None, throw: bool = False) -> Certificate:
    """Decide whether a controller of any order is globally optimal, with no Riccati equation.

    The paper's theorem says that it is exactly when S0 is zero. The verdict measures S0 in the
    norm of the inverse Hessian, which is a cost and so depends on no choice of coordinates.
    Only its ``cost`` has a derivative; JAX treats the rest as constant.

    Args:
        plant: The plant.
        k: The controller. One that does not stabilize is not optimal, and the status says why.
        rtol: The excess cost, relative to the cost, that still counts as optimal. The default is
            1e-8 in float64 and 1e-4 in float32.
        throw: Whether a concrete status other than OK raises `SolverError`.

    Example:
        >>> import lqgjax as lj
        >>> plant = lj.Plant(1, 1, 1)
        >>> bool(lj.certify(plant, lj.riccati_controller(plant)).optimal)
        True
    """
    plant, k = check_pair(plant, k)
    certificate = _certify(plant, k, tolerance(rtol, plant.A.dtype))
    require(certificate.status, throw, certificate)
    return certificate


@compiled()
def _certify(plant: Plant, k: Controller, rtol: Array) -> Certificate:
    def one(plant: Plant, k: Controller, rtol: Array) -> Certificate:
        return judge(set_up(closed_loop(plant, k)), is_valid(plant) & all_finite(k), rtol)

    certificate = chunked(one, chunk_width(plant))(plant, k, rtol)
    return dataclasses.replace(certificate, cost=_known_cost(certificate.cost, plant, k))


@jax.custom_jvp
def _known_cost(value: Array, plant: Plant, k: Controller) -> Array:
    """A cost that has been computed already, with the derivatives of `cost`."""
    return value


@_known_cost.defjvp
def _known_cost_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _known_cost(*primals), jax.jvp(cost_of, primals[1:], tangents[1:])[1]


def judge(at: Round, valid: Array, rtol: Array) -> Certificate:
    """The certificate of a loop, given whether its plant and controller are valid."""
    stable = valid & all_finite((at.loop.cost, at.loop.P))
    cost = jnp.where(stable, at.loop.cost, jnp.inf)
    allowed = rtol * cost
    saving, remainder = best_saving(at, 1e-4 * allowed)
    optimal = stable & (saving <= allowed) & (abs(remainder) <= allowed)
    decided = optimal | ((saving > allowed) & (saving <= cost * (1 + rtol**0.5)))
    # Gramians that fail although the poles are well inside the half-plane fail for lack of digits.
    looks_stable = at.poles.real.max() < -(jnp.finfo(cost.dtype).eps ** 0.4) * abs(at.poles).max()
    status = first_failure(
        (valid, Status.INVALID_INPUT),
        (stable | looks_stable, Status.NOT_STABILIZING),
        (decided, Status.ILL_CONDITIONED),
    )
    excess = jnp.where(decided, jnp.minimum(saving, cost), jnp.where(stable, jnp.nan, jnp.inf))
    return Certificate(status, optimal, excess, cost, rtol, optimality_system(at.loop))
