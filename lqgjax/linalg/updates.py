"""Updates in a loop that XLA vectorizes.

On a CPU it writes ``x + change`` over x, and then runs that kernel one entry at a time, with all
the work that makes the change. It writes to a new place if x seems to be read in another order.
"""

from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array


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
