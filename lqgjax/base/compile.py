"""Compilation that does not depend on the caller's JAX settings."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, cast

import jax
import jaxlib
import numpy as np
from jax.sharding import get_abstract_mesh, use_abstract_mesh

from .contexts import Function, numerics
from .itemwise import NO_MESH, each, itemwise
from .trees import is_traced

# XLA takes options only for a whole program. While this is set, each outermost call of a compiled
# function goes to it, as the function, the names of its static parameters, args and kwargs.
interceptor: ContextVar[Callable | None] = ContextVar("interceptor", default=None)


@contextlib.contextmanager
def intercepted(handler: Callable | None) -> Iterator[None]:
    """Set the `interceptor` for a while."""
    previous = interceptor.set(handler)
    try:
        yield
    finally:
        interceptor.reset(previous)


def cpu_options(*, optimize: bool) -> dict[str, Any]:
    """XLA's options for compiling sooner. With ``optimize`` the code is no slower for them."""
    options: dict[str, Any] = {}
    if jaxlib.__version__.startswith("0.10."):  # Later releases reject the first.
        options = {"xla_cpu_use_fusion_emitters": False, "xla_llvm_disable_expensive_passes": True}
    return options if optimize else options | {"xla_backend_optimization_level": 0}


def given_options(function: Callable, static: tuple[str, ...], options: tuple) -> Callable:
    """A compiled function with XLA's options. They change, so one it rejects costs only time."""
    tuned = jax.jit(function, static_argnames=static, compiler_options=dict(options))

    def run(*args: Any, **kwargs: Any) -> Any:
        try:
            return tuned(*args, **kwargs)
        except jax.errors.JaxRuntimeError:
            return function(*args, **kwargs)

    return run


_kept = functools.cache(given_options)


def with_options(
    options: dict, function: Callable, static: tuple, args: tuple, kwargs: dict
) -> Any:
    """The result of `given_options`, which is compiled once."""
    return _kept(function, static, tuple(options.items()))(*args, **kwargs)


def on_one_core(**more: Any) -> Callable:
    """An `interceptor` for work that has a core to itself, which XLA should not split further."""
    options = cpu_options(optimize=True) | {
        "xla_cpu_multi_thread_eigen": False,
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    }
    return functools.partial(with_options, options | more)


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
            if (handler := interceptor.get()) is None:
                return run(*args, **kwargs)
            with intercepted(None):
                return handler(run, static, args, kwargs)

        return cast(Function, dispatch)

    return decorate


def has_mesh(tree: Any) -> bool:
    """Whether a mesh is set, or any array is on one."""
    return not get_abstract_mesh().empty or any(map(_is_on_mesh, jax.tree.leaves(tree)))


def _is_on_mesh(a: Any) -> bool:
    if isinstance(a, np.ndarray) or not isinstance(a, jax.Array):
        return False
    return not jax.typeof(a).sharding.mesh.empty


def is_transformed(tree: Any) -> bool:
    """Whether the call is under a JAX transform or a mesh."""
    # Inside a caller's jit, even a constant is traced.
    return is_traced((tree, jax.device_put(0))) or has_mesh(tree)


def shapes_of(function: Callable[..., Any], *args: Any) -> Any:
    """`jax.eval_shape`, whatever mesh the arguments are on."""
    types = jax.tree.map(jax.typeof, args)
    with use_abstract_mesh(NO_MESH):
        shapes = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type), types
        )
        return jax.eval_shape(function, *shapes)
