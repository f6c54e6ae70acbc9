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
from .method_sizes import LARGEST_UNOPTIMIZED
from .placement import committed, committed_device, default_device, is_accelerator


@dataclasses.dataclass(frozen=True)
class Workers:
    """A device for each thread. As the ``axis_name`` of a vmap, it says where that vmap's jobs run.

    Nothing raises under a vmap. If ``failures`` is a list, each public function appends to it the
    flags of the items for which it would have raised.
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
    """An array of a job, which is not computed until ``get`` is called.

    Its ``shape`` is that of one item, as a tracer's is under vmap. It supports no arithmetic.
    """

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
    # Inside jit, an operation on a constant gives a tracer. Naming a value is the one operation of
    # JAX that neither compiles nor copies outside a trace, so it serves as the probe.
    return is_tracer(checkpoint_name(np.False_, "lqgjax_probe"))


def is_concrete(leaves: list) -> bool:
    """Whether a call can be a job: its leaves are concrete, on no mesh, under at most one vmap."""
    insides = list(map(as_mapped, leaves))
    mapped = [inside for inside in insides if inside is not None]
    # Nested or empty vmaps are left to JAX.
    if len({inside.vmap for inside in mapped}) > 1 or (mapped and 0 in np.shape(mapped[0].whole)):
        return False
    values = [
        a if inside is None else inside.whole for a, inside in zip(leaves, insides, strict=True)
    ]
    return not (setting("disable_jit") or is_transformed(values))


def as_numpy(a: Any) -> Any:
    """The array in NumPy, unless it holds random keys, for which NumPy has no dtype."""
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
    """Pending arrays of these types, for which ``compute`` is called once, at the first need."""
    results = functools.cache(compute)
    return [
        Pending(kind._replace(batched=job.is_batch), job, lambda i=i: results()[i])  # type: ignore[misc]
        for i, kind in enumerate(types)
    ]


def _options(job: Job, optimize: bool) -> tuple:
    """XLA's compiler options for a stage of this job, as pairs. Only a CPU has any.

    Two kinds of program are kept to one core. A batch already has a block on every core, and a
    small problem would only wait for a second one.
    """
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
    """``function(*args)`` as a job: the function gets `Pending` arrays, and its result is computed.

    ``name`` is for the notice of a long compilation. The code for a batch or a large problem is
    always optimized, and that for one small problem only with ``optimize``.
    """
    leaves, structure = jax.tree.flatten(args)
    # A primitive returns only leaves, so `flat` records the result's structure here.
    structures = []

    def flat(*leaves: Any) -> list:
        results, tree = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        structures.append(tree)
        return results

    with without_debug_checks():
        results = _run_one(*leaves, function=flat, name=name, optimize=optimize)
    return jax.tree.unflatten(structures[0], results)


def _run_one(*leaves: Any, function: Callable, name: str, optimize: bool) -> list:
    """Run a function from leaves to leaves as a job of one item, or under a vmap as a batch.

    The callers have checked `is_concrete`, so any tracer here is a vmap's. Binding the primitive
    makes that vmap call `_run_batch`.
    """
    if is_traced(leaves):
        return _under_vmap.bind(*leaves, function=function, name=name, optimize=optimize)
    device = committed_device(leaves)
    large = any(size > LARGEST_UNOPTIMIZED for a in leaves for size in getattr(a, "shape", ()))
    notice = Notice(name, np.shape(leaves[0]))
    job = Job(OneItem(device or default_device()), optimize or large, notice)
    results = function(*(as_pending(a, job) for a in committed(leaves, device)))
    return committed([as_pending(a, job).get() for a in results], device)


def _run_batch(axis: Any, leaves: tuple, axes: tuple, **call: Any) -> tuple[list, list]:
    """The vmap rule of `_under_vmap`, which runs the whole batch as a job.

    ``axis`` has the vmap's size and name. ``axes`` has the axis of each leaf's items, or None if
    they share it. ``call`` has the keywords of `_run_one`. The rule returns the results, and the
    axis of the items in each.
    """
    # If no leaf has this vmap's axis, another vmap has the items, or none does.
    if all(by_item is None for by_item in axes):
        results = _run_one(*leaves, **call)
        return results, [None] * len(results)
    committed_to = committed_device(leaves)
    home, mapped = committed_to or default_device(), [by_item is not None for by_item in axes]
    notice = Notice(call["name"], np.shape(leaves[0])[-2:])

    def run(items: Items, arrays: list) -> list:
        job = Job(items, optimize=True, notice=notice)
        pending = (as_pending(a, job, by_item) for a, by_item in zip(arrays, mapped, strict=True))
        return [as_pending(a, job).whole() for a in call["function"](*pending)]

    # There is a thread for each entry: one for an accelerator, and one for each core of a CPU.
    devices = (home,) * (1 if is_accelerator(home) else core_count())
    if isinstance(axis.name, Workers):
        devices = axis.name.devices
    if is_accelerator(devices[0]):
        arrays = _items_first(committed(leaves, committed_to), axes)
        results = run_in_blocks(run, arrays, mapped, devices, home)
    else:
        results = run(HostItems(devices, axis.size), _items_first(map(as_numpy, leaves), axes))
    return jax.device_put(results, committed_to), [0] * len(results)


def _items_first(arrays: Any, axes: tuple) -> list:
    """The arrays, with the axis of their items in front."""
    return [
        (np if isinstance(a, np.ndarray) else jnp).moveaxis(a, axis, 0) if axis else a
        for a, axis in zip(arrays, axes, strict=True)
    ]


# This primitive exists only for its vmap rule. That is how JAX hands over the whole arrays that a
# vmap has wrapped, and wraps the results again. It is never traced, so it needs no other rule.
_under_vmap = Primitive("lqgjax_job")
_under_vmap.multiple_results = True
batching.fancy_primitive_batchers[_under_vmap] = _run_batch
