"""Preconditioned conjugate gradients, which also give the value that they reach."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .arithmetic.summation import total

Operator = Callable[[Array], Array]

# After this many steps the value reached so far is returned, which is below the maximum.
_MOST_STEPS = 200
# The steps end when no more than this share of the value is left to gain.
_TOLERANCE = 1e-7


class _State(NamedTuple):
    """The state of the iteration.

    Attributes:
        x: The iterate.
        value: ``2 b.x - x.H(x)``.
        residual: ``b - H(x)``.
        direction: The direction of the last step.
        left_to_gain: ``r.inverse(r)`` for the residual r before the last step. It starts as
            infinity, so that the first step keeps nothing of the direction before it.
        steps: How many steps have been taken.
    """

    x: Array
    value: Array
    residual: Array
    direction: Array
    left_to_gain: Array
    steps: Array


def _inner(a: Array, b: Array) -> Array:
    return total(a * b, *range(a.ndim))


def maximize(
    H: Operator, inverse: Operator, b: Array, negligible: Array | None, steps: int = _MOST_STEPS
) -> tuple[Array, Array]:
    """The x that maximizes ``2 b.x - x.H(x)``, and that value.

    ``inverse`` is no smaller than the inverse of H, so that the preconditioned residual bounds what
    is left to gain. The steps end when that is ``negligible``, or a tiny share of the value. An
    infinite ``negligible`` asks for no step at all, and None for every one.
    """

    def step(state: _State) -> _State:
        preconditioned = inverse(state.residual)
        left_to_gain = _inner(state.residual, preconditioned)
        momentum = jnp.where(state.left_to_gain > 0, left_to_gain / state.left_to_gain, 0)
        direction = preconditioned + momentum * state.direction
        image = H(direction)
        curvature = _inner(direction, image)
        length = jnp.where(curvature > 0, left_to_gain / curvature, 0)
        x, value = state.x + length * direction, state.value + length * left_to_gain
        return _State(
            x, value, state.residual - length * image, direction, left_to_gain, state.steps + 1
        )

    def unfinished(state: _State) -> Array:
        if negligible is None:
            return state.steps < steps
        goal = jnp.maximum(_TOLERANCE * state.value, negligible)
        return (state.left_to_gain > goal) & (state.steps < steps)

    zero, infinite = jnp.zeros_like(b), jnp.asarray(jnp.inf, b.dtype)
    start = _State(zero, jnp.zeros_like(infinite), b, zero, infinite, jnp.int32(0))
    end = jax.lax.while_loop(unfinished, step, start)
    return end.x, end.value
