"""What `jax.vmap` does to an iterative solver.

Left alone, vmap runs every item for as long as the slowest one, on arrays too large for the
cache. On a CPU these rules cut the batch into chunks and run one chunk at a time. An accelerator
takes as much as `scratch` allows. No result has a derivative: the caller supplies one.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ..base.numerics import numerics
from ..base.trees import item, select
from .blocks import in_parts
from .itemwise import itemwise, map_items, shapes_of
from .jobs import job_of
from .scratch import most_items

RARE_WIDTH = 64
# A branch lies inside a call whose scratch is bounded. Only far larger arguments cut it again.
_BRANCH_COPIES = 16
MOST_LANES = 512


def in_chunks(
    run_chunk: Callable, width: int, *, accelerated: Callable | None = None, like: Any = None
) -> Callable[..., Any]:
    """A function of one item, from one that takes and returns pytrees with a leading axis.

    Any nesting of vmaps over the result becomes calls of ``run_chunk`` on at most ``width`` items,
    or off the CPU one call of ``accelerated``, if that is given. Giving the shapes of one item's
    result as ``like`` saves a trace.
    """
    run_chunk = jax.jit(numerics(run_chunk))

    def on_cpu(*args: Any) -> Any:
        return in_parts(run_chunk, args, width)

    def run_one(*args: Any) -> Any:
        args = jax.lax.stop_gradient(args)
        shapes = like
        if like is None:
            shapes = shapes_of(lambda *args: item(run_chunk(*item(args, None)), 0), *args)
        return itemwise(on_cpu, accelerated or run_chunk, args, shapes)

    return run_one


def chunked(function: Callable[..., Any], width: int) -> Callable[..., Any]:
    """A function of one item, whose vmap runs ``width`` items at a time. A job has its blocks."""
    traced = in_chunks(lambda *args: map_items(function, *args), width)
    return lambda *args: (traced if job_of(args) is None else function)(*args)


def branch(needed: jax.Array, function: Callable, args: tuple, otherwise: Any, width: int) -> Any:
    """`only_if` inside a program."""

    def together(needed: jax.Array, args: tuple, otherwise: Any) -> Any:
        def run() -> Any:
            found = map_items(function, *args)
            return found if len(needed) == 1 else jax.vmap(select)(needed, found, otherwise)

        return jax.lax.cond(needed.any(), run, lambda: otherwise)

    def gathered(width: int, needed: jax.Array, args: tuple, otherwise: Any) -> Any:
        if len(needed) <= width:
            return together(needed, args, otherwise)
        # Most batches need nothing, and then they are not even sorted.
        run = functools.partial(in_groups, width, needed, args, otherwise)
        return jax.lax.cond(needed.any(), run, lambda: otherwise)

    def in_groups(width: int, needed: jax.Array, args: tuple, otherwise: Any) -> Any:
        total, count = len(needed), needed.sum(dtype=jnp.int32)
        order, places = jnp.argsort(~needed, stable=True), jnp.cumsum(needed, dtype=jnp.int32) - 1

        def run(chunk: jax.Array, results: Any) -> Any:
            # The last chunk is filled with copies of its last item.
            rows = order[jnp.minimum(chunk * width + jnp.arange(width), count - 1)]
            found = map_items(function, *item(args, rows))
            put = functools.partial(jax.lax.dynamic_update_slice_in_dim, axis=0)
            return jax.tree.map(lambda old, new: put(old, new, chunk * width), results, found)

        # The results are packed and then picked out, because XLA makes a loop of each scatter.
        size = total + -total % width
        blank = jax.tree.map(lambda a: jnp.zeros((size, *a.shape[1:]), a.dtype), otherwise)
        packed = jax.lax.fori_loop(0, -(-count // width), run, blank)
        return jax.vmap(select)(needed, item(packed, places), otherwise)

    arguments = jax.lax.stop_gradient((needed, args, otherwise))
    widths = width, most_items(jax.tree.leaves(arguments[1]), _BRANCH_COPIES)
    on_cpu, elsewhere = (functools.partial(gathered, most) for most in widths)
    return itemwise(on_cpu, elsewhere, arguments, otherwise)


def over_lanes(
    kernel: Callable[..., Any], size: int, like: Any = None, accelerated: Callable | None = None
) -> Callable[..., Any]:
    """A function of single matrices, from a kernel on lanes of matrices of about this size.

    Off the CPU, an ``accelerated`` kernel takes its place. ``like`` is as in `in_chunks`.
    """

    def on_items(kernel: Callable[..., Any]) -> Callable[..., Any]:
        def run_chunk(*args: Any) -> Any:
            found = kernel(*jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), args))
            return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), found)

        return run_chunk

    elsewhere = accelerated and on_items(accelerated)
    return in_chunks(on_items(kernel), lane_count(size), accelerated=elsewhere, like=like)


def lane_count(size: int) -> int:
    """As many matrices as keep a kernel's working set in the cache."""
    counts = (4, MOST_LANES), (12, 32), (20, 16), (48, 8)
    return next((count for largest, count in counts if size <= largest), 1)
