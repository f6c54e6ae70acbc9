"""One problem with concrete values, which most often takes longer to compile than to solve.

So it is first compiled `lean`, in stages and with little optimization. Only if that fails to solve
it are the whole programs compiled.
"""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from .compile import is_transformed
from .contexts import SMALL, lean
from .stages import in_stages

Returned = TypeVar("Returned")


def in_a_hurry(
    function: Callable[..., Returned],
    *args: Any,
    stages: Callable[..., Returned] | None = None,
    lean_first: bool = True,
    optimize: bool = False,
    **static: Any,
) -> Returned:
    """``function(*args, **static)``, which fails by a status other than OK, or else by NaN.

    ``stages`` is the same function in the form that `in_stages` takes. ``optimize`` is for one that
    runs long even on a small problem.
    """
    if is_transformed(args):
        return function(*args, **static)
    arrays = jax.tree.leaves(args)
    devices = {d for a in (*arrays, jax.device_put(0)) for d in getattr(a, "devices", set)()}
    run = functools.partial(function, *args, **static)
    if [device.platform for device in devices] == ["cpu"]:
        large = any(size > SMALL for a in arrays for size in np.shape(a))
        staged = functools.partial(stages or function, **static)
        run = functools.partial(in_stages, staged, *args, optimize=optimize or large)
    with _without_collection():
        if lean_first:
            with lean(True):
                result = run()
            if not failures(result, 0).any():
                return result
        return run()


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
