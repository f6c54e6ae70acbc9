"""`tune`: the best controller of the order and structure that can be deployed.

Orders are searched in turn. The starts are truncations of the optimum, the best of the order below
with a state added at random or along `negative_curvature`, and random controllers. So the cost
cannot rise with the order, or be above that of `reduce_controller`. With a mask or a start, only
the given order is searched. A worst case and the limits are smoothed maxima, sharpened from round
to round.
"""

import functools
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..base import checks
from ..base.derivatives import refuse_derivative
from ..base.errors import InputError
from ..base.numerics import Function
from ..base.parts import Parts
from ..base.status import Result, Status, first_failure, require
from ..base.trees import all_finite, array_module, is_traced, nan_unless, with_fields
from ..robust.analysis.maps import MAPS
from ..robust.synthesis.specification import check_specification
from ..run import Block, batched, compiled, staged
from ..systems.controller import Controller, leading_states
from ..systems.plant import Plant, check_plant
from ..systems.tracking import check_tracking
from ..youla.certificate import certify, tolerance
from .ladder import LowerBound, TunedController, best_of_order, best_of_structure, the_optimum
from .merit import Goal
from .plant_sets import PlantSet, along_one_axis
from .structures import (
    PID,
    Matrices,
    Structure,
    UsersModule,
    check_matrices,
    check_module,
    check_pid,
)


class Tuning(Result):
    """What `tune` returns. Every figure is computed afresh from the returned controller.

    Attributes:
        controller: The best found: a local optimum, unless ``optimal``. A PI or PID has the
            inputs [y; r]. It is NaN unless the status is OK or SPECIFICATION_NOT_MET.
        cost: Its cost, or the mean or the worst over the plants.
        status: OK exactly when it stabilizes every plant and is verified to keep every limit.
            NOT_STABILIZED if no start led to a stable loop.
        optimal_cost: The least cost of any controller, with no limits. Over several plants it is
            the mean or the worst of their own optima, which one controller can seldom reach.
        optimal: Whether `certify` finds the controller globally optimal.
        converged: Whether the descent ended because no step lowered the cost.
        agreed: How many starts ended within 0.1% of this cost. The slower ones are given up early.
        starts: How many there were.
        plant_costs: The cost on each plant, if there are several.
        order_costs: The cost at the orders 1, 2 and so on, if they were searched in turn. It is
            +inf where no controller was stable and within the limits.
        ratio: The largest ratio of a peak gain or a variance to its limit.
        peaks: As in `Design`, and the largest over the plants.
        gains: For a PI or PID, ``kp``, ``ki``, any ``kd``, and ``tf``.
        module: The tuned module, if one was given.
        at_edge: Whether tf lies at an end of the range that is searched, so that one beyond it
            might cost less. The message then says so.
    """

    controller: Controller
    cost: Float[Array, ""]
    optimal_cost: Float[Array, ""]
    optimal: Bool[Array, ""]
    converged: Bool[Array, ""]
    agreed: Int[Array, ""]
    starts: Int[Array, ""]
    plant_costs: Float[Array, " plants"] | None
    order_costs: Float[Array, " order"] | None
    ratio: Float[Array, ""]
    peaks: dict[str, Float[Array, ""]]
    gains: dict[str, Array] | None
    module: Any
    at_edge: Bool[Array, ""] = None  # type: ignore[assignment]

    @property
    def message(self) -> str:
        """The status in words."""
        edge = self.at_edge is not None and np.ndim(self.at_edge) == 0 and bool(self.at_edge)
        remark = " The best tf lies at the edge of its range." if edge else ""
        return super().message + remark

    @property
    def price(self) -> Float[Array, ""]:
        """What the structure and the limits cost, as a share of ``optimal_cost``."""
        xp = array_module(self)
        cost, least = xp.asarray(self.cost), xp.asarray(self.optimal_cost)
        with np.errstate(divide="ignore", invalid="ignore"):
            share = xp.where(cost <= least, 0, (cost - least) / least)
        return jax.device_put(share)


def _with_whole_arguments(function: Function) -> Function:
    """Keep `batched` from splitting the plants that share a controller, or a user's module."""

    @functools.wraps(function)
    def run(plant: Any, *args: Any, **kwargs: Any) -> Tuning:
        if kwargs.get("over") is not None:
            plant = PlantSet.of(plant)
        module = kwargs.get("structure")
        # Our own systems have a `_batch`. They are not wrapped, so `_check_structure` refuses them.
        if isinstance(module, eqx.Module) and callable(module) and not hasattr(module, "_batch"):
            kwargs["structure"] = Parts.of(module)
        result = function(plant, *args, **kwargs)
        return (
            result if result.module is None else with_fields(result, module=result.module.whole())
        )

    return cast(Function, run)


