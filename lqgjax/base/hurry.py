"""One problem with concrete values, which most often takes longer to compile than to solve.

So it is first compiled `lean`, and with little optimization. Only if that fails to solve it is the
whole program compiled.
"""

import contextlib
import contextvars
import gc
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from .compile import cpu_options, has_mesh, with_options
from .contexts import SMALL, lean
from .trees import is_traced

Returned = TypeVar("Returned")


def run_hurried(function: Callable[..., Returned], *args: Any, **static: Any) -> Returned:
    """A compiled function's result, with the `cpu_options` that suit the size of the problem."""
    arrays = jax.tree.leaves(args)
    if {d.platform for a in arrays if isinstance(a, jax.Array) for d in a.devices()} != {"cpu"}:
        return function(*args, **static)
    options = cpu_options(optimize=any(size > SMALL for a in arrays for size in np.shape(a)))
    return with_options(function, options, tuple(static), *args, **static)


# The command puts its cache of programs here.
runner = contextvars.ContextVar("runner", default=run_hurried)


def in_a_hurry(function: Callable[..., Returned], *args: Any, **static: Any) -> Returned:
    """``function(*args, **static)``, which fails by a status other than OK, or else by NaN."""
    # Inside a caller's jit, even a constant is traced.
    if is_traced((args, jax.device_put(0))) or has_mesh(args):
        return function(*args, **static)
    with lean(True), _without_collection():
        result = runner.get()(function, *args, **static)
    if not failures(result, 0).any():
        return result
    return runner.get()(function, *args, **static)


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes many objects and little garbage, so the search for it is time lost."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def failures(result: Any, batch_axes: int) -> np.ndarray:
    """Which items of a concrete result have a status other than OK or, with no status, no value."""
    if hasattr(result, "status"):
        return np.asarray(result.status) != 0
    leaves = map(np.asarray, jax.tree.leaves(result))
    return np.any([~np.isfinite(a).all(tuple(range(batch_axes, a.ndim))) for a in leaves], axis=0)
