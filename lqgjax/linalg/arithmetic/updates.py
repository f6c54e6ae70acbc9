"""Two hints that make XLA's CPU compiler store an array, so that it vectorizes the work on it.

In a loop it writes ``x + change`` over x, and then runs that kernel one entry at a time, with all
the work that makes the change. It writes to a new place if x seems to be read in another order,
which is what `kept` arranges. `in_own_stage` stores the arrays that pass between two steps.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from ...base.trees import Tree


def kept(x: Array) -> Array:
    """The same array, which what is computed from it will not overwrite. It has no derivative."""
    return _kept.bind(x)


def _in_another_order(x: Array) -> Array:
    """The signs stop XLA from cancelling the reversals, which the code generator then does."""
    for _ in range(2):
        x = jax.lax.neg(jax.lax.rev(x, range(x.ndim - 1)))
    return x


def _batch(_: Any, arguments: tuple, places: tuple) -> tuple:
    return kept(*arguments), places[0]


_kept = Primitive("lqgjax_kept")
_kept.def_impl(lambda x: x)
_kept.def_abstract_eval(lambda x: x)
batching.fancy_primitive_batchers[_kept] = _batch
mlir.register_lowering(_kept, lambda _, x: [x])
mlir.register_lowering(_kept, mlir.lower_fun(_in_another_order, False), platform="cpu")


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
