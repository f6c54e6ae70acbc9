"""Preconditioned conjugate gradients, which also give the value that they reach."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .summation import total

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


def maximize(H: Operator, inverse: Operator, b: Array, negligible: Array) -> tuple[Array, Array]:
    """The x that maximizes ``2 b.x - x.H(x)``, and that value.

    ``inverse`` is no smaller than the inverse of H, so that the preconditioned residual bounds what
    is left to gain. The steps end when that is ``negligible``, or a tiny share of the value. An
    infinite ``negligible`` asks for no step at all.
    """

    def step(at: _State) -> _State:
        image = H(at.direction)
        curvature = _inner(at.direction, image)
        length = jnp.where(curvature > 0, at.left_to_gain / curvature, 0)
        residual = at.residual - length * image
        z = inverse(residual)
        left_to_gain = _inner(residual, z)
        direction = z + jnp.where(at.steps > 0, left_to_gain / at.left_to_gain, 0) * at.direction
        x, value = at.x + length * at.direction, at.value + length * at.left_to_gain
        return _State(x, value, residual, direction, left_to_gain, at.steps + 1)

    def unfinished(at: _State) -> Array:
        goal = jnp.where(at.steps < 2, 0, jnp.maximum(_TOLERANCE * at.value, negligible))
        return (at.left_to_gain > goal) & (at.steps <= _MOST_STEPS) & (negligible != jnp.inf)

    # The first pass has no direction yet, and only preconditions b.
    zero, huge = jnp.zeros_like(b), jnp.asarray(jnp.finfo(b.dtype).max)
    end = jax.lax.while_loop(unfinished, step, _State(zero, 0 * huge, b, zero, huge, jnp.int32(0)))
    return end.x, end.value
