"""One function over a chunk of plants, on chosen devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..base import checks
from ..base.errors import InputError
from ..run.blocks import core_count
from ..run.jobs import Workers
from ..run.placement import default_device


def local_devices(count: int | None) -> Workers:
    """The first ``count`` devices of this process, or all of them. Each core of a CPU is one."""
    devices = jax.local_devices(backend=default_device().platform)
    if devices[0].platform == "cpu":
        # The first device is listed once for each thread. There is a thread for each core, and an
        # explicit count may also go as high as the number of CPU devices that JAX has.
        devices = devices[:1] * max(core_count(), len(devices) * (count is not None))
    if count is not None and checks.count("devices", count, 1) > len(devices):
        raise InputError(
            f"devices is {count}, but there are {len(devices)} here. For more on a CPU, call "
            f'jax.config.update("jax_num_cpu_devices", {count}) before any computation.'
        )
    return Workers(tuple(devices[:count]))


def map_on_devices(function: Callable[..., Any], *batches: Any, on: Workers, **options: Any) -> Any:
    """Map a function of single items over the batches' leading axis, and return NumPy arrays.

    The ``options`` go to every call as keywords. ``on`` becomes the name of the mapped axis, which
    is how the runner learns where to run.
    """
    results = jax.vmap(functools.partial(function, **options), axis_name=on)(*batches)
    return jax.tree.map(np.asarray, results)
