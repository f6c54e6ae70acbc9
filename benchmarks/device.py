"""The main uses on a GPU, for batches of a thousand up to a million, within eight minutes.

The plants are Gaussian, with 4 states and two inputs and outputs. There are three peers.

- The same program on this machine's CPU, timed once on a batch of its own.
- Plain JAX on the GPU, with no checks: the Riccati design, or the same step of Adam.
- SLICOT in a loop on one core, if it is installed.

Plain JAX and SLICOT have no Youla descent. Beside `solve` and Algorithm 1 stands their design of
the optimum, which is how their users would get a controller.

Compiling for a GPU takes far longer than running, so the programs compile side by side on the CPU's
cores. Nothing is timed until they have all finished.

On a simulated GPU the batches are shorter, and the rows have counts and errors, but no time.
"""

import contextlib
import functools
import itertools
import math
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

import lqgjax as lj
from lqgjax.run.threads import with_present_settings

from . import plain_jax, slicot
from .inputs import items, loop, plants, small_controllers
from .simulated_gpu import counted_traffic, simulated_gpu

# The batches of a wave compile at once. The first wave is short, so that the first rows come soon.
WAVES, SIMULATED_WAVES = ((1_000,), (30_000, 1_000_000)), ((1_000,), (12_000,))
# A longer batch repeats this many different plants, so that making it takes no time.
_DIFFERENT_PLANTS = 30_000
# The CPU's batch has a block for each of 16 cores.
_CPU_BATCH, _SLICOT_BATCH = 8192, 200
# With --quick no row starts after this, which leaves the last one time to run.
_LAST_START_SECONDS = 420
# A call is repeated until this time is spent, but not more often than this.
_SECONDS_A_TIMING, _MOST_RUNS = 1.0, 7


class Work(NamedTuple):
    """One use of the library, and its peers.

    Attributes:
        ours: A direct call or a jitted function, of plants and controllers.
        figures: From that result, a number for each plant that is NaN if the plant failed.
        plain: The peer in plain JAX, as a function of the same arguments.
        slicot: From a binding's name, one plant and one controller, the call that SLICOT needs.
        stable: Whether the plants must be stable, so that small controllers stabilize them.
    """

    ours: Callable
    figures: Callable[[Any], Any]
    plain: Callable
    slicot: Callable[[str, lj.Plant, lj.Controller], Callable[[], Any]]
    stable: bool


def _adam_step(cost: Callable) -> Callable:
    optimizer = optax.adam(1e-4)

    def step(p: lj.Plant, k: lj.Controller) -> tuple:
        value, gradient = jax.value_and_grad(cost, 1)(p, k)
        return value, optax.apply_updates(k, optimizer.update(gradient, optimizer.init(k))[0])

    return jax.jit(jax.vmap(step))


@jax.jit
def _algorithm_1(p: lj.Plant, k: lj.Controller) -> tuple:
    """Its status and last cost. The whole result holds each sampled problem, and would not fit."""
    run = lj.youla_descent(p, k)
    return run.status, run.cost


def _unless_failed(status: Any, cost: Any) -> np.ndarray:
    return np.where(np.asarray(status) == 0, np.asarray(cost), np.nan)


def _sb10hd(binding: str, p: lj.Plant, k: lj.Controller) -> Callable[[], Any]:
    return functools.partial(slicot.h2_design, binding, *slicot.generalized_plant(p))


def _two_sb03md(binding: str, p: lj.Plant, k: lj.Controller) -> Callable[[], Any]:
    A, B, C = loop(p, (k.A, k.B, k.C))
    equations = slicot.arranged(A, -B @ B.T), slicot.arranged(A.T, -C.T @ C)
    return lambda: [slicot.lyapunov(binding, *equation) for equation in equations]


_plain_design = jax.jit(jax.vmap(lambda p, k: plain_jax.riccati_design(p)))
WORKS = {
    "solve": Work(
        ours=lambda p, k: lj.solve(p, throw=False),
        figures=lambda solution: _unless_failed(solution.status, solution.cost),
        plain=_plain_design,
        slicot=_sb10hd,
        stable=False,
    ),
    "Riccati design": Work(
        ours=lambda p, k: lj.riccati_controller(p, throw=False),
        figures=lambda k: np.linalg.norm(np.asarray(k.C), axis=(1, 2)),
        plain=_plain_design,
        slicot=_sb10hd,
        stable=False,
    ),
    "Optax step": Work(
        ours=_adam_step(lj.cost),
        figures=lambda found: np.where(np.isfinite(cost := np.asarray(found[0])), cost, np.nan),
        plain=_adam_step(plain_jax.cost),
        slicot=_two_sb03md,
        stable=True,
    ),
    "Algorithm 1": Work(
        ours=_algorithm_1,
        figures=lambda found: _unless_failed(*found),
        plain=_plain_design,
        slicot=_sb10hd,
        stable=True,
    ),
}


class Peers(NamedTuple):
    """What one work gave on the CPU: microseconds a plant, ours and SLICOT's, and our figures."""

    cpu_us: float
    slicot_us: float | None
    figures: np.ndarray


class Ready(NamedTuple):
    """One work on one batch, with its calls compiled, and the seconds that ours took to be."""

    pair: tuple[lj.Plant, lj.Controller]
    ours: Callable[[], Any]
    plain: Callable[[], Any] | None
    compile_s: float


