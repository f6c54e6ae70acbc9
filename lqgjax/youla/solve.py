"""The default solver: Youla rounds until the certificate holds."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..base import checks
from ..base.compile import compiled, numerics
from ..base.errors import InputError
from ..base.status import Result, Status, first_failure, require
from ..base.trees import all_finite, item, nan_unless, select, stack
from ..linalg.batching import chunked
from ..linalg.dense import invert
from ..linalg.small import solve_semidefinite
from ..systems.controller import (
    Controller,
    check_pair,
    estimate_map,
    leading_states,
    observer_controller,
    padded,
    typical_rate,
)
from ..systems.loop import ClosedLoop, closed_loop, ports
from ..systems.optimum import find_optimum, start_and_optimum
from ..systems.plant import Plant, check_plant
from ..systems.statespace import StateSpace
from .certificate import Certificate, chunk_width, judge, tolerance
from .innovation import sample_beside
from .read_out import read_out

# The read-out converges like Newton's method, but the cost need not fall at every step of it.
_PATIENCE = 6
METHODS = ("youla", "riccati")


class Solution(Result):
    """What `solve` returns.

    Attributes:
        controller: The best controller found, of order n. NaN if there was no stable start.
        cost: Its cost.
        certificate: Its certificate.
        status: OK exactly when the controller is certified optimal.
        rounds: The number of rounds taken.
        costs: The start's cost, then the cost after each round's reduction to order n. Entries
            past ``rounds`` are NaN.
        youla_costs: The cost after each round's Youla step, before its reduction, padded likewise.
        used_riccati: Whether the Riccati controller was used: because that was the method, or
            because the rounds stalled. That never happens with a ``k0``.
    """

    controller: Controller
    cost: Float[Array, ""]
    certificate: Certificate
    rounds: Int[Array, ""]
    costs: Float[Array, " max_rounds+1"]
    youla_costs: Float[Array, " max_rounds"]
    used_riccati: Array


def solve(
    plant: Plant,
    k0: Controller | None = None,
    throw: bool = True,
    *,
    rtol: Any = None,
    max_rounds: int = 40,
    method: str = "youla",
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

    Example:
        >>> import lqgjax as lj
        >>> result = lj.solve(lj.Plant(-1, 1, 1), lj.Controller(-1, 0, 0))
        >>> print(f"{result.cost:.3f}", result.certificate.optimal)
        0.485 True
    """
    plant, k0 = (check_plant(plant), None) if k0 is None else check_pair(plant, k0)
    limit = checks.count("max_rounds", max_rounds, 1)
    if method not in METHODS:
        raise InputError(f'method must be "youla" or "riccati", not {method!r}.')
    if method == "riccati" and k0 is not None:
        raise InputError('The method "riccati" takes no start. Leave it out, or use "youla".')
    solution = _compiled_solve(plant, k0, tolerance(rtol, plant.A.dtype), limit, method)
    require(solution.status, throw, solution)
    return solution


@functools.partial(jax.custom_jvp, nondiff_argnums=(3, 4))
def _solve(
    plant: Plant, k0: Controller | None, rtol: Array, max_rounds: int, method: str
) -> Solution:
    run = functools.partial(_run if method == "youla" else _run_directly, max_rounds=max_rounds)
    return chunked(run, chunk_width(plant))(plant, k0, rtol)


@_solve.defjvp
@numerics
def _solve_jvp(
    max_rounds: int, method: str, primals: tuple, tangents: tuple
) -> tuple[Solution, Solution]:
    solution = _solve(*primals, max_rounds, method)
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
    T, (K, L, cost, _) = jax.lax.stop_gradient(T), find_optimum(plant)
    new, T_inverse = observer_controller(plant, K, L), invert(T)
    return Controller(T_inverse @ new.A @ T, T_inverse @ new.B, new.C @ T), cost


_compiled_solve = compiled("max_rounds", "method")(
    lambda plant, k0, rtol, max_rounds, method: _solve(plant, k0, rtol, max_rounds, method)
)


@compiled("max_rounds")
def _run_directly(plant: Plant, _: None, rtol: Array, max_rounds: int) -> Solution:
    optimum = find_optimum(plant)
    k = observer_controller(plant, optimum.K, optimum.L)
    certificate = judge(sample_beside(closed_loop(plant, k), optimum), optimum, rtol)
    status = first_failure(
        (optimum.status == Status.OK, optimum.status), (certificate.optimal, Status.ILL_CONDITIONED)
    )
    cost, blank = certificate.cost, jnp.full(max_rounds, jnp.nan, rtol.dtype)
    costs = jnp.append(jnp.where(optimum.status == Status.OK, cost, jnp.nan), blank)
    k = nan_unless(cost < jnp.inf, k)
    return Solution(status, k, cost, certificate, jnp.int32(0), costs, blank, jnp.array(True))


class _State(NamedTuple):
    candidates: Controller
    best: Controller
    certificate: Certificate
    costs: Array
    youla_costs: Array
    number: Array
    idle_rounds: Array
    used_riccati: Array
    running: Array


