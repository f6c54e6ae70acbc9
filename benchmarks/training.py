"""A training step inside the user's own jit, beside plain JAX.

The plants are stable and Gaussian, and the controllers are small random ones, not observers. Each
time to compile is that of a process of its own, in CPU seconds, and includes tracing.
"""

import functools
from collections.abc import Iterator

import jax

import lqgjax as lj

from . import plain_jax
from .inputs import plants, small_controllers
from .processes import ROOT, timed_program
from .timing import prepare, race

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
# The work, its function and arguments, and whether it has the safeguards.
_PROGRAMS = [
    ("the step", _STEP, True),
    ("the step", _STEP, False),
    ("the gradient of optimal_cost", "jax.grad(optimal_cost), (plants[0],)", False),
    ("a gradient through a design", "jax.grad(inverse_problem), (np.ones(2),)", False),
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
# The descent, and which of its calls is timed.
_DESCENTS = [("policy_gradient", 1), ("policy_gradient", 2), ("youla_descent", 1)]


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


def whole_programs() -> Iterator[tuple[str, str, str]]:
    """Each kind of work that is a process of its own: its program, and that with the safeguards."""
    for work, program, safeguards in _PROGRAMS:
        text = functools.partial(_COMPILING.format, program=program)
        work = f"compiling {work}" + ("" if safeguards else ", without safeguards")
        yield work, text(options={} if safeguards else {"safeguards": False}), text(options={})
    for descent, calls in _DESCENTS:
        text = _DESCENDING.format(name=descent, calls=calls)
        yield f"{descent}, call {calls}", text, text


def run(quick: bool = False) -> Iterator[dict]:
    """Rows beside plain JAX, and then those of the whole programs, which have no peer."""
    yield from _steps(4, 4096, 1.5)
    if quick:
        return
    yield from _steps(16, 256, 1)
    for work, program, _ in whole_programs():
        own, whole = timed_program(ROOT, program)
        yield {"work": work, "seconds": own, "process_s": whole}
