"""Compilation that does not depend on the caller's JAX settings."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from .errors import InputError

Tree = TypeVar("Tree")
Function = TypeVar("Function", bound=Callable[..., Any])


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


def compiled(*static: str) -> Callable[[Function], Function]:
    """`jax.jit` with `numerics`. The arguments are the names of the static parameters."""

    def decorate(function: Function) -> Function:
        return cast(Function, jax.jit(numerics(function), static_argnames=static))

    return decorate


def refuse_derivative(arguments: Tree, name: str, instead: str) -> Tree:
    """The arguments of a function that has no derivative. Asking for one raises, and is not 0."""

    @jax.custom_jvp
    def identity(arguments: Tree) -> Tree:
        return arguments

    @identity.defjvp
    def refuse(primals: tuple, tangents: tuple) -> tuple:
        raise InputError(
            f"{name} has no derivative. Apply jax.lax.stop_gradient to its arguments, or {instead}."
        )

    return identity(arguments)