@compiled("max_rounds")
def _run(plant: Plant, k0: Controller | None, rtol: Array, max_rounds: int) -> Solution:
    n, reserve = plant.states, None
    if k0 is None:
        k0, optimum = start_and_optimum(plant)
        reserve, given = observer_controller(plant, optimum.K, optimum.L), optimum.status
    else:
        optimum = find_optimum(plant)
        valid = (optimum.status != Status.INVALID_INPUT) & all_finite(k0)
        given = first_failure((valid, Status.INVALID_INPUT))
    order, A = max(n, k0.order), ports(plant, k0).A
    widen = functools.partial(padded, order=order, pole=-typical_rate(A))

    def take_round(state: _State) -> _State:
        to_beat = jnp.where(state.number > 0, state.costs[state.number - 1], jnp.inf)
        loop = _first_improvement(plant, state.candidates, to_beat)
        cost = loop.cost
        at = sample_beside(loop, optimum)
        certificate = judge(at, optimum, rtol)
        costs = state.costs.at[state.number].set(cost)

        # A start of more than n states cannot be the answer. Round-off in the cost must not keep
        # an uncertified controller in place of a certified one.
        fits = (state.number > 0) | (order == n)
        done = fits & certificate.optimal
        better = fits & (cost < state.certificate.cost)
        best, best_certificate = select(
            better | done | ((state.number == 0) & (cost == jnp.inf)),
            (loop.controller, certificate),
            (state.best, state.certificate),
        )
        idle_rounds = jnp.where(better, 0, state.idle_rounds + 1)
        # With no optimum to reach, the rounds go on while a Youla step saves anything.
        spent = (
            fits
            & (certificate.status == Status.NO_OPTIMUM)
            & (certificate.excess_cost <= rtol * cost)
        )
        stuck = (idle_rounds > _PATIENCE) | (cost == jnp.inf) | spent
        candidates = jax.vmap(widen)(read_out(at, ~done))
        rescue = jnp.array(False)
        if reserve is not None:
            rescue = stuck & ~done & ~state.used_riccati & (state.number < max_rounds)
            candidates = select(rescue, stack(reserve, reserve), candidates)
        return _State(
            candidates,
            best,
            best_certificate,
            costs,
            state.youla_costs.at[state.number].set(cost - certificate.excess_cost),
            state.number + 1,
            idle_rounds,
            state.used_riccati | rescue,
            ~done & (~stuck | rescue),
        )

    start, history = widen(k0), jnp.full(max_rounds + 1, jnp.nan, A.dtype)
    state = _State(
        stack(start, start),
        nan_unless(False, start),
        _no_certificate(plant, order, rtol),
        history,
        history,
        jnp.int32(0),
        jnp.int32(0),
        jnp.array(False),
        given == Status.OK,
    )
    state = jax.lax.while_loop(lambda s: s.running & (s.number <= max_rounds), take_round, state)
    return _conclude(state, given, n, started_from_riccati=reserve is not None)


def _first_improvement(plant: Plant, candidates: Controller, to_beat: Array) -> ClosedLoop:
    """The first candidate's loop if its cost is below ``to_beat``, and else the cheaper of both."""

    def consider(state: tuple[ClosedLoop, Array]) -> tuple[ClosedLoop, Array]:
        best, tried = state
        loop = closed_loop(plant, item(candidates, tried))
        loop = dataclasses.replace(loop, cost=jnp.where(all_finite(loop.P), loop.cost, jnp.inf))
        return select((tried == 0) | (loop.cost < best.cost), loop, best), tried + 1

    size, dtype = plant.states + candidates.order, plant.A.dtype
    blank, infinite = jnp.zeros((size, size), dtype), jnp.asarray(jnp.inf, dtype)
    start = ClosedLoop(plant, item(candidates, 0), blank, blank, infinite), jnp.int32(0)
    return jax.lax.while_loop(lambda s: (s[1] < 2) & ~(s[0].cost < to_beat), consider, start)[0]


def _no_certificate(plant: Plant, order: int, rtol: Array) -> Certificate:
    size, dtype = plant.states + order, plant.A.dtype
    shapes = (size, size), (size, plant.outputs + order), (plant.inputs + order, size)
    S0 = StateSpace(*(jnp.full(shape, jnp.nan, dtype) for shape in shapes))
    infinite = jnp.asarray(jnp.inf, dtype)
    return Certificate(
        jnp.int32(Status.NOT_STABILIZING), jnp.array(False), infinite, infinite, rtol, S0, infinite
    )


def _conclude(state: _State, given: Array, n: int, started_from_riccati: bool) -> Solution:
    certificate, rounds = state.certificate, jnp.maximum(state.number - 1, 0)
    eps = jnp.finfo(certificate.cost.dtype).eps
    no_verdict = certificate.status == Status.ILL_CONDITIONED
    # Only a start of more than n states can be better than every controller kept.
    kept = certificate.optimal | (certificate.cost <= state.costs[0])
    unstable = Status.ILL_CONDITIONED if started_from_riccati else certificate.status
    status = first_failure(
        (given == Status.OK, given),
        (jnp.isfinite(jnp.fmin(state.costs[0], certificate.cost)), unstable),
        (certificate.status != Status.NO_OPTIMUM, Status.NO_OPTIMUM),
        # A tolerance below eps is out of reach on any problem, so it says nothing of this one.
        (~no_verdict | state.running | (certificate.rtol < eps), Status.ILL_CONDITIONED),
        (certificate.optimal, jnp.where(state.running, Status.MAX_STEPS, Status.STALLED)),
    )
    return Solution(
        status,
        nan_unless(kept & (certificate.cost < jnp.inf), leading_states(state.best, n)),
        jnp.where(kept, certificate.cost, jnp.inf),
        certificate,
        rounds,
        state.costs,
        jnp.where(jnp.arange(len(state.costs)) < rounds, state.youla_costs, jnp.nan)[:-1],
        state.used_riccati,
    )
