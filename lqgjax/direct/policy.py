"""Plain policy gradient on the matrices of a dynamic controller."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..base.status import History, Status, require
from ..base.trees import all_finite
from ..run import batched
from ..systems.controller import Controller, check_pair
from ..systems.costs.loop_cost import Loop, controller_gradient, loop_cost
from ..systems.plant import Plant
from .gradient_descent import check_steps, descend


class PolicyDescent(History):
    """What `policy_gradient` returns.

    Attributes:
        costs: The cost at the start and after each step; +inf once a step leaves the loop unstable.
        controller: The last controller that stabilized.
        status: OK, or DIVERGED if the cost ends above where it began. OK does not mean optimal.
    """

    controller: Controller


@batched(allowed=Status.DIVERGED, step_size=0)
def policy_gradient(
    plant: Plant, k0: Controller, steps: int = 14, step_size: Any = None, *, throw: bool = True
) -> PolicyDescent:
    """Gradient descent on A_K, B_K and C_K: the paper's baseline, which saddle points trap.

    In discrete time it moves D_K too, if k0 has one.

    Args:
        plant: The plant.
        k0: A stabilizing controller of any order.
        steps: The number of steps.
        step_size: A fixed step. The default is a line search, which keeps the loop stable and
            never raises the cost, but has no derivative.
        throw: Whether a concrete k0 that does not stabilize raises `SolverError`. Divergence is
            only ever a status.
    """
    plant, k0 = check_pair(plant, k0)
    step_size, steps = check_steps(plant, step_size, steps)
    run = PolicyDescent(*descend(cost_and_gradient, plant, k0, step_size, steps))
    require(run.status, throw, run, allowed=Status.DIVERGED)
    return run


def cost_and_gradient(
    plant: Plant, k: Controller, to_beat: Array | float, safeguards: bool = True
) -> tuple[Array, Controller]:
    """The cost, +inf wherever the gradient does not exist, and the gradient.

    The caller validates the plant. Without ``safeguards``, a loop that needs them costs NaN, or
    +inf if it surely costs more than ``to_beat``.
    """
    loop = Loop(plant, k)
    solved = loop_cost(loop, gramians=True, safeguards=safeguards, validated=True)
    refused = jnp.where(jnp.isnan(solved.cost), solved.at_least > to_beat, ~all_finite(solved.P))
    return jnp.where(refused, jnp.inf, solved.cost), controller_gradient(loop, solved)
