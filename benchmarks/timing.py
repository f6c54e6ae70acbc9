"""Timing that waits for the device and keeps compilation apart, and table printing."""

import contextlib
import os
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    """The best time of several runs, and what the function returned."""

    seconds: float
    result: Any


def prepare(function: Callable[..., Any], *args: Any) -> tuple[Callable[[], Any], float]:
    """A compiled call on arguments that are already on the device, and the time to compile it."""
    args = jax.block_until_ready(jax.device_put(args))
    start = time.perf_counter()
    executable = jax.jit(function).lower(*args).compile()
    return lambda: executable(*args), time.perf_counter() - start


def on_one_core(call: Callable[[], Any]) -> Callable[[], Any]:
    """The call with all of this process's threads on one core. Only Linux can do that."""

    def pin(cores: set[int]) -> None:
        for thread in os.listdir("/proc/self/task"):
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), cores)

    def pinned() -> Any:
        cores = os.sched_getaffinity(0)
        pin({min(cores)})
        try:
            return jax.block_until_ready(call())
        finally:
            pin(cores)

    return pinned if hasattr(os, "sched_setaffinity") else call


def race(*calls: Callable[[], Any], rounds: int = 7) -> list[Timing]:
    """Time the calls in turn, so that a drift in the machine's speed affects them alike."""
    timings = [Timing(float("inf"), None)] * len(calls)
    for _ in range(rounds):
        for index, call in enumerate(calls):
            start = time.perf_counter()
            result = jax.block_until_ready(call())
            timings[index] = Timing(
                min(timings[index].seconds, time.perf_counter() - start), result
            )
    return timings


def cell(value: Any) -> str:
    """A value as a table shows it: three digits of a number, and nothing for None."""
    if isinstance(value, float):
        return f"{value:.0f}" if 1e3 <= abs(value) < 1e6 else f"{value:.3g}"
    return "" if value is None else str(value)


def print_table(rows: Iterable[dict]) -> None:
    """Print rows as Markdown tables, with a new table wherever the keys change."""
    keys = None
    for row in rows:
        if list(row) != keys:
            keys = list(row)
            print("\n| " + " | ".join(keys) + " |\n" + "|---" * len(keys) + "|")
        print("| " + " | ".join(cell(value) for value in row.values()) + " |", flush=True)
