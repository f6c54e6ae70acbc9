"""From a function and the types of its arguments to machine code: in memory, on disk, or new.

`program_of` takes a `Call` and returns a `Program`. It looks in memory, then on disk (`cache.py`),
and only then traces and compiles. `jax.jit` would have to trace a function before it could find it
in JAX's own cache on disk, and would wait for each compilation.

Tracing holds Python's global lock and compiling does not, so a program compiles in the background
while the next one is traced.
"""

import collections
import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxlib
from jax.extend.backend import register_backend_cache

from ..base.jax_insides import type_of
from ..base.numerics import setting
from . import cache
from .placement import default_device, is_accelerator
from .threads import in_background

# The most programs to keep in memory. Thousands of live executables would exhaust a process's
# memory maps. One that is dropped is loaded or compiled again when it is next needed.
_MOST_KEPT = 256
# A compilation that ends sooner than this prints nothing.
_SECONDS_BEFORE_NOTICE = 1.5
# The settings of JAX that change what a function traces to, and so are part of a program's key.
_SETTINGS = ("enable_x64", "threefry_partitionable", "default_prng_impl", "random_seed_offset")


class Type(NamedTuple):
    """The type of an array in a job.

    Attributes:
        shape: The shape of one item.
        dtype: The dtype.
        weak: Whether JAX takes the dtype as weak, as it does that of a Python number.
        batched: Whether the array has a leading axis of items. If not, all the items share it.
    """

    shape: tuple[int, ...]
    dtype: Any
    weak: bool
    batched: bool


def type_of_whole(a: Any) -> Type:
    """The type of an array that has no axis of items."""
    whole = type_of(a)
    return Type(whole.shape, whole.dtype, whole.weak_type, batched=False)


class Call(NamedTuple):
    """All that determines a program, apart from JAX's settings. It is hashable.

    Attributes:
        function: A jitted function of one item.
        static: Its static arguments, as pairs of a name and a value.
        structure: The tree structure of the dict of its other arguments.
        types: The types of their leaves.
        device: Where it runs.
        options: XLA's compiler options, as pairs of a name and a value.
        size: The rows of a block, or None for one item with no leading axis.
        in_turn: Whether a block's items run one after another, and not under `jax.vmap`. The
            program then takes their number as its last argument, and skips the other rows.
        consumes: The name of an argument whose memory the results may take over.
    """

    function: Any
    static: tuple
    structure: Any
    types: tuple[Type, ...]
    device: Any
    options: tuple = ()
    size: int | None = None
    in_turn: bool = False
    consumes: str | None = None


class Program(NamedTuple):
    """Machine code from a list of leaves to a list of leaves, which may still be compiling.

    Attributes:
        structure: The tree structure of the result.
        types: The types of the result's leaves. They are known before the compilation ends.
        executable: The future of the compiled function.
    """

    structure: Any
    types: list[Type]
    executable: Future


def cpu_options(*, optimize: bool, one_core: bool = False) -> dict[str, Any]:
    """XLA's options for compiling sooner on a CPU.

    With ``optimize`` the code is no slower for them. Without it, the machine code is not optimized
    at all. With ``one_core``, the program does not share its operations among threads.
    """
    options: dict[str, Any] = {} if optimize else {"xla_backend_optimization_level": 0}
    if jaxlib.__version__.startswith("0.10."):  # Later releases reject the first option.
        options |= {"xla_cpu_use_fusion_emitters": False, "xla_llvm_disable_expensive_passes": True}
    if one_core:
        options["xla_cpu_multi_thread_eigen"] = False
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    return options


class _Programs(collections.OrderedDict):
    """The programs in memory, with the most recently used last.

    It is registered with JAX so that `jax.clear_caches` empties it. JAX needs such a cache to have
    a method ``cache_clear`` and a hash, which a dict lacks.
    """

    __hash__ = object.__hash__  # type: ignore[assignment]

    def cache_clear(self) -> None:
        self.clear()


_programs, _making = _Programs(), threading.RLock()
register_backend_cache(_programs, "lqgjax's programs")


def _key(call: Call) -> tuple[Call, tuple]:
    return call, tuple(map(setting, _SETTINGS))


def program_of(call: Call, started: Callable[[Future], None] = lambda _: None) -> Program:
    """The program for a call. Threads that need the same one make it once.

    If it has to be compiled, ``started`` is first called with the future of its executable.
    """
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
    """A structure and its leaves in a form to pickle: a tree of indices, and a list of leaves.

    The structure is written as an ordinary tree, so that `cache.py` sees each class in it, and can
    refuse a user's.
    """
    return jax.tree.unflatten(structure, range(len(leaves))), list(leaves)


def _identity(device: Any) -> tuple:
    """What a device's machine code depends on. The platform's version names a GPU's CUDA."""
    model = device.device_kind, getattr(device, "compute_capability", None)
    return device.id, model, device.client.platform_version, is_accelerator(device)


