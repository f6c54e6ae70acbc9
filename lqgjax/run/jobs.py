"""A call on concrete arrays: one problem, or a batch under a `jax.vmap` that is not being traced.

Its arguments become `Pending` arrays. A compiled function that is given those starts to compile,
and returns more of them at once. Nothing runs until a value is asked for, so the stages of a long
computation compile side by side.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from ..base.jax_modes import without_debug_checks
from ..base.meshes import has_mesh, type_of
from ..base.numerics import setting
from ..base.trees import is_traced
from .blocks import core_count, on_threads
from .executables import Call, Notice, Type, cpu_options, default_device, program_of
from .scratch import COPIES, most_items

# Up to this size, one problem takes far longer to compile than to solve.
SMALL = 32
# An accelerator takes the least of these that holds the batch, if its scratch memory allows.
_ACCELERATOR_BLOCKS = (64, 1024, 16384)


@dataclasses.dataclass(frozen=True)
class Workers:
    """A device for each thread. As the ``axis_name`` of a vmap, it says where that one runs.

    Nothing raises under a vmap. With a list of ``failures``, each public function adds to it the
    flags of the items for which it would have.
    """

    devices: tuple
    failures: list | None = dataclasses.field(default=None, compare=False)


class Job(NamedTuple):
    """Where a call runs, its items or None for one problem, and whether to optimize its code."""

    devices: tuple
    items: int | None
    optimize: bool
    notice: Notice


@dataclasses.dataclass(frozen=True, eq=False, slots=True)
class Pending:
    """An array that ``get`` computes. It shows the shape of one item."""

    type: Type
    job: Job
    get: Callable[[], Any]

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one item."""
        return self.type.shape

    @property
    def dtype(self) -> Any:
        """That of the array."""
        return self.type.dtype

    def whole(self) -> Any:
        """The array, with a leading axis if the job has items, even if they share it."""
        if self.job.items is None or self.type.batched:
            return self.get()
        return np.broadcast_to(self.get(), (self.job.items, *self.shape))

    def __len__(self) -> int:
        return self.shape[0]


def job_of(tree: Any) -> Job | None:
    """That of the `Pending` leaves, if there are any."""
    return next((a.job for a in jax.tree.leaves(tree) if isinstance(a, Pending)), None)


def is_transformed(tree: Any) -> bool:
    """Whether the call is under a JAX transform or a mesh."""
    # Inside a caller's jit, even a constant is traced.
    return is_traced(tree) or has_mesh(tree) or is_traced(_probe.bind())


def is_concrete(leaves: list) -> bool:
    """Whether a call with these arguments can be a job."""
    mapped = [a for a in leaves if hasattr(a, "batch_dim")]
    # Nested or empty vmaps are left to JAX.
    if len({id(a._trace) for a in mapped}) > 1 or (mapped and 0 in np.shape(mapped[0].val)):
        return False
    values = [a.val if hasattr(a, "batch_dim") else a for a in leaves]
    return not (setting("disable_jit") or is_transformed(values))


def on_host(a: Any) -> Any:
    """A NumPy array, unless it holds random keys."""
    is_key = isinstance(a, jax.Array) and jax.dtypes.issubdtype(a.dtype, jax.dtypes.prng_key)
    return a if is_key else np.asarray(a)


def given(a: Any, job: Job, batched: bool = False) -> Pending:
    """A value that is at hand."""
    if isinstance(a, Pending):
        return a
    if batched:
        own = Type(a.shape[1:], jax.dtypes.canonicalize_dtype(a.dtype, True), False, True)
    else:
        whole = type_of(a)
        own = Type(whole.shape, whole.dtype, whole.weak_type, False)
    return Pending(own, job, lambda: a)


def later(types: list[Type], job: Job, compute: Callable[[], list]) -> list[Pending]:
    """The results of a function that is called once, when the first of them is needed."""
    results, batched = functools.cache(compute), job.items is not None
    return [
        Pending(own._replace(batched=batched), job, lambda i=i: results()[i])  # type: ignore[misc]
        for i, own in enumerate(types)
    ]


