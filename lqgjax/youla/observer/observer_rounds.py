"""Rounds that stay among observer-based controllers. They have no safeguards, and may fail.

Each takes a Youla step. Once that lands near the optimum, Newton's method polishes the two gains.

That is when they are within a tenth of the gains that their own Gramians ask for. The polish never
uses the Riccati solutions. Near the optimum the best Youla step is Newton's, so there
``excess_cost`` needs no basis. A certificate counts only if the cost, the optimal cost and the gap
add up to 4e-10 of the cost, or 7e-5 in float32.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...base.powers import DATA
from ...base.printing import Progress, report
from ...base.status import Status, first_failure
from ...base.trees import all_finite, is_traced, select, with_fields
from ...run import Block, chunked, compiled, only_if, quick_first, repeat
from ...systems.controller import Controller
from ...systems.optimum import Solutions, riccati_solutions
from ...systems.plant import Plant, is_valid
from ..certificate import observer_certificate
from ..solution import PROGRESS, Solution
from .dual_equations import DualEquations, Law, dual_equations, solve_dual_equations, start_gains
from .feedback_cost import is_polished
from .observer_loop import (
    Best,
    ObserverLoop,
    is_observer,
    may_be_observer,
    observer_loop,
    observer_optimum,
    observer_width,
)
from .observer_problem import sample_observer, youla_step

_MOST_ROUNDS = 12


class _Problem(NamedTuple):
    """What the rounds share: the optimum, and whether the start is an observer.

    A start whose gap is below ``allowed_share`` of its cost is the answer.
    """

    sides: DualEquations
    best: Best
    allowed_share: Array
    from_observer: Array


class _Step(NamedTuple):
    """The law that comes next, and each round's cost before and after its Youla step."""

    law: Law
    history: Float[Array, "rounds 2"]
    number: Array
    running: Array


class _State(NamedTuple):
    loop: ObserverLoop
    step: _Step

    @property
    def running(self) -> Array:
        return self.step.running


class _Beginning(NamedTuple):
    """What the rounds begin with. An unsolved Riccati equation needs the thorough method."""

    needs_thorough: Array
    X: Solutions
    problem: _Problem
    first: _State


def _is_idle(k: Controller) -> Any:
    """Whether k does nothing and is plainly stable, so that zero gains stand for it."""
    rows = abs(k.A).sum(1)
    dominant = (2 * k.A.diagonal() + rows < 0 if k.dt is None else rows < 1).all()
    idle = dominant & (k.B == 0).all() & (k.C == 0).all()
    return idle if k.direct is None else idle & (k.direct == 0).all()


def may_start_observer_rounds(plant: Plant, k0: Controller | None) -> bool:
    """False if k0 is seen to be neither an observer nor idle."""
    if k0 is None or k0.order > plant.states or may_be_observer(plant, k0):
        return k0 is None or k0.order == plant.states
    return is_traced(k0) or bool(_is_idle(jax.tree.map(np.asarray, k0)))


def observer_rounds(
    plant: Plant, k0: Any, rtol: Array, max_rounds: int, progress: Progress, safeguards: bool
) -> tuple[Solution, Solutions]:
    """`solve` if the status is OK, and the Riccati solutions, with which `general_rounds` go on."""
    limit, width = min(max_rounds, _MOST_ROUNDS), observer_width(plant)
    if plant.dt is None:
        _, X, problem, first = quick_first(
            _begin, plant, k0, rtol, None, limit=limit, safeguards=safeguards
        )
    else:
        X = riccati_solutions(plant, k0 is None, safeguards)
        *_, problem, first = _begin(plant, k0, rtol, X, limit=limit, thorough=False)

    def take_round(problem: _Problem, state: _State) -> _State:
        loop, step = _evaluate(problem.sides, problem.from_observer, state.step)
        move = functools.partial(_move, progress=progress)
        return _State(
            loop, only_if(step.running, move, problem, loop, step, otherwise=step, width=width)
        )

    last = repeat(take_round, first, problem, width=width)
    conclude = functools.partial(_conclude, max_rounds=max_rounds, progress=progress)
    return chunked(conclude, width)(plant, k0, rtol, problem, last), X


