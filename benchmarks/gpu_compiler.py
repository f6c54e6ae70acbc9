"""XLA's compiler for an A100, which runs without one.

It needs the CUDA plugin of the installed JAX, which `.ci/run` shows how to install, and ``ptxas``.
"""

import functools
import importlib.util
import shutil
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental import topologies

_DEVICE = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 40 * 10**9,
    "memory_bandwidth": 1555 * 10**9,
    "cuda_compute_capability": "{major: 8}",
}


def what_is_missing() -> str | None:
    """The reason that nothing can be compiled here, if there is one."""
    if not any(importlib.util.find_spec(f"jax_cuda{number}_plugin") for number in (12, 13)):
        return "JAX's CUDA plugin is not installed."
    if not (shutil.which("ptxas") or importlib.util.find_spec("nvidia")):
        return "CUDA's ptxas is not on the PATH."
    return None


@functools.cache
def a100() -> Any:
    """A device that programs can be compiled for, but not run on."""
    jax.devices()  # The plugin is loaded with the first backend.
    fields = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    target = f'gpu_device_info {{{fields}}} platform_name: "CUDA" device_description_str: "A100"'
    target += " dnn_version_info {major: 9 minor: 4}"
    topology = topologies.get_topology_desc("gpu", "cuda", target_config=target, topology="1x1x1")
    return topology.devices[0]


def compile_for_a100(function: Callable, *args: Any) -> Any:
    """With default options, for arguments of these shapes and dtypes."""
    home = jax.sharding.SingleDeviceSharding(a100())
    placed = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=home), args)
    return jax.jit(function).lower(*placed).compile()
