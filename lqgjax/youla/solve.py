"""The default solver: Youla rounds until the certificate holds."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..base import checks
from ..base.derivatives import without_derivative
from ..base.errors import InputError, SolverError
from ..base.numerics import numerics
from ..base.printing import Progress
from ..base.status import Status, first_failure, require
from ..base.trees import nan_unless, with_fields
from ..linalg.arithmetic.dense import invert
from ..linalg.arithmetic.small import solve_semidefinite
from ..run import Block, batched, bounded, chunked, compiled, or_else
from ..systems.controller import Controller, check_start, with_direct
from ..systems.loop import closed_loop
from ..systems.observer_form import controller_of, estimate_map
from ..systems.optimum import (
    Optimum,
    Solutions,
    differentiable_optimum,
    optimum_of,
    riccati_solutions,
)
from ..systems.plant import Plant, check_plant
from .certificate import (
    Certificate,
    Routes,
    certificate_of,
    tolerance,
    unguarded_certificate,
    with_cost,
)
from .general_rounds import general_rounds
from .observer.observer_rounds import may_start_observer_rounds, observer_rounds
from .sampled import chunk_width
from .solution import Solution

METHODS = ("youla", "riccati")


class Options(NamedTuple):
    """The static arguments of `solve`. ``observer`` says whether to try `observer_rounds`."""

    max_rounds: int
    method: str = "youla"
    observer: bool = False
    progress: Progress = None
    safeguards: bool = True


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
    progress: Progress = None,
    safeguards: bool = True,
) -> Solution:
    """Improve a controller until it is certified globally optimal.

    Each round minimizes the convex Youla cost on a basis adapted to the present loop, and reads
    out a controller of order n, which Newton's method polishes once it is near the optimum. Saddle
    points do not hold it up, and the result is never worse than the start. The controller and the
    cost have implicit derivatives in the plant.

    A start that is optimal already is returned as it came. The status is STALLED after seven rounds
    in a row without progress, four in all that are lost in round-off, or one with no stable
    candidate. If a start of more than n states is better than every controller of order n that was
    found, the controller is NaN: keep your own.

    Where no controller attains the least cost, as when Q does not weigh an integrator, a ``k0`` is
    needed. The rounds then near the infimum by a steady share each. The status is OK once a Youla
    step saves less than half of ``rtol`` and the last round saved at most eight times it. That
    certificate has only its lower side, and its gap is NaN. If the mode is repeated, the rounds end
    sooner, with NO_OPTIMUM.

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
        progress: For one large plant, a function such as `print` to take a line after each round.
        safeguards: False leaves the thorough methods out of the program, as in `cost`. A start
            must then be observer-based or idle, since no other has a quick method.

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
    observer, safeguards = (
        may_start_observer_rounds(plant, k0),
        checks.flag("safeguards", safeguards),
    )
    if not (observer or safeguards):
        raise SolverError(Status.NEEDS_SAFEGUARDS.message, Status.NEEDS_SAFEGUARDS)
    options = Options(limit, method, observer, progress, safeguards)
    solution = solve_checked(plant, k0, tolerance(rtol, plant.A.dtype), options)
    require(solution.status, throw, solution)
    return solution


def _stages(plant: Plant, k0: Controller | None, rtol: Array, options: Options) -> Solution:
    """The chain of programs behind `solve`.

    The Youla method tries `observer_rounds` first if it can, and gives what they leave to
    `general_rounds`.
    """
    max_rounds, method, observer, progress, safeguards = options
    if method == "riccati":
        X = riccati_solutions(plant, safeguards=safeguards)
        optimum = optimum_of(plant, X, safeguards)
        k = _controller(plant, optimum)
        certificate = certificate_of(plant, k, X, rtol, Routes(observer, safeguards))
        solution = _without_rounds(k, optimum, certificate, max_rounds)
        return solution if safeguards else _unguarded(plant, k0, solution)

    def general(plant: Plant, k0: Any, X: Solutions, rtol: Array) -> Solution:
        return general_rounds(plant, k0, X, optimum_of(plant, X), rtol, max_rounds, progress)

    width = chunk_width(plant)
    if not observer:
        return chunked(general, width)(plant, k0, riccati_solutions(plant, k0 is None), rtol)
    solution, X = observer_rounds(plant, k0, rtol, max_rounds, progress, safeguards)
    if not safeguards:
        return _unguarded(plant, k0, solution)
    return or_else(solution, general, plant, k0, X, rtol, width=width)


