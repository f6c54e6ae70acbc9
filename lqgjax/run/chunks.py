"""How iterative solvers and rarely needed branches run under `jax.vmap`.

Left alone, vmap runs every item for as long as the slowest one, on arrays too large for the cache,
and it computes both sides of every branch. On a CPU the functions here cut the batch into *chunks*
of ``width`` items and run one chunk at a time, so a slow item holds up only its own chunk. An
accelerator takes as many items at once as `scratch.py` allows. `itemwise.py` is what lets a
function of one item see the whole batch.

No result has a derivative, since the arguments pass through `jax.lax.stop_gradient`. The caller
supplies one.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ..base.numerics import numerics
from ..base.trees import item, select
from .block_sizes import Block, lane_count
from .blocks import in_parts
from .itemwise import itemwise, map_items, shapes_of
from .jobs import job_of
from .scratch import most_items

# How many of the items that need a branch a CPU gathers at a time, by default. One such item costs
# as much as this many, and a smaller number makes more passes when many need it.
RARE_WIDTH = Block.SAMPLED
# The ``copies`` of `most_items` for a branch off the CPU. A branch lies inside a call whose scratch
# is already bounded, so this is less than `scratch.COPIES`. Only a branch whose arguments are far
# larger than the call's is cut again.
_BRANCH_COPIES = 16


def in_chunks(
    run_chunk: Callable, width: int, *, accelerated: Callable | None = None, like: Any = None
) -> Callable[..., Any]:
    """A function of one item, made from one that takes and returns pytrees with a leading axis.

    On a CPU, any nesting of vmaps over the result becomes calls of ``run_chunk`` on at most
    ``width`` items. Elsewhere it becomes one call on all the items, of ``accelerated`` if that is
    given, and otherwise of ``run_chunk``. Giving the shapes of one item's result as ``like`` saves
    a trace.
    """
    run_chunk = jax.jit(numerics(run_chunk))

    def on_cpu(*args: Any) -> Any:
        return in_parts(run_chunk, args, width)

    def run_one(*args: Any) -> Any:
        args = jax.lax.stop_gradient(args)
        shapes = like
        if like is None:
            # Trace a chunk of one item. The index None adds its axis, and 0 takes it off.
            shapes = shapes_of(lambda *args: item(run_chunk(*item(args, None)), 0), *args)
        return itemwise(on_cpu, accelerated or run_chunk, args, shapes)

    return run_one


def chunked(function: Callable[..., Any], width: int) -> Callable[..., Any]:
    """A function of one item, wrapped so that its vmap on a CPU runs ``width`` items at a time.

    On the pending arrays of a job the function is called as it is, since a job cuts its own blocks.
    """
    traced = in_chunks(lambda *args: map_items(function, *args), width)
    return lambda *args: (traced if job_of(args) is None else function)(*args)


def branch(needed: jax.Array, function: Callable, args: tuple, otherwise: Any, width: int) -> Any:
    """``function(*args)`` if ``needed``, and else ``otherwise``: `only_if` inside a traced program.

    Under vmap, `jax.lax.cond` would run the function for every item, even if none needed it. Here
    it does not run at all unless some item does. In a batch of more than ``width`` items, those
    that need it are gathered into chunks, and only those chunks run. Off the CPU, a chunk is as
    wide as memory allows.
    """

    def all_at_once(needed: jax.Array, args: tuple, otherwise: Any) -> Any:
        """Run the function on every item if any needs it, and keep the results that are needed."""

        def run() -> Any:
            computed = map_items(function, *args)
            return computed if len(needed) == 1 else jax.vmap(select)(needed, computed, otherwise)

        return jax.lax.cond(needed.any(), run, lambda: otherwise)

    def for_batch(width: int, needed: jax.Array, args: tuple, otherwise: Any) -> Any:
        """The branch for a batch of any length, with at most ``width`` items at a time."""
        if len(needed) <= width:
            return all_at_once(needed, args, otherwise)
        # Most batches need nothing, and then they are not even sorted.
        run = functools.partial(chunk_by_chunk, width, needed, args, otherwise)
        return jax.lax.cond(needed.any(), run, lambda: otherwise)

    def chunk_by_chunk(width: int, needed: jax.Array, args: tuple, otherwise: Any) -> Any:
        """Run the function on the items that need it, a chunk at a time."""
        total, count = len(needed), needed.sum(dtype=jnp.int32)
        # `order` lists the rows of the items that need the function first. `places` is the inverse:
        # where each such item stands in that list. What the others pick is discarded.
        order, places = jnp.argsort(~needed, stable=True), jnp.cumsum(needed, dtype=jnp.int32) - 1

        def run(chunk: jax.Array, results: Any) -> Any:
            # The last chunk is filled with copies of its last item.
            rows = order[jnp.minimum(chunk * width + jnp.arange(width), count - 1)]
            computed = map_items(function, *item(args, rows))
            put = functools.partial(jax.lax.dynamic_update_slice_in_dim, axis=0)
            return jax.tree.map(lambda old, new: put(old, new, chunk * width), results, computed)

        # The results are written side by side, in an array of a whole number of chunks, and then
        # each item picks out its own. Writing them to their rows would be a scatter, and XLA makes
        # a loop of each scatter.
        size = total + -total % width
        blank = jax.tree.map(lambda a: jnp.zeros((size, *a.shape[1:]), a.dtype), otherwise)
        packed = jax.lax.fori_loop(0, -(-count // width), run, blank)
        return jax.vmap(select)(needed, item(packed, places), otherwise)

    arguments = jax.lax.stop_gradient((needed, args, otherwise))
    widths = width, most_items(jax.tree.leaves(arguments[1]), _BRANCH_COPIES)
    on_cpu, elsewhere = (functools.partial(for_batch, most) for most in widths)
    return itemwise(on_cpu, elsewhere, arguments, otherwise)


def over_lanes(
    kernel: Callable[..., Any], size: int, like: Any = None, accelerated: Callable | None = None
) -> Callable[..., Any]:
    """A function of single matrices, from a kernel on lanes of matrices of about ``size`` rows.

    Lanes are matrices stacked along a last axis, so the axis of items is moved there and back. Off
    the CPU, an ``accelerated`` kernel takes the place of ``kernel``, if it is given. ``like`` is as
    in `in_chunks`.
    """

    def on_items(kernel: Callable[..., Any]) -> Callable[..., Any]:
        def run_chunk(*args: Any) -> Any:
            lanes = kernel(*jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), args))
            return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), lanes)

        return run_chunk

    elsewhere = accelerated and on_items(accelerated)
    return in_chunks(on_items(kernel), lane_count(size), accelerated=elsewhere, like=like)
