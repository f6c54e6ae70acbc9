"""`design`: the best LQG controller that also meets a specification.

1. The problem is the reduced Youla problem at the Riccati optimum, where the cost is a sum of
   squares of the coefficients and the variances are exact sums by quadrature.
2. An interior-point method imposes the bounds at frequencies that follow the poles.
3. The basis moves to the solution's dominant poles while that lowers the cost. Then frequencies are
   added where the gain peaks between the nodes, until the bounds hold.
4. Closed-loop balanced truncations are tried from order 1 upwards, or from about 40 states by
   bisection. The first that keeps the cost and the limits is returned.
5. A limit counts as kept if the value, its tolerance and a first-order bound on its rounding error
   are within it. Otherwise step 3 resumes with a wider margin.
"""

import functools
from typing import Any

import jax
import numpy as np

from ...base import checks
from ...base.derivatives import refuse_derivative
from ...base.errors import InputError
from ...base.printing import Progress
from ...base.status import Status, require
from ...base.trees import is_traced, with_fields
from ...run import batched, chunked, compiled, quick_first
from ...systems.controller import leading_states
from ...systems.plant import Plant, check_plant
from ...systems.statespace import StateSpace
from ...systems.tracking import check_tracking, compiled_servo
from ..analysis.maps import MAPS
from .attempts import Design, run_attempts
from .filters import check_filter
from .integral_action import servo_design, servo_plant
from .specification import Specification, check_specification


@batched(
    allowed=Status.SPECIFICATION_NOT_MET,
    cost_tolerance=0,
    integral_weight=2,
    **{f"max_{name}": 0 for name in MAPS},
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
    track: Any = None,
    integral_weight: Any = 1,
    cost_tolerance: Any = 2e-3,
    terms: int | None = None,
    feedthrough: bool = True,
    throw: bool = True,
    progress: Progress = None,
) -> Design:
    """The controller of least LQG cost that keeps closed-loop gains and variances within limits.

    Each bound is on the largest singular value of one of the `loop_maps`. It is a number, or a
    scalar system whose gain is the bound at each frequency, such as a `template`. Bounds are
    verified on the returned controller by true H-infinity norms. A specification that is not met
    is never raised: the status says so, and the result is the nearest that was reached.

    It works under `jax.jit` and `jax.vmap`, and has no derivative.

    OK needs a ``ratio`` below 1 by 1.5e-8 in float64 and 3.5e-4 in float32, except for a peak at
    infinite frequency, which is known exactly. In float32 the design aims at least 0.1% inside the
    limits. There are ``terms * inputs * outputs`` unknowns, and the time grows with their cube. A
    template must not reach zero, even at infinite frequency, and templates and filters need a
    discrete plant's dt. A servo's integrators are its first states and stay exact. Its budgets are
    kept with a little to spare, since the design counts the reference as a noise.

    Args:
        plant: The plant.
        max_sensitivity: The bound on ``S = (I - G K)^-1``. In continuous time S tends to I at
            high frequencies, so no bound below 1 can be met there.
        max_complementary_sensitivity: The bound on ``I - S``.
        max_noise_to_control: The bound on ``K S``.
        max_input_sensitivity: The bound on ``(I - K G)^-1``.
        max_input_complementary_sensitivity: The bound on ``I - (I - K G)^-1``.
        max_state_variance: Budgets on the states' variances: a dict from indices to budgets, a list
            with None for a free state, or one number for each of them.
        max_input_variance: Budgets on the inputs' variances, in the same forms.
        state_filter: A stable filter, scalar or n by n, that x passes through before it is weighed.
        input_filter: Such a filter for u, scalar or m by m. Its D must be invertible.
        track: True, or the outputs to track. The result is then a `servo`: its controller has
            integral action and the inputs [y; r], and its costs weigh the integrals. It takes no
            filters.
        integral_weight: As in `servo`.
        cost_tolerance: About the share of the cost to give up for a lower order.
        terms: The size of the basis, at least 8. The default is 20 more than the loop has poles,
            or less for a plant with very many inputs and outputs.
        feedthrough: As in `riccati_controller`.
        throw: Whether a concrete plant with no LQG optimum, such as one that cannot be stabilized,
            raises `SolverError`. Nothing is raised under a JAX transform.
        progress: As in `solve`.

    Example:
        >>> import lqgjax as lj
        >>> result = lj.design(lj.Plant(1, 1, 1), max_sensitivity=1.5)
        >>> print(result.ok, f"{result.peaks['sensitivity']:.2f}")
        True 1.50
    """
    tracking = (
        None if track is None or track is False else check_tracking(plant, track, integral_weight)
    )
    plant = check_plant(plant, feedthrough)
    dtype = plant.A.dtype
    bounds = (
        max_sensitivity,
        max_complementary_sensitivity,
        max_noise_to_control,
        max_input_sensitivity,
        max_input_complementary_sensitivity,
    )
    specification = check_specification(plant, bounds, max_state_variance, max_input_variance)
    filters = (
        check_filter("state_filter", state_filter, plant.states, plant, invertible=False),
        check_filter("input_filter", input_filter, plant.inputs, plant, invertible=True),
    )
    cost_tolerance = checks.positive("cost_tolerance", cost_tolerance, dtype)
    terms = None if terms is None else checks.count("terms", terms, 8)
    if tracking is None:
        result = _design(plant, specification, filters, cost_tolerance, terms, progress)
    elif state_filter is None and input_filter is None:
        tracked, weight = tracking
        servo = quick_first(compiled_servo, plant, weight, tracked=tracked)
        require(servo.status, throw, servo)
        augmented, limits = (
            servo_plant(plant, weight, servo, tracked),
            with_fields(specification, tracked=tracked),
        )
        result = _design(augmented, limits, filters, cost_tolerance, terms, progress)
        result = servo_design(plant, weight, servo, result, tracked)
    else:
        raise InputError("design takes filters or track, not both.")
    if is_traced(result):
        return result
    result = without_idle_states(result)
    require(result.status, throw, result, allowed=Status.SPECIFICATION_NOT_MET)
    return result


def without_idle_states(result: Design) -> Design:
    """One concrete result, with its controller cut to its order."""
    k = jax.tree.map(np.asarray, result.controller)
    if not np.isfinite(k.A).all():
        return result
    return with_fields(result, controller=leading_states(k, int(result.order)))


@compiled("terms", "progress", stages=run_attempts)
def _design(
    plant: Plant,
    specification: Specification,
    filters: tuple,
    cost_tolerance: Any,
    terms: int | None,
    progress: Progress,
) -> Design:
    """`design` for checked input. A concrete call runs the stages of `run_attempts` instead."""
    problem = plant, specification, filters, cost_tolerance
    problem = refuse_derivative(problem, "design", "minimize a penalty on lqgjax.robust.youla_maps")
    # Items need very different numbers of steps, so on a CPU they run one at a time.
    return chunked(functools.partial(run_attempts, terms=terms, progress=progress), 1)(*problem)
