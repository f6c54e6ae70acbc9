"""Whether a controller is globally optimal.

A certificate has two sides, which are both costs. The *saving* is what the best Youla step gains,
and the *gap* is ``J(k) - J*``. In exact arithmetic ``0 <= saving <= gap``, and both vanish only at
the optimum. `_verdict` compares them with the tolerance. `certificate_of` tries three ways to find
them, in turn:

- `observer_certificate`, from Gramians alone, for an observer that is near the optimum;
- `_by_samples`, with a sampled saving, for an observer that is further away;
- `judge`, for any controller, with every safeguard.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..base import checks
from ..base.derivatives import without_derivative
from ..base.powers import COARSE, DATA, HALF, SETTLED
from ..base.status import Result, Status, first_failure, require
from ..base.trees import all_finite, nan_unless, with_fields
from ..run import Block, batched, bounded, chunked, compiled, only_if, or_else
from ..systems.controller import Controller, check_start
from ..systems.costs.loop_cost import Loop, loop_cost
from ..systems.loop import closed_loop, loss_to_weights, optimality_system, stability_status
from ..systems.optimum import Optimum, Solutions, optimum_of, riccati_solutions
from ..systems.plant import Plant, is_valid
from ..systems.statespace import StateSpace
from .innovation import optimality_gap, sample_beside
from .observer.dual_equations import DualEquations, dual_equations
from .observer.observer_loop import (
    ACCURACY,
    Best,
    ObserverLoop,
    coupling_of,
    gap_and_saving,
    is_observer,
    loss_to_rounding,
    may_be_observer,
    observer_cost,
    observer_loop,
    observer_optimum,
    observer_width,
    tolerates_rounding,
    whole_loop,
)
from .observer.observer_problem import best_saving, sample_observer
from .sampled import SampledProblem, chunk_width

# The search for the best Youla step ends once less than this share of the tolerance is left to
# gain.
_NEGLIGIBLE_SHARE = 1e-4


class Certificate(Result):
    """What `certify` returns.

    Attributes:
        optimal: Whether both sides, ``gap`` and ``excess_cost``, are within ``rtol * cost``. It is
            false unless the status is OK.
        gap: ``J(k) - J*``, the distance to the optimal cost. It is +inf for an unstable loop, and
            NaN if there is no verdict.
        excess_cost: The cost that one Youla step saves. It is a lower bound on the gap that needs
            no Riccati equation, and zero exactly when S0 is. It is +inf for an unstable loop.
        cost: The controller's cost.
        rtol: The tolerance of the verdict.
        S0: The transfer matrix of the paper's theorem. Its ``markov_parameters()`` and
            ``h2_norm()`` depend on coordinates and units, so the verdict does not use them.
        status: OK if a verdict was reached, whichever it is. There is none with NO_OPTIMUM, where
            no controller attains the least cost, or with ILL_CONDITIONED, where round-off is
            larger than ``rtol`` or the two sides contradict each other.
    """

    optimal: Bool[Array, ""]
    excess_cost: Float[Array, ""]
    cost: Float[Array, ""]
    rtol: Float[Array, ""]
    S0: StateSpace
    gap: Float[Array, ""] = None  # type: ignore[assignment]


class Routes(NamedTuple):
    """Whether the quick route for observers is worth a try, and whether the general one follows."""

    observer: bool
    safeguards: bool = True


def tolerance(rtol: Any, dtype: np.dtype) -> Any:
    """The checked tolerance, or the default for this dtype."""
    default = 1e-8 if dtype == np.float64 else 1e-4
    return checks.positive("rtol", default if rtol is None else rtol, dtype)


@batched(rtol=0)
def certify(
    plant: Plant,
    k: Controller,
    *,
    rtol: Any = None,
    feedthrough: bool = True,
    safeguards: bool = True,
    throw: bool = False,
) -> Certificate:
    """Decide whether a controller of any order is globally optimal, and how far it is from that.

    The paper's theorem says that it is exactly when S0 is zero. One side of the certificate
    measures S0 by the cost that a Youla step saves, and the other by duality, from the Riccati
    solutions. Both are costs, so they depend on no coordinates, and each checks the other.
    Only its ``cost`` has a derivative; asking for that of another part raises.

    The gap equals ``E[(u + K x^)' R (u + K x^)]``, for the LQR gain K and the Kalman estimate x^.
    The cost, the optimal cost and the gap come from three computations, and the amount by which
    they fail to add up is added to both sides as round-off. A controller that is far from optimal
    gets its verdict as long as its cost has four digits, or two in float32.

    Args:
        plant: The plant.
        k: The controller. One that does not stabilize is not optimal, and the status says why.
        rtol: The gap, relative to the cost, that still counts as optimal. The default is
            1e-8 in float64 and 1e-4 in float32.
        feedthrough: Whether a discrete controller is compared with those that use the present
            measurement, or only with those that do not.
        safeguards: False leaves the thorough methods out of the program, as in `cost`. Only an
            observer-based controller has a quick method, so any other then gets no verdict.
        throw: Whether a concrete status other than OK raises `SolverError`.

    Example:
        >>> import lqgjax as lj
        >>> plant = lj.Plant(1, 1, 1)
        >>> bool(lj.certify(plant, lj.riccati_controller(plant)).optimal)
        True
    """
    plant, k = check_start(plant, k, feedthrough)
    routes = Routes(may_be_observer(plant, k), checks.flag("safeguards", safeguards))
    certificate = _certify(plant, k, tolerance(rtol, plant.A.dtype), routes)
    require(certificate.status, throw, certificate)
    return certificate


def _stages(plant: Plant, k: Controller, rtol: Array, routes: Routes) -> Certificate:
    """The chain of programs behind `certify`: the Riccati solutions, and then the certificate."""
    X = riccati_solutions(plant, safeguards=routes.safeguards)
    return certificate_of(plant, k, X, rtol, routes)


@compiled("routes", stages=_stages)
def _certify(plant: Plant, k: Controller, rtol: Array, routes: Routes) -> Certificate:
    """`certify` for checked input. The stages are not differentiated, so the cost has a rule."""
    certificate = bounded(_stages, always=True)(*jax.lax.stop_gradient((plant, k, rtol)), routes)
    return with_cost(certificate, _known_cost(certificate.cost, plant, k, routes.safeguards))


def with_cost(certificate: Certificate, cost: Array) -> Certificate:
    """The certificate with its cost as the one part that has a derivative."""
    parts = {name: getattr(certificate, name) for name in ("gap", "excess_cost", "S0")}
    advice = "Differentiate cost less optimal_cost, or close_loop(plant, k).S0."
    parts = without_derivative(parts, cost, "A certificate's gap, excess_cost or S0", advice)
    return dataclasses.replace(certificate, cost=cost, **parts)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _known_cost(value: Array, plant: Plant, k: Controller, safeguards: bool) -> Array:
    """A cost that has been computed already, with the derivatives of `cost`."""
    return value


@_known_cost.defjvp
def _known_cost_jvp(safeguards: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    def cost(plant: Plant, k: Controller) -> Array:
        return loop_cost(Loop(plant, k), safeguards=safeguards).cost

    return _known_cost(*primals, safeguards), jax.jvp(cost, primals[1:], tangents[1:])[1]


def certificate_of(
    plant: Plant, k: Controller, X: Solutions, rtol: Array, routes: Routes
) -> Certificate:
    """The certificate of k, given the plant's Riccati solutions X.

    It comes from the quick route if k is an observer and that gives a verdict, and otherwise from
    `judge`. Without safeguards there is only the quick route.
    """

    def general(plant: Plant, k: Controller, X: Solutions, rtol: Array) -> Certificate:
        return _of_any(plant, k, optimum_of(plant, X), rtol)

    problem, width = (plant, k, X, rtol), chunk_width(plant)
    if not routes.observer and routes.safeguards:
        return chunked(general, width)(*problem)
    if not routes.observer:
        return unguarded_certificate(plant, k, _screened(plant, k, rtol, False)[1][0])
    (is_quick, blank), quick_width = _screened(plant, k, rtol, True), observer_width(plant)
    quick, rest = only_if(is_quick, _of_observer, *problem, otherwise=blank, width=quick_width)
    quick = only_if(
        rest.far, _by_samples, plant, k, quick, rest.cost, otherwise=quick, width=quick_width
    )
    if not routes.safeguards:
        return unguarded_certificate(plant, k, quick)
    return or_else(quick, general, *problem, width=width)


@compiled(block=Block.ARITHMETIC)
def unguarded_certificate(plant: Plant, k: Controller | None, found: Certificate) -> Certificate:
    """The quick route's certificate as a final result, for a call without safeguards.

    If it has no verdict, its numbers become NaN and its status NEEDS_SAFEGUARDS or INVALID_INPUT.
    """
    decided = found.status == Status.OK
    status = first_failure(
        (is_valid(plant) & all_finite((plant.A, k)), Status.INVALID_INPUT),
        (decided, Status.NEEDS_SAFEGUARDS),
    )
    numbers = {name: getattr(found, name) for name in ("excess_cost", "cost", "gap")}
    S0 = with_fields(
        found.S0, **nan_unless(decided, {name: getattr(found.S0, name) for name in "ABCD"})
    )
    optimal = decided & found.optimal
    return with_fields(found, status=status, optimal=optimal, S0=S0, **nan_unless(decided, numbers))


class _Rest(NamedTuple):
    """What `_of_observer` returns beside its certificate.

    Attributes:
        far: Whether it lacks a verdict only because k is far from the optimum, so that
            `_by_samples` may give one.
        cost: The optimal cost J*.
    """

    far: Array
    cost: Array


@compiled("observer", block=Block.ARITHMETIC)
def _screened(plant: Plant, k: Controller, rtol: Array, observer: bool) -> tuple[Any, tuple]:
    """Whether to take the quick route, and a placeholder for `_of_observer`'s result if not.

    The first is None unless k may be an ``observer``.
    """
    blank = no_certificate(plant, k.order, rtol), _Rest(jnp.array(False), rtol)
    return is_valid(plant) & is_observer(plant, k) if observer else None, blank


@compiled(block=Block.SAFEGUARD)
def _of_any(plant: Plant, k: Controller, optimum: Optimum, rtol: Array) -> Certificate:
    """The certificate of any controller, by the general route."""
    return judge(sample_beside(closed_loop(plant, k), optimum), optimum, rtol)


@compiled(block=Block.EQUATIONS)
def _of_observer(plant: Plant, k: Controller, X: Solutions, rtol: Array) -> tuple:
    """The certificate of an observer from its Gramians, and the `_Rest` that goes with it."""
    sides = dual_equations(plant)
    best = observer_optimum(sides, X, k.direct is not None)
    loop = observer_loop(sides, sides.law_of(plant, k))
    found, far = observer_certificate(plant, k, sides, loop, best, rtol)
    return found, _Rest(far, best.cost)


def observer_certificate(
    plant: Plant, k: Controller, sides: DualEquations, loop: ObserverLoop, best: Best, rtol: Array
) -> tuple[Certificate, Array]:
    """An observer's certificate from Gramians alone, and a flag for whether k is far.

    The flag is set if there is no verdict only because k is far from the optimum. Near the optimum
    the best Youla step is Newton's, so its saving needs no basis and no grid.
    """
    (gramians, gap, saving), eps = gap_and_saving(loop, best), jnp.finfo(rtol.dtype).eps
    cost = observer_cost(sides, loop, coupling_of(loop, gramians.ze[0]))
    whole, allowed_error = whole_loop(plant, k, loop, gramians, cost), eps**ACCURACY * cost
    usable = tolerates_rounding(loop, k) & all_finite(whole.P + whole.Sigma)
    # The cost, J* and the gap come from different equations, so this checks all three.
    usable &= abs(cost - best.cost - gap) <= allowed_error
    # That check cannot see the rounding of A_K or of the weights, which cancels in it. So a bound
    # on its effect must be small, and leave most of the tolerance free.
    unseen = loss_to_rounding(whole, loop, gap) + loss_to_weights(whole)
    usable &= unseen <= jnp.minimum(eps**SETTLED, rtol / 4) * cost
    # Newton's saving stands for the Youla step's only if the gap is small, and the two agree to a
    # tenth of it or to round-off.
    near = (gap <= eps**HALF * cost) & (abs(gap - saving) <= gap / 10 + eps**DATA * cost)
    # The two differ by a term of third order, so a saving up to that tenth above the gap is no
    # contradiction.
    saving = jnp.where(saving <= 1.1 * gap, jnp.minimum(saving, gap), saving)
    S0, gap = optimality_system(whole), jnp.minimum(gap, cost)
    # The first three fields are placeholders, which `_decided` fills.
    undecided = Certificate(usable, usable, gap, cost, rtol, S0, gap)
    return _decided(undecided, saving, best.cost, usable & near, unseen), usable & ~near


@compiled()
def _by_samples(plant: Plant, k: Controller, found: Certificate, best: Array) -> Certificate:
    """An observer's certificate ``found``, decided again with a sampled saving. ``best`` is J*."""
    sides = dual_equations(plant)
    at = sample_observer(sides, observer_loop(sides, sides.law_of(plant, k)))
    saving = best_saving(at, _NEGLIGIBLE_SHARE * found.rtol * found.cost)
    # The two routes embed Q differently, so they agree on the saving only where it is the whole
    # gap. Elsewhere `excess_cost` would depend on the controller's coordinates.
    agreed = found.gap - saving <= jnp.finfo(best.dtype).eps ** HALF * found.cost
    return _decided(found, saving, best, agreed)


def _decided(
    found: Certificate, saving: Array, best: Array, usable: Array, unseen: Array | float = 0.0
) -> Certificate:
    """The certificate ``found``, with the status, the verdict and ``excess_cost`` of this saving.

    ``best`` is J*, and ``unseen`` is as in `_verdict`. The status is OK only if the numbers are
    ``usable`` and decide the matter. Otherwise `judge` has to decide.
    """
    decided, within = _verdict(found.cost, found.gap, saving, best, found.rtol, unseen)
    status, excess = (
        first_failure((usable & decided, Status.ILL_CONDITIONED)),
        jnp.minimum(saving, found.gap),
    )
    return dataclasses.replace(
        found, status=status, optimal=usable & decided & within, excess_cost=excess
    )


def no_certificate(plant: Plant, order: int, rtol: Array) -> Certificate:
    """The certificate of a controller of this order that does not stabilize the plant."""
    size, dtype = plant.states + order, plant.A.dtype
    shapes = (size, size), (size, plant.outputs + order), (plant.inputs + order, size)
    S0 = StateSpace(*(jnp.full(shape, jnp.nan, dtype) for shape in shapes), dt=plant.period)
    infinite = jnp.asarray(jnp.inf, dtype)
    return Certificate(
        jnp.int32(Status.NOT_STABILIZING), jnp.array(False), infinite, infinite, rtol, S0, infinite
    )


def _verdict(
    cost: Array, gap: Array, saving: Array, best: Array, rtol: Array, unseen: Array | float = 0.0
) -> tuple[Array, Array]:
    """Whether the two sides decide the matter, and whether both are within the tolerance.

    ``best`` is J*. ``unseen`` is an error that J* and the gap may share, so that it cancels in
    their sum. There is no verdict if round-off could put the gap on either side of the tolerance.
    """
    allowed, eps = rtol * cost, jnp.finfo(cost.dtype).eps
    # The cost comes from a Gramian, J* from the Riccati equations and the gap from the quadrature,
    # so the amount by which they fail to add up measures the round-off of all three.
    round_off = abs(cost - best - gap) + eps * cost + unseen
    # The saving has round-off of its own, so near the optimum it can exceed the gap. That is no
    # contradiction while both are within the tolerance.
    ordered = saving <= gap * (1 + eps**COARSE) + round_off + allowed / 10
    within = jnp.maximum(gap, saving) + round_off <= allowed
    # To be surely not optimal, the gap must exceed the tolerance by more than round-off, and the
    # cost must have a few digits.
    beyond = (gap - round_off > allowed) & (round_off <= jnp.maximum(eps**COARSE, rtol) * cost)
    return (saving >= 0) & (within | (ordered & beyond)), within


def judge(at: SampledProblem, optimum: Optimum, rtol: Array) -> Certificate:
    """The certificate of any loop, from its problem as `sample_beside` samples it."""
    loop = at.loop
    valid = (optimum.status != Status.INVALID_INPUT) & all_finite(loop.controller)
    stable = valid & all_finite((loop.cost, loop.P))
    cost = jnp.where(stable, loop.cost, jnp.inf)
    gap, saving = optimality_gap(at, optimum), at.best_saving(_NEGLIGIBLE_SHARE * rtol * cost)
    # Only the continuous Riccati equations are solved in a standard form, with rounded weights.
    unseen = loss_to_weights(loop) if loop.plant.dt is None else 0.0
    decided, within = _verdict(cost, gap, saving, optimum.cost, rtol, unseen)
    status = first_failure(
        (valid, Status.INVALID_INPUT),
        (stable, stability_status(loop)),
        # A plant that this controller stabilizes is stabilizable and detectable.
        (optimum.status != Status.NO_OPTIMUM, Status.NO_OPTIMUM),
        (decided, Status.ILL_CONDITIONED),
    )
    decided, unknown = status == Status.OK, jnp.where(stable, jnp.nan, jnp.inf)
    gap = jnp.where(decided, jnp.minimum(gap, cost), unknown)
    # The lower bound holds even where there is no optimum to measure a gap from.
    has_lower_bound = decided | ((status == Status.NO_OPTIMUM) & (saving <= cost))
    excess = jnp.where(has_lower_bound, jnp.fmin(saving, gap), unknown)
    return Certificate(status, decided & within, excess, cost, rtol, optimality_system(loop), gap)
