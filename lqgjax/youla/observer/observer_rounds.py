"""Rounds that stay among observer-based controllers. They have no safeguards, and may fail.

The notation and the numbered equations are in this folder's ``__init__.py``. There are four
programs, of which the middle two are one round:

- `_begin` solves the Riccati equations, and finds the optimum and the first law.
- `_evaluate` solves (1) to (3) for the present law. After the first step it also polishes, by
  Newton's method, each gain that is within a tenth of the one that its own Gramian asks for. The
  rounds end when both errors (3) are round-off.
- `_move` takes a Youla step to the next law.
- `_conclude` makes the controller and its certificate.

The polish never uses the Riccati solutions. Near the optimum the best Youla step is Newton's, so
there ``excess_cost`` needs no basis. A certificate counts only if the optimal cost and the gap add
up to the cost, to within 4e-10 of it, or 7e-5 in float32.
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

# A problem that is not finished after this many rounds goes to the general route.
_MOST_ROUNDS = 12
# A given start is kept if its gap is below this share of the tolerance. The rest is room for the
# round-off that its certificate adds.
_SHARE_OF_RTOL = 0.9


class _Problem(NamedTuple):
    """What stays the same through the rounds.

    Attributes:
        sides: The plant's two sides.
        best: The optimum.
        allowed_share: A start whose gap is below this share of its cost is the answer. It is -1,
            which no gap is below, unless the caller gave an observer as the start.
        from_observer: Whether the start is an observer. Zero gains only stand in for an idle one.
    """

    sides: DualEquations
    best: Best
    allowed_share: Array
    from_observer: Array


class _Step(NamedTuple):
    """How far the rounds have come.

    Attributes:
        law: The law to evaluate next, in the scaling of `DualEquations`.
        history: Each round's cost before and after its Youla step, and NaN for rounds not taken.
        number: How many Youla steps have been taken.
        running: Whether the rounds go on.
    """

    law: Law
    history: Float[Array, "rounds 2"]
    number: Array
    running: Array


class _State(NamedTuple):
    """The loop that was evaluated last, and the progress. `repeat` reads ``running``."""

    loop: ObserverLoop
    step: _Step

    @property
    def running(self) -> Array:
        return self.step.running


class _Beginning(NamedTuple):
    """What `_begin` returns.

    Attributes:
        needs_thorough: Whether a valid plant has a Riccati equation that was not solved.
        X: The Riccati solutions.
        problem: What the rounds share.
        first: The state before the first round. Its loop is only a placeholder.
    """

    needs_thorough: Array
    X: Solutions
    problem: _Problem
    first: _State


def _is_idle(k: Controller) -> Any:
    """Whether k does nothing and is plainly stable, so that zero gains stand for it."""
    row_sums = abs(k.A).sum(1)
    # Gershgorin's test: each row's disc lies in the left half-plane, or inside the unit circle.
    dominant = (2 * k.A.diagonal() + row_sums < 0 if k.dt is None else row_sums < 1).all()
    idle = dominant & (k.B == 0).all() & (k.C == 0).all()
    return idle if k.direct is None else idle & (k.direct == 0).all()


def may_start_observer_rounds(plant: Plant, k0: Controller | None) -> bool:
    """Whether these rounds can start from k0: it is None, an observer or idle.

    A traced k0 of at most n states passes, and `_begin` tests it when its values are known.
    """
    if k0 is None or k0.order > plant.states or may_be_observer(plant, k0):
        return k0 is None or k0.order == plant.states
    return is_traced(k0) or bool(_is_idle(jax.tree.map(np.asarray, k0)))


def observer_rounds(
    plant: Plant, k0: Any, rtol: Array, max_rounds: int, progress: Progress, safeguards: bool
) -> tuple[Solution, Solutions]:
    """The `Solution` of this route, and the Riccati solutions.

    If the status is OK, that is the result of `solve`. Otherwise `general_rounds` start again, and
    use the same Riccati solutions.
    """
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
    """Set up the rounds: the two sides, the optimum, and the law of the start.

    X is the Riccati solutions of a discrete plant, or None to solve a continuous plant's here.
    ``limit`` is the most rounds.
    """
    sides, from_observer, direct = (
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
    # An idle start has zero gains. The default is the detuned design, or the optimum if that
    # failed.
    law = jax.tree.map(jnp.zeros_like, optimal)
    if k0 is None:
        law = law._replace(gains=jnp.where(solved, start_gains(sides, X), optimal.gains))
    elif k0.order == plant.states:
        law, from_observer = sides.law_of(plant, k0), is_observer(plant, k0)
    running = valid & (from_observer if k0 is None else from_observer | _is_idle(k0))
    allowed_share = jnp.where(from_observer & (k0 is not None), _SHARE_OF_RTOL * rtol, -1)
    step = _Step(law, jnp.full((limit + 1, 2), jnp.nan, rtol.dtype), jnp.int32(0), running)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(observer_loop, sides, law, running))
    problem = _Problem(sides, best, allowed_share, from_observer)
    return _Beginning(valid & ~solved, X, problem, _State(blank, step))


@compiled(block=Block.ONE_EQUATION)
def _evaluate(sides: DualEquations, from_observer: Array, step: _Step) -> _State:
    """Solve (1) to (3) for the step's law, and decide whether it needs a Youla step.

    The start is not polished. The rounds end once the gains are optimal to round-off, the loop has
    no P, or the history is full.
    """
    loop = observer_loop(sides, step.law, step.number > 0)
    # A start that is only idle stands for an observer, and is not one until it has taken a step.
    finished = ((step.number > 0) | from_observer) & is_polished(loop.miss).all()
    running = ~finished & all_finite(loop.P) & (step.number + 1 < len(step.history))
    return _State(loop, step._replace(running=running))


@compiled("progress", block=Block.OBSERVER_STEP)
def _move(problem: _Problem, loop: ObserverLoop, step: _Step, progress: Progress) -> _Step:
    """Take a Youla step from the loop, and record the cost before and after it.

    The rounds end instead if the start is near enough to the optimum already, or the cost is NaN.
    """
    at, number = sample_observer(problem.sides, loop), step.number
    gap, (saving, law) = at.cost - problem.best.cost, youla_step(at, loop)
    # After the first step the share is -1, so that a small gap does not end the rounds before the
    # polish.
    running = gap > jnp.where(number > 0, -1, problem.allowed_share) * at.cost
    if progress is not None:
        jax.lax.cond(
            running, lambda: report(progress, PROGRESS, number, at.cost, gap), lambda: None
        )
    # No step can save less than nothing, or more than the gap.
    entries = jnp.stack([at.cost, at.cost - jnp.clip(saving, 0, abs(gap))])
    this_round = running & (np.arange(len(step.history))[:, None] == number)
    return _Step(law, jnp.where(this_round, entries, step.history), number + running, running)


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
    """The `Solution` of the last loop. Its status is STALLED unless it is certified optimal."""
    (sides, best, _, from_observer), (loop, (_, history, rounds, _)) = problem, last
    k = sides.controller(plant, loop.law.unscaled(loop.root))
    if k0 is not None and k0.order == plant.states:
        # An observer that needed no step is returned as it came, and not rebuilt from its gains.
        k = select(from_observer & (rounds == 0), k0, k)
    certificate = observer_certificate(plant, k, sides, loop, best, rtol)[0]
    cost, padding = certificate.cost, ((0, max_rounds + 1 - len(history)), (0, 0))
    report(progress, PROGRESS, rounds, cost, certificate.gap)
    # The general route takes over if the result is worse than the start, or if an idle start took
    # no step, since that start has to be returned as it came.
    worse = cost > history[0, 0] * (1 + jnp.finfo(cost.dtype).eps ** DATA)
    finished = ((rounds > 0) | from_observer) & ~worse
    # Round-off must not leave a cost in the history below the final one.
    costs, youla_costs = jnp.pad(jnp.maximum(history, cost), padding, constant_values=jnp.nan).T
    costs = jnp.where(np.arange(max_rounds + 1) == rounds, cost, costs)
    status = first_failure((finished & certificate.optimal, Status.STALLED))
    certificate = with_fields(certificate, status=status)
    return Solution(status, k, cost, certificate, rounds, costs, youla_costs[:-1], jnp.array(False))
