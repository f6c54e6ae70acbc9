"""Preconditioned conjugate gradients, which also give the value that they reach."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .arithmetic.summation import total

Operator = Callable[[Array], Array]

_MOST_STEPS = 200
_TOLERANCE = 1e-7


class _State(NamedTuple):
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

    def step(at: _State) -> _State:
        z = inverse(at.residual)
        left_to_gain = _inner(at.residual, z)
        kept = jnp.where(at.left_to_gain > 0, left_to_gain / at.left_to_gain, 0)
        direction = z + kept * at.direction
        image = H(direction)
        curvature = _inner(direction, image)
        length = jnp.where(curvature > 0, left_to_gain / curvature, 0)
        x, value = at.x + length * direction, at.value + length * left_to_gain
        return _State(x, value, at.residual - length * image, direction, left_to_gain, at.steps + 1)

    def unfinished(at: _State) -> Array:
        if negligible is None:
            return at.steps < steps
        goal = jnp.maximum(_TOLERANCE * at.value, negligible)
        return (at.left_to_gain > goal) & (at.steps < steps)

    zero, infinite = jnp.zeros_like(b), jnp.asarray(jnp.inf, b.dtype)
    start = _State(zero, jnp.zeros_like(infinite), b, zero, infinite, jnp.int32(0))
    end = jax.lax.while_loop(unfinished, step, start)
    return end.x, end.value
