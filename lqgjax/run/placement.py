"""Where a call runs, and where its results stay.

The rule is that of `jax.jit`. If an argument is committed to a device, as by `jax.device_put`, the
call runs there and its results are committed there too. Otherwise it runs on the default device.
Arguments on a mesh are left to `jax.jit` itself.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

from ..base.meshes import committed_array, has_mesh
from ..base.trees import Tree, is_traced

# The devices of these platforms share their memory with NumPy. Any other is an accelerator.
HOST_PLATFORMS: tuple[str, ...] = ("cpu",)


def is_accelerator(device: Any) -> bool:
    """Whether the device has a memory of its own, so that NumPy cannot read its arrays for free."""
    return device.platform not in HOST_PLATFORMS


def is_on_accelerator(a: Any) -> bool:
    """Whether a leaf is a concrete array in the memory of an accelerator."""
    return isinstance(a, jax.Array) and is_accelerator(next(iter(a.devices())))


def default_device() -> Any:
    """Where JAX puts an array that has no place of its own."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def committed_device(tree: Any) -> Any:
    """The device of the first concrete array that is committed to one, or None."""
    array = committed_array(tree)
    return None if array is None else next(iter(array.devices()))


def moved(tree: Tree, device: Any) -> Tree:
    """The tree with its arrays on the device. A move to the default device does not commit them."""
    return jax.device_put(tree, None if device == default_device() else device)


def committed(tree: Tree, device: Any) -> Tree:
    """The tree with its concrete JAX arrays committed to the device, unless that is None."""

    def commit(a: Any) -> Any:
        is_concrete = isinstance(a, jax.Array) and not is_traced(a)
        return jax.device_put(a, device) if is_concrete else a

    return tree if device is None else jax.tree.map(commit, tree)


def where_committed(function: Callable) -> Callable:
    """A public function, wrapped to run on the device to which an argument is committed.

    The input checks turn the matrices of one problem into NumPy arrays, which belong to no device.
    So the device is noted before them, and is the default for the length of the call.
    """

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        leaves = jax.tree.leaves((args, kwargs))
        device = committed_device(leaves)
        if device is None or is_traced(leaves) or has_mesh(leaves):
            return function(*args, **kwargs)
        with jax.default_device(device):
            return committed(function(*args, **kwargs), device)

    return run