@compiled(block=Block.ARITHMETIC)
def _unguarded(plant: Plant, k0: Controller | None, found: Solution) -> Solution:
    """The quick route's solution as a final result, for a call without safeguards.

    Unless it is certified optimal, its controller and its costs become NaN.
    """
    solved = found.status == Status.OK
    certificate = with_fields(found.certificate, status=found.status)
    certificate = unguarded_certificate(plant, k0, certificate)
    k = found.controller
    # The matrices become NaN, but the sample time stays.
    k = with_direct(*nan_unless(solved, (with_direct(k, None, None), k.direct)), k.period)
    costs = {name: getattr(found, name) for name in ("cost", "costs", "youla_costs")}
    fields = {"status": certificate.status, "controller": k, "certificate": certificate}
    return with_fields(found, **fields, **nan_unless(solved, costs))


@compiled("options", stages=_stages)
def solve_checked(plant: Plant, k0: Controller | None, rtol: Array, options: Options) -> Solution:
    """`solve` for checked input."""
    solution = _differentiable(plant, k0, rtol, options)
    history = {"costs": solution.costs, "youla_costs": solution.youla_costs}
    history = without_derivative(
        history, solution.cost, "The cost of a round", "Differentiate cost."
    )
    return with_fields(
        solution, certificate=with_cost(solution.certificate, solution.certificate.cost), **history
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
@numerics
def _differentiable(plant: Plant, k0: Any, rtol: Array, options: Options) -> Solution:
    """The solution, with the derivative of `_solve_jvp` in place of that of the rounds."""
    return bounded(_stages, always=True)(*jax.lax.stop_gradient((plant, k0, rtol)), options)


@_differentiable.defjvp
@numerics
def _solve_jvp(options: Options, primals: tuple, tangents: tuple) -> tuple:
    """The solution is the optimum, so it moves with the plant as the Riccati design does.

    Only the controller and the cost have tangents, and those are NaN if the solve failed.
    """
    solution = _differentiable(*primals, options)
    optimum = functools.partial(differentiable_optimum, safeguards=False)
    if options.safeguards:  # Otherwise the controller is an observer, as that optimum is.
        optimum = functools.partial(_optimum_in_coordinates_of, solution.controller, primals[0])
    change = jax.jvp(optimum, primals[:1], tangents[:1])[1]
    d_controller, d_cost = nan_unless(solution.ok, change)
    zero = jax.tree.map(jax.custom_derivatives.zero_from_primal, solution)
    return solution, eqx.tree_at(
        lambda s: (s.controller, s.cost, s.certificate.cost), zero, (d_controller, d_cost, d_cost)
    )


def _optimum_in_coordinates_of(k: Controller, nominal: Plant, plant: Plant) -> tuple:
    """The optimal controller and cost of ``plant``, in the state coordinates of k.

    k is an optimal controller of the ``nominal`` plant. Its state z gives the estimate of x as T z,
    and T is held fixed, so that the result equals k at that plant and has a derivative.
    """
    n, Sigma = plant.states, closed_loop(nominal, k).Sigma
    # The state of a read-out is the estimate of x already, so T = I. For any other controller, T is
    # the regression of x on z.
    T = estimate_map(nominal, k)
    T = jnp.where(T.any(), T, solve_semidefinite(Sigma[n:, n:], Sigma[n:, :n]).T)
    T, (optimum, cost) = jax.lax.stop_gradient(T), differentiable_optimum(plant)
    T_inverse = invert(T)
    return with_fields(
        optimum, A=T_inverse @ optimum.A @ T, B=T_inverse @ optimum.B, C=optimum.C @ T
    ), cost


@compiled(block=Block.ARITHMETIC)
def _controller(plant: Plant, optimum: Optimum) -> Controller:
    """The Riccati controller, as a program of its own in the chain of `_stages`."""
    return controller_of(plant, optimum.gains)


@compiled("max_rounds", block=Block.ARITHMETIC)
def _without_rounds(
    k: Controller, optimum: Optimum, certificate: Certificate, max_rounds: int
) -> Solution:
    """The `Solution` of the method "riccati", whose history has only the cost of k."""
    status = first_failure(
        (optimum.status == Status.OK, optimum.status), (certificate.optimal, Status.ILL_CONDITIONED)
    )
    cost, blank = certificate.cost, jnp.full(max_rounds, jnp.nan, k.A.dtype)
    costs = jnp.append(jnp.where(optimum.status == Status.OK, cost, jnp.nan), blank)
    k = nan_unless(cost < jnp.inf, k)
    return Solution(status, k, cost, certificate, jnp.int32(0), costs, blank, jnp.array(True))
