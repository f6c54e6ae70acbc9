"""What `jax.vmap` does to an iterative solver.

Left alone, vmap runs every item for as long as the slowest one, on arrays too large for the
cache. On a CPU these rules cut the batch into chunks and run one chunk at a time.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from ..base.compile import numerics
from ..base.trees import item, select

_RARE_WIDTH = 64


def in_chunks(run_chunk: Callable[..., Any], width: int) -> Callable[..., Any]:
    """A function of one item, from one that takes and returns pytrees with a leading axis.

    Any nesting of vmaps over the result becomes calls of ``run_chunk`` on at most ``width`` items.
    The result has no derivative: the caller supplies one.
    """

    @custom_vmap
    @numerics
    def run_all(*args: Any) -> Any:
        total = len(jax.tree.leaves(args)[0])
        if total <= width or jax.default_backend() != "cpu":
            return run_chunk(*args)

        count = -(-total // width)
        even = -(-total // count)

        def split(a: jax.Array) -> jax.Array:
            filler = jnp.broadcast_to(a[-1:], (count * even - total, *a.shape[1:]))
            return jnp.concatenate([a, filler]).reshape(count, even, *a.shape[1:])

        chunks = jax.lax.map(lambda chunk: run_chunk(*chunk), jax.tree.map(split, args))
        return jax.tree.map(lambda a: _merge(a)[:total], chunks)

    @run_all.def_vmap
    def fold(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        whole = jax.tree.map(
            lambda a, mapped: a if mapped else jnp.broadcast_to(a, (size, *a.shape)),
            list(args),
            list(batched),
        )
        inner = jax.tree.leaves(whole)[0].shape[1]
        flat = run_all(*jax.tree.map(_merge, whole))
        out = jax.tree.map(lambda a: a.reshape(size, inner, *a.shape[1:]), flat)
        return out, jax.tree.map(lambda _: True, out)

    def run_one(*args: Any) -> Any:
        return item(run_all(*item(jax.lax.stop_gradient(args), None)), 0)

    return run_one


def chunked(function: Callable[..., Any], width: int) -> Callable[..., Any]:
    """A function of one item, whose vmap runs ``width`` items at a time."""

    def run_chunk(*args: Any) -> Any:
        if len(jax.tree.leaves(args)[0]) == 1:
            return item(function(*item(args, 0)), None)
        return jax.vmap(function)(*args)

    return in_chunks(run_chunk, width)


def only_if(needed: jax.Array, function: Callable[..., Any], *args: Any, otherwise: Any) -> Any:
    """``function(*args)`` if needed. Under vmap, a chunk that does not need it skips the work."""

    def run_chunk(needed: jax.Array, args: tuple, otherwise: Any) -> Any:
        def run() -> Any:
            return jax.vmap(select)(needed, jax.vmap(function)(*args), otherwise)

        return jax.lax.cond(needed.any(), run, lambda: otherwise)

    return in_chunks(run_chunk, _RARE_WIDTH)(needed, args, otherwise)


def over_lanes(kernel: Callable[..., Any], size: int) -> Callable[..., Any]:
    """A function of single matrices, from a kernel on lanes of matrices of about this size."""

    def run_chunk(*args: Any) -> Any:
        out = kernel(*jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), args))
        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), out)

    return in_chunks(run_chunk, _lane_count(size))


def _lane_count(size: int) -> int:
    """As many matrices as keep a kernel's working set in the cache."""
    return 64 if size <= 4 else 32 if size <= 6 else 16 if size <= 12 else 8 if size <= 48 else 1


def _merge(a: jax.Array) -> jax.Array:
    return a.reshape(a.shape[0] * a.shape[1], *a.shape[2:])
