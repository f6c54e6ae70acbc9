"""What arrays show of their devices: a mesh, a commitment, or parts in other processes."""

from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec, get_abstract_mesh

from .jax_insides import is_tracer, type_of
from .trees import is_traced


def has_mesh(tree: Any) -> bool:
    """Whether a mesh is set, or any array is on one."""
    return not get_abstract_mesh().empty or any(map(_is_on_mesh, jax.tree.leaves(tree)))


def _is_on_mesh(a: Any) -> bool:
    if isinstance(a, np.ndarray) or not isinstance(a, jax.Array):
        return False
    return not type_of(a).sharding.mesh.empty


def committed_array(tree: Any) -> jax.Array | None:
    """The first concrete array that is committed to its devices, if there is one."""
    arrays = (a for a in jax.tree.leaves(tree) if isinstance(a, jax.Array))
    return next((a for a in arrays if not is_tracer(a) and a.committed), None)


def on_host(a: Any) -> np.ndarray:
    """A concrete array in NumPy. If other processes hold parts of it, all must make this call.

    The copy is explicit, so `jax.transfer_guard` allows it.
    """
    if not isinstance(a, jax.Array):
        return np.asarray(a)
    if a.is_fully_addressable:
        return jax.device_get(a)
    from jax.experimental import multihost_utils  # It is slow to import, and seldom needed.

    return multihost_utils.process_allgather(a, tiled=True)


def place_like(arguments: Any, batch: tuple[int, ...]) -> Any:
    """The sharding for a system of this batch shape that is made from the matrices ``arguments``.

    That is the device of the first one that is committed. If that one is on a mesh, it is the same
    division of the batch among the devices. None stands for the default device.
    """
    first = committed_array(arguments)
    if first is None or is_traced(arguments):
        return None
    if not isinstance(first.sharding, NamedSharding):
        return first.sharding
    by_item = first.sharding.spec[: len(batch)] if first.shape[:-2] == batch else ()
    if first.is_fully_addressable and not any(by_item):
        return None
    return NamedSharding(first.sharding.mesh, PartitionSpec(*by_item))


def varying_alike(leaves: list) -> list:
    """The leaves, each marked as varying over every mesh axis over which any of them varies.

    Inside `jax.shard_map`, an array's type says over which axes it differs between devices. JAX's
    own operations make their arguments agree in that, and our primitives must do so themselves.
    Outside `jax.shard_map` this changes nothing.
    """
    axes = [jax.typeof(a).manual_axis_type.varying for a in leaves]
    all_axes = frozenset().union(*axes)
    return [
        a if varying == all_axes else jax.lax.pcast(a, tuple(all_axes - varying), to="varying")
        for a, varying in zip(leaves, axes, strict=True)
    ]
