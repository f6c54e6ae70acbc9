"""Gradient descent on a cost that is +inf outside the stabilizing set."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..base import checks
from ..base.derivatives import refuse_derivative
from ..base.powers import NOISE
from ..base.status import Status, first_failure
from ..base.trees import all_finite, inner, select
from ..run import compiled
from ..systems.plant import Plant, is_valid

# From a point to its cost and gradient.
Evaluate = Callable[[Any], tuple[Array, Any]]

_MOST_BACKTRACKS = 40
_SUFFICIENT_DECREASE = 1e-4


class Iterate(NamedTuple):
    """A point with its cost and gradient, and the step size to try from it."""

    point: Any
    cost: Array
    gradient: Any
    rate: Array


def check_steps(plant: Plant, step_size: Any, steps: Any) -> tuple[Array | None, int]:
    """The step size, which may be None, and the number of steps."""
    size = None if step_size is None else checks.positive("step_size", step_size, plant.A.dtype)
    return size, checks.count("steps", steps)


def first_iterate(point: Any, cost: Array, gradient: Any) -> Iterate:
    """The first step to try would cut the cost by a tenth if the cost were linear."""
    slope = inner(gradient, gradient)
    return Iterate(point, cost, gradient, 0.1 * cost / jnp.where(slope > 0, slope, 1))


def _try(evaluate: Evaluate, at: Iterate, rate: Array) -> Iterate:
    point = jax.tree.map(lambda x, g: x - rate * g, at.point, at.gradient)
    return Iterate(point, *evaluate(point), rate)


def searched_step(evaluate: Evaluate, at: Iterate) -> Iterate:
    """Backtrack until Armijo's condition holds, which no unstable loop meets, or else stay.

    The next search starts from the Barzilai-Borwein step, the inverse of the curvature just seen.
    """
    slope = inner(at.gradient, at.gradient)

    def accepted(trial: Iterate) -> Array:
        return trial.cost <= at.cost - _SUFFICIENT_DECREASE * trial.rate * slope

    def backtrack(state: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        return _try(evaluate, at, state[0].rate / 4), state[1] + 1

    def unfinished(state: tuple[Iterate, Array]) -> Array:
        trial, tries = state
        visible = trial.rate * slope > jnp.finfo(slope.dtype).eps * at.cost
        return ~accepted(trial) & visible & (tries < _MOST_BACKTRACKS)

    untried = at._replace(cost=jnp.full_like(at.cost, jnp.inf), rate=4 * at.rate)
    trial, _ = jax.lax.while_loop(unfinished, backtrack, (untried, jnp.int32(0)))
    bend = 1 - inner(trial.gradient, at.gradient) / slope
    next_rate = trial.rate * jnp.where(bend > 1e-3, 1 / bend, 1e3)
    return select(accepted(trial) & (slope > 0), trial._replace(rate=next_rate), at)


@compiled("cost_and_gradient", "steps", block=16)
def descend(
    cost_and_gradient: Callable, plant: Plant, start: Any, step_size: Array | None, steps: int
) -> tuple[Array, Array, Any]:
    """A status, the costs and the last stabilizing point. With no step size, steps are searched."""
    evaluate = functools.partial(cost_and_gradient, plant)
    valid = is_valid(plant) & all_finite(start)

    def step(at: Iterate, _: None) -> tuple[Iterate, Array]:
        if step_size is None:
            new = searched_step(evaluate, at)
            return new, new.cost
        new = _try(evaluate, at, step_size)
        return select(jnp.isfinite(new.cost), new, at), new.cost

    first = first_iterate(start, *evaluate(start))
    if step_size is None:
        first = refuse_derivative(first, "A line search", "give a step_size")
    last, later = jax.lax.scan(step, first, length=steps)
    costs = jnp.where(valid, jnp.append(first.cost, later), jnp.inf)
    status = first_failure(
        (valid, Status.INVALID_INPUT),
        (jnp.isfinite(costs[0]), Status.NOT_STABILIZING),
        (costs[-1] <= costs[0] * (1 + jnp.finfo(costs.dtype).eps ** NOISE), Status.DIVERGED),
    )
    return status, costs, last.point
