"""Timing that waits for the device and keeps compilation apart, and table printing."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    """The best time of several runs, the time to compile, and what the function returned."""

    seconds: float
    compile_seconds: float
    result: Any


def time_calls(function: Callable[[], Any], repeats: int = 3) -> Timing:
    """Time a function of no arguments. Peers and our own code both get the best of several."""
    best = float("inf")
    for _ in range(repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        best = min(best, time.perf_counter() - start)
    return Timing(best, 0.0, result)


def time_jitted(function: Callable[..., Any], *args: Any, repeats: int = 3) -> Timing:
    """Compile a function, then time it on arguments that are already on the device."""
    args = jax.block_until_ready(jax.device_put(args))
    start = time.perf_counter()
    executable = jax.jit(function).lower(*args).compile()
    compile_seconds = time.perf_counter() - start
    timing = time_calls(lambda: executable(*args), repeats)
    return timing._replace(compile_seconds=compile_seconds)


def print_table(rows: list[dict]) -> None:
    """Print rows as Markdown tables, with a new table wherever the keys change."""

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.0f}" if 1e3 <= abs(value) < 1e6 else f"{value:.3g}"
        return "" if value is None else str(value)

    keys = None
    for row in rows:
        if list(row) != keys:
            keys = list(row)
            print("\n| " + " | ".join(keys) + " |\n" + "|---" * len(keys) + "|")
        print("| " + " | ".join(cell(value) for value in row.values()) + " |", flush=True)
