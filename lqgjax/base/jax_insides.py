"""All that lqgjax knows of JAX's insides. None of it is promised by JAX, and any may move.

- A vmap wraps an array in a tracer that has the whole array, the axis of its items and its trace.
  The runner needs them to run a concrete batch as a job, and to bound the memory of a traced one.
- A derivative wraps an array in a tracer whose ``primal`` is that array.
- A setting can be changed for one thread without the side effects of its ``with`` block.
- jaxlib sets LAPACK up when it first lowers a call of it.

The class of a vmap's tracer is found by trying `jax.vmap`, and its fields are then read plainly. So
a field that JAX renames raises `AttributeError`, and is not taken for the absence of a vmap.
`tests/test_jax_insides.py` tries each fact, and runs on the newest JAX too.
"""

import contextlib
import functools
import importlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np


class Mapped(NamedTuple):
    """What one vmap has wrapped.

    Attributes:
        whole: The array of all the items. It is a tracer itself if there is a transform outside.
        axis: The axis of the items in that array, or None if they share it.
        vmap: A number that is the same for all the arrays of one vmap.
        name: The vmap's ``axis_name``.
    """

    whole: Any
    axis: int | None
    vmap: int
    name: Any


def is_tracer(a: Any) -> bool:
    """Whether a leaf belongs to a JAX transform."""
    return isinstance(a, jax.core.Tracer)


@functools.cache
def _class_of_mapped_tracers() -> type:
    """The class of a vmap's tracers, found by looking at one and not by a private import."""
    classes: list[type] = []
    jax.vmap(lambda a: classes.append(type(a)))(np.zeros(1, np.float32))
    return classes[0]


def as_mapped(a: Any) -> Mapped | None:
    """The inside of a leaf whose innermost transform is a vmap, or None for any other leaf."""
    if not (is_tracer(a) and isinstance(a, _class_of_mapped_tracers())):
        return None
    tracer: Any = a
    return Mapped(tracer.val, tracer.batch_dim, id(tracer._trace), tracer._trace.axis_data.name)


def primal_of(a: Any) -> Any:
    """The value that a derivative has wrapped, or None if the leaf is not a derivative's tracer."""
    return getattr(a, "primal", None) if is_tracer(a) else None


def type_of(a: Any) -> Any:
    """`jax.typeof`, several times as quick for an array that has its type at hand."""
    return getattr(a, "aval", None) or jax.typeof(a)


@contextlib.contextmanager
def without_debug_checks() -> Iterator[None]:
    """Turn `jax_debug_nans` and `jax_debug_infs` off for this thread.

    Our programs pass NaN and infinity to each other on a healthy problem, as the mark of a quick
    method that hands its work on, or of a round that was not needed. JAX must not stop at those.

    Leaving ``with jax.debug_nans(False)`` takes this thread's check off every jitted function for
    good, even though the flag is on again, and JAX does that itself while it traces our programs.
    Only entering ``jax.debug_nans(True)`` puts the check back, so that is done at the end.
    """
    flags = [flag for flag in (jax.debug_nans, jax.debug_infs) if flag.value]
    before = [flag.swap_local(False) for flag in flags]
    try:
        yield
    finally:
        for flag, value in zip(flags, before, strict=True):
            flag(True).__enter__()
            flag.set_local(value)


def set_up_lapack() -> None:
    """Make LAPACK ready for a CPU's programs. Preparing any one routine loads them all."""
    importlib.import_module("jaxlib.lapack").prepare_lapack_call("getrf_ffi", np.dtype(np.float32))


def set_up_lapack_for_gpu() -> None:
    """Make LAPACK ready for a GPU's programs, which call it on the host for eigenvalues."""
    importlib.import_module("jaxlib.gpu_solver").initialize_hybrid_kernels()
