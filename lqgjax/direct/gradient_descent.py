"""Gradient descent on a cost that is +inf outside the stabilizing set."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..base import checks
from ..base.derivatives import refuse_derivative
from ..base.powers import NOISE
from ..base.status import Status, first_failure
from ..base.trees import all_finite, inner, select
from ..run import Block, compiled, quick_first
from ..systems.plant import Plant, is_valid

# From a point, and a cost above which it is of no use, to its cost and gradient.
Evaluate = Callable[[Any, Any], tuple[Array, Any]]

# A search ends after this many refused trials in a row, each a quarter as long as the last.
_MOST_BACKTRACKS = 40
# Armijo's usual share of the decrease that the slope promises.
_SUFFICIENT_DECREASE = 1e-4
# Where the cost hardly bends, or bends down, the step size grows by this factor.
_MOST_GROWTH = 1e3
# A search records this many steps at a time. Each trial rewrites the record, so it must be short,
# and the items of a batch wait for each other at its end, so it must not be too short.
_STRETCH = 64


class Iterate(NamedTuple):
    """A point with its cost and gradient, and the step size to try from it."""

    point: Any
    cost: Array
    gradient: Any
    rate: Array


def check_steps(plant: Plant, step_size: Any, steps: Any) -> tuple[Array | None, int]:
    """The checked step size, which may be None, and the checked number of steps."""
    size = None if step_size is None else checks.positive("step_size", step_size, plant.A.dtype)
    return size, checks.count("steps", steps)


def _before(start: Any) -> Iterate:
    """An iterate of no gradient and infinite cost, so that its next step evaluates the start.

    The start then needs no evaluation outside the loop, and the cost is compiled only once.
    """
    infinite = jnp.full((), jnp.inf, jax.tree.leaves(start)[0].dtype)
    return Iterate(start, infinite, jax.tree.map(jnp.zeros_like, start), jnp.zeros_like(infinite))


def _try(evaluate: Evaluate, at: Iterate, rate: Array, to_beat: Any) -> Iterate:
    """The iterate one step of size ``rate`` down the gradient. ``to_beat`` is as in `Evaluate`."""
    point = jax.tree.map(lambda x, g: x - rate * g, at.point, at.gradient)
    return Iterate(point, *evaluate(point, to_beat), rate)


class LineSearch(NamedTuple):
    """A descent by line search, between two trials of a point.

    Attributes:
        at: The last point that was accepted, with the step size to try next.
        is_new: Whether even the start has not been tried yet.
        backtracks: The trials that have been refused since the last that was accepted.
        accepted: The trials that have been accepted, of which the start is the first.
    """

    at: Iterate
    is_new: Array
    backtracks: Array
    accepted: Array

    @staticmethod
    def start(point: Any) -> "LineSearch":
        """A search from this point."""
        return LineSearch(_before(point), jnp.array(True), jnp.int32(0), jnp.int32(0))

    @property
    def can_go_on(self) -> Array:
        """Whether another trial is worth making.

        It is while a step four times as long as the next, such as one that was just refused,
        promises to lower the cost by more than round-off. After that, no step would move the point.
        """
        promised = 4 * self.at.rate * inner(self.at.gradient, self.at.gradient)
        visible = promised > jnp.finfo(promised.dtype).eps * self.at.cost
        return self.is_new | (visible & (self.backtracks < _MOST_BACKTRACKS))


def try_next(evaluate: Evaluate, search: LineSearch) -> LineSearch:
    """One trial. It is accepted if Armijo's condition holds, which no unstable loop meets.

    The first step would cut the cost by a tenth if the cost were linear. After that, an accepted
    trial is followed by the Barzilai-Borwein step, the inverse of the curvature just seen, and a
    refused one by a quarter of its own step. A whole loop of backtracking for each step would make
    every item of a batch wait for the one that takes the most trials.
    """
    at, slope = search.at, inner(search.at.gradient, search.at.gradient)
    trial = _try(evaluate, at, at.rate, at.cost)
    # A cost of NaN is accepted too. That ends the search, and tells its caller to be thorough.
    refused = trial.cost > at.cost - _SUFFICIENT_DECREASE * at.rate * slope
    # The share of the slope that the step used up, which is its size times the curvature along it.
    bend = 1 - inner(trial.gradient, at.gradient) / slope
    new_slope = inner(trial.gradient, trial.gradient)
    next_rate = jnp.where(
        search.is_new,
        0.1 * trial.cost / jnp.where(new_slope > 0, new_slope, 1),
        at.rate * jnp.where(bend > 1 / _MOST_GROWTH, 1 / bend, _MOST_GROWTH),
    )
    is_new = jnp.array(False)
    return select(
        refused,
        LineSearch(at._replace(rate=at.rate / 4), is_new, search.backtracks + 1, search.accepted),
        LineSearch(trial._replace(rate=next_rate), is_new, jnp.int32(0), search.accepted + 1),
    )


def _searched_steps(evaluate: Evaluate, start: Any, steps: int) -> tuple[Iterate, Array]:
    """The last point of a line search, and the cost at the start and after each step."""
    length = min(steps + 1, _STRETCH)

    def stretch(search: LineSearch, count: Any) -> tuple[LineSearch, Array]:
        """Go on until ``count`` more trials are accepted, and record their costs."""

        def advance(state: tuple[LineSearch, Array]) -> tuple[LineSearch, Array]:
            before, costs = state
            after = try_next(evaluate, before)
            # The cost fills the rest of the record, in case the search ends here.
            return after, jnp.where(np.arange(length) >= before.accepted, after.at.cost, costs)

        def is_running(state: tuple[LineSearch, Array]) -> Array:
            search, _ = state
            return search.can_go_on & (search.accepted < count)

        first = search._replace(accepted=jnp.int32(0)), jnp.full(length, search.at.cost)
        return jax.lax.while_loop(is_running, advance, first)

    # The start and the steps, cut into stretches. The last may be shorter.
    counts = np.minimum(np.arange(steps + 1, 0, -length), length)
    last, costs = jax.lax.scan(stretch, LineSearch.start(start), counts)
    return last.at, costs.ravel()[: steps + 1]


def _fixed_steps(
    evaluate: Evaluate, start: Any, step_size: Array, steps: int
) -> tuple[Iterate, Array]:
    """The last point that stabilized, and the cost at the start and after each step."""

    def step(at: Iterate, _: None) -> tuple[Iterate, Array]:
        new = _try(evaluate, at, step_size, jnp.inf)
        return select(jnp.isfinite(new.cost), new, at), new.cost

    return jax.lax.scan(step, _before(start)._replace(rate=step_size), length=steps + 1)


class _Run(NamedTuple):
    """What `_descend` returns.

    Attributes:
        needs_thorough: Whether the quick route could not vouch for some cost.
        outcome: What `descend` returns.
    """

    needs_thorough: Array
    outcome: tuple[Array, Array, Any]


@compiled("cost_and_gradient", "steps", "thorough", block=Block.DESCENT)
def _descend(
    plant: Plant,
    start: Any,
    step_size: Array | None,
    cost_and_gradient: Callable,
    steps: int,
    thorough: bool,
) -> _Run:
    """`descend` as one program, whose costs have their safeguards only if it is ``thorough``."""
    if step_size is None:
        plant, start = refuse_derivative((plant, start), "A line search", "give a step_size")
    evaluate = functools.partial(cost_and_gradient, plant, safeguards=thorough)
    if step_size is None:
        last, costs = _searched_steps(evaluate, start, steps)
    else:
        last, costs = _fixed_steps(evaluate, start, step_size, steps)
    valid = is_valid(plant) & all_finite(start)
    costs = jnp.where(valid, costs, jnp.inf)
    status = first_failure(
        (valid, Status.INVALID_INPUT),
        (jnp.isfinite(costs[0]), Status.NOT_STABILIZING),
        (costs[-1] <= costs[0] * (1 + jnp.finfo(costs.dtype).eps ** NOISE), Status.DIVERGED),
    )
    return _Run(jnp.isnan(costs).any(), (status, costs, last.point))


def descend(
    cost_and_gradient: Callable, plant: Plant, start: Any, step_size: Array | None, steps: int
) -> tuple[Array, Array, Any]:
    """Gradient descent from ``start``. It returns a status, the costs and the last stable point.

    With no step size, a line search chooses the steps. ``cost_and_gradient`` has the parameters of
    `policy.cost_and_gradient`. A descent runs without the safeguards first, and again with them
    only if it met a loop that needs them.
    """
    options: dict[str, Any] = {"cost_and_gradient": cost_and_gradient, "steps": steps}
    return quick_first(_descend, plant, start, step_size, **options).outcome
