"""What a trace depends on besides its arguments."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])

# Up to this size, one problem takes far longer to compile than to solve.
SMALL = 32
# While this is on, the branches for hard problems are left out, and those problems fail.
lean = jax.make_user_context(default_value=False)
# A function that takes each line of progress, or None.
reporter = jax.make_user_context(default_value=None)


def numerics(function: Function) -> Function:
    """Trace a function with full-precision products and NumPy's promotion rules.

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


def report(line: str, *values: Any) -> None:
    """From traced code, pass a formatted line to the `reporter`. Without one, nothing is traced."""
    if (show := reporter.value) is not None:
        jax.debug.callback(lambda *values: show(line.format(*values)), *values)
