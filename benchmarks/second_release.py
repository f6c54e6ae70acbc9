"""Compiled speed beside release 2. Each side is a process of its own, which times its best call."""

import shutil
import tempfile
import time
from pathlib import Path

from .processes import ROOT, START, release, seconds
from .startup import COMMIT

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

# The work, its program and any target.
_CASES = [
    ("cost of one plant, called again", _COST, None),
    ("Algorithm 1 on 256 plants, 14 steps", DESCENT.format(steps=14, repeat=30), 2),
    ("Algorithm 1 on 256 plants, 1000 steps", DESCENT.format(steps=1000, repeat=10), 1),
]


def _times(source: Path, program: str) -> tuple[float, float]:
    """The seconds of a call, and those of the whole process."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        return seconds(source, ["-c", START + program], folder), time.perf_counter() - start


def run(quick: bool = False) -> list[dict]:
    """A row for each kind of work, or none in a checkout without the history."""
    rows = []
    with tempfile.TemporaryDirectory() as name:
        old = shutil.which("git") and release(COMMIT, Path(name))
        for work, program, target in _CASES[: 1 if quick else None] if old else ():
            (ours, whole), (theirs, _) = (_times(source, program) for source in (ROOT, old))
            row = {"work": work, "peer": "release 2", "ours_us": 1e6 * ours}
            row |= {"peer_us": 1e6 * theirs, "ratio": theirs / ours, "target": target}
            rows.append(row | {"process_s": whole})
    return rows
