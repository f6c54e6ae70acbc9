"""Optimistix's BFGS under a weak Wolfe line search, one evaluation at a step.

Every step costs the same, so starts under `jax.vmap` never wait for each other's line searches.
Wolfe's condition keeps BFGS going where the function is not convex, or has a kink (Lewis and
Overton), which the backtracking search of Optimistix does not.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array

from ..base.trees import select

# The usual constants of Wolfe's conditions. A step must gain the share _DECREASE of what the slope
# promises, and leave at most the share _FLATTER of that downward slope.
_DECREASE, _FLATTER = 1e-4, 0.9
# The descent ends after this many failed trials on one line. After a quarter of them, a step that
# lowers the function enough is accepted whatever its slope.
_MOST_TRIALS = 20
# A step is first tried at no more than this multiple of the one before. One that proves too short
# is lengthened by the same factor.
_GROWTH = 4
# The descent has settled when a step promises less than eps to this power, 7e-11 in float64.
_SETTLED_POWER = 0.65


class _Search(NamedTuple):
    """The state of a line search.

    Attributes:
        x: The last point that was accepted.
        model: The value, the gradient and the inverse Hessian there, as Optimistix holds them.
        direction: The quasi-Newton step from x.
        size: The multiple of that step to try next.
        short: The largest size that was too short, or 0.
        long: The least size that was too long, or +inf.
        trials: How many sizes have failed on this line.
    """

    x: Array
    model: Any
    direction: Array
    size: Array
    short: Array
    long: Array
    trials: Array


def minimize(
    function: Callable[[Array], Array], start: Array, steps: Array, enough: Callable[[Array], Array]
) -> tuple[Array, Array, Array]:
    """Descend from ``start``, with at most ``steps`` evaluations of the function.

    Returns the last point, its value, and whether no step could lower that.

    The function may be +inf. Its Hessian should be near the identity, and its changes be relative,
    as those of a logarithm are. The descent ends early at a point that is ``enough``.
    """
    # Only the solver's update of the Hessian is used, so its tolerances do not matter.
    bfgs: Any = optx.BFGS(0, 0)
    tolerance = jnp.finfo(start.dtype).eps ** _SETTLED_POWER
    zero, infinite = jnp.zeros((), start.dtype), jnp.full((), jnp.inf, start.dtype)

    def step(state: tuple) -> tuple:
        line, _, count = state
        x = line.x + line.size * line.direction
        value, gradient = jax.value_and_grad(function)(x)
        slope = line.size * jnp.vdot(line.model.grad, line.direction)
        lower = (value < line.model.f + _DECREASE * slope) & jnp.isfinite(gradient).all()
        flatter = line.size * jnp.vdot(gradient, line.direction) >= _FLATTER * slope
        accepted = lower & (flatter | (line.trials >= _MOST_TRIALS // 4) | enough(x))

        evaluated = optx.FunctionInfo.EvalGrad(value, gradient)
        model = bfgs.update_hessian(line.x, x, line.model, evaluated, None)[0]
        direction = -model.hessian_inv.mv(gradient)
        reach = jnp.where(count == 0, 1, _GROWTH * jnp.linalg.norm(x - line.x))
        size = jnp.minimum(1, reach / jnp.linalg.norm(direction))
        new_line = _Search(x, model, direction, size, zero, infinite, jnp.int32(0))

        line = select(accepted, new_line, _bracketed(line, lower, slope, value - line.model.f))
        # The first-order decrease of the next trial, or of a full step along a new direction.
        promised = -jnp.maximum(line.size, accepted) * jnp.vdot(line.model.grad, line.direction)
        return line, ~(promised > tolerance) | (line.trials >= _MOST_TRIALS), count + 1

    def is_running(state: tuple) -> Array:
        line, settled, count = state
        return ~settled & (count < steps) & ~enough(line.x)

    # The first trial is a step of zero from a value of +inf, so the loop itself evaluates the
    # start.
    model = bfgs.init_hessian(start, infinite, 0 * start)[0]
    line, settled, _ = jax.lax.while_loop(
        is_running,
        step,
        (_Search(start, model, 0 * start, zero, zero, infinite, jnp.int32(0)), False, jnp.int32(0)),
    )
    return line.x, line.model.f, jnp.asarray(settled)


def _bracketed(line: _Search, too_short: Array, slope: Array, change: Array) -> _Search:
    """The line search after a failed trial, with a new size to try.

    It lengthens the step until one is too long, and bisects once it has one of each kind. While all
    have been too long, it goes back to the minimum of the parabola with this ``slope`` and
    ``change`` over the step.
    """
    short = jnp.where(too_short, line.size, line.short)
    long = jnp.where(too_short, line.long, line.size)
    # Keep from a tenth to a half of the step, or a quarter if an infinite value gives no parabola.
    back = jnp.where(change < jnp.inf, jnp.clip(slope / (2 * (slope - change)), 0.1, 0.5), 0.25)
    size = jnp.where(short > 0, (short + long) / 2, back * long)
    size = jnp.where(long < jnp.inf, size, _GROWTH * short)
    return line._replace(size=size, short=short, long=long, trials=line.trials + 1)