def _made(call: Call, settings: tuple, started: Callable[[Future], None]) -> Program:
    """A program that is not in memory: loaded from disk, or traced now and left to compile."""
    name, path = f"{call.function.__module__}.{call.function.__qualname__}", None
    executable: Future = Future()
    # On disk a function is known by its name and a digest of lqgjax's source. That does not
    # identify a user's function, or a lambda or a closure, whose names have a "<".
    if name.startswith("lqgjax.") and "<" not in name:
        arguments = call.static, _outline(call.structure, call.types)
        form = call.options, call.size, call.in_turn, call.consumes
        place = _identity(call.device), _sharding(call) is None
        path = cache.path_of((name, arguments, form, place, settings))
    if path is not None and (stored := cache.load(path, call.device)):
        (result, types), loaded = stored
        executable.set_result(loaded)
        return Program(jax.tree.structure(result), types, executable)

    started(executable)
    try:
        lowered, structure, types = _lowered(call, unique=path is not None)
    except BaseException:
        # Nothing will be compiled, so `Notice` must not take this for a wait.
        executable.cancel()
        raise
    # JAX's settings belong to a thread, so they are read here for the one that compiles.
    x64, most_bytes = jax.enable_x64.value, cache.limit()

    def compile_and_store() -> jax.stages.Compiled:
        with jax.enable_x64(x64):
            compiled = _compiled(lowered, dict(call.options))
        if path is not None:
            cache.store(path, _outline(structure, types), lowered, compiled, most_bytes)
        return compiled

    in_background(compile_and_store, future=executable)
    return Program(structure, types, executable)


def _sharding(call: Call) -> Any:
    """The sharding of a call's arguments. None on the default device leaves results uncommitted."""
    return (
        None if call.device == default_device() else jax.sharding.SingleDeviceSharding(call.device)
    )


def _lowered(call: Call, unique: bool) -> tuple[jax.stages.Lowered, Any, list[Type]]:
    """Trace a call. Returns the lowered program, and the structure and the types of its result.

    ``unique`` gives the program a random name, which it needs if it is to be stored on disk.
    """
    # The program returns only leaves, so `run` records the result's structure in a list as it is
    # traced. `block` is the leading shape of a batched array.
    structures, block = [], () if call.size is None else (call.size,)

    def run(*leaves: Any) -> list:
        arguments = jax.tree.unflatten(call.structure, leaves) | dict(call.static)
        results, structure = jax.tree.flatten(call.function(**arguments))
        structures.append(structure)
        return results

    # An executable that came from JAX's own cache is serialized without its code, and so would be
    # useless in ours. The name is part of JAX's key, so a new name keeps it from coming from there.
    run.__name__ = call.function.__name__ + (f"_{os.urandom(6).hex()}" if unique else "")
    sharding = _sharding(call)
    shapes = [
        jax.ShapeDtypeStruct(
            (block if t.batched else ()) + t.shape, t.dtype, weak_type=t.weak, sharding=sharding
        )
        for t in call.types
    ]
    program, mapped = run, [t.batched for t in call.types]
    if call.in_turn:
        program = _in_turn(run, mapped, block)
        shapes.append(jax.ShapeDtypeStruct((), jnp.int32, sharding=sharding))
    elif block:
        program = jax.vmap(
            run, tuple(0 if is_mapped else None for is_mapped in mapped), axis_size=call.size
        )
    # jit donates arguments by position, so find the positions of the consumed argument's leaves.
    positions = jax.tree.unflatten(call.structure, range(len(call.types)))
    consumed = jax.tree.leaves(positions.get(call.consumes))
    traced = jax.jit(program, donate_argnums=consumed).trace(*shapes)
    types = [
        Type(a.shape[len(block) :], a.dtype, a.weak_type, bool(block))
        for a in traced.jaxpr.out_avals
    ]
    return traced.lower(), structures[0], types


def _in_turn(run: Callable[..., list], mapped: list[bool], block: tuple) -> Callable[..., list]:
    """A function of a block's leaves and a count, which runs the first ``count`` rows one by one.

    ``run`` is the function of one item, and ``mapped`` says which leaves have rows. The count is
    traced, so one program serves every count. The later rows of the results are zero.
    """

    @functools.wraps(run)
    def loop(*arguments: Any) -> list:
        *leaves, count = arguments

        def of_row(row: Any) -> list:
            return run(
                *(a[row] if is_mapped else a for a, is_mapped in zip(leaves, mapped, strict=True))
            )

        def fill(row: jax.Array, results: list) -> list:
            return [a.at[row].set(new) for a, new in zip(results, of_row(row), strict=True)]

        blank = [jnp.zeros(block + a.shape, a.dtype) for a in jax.eval_shape(of_row, count)]
        return jax.lax.fori_loop(jnp.int32(0), count, fill, blank)

    return loop


def _compiled(lowered: jax.stages.Lowered, options: dict) -> jax.stages.Compiled:
    """The executable, compiled with these options of XLA, or without them if that fails."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:  # XLA's options change, and one it rejects costs only time.
        return lowered.compile()


class Notice:
    """On a terminal, one line that says what a long wait is for.

    ``name`` is that of the compiled function, and is trimmed to look like the public one's.
    ``shape`` is that of its first array, whose rows are taken for the states.
    """

    def __init__(self, name: str, shape: tuple[int, ...]) -> None:
        self.name, self.shape = name.strip("_").removesuffix("_checked"), shape
        self.awaited: list[Future] = []
        self.shown = False

    def __call__(self, executable: Future) -> None:
        """Take note of a program that is being made, and look again after a while."""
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
