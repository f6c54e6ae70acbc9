"""Running a function on another thread, or on this one if Python can start no more."""

import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax

from ..base.jax_insides import without_debug_checks


def with_present_settings(function: Callable) -> Callable:
    """The function, wrapped to run on another thread with the settings of JAX that this one has.

    A setting that is made in a ``with`` block holds only for the thread that made it.
    """
    flags: list[Any] = [jax.enable_x64, jax.default_device]
    flags += [jax.threefry_partitionable, jax.default_prng_impl]
    values = [flag.value for flag in flags]

    def run(*args: Any) -> Any:
        with contextlib.ExitStack() as settings, without_debug_checks():
            for flag, value in zip(flags, values, strict=True):
                settings.enter_context(flag(value))
            return function(*args)

    return run


def in_background(function: Callable[..., Any], *args: Any, future: Future | None = None) -> Future:
    """Start ``function(*args)``. Its result or its error goes to the future, or to a new one.

    A caller's thread may outlive the main thread. `concurrent.futures` then refuses all work, and
    Python 3.12 refuses to start a thread, so in that case the function runs at once.
    """
    outcome: Future = future or Future()

    def run() -> None:
        try:
            outcome.set_result(function(*args))
        except BaseException as error:
            outcome.set_exception(error)

    try:
        threading.Thread(target=run, name="lqgjax").start()
    except RuntimeError:
        run()
    return outcome
