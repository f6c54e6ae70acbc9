"""A training step inside the user's own jit, beside plain JAX and release 3.

The plants are stable and Gaussian, and the controllers are small random ones, not observers. Each
time to compile is that of a process of its own, in CPU seconds, and includes tracing.
"""

import functools
import shutil
import sys
import tempfile
import time
from pathlib import Path

import jax

import lqgjax as lj

from . import plain_jax
from .inputs import plants, small_controllers
from .processes import ROOT, START, release, seconds
from .timing import prepare, race

COMMIT = "935247f"

_COMPILING = """
import functools, time, numpy as np
options = {options}
cost, optimal_cost, riccati_controller = (
    functools.partial(f, **options) for f in (lj.cost, lj.optimal_cost, lj.riccati_controller)
)
rng = np.random.default_rng(0)
A, B, C = (rng.normal(size=(256, *shape)) for shape in ((4, 4), (4, 2), (2, 4)))
plants, ks = lj.Plant(A, B, C), lj.Controller(A, B, C)
spring, discretize = lj.Plant([[0, 1], [-1, 0]], [0, 1], [1, 0]), lj.discretize

def inverse_problem(weights):
    k = riccati_controller(discretize(spring.replace(Q=weights), 0.1))
    return cost(discretize(spring, 0.1), k)

function, arguments = {program}
start = time.process_time()
jax.jit(function).lower(*arguments).compile()
print("seconds", time.process_time() - start)
"""
_STEP = "jax.vmap(jax.value_and_grad(cost, 1)), (plants, ks)"
# The work, its function and arguments, whether it has the safeguards, and the target.
_PROGRAMS = [
    ("the step", _STEP, True, 1.5),
    ("the step", _STEP, False, 3),
    ("the gradient of optimal_cost", "jax.grad(optimal_cost), (plants[0],)", False, 3),
    ("a gradient through a design", "jax.grad(inverse_problem), (np.ones(2),)", False, 3),
]

_DESCENDING = """
import time
plants = lj.random_plants(0, 256, 4)
starts, descent = lj.stabilizing_controller(plants), lj.{name}
for _ in range({calls}):
    start = time.perf_counter()
    descent(plants, starts, 1000, throw=False).costs.block_until_ready()
print("seconds", time.perf_counter() - start)
"""
# The descent, which of its calls is timed, and the target.
_DESCENTS = [("policy_gradient", 1, 2.5), ("policy_gradient", 2, 5), ("youla_descent", 1, 1.5)]


def _steps(n: int, count: int, target: float) -> list[dict]:
    pair = plants(count, n, 2, "float64", stable=True), small_controllers(count, n, "float64")
    costs = plain_jax.cost, lj.cost, functools.partial(lj.cost, safeguards=False)
    calls, waits = zip(
        *(prepare(jax.vmap(jax.value_and_grad(f, 1)), *pair) for f in costs), strict=True
    )
    theirs, *ours = race(*calls, rounds=15)
    return [
        {
            "work": f"{name}, n = {n}",
            "peer": "plain JAX",
            "ours_us": 1e6 * timing.seconds / count,
            "peer_us": 1e6 * theirs.seconds / count,
            "ratio": theirs.seconds / timing.seconds,
            "target": target,
            "gradient_difference": float(abs(timing.result[1].A - theirs.result[1].A).max()),
            "compile_s": wait,
            "peer_compile_s": waits[0],
        }
        for name, timing, wait in zip(
            ("the step", "the step without safeguards"), ours, waits[1:], strict=True
        )
    ]


def _beside_release(work: str, old: Path, ours: str, theirs: str, target: float) -> dict:
    times = []
    for source, program in (old, theirs), (ROOT, ours):
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            times.append(seconds(source, ["-c", START + program], folder))
    row = {"work": work, "peer": "release 3", "seconds": times[1], "peer_seconds": times[0]}
    row |= {
        "ratio": times[0] / times[1],
        "target": target,
        "process_s": time.perf_counter() - start,
    }
    print(*row.values(), file=sys.stderr, flush=True)
    return row


def run(quick: bool = False) -> list[dict]:
    """Rows beside plain JAX and then, in a checkout with the history, beside release 3."""
    rows = _steps(4, 4096, 1.5) + ([] if quick else _steps(16, 256, 1))
    with tempfile.TemporaryDirectory() as name:
        if quick or not (shutil.which("git") and (old := release(COMMIT, Path(name)))):
            return rows
        for work, program, safeguards, target in _PROGRAMS:
            text = functools.partial(_COMPILING.format, program=program)
            ours = text(options={} if safeguards else {"safeguards": False})
            work = f"compiling {work}" + ("" if safeguards else ", without safeguards")
            rows.append(_beside_release(work, old, ours, text(options={}), target))
        for descent, calls, target in _DESCENTS:
            text = _DESCENDING.format(name=descent, calls=calls)
            rows.append(_beside_release(f"{descent}, call {calls}", old, text, text, target))
    return rows