@_with_whole_arguments
@batched(
    allowed=Status.SPECIFICATION_NOT_MET,
    integral_weight=2,
    **{f"max_{name}": 0 for name in MAPS},
)
def tune(
    plant: Plant,
    order: int | None = None,
    *,
    structure: Any = None,
    start: Any = None,
    mask: Any = None,
    over: str | None = None,
    track: Any = None,
    integral_weight: Any = None,
    max_sensitivity: Any = None,
    max_complementary_sensitivity: Any = None,
    max_noise_to_control: Any = None,
    max_input_sensitivity: Any = None,
    max_input_complementary_sensitivity: Any = None,
    max_state_variance: Any = None,
    max_input_variance: Any = None,
    starts: int = 32,
    seed: int = 0,
    every_order: bool = False,
    feedthrough: bool = True,
    throw: bool = True,
) -> Tuning:
    """The controller of a given order or structure that has the least LQG cost that can be found.

    The problem is not convex, so BFGS runs from many starts, which need not stabilize the plant.
    The ``max_`` arguments are the limits of `design`, and as there, one that is not met is a status
    and never raised. It works under `jax.jit` and `jax.vmap`, and has no derivative.

    In a discrete PID, s is ``(z - 1) / (dt z)``, or without feedthrough ``(z - 1) / dt``. The gains
    are free in sign. The cost alone may drive tf to zero or to infinity, so the search keeps it in
    a range. The least tf is a hundredth of the sample time, or half of it without feedthrough. In
    continuous time it is a hundredth of the fastest time constant of the best servo's loop. The
    largest is a hundred times the slowest. A tf that is given in ``start`` may be anywhere. Use
    float64 for plants in companion form.

    Args:
        plant: The plant. With ``over``, a batch or a list of them.
        order: The number of states. In discrete time it may be 0, for a static gain ``u = D y``.
        structure: In place of an order, "pi", "pid", or an Equinox module that returns a
            `Controller` when called with no argument. Its floating-point arrays are tuned.
        start: One more start, which also has the values of the fixed entries: a `Controller`, or
            for a PI or PID a dict of gains. Without it those entries are zero.
        mask: A dict from "A", "B", "C" and "D", or from the names of the gains, to arrays that are
            False where an entry is fixed.
        over: "mean" or "worst", for one controller that serves all the plants. Without it each
            plant of a batch gets its own.
        track: The outputs that a PI or PID holds at their references. The default is all.
        integral_weight: The weight on their integrals, as in `servo`.
        starts: The number of starts, at each order up to ``order``.
        seed: The seed of the random starts.
        every_order: Search the lower orders for ``order_costs`` even if the optimum itself fits.
        feedthrough: As in `riccati_controller`.
        throw: Whether a concrete result with no stabilizing controller raises `SolverError`.

    Example:
        >>> import lqgjax as lj
        >>> result = lj.tune(lj.Plant([[0, 1], [-1, -1]], [0, 1], [1, 0]), order=2)
        >>> print(result.ok, result.optimal)
        True True
    """
    if over not in (None, "mean", "worst"):
        raise InputError(f'over must be "mean", "worst" or None, not {over!r:.60}.')
    first, plants = along_one_axis(plant, feedthrough)
    family, weight = _check_structure(
        first, feedthrough, order, structure, start, mask, track, integral_weight
    )
    bounds = (
        max_sensitivity,
        max_complementary_sensitivity,
        max_noise_to_control,
        max_input_sensitivity,
        max_input_complementary_sensitivity,
    )
    limits = check_specification(first, bounds, max_state_variance, max_input_variance)
    goal = Goal(plants, limits, weight, over == "worst")
    if is_traced((goal, family)):
        goal, family = refuse_derivative((goal, family), "tune", "differentiate cost at its result")
    count, seeded = checks.count("starts", starts, 2), np.uint32(checks.count("seed", seed) % 2**32)

    run: Callable = functools.partial(_of_structure, count=count)
    if isinstance(family, Matrices) and start is None and mask is None:
        fits = len(family.given["A"]) >= first.states and over is None and not goal.is_limited
        fits &= not checks.flag("every_order", every_order)
        run = _of_optimum if fits else functools.partial(_of_order, count=count)
    result = run(goal, family, seeded)
    result = with_fields(result, plant_costs=None if over is None else result.plant_costs)
    if len(plants.A) == 1 and not isinstance(family, PID):
        result = _certified(first, result, feedthrough)
    require(result.status, throw, result, allowed=Status.SPECIFICATION_NOT_MET)
    return result


