"""The default solver: Youla rounds until the certificate holds."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..base import checks
from ..base.batches import batched
from ..base.compile import compiled
from ..base.contexts import lean, numerics
from ..base.derivatives import without_derivative
from ..base.errors import InputError
from ..base.hurry import in_a_hurry
from ..base.status import Status, first_failure, require
from ..base.trees import changed, nan_unless
from ..linalg.batching import chunked, only_if
from ..linalg.dense import invert
from ..linalg.small import solve_semidefinite
from ..systems.controller import Controller, check_start, controller_of, estimate_map
from ..systems.loop import closed_loop
from ..systems.optimum import Optimum, find_optimum, start_and_optimum
from ..systems.plant import Plant, check_plant
from .certificate import certificate_of, tolerance, with_cost
from .general_rounds import general_rounds
from .observer_rounds import may_start_observer_rounds, observer_rounds
from .sampled import chunk_width
from .solution import Solution

METHODS = ("youla", "riccati")


@batched(rtol=0)
def solve(
    plant: Plant,
    k0: Controller | None = None,
    throw: bool = True,
    *,
    rtol: Any = None,
    max_rounds: int = 40,
    method: str = "youla",
    feedthrough: bool = True,
) -> Solution:
    """Improve a controller until it is certified globally optimal.

    Each round minimizes the convex Youla cost on a basis adapted to the present loop, and reads
    out a controller of order n. Saddle points do not hold it up, and the result is never worse
    than the start. The controller and the cost have implicit derivatives in the plant.

    Args:
        plant: The plant.
        k0: A stabilizing start of any order; then the controller comes from the rounds alone,
            and the Riccati solutions serve only its certificate. The default is
            `stabilizing_controller`, with `riccati_controller` to fall back on.
        throw: Whether a concrete status other than OK raises `SolverError`. The error holds the
            result. Nothing is raised under a JAX transform.
        rtol: As in `certify`.
        max_rounds: The limit on rounds.
        method: "youla" for the rounds, or "riccati" for `riccati_controller` with the same
            certificate. That is quicker, and takes no start.
        feedthrough: As in `riccati_controller`.

    Example:
        >>> import lqgjax as lj
        >>> result = lj.solve(lj.Plant(-1, 1, 1), lj.Controller(-1, 0, 0))
        >>> print(f"{result.cost:.3f}", result.certificate.optimal)
        0.485 True
    """
    plant = check_plant(plant, feedthrough)
    k0 = None if k0 is None else check_start(plant, k0, feedthrough)[1]
    limit = checks.count("max_rounds", max_rounds, 1)
    if method not in METHODS:
        raise InputError(f'method must be "youla" or "riccati", not {method!r}.')
    if method == "riccati" and k0 is not None:
        raise InputError('The method "riccati" takes no start. Leave it out, or use "youla".')
    observer = may_start_observer_rounds(plant, k0)
    options: dict[str, Any] = {"max_rounds": limit, "method": method, "observer": observer}
    rtol = tolerance(rtol, plant.A.dtype)
    solution = in_a_hurry(compiled_solve, plant, k0, rtol, stages=_stages, **options)
    require(solution.status, throw, solution)
    return solution


@compiled("max_rounds", "method", "observer")
def compiled_solve(
    plant: Plant, k0: Controller | None, rtol: Array, max_rounds: int, method: str, observer: bool
) -> Solution:
    """`solve` for checked input. ``observer`` is whether `observer_rounds` are worth a try."""
    found = _solve(plant, k0, rtol, max_rounds, method, observer)
    history = {"costs": found.costs, "youla_costs": found.youla_costs}
    history = without_derivative(history, found.cost, "The cost of a round", "Differentiate cost.")
    return changed(
        found, certificate=with_cost(found.certificate, found.certificate.cost), **history
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(3, 4, 5))
@numerics
def _solve(
    plant: Plant, k0: Any, rtol: Array, max_rounds: int, method: str, observer: bool
) -> Solution:
    return _stages(*jax.lax.stop_gradient((plant, k0, rtol)), max_rounds, method, observer)


def _stages(
    plant: Plant, k0: Any, rtol: Array, max_rounds: int, method: str, observer: bool
) -> Solution:
    if method == "riccati":
        return _directly(plant, find_optimum(plant), rtol, max_rounds)
    start, optimum = start_and_optimum(plant) if k0 is None else (k0, find_optimum(plant))
    problem = plant, start, optimum, rtol
    found = observer_rounds(*problem, max_rounds) if observer else None
    if found is not None and lean.value:
        return found
    return _unless_solved(found, problem, max_rounds, own_start=k0 is None)


@compiled("max_rounds", "own_start")
def _unless_solved(
    found: Solution | None, problem: tuple, max_rounds: int, own_start: bool
) -> Solution:
    general = functools.partial(general_rounds, max_rounds=max_rounds, own_start=own_start)
    width = chunk_width(problem[0])
    if found is None:
        return chunked(general, width)(*problem)
    return only_if(~found.ok, general, *problem, otherwise=found, width=width)


@_solve.defjvp
@numerics
def _solve_jvp(
    max_rounds: int, method: str, observer: bool, primals: tuple, tangents: tuple
) -> tuple:
    solution = _solve(*primals, max_rounds, method, observer)
    optimum = functools.partial(_optimum_in_coordinates_of, solution.controller, primals[0])
    change = jax.jvp(optimum, primals[:1], tangents[:1])[1]
    d_controller, d_cost = nan_unless(solution.ok, change)
    zero = jax.tree.map(jax.custom_derivatives.zero_from_primal, solution)
    return solution, eqx.tree_at(
        lambda s: (s.controller, s.cost, s.certificate.cost), zero, (d_controller, d_cost, d_cost)
    )


def _optimum_in_coordinates_of(k: Controller, nominal: Plant, plant: Plant) -> tuple:
    """A plant's optimal controller and cost, with states like those of the nominal optimum k."""
    n, Sigma = plant.states, closed_loop(nominal, k).Sigma
    # The state of a read-out is the estimate of x already. For any other, T z is.
    T = estimate_map(nominal, k)
    T = jnp.where(T.any(), T, solve_semidefinite(Sigma[n:, n:], Sigma[n:, :n]).T)
    T, (gains, cost, _) = jax.lax.stop_gradient(T), find_optimum(plant)
    new, T_inverse = controller_of(plant, gains), invert(T)
    return changed(new, A=T_inverse @ new.A @ T, B=T_inverse @ new.B, C=new.C @ T), cost


@compiled("max_rounds")
def _directly(plant: Plant, optimum: Optimum, rtol: Array, max_rounds: int) -> Solution:
    k = controller_of(plant, optimum.gains)
    certificate = certificate_of(plant, k, optimum, rtol, may_start_observer_rounds(plant, None))
    status = first_failure(
        (optimum.status == Status.OK, optimum.status), (certificate.optimal, Status.ILL_CONDITIONED)
    )
    cost, blank = certificate.cost, jnp.full(max_rounds, jnp.nan, rtol.dtype)
    costs = jnp.append(jnp.where(optimum.status == Status.OK, cost, jnp.nan), blank)
    k = nan_unless(cost < jnp.inf, k)
    return Solution(status, k, cost, certificate, jnp.int32(0), costs, blank, jnp.array(True))
