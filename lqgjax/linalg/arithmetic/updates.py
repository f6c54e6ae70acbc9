"""Two hints that make XLA's CPU compiler store an array, so that it vectorizes the work on it.

In a loop it writes ``x + change`` over x, and then runs that kernel one entry at a time, with all
the work that makes the change. It writes to a new place if x seems to be read in another order,
which is what `not_overwritten` arranges. `in_own_stage` stores the arrays that pass between two
steps.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...base.trees import Tree


@functools.partial(jax.jit, inline=True)
def not_overwritten(x: Array) -> Array:
    """An array equal to x, which XLA will not overwrite with a result that is computed from it.

    x is reversed twice along every axis but the lanes. The signs stop XLA's early passes from
    cancelling the reversals. The code generator then does, so they cost nothing on any device.
    """
    for _ in range(2):
        x = jax.lax.neg(jax.lax.rev(x, range(x.ndim - 1)))
    return x


def in_own_stage(wanted: Array, function: Callable[..., Tree], *args: Any) -> Tree:
    """``function(*args)``, or zeros if no lane is ``wanted``, with its arguments stored first.

    XLA's CPU compiler copies the work that makes an array into each loop that reads it, and drops
    `jax.lax.optimization_barrier`. Inside a sum over a whole matrix such a copy is not vectorized,
    and takes several times as long. It cannot copy work into a branch.

    One lane has nothing to vectorize over, so there the function is always called, in less code.
    """
    if len(wanted) == 1:
        return function(*args)
    function = jax.jit(function)
    zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(function, *args))
    return jax.lax.cond(wanted.any(), lambda: function(*args), lambda: zeros)
