"""Rounds that stay among observer-based controllers. They have no safeguards, and may fail."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..base.compile import compiled
from ..base.contexts import report
from ..base.status import Status, first_failure
from ..base.trees import is_traced, select
from ..linalg.batching import only_if
from ..systems.controller import Controller
from ..systems.observer_loop import (
    Gains,
    ObserverLoop,
    Sides,
    is_observer,
    may_be_observer,
    observer_loop,
    observer_width,
    sides_of,
)
from ..systems.optimum import Optimum
from ..systems.plant import Plant
from .certificate import no_certificate, observer_certificate
from .observer_problem import best_saving, next_gains, sample_observer
from .solution import PROGRESS, Solution

_MOST_ROUNDS = 12


class _Round(NamedTuple):
    """A loop with its cost, gap and saving, and the gains that come next."""

    loop: ObserverLoop
    figures: tuple[Array, Array, Array]
    gains: Gains
    running: Array


class _End(NamedTuple):
    """The last round, and each round's cost before and after its step."""

    sides: Sides
    from_observer: Array
    last: _Round
    history: Array
    rounds: Array


def _is_idle(k: Controller) -> Any:
    """Whether k does nothing and is plainly stable, so that zero gains stand for it."""
    dominant = (2 * k.A.diagonal() + abs(k.A).sum(1) < 0).all()
    return dominant & (k.B == 0).all() & (k.C == 0).all()


def may_start_observer_rounds(plant: Plant, k0: Controller | None) -> bool:
    """False in discrete time, or if k0 is seen to be neither an observer nor idle."""
    if plant.dt is not None or k0 is None:
        return plant.dt is None
    if k0.order > plant.states or may_be_observer(plant, k0):
        return k0.order == plant.states
    return is_traced(k0) or bool(_is_idle(jax.tree.map(np.asarray, k0)))


def _take_round(sides: Sides, gains: Gains, optimal: Gains, rtol: Array) -> _Round:
    loop = observer_loop(sides, gains)
    at = sample_observer(sides, loop, optimal)
    # The margin leaves room for round-off.
    running = at.gap > 0.9 * rtol * at.cost
    figures = at.cost, at.gap, best_saving(at, 1e-4 * rtol * at.cost)
    return _Round(loop, figures, next_gains(at, loop, running), running)


def observer_rounds(
    plant: Plant, k0: Controller, optimum: Optimum, rtol: Array, max_rounds: int
) -> Solution:
    """`solve`, if the status is OK. Any other says only that `general_rounds` have to decide."""
    end = _iterate(plant, k0, optimum, rtol, min(max_rounds, _MOST_ROUNDS))
    return _conclude(plant, k0, optimum, rtol, end, max_rounds)


@compiled("limit")
def _iterate(plant: Plant, k0: Controller, optimum: Optimum, rtol: Array, limit: int) -> _End:
    sides, n, width = sides_of(plant), plant.states, observer_width(plant)
    optimal = sides.scaled(optimum.gains.K, optimum.gains.L)
    observer = is_observer(plant, k0) if k0.order == n else jnp.array(False)
    gains = sides.scaled(-k0.C, k0.B) if k0.order == n else jnp.zeros_like(optimal)

    def take_round(state: tuple) -> tuple:
        last, history, number = state
        problem = sides, last.gains, optimal, rtol
        new = only_if(last.running, _take_round, *problem, otherwise=last, width=width)
        cost, gap, saving = new.figures
        report(PROGRESS, number, cost, gap)
        entries = jnp.stack([cost, cost - jnp.minimum(saving, gap)])[:, None]
        return new, jnp.where(jnp.arange(limit + 1) == number, entries, history), number + 1

    unknown = jnp.full((), jnp.nan, rtol.dtype)
    blank = ObserverLoop(gains, sides.A, sides.A, gains, jnp.zeros(2, jnp.int32), gains[:, 0, 0])
    first = _Round(blank, (unknown,) * 3, gains, observer | _is_idle(k0))
    last, history, number = jax.lax.while_loop(
        lambda state: state[0].running & (state[2] <= limit),
        take_round,
        (first, jnp.full((2, limit + 1), unknown), jnp.int32(0)),
    )
    return _End(sides, observer, last, history, number - 1)


@compiled("max_rounds")
def _conclude(
    plant: Plant, k0: Controller, optimum: Optimum, rtol: Array, end: _End, max_rounds: int
) -> Solution:
    (sides, observer, last, history, rounds), n = end, plant.states
    k = sides.controller(plant, last.loop.gains)
    if k0.order == n:
        k = select(observer & (rounds == 0), k0, k)
    # An idle start that is optimal is returned as it came, which takes the general route.
    finished = (rounds >= ~observer) & ~last.running & (last.figures[0] <= history[0, 0])
    problem = plant, k, sides, last.loop, last.figures, optimum, rtol
    certificate = no_certificate(plant, n, rtol)
    certificate = only_if(
        finished, observer_certificate, *problem, otherwise=certificate, width=observer_width(plant)
    )
    costs, youla_costs = jnp.pad(
        history, ((0, 0), (0, max_rounds + 1 - history.shape[1])), constant_values=jnp.nan
    )
    return Solution(
        first_failure((certificate.ok & certificate.optimal, Status.STALLED)),
        k,
        certificate.cost,
        certificate,
        rounds,
        costs,
        jnp.where(jnp.arange(max_rounds) < rounds, youla_costs[:-1], jnp.nan),
        jnp.array(False),
    )
