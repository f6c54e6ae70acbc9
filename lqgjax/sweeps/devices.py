"""One function over a chunk of plants, split between devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..base import checks
from ..base.compile import cpu_options, given_options
from ..base.contexts import numerics
from ..base.errors import InputError
from ..base.trees import Tree

_BY_PLANT = PartitionSpec("plants")
# So that a small chunk is shared out too.
_FEWEST_BLOCKS = 4


def local_devices(count: int | None) -> list[Any]:
    """The first ``count`` devices of this process, or all of them."""
    devices = jax.local_devices()
    if count is not None and checks.count("devices", count, 1) > len(devices):
        raise InputError(
            f"devices is {count}, but JAX has {len(devices)} here. For more CPU devices, call "
            f'jax.config.update("jax_num_cpu_devices", {count}) before any computation.'
        )
    return devices[:count]


def spread(batch: Tree, width: int, block: int, devices: list[Any]) -> Tree:
    """At least ``width`` items, as blocks that the devices share. The last item fills the rest.

    A CPU runs one block at a time. That keeps the work in the cache, and makes the round-off the
    same for any number of devices. On other platforms each device has one block.
    """
    if devices[0].platform == "cpu":
        block = min(block, -(-width // _FEWEST_BLOCKS))
    else:
        block = -(-width // len(devices))
    blocks = -(-width // block)
    mesh = Mesh(np.array(devices[:blocks]), ("plants",))
    rows = np.arange((blocks + -blocks % mesh.size) * block).reshape(-1, block)
    padded = jax.tree.map(lambda a: np.asarray(a).take(rows, axis=0, mode="clip"), batch)
    return jax.device_put(padded, NamedSharding(mesh, _BY_PLANT))


def gather(blocks: Tree) -> Tree:
    """Blocks on the devices as NumPy arrays with one leading axis."""
    return jax.tree.map(lambda a: np.asarray(a).reshape(-1, *a.shape[2:]), blocks)


def each(function: Callable[..., Any], *batches: Any, **options: Any) -> Any:
    """A function of single items, applied to blocks that `spread` made or this returned."""
    leaves = jax.tree.leaves(batches)
    shapes = tuple((a.shape, a.dtype) for a in leaves)
    return _program(function, tuple(options.items()), leaves[0].sharding.mesh, shapes)(*batches)


@functools.lru_cache(maxsize=16)
def _program(function: Callable[..., Any], options: tuple, mesh: Mesh, shapes: tuple) -> Any:
    """The shapes are part of the key so that a folder of many sizes does not keep every program."""
    run_block = jax.vmap(functools.partial(function, **dict(options)))

    @numerics
    def run_shard(*batches: Any) -> Any:
        return jax.lax.map(lambda block: run_block(*block), batches)

    # Automatic partitioning would run the whole loop over the blocks on every device.
    run = jax.jit(
        jax.shard_map(
            run_shard, mesh=mesh, in_specs=_BY_PLANT, out_specs=_BY_PLANT, check_vma=False
        )
    )
    if mesh.devices[0].platform != "cpu":
        return run
    return given_options(run, (), tuple(cpu_options(optimize=True).items()))
