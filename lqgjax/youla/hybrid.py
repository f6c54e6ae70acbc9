"""The hybrid that the paper proposes: policy gradient, and a Youla round whenever it stalls."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..base import checks
from ..base.derivatives import refuse_derivative
from ..base.errors import InputError
from ..base.status import Result, Status, require
from ..direct.gradient_descent import LineSearch, try_next
from ..direct.policy import cost_and_gradient
from ..run import Block, batched, compiled
from ..systems.controller import Controller, check_start, padded
from ..systems.plant import Plant
from .certificate import tolerance
from .solve import Options, solve_checked

# Policy gradient has stalled after this many steps in a row that each gain less than this share.
_SLOW_STEPS = 5
_SLOW_GAIN = 1e-5


class HybridDescent(Result):
    """What `hybrid_descent` returns. A cycle is some gradient steps and then one Youla round.

    Attributes:
        controller: The last controller, of order n.
        cost: Its cost.
        status: OK exactly when the controller is certified optimal.
        cycles: The number of cycles taken.
        costs: For each cycle, the cost after its gradient steps and after its round. Rows past
            ``cycles`` are NaN.
        gradient_steps: The number of gradient steps in each cycle.
    """

    controller: Controller
    cost: Float[Array, ""]
    cycles: Int[Array, ""]
    costs: Float[Array, "max_cycles 2"]
    gradient_steps: Int[Array, " max_cycles"]

    _placeholders = ("costs",)


@batched(rtol=0)
def hybrid_descent(
    plant: Plant,
    k0: Controller,
    *,
    steps: int = 200,
    max_cycles: int = 20,
    rtol: Any = None,
    feedthrough: bool = True,
    throw: bool = True,
) -> HybridDescent:
    """Alternate line-searched policy gradient with single rounds of `solve`, to the optimum.

    The result has no derivative.

    Args:
        plant: The plant.
        k0: A stabilizing controller of order at most n.
        steps: The most gradient steps in a cycle. They end sooner if they stall.
        max_cycles: The limit on cycles.
        rtol: As in `certify`.
        feedthrough: As in `riccati_controller`.
        throw: As in `solve`.
    """
    plant, k0 = check_start(plant, k0, feedthrough)
    if k0.order > plant.states:
        raise InputError(
            f"k0 must have at most the plant's {plant.states} states, but it has {k0.order}. "
            "Use reduce_controller first, or solve."
        )
    steps, max_cycles = checks.count("steps", steps), checks.count("max_cycles", max_cycles, 1)
    run = _hybrid(plant, k0, tolerance(rtol, plant.A.dtype), steps, max_cycles)
    require(run.status, throw, run)
    return run


def _until_stalled(plant: Plant, k: Controller, steps: int) -> LineSearch:
    """Line-searched policy gradient from k, until it stalls or has taken ``steps`` steps."""
    evaluate = functools.partial(cost_and_gradient, plant)

    def advance(state: tuple[LineSearch, Array]) -> tuple[LineSearch, Array]:
        """One trial. ``slow`` counts the accepted steps in a row that gained little."""
        before, slow = state
        after = try_next(evaluate, before)
        gained = after.at.cost < (1 - _SLOW_GAIN) * before.at.cost
        return after, jnp.where(gained, 0, slow + after.accepted - before.accepted)

    def is_running(state: tuple[LineSearch, Array]) -> Array:
        search, slow = state
        return search.can_go_on & (search.accepted <= steps) & (slow < _SLOW_STEPS)

    start = LineSearch.start(k), jnp.int32(0)
    return jax.lax.while_loop(is_running, advance, start)[0]


@compiled("steps", "max_cycles", block=Block.LONG)
def _hybrid(
    plant: Plant, k0: Controller, rtol: Array, steps: int, max_cycles: int
) -> HybridDescent:
    """`hybrid_descent` for checked input. The status is MAX_STEPS while the cycles go on."""
    plant, k0 = refuse_derivative((plant, k0), "hybrid_descent", "use solve")

    def cycle(run: HybridDescent) -> HybridDescent:
        phase = _until_stalled(plant, run.controller, steps)
        escape = solve_checked(plant, phase.at.point, rtol, Options(max_rounds=1))
        stuck = (escape.status == Status.MAX_STEPS) & (escape.cost >= run.cost)
        return HybridDescent(
            jnp.where(stuck, jnp.int32(Status.STALLED), escape.status),
            escape.controller,
            escape.cost,
            run.cycles + 1,
            run.costs.at[run.cycles].set(jnp.stack([phase.at.cost, escape.cost])),
            # A search counts its start as accepted, but that is no step.
            run.gradient_steps.at[run.cycles].set(phase.accepted - 1),
        )

    start = HybridDescent(
        jnp.int32(Status.MAX_STEPS),
        padded(k0, plant.states),
        jnp.asarray(jnp.inf, rtol.dtype),
        jnp.int32(0),
        jnp.full((max_cycles, 2), jnp.nan, rtol.dtype),
        jnp.zeros(max_cycles, jnp.int32),
    )
    return jax.lax.while_loop(
        lambda run: (run.status == Status.MAX_STEPS) & (run.cycles < max_cycles), cycle, start
    )
