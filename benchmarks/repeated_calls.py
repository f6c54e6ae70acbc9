"""Compiled calls that have no peer. Each is a process of its own, which times its best call."""

from collections.abc import Iterator

from .processes import ROOT, timed_program

_BEST = """
import timeit
print("seconds", min(timeit.repeat(call, number={number}, repeat={repeat})) / {number})
"""
DESCENT = """
plants = lj.random_plants(0, 256, 4, 1, 1, family="stable")
starts = jax.jit(jax.vmap(lj.stabilizing_controller))(plants)
run = jax.jit(jax.vmap(lambda p, k: lj.youla_descent(p, k, {steps}).costs))
call = lambda: run(plants, starts).block_until_ready()
""" + _BEST.replace("{number}", "1")
_COST = """
plant = jax.tree.map(lambda M: M[0], lj.random_plants(0, 1, 4, 2, 2))
k = lj.riccati_controller(plant)
call = lambda: float(lj.cost(plant, k))
""" + _BEST.format(number=100, repeat=20)

PROGRAMS = {
    "cost of one plant, called again": _COST,
    "Algorithm 1 on 256 plants, 14 steps": DESCENT.format(steps=14, repeat=30),
    "Algorithm 1 on 256 plants, 1000 steps": DESCENT.format(steps=1000, repeat=10),
}


def run(quick: bool = False) -> Iterator[dict]:
    """A row for each kind of work."""
    for work in list(PROGRAMS)[: 1 if quick else None]:
        call, whole = timed_program(ROOT, PROGRAMS[work])
        yield {"work": work, "ours_us": 1e6 * call, "process_s": whole}
