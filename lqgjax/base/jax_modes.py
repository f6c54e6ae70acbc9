"""Two of JAX's modes that a call has to allow for: its search for NaN, and 32-bit precision."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .checks import in_available_precision
from .trees import changed


@contextlib.contextmanager
def without_debug_checks() -> Iterator[None]:
    """Turn `jax_debug_nans` and `jax_debug_infs` off for this thread.

    Our programs pass NaN and infinity to each other on a healthy problem, as the mark of a quick
    method that hands its work on, or of a round that was not needed. JAX must not stop at those.

    Leaving ``with jax.debug_nans(False)`` takes this thread's check off every jitted function for
    good, even though the flag is on again, and JAX does that itself while it traces our programs.
    Only entering ``jax.debug_nans(True)`` puts the check back, so that is done at the end.
    """
    flags = [flag for flag in (jax.debug_nans, jax.debug_infs) if flag.value]
    before = [flag.swap_local(False) for flag in flags]
    try:
        yield
    finally:
        for flag, value in zip(flags, before, strict=True):
            flag(True).__enter__()
            flag.set_local(value)


def _without_placeholders(result: Any) -> Any:
    """A result with +inf for the NaN that only marks an unused entry.

    The result's class names such fields in ``_placeholders``. A caller's own `jax.jit` would stop
    at them if it returned the result.
    """
    fields = {name: getattr(result, name) for name in getattr(result, "_placeholders", ())}
    filled = {name: jnp.where(a != a, np.inf, a) for name, a in fields.items()}
    return changed(result, **filled) if filled else result


def in_any_mode(function: Callable) -> Callable:
    """A public function that works whichever of these modes its caller has set."""

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        args, kwargs = in_available_precision((args, kwargs))
        stops_at_nan = jax.debug_nans.value
        with without_debug_checks():
            result = function(*args, **kwargs)
            return _without_placeholders(result) if stops_at_nan else result

    return run
