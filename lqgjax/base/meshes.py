"""What arrays show of a mesh of devices."""

from typing import Any

import jax
import numpy as np
from jax.sharding import get_abstract_mesh


def has_mesh(tree: Any) -> bool:
    """Whether a mesh is set, or any array is on one."""
    return not get_abstract_mesh().empty or any(map(_is_on_mesh, jax.tree.leaves(tree)))


def _is_on_mesh(a: Any) -> bool:
    if isinstance(a, np.ndarray) or not isinstance(a, jax.Array):
        return False
    return not type_of(a).sharding.mesh.empty


def type_of(a: Any) -> Any:
    """`jax.typeof`, several times as quick for an array that has its type at hand."""
    return getattr(a, "aval", None) or jax.typeof(a)


def varying_alike(leaves: list) -> list:
    """Under `jax.shard_map`, arrays that all vary over the same axes of the mesh."""
    axes = [jax.typeof(a).manual_axis_type.varying for a in leaves]
    every = frozenset().union(*axes)
    return [
        a if own == every else jax.lax.pcast(a, tuple(every - own), to="varying")
        for a, own in zip(leaves, axes, strict=True)
    ]