@functools.cache
def _different_problems(dtype: str, stable: bool) -> tuple[lj.Plant, lj.Controller]:
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        found = plants(_DIFFERENT_PLANTS, 4, 2, dtype, stable)
        return found, small_controllers(_DIFFERENT_PLANTS, 4, dtype)


@functools.cache
def _problems(dtype: str, stable: bool, count: int, device: Any) -> tuple[lj.Plant, lj.Controller]:
    rows = np.arange(count) % _DIFFERENT_PLANTS
    pair = jax.tree.map(lambda M: M[rows], _different_problems(dtype, stable))
    return jax.block_until_ready(jax.device_put(pair, device))


def _compiled(function: Callable, pair: tuple) -> Callable[[], Any]:
    """The call on this batch. A direct call has to run once, to find which programs it needs."""
    if hasattr(function, "lower"):
        return functools.partial(function.lower(*pair).compile(), *pair)
    jax.block_until_ready(function(*pair))
    return functools.partial(function, *pair)


def _all_ready(dtype: str, devices: dict[int, Any]) -> dict:
    """`Ready` for each work and each length of batch, on its device. They compile at once."""

    def ready(work: Work, pair: tuple) -> Ready:
        start = time.perf_counter()
        ours = _compiled(work.ours, pair)
        seconds = time.perf_counter() - start
        is_peer = len(pair[0]) == _CPU_BATCH
        return Ready(pair, ours, None if is_peer else _compiled(work.plain, pair), seconds)

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        futures = {
            (name, count): pool.submit(
                with_present_settings(ready), work, _problems(dtype, work.stable, count, device)
            )
            for name, work in reversed(WORKS.items())  # The last compile longest.
            for count, device in devices.items()
        }
    return {key: future.result() for key, future in futures.items()}


def _seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def _best_seconds(call: Callable[[], Any]) -> float:
    """The least time of a few runs of a call that has been compiled."""
    times = [_seconds(call)]
    while sum(times) < _SECONDS_A_TIMING and len(times) < _MOST_RUNS:
        times.append(_seconds(call))
    return min(times)


def _peers_on_the_cpu(work: Work, ready: Ready) -> Peers:
    cpu_us = 1e6 * _best_seconds(ready.ours) / _CPU_BATCH
    problems, slicot_times = items(jax.device_get(ready.pair), _SLICOT_BATCH), []
    for binding in slicot.BINDINGS:
        calls = [work.slicot(binding, *one) for one in problems]

        def call_all(calls: list = calls) -> None:
            for call in calls:
                call()

        slicot_times.append(1e6 * _best_seconds(call_all) / _SLICOT_BATCH)
    return Peers(cpu_us, min(slicot_times, default=None), work.figures(ready.ours()))


def _checked(work: Work, ready: Ready, peers: Peers) -> dict:
    """The failures and the error of one call, the programs that it runs and what it fetches."""
    with counted_traffic() as traffic:
        result = jax.block_until_ready(ready.ours())
    figures = work.figures(result)
    both = min(len(figures), len(peers.figures))
    return {
        "failed": int(np.isnan(figures).sum()),
        "difference_from_cpu": float(np.nanmax(abs(figures[:both] / peers.figures[:both] - 1))),
        "programs": len(traffic.programs),
        "fetches": len(traffic.fetched),
        "fetched_bytes": traffic.fetched_bytes,
    }


def _timed(ready: Ready, peers: Peers) -> dict:
    """Microseconds a plant for us and each peer, and our ratio to the fastest of them."""
    assert ready.plain is not None
    ours, plain = (1e6 * _best_seconds(f) / len(ready.pair[0]) for f in (ready.ours, ready.plain))
    others = {"CPU": peers.cpu_us, "plain JAX": plain, "SLICOT": peers.slicot_us or math.inf}
    fastest = min(others, key=others.__getitem__)
    return {
        "ours_us": ours,
        "cpu_us": peers.cpu_us,
        "plain_jax_us": plain,
        "slicot_us": peers.slicot_us,
        "peer": fastest,
        "ratio": others[fastest] / ours,
        "compile_s": ready.compile_s,
    }


def run(quick: bool = False, dtype: str = "float64") -> Iterator[dict]:
    """A row for each work and batch, as soon as it is measured. With no GPU, one is simulated."""
    start = time.perf_counter()
    device, cpu = jax.local_devices()[0], jax.local_devices(backend="cpu")[0]
    simulated = device == cpu

    def time_is_up() -> bool:
        return quick and not simulated and time.perf_counter() - start > _LAST_START_SECONDS

    # As a user would have it: a float32 program on a GPU is not traced with 64-bit integers.
    with jax.enable_x64(dtype == "float64"), contextlib.ExitStack() as stack:
        ready = _all_ready(dtype, {_CPU_BATCH: cpu})
        peers = {name: _peers_on_the_cpu(WORKS[name], own) for (name, _), own in ready.items()}
        if simulated:
            stack.enter_context(simulated_gpu())
        for counts in SIMULATED_WAVES if simulated else WAVES:
            ready = {} if time_is_up() else _all_ready(dtype, dict.fromkeys(counts, device))
            for count, (name, work) in itertools.product(counts, WORKS.items()):
                row = {"work": f"{name}, {count:,} plants"}
                if time_is_up():
                    yield row | {"skipped": "The time is up. Leave out --quick to measure it."}
                    continue
                checks = _checked(work, ready[name, count], peers[name])
                # The simulation takes the same steps as a GPU, but its times are not reported.
                times = _timed(ready[name, count], peers[name])
                times["process_s"] = time.perf_counter() - start
                yield row | ({} if simulated else times) | checks
