"""How the command sets JAX up."""

import contextlib
import os
from collections.abc import Callable

from .console import note


def start_jax() -> None:
    """Turn on float64, without starting a backend. `main` calls this."""
    import jax

    jax.config.update("jax_enable_x64", True)
    # Recording where each operation came from is a good part of the time to trace it.
    jax.config.update("jax_traceback_in_locations_limit", 0)


def progress(states: int) -> Callable[[str], None] | None:
    """The callback that prints each round for a large plant, or None for a small one.

    A program that calls back cannot be stored in the cache, and a small plant takes far longer to
    compile than to solve.
    """
    from ..run.method_sizes import LARGEST_UNOPTIMIZED

    return note if states > LARGEST_UNOPTIMIZED else None


def use_cpu_devices(count: int) -> None:
    """Allow this many devices on a CPU. Call it before anything makes a JAX array.

    The user's own setting comes first, and so does a backend that has already started.
    """
    import jax

    flags = os.getenv("XLA_FLAGS", "")
    if (
        jax.config.values["jax_num_cpu_devices"] < 0
        and "force_host_platform_device_count" not in flags
    ):
        # JAX refuses the setting once a backend has started.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", count)
