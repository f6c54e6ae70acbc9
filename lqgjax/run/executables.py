"""From a function and the types of its arguments to machine code: in memory, on disk, or new.

Tracing holds Python's lock and compiling does not, so a program compiles in the background while
the next one is traced.
"""

import collections
import contextlib
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import jaxlib
from jax.extend.backend import register_backend_cache

from ..base.numerics import setting
from . import cache
from .threads import in_background

# Thousands of live executables would exhaust a process's memory maps.
_MOST_KEPT = 256
_SECONDS_BEFORE_NOTICE = 1.5
_SETTINGS = ("enable_x64", "threefry_partitionable", "default_prng_impl", "random_seed_offset")


class Type(NamedTuple):
    """One item of an array, and whether the array has a leading axis of items."""

    shape: tuple[int, ...]
    dtype: Any
    weak: bool
    batched: bool


class Call(NamedTuple):
    """All that a program follows from.

    Attributes:
        function: A jitted function of one item.
        static: Its static arguments, as pairs.
        structure: That of the dict of its other arguments.
        types: Those of their leaves.
        size: The items in a block, or None for one item with no leading axis.
        options: XLA's, as pairs.
        device: Where it runs.
    """

    function: Any
    static: tuple
    structure: Any
    types: tuple[Type, ...]
    size: int | None
    options: tuple
    device: Any


class Program(NamedTuple):
    """A function from leaves to leaves, with the structure and the types of its result."""

    structure: Any
    types: list[Type]
    executable: Future


def cpu_options(*, optimize: bool, one_core: bool = False) -> dict[str, Any]:
    """XLA's options for compiling sooner. With ``optimize`` the code is no slower for them."""
    options: dict[str, Any] = {} if optimize else {"xla_backend_optimization_level": 0}
    if jaxlib.__version__.startswith("0.10."):  # Later releases reject the first.
        options |= {"xla_cpu_use_fusion_emitters": False, "xla_llvm_disable_expensive_passes": True}
    if one_core:
        options["xla_cpu_multi_thread_eigen"] = False
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    return options


def default_device() -> Any:
    """Where JAX puts an array that has no place of its own."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


class _Programs(collections.OrderedDict):
    """Those in memory, with the latest used last."""

    __hash__ = object.__hash__  # type: ignore[assignment]

    def cache_clear(self) -> None:
        self.clear()


_programs, _making = _Programs(), threading.RLock()
register_backend_cache(_programs, "lqgjax's programs")


def _key(call: Call) -> tuple[Call, tuple]:
    return call, tuple(map(setting, _SETTINGS))


def program_of(call: Call, started: Callable[[Future], None]) -> Program:
    """The program, which may still be compiling. Threads that need the same one make it once."""
    key = _key(call)
    with _making:
        program = _programs.pop(key, None)
        # A compilation can fail for a passing reason, such as lack of memory. So try it again.
        if program is None or (program.executable.done() and program.executable.exception()):
            program = _made(*key, started)
        _programs[key] = program
        if len(_programs) > _MOST_KEPT:
            _programs.popitem(last=False)
    return program


def _outline(structure: Any, leaves: Any) -> Any:
    return jax.tree.unflatten(structure, range(len(leaves))), list(leaves)


def _made(call: Call, settings: tuple, started: Callable[[Future], None]) -> Program:
    name, path = f"{call.function.__module__}.{call.function.__qualname__}", None
    executable: Future = Future()
    if call.device.platform == "cpu" and name.startswith("lqgjax.") and "<" not in name:
        given = call.static, _outline(call.structure, call.types), call.size, call.options
        path = cache.path_of((name, given, call.device.id, _sharding(call) is None, settings))
    if path is not None and (stored := cache.load(path, call.device)):
        (result, types), loaded = stored
        executable.set_result(loaded)
        return Program(jax.tree.structure(result), types, executable)

    started(executable)
    try:
        lowered, structure, types = _lowered(call, unique=path is not None)
    except BaseException:
        executable.cancel()
        raise
    x64, most = jax.enable_x64.value, cache.limit()

    def finish() -> jax.stages.Compiled:
        with jax.enable_x64(x64):
            found = _compiled(lowered, dict(call.options))
        if path is not None:
            cache.store(path, _outline(structure, types), found, most)
        return found

    in_background(finish, future=executable)
    return Program(structure, types, executable)


def _sharding(call: Call) -> Any:
    """None on the default device, so that results there are not committed to it."""
    return (
        None if call.device == default_device() else jax.sharding.SingleDeviceSharding(call.device)
    )


def _lowered(call: Call, unique: bool) -> tuple[jax.stages.Lowered, Any, list[Type]]:
    structures, block = [], () if call.size is None else (call.size,)

    def run(*leaves: Any) -> list:
        arguments = jax.tree.unflatten(call.structure, leaves) | dict(call.static)
        found, structure = jax.tree.flatten(call.function(**arguments))
        structures.append(structure)
        return found

    # An executable that came from JAX's own cache is serialized without its code. A new name keeps
    # it from coming from there.
    run.__name__ = call.function.__name__ + f"_{os.urandom(6).hex()}" * unique
    sharding = _sharding(call)
    axes = tuple(0 if t.batched else None for t in call.types)
    shapes = (
        jax.ShapeDtypeStruct(
            block * t.batched + t.shape, t.dtype, weak_type=t.weak, sharding=sharding
        )
        for t in call.types
    )
    traced = jax.jit(jax.vmap(run, axes, axis_size=call.size) if block else run).trace(*shapes)
    types = [
        Type(a.shape[len(block) :], a.dtype, a.weak_type, bool(block))
        for a in traced.jaxpr.out_avals
    ]
    return traced.lower(), structures[0], types


def _compiled(lowered: jax.stages.Lowered, options: dict) -> jax.stages.Compiled:
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:  # XLA's options change, and one it rejects costs only time.
        return lowered.compile()


class Notice:
    """On a terminal, one line that says what a long wait is for."""

    def __init__(self, name: str, shape: tuple[int, ...]) -> None:
        self.name, self.shape = name.strip("_").removesuffix("_checked"), shape
        self.awaited: list[Future] = []
        self.shown = False

    def __call__(self, executable: Future) -> None:
        """Take note of a program that is being made."""
        self.awaited.append(executable)
        if sys.stderr is not None and not sys.stderr.closed and sys.stderr.isatty():
            timer = threading.Timer(_SECONDS_BEFORE_NOTICE, self._show)
            timer.daemon = True
            with contextlib.suppress(RuntimeError):  # Python may be ending, and start no thread.
                timer.start()

    def _show(self) -> None:
        if not self.shown and not all(executable.done() for executable in self.awaited):
            self.shown = True
            size = f" for {self.shape[0]} states" if len(self.shape) == 2 else ""
            print(f"lqgjax: compiling {self.name}{size}, once...", file=sys.stderr, flush=True)
