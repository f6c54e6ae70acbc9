"""A job: a call on concrete arrays, for one problem or for a batch under an untraced `jax.vmap`.

Its arguments become `Pending` arrays. A compiled function that is given those starts to compile,
and returns more of them at once. Nothing runs until a value is asked for, so the stages of a long
computation compile side by side. `items` has the ways in which a job holds its arrays.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Primitive
from jax.interpreters import batching

from ..base.jax_insides import as_mapped, is_tracer, without_debug_checks
from ..base.meshes import has_mesh
from ..base.numerics import setting
from ..base.trees import is_key, is_traced
from .accelerator import run_in_blocks
from .blocks import core_count
from .executables import Call, Notice, Type, cpu_options, type_of_whole
from .items import HostItems, Items, OneItem
from .placement import committed, committed_device, default_device, is_accelerator

# Up to this size, one problem takes far longer to compile than to solve.
SMALL = 32


@dataclasses.dataclass(frozen=True)
class Workers:
    """A device for each thread. As the ``axis_name`` of a vmap, it says where that one runs.

    Nothing raises under a vmap. With a list of ``failures``, each public function adds to it the
    flags of the items for which it would have.
    """

    devices: tuple
    failures: list | None = dataclasses.field(default=None, compare=False)


class Job(NamedTuple):
    """A call's items, whether to optimize its code, and what tells the user of a long wait."""

    items: Items
    optimize: bool
    notice: Notice

    @property
    def is_batch(self) -> bool:
        """Whether its results have a leading axis of items."""
        return not isinstance(self.items, OneItem)


@dataclasses.dataclass(frozen=True, eq=False, slots=True)
class Pending:
    """An array that ``get`` computes. It shows the shape of one item."""

    type: Type
    job: Job
    get: Callable[[], Any]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one item."""
        return self.type.shape

    @property
    def dtype(self) -> Any:
        """The dtype of the array."""
        return self.type.dtype

    def whole(self) -> Any:
        """The array, with a row for each item of a batch even if the items share it."""
        return self.get() if self.type.batched else self.job.items.spread(self.get())

    def __len__(self) -> int:
        return self.shape[0]


def job_of(tree: Any) -> Job | None:
    """The job of the tree's `Pending` leaves, if it has any."""
    return next((a.job for a in jax.tree.leaves(tree) if isinstance(a, Pending)), None)


def is_transformed(tree: Any) -> bool:
    """Whether the call is under a JAX transform or a mesh."""
    return is_traced(tree) or has_mesh(tree) or is_inside_jit()


def is_inside_jit() -> bool:
    """Whether a caller's program is being traced, so that even a constant's results are tracers."""
    # Naming a value is the one operation of JAX that neither compiles nor copies outside a trace.
    return is_tracer(checkpoint_name(np.False_, "lqgjax_probe"))


def is_concrete(leaves: list) -> bool:
    """Whether a call with these arguments can be a job."""
    insides = list(map(as_mapped, leaves))
    mapped = [own for own in insides if own is not None]
    # Nested or empty vmaps are left to JAX.
    if len({own.vmap for own in mapped}) > 1 or (mapped and 0 in np.shape(mapped[0].whole)):
        return False
    values = [a if own is None else own.whole for a, own in zip(leaves, insides, strict=True)]
    return not (setting("disable_jit") or is_transformed(values))


def as_numpy(a: Any) -> Any:
    """A NumPy array, unless it holds random keys, for which NumPy has no dtype."""
    return a if is_key(a) else np.asarray(a)


def as_pending(a: Any, job: Job, batched: bool = False) -> Pending:
    """A value that is at hand, as a job's array. If ``batched``, it has a row for each item."""
    if isinstance(a, Pending):
        return a
    if not batched:
        return Pending(type_of_whole(a), job, lambda: a)
    dtype = jax.dtypes.canonicalize_dtype(a.dtype, allow_extended_dtype=True)
    return Pending(Type(a.shape[1:], dtype, weak=False, batched=True), job, lambda: a)


def deferred(types: list[Type], job: Job, compute: Callable[[], list]) -> list[Pending]:
    """The results of a function that is called once, when the first of them is needed."""
    results = functools.cache(compute)
    return [
        Pending(own._replace(batched=job.is_batch), job, lambda i=i: results()[i])  # type: ignore[misc]
        for i, own in enumerate(types)
    ]


