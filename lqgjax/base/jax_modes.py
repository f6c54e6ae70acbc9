"""Two of JAX's modes that a call has to allow for: its search for NaN, and 32-bit precision."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .checks import in_available_precision
from .jax_insides import without_debug_checks
from .trees import with_fields


def _without_placeholders(result: Any) -> Any:
    """A result with +inf for the NaN that only marks an unused entry.

    The result's class names such fields in ``_placeholders``. A caller's own `jax.jit` would stop
    at them if it returned the result.
    """
    fields = {name: getattr(result, name) for name in getattr(result, "_placeholders", ())}
    filled = {name: jnp.where(a != a, np.inf, a) for name, a in fields.items()}
    return with_fields(result, **filled) if filled else result


def in_any_mode(function: Callable) -> Callable:
    """A public function, wrapped to work with `jax_debug_nans` on, or with `jax_enable_x64` off."""

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        args, kwargs = in_available_precision((args, kwargs))
        stops_at_nan = jax.debug_nans.value
        with without_debug_checks():
            result = function(*args, **kwargs)
            return _without_placeholders(result) if stops_at_nan else result

    return run
