"""Cutting an axis into blocks of one size.

`on_threads` does it for concrete arrays, so that one program serves every count. `in_parts` does it
inside a program, to bound the working set.
"""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .threads import in_background, with_present_settings


def core_count() -> int:
    """The cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def on_threads(
    workers: Sequence[Callable], arrays: list, mapped: list[bool], size: int | None, results: list
) -> None:
    """Fill ``results`` block by block, with a thread for each worker.

    Args:
        workers: Compiled functions of a block's arrays. The calling thread runs the first.
        arrays: The arguments of the whole batch.
        mapped: Whether each array has a row for each item. The items share the others.
        size: The rows of a block, of which the last is padded with copies of the last item. With
            None, a block is one item with no leading axis.
        results: NumPy arrays with a row for each item, which are written in place.
    """
    count, width = len(results[0]), size or 1
    # The first row of each block that is still to do. All the threads pop from the end of this
    # list, which needs no lock, since a pop is atomic.
    firsts = list(range(0, count, width))[::-1]

    def start(worker: Callable) -> tuple[int, list] | None:
        """Launch the next block, if any is left. Returns its first row and its results."""
        try:
            first = firsts.pop()
        except IndexError:
            return None
        rows: Any = slice(first, first + width) if size else first
        if first + width > count:
            rows = np.minimum(np.arange(first, first + width), count - 1)
        block = (a[rows] if is_mapped else a for a, is_mapped in zip(arrays, mapped, strict=True))
        return first, worker(*block)

    @with_present_settings
    def work(worker: Callable) -> None:
        block = start(worker)
        while block:
            first, outputs = block
            # JAX returns before a program has finished. So the next block is queued now, and the
            # device works while this one is copied. Near the end that would take a block from an
            # idle thread, and is not done.
            block = start(worker) if len(firsts) >= len(workers) else None
            for whole, part in zip(results, map(np.asarray, outputs), strict=True):
                whole[first : first + width] = part[: count - first] if size else part
            block = block or start(worker)

    others: list[Future] = []
    try:
        others += (in_background(work, worker) for worker in workers[1 : len(firsts)])
        work(workers[0])
    finally:
        firsts.clear()  # After an interruption, the others take no more.
        wait(others)
    for other in others:
        other.result()


def in_parts(function: Callable[..., Any], args: tuple, most: int, axis: int = 0) -> Any:
    """``function(*args)``, on at most ``most`` entries at a time of the first or the last axis.

    ``axis`` is 0 or -1. The parts run in a loop inside the program, so they all have one size. The
    last part may overlap the one before, so that nothing is padded or copied whole.
    """
    total = jax.tree.leaves(args)[0].shape[axis]
    if total <= most:
        return function(*args)
    # Take the fewest parts, and then the least size that covers the axis, to keep the overlap
    # small. jit lets the search for the shapes and the loop share one trace of the function.
    count, function = -(-total // most), jax.jit(function)
    size = -(-total // count)

    def part(first: Any) -> Any:
        take = functools.partial(jax.lax.dynamic_slice_in_dim, allow_negative_indices=False)
        return function(*jax.tree.map(lambda a: take(a, first, size, axis % a.ndim), args))

    def blank(a: Any) -> jax.Array:
        return jnp.zeros((*a.shape[:-1], total) if axis else (total, *a.shape[1:]), a.dtype)

    def fill(number: jax.Array, results: Any) -> Any:
        first = jnp.minimum(number * size, total - size)
        put = functools.partial(jax.lax.dynamic_update_slice_in_dim, allow_negative_indices=False)
        return jax.tree.map(lambda a, b: put(a, b, first, axis % a.ndim), results, part(first))

    return jax.lax.fori_loop(0, count, fill, jax.tree.map(blank, jax.eval_shape(part, 0)))
