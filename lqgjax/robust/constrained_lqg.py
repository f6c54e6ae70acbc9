"""`design`: the best LQG controller that also meets a specification."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..base import checks
from ..base.batches import batched
from ..base.compile import compiled, refuse_derivative
from ..base.contexts import SMALL
from ..base.hurry import in_a_hurry
from ..base.status import Result, Status, first_failure, require
from ..base.trees import is_traced, nan_unless, select
from ..linalg.batching import chunked
from ..systems.controller import Controller, leading_states, observer_controller
from ..systems.optimum import find_optimum
from ..systems.plant import Plant, check_plant, cost_weight
from ..systems.statespace import StateSpace
from .basis_poles import default_terms
from .basis_search import MOST_ROUNDS, Search, resume, start_search, take_round
from .design_problem import DesignProblem, set_up
from .filters import check_filter, filtered_plant
from .lowest_order import Verified, reduce_and_verify, unverified
from .maps import MAPS
from .specification import Specification, check_specification
from .units import loop_scales, rescaled_controller, rescaled_plant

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


@batched(
    allowed=Status.SPECIFICATION_NOT_MET, cost_tolerance=0, **{f"max_{name}": 0 for name in MAPS}
)
def design(
    plant: Plant,
    *,
    max_sensitivity: Any = None,
    max_complementary_sensitivity: Any = None,
    max_noise_to_control: Any = None,
    max_input_sensitivity: Any = None,
    max_input_complementary_sensitivity: Any = None,
    max_state_variance: Any = None,
    max_input_variance: Any = None,
    state_filter: StateSpace | None = None,
    input_filter: StateSpace | None = None,
    cost_tolerance: Any = 2e-3,
    terms: int | None = None,
    throw: bool = True,
) -> Design:
    """The controller of least LQG cost that keeps closed-loop gains and variances within limits.

    Each bound is on the largest singular value of one of the `loop_maps`. It is a number, or a
    scalar `StateSpace` whose gain is the bound at each frequency, such as a `template`. Bounds are
    verified on the returned controller by true H-infinity norms. A specification that is not met
    is never raised: the status says so, and the result is the nearest that was reached.

    It works under `jax.jit` and `jax.vmap`, and has no derivative.

    Args:
        plant: The plant.
        max_sensitivity: The bound on ``S = (I - G K)^-1``. S tends to I at high frequencies, so
            no bound below 1 can be met there.
        max_complementary_sensitivity: The bound on ``I - S``.
        max_noise_to_control: The bound on ``K S``.
        max_input_sensitivity: The bound on ``(I - K G)^-1``.
        max_input_complementary_sensitivity: The bound on I minus that.
        max_state_variance: Budgets on the states' variances: a dict from indices to budgets, a list
            with None for a free state, or one number for each of them.
        max_input_variance: Budgets on the inputs' variances, likewise.
        state_filter: A stable filter, scalar or n by n, that x passes through before it is weighed.
        input_filter: The same for u. Its D must be invertible.
        cost_tolerance: About the share of the cost to give up for a lower order.
        terms: The size of the basis, at least 8. The default is 20 more than the loop has poles,
            or less for a plant with very many inputs and outputs.
        throw: Whether a concrete plant with no LQG optimum, such as one that cannot be stabilized,
            raises `SolverError`. Nothing is raised under a JAX transform.

    Example:
        >>> import lqgjax as lj
        >>> result = lj.design(lj.Plant(1, 1, 1), max_sensitivity=1.5)
        >>> print(result.ok, f"{result.peaks['sensitivity']:.2f}")
        True 1.50
    """
    plant = check_plant(plant)
    dtype = plant.A.dtype
    bounds = {
        "sensitivity": max_sensitivity,
        "complementary_sensitivity": max_complementary_sensitivity,
        "noise_to_control": max_noise_to_control,
        "input_sensitivity": max_input_sensitivity,
        "input_complementary_sensitivity": max_input_complementary_sensitivity,
    }
    specification = check_specification(plant, bounds, max_state_variance, max_input_variance)
    filters = (
        check_filter("state_filter", state_filter, plant.states, dtype, invertible=False),
        check_filter("input_filter", input_filter, plant.inputs, dtype, invertible=True),
    )
    cost_tolerance = checks.positive("cost_tolerance", cost_tolerance, dtype)
    terms = None if terms is None else checks.count("terms", terms, 8)
    # A large design takes too long to risk running it twice.
    run = functools.partial(in_a_hurry, _design) if plant.states <= SMALL else _design
    result = run(plant, specification, filters, cost_tolerance, terms=terms)
    if is_traced(result):
        return result
    result = without_idle_states(result)
    require(result.status, throw and int(result.status) != Status.SPECIFICATION_NOT_MET, result)
    return result


def without_idle_states(result: Design) -> Design:
    """One concrete result, with its controller cut to its order."""
    k = jax.tree.map(np.asarray, result.controller)
    if not np.isfinite(k.A).all():
        return result
    return eqx.tree_at(lambda r: r.controller, result, leading_states(k, int(result.order)))


@compiled("terms")
def _design(*problem: Any, terms: int | None) -> Design:
    problem = refuse_derivative(problem, "design", "minimize a penalty on lqgjax.robust.youla_maps")
    # Items need very different numbers of steps, so on a CPU they run one at a time.
    return chunked(functools.partial(_run, terms=terms), 1)(*problem)


@compiled("terms")
def _run(
    plant: Plant, specification: Specification, filters: tuple, cost_tolerance: Array, terms: Any
) -> Design:
    filtered = filtered_plant(plant, *filters)
    K, L, _, cause = find_optimum(filtered)
    optimum = observer_controller(filtered, K, L)
    d = loop_scales(filtered, optimum)[: filtered.states]
    units = jnp.append(d, jnp.ones(plant.inputs, d.dtype))
    even = rescaled_plant(filtered, d), rescaled_controller(optimum, d)
    at = set_up(*even, specification.rescaled(units), cost_tolerance)
    status = first_failure(
        (specification.valid & (cost_tolerance > 0), Status.INVALID_INPUT),
        (cause == Status.OK, cause),
        (at.loop.cost < jnp.inf, Status.ILL_CONDITIONED),
    )
    terms = terms or default_terms(2 * len(at.sections), plant.inputs * plant.outputs)
    found, excess, full_order = _search(at, terms, status == Status.OK)
    status = first_failure(
        (status == Status.OK, status),
        (found.ratio < jnp.inf, Status.ILL_CONDITIONED),
        (found.holds, Status.SPECIFICATION_NOT_MET),
    )

    own = np.r_[: plant.states, -plant.inputs : 0]
    covariance = (found.covariance * units * units[:, None])[np.ix_(own, own)]
    # A controller that was not reduced starts with an estimate of x, in the units that x came in.
    k = rescaled_controller(found.controller, jnp.where(found.order == full_order, 1 / d, 1))
    variances, usable = jnp.diagonal(covariance), found.ratio < jnp.inf
    peaks = {
        name: gain if W.A.size else gain / W.D[0, 0]
        for (name, W), gain in zip(specification.weights.items(), found.peaks.gain, strict=True)
    }
    return Design(
        status=status,
        controller=nan_unless(usable, k),
        cost=jnp.where(usable, jnp.vdot(cost_weight(plant), covariance), jnp.inf),
        ratio=found.ratio,
        peaks=peaks,
        state_variances=variances[: plant.states],
        input_variances=variances[plant.states :],
        order=found.order,
        weighted_cost=found.cost,
        full_order=full_order,
        full_cost=jnp.where(usable, at.loop.cost + at.unit * excess, jnp.inf),
        optimal_cost=at.loop.cost,
    )


def _search(at: DesignProblem, terms: int, wanted: Array) -> tuple[Verified, Array, Array]:
    """The best verified controller, with ``|c|^2`` and the order before its reduction."""
    search = start_search(at, terms)
    n, (size, m, r) = at.plant.states, search.best.coefficients.shape
    order = n + size * min(m, r)

    def attempt(state: tuple) -> tuple:
        search, best, _, attempts = state
        search = jax.lax.while_loop(
            lambda s: s.running & (s.rounds < MOST_ROUNDS + attempts),
            functools.partial(take_round, at),
            search,
        )
        found, c = reduce_and_verify(at, search.best), search.best.coefficients
        outcome = found, jnp.vdot(c, c), jnp.where(c.any(), order, n).astype(jnp.int32)
        best = select(found.holds | (found.ratio < best[0].ratio), outcome, best)
        again = _fell_short(search, found)
        search = resume(at, search, found.peaks.frequency, found.ceiling - found.ratio)
        return search, best, again, attempts + 1

    blank = unverified(at, order), jnp.zeros_like(at.loop.cost), jnp.int32(order)
    return jax.lax.while_loop(
        lambda state: state[2] & (state[3] < _MOST_VERIFICATIONS),
        attempt,
        (search, blank, wanted, 0),
    )[1]


def _fell_short(search: Search, found: Verified) -> Array:
    """Whether verification could not confirm what the rounds believed they had reached."""
    return ~found.holds & (search.best.reached | (found.ratio > 1.01 * search.best.ratio))
