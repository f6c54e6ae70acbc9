"""Arithmetic that does not depend on the caller's JAX settings."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])


def setting(name: str) -> Any:
    """The value of JAX's option ``jax_<name>``, as it is for this thread."""
    return getattr(jax.config, f"jax_{name}")


def numerics(function: Function) -> Function:
    """The function, wrapped to trace with full-precision products and the usual promotion rules.

    GPUs otherwise multiply float32 matrices with ten-bit mantissas. Derivative and batching rules
    are traced after the function that owns them has returned, so they need this too.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
        ):
            return function(*args, **kwargs)

    return cast(Function, wrapped)
