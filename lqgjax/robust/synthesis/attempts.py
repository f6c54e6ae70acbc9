"""The stages of a design: set it up, then search and verify until the two agree."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...base.powers import DATA
from ...base.printing import Progress
from ...base.status import Result, Status, first_failure
from ...base.trees import nan_unless, select, with_fields
from ...run import Block, compiled, or_else, repeat
from ...systems.controller import Controller, padded
from ...systems.loop import ClosedLoop, Route, closed_loop
from ...systems.observer_form import controller_of
from ...systems.optimum import Optimum, find_optimum
from ...systems.plant import Plant, cost_weight
from ...systems.statespace import Scales
from ..analysis.units import loop_scales, rescaled_controller, rescaled_plant
from .basis_poles import default_terms
from .basis_search import MOST_ROUNDS, BasisSearch, resume, start_search, take_round
from .design_problem import DesignProblem, set_up
from .filters import filtered_plant
from .lowest_order import rank_states, reduce_and_verify
from .specification import Specification
from .verification import Verified, unverified

# After this many attempts the nearest controller is returned, whether or not it keeps the limits.
_MOST_VERIFICATIONS = 6


class Design(Result):
    """What `design` returns.

    Attributes:
        controller: The controller, of the lowest order found. Under a JAX transform its shape is
            fixed, and the states from ``order`` on are idle. It is NaN if the status is neither OK
            nor SPECIFICATION_NOT_MET.
        cost: Its LQG cost, as `cost` gives it.
        status: OK exactly when the controller is verified to meet the specification.
        ratio: The largest ratio of a peak gain or a variance to its limit, at most 1 when OK.
            One that is within its own rounding error of 1 is not enough for OK.
        peaks: The H-infinity norm of each bounded map, by its name in `loop_maps`. If the bound is
            a template, it is the norm of the map over the template.
        state_variances: The variance of each state.
        input_variances: The variance of each input.
        order: The number of states in use.
        weighted_cost: The cost with the filters, which is what was minimized. Without filters it is
            ``cost``.
        full_order: The order before reduction.
        full_cost: The weighted cost before reduction.
        optimal_cost: The least weighted cost with no bounds or budgets.
    """

    controller: Controller
    cost: Float[Array, ""]
    ratio: Float[Array, ""]
    peaks: dict[str, Float[Array, ""]]
    state_variances: Float[Array, " n"]
    input_variances: Float[Array, " m"]
    order: Int[Array, ""]
    weighted_cost: Float[Array, ""]
    full_order: Int[Array, ""]
    full_cost: Float[Array, ""]
    optimal_cost: Float[Array, ""]


class _Frame(NamedTuple):
    """What all the attempts share.

    Attributes:
        at: The problem in even units, in which the states are x / d.
        d: The scale of each state.
        status: Whether the input is valid, and the optimum and its loop were found.
    """

    at: DesignProblem
    d: Scales
    status: Array


class _Attempt(NamedTuple):
    """The state between attempts. Each is a search, a reduction and a verification.

    Attributes:
        search: The state of the rounds, from which the next attempt resumes.
        found: The best verified controller so far.
        excess: The ``|c|^2`` of its parameter, which is its extra cost before reduction in the
            problem's ``unit``.
        full_order: Its order before reduction.
        number: How many attempts have been made.
        running: Whether to make another.
    """

    search: BasisSearch
    found: Verified
    excess: Array
    full_order: Array
    number: Array
    running: Array


def run_attempts(
    plant: Plant,
    specification: Specification,
    filters: tuple,
    cost_tolerance: Array,
    terms: Any,
    progress: Progress,
) -> Design:
    """`design` for checked input, as a chain of compiled functions."""
    filtered = _filtered(plant, filters)
    optimum = find_optimum(filtered)
    d, quick_loop = _in_even_units(filtered, optimum)
    loop = or_else(quick_loop, closed_loop, quick_loop.plant, quick_loop.controller)
    frame, first = _prepare(loop, d, optimum, specification, cost_tolerance, terms)

    def attempt(at: DesignProblem, last: _Attempt) -> _Attempt:
        search = _search(at, last, progress)
        verified = reduce_and_verify(at, search.best, rank_states(at, search.best), progress)
        return _review(at, last, search, verified)

    return _conclude(plant, specification, frame, repeat(attempt, first, frame.at))


@compiled(block=Block.IN_TURN)
def _filtered(plant: Plant, filters: tuple) -> Plant:
    return filtered_plant(plant, *filters)


@compiled(block=Block.IN_TURN)
def _in_even_units(filtered: Plant, best: Optimum) -> tuple[Scales, ClosedLoop]:
    """The scales that even out the states, and the optimal loop in those units.

    The loop takes the quick route. Its cost is NaN unless it agrees with the cost from the Riccati
    equations, and that NaN makes the caller close the loop again by the thorough route.
    """
    optimum = controller_of(filtered, best.gains)
    d = loop_scales(filtered, optimum)[: filtered.states]
    loop = closed_loop(rescaled_plant(filtered, d), rescaled_controller(optimum, d), Route.QUICK)
    agrees = abs(loop.cost - best.cost) <= jnp.finfo(d.dtype).eps ** DATA * best.cost
    return d, with_fields(loop, cost=nan_unless(agrees, best.cost))


@compiled("terms", block=Block.IN_TURN)
def _prepare(
    loop: ClosedLoop,
    d: Scales,
    best: Optimum,
    specification: Specification,
    cost_tolerance: Array,
    terms: Any,
) -> tuple[_Frame, _Attempt]:
    """The problem in even units, and the state before the first attempt."""
    m, r = loop.plant.inputs, loop.plant.outputs
    units = jnp.append(d, jnp.ones(m, d.dtype))
    gains = best.gains._replace(K=best.gains.K * d.T, L=best.gains.L / d)
    at = set_up(loop, gains, specification.rescaled(units), cost_tolerance)
    status = first_failure(
        (specification.valid & (cost_tolerance > 0), Status.INVALID_INPUT),
        (best.status == Status.OK, best.status),
        (at.loop.cost < jnp.inf, Status.ILL_CONDITIONED),
    )
    search = start_search(at, terms or default_terms(2 * len(at.sections), m * r))
    # The full controller has the observer's states and then the parameter's.
    order = len(d) + 2 * len(search.best.sections) * min(m, r)
    placeholder = unverified(at.plant, at.specification, padded(at.loop.controller, order))
    blank = placeholder, jnp.zeros_like(at.loop.cost), jnp.int32(order)
    return _Frame(at, d, status), _Attempt(search, *blank, jnp.int32(0), status == Status.OK)


@compiled("progress", block=Block.IN_TURN)
def _search(at: DesignProblem, last: _Attempt, progress: Progress) -> BasisSearch:
    """Take rounds until they end. Each attempt raises their limit by one, so it gets a round."""
    return jax.lax.while_loop(
        lambda search: search.running & (search.rounds < MOST_ROUNDS + last.number),
        functools.partial(take_round, at, progress=progress),
        last.search,
    )


@compiled(block=Block.IN_TURN)
def _review(at: DesignProblem, last: _Attempt, search: BasisSearch, found: Verified) -> _Attempt:
    """The state after an attempt, with the better of its controller and the best before it.

    Another attempt follows if the controller breaks a limit, and the rounds either believed that
    they had met them all, or saw a ratio that was more than 1% too low.
    """
    c = search.best.coefficients
    order = jnp.where(c.any(), found.controller.order, at.plant.states).astype(jnp.int32)
    best = select(
        found.holds | (found.ratio < last.found.ratio),
        (found, jnp.vdot(c, c), order),
        (last.found, last.excess, last.full_order),
    )
    fell_short = ~found.holds & (search.best.reached | (found.ratio > 1.01 * search.best.ratio))
    search = resume(at, search, found.peaks.frequency, found.ceiling - found.ratio)
    number = last.number + 1
    return _Attempt(search, *best, number, fell_short & (number < _MOST_VERIFICATIONS))


@compiled(block=Block.IN_TURN)
def _conclude(plant: Plant, specification: Specification, frame: _Frame, end: _Attempt) -> Design:
    """The `Design` of the best attempt, in the units of the plant as it was given."""
    (at, d, status), found, full_order = frame, end.found, end.full_order
    units = jnp.append(d, jnp.ones(plant.inputs, d.dtype))
    status = first_failure(
        (status == Status.OK, status),
        (found.ratio < jnp.inf, Status.ILL_CONDITIONED),
        (found.holds, Status.SPECIFICATION_NOT_MET),
    )

    # The plant's own x and u, without the filters' states that lie between them.
    plant_signals = np.r_[: plant.states, -plant.inputs : 0]
    covariance = (found.covariance * units * units[:, None])[np.ix_(plant_signals, plant_signals)]
    # A controller that was not reduced starts with an estimate of x, in the units that x came in.
    k = rescaled_controller(found.controller, jnp.where(found.order == full_order, 1 / d, 1))
    variances, usable = jnp.diagonal(covariance), found.ratio < jnp.inf
    return Design(
        status=status,
        controller=nan_unless(usable, k),
        cost=jnp.where(
            usable, jnp.vdot(cost_weight(plant), covariance) + plant.constant_cost, jnp.inf
        ),
        ratio=found.ratio,
        peaks=specification.named_peaks(found.peaks.gain),
        state_variances=variances[: plant.states],
        input_variances=variances[plant.states :],
        order=found.order,
        weighted_cost=found.cost,
        full_order=full_order,
        full_cost=jnp.where(usable, at.loop.cost + at.unit * end.excess, jnp.inf),
        optimal_cost=at.loop.cost,
    )
