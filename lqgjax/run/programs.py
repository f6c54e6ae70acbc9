"""`compiled`, the one way in which a function of arrays becomes a program.

What a call of such a function does depends on its arguments:

- On concrete arrays, alone or under one `jax.vmap`, it starts a job (`jobs.py`). A job keeps its
  programs in memory and on disk, and cuts a batch into blocks for every core or device.
- On the `Pending` arrays of a job that has started, it is one more stage of that job.
- On a mesh it is `jax.jit` inside `itemwise`, so that each device runs it on its own items.
- Under any other JAX transform it is plain `jax.jit`.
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
        stages: A function with the same result, which a job calls in its place. It gets `Pending`
            arrays, so it can do no arithmetic, and only passes them from one compiled function to
            the next. Those compile side by side, and a fallback only if some item needs it.
    """

    def decorate(function: Function) -> Function:
        names = list(inspect.signature(function).parameters)
        jitted = jax.jit(numerics(function), static_argnames=static)

        @functools.partial(jax.jit, static_argnames="fixed")
        def without_mesh(arguments: dict, fixed: tuple) -> Any:
            """The call on a mesh. `itemwise` hides the mesh, so the function need not know it."""

            def one(arguments: dict) -> Any:
                return jitted(**arguments, **dict(fixed))

            batch = functools.partial(map_items, one)
            return itemwise(batch, batch, (arguments,), shapes_of(one, arguments))

        @functools.wraps(function)
        def dispatch(*args: Any, **kwargs: Any) -> Any:
            arguments = dict(zip(names[: len(args)], args, strict=True)) | kwargs
            # The static arguments are held as pairs, which can be hashed. The others are put in the
            # order of the signature, so that the first leaf does not depend on the call's form.
            fixed = tuple((name, arguments.pop(name)) for name in static if name in arguments)
            values = tuple(arguments[name] for name in names if name in arguments)
            leaves = jax.tree.leaves(values)

            def in_job(*values: Any) -> Any:
                """The pending result, from the pending arguments that are not static."""
                pending = dict(zip((n for n in names if n in arguments), values, strict=True))
                if stages is not None:
                    return stages(**pending, **dict(fixed))
                # The first array, such as a plant's A, stands for the size of the problem.
                block_size = block.items(getattr(jax.tree.leaves(values)[0], "shape", ()))
                return stage(jitted, fixed, pending, block_size, long)

            if any(isinstance(a, Pending) for a in leaves):
                return in_job(*values)
            if leaves and is_concrete(leaves):
                # A lone program is always optimized. A chain of stages has more to compile, and on
                # one small problem is left unoptimized.
                return launch(in_job, values, function.__name__, optimize=stages is None)
            if has_mesh(leaves):
                return without_mesh(arguments, fixed)
            return jitted(**arguments, **dict(fixed))

        # For a caller that needs plain jit, with none of the choices above.
        dispatch.jitted = jitted  # type: ignore[attr-defined]
        return cast(Function, dispatch)

    return decorate


def staged(*static: str) -> Callable[[Function], Function]:
    """`compiled`, for a function that only passes arrays between other compiled functions.

    Such a function serves as its own ``stages``.
    """
    return lambda function: compiled(*static, stages=function)(function)