def _options(job: Job, optimize: bool) -> tuple:
    """XLA's. A block has a core to itself, and a small problem would only wait for a second one."""
    if job.items.device.platform != "cpu":
        return ()
    one_core = isinstance(job.items, HostItems) or not optimize
    return tuple(cpu_options(optimize=optimize, one_core=one_core).items())


def stage(function: Any, static: tuple, arguments: dict, block: int, optimize: bool) -> Any:
    """The pending result of a jitted function of one item, which starts to compile now.

    A CPU takes ``block`` items at a time. With a block of one, any device takes them in turn.
    """
    (leaves, structure), job = jax.tree.flatten(arguments), job_of(arguments)
    assert job is not None
    leaves = [as_pending(a, job) for a in leaves]
    types, options = tuple(a.type for a in leaves), _options(job, job.optimize or optimize)
    call = Call(function, static, structure, types, job.items.device, options)
    program, run = job.items.start(call, block, job.notice)
    results = deferred(program.types, job, lambda: run([a.get() for a in leaves]))
    return jax.tree.unflatten(program.structure, results)


def launch(function: Callable, args: tuple, name: str, optimize: bool) -> Any:
    """``function(*args)`` as a job. Unless told to ``optimize``, one small problem is not."""
    leaves, structure = jax.tree.flatten(args)
    structures = []

    def flat(*leaves: Any) -> list:
        found, shape = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        structures.append(shape)
        return found

    with without_debug_checks():
        found = _run_one(*leaves, function=flat, name=name, optimize=optimize)
    return jax.tree.unflatten(structures[0], found)


def _run_one(*leaves: Any, function: Callable, name: str, optimize: bool) -> list:
    """A function from leaves to leaves, as a job. Under a vmap this leads to `_run_batch`."""
    if is_traced(leaves):
        return _under_vmap.bind(*leaves, function=function, name=name, optimize=optimize)
    chosen = committed_device(leaves)
    large = any(size > SMALL for a in leaves for size in getattr(a, "shape", ()))
    notice = Notice(name, np.shape(leaves[0]))
    job = Job(OneItem(chosen or default_device()), optimize or large, notice)
    found = function(*(as_pending(a, job) for a in committed(leaves, chosen)))
    return committed([as_pending(a, job).get() for a in found], chosen)


def _run_batch(axis: Any, leaves: tuple, axes: tuple, **call: Any) -> tuple[list, list]:
    """The batching rule of `_under_vmap`. ``axes`` has the axis of each leaf's items, or None."""
    if all(own is None for own in axes):  # Another vmap has the items, or none does.
        found = _run_one(*leaves, **call)
        return found, [None] * len(found)
    chosen = committed_device(leaves)
    home, mapped = chosen or default_device(), [own is not None for own in axes]
    notice = Notice(call["name"], np.shape(leaves[0])[-2:])

    def run(items: Items, arrays: list) -> list:
        job = Job(items, optimize=True, notice=notice)
        pending = (as_pending(a, job, own) for a, own in zip(arrays, mapped, strict=True))
        return [as_pending(a, job).whole() for a in call["function"](*pending)]

    devices = (home,) * (1 if is_accelerator(home) else core_count())
    if isinstance(axis.name, Workers):
        devices = axis.name.devices
    if is_accelerator(devices[0]):
        arrays = _items_first(committed(leaves, chosen), axes)
        found = run_in_blocks(run, arrays, mapped, devices, home)
    else:
        found = run(HostItems(devices, axis.size), _items_first(map(as_numpy, leaves), axes))
    return jax.device_put(found, chosen), [0] * len(found)


def _items_first(arrays: Any, axes: tuple) -> list:
    """The arrays, with the axis of their items in front."""
    return [
        (np if isinstance(a, np.ndarray) else jnp).moveaxis(a, axis, 0) if axis else a
        for a, axis in zip(arrays, axes, strict=True)
    ]


# Its batching rule is the one way to see the whole of an array that vmap has wrapped.
_under_vmap = Primitive("lqgjax_job")
_under_vmap.multiple_results = True
batching.fancy_primitive_batchers[_under_vmap] = _run_batch
