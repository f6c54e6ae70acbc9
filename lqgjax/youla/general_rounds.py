"""Rounds from a controller of any order and structure, with every safeguard.

1. The loop's Gramians give two gains that shrink the paper's parameter to a strictly proper m by r
   one, which still reaches every stabilizing controller. States that matter only at round-off are
   left out of those gains.
2. The basis has the loop's poles, and eight real poles spread over their range.
3. Conjugate gradients minimize the quadratic, preconditioned by the pointwise inverses of ``M12*
   M12`` and ``M21 M21*``. The saving is ``excess_cost``. If the certificate holds, that is the end:
   this route has no polish.
4. `read_out` gives the next controller of order n.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..base.powers import COARSE
from ..base.printing import Progress, report
from ..base.status import Status, first_failure
from ..base.trees import all_finite, item, nan_unless, select, stack
from ..run import Block, compiled
from ..systems.controller import Controller, leading_states, padded
from ..systems.loop import ClosedLoop, closed_loop
from ..systems.observer_form import controller_of
from ..systems.optimum import Optimum, Solutions, start_of
from ..systems.plant import Plant
from ..systems.ports import ports
from ..systems.time_domain import time_domain
from .certificate import Certificate, judge, no_certificate
from .innovation import sample_beside
from .read_out import read_out
from .solution import PROGRESS, Solution

# The read-out converges like Newton's method, but the cost need not fall at every step of it. So
# the rounds go on through this many in a row that do not improve on the best.
_PATIENCE = 6
# Once round-off is larger than the tolerance, the cost wanders and now and then sets a new record,
# which would renew that patience for dozens of rounds. A GPU makes a whole batch wait for them. So
# the rounds also end after this many setbacks in all that look like round-off.
_MOST_SETBACKS = 4


class _State(NamedTuple):
    """What one round passes to the next.

    Attributes:
        candidates: The two controllers to try next, stacked as `read_out` gives them.
        best: The best controller so far, padded with idle states if the start has more than n.
        certificate: The certificate of ``best``.
        costs: The cost of each round's controller. Round 0 evaluates the start.
        youla_costs: Each of those costs, less what its Youla step saves.
        number: The index of the next round.
        idle_rounds: The rounds in a row that have not improved on the best.
        setbacks: The rounds in all that did not improve on it and look like round-off.
        used_riccati: Whether the Riccati controller has been brought in.
        running: Whether another round is wanted.
    """

    candidates: Controller
    best: Controller
    certificate: Certificate
    costs: Array
    youla_costs: Array
    number: Array
    idle_rounds: Array
    setbacks: Array
    used_riccati: Array
    running: Array


@compiled("max_rounds", "progress", block=Block.SAFEGUARD)
def general_rounds(
    plant: Plant,
    k0: Controller | None,
    X: Solutions,
    optimum: Optimum,
    rtol: Array,
    max_rounds: int,
    progress: Progress,
) -> Solution:
    """The `Solution` of `solve` by the general route, from the Riccati solutions X.

    With no k0 it makes its own start, and tries the Riccati controller once if the rounds stall.
    """
    n, reserve = plant.states, None
    if k0 is None:
        k0 = start_of(plant, X, optimum)
        reserve, input_status = controller_of(plant, optimum.gains), optimum.status
    else:
        valid = (optimum.status != Status.INVALID_INPUT) & all_finite(k0)
        input_status = first_failure((valid, Status.INVALID_INPUT))
    order, A = max(n, k0.order), ports(plant, k0).A
    # The loop's state has fixed shapes, so every controller is padded to one order.
    widen = functools.partial(padded, order=order, pole=time_domain(plant).idle_pole(A))

    def take_round(state: _State) -> _State:
        to_beat = jnp.where(state.number > 0, state.costs[state.number - 1], jnp.inf)
        loop = _first_improvement(plant, state.candidates, to_beat)
        cost = loop.cost
        at = sample_beside(loop, optimum)
        certificate = _at_infimum(judge(at, optimum, rtol), to_beat)
        report(progress, PROGRESS, state.number, cost, certificate.gap)
        costs = state.costs.at[state.number].set(cost)

        # A start of more than n states cannot be the answer. Round-off in the cost must not keep
        # an uncertified controller in place of a certified one.
        eligible = (state.number > 0) | (order == n)
        done = eligible & certificate.optimal
        better = eligible & (cost < state.certificate.cost)
        # A start that is not stable is recorded too, since its certificate has the cause.
        best, best_certificate = select(
            better | done | ((state.number == 0) & (cost == jnp.inf)),
            (loop.controller, certificate),
            (state.best, state.certificate),
        )
        idle_rounds = jnp.where(better, 0, state.idle_rounds + 1)
        setbacks = state.setbacks + (eligible & ~better & _is_noise(certificate, state.certificate))
        stuck = (idle_rounds > _PATIENCE) | (setbacks >= _MOST_SETBACKS) | (cost == jnp.inf)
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
            setbacks,
            state.used_riccati | rescue,
            ~done & (~stuck | rescue),
        )

    start, history = widen(k0), jnp.full(max_rounds + 1, jnp.nan, A.dtype)
    state = _State(
        stack(start, start),
        nan_unless(False, start),
        no_certificate(plant, order, rtol),
        history,
        history,
        jnp.int32(0),
        jnp.int32(0),
        jnp.int32(0),
        jnp.array(False),
        input_status == Status.OK,
    )
    state = jax.lax.while_loop(lambda s: s.running & (s.number <= max_rounds), take_round, state)
    return _conclude(state, input_status, n, started_from_riccati=reserve is not None)


def _is_noise(new: Certificate, best: Certificate) -> Array:
    """Whether a round that did not improve on the best has no verdict, or nearly the same cost."""
    near = new.cost <= best.cost * (1 + jnp.finfo(new.cost.dtype).eps ** COARSE)
    return near | (new.status == Status.ILL_CONDITIONED)


def _at_infimum(certificate: Certificate, previous: Array) -> Certificate:
    """The certificate, made optimal if the rounds have reached a least cost that is not attained.

    Such a plant has no gap to judge by. The rounds are Newton's method, which then nears the
    infimum by a steady share in each round. So they have reached it when a Youla step saves less
    than half of the tolerance, and the cost is within eight times the tolerance of the ``previous``
    round's.
    """
    allowed, fell = certificate.rtol * certificate.cost, abs(previous - certificate.cost)
    reached = (certificate.excess_cost <= allowed / 2) & (fell <= 8 * allowed)
    reached &= certificate.status == Status.NO_OPTIMUM
    status = jnp.where(reached, jnp.int32(Status.OK), certificate.status)
    return dataclasses.replace(certificate, status=status, optimal=certificate.optimal | reached)


def _first_improvement(plant: Plant, candidates: Controller, to_beat: Array) -> ClosedLoop:
    """The first candidate's loop if its cost is below ``to_beat``, and else the cheaper of both.

    The candidates are tried in a loop, so that `closed_loop` is compiled only once.
    """

    def consider(state: tuple[ClosedLoop, Array]) -> tuple[ClosedLoop, Array]:
        best, tried = state
        loop = closed_loop(plant, item(candidates, tried))
        loop = dataclasses.replace(loop, cost=jnp.where(all_finite(loop.P), loop.cost, jnp.inf))
        return select((tried == 0) | (loop.cost < best.cost), loop, best), tried + 1

    def needs_another(state: tuple) -> Array:
        best, tried = state
        return (tried < 2) & ~(best.cost < to_beat)

    size, dtype = plant.states + candidates.order, plant.A.dtype
    blank, infinite = jnp.zeros((size, size), dtype), jnp.asarray(jnp.inf, dtype)
    start = ClosedLoop(plant, item(candidates, 0), blank, blank, infinite), jnp.int32(0)
    return jax.lax.while_loop(needs_another, consider, start)[0]


def _conclude(state: _State, given: Array, n: int, started_from_riccati: bool) -> Solution:
    """The `Solution` of the last state, with the reason if it is not certified optimal.

    ``given`` is the status of the input, and ``started_from_riccati`` says that there was no k0.
    """
    certificate, rounds = state.certificate, jnp.maximum(state.number - 1, 0)
    eps = jnp.finfo(certificate.cost.dtype).eps
    no_verdict = certificate.status == Status.ILL_CONDITIONED
    # Only a start of more than n states can be better than every controller kept.
    no_worse = certificate.optimal | (certificate.cost <= state.costs[0])
    # A start from the Riccati equations is stable in exact arithmetic, so only rounding spoils it.
    status_if_unstable = Status.ILL_CONDITIONED if started_from_riccati else certificate.status
    status = first_failure(
        (given == Status.OK, given),
        (jnp.isfinite(jnp.fmin(state.costs[0], certificate.cost)), status_if_unstable),
        (certificate.status != Status.NO_OPTIMUM, Status.NO_OPTIMUM),
        # A tolerance below eps is out of reach on any problem, so it says nothing of this one.
        (~no_verdict | state.running | (certificate.rtol < eps), Status.ILL_CONDITIONED),
        (certificate.optimal, jnp.where(state.running, Status.MAX_STEPS, Status.STALLED)),
    )
    return Solution(
        status,
        nan_unless(no_worse & (certificate.cost < jnp.inf), leading_states(state.best, n)),
        jnp.where(no_worse, certificate.cost, jnp.inf),
        certificate,
        rounds,
        state.costs,
        jnp.where(jnp.arange(len(state.costs)) < rounds, state.youla_costs, jnp.nan)[:-1],
        state.used_riccati,
    )
