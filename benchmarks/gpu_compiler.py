"""XLA's compiler for an A100, which runs without one, and what its programs launch.

It needs the CUDA plugin of the installed JAX, which `.ci/run` shows how to install, and ``ptxas``.
"""

import collections
import contextlib
import functools
import importlib.util
import re
import shutil
import zlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
from jax.experimental import topologies
from jax.interpreters import mlir

from lqgjax.run import itemwise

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
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}


def what_is_missing() -> str | None:
    """The reason that nothing can be compiled here, if there is one."""
    if not any(importlib.util.find_spec(f"jax_cuda{number}_plugin") for number in (12, 13)):
        return "JAX's CUDA plugin is not installed."
    if not (shutil.which("ptxas") or importlib.util.find_spec("nvidia")):
        return "CUDA's ptxas is not on the PATH."
    return None


def compile_for_a100(function: Callable, *args: Any) -> Any:
    """With default options, for arguments of these shapes and dtypes."""
    jax.devices()  # The plugin is loaded with the first backend.
    fields = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    target = f'gpu_device_info {{{fields}}} platform_name: "CUDA" device_description_str: "A100"'
    target += " dnn_version_info {major: 9 minor: 4}"
    topology = topologies.get_topology_desc("gpu", "cuda", target_config=target, topology="1x1x1")
    home = jax.sharding.SingleDeviceSharding(topology.devices[0])
    placed = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=home), args)
    return jax.jit(function).lower(*placed).compile()


@contextlib.contextmanager
def accelerator_code_on_the_cpu() -> Iterator[None]:
    """Inside this, what JAX compiles for the CPU is the code that a GPU would get."""

    def choose(on_cpu: bool) -> None:
        rule = functools.partial(itemwise._lower, on_cpu=on_cpu)
        mlir.register_lowering(itemwise._itemwise, rule, platform="cpu")
        jax.clear_caches()

    choose(False)
    try:
        yield
    finally:
        choose(True)


@contextlib.contextmanager
def _labelled(counts: collections.Counter | None) -> Iterator[None]:
    """Name each while and cond by its source and shapes. With a counter, count how they run."""
    while_loop, cond = jax.lax.while_loop, jax.lax.cond

    def tally(*key: str) -> None:
        if counts is not None:
            jax.debug.callback(lambda: counts.update([key]))

    def labelling(body: Callable, state: Any) -> tuple[Any, Callable]:
        code = getattr(getattr(body, "func", body), "__code__", None)
        source = code and (code.co_filename, code.co_firstlineno)
        shapes = [jax.typeof(a).shape for a in jax.tree.leaves(state)]
        label = f"site{zlib.crc32(repr((source, shapes)).encode())}"
        tally(label, "reached")
        return jax.named_scope(label), lambda *state: (tally(label, "ran"), body(*state))[1]

    def counted_while(condition: Callable, body: Callable, state: Any) -> Any:
        scope, body = labelling(body, state)
        with scope:
            return while_loop(condition, body, state)

    def counted_cond(flag: Any, if_true: Callable, if_false: Callable, *operands: Any) -> Any:
        scope, if_true = labelling(if_true, operands)
        with scope:
            return cond(flag, if_true, if_false, *operands)

    jax.clear_caches()
    with mock.patch.multiple(jax.lax, while_loop=counted_while, cond=counted_cond):
        yield
    jax.clear_caches()


def launches_and_waits(function: Callable, *args: Any) -> tuple[int, int]:
    """The kernels that one call launches, and the times that the host waits for a flag.

    The program is the GPU's. How often each loop and branch runs is counted on the CPU.
    """
    counts: collections.Counter = collections.Counter()
    with accelerator_code_on_the_cpu(), _labelled(counts):
        jax.block_until_ready(jax.jit(function)(*args))
        jax.effects_barrier()
    with _labelled(None):
        text = compile_for_a100(function, *args).as_text()
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", text, re.S | re.M))
    totals: collections.Counter = collections.Counter()

    def visit(name: str, times: float) -> None:
        for line in bodies[name].splitlines() if times else ():
            operation = re.search(r" = .*?\s([a-z-]+)\(", line)[1]
            called = re.findall(r"%[\w.-]+", line.split("), ", 1)[-1].split("metadata=")[0])
            called = [name for name in called if name in bodies]
            if operation not in ("while", "conditional"):
                totals["launches"] += times * (operation not in _FREE)
            elif known := re.search(r'known_trip_count":\{"n":"(\d+)', line):
                visit(called[1], times * int(known[1]))
            else:
                label = re.findall(r"site\d+", line)[-1]
                mean = counts[label, "ran"] / max(counts[label, "reached"], 1)
                shares = (mean + 1, mean) if operation == "while" else (1 - mean, mean)
                totals["waits"] += times * (mean + 1 if operation == "while" else 1)
                order = -1 if "true_computation" in line else 1
                for part, share in zip(called[::order], shares, strict=True):
                    visit(part, times * share)

    visit(re.search(r"^ENTRY (%\S+)", text, re.M)[1], 1)
    return round(totals["launches"]), round(totals["waits"])
