"""`compiled`, the one way in which a function of arrays becomes a program.

Under a JAX transform it is `jax.jit`. On concrete arrays it is a job of the runner, which keeps the
program, and cuts a batch into blocks for every core or device.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, cast

import jax

from ..base.meshes import has_mesh
from ..base.numerics import Function, numerics
from .block_sizes import Block
from .itemwise import itemwise, map_items, shapes_of
from .jobs import Pending, is_concrete, launch, stage


def compiled(
    *static: str, block: Block = Block.SAMPLED, long: bool = False, stages: Callable | None = None
) -> Callable[[Function], Function]:
    """Compile a function of one item, whatever the caller's JAX settings and mesh.

    Args:
        *static: The names of its static parameters.
        block: The kind of work that it does, which sets how many items a core takes at a time.
        long: Whether it runs long even on one small problem, and so is always optimized.
        stages: An equal function for concrete arrays, which only passes them from one compiled
            function to the next.
    """

    def decorate(function: Function) -> Function:
        names = list(inspect.signature(function).parameters)
        jitted = jax.jit(numerics(function), static_argnames=static)

        @functools.partial(jax.jit, static_argnames="fixed")
        def without_mesh(arguments: dict, fixed: tuple) -> Any:
            def one(arguments: dict) -> Any:
                return jitted(**arguments, **dict(fixed))

            batch = functools.partial(map_items, one)
            return itemwise(batch, batch, (arguments,), shapes_of(one, arguments))

        @functools.wraps(function)
        def dispatch(*args: Any, **kwargs: Any) -> Any:
            arguments = dict(zip(names[: len(args)], args, strict=True)) | kwargs
            fixed = tuple((name, arguments.pop(name)) for name in static if name in arguments)
            values = tuple(arguments[name] for name in names if name in arguments)
            leaves = jax.tree.leaves(values)

            def in_job(*values: Any) -> Any:
                given = dict(zip((n for n in names if n in arguments), values, strict=True))
                if stages is not None:
                    return stages(**given, **dict(fixed))
                items = block.items(getattr(jax.tree.leaves(values)[0], "shape", ()))
                return stage(jitted, fixed, given, items, long)

            if any(isinstance(a, Pending) for a in leaves):
                return in_job(*values)
            if leaves and is_concrete(leaves):
                return launch(in_job, values, function.__name__, optimize=stages is None)
            if has_mesh(leaves):
                return without_mesh(arguments, fixed)
            return jitted(**arguments, **dict(fixed))

        dispatch.jitted = jitted  # type: ignore[attr-defined]
        return cast(Function, dispatch)

    return decorate


def staged(*static: str) -> Callable[[Function], Function]:
    """`compiled`, for a function that is its own ``stages``."""
    return lambda function: compiled(*static, stages=function)(function)
