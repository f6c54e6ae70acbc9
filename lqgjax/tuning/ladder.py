"""From checked input to a verified best controller, as chains of compiled functions.

A free controller is found one order at a time, each from the best of the order below. So its cost
cannot rise with the order. Several orders are padded to one size, and share its compiled code.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..base.status import Status, first_failure
from ..base.trees import all_finite, item, select
from ..robust.synthesis.verification import Verified, verify
from ..run import Block, compiled, quick_first
from ..systems.controller import Controller, leading_states, padded
from ..systems.loop import ClosedLoop, Route, closed_loop
from ..systems.observer_form import controller_of
from ..systems.optimum import find_optimum, quick_optimum
from ..systems.plant import Plant
from ..systems.ports import ports
from ..systems.reduction import truncated
from ..systems.time_domain import time_domain, typical_rate
from ..systems.tracking import compiled_servo, least_servo_cost
from .merit import Goal
from .multistart import Runs, descend_from, start_compiling
from .starts import Guide, WayDown, guide_of, starts_of_order, starts_of_structure, way_down
from .structures import PID, Matrices, Structure, matrices_of

# The best _ENDS end points of the descents are verified, and with them the first _FIRST starts as
# they were. So the result is no worse than a start that was given or, in a search by order, than
# the truncated optimum and the best of the order below.
_ENDS, _FIRST = 6, 2
# Two costs agree within this share. A merit is a logarithm, so for two merits it is a difference.
_AGREEMENT = 1e-3


class TunedController(NamedTuple):
    """A controller with its exact figures, and what the search that found it saw.

    Attributes:
        values: The values that its structure maps to the controller.
        controller: The very numbers that were verified, which are those to return.
        cost: The mean or the worst cost over the plants, +inf unless every loop is stable.
        verified: The figures on each plant.
        agreed: How many starts ended with about its merit.
        converged: Whether no step could improve on it.
    """

    values: Any
    controller: Controller
    cost: Float[Array, ""]
    verified: Verified
    agreed: Int[Array, ""]
    converged: Bool[Array, ""]

    @property
    def holds(self) -> Array:
        """Whether the controller stabilizes every plant and certainly keeps every limit."""
        return (self.cost < jnp.inf) & self.verified.holds.all(-1)


class LowerBound(NamedTuple):
    """Each plant's own optimum, a cost that no controller is below, and a status."""

    optima: Any
    cost: Array
    status: Array


@compiled("tracked", "thorough", block=Block.IN_TURN)
def _lower_bound(goal: Goal, tracked: tuple[int, ...], thorough: bool) -> LowerBound:
    """Each plant's optimum, and the cost that no shared controller can be below.

    The optima are servos if outputs are tracked. The status is that of the first plant that fails.
    """

    def of_plant(plant: Plant) -> tuple:
        if not tracked:
            gains, cost, status = find_optimum(plant) if thorough else quick_optimum(plant)
            return controller_of(plant, gains), cost, status
        servo = compiled_servo(plant, goal.integral_weight, tracked, thorough)
        cost = least_servo_cost(plant, goal.integral_weight, tracked, thorough)
        return servo.controller.feedback, cost, servo.status

    optima, costs, statuses = jax.vmap(of_plant)(goal.plants)
    status = first_failure(
        (goal.limits.valid, Status.INVALID_INPUT),
        (~statuses.any(), statuses[(statuses != 0).argmax()]),
    )
    return LowerBound(optima, goal.combined(costs), status)


@compiled("thorough", block=Block.IN_TURN)
def _loops(plants: Plant, optima: Controller, thorough: bool) -> ClosedLoop:
    """The closed loop of each plant with its own optimum."""
    route = Route.QUICK_FIRST if thorough else Route.QUICK
    return jax.vmap(lambda plant, k: closed_loop(plant, k, route))(plants, optima)


@compiled(block=Block.IN_TURN)
def _guides(loops: ClosedLoop) -> tuple[Guide, Array]:
    """The guide of each optimal loop, and the slowest rate in any of them."""
    guides = jax.vmap(guide_of)(loops)
    return guides, guides.rates.min()


def _bound_and_guides(goal: Goal, tracked: tuple[int, ...]) -> tuple[LowerBound, Guide, Array]:
    """The lower bound, each plant's guide, and the slowest rate of the optimal loops."""
    bound = quick_first(_lower_bound, goal, tracked=tracked)
    return bound, *_guides(quick_first(_loops, goal.plants, bound.optima))


def _exactly(goal: Goal, structure: Structure, values: Any) -> TunedController:
    """The controller of these values, verified on every plant.

    ``agreed`` and ``converged`` are placeholders, for the caller to fill in.
    """
    k = structure.with_references(structure.controller(values, item(goal.plants, 0)))
    # Compute the matrices once. XLA could otherwise fuse their formulas into each use, and the
    # numbers that are verified might round differently from those that are returned.
    k = jax.lax.optimization_barrier(k)

    def on(plant: Plant) -> Verified:
        rate = typical_rate(ports(plant, k.feedback).A) / time_domain(plant).unit
        hints = jnp.full(len(goal.limits.bounds), rate)
        found = verify(plant, goal.limits, k.feedback, hints, integral_weight=goal.integral_weight)
        return found._replace(controller=None)  # type: ignore[arg-type]

    verified = jax.lax.map(on, goal.plants) if goal.limits.bounds else jax.vmap(on)(goal.plants)
    return TunedController(
        values, k, goal.combined(verified.cost), verified, jnp.int32(1), jnp.array(False)
    )


