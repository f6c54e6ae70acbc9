"""The bound on scratch memory: a batch that would need more is taken a part at a time.

The need of one item is estimated, before anything is compiled, as

    copies * (the bytes of its arguments) * max(n / 8, 1)

where n is the largest number of states that the arguments show. The last factor is there because a
Youla problem has a matrix at each node of its grid, and more states need more nodes.
`benchmarks/gpu.py` reports the memory that programs really take, and `tests/test_gpu_compiler.py`
holds it to the default bound.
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

# The usual scratch memory of an item, in copies of its arguments. Too low a number lets a batch
# pass the bound, and too high a one cuts it into smaller parts than it needs.
COPIES = 128
# Beyond this many states, the number of copies grows in proportion.
_STATES_FOR_COPIES = 8
# The bound in megabytes, unless LQGJAX_SCRATCH_MB is set or the device's share is larger.
_DEFAULT_MB = 1000
# The share of a device's memory that scratch may take by default. The rest is for the arguments and
# the results of the whole batch, and for the user's own arrays.
_SHARE_OF_DEVICE = 1 / 8


def bytes_allowed_by(name: str, default: int) -> float:
    """The size in bytes that an environment variable, or else the default, gives in megabytes."""
    text = os.getenv(name) or str(default)
    if not re.fullmatch(r"[0-9]+\.?[0-9]*", text):
        raise InputError(f"{name} must be a number of megabytes, not {text!r:.60}.")
    return float(text) * 1e6


def _allowed_bytes() -> float:
    """The bound on scratch memory, in bytes.

    Small parts leave a large GPU idle, so there the default is a share of its memory.
    """
    memory = (default_device().memory_stats() or {}).get("bytes_limit", 0)
    return bytes_allowed_by(
        "LQGJAX_SCRATCH_MB", max(_DEFAULT_MB, int(_SHARE_OF_DEVICE * memory / 1e6))
    )


def most_items(arrays: list, copies: int) -> int:
    """How many items fit in the bound, if each has these arguments. It is at least one."""
    size = sum(math.prod(a.shape) * a.dtype.itemsize for a in arrays)
    # The states are not known here. The largest of the matrices' shorter sides stands for them.
    side = max((min(a.shape[-2:]) for a in arrays if len(a.shape) > 1), default=0)
    need = copies * max(size, 1) * max(side / _STATES_FOR_COPIES, 1)
    return max(int(_allowed_bytes() / need), 1)


def _traced_items(leaves: list) -> int:
    """How many items the vmaps around this call have, or 1 unless a program is being traced.

    Only the vmaps that can be seen through the leaves count: an inner jit or scan hides the rest.
    Concrete arrays count as 1, since a batch of them that was cut would compile at every call.
    """
    sizes, traced = {}, False
    for a in leaves:
        # Peel off the tracers of vmaps and derivatives, and note each vmap's length once. A tracer
        # that is left after that is of a program that is being traced, as by jit.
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
    """A function of one item, wrapped so that a traced batch of it stays within the bound.

    A batch that is too large runs through `itemwise`, a part at a time. That has a price: a
    derivative must compute each part again. So by default a batch is cut only if `_traced_items`
    can see that it is too large.

    An inner jit or scan hides the vmaps outside it. A function that needs no derivative has no such
    price to pay, and asks for ``always``. It then goes through `itemwise` in any case, which learns
    the true number of items when the program is lowered.
    """

    def run(*args: Any, **kwargs: Any) -> Any:
        leaves = jax.tree.leaves((args, kwargs))
        items = math.inf if always else _traced_items(leaves)
        if items == 1 or items <= (most := most_items(list(filter(_is_array, leaves)), copies)):
            return function(*args, **kwargs)
        # `itemwise` needs a function that closes over no tracer, and arguments that are all arrays.
        # Tracing the call with no arguments gives both: every tracer becomes a constant of the
        # jaxpr, even one that an optimizer has closed over. Those constants are then the arguments.
        closed, like = jax.make_jaxpr(lambda: function(*args, **kwargs), return_shape=True)()

        def one(constants: list) -> list:
            return jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, constants))()

        batch = functools.partial(map_items, one)
        return itemwise(batch, batch, (closed.consts,), like, most)

    return run


def _is_array(a: Any) -> bool:
    return hasattr(a, "shape") and hasattr(a, "dtype")
