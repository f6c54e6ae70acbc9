"""A computation as several programs, which compile side by side.

XLA spends most of a compilation on one core, and tracing holds Python's lock. So a function that
only passes arrays from one `compiled` function to the next is first rehearsed on shapes. Each
program starts to compile as soon as it is traced, while the next is being traced.
"""

import contextvars
import functools
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax

from .compile import cpu_options, intercepted, interceptor
from .contexts import lean, reporter
from .trees import Tree, is_traced

Returned = TypeVar("Returned")
Shapes = tuple[jax.ShapeDtypeStruct, ...]

# The command puts its cache here: from a function, its shapes and a description, an equal function.
recall: contextvars.ContextVar[Callable | None] = contextvars.ContextVar("recall", default=None)
# Threads that need one program make it once.
_TRACING = threading.RLock()


class _Program(NamedTuple):
    shapes: Any
    executable: Future


def in_stages(function: Callable[..., Returned], *args: Any, optimize: bool) -> Returned:
    """``function(*args)`` for concrete arrays on the default device, which is a CPU."""

    def call(stage: Callable, _: tuple, args: tuple, kwargs: dict, rehearsing: bool) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = [a for a in leaves if hasattr(a, "dtype")]
        entries = tuple((a.shape, a.dtype) if hasattr(a, "dtype") else a for a in leaves)
        settings = lean.value, reporter.value, jax.enable_x64.value, jax.default_device.value
        with _TRACING:
            program = _program(stage, structure, entries, optimize, recall.get(), settings)
        return program.shapes if rehearsing else program.executable.result()(*arrays)

    with intercepted(functools.partial(call, rehearsing=True)):
        function(*args)
    with intercepted(functools.partial(call, rehearsing=False)):
        return function(*args)


def repeat(unfinished: Callable[[Tree], Any], step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`jax.lax.while_loop` for a step that has stages. The condition only picks a flag out."""
    if interceptor.get() is None or is_traced(state):
        return jax.lax.while_loop(unfinished, step, state)
    if isinstance(unfinished(state), jax.ShapeDtypeStruct):
        return step(state)
    while unfinished(state):
        state = step(state)
    return state


@functools.lru_cache(maxsize=128)
def _program(
    stage: Callable, structure: Any, entries: tuple, optimize: bool, recall: Any, settings: tuple
) -> _Program:
    """An entry is an array's shape and dtype, or else a static value."""
    shapes = tuple(jax.ShapeDtypeStruct(*entry) for entry in entries if isinstance(entry, tuple))

    def flat(*arrays: jax.Array) -> Any:
        given = iter(arrays)
        leaves = (next(given) if isinstance(entry, tuple) else entry for entry in entries)
        args, kwargs = jax.tree.unflatten(structure, leaves)
        return stage(*args, **kwargs)

    description = stage.__module__, stage.__qualname__, structure, entries, lean.value
    lowered = jax.jit(recall(flat, shapes, description) if recall else flat).lower(*shapes)
    pool = ThreadPoolExecutor(1)
    executable = pool.submit(_compile, lowered, optimize, jax.enable_x64.value)
    pool.shutdown(wait=False)
    return _Program(lowered.out_info, executable)


def _compile(lowered: jax.stages.Lowered, optimize: bool, x64: bool) -> jax.stages.Compiled:
    with jax.enable_x64(x64):
        try:
            return lowered.compile(cpu_options(optimize=optimize))
        except jax.errors.JaxRuntimeError:  # XLA's options change, and one it rejects is dropped.
            return lowered.compile()
