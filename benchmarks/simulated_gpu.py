"""A CPU in the place of a GPU, and a count of what passes between a device and the host.

The simulation runs the code that a GPU would get, and the runner's branch for an accelerator. It
shows whether they are right and what they copy. Its times say nothing of a GPU's.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.interpreters import mlir

from lqgjax.run import itemwise, placement


@contextlib.contextmanager
def simulated_gpu() -> Iterator[None]:
    """Inside this, on every thread, lqgjax takes each CPU device for an accelerator."""

    def lower_as(on_cpu: bool) -> None:
        rule = functools.partial(itemwise._lower, on_cpu=on_cpu)
        mlir.register_lowering(itemwise._itemwise, rule, platform="cpu")
        jax.clear_caches()

    lower_as(on_cpu=False)
    try:
        with mock.patch.object(placement, "HOST_PLATFORMS", ()):
            yield
    finally:
        lower_as(on_cpu=True)


@dataclasses.dataclass
class Traffic:
    """What the host did with a device.

    Attributes:
        fetched: The type of each array that it read.
        programs: For each run of a compiled program, that program and its first argument's shape.
    """

    fetched: list[jax.ShapeDtypeStruct] = dataclasses.field(default_factory=list)
    programs: list[tuple[Any, tuple]] = dataclasses.field(default_factory=list)

    @property
    def fetched_bytes(self) -> int:
        """The size of all that was read."""
        return sum(a.size * a.dtype.itemsize for a in self.fetched)


@contextlib.contextmanager
def counted_traffic() -> Iterator[Traffic]:
    """Record the arrays that are read into NumPy or Python, and the programs that are run.

    `jax.transfer_guard` would miss the reads on a CPU, where they need no copy.
    """
    traffic, array_type = Traffic(), type(jax.device_put(np.zeros(())))

    def reading(read: Callable) -> Callable:
        def counted(a: Any, *args: Any, **kwargs: Any) -> Any:
            if isinstance(a, array_type):
                traffic.fetched.append(jax.ShapeDtypeStruct(a.shape, a.dtype))
            return read(a, *args, **kwargs)

        return counted

    def counted_run(program: Any, *args: Any) -> Any:
        traffic.programs.append((program, np.shape(args[0])))
        return run(program, *args)

    run = jax.stages.Compiled.__call__
    with (
        mock.patch.multiple(np, asarray=reading(np.asarray), array=reading(np.array)),
        # `jax.device_get`, `bool`, `int` and `float` all read this property.
        mock.patch.object(array_type, "_value", property(reading(array_type._value.fget))),
        mock.patch.object(jax.stages.Compiled, "__call__", counted_run),
    ):
        yield traffic