@compiled("limit", "thorough", block=Block.ONE_EQUATION)
def _begin(plant: Plant, k0: Any, rtol: Array, X: Any, limit: int, thorough: bool) -> _Beginning:
    sides, observer, direct = (
        dual_equations(plant),
        jnp.array(k0 is None),
        not plant.strictly_causal,
    )
    X = solve_dual_equations(sides, k0 is None, thorough) if X is None else X
    best, valid, solved = (
        observer_optimum(sides, X, direct),
        is_valid(plant),
        all_finite(X),
    )
    optimal = best.law.unscaled(best.root)
    law = jax.tree.map(jnp.zeros_like, optimal)
    if k0 is None:
        law = law._replace(gains=jnp.where(solved, start_gains(sides, X), optimal.gains))
    elif k0.order == plant.states:
        law, observer = sides.law_of(plant, k0), is_observer(plant, k0)
    running = valid & (observer if k0 is None else observer | _is_idle(k0))
    # The margin leaves room for round-off.
    allowed_share = jnp.where(observer & (k0 is not None), 0.9 * rtol, -1)
    step = _Step(law, jnp.full((limit + 1, 2), jnp.nan, rtol.dtype), jnp.int32(0), running)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(observer_loop, sides, law, running))
    problem = _Problem(sides, best, allowed_share, observer)
    return _Beginning(valid & ~solved, X, problem, _State(blank, step))


@compiled(block=Block.ONE_EQUATION)
def _evaluate(sides: DualEquations, from_observer: Array, step: _Step) -> _State:
    loop = observer_loop(sides, step.law, step.number > 0)
    # A start that is only idle stands for an observer, and is not one until it has taken a step.
    finished = ((step.number > 0) | from_observer) & is_polished(loop.miss).all()
    running = ~finished & all_finite(loop.P) & (step.number + 1 < len(step.history))
    return _State(loop, step._replace(running=running))


@compiled("progress", block=Block.OBSERVER_STEP)
def _move(problem: _Problem, loop: ObserverLoop, step: _Step, progress: Progress) -> _Step:
    at, number = sample_observer(problem.sides, loop), step.number
    gap, (saving, law) = at.cost - problem.best.cost, youla_step(at, loop)
    running = gap > jnp.where(number > 0, -1, problem.allowed_share) * at.cost
    if progress is not None:
        jax.lax.cond(
            running, lambda: report(progress, PROGRESS, number, at.cost, gap), lambda: None
        )
    entries = jnp.stack([at.cost, at.cost - jnp.clip(saving, 0, abs(gap))])
    here = running & (np.arange(len(step.history))[:, None] == number)
    return _Step(law, jnp.where(here, entries, step.history), number + running, running)


@compiled("max_rounds", "progress", block=Block.EQUATIONS)
def _conclude(
    plant: Plant,
    k0: Any,
    rtol: Array,
    problem: _Problem,
    last: _State,
    max_rounds: int,
    progress: Progress,
) -> Solution:
    (sides, best, _, observer), (loop, (_, history, rounds, _)) = problem, last
    k = sides.controller(plant, loop.law.unscaled(loop.root))
    if k0 is not None and k0.order == plant.states:
        k = select(observer & (rounds == 0), k0, k)
    certificate = observer_certificate(plant, k, sides, loop, best, rtol)[0]
    cost, unused = certificate.cost, ((0, max_rounds + 1 - len(history)), (0, 0))
    report(progress, PROGRESS, rounds, cost, certificate.gap)
    # An idle start that is optimal is returned as it came, which takes the general route.
    worse = cost > history[0, 0] * (1 + jnp.finfo(cost.dtype).eps ** DATA)
    finished = ((rounds > 0) | observer) & ~worse
    costs, stepped = jnp.pad(jnp.maximum(history, cost), unused, constant_values=jnp.nan).T
    costs = jnp.where(np.arange(max_rounds + 1) == rounds, cost, costs)
    status = first_failure((finished & certificate.optimal, Status.STALLED))
    certificate = with_fields(certificate, status=status)
    return Solution(status, k, cost, certificate, rounds, costs, stepped[:-1], jnp.array(False))