def _best(found: TunedController) -> Array:
    """The index of the best of several candidates.

    It is the cheapest of those that keep the limits, or else the nearest to keeping them.
    Candidates that do not stabilize come last.
    """
    miss = jnp.where(found.holds, 0, jnp.maximum(found.verified.ratio.max(-1), 1))
    return jnp.lexsort((found.cost, jnp.where(found.cost < jnp.inf, miss, jnp.inf)))[0]


@compiled(block=Block.IN_TURN)
def _verify_best(goal: Goal, structure: Structure, starts: Any, runs: Runs) -> TunedController:
    """Verify the best end points and the first starts, and return the best of them."""
    ends = jnp.argsort(runs.merit)[:_ENDS]
    values = jax.tree.map(lambda a, b: jnp.concatenate([a[ends], b[:_FIRST]]), runs.values, starts)
    exactly = functools.partial(_exactly, goal, structure)
    found = jax.lax.map(exactly, values) if goal.limits.bounds else jax.vmap(exactly)(values)
    best = _best(found)
    # Agreement is counted around the winner's run. If a start won as it was, the run of least merit
    # stands in for it, and counts only if it costs about as little.
    end = ends[jnp.where(best < len(ends), best, 0)]
    near = abs(runs.merit - runs.merit[end]) <= _AGREEMENT
    stable = found.cost[best] < jnp.inf
    tied = found.cost[jnp.where(best < len(ends), best, 0)] <= found.cost[best] * (1 + _AGREEMENT)
    agreed = jnp.where(stable, jnp.maximum(tied * near.sum(dtype=jnp.int32), 1), 0)
    return item(found, best)._replace(agreed=agreed, converged=tied & (near & runs.settled).any())


def _search(goal: Goal, slow: Array, structure: Structure, starts: Any) -> TunedController:
    """Descend from every start, and return the best controller once it is verified."""
    return _verify_best(goal, structure, starts, descend_from(goal, structure, starts, slow))


@compiled(block=Block.IN_TURN)
def _within_range(goal: Goal, structure: PID, guides: Guide) -> PID:
    """The PID structure, with the range of tf that the optimal loops set."""
    return structure.within_range(item(goal.plants, 0), guides.rates)


def best_of_structure(
    goal: Goal, structure: Structure, seed: Array, count: int
) -> tuple[Structure, LowerBound, TunedController, None]:
    """Search one structure from ``count`` starts.

    Returns the structure, with any range of tf that the plants set, the lower bound, the best
    controller, and None in place of the list that `best_of_order` gives.
    """
    tracked = structure.tracked if isinstance(structure, PID) else ()
    start_compiling(goal, structure, count)
    bound, guides, slow = _bound_and_guides(goal, tracked)
    if isinstance(structure, PID):
        structure = _within_range(goal, structure, guides)
    starts = starts_of_structure(guides, structure, seed, count)
    return structure, bound, _search(goal, slow, structure, starts), None


@compiled("size", block=Block.IN_TURN)
def _below(guides: Guide, found: TunedController | None, size: int) -> Controller:
    """The best controller of the order below, padded to ``size`` states.

    Below the first order there is none. Then all the states are idle, and only the D of the first
    plant's optimum remains, if it has one.
    """
    if found is not None:
        return padded(found.controller, size)
    k = item(guides.optimum, 0)
    return truncated(leading_states(padded(k, max(size, k.order)), size), 0)


@compiled(block=Block.IN_TURN)
def _better(new: TunedController, old: TunedController, lower: Controller) -> TunedController:
    """The better of this order's result and the last one's, which ``lower`` has at this size.

    The old result keeps the figures that it was verified with, so that rounding alone cannot make
    the cost rise with the order.
    """
    old = new._replace(
        values=matrices_of(lower), controller=lower, cost=old.cost, verified=old.verified
    )
    return select(_best(jax.tree.map(lambda *a: jnp.stack(a), new, old)) == 0, new, old)


def best_of_order(
    goal: Goal, structure: Matrices, seed: Array, count: int
) -> tuple[LowerBound, TunedController, list]:
    """Search the orders from 1 up to that of the structure, each from ``count`` starts.

    Returns the lower bound, the best controller of the last order, and a list of the best at each.
    """
    start_compiling(goal, structure.zeros(2), count)
    bound, guides, slow = _bound_and_guides(goal, ())
    by_order: list[TunedController] = []
    for q in range(1, len(structure.given["A"]) + 1):
        # Orders are padded to 2, 4 or 8 states, and beyond that to a multiple of 4.
        size = max(2, 1 << (q - 1).bit_length()) if q <= 8 else -(-q // 4) * 4
        lower = _below(guides, by_order[-1] if by_order else None, size)
        way = WayDown(np.False_, lower, lower)
        if by_order:
            way = way_down(guides, lower, by_order[-1].verified.cost, np.int32(q))
        starts = starts_of_order(guides, lower, way, np.int32(q), seed, count)
        found = _search(goal, slow, *starts)
        by_order.append(_better(found, by_order[-1], lower) if by_order else found)
    return bound, by_order[-1], by_order


@compiled(block=Block.IN_TURN)
def the_optimum(goal: Goal, structure: Matrices) -> tuple[LowerBound, TunedController, None]:
    """The Riccati optimum, padded to the structure's order, in the form of a search's result.

    With enough free states, one plant and no limits, there is nothing to search for.
    """
    plant = item(goal.plants, 0)
    gains, cost, status = find_optimum(plant)
    k = padded(controller_of(plant, gains), len(structure.given["A"]))
    found = _exactly(goal, structure, matrices_of(k))._replace(converged=all_finite(k))
    status = first_failure((status == 0, status), (found.holds, Status.ILL_CONDITIONED))
    return LowerBound(None, cost, status), found, None