def _accelerator_block(job: Job, leaves: list[Pending]) -> int:
    share = -(-(job.items or 1) // len(job.devices))
    block = min(size for size in _ACCELERATOR_BLOCKS if size >= min(share, _ACCELERATOR_BLOCKS[-1]))
    return min(block, most_items(leaves, COPIES))


def _options(device: Any, optimize: bool, many: bool) -> tuple:
    """A block has a core to itself, and a small problem would only wait for a second one."""
    options = cpu_options(optimize=optimize, one_core=many or not optimize)
    return tuple(options.items()) if device.platform == "cpu" else ()


def stage(function: Any, static: tuple, arguments: dict, block: int, optimize: bool) -> Any:
    """A jitted function of these arguments, in blocks of this size on a CPU."""
    (leaves, structure), job = jax.tree.flatten(arguments), job_of(arguments)
    assert job is not None
    leaves, many = [given(a, job) for a in leaves], job.items is not None
    options = _options(job.devices[0], job.optimize or optimize, many)
    if job.devices[0].platform != "cpu" and block > 1:
        block = _accelerator_block(job, leaves)
    size = block if many and block > 1 else None
    types = tuple(a.type._replace(batched=False) if many and not size else a.type for a in leaves)
    call = functools.partial(Call, function, static, structure, types, size, options)
    programs = {d: program_of(call(d), job.notice) for d in dict.fromkeys(job.devices)}
    first = programs[job.devices[0]]

    def compute() -> list:
        arrays = [a.get() for a in leaves]
        if job.items is None:
            return first.executable.result()(*arrays)
        workers = [programs[device].executable.result() for device in job.devices]
        results = [np.empty((job.items, *own.shape), own.dtype) for own in first.types]
        on_threads(workers, arrays, [a.type.batched for a in leaves], size, results)
        return results

    return jax.tree.unflatten(first.structure, later(first.types, job, compute))


def launch(function: Callable, args: tuple, name: str, optimize: bool) -> Any:
    """``function(*args)`` as a job. Unless told to ``optimize``, one small problem is not."""
    leaves, structure = jax.tree.flatten(args)
    structures = []

    def flat(*leaves: Any) -> list:
        found, shape = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        structures.append(shape)
        return found

    with without_debug_checks():
        found = _launched(*leaves, function=flat, name=name, optimize=optimize)
    return jax.tree.unflatten(structures[0], found)


def _launched(*leaves: Any, function: Callable, name: str, optimize: bool) -> list:
    if is_traced(leaves):
        return _under_vmap.bind(*leaves, function=function, name=name, optimize=optimize)
    large = any(size > SMALL for a in leaves for size in getattr(a, "shape", ()))
    job = Job((_home(leaves),), None, optimize or large, Notice(name, np.shape(leaves[0])))
    return [given(a, job).get() for a in function(*(given(a, job) for a in leaves))]


def _home(leaves: tuple | list) -> Any:
    """The device that an array is committed to, or else the default."""
    placed = next((a for a in leaves if isinstance(a, jax.Array) and a.committed), None)
    return default_device() if placed is None else next(iter(placed.devices()))


def _run_batch(axis: Any, leaves: tuple, axes: tuple, **call: Any) -> tuple[list, list]:
    if all(own is None for own in axes):  # Another vmap has the items, or none does.
        found = _launched(*leaves, **call)
        return found, [None] * len(found)
    home = _home(leaves)
    devices = [home] * core_count() if home.platform == "cpu" else home.client.local_devices()
    devices = axis.name.devices if isinstance(axis.name, Workers) else tuple(devices)
    arrays = [
        np.moveaxis(on_host(a), own, 0) if own else on_host(a)
        for a, own in zip(leaves, axes, strict=True)
    ]
    job = Job(devices, axis.size, True, Notice(call["name"], arrays[0].shape[-2:]))
    pending = (given(a, job, own is not None) for a, own in zip(arrays, axes, strict=True))
    found = [given(a, job).whole() for a in call["function"](*pending)]
    committed = any(getattr(a, "committed", False) for a in leaves)
    return jax.device_put(found, home if committed else None), [0] * len(found)


# A constant that costs nothing, to see whether it is traced.
_probe = Primitive("lqgjax_probe")
_probe.def_impl(lambda: np.False_)
_probe.def_abstract_eval(lambda: jax.core.ShapedArray((), bool))
mlir.register_lowering(_probe, lambda _: [mlir.ir_constant(np.False_)])

# Its batching rule is the one way to see the whole of an array that vmap has wrapped.
_under_vmap = Primitive("lqgjax_job")
_under_vmap.multiple_results = True
batching.fancy_primitive_batchers[_under_vmap] = _run_batch
