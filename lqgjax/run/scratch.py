"""The bound on scratch memory: a batch that would need more is taken a part at a time.

The need of one item is taken as so many copies of its arguments, which `benchmarks/gpu.py` checks.
Beyond 8 states there are more in proportion, since a Youla problem has a matrix at each node.
"""

import functools
import math
import os
import re
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from ..base.errors import InputError
from ..base.jax_insides import as_mapped, is_tracer, primal_of
from .itemwise import itemwise, map_items
from .placement import default_device

COPIES = 128
_DEFAULT_MB = 1000
# The rest is for the arguments and the results of the whole batch, and for the user's own arrays.
_SHARE_OF_DEVICE = 1 / 8


def megabytes(name: str, default: int) -> float:
    """The bytes that an environment variable allows."""
    text = os.getenv(name) or str(default)
    if not re.fullmatch(r"[0-9]+\.?[0-9]*", text):
        raise InputError(f"{name} must be a number of megabytes, not {text!r:.60}.")
    return float(text) * 1e6


def _allowed_bytes() -> float:
    """The bound. Small parts leave a large GPU idle, so its default is a share of its memory."""
    memory = (default_device().memory_stats() or {}).get("bytes_limit", 0)
    return megabytes("LQGJAX_SCRATCH_MB", max(_DEFAULT_MB, int(_SHARE_OF_DEVICE * memory / 1e6)))


def most_items(arrays: list, copies: int) -> int:
    """How many items fit, if each has arguments like these arrays and needs so many copies."""
    size = sum(math.prod(a.shape) * a.dtype.itemsize for a in arrays)
    side = max((min(a.shape[-2:]) for a in arrays if len(a.shape) > 1), default=0)
    need = copies * max(size, 1) * max(side / 8, 1)
    return max(int(_allowed_bytes() / need), 1)


def _traced_items(leaves: list) -> int:
    """How many items the vmaps around this call have, or 1 unless a program is being traced.

    Only the vmaps that can be seen through the leaves count: an inner jit or scan hides the rest.
    On concrete arrays, a batch that is cut would be compiled again at every call.
    """
    sizes, traced = {}, False
    for a in leaves:
        while True:
            if (mapped := as_mapped(a)) is not None:
                if mapped.axis is not None:
                    sizes[mapped.vmap] = mapped.whole.shape[mapped.axis]
                a = mapped.whole
            elif (primal := primal_of(a)) is not None:
                a = primal
            else:
                break
        traced |= is_tracer(a)
    return math.prod(sizes.values()) if traced else 1


def bounded(function: Callable, copies: int = COPIES, always: bool = False) -> Callable:
    """A function of one item. If a batch must be cut, its derivatives compute each part again.

    So only a batch that is in sight is cut. An inner jit or scan hides one, and a function that
    needs no derivative asks to be cut ``always``.
    """

    def run(*args: Any, **kwargs: Any) -> Any:
        leaves = jax.tree.leaves((args, kwargs))
        items = math.inf if always else _traced_items(leaves)
        if items == 1 or items <= (most := most_items(list(filter(_is_array, leaves)), copies)):
            return function(*args, **kwargs)
        # Every tracer becomes a constant of this, with any that an optimizer has closed over.
        closed, like = jax.make_jaxpr(lambda: function(*args, **kwargs), return_shape=True)()

        def one(constants: list) -> list:
            return jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, constants))()

        batch = functools.partial(map_items, one)
        return itemwise(batch, batch, (closed.consts,), like, most)

    return run


def _is_array(a: Any) -> bool:
    return hasattr(a, "shape") and hasattr(a, "dtype")