def _check_structure(
    plant: Plant,
    feedthrough: bool,
    order: Any,
    structure: Any,
    start: Any,
    mask: Any,
    track: Any,
    weight: Any,
) -> tuple[Structure, Any]:
    """The family to search, and the weight on its integrals."""
    checked, no_weight = check_plant(plant, feedthrough), np.zeros((0, 0), plant.A.dtype)
    if (order is None and start is None) if structure is None else order is not None:
        raise InputError('tune takes either an order or a structure, such as "pid".')
    if isinstance(structure, str) and structure.lower() in ("pi", "pid"):
        tracked, weight = check_tracking(plant, track, 1 if weight is None else weight)
        return check_pid(checked, structure.lower(), tracked, start, mask), weight
    if track is not None or weight is not None:
        raise InputError('track and integral_weight are for the structures "pi" and "pid".')
    if structure is None:
        return check_matrices(checked, order, start, mask), no_weight
    if not isinstance(structure, Parts):
        raise InputError(
            'structure must be "pi", "pid" or an Equinox module whose call returns a Controller, '
            f"not {structure!r:.60}. A Controller is given as start."
        )
    if start is not None or mask is not None:
        raise InputError("A module is its own start, and takes no mask.")
    return check_module(checked, structure), no_weight


@staged("count")
def _of_structure(goal: Goal, family: Structure, seed: Array, count: int) -> Tuning:
    """The result of one search, in a structure that is given."""
    return _conclude(goal, *best_of_structure(goal, family, seed, count), count)


@staged("count")
def _of_order(goal: Goal, family: Matrices, seed: Array, count: int) -> Tuning:
    """The result of searching the orders in turn."""
    return _conclude(goal, family, *best_of_order(goal, family, seed, count), count)


@staged()
def _of_optimum(goal: Goal, family: Matrices, seed: Array) -> Tuning:
    """The result when the Riccati optimum fits the order, so that there is no search."""
    return _conclude(goal, family, *the_optimum(goal, family), 1)


@compiled("count", block=Block.IN_TURN)
def _conclude(
    goal: Goal,
    family: Structure,
    bound: LowerBound,
    found: TunedController,
    steps: list | None,
    count: int,
) -> Tuning:
    """The `Tuning` of a search, not yet certified. ``steps`` has the best of each order, if any."""
    status = first_failure(
        (all_finite(family.given), Status.INVALID_INPUT),
        (bound.status == Status.OK, bound.status),
        (found.cost < jnp.inf, Status.NOT_STABILIZED),
        (found.holds, Status.SPECIFICATION_NOT_MET),
    )
    usable = (status == Status.OK) | (status == Status.SPECIFICATION_NOT_MET)
    k, values = found.controller, nan_unless(usable, found.values)
    gains, at_edge = None, jnp.array(False)
    if isinstance(family, Matrices):
        k = leading_states(k, len(family.given["A"]))
    if isinstance(family, PID):
        log_tf = family.log_tf(values)
        gains = values | {"tf": jnp.exp(log_tf)}
        # tf is at the edge if it is within 1% of either end of its range.
        at_edge = family.free["tf"] & (abs(log_tf - family.span).min() <= 0.01)
    costs = [jnp.where(usable & step.holds, step.cost, jnp.inf) for step in steps or ()]
    return Tuning(
        status=status,
        controller=nan_unless(usable, k),
        cost=jnp.where(usable, found.cost, jnp.inf),
        optimal_cost=bound.cost,
        optimal=jnp.array(False),
        converged=usable & found.converged,
        agreed=usable * found.agreed,
        starts=jnp.int32(count),
        plant_costs=jnp.where(usable, found.verified.cost, jnp.inf),
        order_costs=jnp.stack(costs) if costs else None,
        ratio=found.verified.ratio.max(),
        peaks=goal.limits.named_peaks(found.verified.peaks.gain.max(0)),
        gains=gains,
        at_edge=at_edge,
        module=with_fields(family.parts, tuned=values) if isinstance(family, UsersModule) else None,
    )


def _certified(plant: Plant, result: Tuning, feedthrough: bool) -> Tuning:
    """The result with ``optimal`` set by `certify`.

    A concrete result that failed, or that is above the optimum by more than 100 times the
    certificate's tolerance, is returned as it is. That saves compiling the certificate.
    """
    if not is_traced(result):
        most_cost = float(result.optimal_cost) * (1 + 100 * float(tolerance(None, plant.A.dtype)))
        if int(result.status) or float(result.cost) > most_cost:
            return result
    optimal = certify(plant, result.controller, feedthrough=feedthrough).optimal
    return with_fields(result, optimal=optimal & result.ok)
