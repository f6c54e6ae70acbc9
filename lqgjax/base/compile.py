"""Compilation that does not depend on the caller's JAX settings."""

import functools
import inspect
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, cast

import jax
import jaxlib
from jax.sharding import get_abstract_mesh, use_abstract_mesh

from .contexts import Function, numerics
from .errors import InputError
from .itemwise import NO_MESH, each, itemwise
from .trees import Tree

# XLA takes options only for a whole program. While this is set, each call is one, and has them.
outermost_options: ContextVar[dict | None] = ContextVar("outermost_options", default=None)


def cpu_options(*, optimize: bool) -> dict[str, Any]:
    """XLA's options for compiling sooner. With ``optimize`` the code is no slower for them."""
    old = jaxlib.__version__.startswith("0.10.")  # Later releases reject this one.
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False} if old else {}
    return options if optimize else options | {"xla_backend_optimization_level": 0}


@functools.cache
def _jit(function: Callable, static: tuple[str, ...], options: tuple) -> Callable:
    return jax.jit(function, static_argnames=static, compiler_options=dict(options))


def with_options(
    function: Callable, options: dict, static: tuple, /, *args: Any, **kwargs: Any
) -> Any:
    """A compiled function's result. XLA's options change, so one it rejects costs only time."""
    try:
        return _jit(function, static, tuple(options.items()))(*args, **kwargs)
    except jax.errors.JaxRuntimeError:
        return function(*args, **kwargs)


def compiled(*static: str) -> Callable[[Function], Function]:
    """`jax.jit` with `numerics`, under any mesh. The arguments name the static parameters."""

    def decorate(function: Function) -> Function:
        run = jax.jit(numerics(function), static_argnames=static)

        @functools.partial(jax.jit, static_argnames=static)
        @functools.wraps(function)
        def run_without_mesh(*args: Any, **kwargs: Any) -> Any:
            bound = inspect.signature(function).bind(*args, **kwargs)
            fixed = {name: bound.arguments.pop(name) for name in static if name in bound.arguments}

            def one(arguments: dict) -> Any:
                call = inspect.BoundArguments(bound.signature, arguments | fixed)
                return run(*call.args, **call.kwargs)

            batch = functools.partial(each, one)
            return itemwise(batch, batch, (bound.arguments,), shapes_of(one, bound.arguments))

        @functools.wraps(function)
        def dispatch(*args: Any, **kwargs: Any) -> Any:
            if has_mesh((args, kwargs)):
                return run_without_mesh(*args, **kwargs)
            if (options := outermost_options.get()) is None:
                return run(*args, **kwargs)
            previous = outermost_options.set(None)
            try:
                return with_options(run, options, static, *args, **kwargs)
            finally:
                outermost_options.reset(previous)

        return cast(Function, dispatch)

    return decorate


def has_mesh(tree: Any) -> bool:
    """Whether a mesh is set, or any array is on one."""
    arrays = (a for a in jax.tree.leaves(tree) if isinstance(a, jax.Array))
    return not (
        get_abstract_mesh().empty and all(jax.typeof(a).sharding.mesh.empty for a in arrays)
    )


def shapes_of(function: Callable[..., Any], *args: Any) -> Any:
    """`jax.eval_shape`, whatever mesh the arguments are on."""
    types = jax.tree.map(jax.typeof, args)
    with use_abstract_mesh(NO_MESH):
        shapes = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type), types
        )
        return jax.eval_shape(function, *shapes)


def with_derivative_of(plain: Function, quick: Callable[..., Any]) -> Function:
    """A function that is ``quick``, except that under a derivative it is the equal ``plain``."""
    function = jax.custom_jvp(numerics(lambda *args: quick(*jax.lax.stop_gradient(args))))
    function.defjvp(numerics(functools.partial(jax.jvp, plain)))
    return cast(Function, function)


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
