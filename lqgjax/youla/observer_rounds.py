"""Rounds that stay among observer-based controllers. They have no safeguards, and may fail."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..base.printing import Progress, report
from ..base.status import Status, first_failure
from ..base.trees import all_finite, changed, is_traced, select
from ..linalg.summation import total
from ..run import chunked, compiled, quick_first, repeat
from ..systems.controller import Controller
from ..systems.observer_loop import (
    DualEquations,
    Gains,
    ObserverLoop,
    dual_equations,
    is_observer,
    may_be_observer,
    observer_loop,
    observer_width,
    solve_dual_equations,
)
from ..systems.optimum import Solutions
from ..systems.plant import Plant, is_valid
from .certificate import observer_certificate
from .observer_problem import sample_observer, youla_step
from .solution import PROGRESS, Solution

_MOST_ROUNDS = 12


class _Problem(NamedTuple):
    """What the rounds share: the optimal gains and J*, and whether k0 is an observer."""

    sides: DualEquations
    optimal: Gains
    best: Array
    rtol: Array
    from_observer: Array


class _State(NamedTuple):
    """The last loop, the gains that come next, and each round's cost, gap and saving."""

    loop: ObserverLoop
    gains: Gains
    history: Float[Array, "rounds 3"]
    number: Array
    running: Array


class _Beginning(NamedTuple):
    """The status is true if a Riccati equation is unsolved."""

    status: Array
    X: Solutions
    problem: _Problem
    first: _State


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


def observer_rounds(
    plant: Plant, k0: Any, rtol: Array, max_rounds: int, progress: Progress
) -> tuple[Solution, Solutions]:
    """`solve` if the status is OK, and the Riccati solutions, with which `general_rounds` go on."""
    _, X, problem, first = quick_first(_begin, plant, k0, rtol, limit=min(max_rounds, _MOST_ROUNDS))
    take_round, width = functools.partial(_take_round, progress=progress), observer_width(plant)
    last = repeat(take_round, first, problem, width=width)
    conclude = functools.partial(_conclude, max_rounds=max_rounds)
    return chunked(conclude, width)(plant, k0, problem, last), X


@compiled("limit", "thorough", block=256)
def _begin(plant: Plant, k0: Any, rtol: Array, limit: int, thorough: bool) -> _Beginning:
    sides, observer = dual_equations(plant), jnp.array(k0 is None)
    X, gains = solve_dual_equations(sides, k0 is None, thorough)
    (optimal, best), valid, solved = sides.optimum(X), is_valid(plant), all_finite(X)
    if gains is not None:
        gains = jnp.where(solved, gains, optimal)
    elif k0.order == plant.states:
        gains, observer = sides.scaled(-k0.C, k0.B), is_observer(plant, k0)
    else:
        gains = jnp.zeros_like(optimal)
    running = valid & (observer if k0 is None else observer | _is_idle(k0))
    blank = ObserverLoop(gains, sides.A, sides.A, gains, jnp.zeros(2, jnp.int32), gains[:, 0, 0])
    history = jnp.full((limit + 1, 3), jnp.nan, rtol.dtype)
    first = _State(blank, gains, history, jnp.int32(0), running)
    return _Beginning(valid & ~solved, X, _Problem(sides, optimal, best, rtol, observer), first)


@compiled("progress", block=256)
def _take_round(problem: _Problem, state: _State, progress: Progress) -> _State:
    loop, rtol, number = observer_loop(problem.sides, state.gains), problem.rtol, state.number
    at = sample_observer(problem.sides, loop, problem.optimal)
    report(progress, PROGRESS, number, at.cost, at.gap)
    # The margin leaves room for round-off.
    running = (at.gap > 0.9 * rtol * at.cost) & (number + 1 < len(state.history))
    saving, gains = youla_step(at, loop, 1e-4 * rtol * at.cost, running)
    entries = jnp.stack([at.cost, at.gap, saving])
    history = jnp.where(np.arange(len(state.history))[:, None] == number, entries, state.history)
    return _State(loop, gains, history, number + 1, running)


@compiled("max_rounds", block=128)
def _conclude(plant: Plant, k0: Any, problem: _Problem, last: _State, max_rounds: int) -> Solution:
    (sides, _, best, rtol, observer), rounds = problem, last.number - 1
    rows = np.arange(len(last.history))[:, None]
    k, (cost, gap, saving) = (
        sides.controller(plant, last.loop.gains),
        total(jnp.where(rows == rounds, last.history, 0), 0),
    )
    if k0 is not None and k0.order == plant.states:
        k = select(observer & (rounds == 0), k0, k)
    certificate = observer_certificate(plant, k, sides, last.loop, (cost, gap, saving), best, rtol)
    # An idle start that is optimal is returned as it came, which takes the general route.
    finished = (rounds >= ~observer) & (gap <= 0.9 * rtol * cost) & (cost <= last.history[0, 0])
    unused = (0, max_rounds + 1 - len(last.history)), (0, 0)
    costs, gaps, savings = jnp.pad(last.history, unused, constant_values=jnp.nan).T
    stepped = jnp.where(
        np.arange(max_rounds + 1) < rounds, costs - jnp.minimum(savings, gaps), jnp.nan
    )
    status = first_failure((finished & certificate.optimal, Status.STALLED))
    certificate = changed(certificate, status=status)
    return Solution(status, k, cost, certificate, rounds, costs, stepped[:-1], jnp.array(False))
